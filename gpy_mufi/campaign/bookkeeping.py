"""Turning what users and workers report into events."""

import time
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from gpy_mufi.campaign.journal import Event
from gpy_mufi.campaign.ledger import CHANGEABLE, Ledger, Run
from gpy_mufi.campaign.presence import is_held
from gpy_mufi.campaign.status import REMEDIES, change_diagnostic
from gpy_mufi.campaign.store import Store
from gpy_mufi.campaign.transitions import TRANSITIONS
from gpy_mufi.checks import check_size, number, whole
from gpy_mufi.diagnostics import Diagnostic, DiagnosticWarning
from gpy_mufi.simulators.results import Result, SimulatorError, interpret
from gpy_mufi.simulators.worker import Outcome

_MOST_MESHING = 0.999  # of a run's time, so that some is left to learn the cost of solving from


class Bookkeeper:
    """Hands runs out and takes their results in. Only choosing a run takes long, and nobody waits for that."""

    def __init__(self, path: Path | None, start: Event | None) -> None:
        self.path, self.store = path, Store(path, start)
        self._asked_at: dict[int, float] = {}
        self._ignored: set[str] = set()

    def ask(self, holder: str | None, next_event: Callable[[Ledger], Event]) -> Run | None:
        """A new pending run, or None if the campaign has stopped. `next_event` plans on a snapshot of the ledger."""
        while not (before := self.store.snapshot()).stop_reason:
            event = next_event(before)
            event |= {"holder": holder} if event["event"] == "ask" else {}
            if self.store.record(partial(_if_still_good, event, before)) and event["event"] == "ask":
                self._asked_at[event["id"]] = time.perf_counter()
                return self._run(event["id"])
        return None

    def adopt(self, holder: str) -> Run | None:
        """Take over a pending run that nobody is going to finish."""

        def decide(ledger: Ledger) -> Event | None:
            loose = (i for i, other in ledger.holders.items() if other != holder and not is_held(self.path, other))
            return next(({"event": "hold", "id": run_id, "holder": holder} for run_id in loose), None)

        if (event := self.store.record(decide)) is None:
            return None
        with self.store.synced() as ledger:
            if ledger.restarts[event["id"]] > 1:
                message = f"Run {event['id']} has been started before without finishing."
                DiagnosticWarning.issue(Diagnostic("restarted_run", message, (event["id"],)), REMEDIES)
        return self._run(event["id"])

    def tell(self, which: Run | int, result: Any, cost: float | None, replace: bool) -> None:
        def decide(ledger: Ledger) -> Event | None:
            run = _find(ledger, which)
            try:
                found = self._interpret(ledger, result, run.asked, renames=ledger.takes_names_from(run))
            except SimulatorError as error:
                return self._change(ledger, run, {"reason": str(error)}, cost, replace=replace)
            try:
                ledger.check_names(list(found.outputs))
            except ValueError as error:
                raise ValueError(f"The result lacks an output that is needed, and is not recorded. {error}") from None
            if run.status == "done" and not replace and _agrees(found, run.outputs) and cost in (None, run.cost):
                return None  # a repeat is harmless
            reported = {name: run.point[name] for name in ledger.space.fidelities} if run.status == "done" else {}
            details = {"outputs": found.outputs, "fidelities": reported | found.fidelities}
            return self._change(
                ledger, run, details, found.cost if cost is None else cost, found.meshing_cost, replace=replace
            )

        self.store.record(decide)

    def fail(self, which: Run | int, reason: str, cost: float | None, replace: bool) -> None:
        details = {"reason": reason}
        self.store.record(lambda ledger: self._change(ledger, _find(ledger, which), details, cost, replace=replace))

    def settle(self, run_id: int, outcome: Outcome) -> None:
        """Record what came back from a worker, unless someone else has told the result meanwhile."""

        def decide(ledger: Ledger) -> Event | None:
            run, cost, details = ledger.runs[run_id], None, dict[str, Any](reason=outcome.failure)
            meshing = outcome.mesh_seconds if ledger.learns_meshing else None
            if run.status != "pending":
                return None
            if outcome.failure is None:
                try:
                    found = self._interpret(ledger, outcome.answer, run.asked)
                    cost, details = found.cost, {"outputs": found.outputs, "fidelities": found.fidelities}
                    meshing = found.meshing_cost or meshing
                except (ValueError, SimulatorError) as error:
                    details = {"reason": str(error)}
            return self._change(ledger, run, details, cost, meshing, seconds=outcome.seconds)

        self.store.record(decide)

    def add(self, given: Mapping[str, Any], result: Any, cost: float | None) -> Run:
        """Bring in an existing run, unless it is there already, even if corrected or withdrawn since."""
        known: list[Run] = []

        def decide(ledger: Ledger) -> Event | None:
            point = ledger.space.checked_point(given)
            try:
                found = self._interpret(ledger, result, point)
            except SimulatorError as error:
                raise ValueError(f"{error} Add only runs that succeeded.") from None
            here = [run for run in ledger.runs if run.asked == point]
            known[:] = [r for r in here if _agrees(found, r.outputs) or _agrees(found, ledger.added.get(r.id, {}))]
            if known:
                return None
            for run in (run for run in here if run.status == "done" and not ledger.settings["learn_noise"]):
                raise ValueError(f"Run {run.id} has this point and other outputs, {run.outputs}. Keep one of them.")
            check_size(runs=len(ledger.runs) + 1)
            seconds = found.cost if cost is None else number("cost", cost, positive=True)
            event = {"event": "add", "id": len(ledger.runs), "point": point, "outputs": found.outputs}
            return event | {"fidelities": found.fidelities, "seconds": seconds}

        event = self.store.record(decide)
        return known[0] if event is None else self._run(event["id"])

    def trust(self, which: Run | int) -> None:
        def decide(ledger: Ledger) -> Event | None:
            run = _find(ledger, which)
            if run.status != "done":
                raise ValueError(f"Run {run.id} is {run.status}, so it has no result to insist on. Check the id.")
            return None if run.id in ledger.trusted else {"event": "trust", "id": run.id}

        self.store.record(decide)

    def excuse(self, run_ids: list[int]) -> None:
        self.store.record(lambda _: {"event": "excuse", "ids": run_ids})

    def set_limits(self, change: Callable[[dict[str, Any]], dict[str, Any]]) -> None:
        """`change` makes the new limits from the old."""

        def decide(ledger: Ledger) -> Event | None:
            limits = change(ledger.limits)
            if limits["budget"] < min(ledger.limits["budget"], ledger.spent):
                raise ValueError(
                    f"The budget cannot be {limits['budget']:g}, as {ledger.spent:g} is spent. It can be raised, or "
                    "lowered to that."
                )
            return None if limits == ledger.limits else {"event": "limits", "limits": limits}

        self.store.record(decide)

    def amend(self, settings: dict[str, Any]) -> None:
        """Take over those of these settings that may change."""

        def decide(ledger: Ledger) -> Event | None:
            new = {name: settings[name] for name in CHANGEABLE if settings[name] != ledger.settings.get(name)}
            return {"event": "settings", "settings": new} if new else None

        self.store.record(decide)

    def set_outputs(self, wanted: list[str] | None) -> None:
        """None means all in the first result, so it changes nothing once there is one."""

        def decide(ledger: Ledger) -> Event | None:
            changed = wanted != ledger.outputs and (wanted or not ledger.having("done"))
            return {"event": "outputs", "outputs": wanted} if changed else None

        self.store.record(decide)

    def note_setup(self, simulator: str, files: dict[str, str]) -> None:
        """Record what the next runs are made with, and warn if earlier ones were made with something else."""

        def decide(ledger: Ledger) -> Event | None:
            first_run = min(ledger.holders, default=len(ledger.runs))
            event = {"event": "setup", "simulator": simulator, "files": files, "first_run": first_run}
            return None if files == ledger.setup else event

        with self.store.synced() as ledger:
            earlier = len(ledger.changes)
            self.store.record(decide)
            for change in ledger.changes[earlier:]:
                DiagnosticWarning.issue(change_diagnostic(change), REMEDIES)

    def _interpret(self, ledger: Ledger, answer: Any, point: Mapping[str, Any], renames: bool = False) -> Result:
        """With a warning, once, of each entry that is dropped unasked."""
        expected = ledger.expected
        found = interpret(
            answer, point, expected._replace(outputs=None) if renames and isinstance(answer, Mapping) else expected
        )
        reasons = dict.fromkeys(found.arrays, "is a bare array, and is not kept. To learn it, return it as a Field.")
        reasons |= dict.fromkeys(found.unused, "was not in the first result, and is not kept.")
        for name in () if ledger.outputs_are_given else [name for name in reasons if name not in self._ignored]:
            self._ignored.add(name)
            warnings.warn(f"{name} {reasons[name]}", stacklevel=1)
        return found

    def _run(self, run_id: int) -> Run:
        with self.store.synced() as ledger:
            return ledger.runs[run_id]

    def _change(
        self,
        ledger: Ledger,
        run: Run,
        details: Event,
        cost: float | None,
        meshing: float | None = None,
        *,
        seconds: float | None = None,
        replace: bool = False,
    ) -> Event:
        """The event that gives a run this result, or this reason for failing. `cost` is without the `meshing`."""
        status = "failed" if "reason" in details else "done"
        transition = TRANSITIONS.get((run.status, status))
        if transition is None or (transition.event == "replace" and not replace):
            remedy = ", or set replace if its result is wrong" if run.status == "done" else ""
            raise ValueError(f"Run {run.id} is already {run.status}. Check the id{remedy}.")
        cost = None if cost is None else number("cost", cost, positive=True)
        meshing = meshing or run.meshing_cost
        if transition.event == "replace":
            seconds = run.seconds if run.cost else cost or run.seconds  # an added run's cost is kept as its time
        elif cost is None and ledger.learns_cost:
            if seconds is None and run.status == "pending" and run.id in self._asked_at:
                seconds = time.perf_counter() - self._asked_at[run.id]
            if seconds is None and status == "done":
                raise ValueError(f"This campaign learns its cost, so give the cost of run {run.id} too, in seconds.")
            if seconds is not None:  # which include the meshing
                meshing = min(meshing, _MOST_MESHING * seconds)
                cost = seconds - meshing
        charge = transition.charge(run.cost - run.meshing_cost, cost) + meshing * (run.id not in ledger.added)
        event = {"event": transition.event, "id": run.id, **details, "cost": charge, "seconds": seconds}
        return event | ({"meshing_cost": meshing} if meshing else {})


def _if_still_good(event: Event, before: Ledger, now: Ledger) -> Event | None:
    """An event that was planned on `before`, if it can stand. A run can, if only results have come in since."""
    if now.events == before.events:
        return event
    same = event["event"] == "ask" and len(now.runs) == len(before.runs) and now.limits == before.limits
    return event if same and now.spent + event["cost"] <= now.limits["budget"] else None


def _find(ledger: Ledger, run: Run | int) -> Run:
    run_id = run.id if isinstance(run, Run) else whole("The run's id", run, 0)
    if run_id >= len(ledger.runs) or (isinstance(run, Run) and run.asked != ledger.runs[run_id].asked):
        raise ValueError(f"This campaign did not ask for run {run_id}. Check the id, or add it as an existing run.")
    return ledger.runs[run_id]


def _agrees(found: Result, outputs: Mapping[str, Any]) -> bool:
    return all(name in outputs and outputs[name] == value for name, value in found.outputs.items())
