"""A study of one simulator on one budget."""

import contextlib
import copy
import os
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from gpy_mufi.campaign.bookkeeping import Bookkeeper
from gpy_mufi.campaign.journal import FILE_NAME, FORMAT, Event
from gpy_mufi.campaign.ledger import CUSTOM_COST, Run
from gpy_mufi.campaign.limits import checked_limits
from gpy_mufi.campaign.status import REMEDIES, Status, change_diagnostic
from gpy_mufi.campaign.trial import Trial, try_once
from gpy_mufi.checks import require_choice, whole
from gpy_mufi.diagnostics import Diagnostic, describe_all
from gpy_mufi.simulators.command import Command
from gpy_mufi.simulators.inspection import check_simulator, describe_simulator, fingerprint
from gpy_mufi.simulators.pools import cores, pool_for
from gpy_mufi.simulators.worker import Simulator
from gpy_mufi.spaces.design_space import DesignSpace
from gpy_mufi.tables import Table, read_table

# Job scripts call `tell` thousands of times, so whatever needs torch is imported only where it is used.
if TYPE_CHECKING:
    from gpy_mufi.acquisition.answer import Answer
    from gpy_mufi.acquisition.cost import Cost, PowerLawCost
    from gpy_mufi.campaign.planner import Planner
    from gpy_mufi.campaign.planning import Planning
    from gpy_mufi.models.distribution import Prediction


class Campaign:
    """Spends a budget on the runs that teach most about the exact solution.

    With a `path`, every event is on the disk before anything else happens, several processes can share the campaign,
    and building it again carries on where it stopped.

    Args:
        inputs: Each input's `(low, high)`, or a dict: `bounds` with `scale` or `integer`, `values`, `choices`, or a
            `distribution` with its `mean` and `std`.
        fidelities: Each one's `(finest, coarsest)`, `{"values": [...]}`, or `{"cells": (low, high)}` for 1 / N.
        cost: A `PowerLawCost` or a function of rows. By default it is learned from run times, in seconds.
        budget: What all runs may cost together.
        seed: The same seed gives the same runs.
        path: A folder for the journal and the logs. By default the campaign lives in memory.
        initial_budget: The part of the budget for the initial design, by default a sixth to a third.
        design: `mmed`, `maxpro`, `repetitive`, `nested` or `coupled-nested`.
        order: The convergence order: a number, a list, or a dict by fidelity. By default it is learned.
        outputs: The names of the outputs to learn. By default, all numbers in the first result.
        learn_noise: Whether the outputs are noisy.
        max_runs: Stop at this many runs.
        tolerance: Stop once the estimated RMSE is this low: one number for all outputs, or a dict by output. With a
            goal, one number is for the answer's standard deviation.
        valid: For some outputs, the `(low, high)` outside which a result fails its run.
        constraints: Inequalities on the inputs, such as `"ribs * gauge <= 9"`, that no run breaks.
        goal: `{"minimize": "drag", "subject_to": ["lift >= 0.8"]}`, `maximize`, `{"mean": "life"}` or
            `{"probability": "stress > 250"}`. By default the whole exact solution is learned.
        log_outputs: The outputs that are learned on a log scale.
        meshing_cost: A `PowerLawCost` that is charged once for each distinct mesh, with the first run on it.
        robust: Whether runs that seem wrong are set aside and checked.
        metadata: Plain data for the journal. Like the other settings, it must match when the campaign is built again.
    """

    def __init__(
        self,
        inputs: Mapping[str, Any],
        fidelities: Mapping[str, Any],
        *,
        cost: "Cost" = None,
        budget: float,
        seed: int = 0,
        path: str | os.PathLike[str] | None = None,
        initial_budget: float | None = None,
        design: str = "mmed",
        order: float | Sequence[float | None] | Mapping[str, float] | None = None,
        outputs: Sequence[str] | None = None,
        learn_noise: bool = False,
        max_runs: int | None = None,
        tolerance: float | Mapping[str, float] | None = None,
        valid: Mapping[str, Sequence[float]] | None = None,
        constraints: Sequence[str] | None = None,
        goal: Mapping[str, Any] | None = None,
        log_outputs: Sequence[str] = (),
        meshing_cost: "PowerLawCost | None" = None,
        robust: bool = True,
        metadata: Mapping[str, Any] | None = None,
    ) -> None:
        from gpy_mufi.campaign.settings import check_budgets, check_same, checked_settings

        options: dict[str, Any] = {"seed": seed, "initial_budget": initial_budget, "design": design, "order": order}
        options |= {"outputs": outputs, "learn_noise": learn_noise, "valid": valid, "metadata": metadata}
        options |= {"goal": goal, "log_outputs": log_outputs, "meshing_cost": meshing_cost, "robust": robust}
        settings = checked_settings(DesignSpace.from_specs(inputs, fidelities, constraints), cost, **options)
        limits = checked_limits(budget, max_runs, tolerance)
        start = {"event": "start", "format": FORMAT, "settings": settings, "limits": limits}
        self._attach(None, cost, start)  # in memory first, so that a mistake leaves no folder behind
        with self._planner() as planner:
            planner.ledger.check_names(settings["outputs"])
            first_mesh = float(planner.pricing.meshing(planner.search.cheapest_row()[None]))
            check_budgets(planner.ledger, planner.pricing.cheapest + first_mesh)
        if path is None:
            return
        Path(path).mkdir(parents=True, exist_ok=True)
        self._attach(path, cost, start)
        check_same(self._store.snapshot(), settings, path)
        self._books.set_limits(lambda _: limits)
        self._books.amend(settings)
        self._books.set_outputs(settings["outputs"])

    @classmethod
    def open(cls, path: str | os.PathLike[str], *, cost: "Cost" = None) -> Self:
        """The campaign in a folder. `cost` is needed only to choose more runs for one whose cost is a function."""
        if not (Path(path) / FILE_NAME).is_file():
            raise FileNotFoundError(f"{path} holds no campaign: it has no {FILE_NAME}. Give the folder of one.")
        campaign: Self = cls.__new__(cls)
        campaign._attach(path, cost, None)
        return campaign

    def _attach(self, path: str | os.PathLike[str] | None, cost: "Cost", start: Event | None) -> None:
        self.path = None if path is None else Path(path).absolute()
        self._books, self._cost = Bookkeeper(self.path, start), cost
        self._store = self._books.store
        with self._store.synced() as ledger:
            self.space = ledger.space
            if start is None and cost is not None and ledger.settings["cost"] != CUSTOM_COST:
                raise ValueError(f"The campaign in {path} has its cost in the journal. Leave cost out.")

    @cached_property
    def _planning(self) -> "Planning":
        from gpy_mufi.campaign.planning import Planning

        return Planning(self.space, self._cost)

    @contextlib.contextmanager
    def _planner(self) -> Iterator["Planner"]:
        with self._planning.on(self._store.snapshot()) as planner:
            yield planner
            if planner.fits.made:
                with self._store.synced() as ledger:
                    if ledger.events == planner.ledger.events:
                        ledger.mark(planner.fits.suspects)

    @property
    def inputs(self) -> list[str]:
        """The inputs' names, in the order of the model's columns."""
        return list(self.space.inputs)

    @property
    def fidelities(self) -> list[str]:
        """The fidelities' names. Their columns follow the inputs'."""
        return list(self.space.fidelities)

    @property
    def outputs(self) -> list[str]:
        """The outputs' names, once they are known."""
        with self._store.synced() as ledger:
            return list(ledger.outputs or ())

    @property
    def runs(self) -> list[Run]:
        """All runs, in the order in which they were asked for."""
        with self._store.synced() as ledger:
            return list(ledger.runs)

    @property
    def spent(self) -> float:
        """The cost of all runs, with what is reserved for those pending."""
        with self._store.synced() as ledger:
            return ledger.spent

    @property
    def budget(self) -> float:
        """What all runs may cost together. Assign to it to raise it, or to lower it as far as what is spent."""
        with self._store.synced() as ledger:
            return ledger.limits["budget"]

    @budget.setter
    def budget(self, value: float) -> None:
        self._books.set_limits(lambda limits: checked_limits(**limits | {"budget": value}))

    @property
    def cost(self) -> "Cost":
        """The given cost, or the `PowerLawCost` learned so far (None before the first timing)."""
        with self._planner() as planner:
            return planner.pricing.law

    @property
    def goal(self) -> dict[str, Any] | None:
        """As it was given."""
        with self._store.synced() as ledger:
            return copy.deepcopy(ledger.settings.get("goal"))

    @property
    def model(self) -> Any:
        """The `Surrogate` of the runs that are done. Several outputs give a `SurrogateList`, in their order."""
        with self._planner() as planner:
            return planner.fits.model

    @property
    def models(self) -> dict[str, Any]:
        """The same by output."""
        with self._planner() as planner:
            return dict(planner.fits.models)

    def predict(self, x: Any = None, t: Any = None, *, output: str | None = None) -> "Prediction":
        """The exact solution as `(mean, std)`, in the user's units. Several outputs give a column each.

        Args:
            x: The inputs by name, as a dict or a data frame. One value stands for a whole column.
            t: Fidelities, by default 0.
            output: The one to predict, by default all.
        """
        if output is None:
            return self.model.predict(x, t)
        require_choice("output", output, self.outputs)
        return self.models[output].predict(x, t)

    def answer(self) -> "Answer":
        """The answer to the goal: its `value`, `std`, `interval(level)` and, for an optimum, `point`."""
        with self._planner() as planner:
            planner.ledger.check_names(planner.ledger.outputs)
            return planner.fits.answer()

    def status(self) -> Status:
        """The spending, the estimated error, any warnings, and why the last run was chosen."""
        with self._planner() as planner:
            ledger, fits = planner.ledger, planner.fits
            done, failed, pending = (ledger.having(status) for status in ("done", "failed", "pending"))
            answer, of_answer = _answer_or_why_not(planner)
            of_models = fits.diagnostics if fits.possible else []
            diagnostics = list(dict.fromkeys([*of_models, *map(change_diagnostic, ledger.changes), *of_answer]))
            return Status(
                budget=ledger.limits["budget"],
                spent=ledger.spent,
                done=len(done),
                failed=len(failed),
                pending=len(pending),
                rmse=fits.rmse if fits.possible else {},
                warnings=describe_all(diagnostics, REMEDIES),
                diagnostics=diagnostics,
                answer=answer,
                log_outputs=tuple(ledger.log_outputs),
                unit="s" if ledger.learns_cost else "",
                simulator=ledger.simulator or (ledger.settings["metadata"] or {}).get("problem"),
                stop_reason=ledger.stop_reason,
                last_run=ledger.runs[-1] if ledger.runs else None,
                last_failure=failed[-1] if failed else None,
            )

    def history(self) -> list[tuple[float, dict[str, float]]]:
        """Pairs of the cost spent and each output's estimated RMSE, from the end of the initial design until now."""
        with self._planner() as planner:
            now = [(planner.ledger.spent, planner.fits.rmse)] if planner.fits.possible else []
            return planner.ledger.errors + now

    def check(self, simulate: Simulator) -> Trial:
        """Make one cheap run that is neither recorded nor charged, and tell what happened. Print the result."""
        with self._planner() as planner:
            ledger, point = planner.ledger, self.space.point(planner.search.cheapest_row())
        self._check(simulate, local=True)
        return try_once(simulate, point, ledger)

    def _check(self, simulate: Simulator, local: bool) -> None:
        with self._planner() as planner:
            example, mesh = self.space.point(planner.search.cheapest_row()), planner.ledger.mesh_fidelities
            if isinstance(simulate, Command) and simulate.outputs:
                planner.ledger.check_names(simulate.outputs)
        inexact = [name for name, column in self.space.fidelities.items() if not column.has_whole_cells]
        check_simulator(simulate, example, inexact, mesh, local)

    def run(self, simulate: Simulator, *, workers: int = 1, executor: Any = None, progress: bool = False) -> Status:
        """Run the simulator until the campaign stops. Runs that an earlier call left pending come first.

        Args:
            simulate: A `Command`, or a function that takes the inputs and fidelities by name. It returns a number or
                a dict of outputs, which may also hold the `cost` and the fidelities that it really used.
            workers: How many runs are under way at once. Without an `executor` they run in threads.
            executor: Any `concurrent.futures` executor, or a Dask client.
            progress: Whether to show a progress bar on standard error.

        Raises:
            SimulatorError: If every run fails. Single failures are recorded, and the campaign goes on.
        """
        from gpy_mufi.campaign.execution import Runner

        self._check(simulate, local=executor is None)
        pool = pool_for(whole("workers", workers, 1), executor)
        if self.path is not None and (files := fingerprint(simulate)):
            self._books.note_setup(describe_simulator(simulate), files)
        self._planning.spare_threads = cores() - (pool.workers - 1) * pool.local
        Runner(self._books, self._planning, simulate, pool).run(progress)
        return self.status()

    def ask(self, *, keep: bool = False) -> Run | None:
        """The next run, now pending, or None if the campaign has stopped.

        Args:
            keep: Whether the run is yours alone to finish. Otherwise a later `run` takes it over while pending.
        """
        return self._books.ask("user" if keep else None, self._planning.next_event)

    def tell(self, run: Run | int, result: Any, *, cost: float | None = None, replace: bool = False) -> None:
        """Record the result of a pending run, or of a failed one that you have repeated. NaN counts as a failure.

        Args:
            run: The run, or its id.
            result: As a simulator returns it: a number, or a dict.
            cost: What it really cost. A learned cost defaults to the time since this object handed the run out.
            replace: Whether a run that is done takes this result in place of its own. The journal keeps both.
        """
        self._books.tell(run, result, cost, replace)

    def fail(
        self, run: Run | int, reason: str = "no reason given", *, cost: float | None = None, replace: bool = False
    ) -> None:
        """Record that a run failed: a pending one, or with `replace` a done one. Later runs keep away from it."""
        self._books.fail(run, str(reason), cost, replace)

    def trust(self, run: Run | int) -> None:
        """Insist that a run is right, so that no fit sets it aside."""
        self._books.trust(run)

    def add(self, point: Mapping[str, Any], result: Any, *, cost: float | None = None) -> Run:
        """Bring in a run that you already have. It is not charged, and it shrinks the initial design.

        Args:
            point: Its inputs and fidelities by name. They may lie outside the campaign's ranges.
            result: As a simulator returns it: a number, or a dict.
            cost: What it cost at the time, which helps to learn the cost.
        """
        return self._books.add(point, result, cost)

    def add_table(self, table: Any) -> None:
        """`add` each run of a table from `read_table`, or of a data frame whose other columns are the outputs."""
        if not isinstance(table, Table):
            if not hasattr(table, "columns"):
                raise ValueError(f"add_table takes a data frame or the result of read_table, not {table!r:.80}.")
            others = [name for name in table.columns if name not in (*self.space.names, "cost")]
            table = self.read_runs(
                table, outputs=self.outputs or others, cost="cost" if "cost" in table.columns else None
            )
        for i, (row, outputs) in enumerate(zip(table.X.tolist(), table.Y.tolist(), strict=True)):
            point: dict[str, Any] = dict(zip(table.inputs + table.fidelities, row, strict=True))
            point |= {name: labels[round(point[name])] for name, labels in table.categories.items()}
            cost = table.cost[i] if table.cost is not None and table.cost[i] > 0 else None
            self.add(point, dict(zip(table.outputs, outputs, strict=True)), cost=cost)

    def read_runs(self, source: Any, **options: Any) -> Table:
        """`read_table` with this campaign's inputs, categories and fidelities."""
        with self._store.synced() as ledger:
            options = {"keep_repeats": ledger.settings["learn_noise"], "categories": self.space.labels} | options
        return read_table(source, inputs=self.inputs, fidelities=self.fidelities, **options)


def _answer_or_why_not(planner: "Planner") -> tuple["Answer | None", list[Diagnostic]]:
    """The answer to the goal, if there is one, and its diagnostics."""
    if not (planner.ledger.goal and planner.fits.possible):
        return None, []
    try:
        answer = planner.fits.answer()
    except ValueError as error:
        return None, [Diagnostic("invalid_goal", str(error), severity="unreliable")]
    return answer, answer.diagnostics
