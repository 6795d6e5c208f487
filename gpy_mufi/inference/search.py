"""The search for the recommended model's structure and posterior modes."""

import math
from collections.abc import Callable, Sequence
from functools import partial

from torch import Tensor

from gpy_mufi.inference.divergence import find_divergence
from gpy_mufi.inference.evidence import Assumptions, ParameterPosterior
from gpy_mufi.inference.starts import (
    first_starts,
    further_part_starts,
    has_a_narrow_error,
    hides_a_feature,
    rougher_starts,
)
from gpy_mufi.inference.structure import Fit, FitState, Structure
from gpy_mufi.kernels.correlation import FAMILIES
from gpy_mufi.kriging.pairs import KernelSpec
from gpy_mufi.kriging.runs import Runs

_FIRST_RUNS, _RUNS_PER_COLUMN = 50, 5  # the starts are compared on this many runs
_PART_RUNS, _STRUCTURE_RUNS = 150, 400  # the numbers of parts on this many, and the families on this many
_RIVAL_RUNS = 150  # among more runs than this, a rival mode seldom catches up
_REGROWTH = 1.25  # a warm start is trusted until the runs have grown by this factor
_ROUGHER = 2.5  # the log evidence by which a rougher family must win: exact solutions are mostly smooth
_FURTHER_PART = 1.0  # and a further part, which makes every later step slower
_MOST_PARTS, _RUNS_PER_PART = 3, 4  # each part needs so many runs for each of its parameters
_DECISIVE = 10.0  # parts that gain so much are no stand-in for a rough family, and may be joined by another


class StructureSearch:
    """Fits runs of these columns, under what the user has said."""

    def __init__(self, spec: KernelSpec, assumptions: Assumptions, families: Sequence[str]) -> None:
        self.spec, self.assumptions, self.families = spec, assumptions, families

    def usable(self, earlier: FitState | None) -> FitState | None:
        """An earlier state is only a hint, and may be about another model."""
        if earlier is None or earlier.family not in self.families or (earlier.proportional and not self.spec.m):
            return None
        return earlier if len(earlier.modes[0]) == earlier.structure.covariance(self.spec).layout.size else None

    def is_warm(self, earlier: FitState | None, count: int) -> bool:
        """Whether an earlier state needs only be followed to so many runs."""
        return (
            earlier is not None
            and earlier.searched <= count < _REGROWTH * earlier.searched
            and not any(earlier.diverging)
        )

    def posterior(self, structure: Structure, runs: Runs) -> ParameterPosterior:
        return ParameterPosterior(structure.covariance(self.spec), runs, self.assumptions)

    def descend(
        self,
        structure: Structure,
        runs: Runs,
        starts: Tensor | Callable[[ParameterPosterior], Tensor],
        max_steps: int,
        to_beat: float = math.inf,
    ) -> Fit:
        posterior = self.posterior(structure, runs)
        return Fit(
            structure, posterior, posterior.modes(starts(posterior) if callable(starts) else starts, max_steps, to_beat)
        )

    def __call__(self, runs: Runs, earlier: FitState | None) -> tuple[FitState, Fit]:
        n = len(runs.y)
        if earlier is not None and self.is_warm(earlier, n):
            fit = self.descend(
                earlier.structure, runs, runs.y.new_tensor(earlier.modes), 12 if n <= _STRUCTURE_RUNS else 4
            )
            return earlier._replace(modes=fit.modes.theta.tolist()), fit

        some = runs.thinned(_STRUCTURE_RUNS)
        first = self._first_fit(some.thinned(_PART_RUNS))
        in_parts = self._with_more_parts(first)
        fits = [self._moved(in_parts, some)]
        if in_parts.log_evidence < first.log_evidence + _DECISIVE:
            fits.append(self._roughest(fits[0] if in_parts is first else self._moved(first, some)))
        if earlier is not None:
            to_beat = min(float(fit.modes.loss[0]) for fit in fits)
            fits.append(self.descend(earlier.structure, some, runs.y.new_tensor(earlier.modes[:1]), 12, to_beat))
        fit = max(fits, key=_merit)
        diverging = find_divergence(fit.posterior, fit.modes)
        if some is not runs:
            fit = self.descend(fit.structure, runs, fit.modes.theta[:1], max_steps=10)
        family, parts, proportional = fit.structure
        return FitState(family, fit.modes.theta.tolist(), diverging, n, parts, proportional), fit

    def _first_fit(self, runs: Runs) -> Fit:
        structure = Structure(self.families[0], proportional=bool(self.spec.d and self.spec.m))
        few = runs.thinned(_FIRST_RUNS + _RUNS_PER_COLUMN * runs.z.shape[1])
        fit = self.descend(structure, few, first_starts, max_steps=30 if few is runs else 10)
        return self._moved(fit, runs)

    def _moved(self, fit: Fit, runs: Runs) -> Fit:
        """The same fit, followed to more runs."""
        return fit if fit.posterior.runs is runs else self.descend(fit.structure, runs, _followed(fit, runs), 12)

    def _roughest(self, fit: Fit) -> Fit:
        """The fit in ever rougher families, for as long as the evidence gains."""
        runs = fit.posterior.runs
        for family in self.families[1:] if self.spec.d else ():
            starts, to_beat = rougher_starts(fit.posterior, _followed(fit, runs)), float(fit.modes.loss[0]) - _ROUGHER
            rival = self.descend(fit.structure._replace(family=family), runs, starts, max_steps=15, to_beat=to_beat)
            if _merit(rival) < _merit(fit):
                break
            fit = rival
        return fit

    def _with_more_parts(self, fit: Fit) -> Fit:
        """The fit with ever more additive parts, likewise. Only Gaussian parts keep the criterion's closed form."""
        runs, d = fit.posterior.runs, self.spec.d
        most = min(_MOST_PARTS, len(runs.y) // (_RUNS_PER_PART * (d + 1)))
        while d and fit.structure.family == "gaussian" and fit.structure.parts < most:
            # One input seldom needs parts, and a ragged error is narrow too. So there a part must win decisively.
            likely = d > 1 or hides_a_feature(fit.posterior, fit.modes.theta[0])
            if not (likely or has_a_narrow_error(fit.posterior, fit.modes.theta[0])):
                break
            structure = fit.structure._replace(parts=fit.structure.parts + 1)
            starts = partial(further_part_starts, fit.posterior, fit.modes.theta[0])
            rival = self.descend(structure, runs, starts, max_steps=20, to_beat=float(fit.modes.loss[0]))
            if _merit(rival) < _merit(fit) + _DECISIVE:
                return max(fit, rival, key=_merit) if likely else fit
            fit = rival
        return fit


def _merit(fit: Fit) -> float:
    """The log evidence with the structure's log prior."""
    return fit.log_evidence - _ROUGHER * FAMILIES.index(fit.structure.family) - _FURTHER_PART * fit.structure.parts


def _followed(fit: Fit, runs: Runs) -> Tensor:
    """The modes that are worth following to these runs."""
    return fit.modes.theta[: 2 if len(runs.y) <= _RIVAL_RUNS else 1]
