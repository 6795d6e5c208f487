"""Running a program so that nothing it starts outlives it, its time limit, or this process."""

import contextlib
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Mapping, Sequence
from pathlib import Path

# Waits for its input to close, which happens even if this process dies by kill -9, and then ends the group.
_WATCHDOG = "import os, sys\nsys.stdin.read()\ntry: os.killpg(int(sys.argv[1]), 9)\nexcept OSError: pass"


def _end_group(process: subprocess.Popen) -> None:
    if sys.platform == "win32":
        subprocess.run(["taskkill", "/F", "/T", "/PID", str(process.pid)], capture_output=True, check=False)
    else:
        with contextlib.suppress(OSError):
            os.killpg(process.pid, signal.SIGKILL)


class Programs:
    """The programs under way for one simulator. A copy sent to another process starts with none."""

    def __init__(self) -> None:
        self._running: set[subprocess.Popen] = set()
        self._stopped: set[subprocess.Popen] = set()
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple]:
        return Programs, ()

    def run(self, arguments: Sequence[str], folder: Path, environment: Mapping[str, str], timeout: float | None) -> int:
        """Run in `folder`, with the output in its `stdout.log` and `stderr.log`, and return the exit status.

        Raises:
            subprocess.TimeoutExpired: After `timeout` seconds.
            KeyboardInterrupt: If `stop` ended it.
        """
        with contextlib.ExitStack() as stack:
            out, err = (stack.enter_context((folder / f"{name}.log").open("wb")) for name in ("stdout", "stderr"))
            options: dict = {"start_new_session": True, "stdin": subprocess.DEVNULL, "stdout": out, "stderr": err}
            with self._lock:
                process = stack.enter_context(subprocess.Popen(arguments, cwd=folder, env=environment, **options))
                self._running.add(process)
            stack.callback(self._running.discard, process)
            stack.callback(_end_group, process)
            if sys.platform != "win32":
                watch = [sys.executable, "-I", "-S", "-c", _WATCHDOG, str(process.pid)]
                watchdog = stack.enter_context(subprocess.Popen(watch, **options | {"stdin": subprocess.PIPE}))
                stack.callback(watchdog.kill)
            status = process.wait(timeout)
        if process in self._stopped and status:
            self._stopped.discard(process)
            raise KeyboardInterrupt
        return status

    def stop(self) -> None:
        """End all of them now."""
        with self._lock:
            for process in list(self._running):
                self._stopped.add(process)
                _end_group(process)
