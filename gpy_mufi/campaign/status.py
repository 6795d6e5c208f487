"""Where a campaign stands."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from gpy_mufi.campaign.ledger import Run, SetupChange
from gpy_mufi.diagnostics import Diagnostic, Remedies
from gpy_mufi.spaces.design_space import describe_point

if TYPE_CHECKING:
    from gpy_mufi.acquisition.answer import Answer

REMEDIES: Remedies = {
    "outlier": (
        "Correct it with campaign.tell({run}, result, replace=True), withdraw it with campaign.fail({run}, "
        "replace=True), or keep it with campaign.trust({run})."
    ),
    "conflicting_repeats": (
        "If the solver is noisy, set learn_noise. Otherwise withdraw the wrong ones with campaign.fail(id, "
        "replace=True)."
    ),
    "log_scale": "Learn it on a log scale, with log_outputs.",
    "simulator_changed": "Withdraw the runs of one with campaign.fail(id, replace=True), or use a new folder.",
    "restarted_run": "If it crashes Python itself, call campaign.fail({run}), and run the solver as a Command.",
}

STOPS = {
    "budget": "what is left of the budget buys no new run",
    "max_runs": "the number of runs has reached its limit",
    "tolerance": "the estimated error is within the tolerance",
    "exhausted": "every allowed run has been done",
}


@dataclass(frozen=True)
class Status:
    """A campaign at one moment. Print it for a summary.

    Attributes:
        budget: What may be spent.
        spent: The cost of all runs, with what is reserved for those pending.
        done, failed, pending: Numbers of runs.
        rmse: Each output's estimated RMSE at t = 0. It is empty until there is a model.
        warnings: Why the exact solution may be a guess, and which runs are set aside.
        stop_reason: `budget`, `max_runs`, `tolerance` or `exhausted`, or None if the campaign can go on.
        last_run: The latest run.
        last_failure: The latest run that failed.
        answer: To the goal, if there is one.
        log_outputs: Those whose `rmse` is of their logarithm, and so a share of their value.
        unit: Of the budget: `s` if the cost is learned from run times, and empty if it is the given cost's.
        simulator: What was run, if the campaign ran it itself.
        diagnostics: The `warnings` as data.
    """

    budget: float
    spent: float
    done: int
    failed: int
    pending: int
    rmse: dict[str, float]
    warnings: list[str]
    stop_reason: str | None
    last_run: Run | None
    last_failure: Run | None
    answer: "Answer | None" = None
    log_outputs: tuple[str, ...] = ()
    unit: str = ""
    simulator: str | None = None
    diagnostics: list[Diagnostic] = field(default_factory=list, repr=False)

    def __str__(self) -> str:
        lines = [str(self.answer)] * (self.answer is not None) + [f"Warning: {warning}" for warning in self.warnings]
        lines.append(f"Runs: {self.done} done, {self.failed} failed, {self.pending} pending")
        lines.append(f"Spent: {self.spent:.6g} of a budget of {self.budget:.6g} {self.unit}".rstrip())
        for name, value in self.rmse.items():
            size = f"{100 * value:.3g}% of its value" if name in self.log_outputs else f"{value:.3g}"
            lines.append(f"Estimated RMSE of {name}: {size}")
        if run := self.last_run:
            lines.append(f"Last run: {run.id}, at {describe_point(run.point)}; chosen as {run.why}")
        if run := self.last_failure:
            lines.append(f"Last failure: run {run.id}: {run.reason}")
        if self.stop_reason:
            lines.append(f"Stopped on {self.stop_reason}: {STOPS.get(self.stop_reason, '')}")
        return "\n".join(lines)


def change_diagnostic(change: SetupChange) -> Diagnostic:
    message = (
        f"The simulator has changed in {', '.join(change.names)}, from run {change.first_run} on. If that changes its "
        "results, the model mixes two solvers."
    )
    return Diagnostic("simulator_changed", message, (change.first_run,))
