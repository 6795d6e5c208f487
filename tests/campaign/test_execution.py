"""Failures, workers and clusters."""

import math
import multiprocessing
import os
import signal
import threading
from concurrent.futures import ProcessPoolExecutor

import pytest

from gpy_mufi import Campaign, PowerLawCost, load_problem
from gpy_mufi.campaign import SimulatorError
from tests.processes import lines, python, wait_until
from tests.toys import small_campaign, solver


@pytest.mark.slow
@pytest.mark.parametrize(
    ("misbehave", "reason"),
    [
        (lambda: 1 / 0, "ZeroDivisionError"),
        (lambda: math.nan, "NaN"),
        (lambda: "ok", "must be a number"),
        (exit, "SystemExit"),
    ],
)
def test_a_failure_is_recorded_and_charged_and_the_campaign_goes_on(misbehave, reason):
    campaign = small_campaign(max_runs=4)
    campaign.run(lambda x, h: misbehave() if len(campaign.runs) == 2 else solver(x, h))
    assert [run.status for run in campaign.runs] == ["done", "failed", "done", "done"]
    assert reason in campaign.runs[1].reason
    assert campaign.spent == pytest.approx(sum(run.point["h"] ** -2 for run in campaign.runs))


@pytest.mark.slow
def test_it_keeps_away_from_a_fifth_of_the_box_that_fails():
    campaign = Campaign({"x": (0, 1), "z": (0, 1)}, {"h": (0.4, 1)}, cost=PowerLawCost(2.0), budget=80)
    campaign.run(lambda x, z, h: math.nan if x < 0.2 else solver(x, h) * math.cos(z))
    assert 0 < sum(run.cost for run in campaign.runs if run.status == "failed") <= 20
    assert campaign.spent > 79


@pytest.mark.parametrize("workers", [1, 3])
@pytest.mark.slow
def test_failure_from_the_start_stops_early_with_the_error_and_can_be_fixed(workers):
    def broken(x, h):
        raise RuntimeError("no licence")

    campaign = small_campaign(budget=60)
    with pytest.raises(SimulatorError, match="no licence"):
        campaign.run(broken, workers=workers)
    assert campaign.spent < 15
    assert campaign.run(solver).done > 5


@pytest.mark.slow
def test_workers_overlap_and_a_slow_run_holds_up_no_other():
    campaign, together, others = small_campaign(budget=50), threading.Barrier(3), threading.Semaphore(0)
    order = iter(range(1000))

    def simulate(x, h):
        index = next(order)
        if index < 3:
            together.wait(120)
        if index == 0:
            assert all(others.acquire(timeout=120) for _ in range(10))
        others.release()
        return solver(x, h)

    status = campaign.run(simulate, workers=3)
    assert (status.failed, status.pending) == (0, 0)
    assert 49 < campaign.spent <= 50 + 1e-9


def test_run_takes_over_pending_runs_but_not_those_that_the_user_keeps():
    campaign = small_campaign(max_runs=4)
    free, kept = campaign.ask(), campaign.ask(keep=True)
    campaign.run(solver)
    assert (free.status, kept.status) == ("done", "pending")


@pytest.mark.slow
def test_a_process_pool():
    problem = load_problem("poisson")
    campaign = Campaign(problem.inputs, problem.fidelities, cost=PowerLawCost(2.0), budget=300)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        campaign.run(problem.solve, workers=2, executor=pool)
    assert [run.outputs["y"] for run in campaign.runs] == pytest.approx(
        [problem.solve(**r.point) for r in campaign.runs]
    )


@pytest.mark.slow
def test_a_dask_worker_killed_in_mid_run_loses_no_run(tmp_path):
    distributed = pytest.importorskip("distributed", reason="needs the dask extra")
    victim = tmp_path / "victim"

    def simulate(x, h):
        if h < 0.9 and not victim.exists():
            victim.write_text(repr({"x": x, "h": h}))
            os.kill(os.getpid(), signal.SIGKILL)
        return x + h**2

    campaign = small_campaign(path=tmp_path / "study")
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(local_directory=tmp_path, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        status = campaign.run(simulate, workers=2, executor=client)
    assert victim.read_text() in [repr(run.point) for run in campaign.runs]
    assert (status.done, status.stop_reason) == (len(campaign.runs), "budget")


def test_listed_meshes_that_failed_in_a_broken_set_up_are_run_again():
    campaign = Campaign({}, {"h": {"values": [1, 0.5, 0.25]}}, cost=PowerLawCost(1.0), budget=100)
    with pytest.raises(SimulatorError):
        campaign.run(lambda h: math.nan)
    assert campaign.run(lambda h: 3 + h**2).done == 3


@pytest.mark.slow
def test_an_outage_leaves_no_region_to_avoid():
    campaign = small_campaign(budget=150, initial_budget=50)  # so that the outage lies within the design
    with pytest.raises(SimulatorError, match="last 12 runs"):
        campaign.run(lambda x, h: math.nan if len(campaign.runs) > 2 else solver(x, h))
    lost = [run.point for run in campaign.runs if run.status == "failed"]
    campaign.run(solver)
    assert all(point in [run.point for run in campaign.runs if run.status == "done"] for point in lost)


@pytest.mark.slow
def test_a_mesher_with_few_meshes_is_run_down_to_its_finest():
    def snapping(h):
        h = 2.0 ** round(math.log2(h))
        return {"y": 1 + h**2, "h": h}

    campaign = Campaign({}, {"h": (1 / 32, 0.25)}, cost=PowerLawCost(2.0), budget=3000)
    campaign.run(snapping)
    assert {run.point["h"] for run in campaign.runs} == {1 / 4, 1 / 8, 1 / 16, 1 / 32}


def test_a_function_with_other_arguments_is_refused_at_once():
    with pytest.raises(ValueError, match="must take x, h by name"):
        small_campaign().run(lambda x, mesh: 1.0)


@pytest.mark.parametrize("cost", [PowerLawCost(2.0), None], ids=["given", "learned"])
@pytest.mark.parametrize("sizes", [{"values": [1, 0.5, 0.25]}, (0.25, 1)], ids=["listed", "range"])
@pytest.mark.slow
def test_meshes_too_coarse_for_the_solver_are_left_behind(sizes, cost):
    campaign = small_campaign(fidelities={"h": sizes}, cost=cost, budget=90)
    status = campaign.run(lambda x, h: {"y": math.nan if h > 0.9 else solver(x, h), "cost": h**-2})
    assert status.done > max(8, status.failed)
    assert campaign.model.predict([0.5]).mean.item() == pytest.approx(solver(0.5, 0), abs=0.01)


def test_a_function_that_cannot_reach_the_workers_is_not_charged_as_failures():
    campaign = small_campaign()
    with ProcessPoolExecutor(1) as pool, pytest.raises(SimulatorError, match="cannot reach the workers"):
        campaign.run(lambda x, h: x, executor=pool)
    assert [run.status for run in campaign.runs] == ["pending"]


_FORKED = """
import os, sys, time
from concurrent.futures import ProcessPoolExecutor
from tests.processes import lines, python, wait_until
from tests.toys import small_campaign

def simulate(x, h):
    print(os.getpid(), file=open(sys.argv[1] + "/pid", "w"), flush=True)
    time.sleep(600)

small_campaign(path=sys.argv[1]).run(simulate, executor=ProcessPoolExecutor(1))
"""


@pytest.mark.slow
def test_a_forked_worker_that_outlives_its_campaign_does_not_keep_its_run(tmp_path):
    with python("-c", _FORKED, tmp_path) as process:
        wait_until(lambda: lines(tmp_path / "pid"))
        process.kill()
    try:
        assert small_campaign(path=tmp_path).run(solver).pending == 0
    finally:
        os.kill(int(lines(tmp_path / "pid")[0]), signal.SIGKILL)
