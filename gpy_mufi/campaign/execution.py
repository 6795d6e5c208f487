"""Keeping workers busy with a campaign's runs.

Each runner holds a lock file in the campaign's folder. The lock ends with its process, which tells other runners that
they can take over its pending runs.
"""

import contextlib
import tempfile
import uuid
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from pathlib import Path

from filelock import FileLock, Timeout

from gpy_mufi.campaign.journal import Event, acquire
from gpy_mufi.campaign.ledger import Ledger, Run
from gpy_mufi.campaign.progress import Progress
from gpy_mufi.campaign.recorder import Recorder
from gpy_mufi.campaign.status import REMEDIES
from gpy_mufi.diagnostics import Diagnostic, DiagnosticWarning
from gpy_mufi.simulators.command import Command
from gpy_mufi.simulators.inspection import describe_simulator, fingerprint
from gpy_mufi.simulators.pools import Pool
from gpy_mufi.simulators.results import SimulatorError
from gpy_mufi.simulators.worker import Job, Outcome, Simulator, forget, recover

# This many failures in a row, before the first success or after it, are blamed on the set-up and not on the points.
_MAX_FIRST_FAILURES, _MAX_LATER_FAILURES = 5, 12
_POLL_SECONDS = 1.0  # short waits let Ctrl-C through
_STOP_SECONDS = 20.0  # for remote solvers to see the request to stop, and to end


class Runner:
    """One call of `Campaign.run`.

    Attributes:
        token: Names this runner as the holder of its pending runs.
        failures: The ids of the latest runs, as far back as all have failed.
        finished: The runs that it has recorded.
    """

    def __init__(self, recorder: Recorder, simulate: Simulator, pool: Pool) -> None:
        self.recorder, self.simulate, self.pool = recorder, simulate, pool
        self.store, self.path = recorder.store, recorder.store.folder
        self.token = uuid.uuid4().hex[:12]
        self.stop_file = (self.path or Path(tempfile.gettempdir())) / f".stop-{self.token}"
        self.failures: list[int] = []
        self.finished: list[Run] = []
        self.under_way: dict[Future, Run] = {}

    def run(self, progress: bool) -> None:
        if self.path is not None and (files := fingerprint(self.simulate)):
            self._record_setup(files)
        with Progress(self.recorder, self.finished, progress) as display, self._session():
            while True:
                run = self._next() if len(self.under_way) < self.pool.workers else None
                if run is not None:
                    self._start(run)
                elif self.under_way:
                    while not wait(self.under_way, _POLL_SECONDS, FIRST_COMPLETED).done:
                        self.pool.check()
                        display.tick()
                else:
                    break
                for future in [future for future in self.under_way if future.done()]:
                    self._record(self.under_way.pop(future), self.pool.outcome(future))
                display.update()
        if self._keeps_failing() or (self.failures and not self.store.latest().with_status("done")):
            self.store.record(lambda _: {"event": "excuse", "ids": self.failures})
            raise SimulatorError(
                f"Stopped, because the last {len(self.failures)} runs all failed. Fix the simulator and run again "
                f"to resume. The last error was:\n{self.store.latest().runs[self.failures[-1]].reason}"
            )
        if name := self._keeps_lacking():
            reason = next(run.missing[name] for run in reversed(self.finished) if name in run.missing)
            raise SimulatorError(
                f"Stopped, because the last {_MAX_LATER_FAILURES} runs all lack {name}. Their other outputs are kept. "
                f"Fix the simulator, or leave {name} out of outputs, and run again to resume. "
                f"The last error was:\n{reason}"
            )

    def _record_setup(self, files: dict[str, str]) -> None:
        """Record the digests of the simulator's files, and warn if earlier runs were made with other files."""

        def decide(ledger: Ledger) -> Event | None:
            if files == ledger.file_digests:
                return None
            simulator, first_run = describe_simulator(self.simulate), min(ledger.holders, default=len(ledger.runs))
            return {"event": "setup", "simulator": simulator, "files": files, "first_run": first_run}

        with self.store.synced() as ledger:
            earlier = len(ledger.simulator_changes)
            self.store.record(decide)
            for diagnostic in ledger.simulator_changes[earlier:]:
                DiagnosticWarning.issue(diagnostic, REMEDIES)

    @contextlib.contextmanager
    def _session(self) -> Iterator[None]:
        """Hold this runner's lock. At the end, stop the runs under way, close the pool and release the lock."""
        with contextlib.ExitStack() as stack:
            if self.path is not None:
                stack.callback(_lock_file(self.path, self.token).unlink, missing_ok=True)
                stack.enter_context(acquire(FileLock(_lock_file(self.path, self.token)), timeout=-1))
            stack.callback(self.pool.close)
            stack.callback(self._abandon)
            yield

    def _next(self) -> Run | None:
        """The run to start now, if there is one."""
        if self._keeps_failing() or self._keeps_lacking():
            return None
        if event := self.store.record(self._takeover_event):
            ledger, run_id = self.store.latest(), event["id"]
            if ledger.restarts[run_id] > 1:
                message = f"Run {run_id} has been started before without finishing."
                DiagnosticWarning.issue(Diagnostic("restarted_run", message, (run_id,)), REMEDIES)
            return ledger.runs[run_id]
        if self.under_way:
            with self.recorder.planner(self.store.snapshot()) as planner:
                if planner.should_wait():
                    return None
        return self.recorder.ask(self.token)

    def _takeover_event(self, ledger: Ledger) -> Event | None:
        """The event that takes over a pending run that nobody is going to finish, if there is one."""
        for run_id, holder in ledger.holders.items():
            if holder not in (self.token, "user") and not _is_alive(self.path, holder):
                return {"event": "hold", "id": run_id, "holder": self.token}
        return None

    def _start(self, run: Run) -> None:
        if self.path and (outcome := recover(self.path, run.id, run.asked)):
            self._record(run, outcome)
            return
        mesh = self.store.latest().mesh_fidelities
        job = Job(dict(run.asked), run.id, self.path, self.pool.threads, mesh, self.stop_file)
        self.under_way[self.pool.submit(self.simulate, job)] = run

    def _record(self, run: Run, outcome: Outcome) -> None:
        self.recorder.record_outcome(run.id, outcome)
        self.failures = [*self.failures, run.id] if run.status == "failed" else []
        self.finished.append(run)
        if self.path is not None:
            forget(self.path, run.id)

    def _keeps_failing(self) -> bool:
        """Whether to start no more runs, unless one of those under way succeeds."""
        any_done = self.store.latest().with_status("done")
        return len(self.failures) >= (_MAX_LATER_FAILURES if any_done else _MAX_FIRST_FAILURES)

    def _keeps_lacking(self) -> str | None:
        """An output that the campaign is after, and that many runs in a row lack. That is blamed on the set-up too."""
        latest = [run for run in self.finished if run.status == "done"][-_MAX_LATER_FAILURES:]
        if len(latest) < _MAX_LATER_FAILURES:
            return None
        ledger = self.store.latest()
        wanted = goal.outputs(ledger.space) if (goal := ledger.goal) else ledger.outputs or []
        return next((name for name in wanted if all(name in run.missing for run in latest)), None)

    def _abandon(self) -> None:
        """Record the runs that have succeeded and stop the others, which stay pending to be run again."""
        for future, run in self.under_way.items():
            with contextlib.suppress(Exception):
                if future.done() and not future.exception() and future.result().failure is None:
                    self._record(run, future.result())
        if self.under_way and isinstance(self.simulate, Command):
            self.simulate.stop()
            if not self.pool.local:
                self._stop_remote_programs()
        for future in self.under_way:
            future.cancel()

    def _stop_remote_programs(self) -> None:
        with contextlib.suppress(OSError):
            self.stop_file.touch()
            if not wait(self.under_way, _STOP_SECONDS).not_done and self.pool.reachable:
                self.stop_file.unlink()  # otherwise it stays, for workers that cannot be reached


def _lock_file(path: Path, token: str) -> Path:
    return path / f".runner-{token}.lock"


def _is_alive(path: Path | None, token: str | None) -> bool:
    """Whether the runner with this token still holds its lock. The lock file of a dead one is removed."""
    if path is None or token is None or not token.isalnum() or not _lock_file(path, token).exists():
        return False
    try:
        with acquire(FileLock(_lock_file(path, token)), timeout=0):
            pass
    except Timeout:
        return True
    _lock_file(path, token).unlink(missing_ok=True)
    return False
