"""Running programs so that no process they start outlives their time limit, a stop, or this process."""

import contextlib
import math
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
import uuid
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO

import psutil

from gpy_mufi.simulators import watchdog
from gpy_mufi.simulators.results import SimulatorError

StepCallback = Callable[[list[str], float, int], object]  # takes a step's arguments, seconds and exit status

LOGS = ("stdout.log", "stderr.log")
POLL_SECONDS = 0.5  # between checks of the stop file: prompt for a person, and light on a shared disk
# The exit statuses after SIGHUP, SIGINT, SIGKILL and SIGTERM, as Python and as a shell report them.
_SIGNAL_STATUSES = {status for number in (1, 2, 9, 15) for status in (-number, 128 + number)}
_SIGNAL_DELAY_SECONDS = 1.0  # a batch system that signals every process will have reached this one by then
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")


def is_executable(path: Path) -> bool:
    if sys.platform == "win32":  # where every file passes os.access
        return path.suffix.upper() in os.environ.get("PATHEXT", ".COM;.EXE;.BAT;.CMD").upper().split(";")
    return os.access(path, os.X_OK)


@dataclass(eq=False)
class Supervisor:
    """Runs the programs of one run, and ends them at a time-out or a stop.

    Attributes:
        environment: The environment variables that all the programs get.
        timeout: The time limit in seconds for each call of `run`.
        stop_file: A file whose appearance stops the run. Another thread can also call `stop`.
        on_step: A function to call after each step.
        finished: An event that is set once the run is over and its processes have ended.
        thread: The identifier of the thread that makes the run.
    """

    environment: Mapping[str, str]
    timeout: float | None
    stop_file: str | os.PathLike[str] | None
    on_step: StepCallback | None

    def __post_init__(self) -> None:
        self._stopped = False
        self._wake_up = threading.Event()
        self.finished = threading.Event()
        self.thread = threading.get_ident()

    def stop(self) -> None:
        self._stopped = True
        self._wake_up.set()

    def raise_if_stopped(self) -> None:
        if self._stopped or (self.stop_file is not None and Path(self.stop_file).exists()):
            raise KeyboardInterrupt

    def run(self, steps: Sequence[Callable[[], list[str]]], folder: Path, variables: Mapping[str, str]) -> int:
        """Run the steps one after another, with their output in the folder's logs.

        Args:
            steps: For each step, a function that returns its arguments. It is called just before the step starts,
                because an earlier step may have built the program.
            folder: The working directory.
            variables: Additional environment variables.

        Returns:
            The offset in `stdout.log` where the last step's output starts.

        Raises:
            SimulatorError: If a step fails or the time is up. Its text completes the sentence "The command ...".
            KeyboardInterrupt: If the run is stopped.
        """
        deadline = time.monotonic() + (self.timeout or math.inf)
        last_step_start = 0
        with contextlib.ExitStack() as stack:
            for name in LOGS:
                (folder / name).unlink(missing_ok=True)
            stdout, stderr = (stack.enter_context((folder / name).open("a+b", buffering=0)) for name in LOGS)
            leader, marker = stack.enter_context(_start_watchdog())  # first, so that no program ever runs without it
            # Some solvers read PWD instead of asking the system for the working directory.
            env = {**self.environment, "PWD": str(folder), **variables, marker: "1"}
            group = None if sys.platform == "win32" else leader
            options = {"cwd": folder, "stdout": stdout, "stderr": stderr, "env": env, "process_group": group}
            for number, step in enumerate(steps, 1):
                self.raise_if_stopped()
                arguments = step()
                last_step_start = _end_line(stdout)
                _end_line(stderr)
                if cause := self._run_step(arguments, options, deadline, partial(watchdog.end_all, leader, marker)):
                    where = f" in step {number}, {Path(arguments[0]).name}" if len(steps) > 1 else ""
                    raise SimulatorError(cause + where)
        return last_step_start

    def _run_step(self, arguments: list[str], options: dict, deadline: float, end_all: Callable) -> str | None:
        """Run one program. Return the cause of its failure, or None if it succeeded."""
        started = time.monotonic()
        try:
            process = subprocess.Popen(arguments, stdin=subprocess.DEVNULL, **options)
        except (FileNotFoundError, PermissionError) as error:
            return f"could not start {arguments[0]} ({error.strerror})"
        try:
            in_time = self._wait(process, deadline)
        finally:
            if process.returncode is None:
                end_all()
                process.kill()  # in case it has both left its process group and cleared its environment
        status = process.wait()
        if self.on_step:
            self.on_step(arguments, time.monotonic() - started, status)
        if not in_time:
            return f"timed out after {self.timeout:g} s"
        if status in _SIGNAL_STATUSES:
            time.sleep(_SIGNAL_DELAY_SECONDS)
        if status:
            self.raise_if_stopped()
            return f"was ended by signal {-status}" if status < 0 else f"exited with status {status}"
        return None

    def _wait(self, process: subprocess.Popen, deadline: float) -> bool:
        """Return whether the process ended in time. A thread waits for it, as polling would blur short run times."""

        def wake_up_at_end() -> None:
            process.wait()
            self._wake_up.set()

        threading.Thread(target=wake_up_at_end, daemon=True).start()
        while process.returncode is None:
            self.raise_if_stopped()
            remaining = deadline - time.monotonic()
            if remaining <= 0:
                return False
            self._wake_up.wait(min(POLL_SECONDS, remaining))
            self._wake_up.clear()
        return True


@contextlib.contextmanager
def _start_watchdog() -> Iterator[tuple[int, str]]:
    """Start a watchdog process for one run.

    Yields:
        The watchdog's pid, which is also the process group for the programs, and the name of an environment variable
        that identifies the processes that leave this group.
    """
    marker = f"GPY_MUFI_RUN_{uuid.uuid4().hex.upper()}"
    arguments = [sys.executable, "-I", "-S", watchdog.__file__, marker, str(Path(psutil.__file__).parents[1])]
    group = None if sys.platform == "win32" else 0
    null = subprocess.DEVNULL
    with subprocess.Popen(arguments, stdin=subprocess.PIPE, stdout=null, stderr=null, process_group=group) as process:
        yield process.pid, marker  # after an exception the watchdog's stdin closes, and it ends whatever is left
        if sys.platform != "win32":
            with contextlib.suppress(OSError):
                os.killpg(process.pid, signal.SIGKILL)
        process.kill()


def _end_line(log: IO[bytes]) -> int:
    """End the log's last line if it is unfinished, and return the offset at which the next output will start."""
    if log.seek(0, os.SEEK_END):
        log.seek(-1, os.SEEK_END)
        if log.read(1) not in (b"\n", b"\0"):  # a line of UTF-16 ends in a zero byte
            log.write(b"\n")
    return log.tell()


class ActiveRuns:
    """The runs in progress for one simulator. A pickled copy, sent to another process, starts empty."""

    def __init__(self) -> None:
        self._supervisors: set[Supervisor] = set()

    def __reduce__(self) -> tuple[type, tuple]:
        return ActiveRuns, ()

    @contextlib.contextmanager
    def track(self, supervisor: Supervisor) -> Iterator[None]:
        """Count a run as in progress during the block."""
        self._supervisors.add(supervisor)
        try:
            supervisor.raise_if_stopped()
            yield
        finally:
            self._supervisors.discard(supervisor)
            supervisor.finished.set()

    def stop(self) -> None:
        """Stop all the runs at once, and wait until their programs have ended."""
        supervisors = self._supervisors.copy()
        for supervisor in supervisors:
            supervisor.stop()
        for supervisor in supervisors:
            if supervisor.thread != threading.get_ident():  # a signal handler cannot wait for its own thread
                supervisor.finished.wait(2 * watchdog.GRACE_SECONDS)


class ThreadSettings:
    """Sets `OMP_NUM_THREADS` and similar variables for a solver.

    Dask's nanny process sets them to 1, both in its workers and in the process that starts the workers. To tell that
    from the user's own settings, this records which of them are set before any nanny has run.
    """

    def __init__(self) -> None:
        self._recorded_in_pid = None if _dask_set_variables() else os.getpid()
        self._recorded = [name for name in _THREAD_VARIABLES if name in os.environ]

    def _set_by_user(self) -> Collection[str]:
        nanny_pid = (multiprocessing.parent_process() or multiprocessing.current_process()).pid
        if self._recorded_in_pid in (nanny_pid, os.getpid()):
            return self._recorded
        try:
            return psutil.Process(nanny_pid).environ()  # as it was when that process started
        except psutil.Error:
            return ()

    def environment(self, threads: int | None) -> dict[str, str]:
        """Return this process's environment without Dask's limits, and with `threads` where the user has set none."""
        environment = dict(os.environ)
        if _dask_set_variables():
            for name in set(_THREAD_VARIABLES).difference(self._set_by_user()):
                if environment.get(name) == "1":
                    del environment[name]
        if threads:
            return dict.fromkeys(_THREAD_VARIABLES, str(threads)) | environment
        return environment


def _dask_set_variables() -> bool:
    """Whether the environment has all the variables that Dask's nanny sets."""
    if "distributed" not in sys.modules:
        return False
    settings = sys.modules["dask"].config.get("distributed.nanny.pre-spawn-environ", {})
    return all(name in os.environ for name, value in settings.items() if value is not None)
