"""No process that a run starts outlives the run."""

import os
import pickle
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from gpy_mufi.simulators import Command, SimulatorError, watchdog
from gpy_mufi.simulators.process import is_executable
from tests.processes import is_running, lines, python, wait_until

CHILDREN = """
trap 'touch $1/cleaned; exit 1' TERM
child='echo $$ >> $0/pids; exec sleep 600'
sh -c "$child" $1 &
timeout 600 sh -c "$child" $1 &
(setsid sh -c "$child" $1 &)
env -i setsid sh -c "$child" $1 &
wait
"""
PRINT_THREADS = ["sh", "-c", "echo [${OMP_NUM_THREADS:-0}, ${MKL_NUM_THREADS:-0}, ${OPENBLAS_NUM_THREADS:-0}]"]


def command_with_children(**options):
    return Command(["sh", "children.sh", Path.cwd()], **options)


def started():
    return len(lines(Path("pids"))) == 4


def all_ended():
    return not any(map(is_running, lines(Path("pids"))))


@pytest.fixture(autouse=True)
def _script(write):
    write({"children.sh": CHILDREN})


@pytest.mark.slow
def test_a_timeout_terminates_all_descendants():
    with pytest.raises(SimulatorError, match="timed out after 1 s"):
        command_with_children(timeout=1)()
    assert all_ended()
    assert Path("cleaned").exists()


def test_a_process_that_ignores_sigterm_is_killed(monkeypatch):
    monkeypatch.setattr(watchdog, "GRACE_SECONDS", 0.2)
    with pytest.raises(SimulatorError, match="timed out"):
        Command(["sh", "-c", "trap '' TERM; setsid sleep 600 & echo $! > $0/pids; wait", Path.cwd()], timeout=0.5)()
    wait_until(all_ended)


def test_the_time_limit_is_for_all_steps_together():
    with pytest.raises(SimulatorError, match=r"timed out after 0\.5 s in step"):
        Command(steps=[["sleep", "0.2"]] * 3, timeout=0.5)()


@pytest.mark.parametrize("by_file", [False, True])
def test_a_stop_terminates_all_descendants(by_file):
    command = command_with_children()
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(command.execute, {}, stop_file=Path("stop"))
        wait_until(started)
        pickle.dumps(command)
        if by_file:
            Path("stop").touch()
        else:
            command.stop()
        assert isinstance(future.exception(), KeyboardInterrupt)
    assert all_ended()
    assert Path("cleaned").exists()


def test_killing_the_campaign_terminates_all_descendants(tmp_path):
    code = "import os, gpy_mufi.simulators as s; s.Command(['sh', 'children.sh', os.getcwd()]).execute({}, parent='r')"
    with python("-c", code) as campaign:
        wait_until(started)
        campaign.kill()
    wait_until(lambda: all_ended() and Path("cleaned").exists())


def test_on_windows_the_extension_identifies_a_program(monkeypatch):
    monkeypatch.setattr("sys.platform", "win32")
    assert [is_executable(Path(name)) for name in ("solver.exe", "mesh.dat")] == [True, False]


def test_threads_are_set_unless_the_user_has_set_them(monkeypatch):
    monkeypatch.setattr(os, "environ", {"PATH": os.environ["PATH"], "MKL_NUM_THREADS": "1"})
    command = Command(PRINT_THREADS, env={"OPENBLAS_NUM_THREADS": 5})
    assert [command.execute({}, threads=threads).answer for threads in (None, 3)] == [[0, 1, 5], [3, 1, 5]]


_ON_DASK = f"""
from distributed import Client, LocalCluster
from gpy_mufi.simulators import Command

if __name__ == "__main__":
    before = Command({PRINT_THREADS})
    options = dict(n_workers=1, host="127.0.0.1", dashboard_address="127.0.0.1:0")
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        for command in (before, Command({PRINT_THREADS})):
            assert client.submit(command.execute, dict(), pure=False).result().answer == command() == [1, 4, 0]
"""


@pytest.mark.slow
def test_dasks_thread_limits_do_not_reach_the_solver(write, monkeypatch):
    pytest.importorskip("distributed", reason="needs the dask extra")
    monkeypatch.setenv("MKL_NUM_THREADS", "4")  # and `python` sets OMP_NUM_THREADS to 1, as a user may
    monkeypatch.delenv("OPENBLAS_NUM_THREADS", raising=False)
    write({"on_dask.py": _ON_DASK})
    assert python("on_dask.py").wait() == 0
