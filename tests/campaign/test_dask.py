"""Campaigns on a local Dask cluster whose parts come and go."""

import signal
import subprocess

import pytest

from gpy_mufi import Campaign
from tests.processes import is_running, lines, python, wait_until

distributed = pytest.importorskip("distributed", reason="needs the dask extra")
pytestmark = pytest.mark.slow

CONFIG = "budget = 6\n[inputs]\nx = [0, 1]\n[fidelities]\nh = [0.25, 1]\n[cost]\nexponents = [2]\n[simulator]\n"
SLEEPER = 'command = ["sh", "-c", "echo $$ >> ../../../pids; exec sleep 600", "{x}", "{h}"]'


@pytest.fixture
def cluster(tmp_path):
    options = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(local_directory=tmp_path, **options) as cluster:
        yield cluster


def start(folder, simulator, cluster):
    (folder / "c.toml").write_text(CONFIG + simulator)
    arguments = ["run", folder / "c.toml", "--out", folder / "out", "--quiet", "--scheduler", cluster.scheduler_address]
    with (folder / "err").open("w") as errors:
        return python("-m", "gpy_mufi", *arguments, stdout=subprocess.DEVNULL, stderr=errors)


def test_a_function_beside_the_config_reaches_the_workers(tmp_path, cluster):
    (tmp_path / "beside.py").write_text("def solve(x, h):\n    return x + h * h\n")
    assert start(tmp_path, 'function = "beside:solve"', cluster).wait() == 0
    assert {run.status for run in Campaign.open(tmp_path / "out").runs} == {"done"}


def test_a_stop_ends_the_solver_on_its_worker(tmp_path, cluster):
    process = start(tmp_path, SLEEPER, cluster)
    wait_until(lambda: lines(tmp_path / "pids"))
    process.send_signal(signal.SIGTERM)
    assert process.wait() == 130
    assert not is_running(lines(tmp_path / "pids")[0])
    assert [run.status for run in Campaign.open(tmp_path / "out").runs] == ["pending"]
    assert len(cluster.scheduler.workers) == 1


def test_lost_workers_and_a_lost_scheduler_are_told_in_words(tmp_path, cluster):
    process = start(tmp_path, SLEEPER, cluster)
    wait_until(lambda: lines(tmp_path / "pids"))
    cluster.scale(0)
    wait_until(lambda: "has no workers" in (tmp_path / "err").read_text())
    cluster.close()
    assert process.wait() == 1
    assert "scheduler is gone" in (tmp_path / "err").read_text()
    assert "Traceback" not in (tmp_path / "err").read_text()
    assert [run.status for run in Campaign.open(tmp_path / "out").runs] == ["pending"]
