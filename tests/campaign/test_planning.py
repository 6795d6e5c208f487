"""The cost model, the charges, the failure model and the initial design, against values worked out by hand."""

import math

import pytest

from gpy_mufi import PowerLawCost
from tests.toys import small_campaign, tensor

WIDE = {"h": (0.001, 1)}


def planner_of(campaign):
    with campaign._planner() as planner:
        return planner


def rows(*sizes):
    return tensor([[0.5, h] for h in sizes])


def timed(times, **options):
    """A campaign that learns its cost, with one free run for each mesh size and its time."""
    campaign = small_campaign(**{"cost": None, "fidelities": WIDE, "budget": 1000} | options)
    for h, seconds in times.items():
        campaign.add({"x": 0.5, "h": h}, 1.0, cost=seconds)
    return campaign


def with_outcomes(done, failed, **options):
    campaign = small_campaign(**options)
    for point in [*done, *failed]:
        run = campaign.add(dict(zip(campaign.space.names, point, strict=True)), 1.0)
        if point in failed:
            campaign.fail(run, replace=True)
    return campaign


def test_a_learned_cost_must_fit_with_a_quarter_to_spare():
    campaign = timed({1: 1, 0.5: 4}, cost=PowerLawCost(2.0, scale="learned"), budget=125)
    assert planner_of(campaign).costs.allows(rows(0.101, 0.099)).tolist() == [True, False]  # about 100 seconds


def test_until_the_time_has_grown_a_run_must_be_harmless_at_the_fourth_power():
    limit = 0.8 / 30**0.25  # where (0.8 / h)⁴ seconds are 3% of the budget
    costs = planner_of(timed({1: 1, 0.9: 1, 0.8: 1})).costs
    assert costs.allows(rows(1.02 * limit, 0.98 * limit)).tolist() == [True, False]


@pytest.mark.parametrize(("budget", "limit"), [(1000, 0.5 / 3), (50, 0.5 / 12.5 ** (1 / 3))])
def test_afterwards_the_worst_case_has_one_more_than_the_learned_exponent(budget, limit):
    """That is 4 (0.5 / h)³ seconds. It must be within three times the expected h⁻², and within the budget."""
    costs = planner_of(timed({1: 1, 0.7: 0.7**-2, 0.5: 4}, budget=budget)).costs
    assert costs.allows(rows(1.02 * limit, 0.98 * limit)).tolist() == [True, False]


@pytest.mark.parametrize(("seconds", "seen"), [(2.9, False), (3.1, True)])
def test_growth_is_seen_at_three_times_the_quickest_run(seconds, seen):
    assert planner_of(timed({1: 1, 0.5: seconds})).costs.growth_seen.tolist() == [seen]


def test_the_next_listed_level_is_run_at_any_risk_only_until_there_are_three():
    levels = {"h": {"values": [1, 0.9, 0.8, 0.1, 0.09]}}
    two, three = (timed(dict.fromkeys(sizes, 1), fidelities=levels) for sizes in ([1, 0.8], [1, 0.9, 0.8]))
    assert planner_of(two).costs.allows(rows(0.1, 0.09)).tolist() == [True, False]  # 8⁴ seconds at worst
    assert planner_of(three).costs.allows(rows(0.1)).tolist() == [False]


def test_a_corrected_time_corrects_the_learned_cost():
    campaign = timed({0.5: 4}, cost=PowerLawCost(2.0, scale="learned"))
    assert campaign.cost(0.5).item() == pytest.approx(4, rel=0.01)
    campaign.tell(0, 1.0, cost=40, replace=True)
    assert campaign.cost(0.5).item() == pytest.approx(40, rel=0.01)


def test_the_times_of_meshing_and_of_solving_are_learned_apart():
    campaign = small_campaign(cost=None, budget=100, meshing_cost=PowerLawCost(1.0, scale="learned"))
    campaign.tell(campaign.ask(), {"y": 1.0, "cost": 2.0, "meshing_cost": 5.0})
    costs = planner_of(campaign).costs
    assert campaign.spent == 7
    assert costs.solving(rows(1)).item() == pytest.approx(2, rel=0.01)
    assert costs.meshing(rows(1, 0.99)).tolist() == pytest.approx([0, 5], rel=0.02)


@pytest.mark.parametrize(("reported", "charge"), [(None, 5), (3, 5), (8, 8)])
def test_a_repeat_of_a_failed_run_is_charged_the_greater_cost(reported, charge):
    campaign = small_campaign()
    campaign.fail(run := campaign.ask(), cost=5)
    campaign.tell(run, 1.0, cost=reported)
    assert campaign.spent == charge


def test_a_mesh_is_reserved_and_charged_once():
    campaign = small_campaign(fidelities={"h": {"values": [0.5]}}, meshing_cost=PowerLawCost(1.0, scale=5), budget=90)
    first, second = campaign.ask(), campaign.ask()
    assert (first.cost, second.cost) == (4 + 10, 4)
    campaign.tell(first, 1.0)
    assert first.cost == 4 + 10
    campaign.tell(first, 2.0, cost=3, replace=True)
    assert campaign.spent == 3 + 10 + 4


def test_rounding_does_not_cost_the_last_run():
    campaign = small_campaign(cost=lambda X: 0 * X[..., 0] + 0.001, budget=1.001)
    campaign.fail(campaign.ask(), cost=1)
    assert 1.001 - 1 < 0.001 * (1 - 1e-13)
    assert campaign.ask().cost == 0.001
    assert campaign.ask() is None


def test_an_overspent_budget_can_be_raised_a_little_but_not_lowered():
    campaign = small_campaign(budget=24)
    campaign.tell(campaign.ask(), 1.0, cost=30)
    campaign.budget = 25
    with pytest.raises(ValueError, match="30 is spent"):
        campaign.budget = 24.5


def test_a_run_planned_before_an_expensive_result_came_in_is_dropped(monkeypatch):
    campaign = small_campaign(budget=24)
    first, planner = campaign.ask(), type(planner_of(campaign))
    plan = planner.next_event

    def plan_while_a_result_comes_in(self):
        campaign.tell(first, 1.0, cost=23.5)
        return plan(self)

    monkeypatch.setattr(planner, "next_event", plan_while_a_result_comes_in)
    assert campaign.ask() is None


def test_the_success_weight_is_the_fourth_power_of_shepard_s_mean():
    failures = planner_of(with_outcomes(done=[(0, 1)], failed=[(1, 1)])).failures
    weights = failures.success_weight(tensor([[0, 1], [0.25, 1], [0.5, 1], [1, 1]]))
    assert weights.tolist() == pytest.approx([1, (81 / 82) ** 4, 0.5**4, 0], abs=1e-6)  # 81 is (0.75 / 0.25)⁴


def test_an_input_that_has_nothing_to_do_with_failures_is_discounted():
    """Runs fail at x < 0.5. The nearest run to the new point succeeded, but is on the other side."""
    failed = [(0.4, z, 1) for z in (0, 0.25, 0.5)]
    done = [(0.6, z, 1) for z in (0, 0.25, 0.5, 1)]
    failures = planner_of(with_outcomes(done, failed, inputs={"x": (0, 1), "z": (0, 1)})).failures
    assert failures.success_weight(tensor([[0.4, 1, 1]])).item() < 0.01


@pytest.mark.parametrize(("count", "skipped", "excluded"), [(1, 0, 0), (2, 1, 0), (3, 1, 0), (4, 1, 1)])
def test_two_failures_on_a_coarse_mesh_keep_the_design_off_it_and_four_all_runs(count, skipped, excluded):
    failures = planner_of(with_outcomes(done=[(0.5, 0.5)], failed=[(i / 9, 1) for i in range(count)])).failures
    X = rows(1, 0.87, 0.85)  # the margin ends at exp(-0.15) = 0.861
    assert failures.too_coarse(X).tolist() == [skipped, skipped, False]
    assert failures.excludes(X).tolist() == [excluded, excluded, False]
    assert (failures.success_weight(X) == 0).tolist() == [excluded, excluded, False]


def test_a_mesh_that_has_succeeded_is_never_too_coarse():
    failures = planner_of(with_outcomes(done=[(0.5, 0.95)], failed=[(0, 1), (1, 1)])).failures
    assert failures.too_coarse(rows(1, 0.95)).tolist() == [True, False]


def test_failed_and_wasted_runs_count_as_pending():
    campaign = with_outcomes(done=[(0.5, 0.5)], failed=[(0.1, 1)])
    campaign.add({"x": 0.5, "h": 0.6}, {"y": 1.0, "h": 0.5})  # moved onto the first run
    campaign.add({"x": 0.5, "h": 0.7}, {"y": 1.0, "h": 0.8})  # moved onto a new mesh
    failures = planner_of(campaign).failures
    assert failures.pending_rows().tolist() == [[0.1, 1], [0.5, 0.6]]
    assert failures.rows_to_avoid().tolist() == [[0.1, 1], [0.5, 0.6], [0.5, 0.7]]


@pytest.mark.parametrize(("budget", "expected"), [(120, 120 / 6), (36, 4 * 2), (18, 18 / 3), (6, 3), (2, 2)])
def test_the_budget_of_the_design(budget, expected):
    assert planner_of(small_campaign(budget=budget)).design.budget() == pytest.approx(expected)


def test_the_design_pays_for_added_runs_but_not_for_meshes():
    campaign = small_campaign(budget=120, initial_budget=50, meshing_cost=PowerLawCost(1.0, scale=3))
    run = campaign.ask()
    campaign.add({"x": 0.5, "h": 0.5}, 1.0)
    assert run.meshing_cost > 0
    assert planner_of(campaign).design.budget() == pytest.approx(50 - run.point["h"] ** -2 - 4)


@pytest.mark.parametrize(("options", "count"), [({}, 20 * 2 + 10), ({"max_runs": 30}, 10), ({"max_runs": 4}, 3)])
def test_a_large_budget_does_not_make_a_large_design(options, count):
    assert len(planner_of(small_campaign(budget=1e5, design="maxpro", **options)).design.rows()) == count


@pytest.mark.slow
def test_timings_refine_in_small_steps_and_then_halve_the_mesh_until_the_time_grows():
    campaign = small_campaign(cost=None, fidelities=WIDE, budget=1e4)
    for _ in range(6):
        run = campaign.ask()
        campaign.tell(run, 1.0, cost=1 + 0.3 / run.point["h"])
    step = math.exp(-0.4)
    assert [run.point["h"] for run in campaign.runs] == pytest.approx([1, 1, step, step**2, step**2 / 2, step**2 / 4])
    assert planner_of(campaign).design.timing_run() is not None  # 3.7 seconds are less than three times 1.3
    campaign.tell(campaign.ask(), 1.0, cost=6.3)
    assert planner_of(campaign).design.timing_run() is None
