"""A campaign's state, which is nothing but the sum of its events."""

import copy
import math
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from gpy_mufi.campaign.journal import Event
from gpy_mufi.campaign.limits import checked_limits
from gpy_mufi.campaign.transitions import TRANSITIONS
from gpy_mufi.checks import number, require_choice
from gpy_mufi.simulators.field import Field
from gpy_mufi.simulators.results import Expected
from gpy_mufi.spaces.design_space import DesignSpace, Point
from gpy_mufi.spaces.goal import Goal

CUSTOM_COST = "function"  # in the settings, for a cost that a journal cannot hold
CHANGEABLE = ("valid", "goal", "log_outputs", "robust")  # settings that are often wanted only once some runs are in


@dataclass
class Run:
    """One run of the simulator.

    Attributes:
        id: Its place in `campaign.runs`.
        point: Its inputs and fidelities by name. Once done, these are the fidelities that the solver says it used.
        status: `pending`, `done` or `failed`.
        outputs: Its outputs by name, once done.
        cost: What it is charged. While pending, what is reserved for it.
        seconds: How long it took, if that is known.
        reason: Why it failed.
        why: Why it was chosen.
        asked: The point as it was asked for.
        suspect: Whether the latest fit has set it aside as wrong.
        meshing_cost: The part of its cost that is for making its mesh.
    """

    id: int
    point: Point
    status: Literal["pending", "done", "failed"] = "pending"
    outputs: dict[str, Any] = field(default_factory=dict)
    cost: float = 0.0
    seconds: float | None = None
    reason: str | None = None
    why: str = field(default="", repr=False)
    asked: Point = field(default_factory=dict, repr=False)
    suspect: bool = False
    meshing_cost: float = field(default=0.0, repr=False)


class SetupChange(NamedTuple):
    """What the simulator is made of changed in these files, from this run on."""

    first_run: int
    names: list[str]


class Ledger:
    """The state after some events.

    Attributes:
        events: How many there have been.
        plan: The points of the initial design that have not been asked for, or None before there is a design.
        fit_states: Where each output's last fit ended, which is where the next one starts.
        holders: For each pending run, who is to finish it: a runner's token, `"user"` or None.
        restarts: How often each run has been taken over.
        revisions: How often what the models are fitted to has changed, other than by a new result.
        trusted: The runs that the user insists on.
        checked: The suspects that have had a check run, and those checks.
        added: The outputs that each added run came with, whatever has become of it since.
        excused: The failed runs that speak of the set-up, not of where they were. Their points may be run again.
        errors: For each run chosen by the criterion, what had been spent and each output's estimated RMSE before it.
        simulator: What was last run, in words, if the campaign ran it itself.
        setup: A digest of each file that the simulator was last made of.
        changes: The changes to those files that lie between runs that are done.
        stop_reason: Why no run was on offer, if nothing has changed since.
    """

    def __init__(self, start: Event) -> None:
        if start["event"] != "start":
            raise ValueError("the first event must be 'start'")
        self.settings: dict[str, Any] = start["settings"]
        self.space = DesignSpace.from_specs(
            self.settings["inputs"], self.settings["fidelities"], self.settings.get("constraints")
        )
        self.limits = checked_limits(**start["limits"])
        self.outputs: list[str] | None = self.settings["outputs"]
        self.outputs_are_given = self.outputs is not None
        self.events = 1
        self.runs: list[Run] = []
        self.plan: list[Point] | None = None
        self.fit_states: list[dict[str, Any]] | None = None
        self.holders: dict[int, str | None] = {}
        self.restarts: Counter[int] = Counter()
        self.revisions = 0
        self.trusted: set[int] = set()
        self.checked: set[int] = set()
        self.added: dict[int, dict[str, Any]] = {}
        self.excused: set[int] = set()
        self._planned: set[int] = set()
        self.errors: list[tuple[float, dict[str, float]]] = []
        self.simulator: str | None = None
        self.setup: dict[str, str] = {}
        self.changes: list[SetupChange] = []
        self.stop_reason: str | None = None

    @property
    def spent(self) -> float:
        return math.fsum(run.cost for run in self.runs)

    @property
    def learns_cost(self) -> bool:
        """Whether runs are charged their time."""
        cost = self.settings["cost"]
        return cost is None or (isinstance(cost, dict) and cost["scale"] is None)

    @property
    def learns_meshing(self) -> bool:
        """Whether a new mesh is charged its time."""
        law = self.settings.get("meshing_cost")
        return law["scale"] is None if law else self.learns_cost

    @property
    def robust(self) -> bool:
        return self.settings.get("robust") is None

    @property
    def log_outputs(self) -> list[str]:
        return self.settings.get("log_outputs") or []

    @property
    def goal(self) -> Goal | None:
        return Goal(self.settings["goal"]) if self.settings.get("goal") else None

    @property
    def expected(self) -> Expected:
        """Of the next result."""
        first = next((run.outputs for run in self.runs if run.status == "done"), {})
        outputs = {name: first.get(name) for name in self.outputs} if self.outputs else None
        return Expected(self.space.fidelities, outputs, self.settings.get("valid") or {}, self.log_outputs)

    def takes_names_from(self, run: Run) -> bool:
        """Whether this run's result would say what the outputs are, as the only one."""
        return not self.outputs_are_given and all(other is run or other.status != "done" for other in self.runs)

    @property
    def mesh_fidelities(self) -> list[str]:
        """Those that define a mesh: the ones that its price grows with, or else all."""
        names, law = list(self.space.fidelities), self.settings.get("meshing_cost")
        return (law and [name for name, exponent in zip(names, law["exponents"], strict=True) if exponent]) or names

    def check_names(self, outputs: Sequence[str] | None) -> None:
        """Refuse settings that name other outputs than these, once they are known."""
        if goal := self.goal:
            goal.check(self.space, outputs)
        tolerance = self.limits["tolerance"] if isinstance(self.limits["tolerance"], dict) else ()
        named = {"tolerance": tolerance, "log_outputs": self.log_outputs, "valid": self.settings.get("valid") or ()}
        for setting, names in named.items() if outputs else ():
            for name in names:
                require_choice(f"output in {setting}", name, outputs or ())

    def having(self, status: str) -> list[Run]:
        return [run for run in self.runs if run.status == status]

    def snapshot(self) -> "Ledger":
        """A copy that later events leave alone, to work on without holding anyone up."""
        twin = copy.copy(self)
        vars(twin).update(
            {name: part.copy() for name, part in vars(self).items() if isinstance(part, list | dict | set)}
        )
        twin.runs = [copy.copy(run) for run in self.runs]
        return twin

    def follows(self, event: Event) -> bool:
        """Whether an event still makes sense after those that its writer had not seen."""
        if event["event"] in ("ask", "add"):
            return event["id"] == len(self.runs)
        if event["event"] in ("done", "fail", "replace"):
            return self._allows(event)
        return False

    def apply(self, event: Event) -> None:
        match event["event"]:
            case "limits":
                self.limits = checked_limits(**event["limits"])
            case "plan":
                self.plan = [self.space.checked_point(point) for point in event["points"]]
            case "ask":
                self._ask(event)
            case "add":
                self._finish(run := self._new_run(event, "an existing run"), event | {"cost": 0.0})
                self.added[run.id] = run.outputs
            case "hold":
                if event["id"] not in self.holders:
                    raise ValueError(f"run {event['id']} is not pending")
                self.holders[event["id"]] = event["holder"]
                self.restarts[event["id"]] += 1
            case "done" | "fail" | "replace":
                self._change_status(event)
            case "excuse":
                self.excused.update(event["ids"])
                if self.plan is not None:  # last, so that the rest goes on even if these fail again
                    self.plan += [self.runs[i].asked for i in event["ids"] if i in self._planned]
            case "outputs":
                self.outputs, self.fit_states = event["outputs"] and list(event["outputs"]), None
                self.outputs_are_given = self.outputs is not None
            case "settings":
                self.settings = self.settings | event["settings"]
                self._revise()
            case "trust":
                self.trusted.add(event["id"])
                self.runs[event["id"]].suspect = False
                self._revise()
            case "setup":
                self._note_setup(event)
            case "stop":
                pass
            case other:
                raise ValueError(f"{other!r} is no kind of event")
        if "suspects" in event:
            self.mark(event["suspects"])
        self.events += 1
        self.stop_reason = event["reason"] if event["event"] == "stop" else None

    def _new_run(self, event: Event, why: str) -> Run:
        if event["id"] != len(self.runs):
            raise ValueError(f"run {len(self.runs)} should come next, not run {event['id']}")
        point = self.space.checked_point(event["point"])
        self.runs.append(Run(event["id"], dict(point), why=why, asked=point))
        return self.runs[-1]

    def _ask(self, event: Event) -> None:
        if "rmse" in event:
            self.errors.append((self.spent, event["rmse"]))
            self.fit_states = event["fits"]
        run = self._new_run(event, event["why"])
        run.cost, self.holders[run.id] = number("cost", event["cost"]), event["holder"]
        run.meshing_cost = event.get("meshing_cost", 0.0)
        if "checks" in event:
            self.checked |= {run.id, event["checks"]}
        if self.plan and run.asked in self.plan:
            self.plan.remove(run.asked)
            self._planned.add(run.id)

    def _allows(self, event: Event) -> bool:
        if event["id"] not in range(len(self.runs)):
            return False
        transition = TRANSITIONS.get((self.runs[event["id"]].status, "failed" if "reason" in event else "done"))
        return transition is not None and transition.event == event["event"]

    def _change_status(self, event: Event) -> None:
        if not self._allows(event):
            raise ValueError(f"run {event['id']} is not {'done' if event['event'] == 'replace' else 'pending'}")
        self._finish(self.runs[event["id"]], event)
        if event["event"] == "replace":
            self.trusted.discard(event["id"])
            self._revise()

    def _revise(self) -> None:
        self.revisions, self.fit_states = self.revisions + 1, None

    def mark(self, suspects: Collection[int]) -> None:
        for run in self.runs:
            run.suspect = run.id in suspects

    def _finish(self, run: Run, event: Event) -> None:
        self.holders.pop(run.id, None)
        run.cost, run.seconds = number("cost", event["cost"]), event["seconds"]
        run.meshing_cost, run.suspect = min(run.cost, event.get("meshing_cost", run.meshing_cost)), False
        if "reason" in event:
            run.status, run.outputs, run.reason = "failed", {}, str(event["reason"])
            return
        if not self.outputs or self.takes_names_from(run):
            self.outputs = list(event["outputs"])
        run.status, run.outputs = "done", {name: _output(name, event["outputs"][name]) for name in self.outputs}
        run.reason, run.point = None, self.space.checked_point(run.asked | event.get("fidelities", {}))

    def _note_setup(self, event: Event) -> None:
        old, new = self.setup, event["files"]
        if old and any(run.id not in self.added for run in self.having("done")):
            names = [name for name in old | new if old.get(name) != new.get(name)]
            self.changes.append(SetupChange(event["first_run"], names))
        self.simulator, self.setup = event["simulator"], new


def _output(name: str, value: Any) -> Any:
    return value if isinstance(value, Field) else number(name, value)
