"""Ask and tell, budgets and stopping."""

import math
from itertools import takewhile

import numpy as np
import pytest
import torch

from gpy_mufi import Campaign, PowerLawCost, read_table
from tests.toys import small_campaign, solver

GRID = torch.linspace(0, 1, 50, dtype=torch.float64)


@pytest.mark.slow
def test_a_campaign_learns_the_exact_solution_within_its_budget():
    campaign = small_campaign(budget=80)
    status = campaign.run(solver)
    mean, std = campaign.model.predict(GRID)
    error = (mean - (3 * GRID).sin()).abs()
    assert error.max() < 0.1 * 0.4 * 0.25**2  # a tenth of the finest mesh's error
    assert (error < 2 * std).double().mean() >= 0.9
    assert 79 < sum(run.point["h"] ** -2 for run in campaign.runs) == pytest.approx(campaign.spent)
    assert campaign.spent <= 80 + 1e-9
    assert len({tuple(run.point.values()) for run in campaign.runs}) == len(campaign.runs)
    assert status.stop_reason == "budget"
    assert "most gain for its cost" in str(status)
    assert campaign.ask() is None
    assert campaign.history()[-1][1]["y"] < campaign.history()[0][1]["y"]


@pytest.mark.slow
def test_pending_runs_reserve_their_cost_and_keep_apart():
    campaign = small_campaign(budget=40)
    while campaign.spent < 14:
        campaign.tell(run := campaign.ask(), solver(**run.point))
    pending = list(iter(campaign.ask, None))
    assert campaign.spent <= 40 + 1e-9
    assert campaign.status().pending == len(pending) >= 2
    assert torch.pdist(torch.tensor([list(run.point.values()) for run in pending])).min() > 1e-3


@pytest.mark.parametrize(("options", "reason"), [({"max_runs": 9}, "max_runs"), ({"tolerance": 0.02}, "tolerance")])
@pytest.mark.slow
def test_it_says_why_it_stopped(options, reason):
    campaign = small_campaign(budget=150, **options)
    status = campaign.run(solver)
    assert status.stop_reason == reason
    assert campaign.spent < 140
    assert status.done == 9 if reason == "max_runs" else status.rmse["y"] <= 0.02


def test_a_mesh_study_runs_each_listed_mesh_once():
    campaign = Campaign({}, {"h": {"values": [1, 0.5, 0.25, 0.125]}}, cost=PowerLawCost(1.0), budget=100)
    assert campaign.run(lambda h: 3 + h**2).stop_reason == "exhausted"
    assert sorted(run.point["h"] for run in campaign.runs) == [0.125, 0.25, 0.5, 1]
    assert campaign.model.predict().mean.item() == pytest.approx(3, abs=2e-3)


@pytest.mark.slow
def test_whole_cells_and_log_inputs():
    inputs = {"x": {"bounds": (1e-3, 10), "scale": "log"}}
    campaign = Campaign(inputs, {"h": {"cells": (2, 9)}}, cost=PowerLawCost(1.0), budget=60)
    campaign.run(lambda x, h: math.sin(math.log10(x)) + h**2)
    assert {run.point["h"] for run in campaign.runs} <= {1 / cells for cells in range(2, 10)}
    assert sum(run.point["x"] < 0.1 for run in campaign.runs) > len(campaign.runs) / 4
    assert campaign.model.predict([0.01]).mean.item() == pytest.approx(math.sin(-2), abs=0.02)


def test_a_solver_may_report_its_real_mesh_and_cost():
    campaign = small_campaign(budget=40)
    run = campaign.ask()
    campaign.tell(run, {"drag": 1.5, "h": 0.77, "cost": 2.5, "note": "converged"})
    assert (run.point["h"], run.cost, run.outputs, campaign.spent) == (0.77, 2.5, {"drag": 1.5}, 2.5)


@pytest.mark.slow
def test_the_cost_is_learned():
    campaign = small_campaign(cost=None, budget=120)
    campaign.run(lambda x, h: {"y": solver(x, h), "cost": 2 + 0.5 * h**-3})
    assert 100 < campaign.spent <= 120
    assert (*campaign.cost.exponents, campaign.cost.overhead) == pytest.approx((3, 2), rel=0.05)


@pytest.mark.slow
def test_each_output_has_its_own_order_and_units_do_not_matter():
    def chosen(unit):
        campaign = small_campaign(budget=70)
        campaign.run(lambda x, h: {"a": solver(x, h), "b": unit * (x * x + 0.3 * h * (1 + x))})
        return campaign

    plain, scaled = chosen(1.0), chosen(2.0**40)
    assert [float(model.order) for model in plain.model.models] == pytest.approx([2, 1], rel=0.1)
    assert [run.point for run in plain.runs] == [run.point for run in scaled.runs]


def test_existing_runs_are_free_and_replace_the_initial_design(tmp_path):
    rows = [(x / 5, h) for x in range(6) for h in (1, 0.6)]
    (tmp_path / "runs.csv").write_text("x,h,y\n" + "".join(f"{x},{h},{solver(x, h)}\n" for x, h in rows))
    campaign = small_campaign(budget=30)
    for _ in range(2):
        campaign.add_table(read_table(tmp_path / "runs.csv", inputs="x", fidelities="h", outputs="y"))
    assert (len(campaign.runs), campaign.spent) == (12, 0)
    assert "most gain" in campaign.ask().why
    with pytest.raises(ValueError, match="other outputs"):
        campaign.add({"x": 0, "h": 1}, 99.0)


def test_a_wrong_tell_changes_nothing():
    campaign = small_campaign()
    run = campaign.ask()
    for arguments, cause in [
        ((run, "high"), "must be a number"),
        ((7, 1.0), "did not ask"),
        ((run, {}), "output"),
        ((run, {"y": 1, "h": 40}), "not a count"),
    ]:
        with pytest.raises(ValueError, match=cause):
            campaign.tell(*arguments)
    campaign.tell(run, 1.0)
    campaign.tell(run, 1.0)
    with pytest.raises(ValueError, match="already done"):
        campaign.tell(run, 2.0)
    assert [run.outputs for run in campaign.runs] == [{"y": 1.0}]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"budget": 0.5}, "cheapest run"),
        ({"budget": math.nan}, "budget must be"),
        ({"initial_budget": 1e6}, "above the budget"),
        ({"inputs": {"x": (1, 0)}}, "reversed"),
        ({"inputs": {"h": (0, 1)}}, "both an input and a fidelity"),
        ({"fidelities": {"h": (-1, 1)}}, "positive"),
        ({"fidelities": {"h": {"value": [1]}}}, "Did you mean 'values'"),
        ({"cost": PowerLawCost([1, 2])}, "2 exponents"),
        ({"design": "nestd"}, "Did you mean 'nested'"),
        ({"order": {"dt": 1}}, "dt"),
        ({"max_runs": 10**6}, "limit"),
    ],
)
def test_bad_settings_name_their_cause(options, cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        small_campaign(path=tmp_path / "study", **options)
    assert not (tmp_path / "study").exists()


def test_a_failed_run_can_be_told_once_it_is_repeated_by_hand():
    campaign = small_campaign()
    campaign.fail(run := campaign.ask(), "out of memory", cost=9)
    campaign.tell(run, 1.5, cost=2)
    assert (run.status, run.reason, run.outputs, campaign.spent) == ("done", None, {"y": 1.5}, 9)


def test_runs_asked_before_any_timing_are_reserved_once_there_is_one():
    campaign = small_campaign(cost=None, budget=100)
    first, *_ = (campaign.ask() for _ in range(4))
    campaign.tell(first, 1.0, cost=30)
    assert campaign.ask() is None


@pytest.mark.slow
def test_outputs_can_be_narrowed_but_not_widened(tmp_path):
    small_campaign(path=tmp_path).run(lambda x, h: {"drag": solver(x, h), "iterations": round(7 / h)})
    assert list(small_campaign(path=tmp_path, outputs=["drag"], budget=30).status().rmse) == ["drag"]
    assert Campaign.open(tmp_path).run(lambda x, h: {"drag": solver(x, h)}).failed == 0
    first = Campaign.open(tmp_path).runs[0]
    assert Campaign.open(tmp_path).add(first.point, first.outputs) == first
    with pytest.raises(ValueError, match="only be narrowed"):
        small_campaign(path=tmp_path, outputs=["lift"], budget=30)


@pytest.mark.parametrize(("budget", "expected"), [(18, 6), (36, 8), (120, 20)])
def test_the_design_gets_a_sixth_of_a_large_budget_and_a_third_of_a_small_one(budget, expected):
    campaign = small_campaign(budget=budget)
    design = takewhile(lambda run: "initial design" in run.why, iter(campaign.ask, None))
    assert expected - 1 < sum(run.cost for run in design) <= expected + 1e-9


@pytest.mark.slow
def test_cells_come_in_steps():
    campaign = small_campaign(fidelities={"h": {"cells": (2, 14), "step": 4}}, cost=PowerLawCost(1.0), budget=90)
    campaign.run(solver)
    assert {2, 6} <= {round(1 / run.point["h"], 9) for run in campaign.runs} <= {2, 6, 10, 14}
    with pytest.raises(ValueError, match="End it at 10 or 14"):
        small_campaign(fidelities={"h": {"cells": (2, 12), "step": 4}})


def test_a_result_outside_its_valid_range_fails_its_run_and_ranges_can_be_added_later(tmp_path):
    first, second = small_campaign(path=tmp_path).ask(), Campaign.open(tmp_path).ask()
    small_campaign(path=tmp_path, valid={"y": (-1, math.inf)}).tell(first.id, -2e12)
    Campaign.open(tmp_path).tell(second.id, 2e12)
    first, second = Campaign.open(tmp_path).runs
    assert (first.reason, second.status) == ("y = -2e+12 lies outside its valid range, -1 to inf.", "done")


@pytest.mark.slow
def test_identical_results_are_not_taken_for_accuracy():
    status = small_campaign(tolerance=1e-3).run(lambda x, h: 0.25)
    assert "All runs give the same y" in status.warnings[0]
    assert status.stop_reason == "budget"


@pytest.mark.parametrize("result", [None, 0.55], ids=["withdrawn", "corrected"])
def test_an_added_run_stays_as_it_was_replaced(result):
    campaign, point = small_campaign(), {"x": 0.1, "h": 1.0}
    run = campaign.add(point, 999.0)
    campaign.fail(run, replace=True) if result is None else campaign.tell(run, result, replace=True)
    assert campaign.add(point, 999.0) is run
    assert [run.outputs.get("y") for run in campaign.runs] == [result]


@pytest.mark.parametrize("cost", [None, PowerLawCost(1.0, scale="learned")], ids=["all", "scale"])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_a_growth_that_start_up_time_hides_does_not_break_the_budget(cost, seed):
    random = np.random.default_rng(seed)

    def simulate(x, h):
        return {"y": math.sin(3 * x) + h, "cost": (0.06 + 3.2e-4 / h) * random.lognormal(0, 0.1)}

    campaign = small_campaign(fidelities={"h": (1e-4, 1)}, cost=cost, budget=2.5, seed=seed)
    campaign.run(simulate)
    assert 2 < campaign.spent <= 1.1 * 2.5
    assert min(run.point["h"] for run in campaign.runs) < 0.05
    assert cost is None or campaign.cost.exponents == (1.0,)


def test_check_makes_one_cheap_run_and_records_nothing():
    campaign = small_campaign()
    trial = campaign.check(solver)
    assert (trial.outputs, trial.failure, campaign.runs) == ({"y": solver(0.5, 1.0)}, None, [])
    assert "ZeroDivisionError" in campaign.check(lambda x, h: 1 / 0).failure
