"""Recording runs: handing them out, and turning the results that users and workers report into events."""

import itertools
import time
import warnings
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from functools import partial
from typing import TYPE_CHECKING

from gpy_mufi.campaign.direction import misdirected
from gpy_mufi.campaign.journal import Event
from gpy_mufi.campaign.ledger import TRANSITIONS, Ledger, Run
from gpy_mufi.campaign.status import REMEDIES
from gpy_mufi.campaign.store import Store
from gpy_mufi.checks import check_size, number, whole
from gpy_mufi.diagnostics import DiagnosticWarning
from gpy_mufi.simulators.field_store import is_readable, stored
from gpy_mufi.simulators.results import Result, SimulatorError, interpret
from gpy_mufi.simulators.worker import Outcome
from gpy_mufi.spaces.design_space import Point

if TYPE_CHECKING:
    from gpy_mufi.campaign.planner import Planner

_MAX_MESHING_SHARE = 0.999  # of a run's time, so that some is left to learn the cost of solving from
_ERROR_SUFFIXES = ("_std", "_stderr", "_se", "_sigma", "_err")  # after an output's name, they name its standard error


class Recorder:
    """Records the runs of one campaign.

    Each method gives `Store.record` a function that makes the event, as that is called again if another process
    records something first.

    Attributes:
        planner: Opens the planner of a snapshot of the ledger.
    """

    def __init__(self, store: Store, planner: Callable[[Ledger], AbstractContextManager["Planner"]]) -> None:
        self.store, self.planner = store, planner
        self._asked_at: dict[int, float] = {}
        self._warned: set[tuple[str, str]] = set()

    def ask(self, holder: str | None) -> Run | None:
        """A new pending run, or None if the campaign has stopped. Planning is slow, so no lock is held meanwhile."""
        while not (before := self.store.snapshot()).stop_reason:
            with self.planner(before) as planner:
                event = planner.next_event()
            if event["event"] == "ask":
                event["holder"] = holder
            if not self.store.record(partial(_if_still_valid, event, before)):
                continue
            for name in event.get("misdirected", ()):
                DiagnosticWarning.issue(misdirected(before)[name], REMEDIES)
            if event["event"] == "ask":
                self._asked_at[event["id"]] = time.perf_counter()
                return self.store.latest().runs[event["id"]]
        return None

    def tell(self, which: Run | int, answer: object, cost: float | None, replace: bool) -> None:
        def decide(ledger: Ledger) -> Event | None:
            run = _find(ledger, which)
            try:
                result = self._interpret(ledger, answer, run.asked, may_rename=ledger.takes_names_from(run))
            except SimulatorError as error:
                return self._result_event(ledger, run, {"reason": str(error)}, cost, replace=replace)
            try:
                ledger.check_outputs(result.outputs)
            except ValueError as error:
                raise ValueError(f"The result does not suit the settings, and is not recorded. {error}") from None
            if (
                run.status == "done"
                and not replace
                and _agrees(result, run.outputs)
                and cost in (None, run.cost)
                and result.noise == run.noise
            ):
                return None  # a repeat is harmless
            if run.status == "done":  # what the solver reported before still holds
                fidelities = {name: run.point[name] for name in ledger.space.fidelities}
                inputs = {name: run.point[name] for name in ledger.space.inputs}
                result = result._replace(inputs=inputs | result.inputs, fidelities=fidelities | result.fidelities)
            details = _details(result, run.asked)
            solving = result.cost if cost is None else cost
            is_repeated = bool(run.missing) and not result.missing  # as a failed run may be
            return self._result_event(
                ledger,
                run,
                details,
                solving,
                result.meshing_cost,
                replace=replace or is_repeated or _completes(result, run),
            )

        self.store.record(decide)

    def fail(self, which: Run | int, reason: str, cost: float | None, replace: bool) -> None:
        def decide(ledger: Ledger) -> Event:
            return self._result_event(ledger, _find(ledger, which), {"reason": reason}, cost, replace=replace)

        self.store.record(decide)

    def record_outcome(self, run_id: int, outcome: Outcome) -> None:
        """Record what came back from a worker, unless someone else has told the result meanwhile."""

        def decide(ledger: Ledger) -> Event | None:
            run = ledger.runs[run_id]
            if run.status != "pending":
                return None
            details: Event = {"reason": outcome.failure}
            cost, meshing = None, outcome.mesh_seconds if ledger.learns_meshing else None
            if outcome.failure is None:
                try:
                    result = self._interpret(ledger, outcome.answer, run.asked, can_retry=False)
                    details = _details(result, run.asked)
                    cost, meshing = result.cost, result.meshing_cost or meshing
                except (ValueError, SimulatorError) as error:
                    details = {"reason": str(error)}
            return self._result_event(ledger, run, details, cost, meshing, seconds=outcome.seconds)

        self.store.record(decide)

    def add(self, given: Mapping[str, object], answer: object, cost: float | None) -> Run:
        """Record an existing run. One that was added before is returned as it is, even if corrected or withdrawn."""
        run_id = 0

        def decide(ledger: Ledger) -> Event | None:
            nonlocal run_id
            point = ledger.space.checked_point(given)
            at_point = [run for run in ledger.runs if run.asked == point]
            # A run that was added before may be invalid by now, so look for it before checking the range.
            result = self._existing_result(ledger, answer, point, checks_range=not at_point)
            ledger.check_common_points(result.outputs)
            if self.store.folder and not all(is_readable(y) for run in at_point for y in run.outputs.values()):
                stored(result.outputs, self.store.folder)  # which restores arrays that were lost
            for run in at_point:
                if _agrees(result, run.outputs) or _agrees(result, ledger.added.get(run.id, {})):
                    if run.status == "done" and _agrees(result, run.outputs) and result.noise != run.noise:
                        raise ValueError(f"Run {run.id} is the same but for its standard errors. Correct it with tell.")
                    run_id = run.id
                    return None
            if at_point:
                self._existing_result(ledger, answer, point, checks_range=True)
            for run in at_point:
                if _completes(result, run):
                    run_id = run.id
                    return self._result_event(ledger, run, _details(result, point), None, replace=True)
                if run.status == "done" and not ledger.is_noisy:
                    raise ValueError(f"Run {run.id} has this point and other outputs, {run.outputs}. Keep one of them.")
            run_id = len(ledger.runs)
            check_size(runs=run_id + 1)
            seconds = result.cost if cost is None else number("cost", cost, positive=True)
            details = _details(result, point)
            return {"event": "add", "id": run_id, "point": point, **details, "seconds": seconds}

        self.store.record(decide)
        return self.store.latest().runs[run_id]

    def _existing_result(self, ledger: Ledger, answer: object, point: Point, checks_range: bool) -> Result:
        try:
            return self._interpret(ledger, answer, point, checks_range=checks_range)
        except SimulatorError as error:
            raise ValueError(f"{error} Add only runs that succeeded.") from None

    def trust(self, which: Run | int) -> None:
        def decide(ledger: Ledger) -> Event | None:
            run = _find(ledger, which)
            if run.status != "done":
                raise ValueError(f"Run {run.id} is {run.status}, so it has no result to trust. Check the id.")
            return None if run.id in ledger.trusted else {"event": "trust", "id": run.id}

        self.store.record(decide)

    def _interpret(
        self,
        ledger: Ledger,
        answer: object,
        point: Point,
        may_rename: bool = False,
        can_retry: bool = True,
        checks_range: bool = True,
    ) -> Result:
        """Check a simulator's answer. Warn once of each entry that is dropped, missing, or a moved input."""
        expected = ledger.expected if checks_range else ledger.expected._replace(valid={}, positive=())
        if may_rename and isinstance(answer, Mapping):
            expected = expected._replace(outputs=None)
        result = interpret(answer, point, expected, can_retry=can_retry)
        findings = {("dropped", name): message for name, message in describe_dropped(ledger, result).items()}
        for name, reason in result.missing.items():
            findings["missing", name] = f"A run lacks {name}, and counts only for its other outputs. {reason}"
        for name, used in result.inputs.items():
            if used == point[name] or name in ledger.misreported:
                continue
            findings["moved", name] = (
                f"A run reports {name} = {used} for {point[name]}. The model takes what is reported."
            )
        for key in (key for key in findings if key not in self._warned):
            self._warned.add(key)
            warnings.warn(findings[key], stacklevel=1)
        if expected.outputs is None:
            try:
                ledger.check_units(list(result.outputs))
            except ValueError as error:  # which is no reason to lose the result
                warnings.warn(str(error), stacklevel=1)
            for output, entry in itertools.permutations(result.outputs, 2):
                if entry.removeprefix(output) in _ERROR_SUFFIXES:
                    warnings.warn(
                        f"{entry} is learned as an output. If it is the standard error of {output}, start again with "
                        f'noise = {{ {output} = "{entry}" }}.',
                        stacklevel=1,
                    )
        return result

    def _result_event(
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
        """The event that gives a run these outputs, or this reason for failing. `cost` is without the `meshing`."""
        status = "failed" if "reason" in details else "done"
        kind = TRANSITIONS.get((run.status, status))
        if kind is None or (kind == "replace" and not replace):
            remedy = ", or set replace if its result is wrong" if run.status == "done" else ""
            raise ValueError(f"Run {run.id} is already {run.status}. Check the id{remedy}.")
        cost = None if cost is None else number("cost", cost, positive=True)
        meshing = run.meshing_cost if meshing is None else meshing
        if kind == "replace":
            seconds = run.seconds if run.cost else cost or run.seconds  # an added run's cost is kept as its time
        elif cost is None and ledger.learns_cost:
            if seconds is None and run.status == "pending" and run.id in self._asked_at:
                seconds = time.perf_counter() - self._asked_at[run.id]
            if seconds is None and status == "done":
                raise ValueError(f"This campaign learns its cost, so give the cost of run {run.id} too, in seconds.")
            if seconds is not None:  # which include the meshing
                meshing = min(meshing, _MAX_MESHING_SHARE * seconds)
                cost = seconds - meshing
        charge = _solving_charge(run, cost) + (0.0 if run.id in ledger.added else meshing)
        event = {"event": kind, "id": run.id, **details, "cost": charge, "seconds": seconds}
        if meshing or run.meshing_cost:
            event["meshing_cost"] = meshing
        return event


def _details(result: Result, asked: Point) -> Event:
    """What the journal keeps of a result, besides its cost."""
    details: Event = {"outputs": result.outputs, "fidelities": result.fidelities}
    moved = {name: value for name, value in result.inputs.items() if value != asked[name]}
    misreported = [name for name in result.dropped if name in asked and name not in result.fidelities]
    optional = {"noise": result.noise, "missing": result.missing, "inputs": moved, "misreported": misreported}
    return details | {key: value for key, value in optional.items() if value}


def describe_dropped(ledger: Ledger, result: Result) -> dict[str, str]:
    """A message for each entry that is not kept, but one for all nested in it. Choosing `outputs` drops on purpose."""
    messages: dict[str, str] = {}
    for name, reason in result.dropped.items():
        if name in ledger.space.names or not ledger.outputs_are_given:
            cause, _, remedy = reason.partition(". ")
            messages.setdefault(name.partition(".")[0], f"{name} {cause}, and is not kept. {remedy}".rstrip(". ") + ".")
    return messages


def _solving_charge(run: Run, reported: float | None) -> float:
    """What a run is charged for solving once it has a new result: the reported cost, or else as much as before."""
    charged = run.cost - run.meshing_cost
    if run.status == "failed":  # the failed attempt is not refunded
        return max(charged, reported or 0.0)
    if run.status == "done" and not charged:  # an added run stays free
        return 0.0
    return reported or charged


def _if_still_valid(event: Event, before: Ledger, now: Ledger) -> Event | None:
    """An event that was planned on `before`, if it still holds. An affordable run does if only results have come in."""
    if now.events == before.events:
        return event
    is_next = event["event"] == "ask" and len(now.runs) == len(before.runs) and now.limits == before.limits
    return event if is_next and now.spent + event["cost"] <= now.limits["budget"] else None


def _find(ledger: Ledger, run: Run | int) -> Run:
    run_id = run.id if isinstance(run, Run) else whole("The run's id", run, 0)
    if run_id >= len(ledger.runs) or (isinstance(run, Run) and run.asked != ledger.runs[run_id].asked):
        raise ValueError(f"This campaign did not ask for run {run_id}. Check the id, or add it as an existing run.")
    return ledger.runs[run_id]


def _completes(result: Result, run: Run) -> bool:
    """Whether a result gives an output that a run lacks, and repeats those that it has."""
    is_same = all(is_readable(y) and result.outputs.get(name) == y for name, y in run.outputs.items())
    return is_same and bool(run.missing.keys() - result.missing.keys())


def _agrees(result: Result, outputs: Mapping[str, object]) -> bool:
    return all(is_readable(outputs.get(name)) and outputs.get(name) == value for name, value in result.outputs.items())
