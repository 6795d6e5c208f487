"""Showing a campaign's progress on standard error: a bar in a terminal or a notebook, and else a line for each run."""

import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Self

from tqdm.auto import tqdm

from gpy_mufi.campaign.ledger import Ledger, Run
from gpy_mufi.campaign.recorder import Recorder
from gpy_mufi.spaces.design_space import describe_point, with_unit

if TYPE_CHECKING:
    from gpy_mufi.campaign.fits import Fits

_LAYOUT = "{l_bar}{bar}| {n:.4g}/{total:.4g} [{elapsed}{postfix}]"


class Progress:
    """Reports on the runs in `finished`, to which the runner appends."""

    def __init__(self, recorder: Recorder, finished: Sequence[Run], enabled: bool) -> None:
        self._recorder, self._finished, self._logged = recorder, finished, 0
        is_watched = sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in type(sys.stderr).__module__)
        self._logs = enabled and not is_watched
        budget = recorder.store.latest().limits["budget"]
        self._bar = tqdm(desc="Budget", total=budget, bar_format=_LAYOUT, disable=not (enabled and is_watched))

    def __enter__(self) -> Self:
        self.update()
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._log(with_answer=kind is None)
        self._bar.close()

    def tick(self) -> None:
        self._bar.refresh()

    def update(self) -> None:
        self._log(with_answer=True)
        with self._recorder.store.synced() as ledger:
            notes = [f"{len(runs)} {status}" for status in ("done", "failed") if (runs := ledger.with_status(status))]
            if ledger.rmse_history:
                _, rmse = ledger.rmse_history[-1]
                notes.append("estimated RMSE " + ", ".join(f"{value:.2g}" for value in rmse.values()))
            self._bar.n = min(_spent(ledger), self._bar.total)
        self._bar.set_postfix_str(", ".join(notes))

    def _log(self, with_answer: bool) -> None:
        runs, self._logged = self._finished[self._logged :], len(self._finished)
        if not (self._logs and runs):
            return
        ledger, answer = self._recorder.store.snapshot(), ""
        if with_answer and ledger.plan == [] and ledger.can_fit:  # the choice of the next run needs these fits too
            with self._recorder.planner(ledger) as planner:
                answer = _answer_so_far(planner.fits)
        for run in runs:
            print(" ".join(f"{_describe(run, ledger)} {answer}".split()), file=sys.stderr, flush=True)


def _spent(ledger: Ledger) -> float:
    return sum(run.cost for run in ledger.runs if run.status != "pending")


def _describe(run: Run, ledger: Ledger) -> str:
    units, unit = ledger.units, " s" if ledger.learns_cost else ""
    values = {name: f"{y:.7g}" if isinstance(y, float) else None for name, y in run.outputs.items()}
    results = [f"{name} = {with_unit(text, name, units) if text else 'a field'}" for name, text in values.items()]
    result = ", ".join([*results, *(f"no {name}" for name in run.missing)])
    if run.status == "failed":
        result = "failed: " + str(run.reason).partition("\n")[0].rstrip(".")
    spent = f"{_spent(ledger):.4g} of {ledger.limits['budget']:.4g}{unit}"
    return f"Run {run.id} at {describe_point(run.point, units)}: {result}. Cost {run.cost:.3g}{unit}, spent {spent}."


def _answer_so_far(fits: "Fits") -> str:
    """The goal's answer, or else each output's estimated error, and for a plain series of grids its value."""
    ledger = fits.ledger
    try:
        if not fits.can_guide:
            return ""
        if ledger.goal:
            answer = fits.answer(thorough=False)
            return f"So far{'' if answer.reliable else ', as a guess'}: {answer}"
        parts = []
        for name, rmse in fits.rmse.items():
            model = fits.models[name]
            error = f"{rmse:.2%} of its value" if name in ledger.log_outputs else f"{rmse:.2g}"
            value = "" if ledger.space.d or model.is_field else f" = {float(model.predict().mean):.7g}"
            parts.append(f"{name}{value} has an estimated RMSE of {error}")
        return f"So far: {', '.join(parts)}."
    except ValueError:  # the planner is about to raise it
        return ""
