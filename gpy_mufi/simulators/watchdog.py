"""Ending all the processes of a run. Run as a script, this does so once the process that started it has died.

So that it starts quickly, it imports nothing from the package, and imports psutil only when it must act.
"""

import contextlib
import os
import signal
import sys
import time

GRACE_SECONDS = 3.0  # between SIGTERM and SIGKILL: enough to release a licence, or to stop MPI ranks
_POLL_SECONDS = 0.05  # between checks of which processes are left


def _live_processes(watchdog_pid: int, marker: str, known: set) -> set:
    """Find a run's live processes, as `psutil.Process` objects.

    They are those in the watchdog's process group, those with the environment variable `marker`, the descendants of
    both, and those `known` from an earlier call.
    """
    import psutil

    candidates = set(known)
    run_start = 0.0
    with contextlib.suppress(psutil.Error):
        run_start = psutil.Process(watchdog_pid).create_time()
    for pid in psutil.pids():
        with contextlib.suppress(psutil.Error, OSError):
            process = psutil.Process(pid)
            if pid != watchdog_pid and process.create_time() >= run_start:
                in_group = sys.platform != "win32" and os.getpgid(pid) == watchdog_pid
                if in_group or marker in process.environ():
                    candidates.update([process], process.children(recursive=True))
    alive = set()
    for process in candidates:
        with contextlib.suppress(psutil.Error):
            if process.is_running() and process.status() != psutil.STATUS_ZOMBIE and process.create_time() >= run_start:
                alive.add(process)
    return alive


def end_all(watchdog_pid: int, marker: str) -> None:
    """Ask a run's processes to terminate, and kill those that are left after the grace period."""
    import psutil

    kill_time = time.monotonic() + GRACE_SECONDS
    processes = _live_processes(watchdog_pid, marker, set())
    # The oldest is asked first, so that a script does not go on to its next line when its child ends. They are asked
    # only once, so that any process that they start in order to clean up can finish.
    for process in sorted(processes, key=lambda process: (process.create_time(), process.pid)):
        with contextlib.suppress(psutil.Error):
            process.terminate()
    while processes and time.monotonic() < kill_time + GRACE_SECONDS:  # one blocked on a dead disk cannot be killed
        if time.monotonic() > kill_time:
            for process in processes:
                with contextlib.suppress(psutil.Error):
                    process.kill()
        time.sleep(_POLL_SECONDS)
        processes = _live_processes(watchdog_pid, marker, processes)


if __name__ == "__main__":  # the arguments are the marker, and the folder that contains psutil
    for name in ("SIGINT", "SIGTERM", "SIGHUP"):  # a signal that ends the campaign must not end the watchdog first
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    sys.path.append(sys.argv[2])
    os.read(0, 1)  # returns when the pipe closes, which happens even if the parent is ended by kill -9
    try:
        end_all(os.getpid(), sys.argv[1])
    finally:
        if sys.platform != "win32":
            os.killpg(0, signal.SIGKILL)
