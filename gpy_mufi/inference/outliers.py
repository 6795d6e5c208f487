"""Fitting runs of which a few may be wrong.

A fit bends to a wrong run, so that run's own residual stays small. Hence the runs that fit worst are left out for a
trial, and judged by what the others predict. They stay aside only if the evidence for the others, with a wide law for
them, beats the evidence for all. Two suspects that are close and agree are a true feature, and are taken back.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gpy_mufi.inference.search import StructureSearch
from gpy_mufi.inference.structure import Fit, FitState
from gpy_mufi.kriging.posterior import Posterior
from gpy_mufi.kriging.process import Process
from gpy_mufi.kriging.runs import Runs, spans_decades, standardisation

_WILD = 100.0  # outputs so many times further from the median than all others start aside, as they swamp any fit
_MOST_ASIDE = 0.3  # of the runs. If more seem wrong, it is the model that is
_SPARE_RUNS = 3  # what must remain beside one run for each column, to judge by
_WORTH_A_TRIAL = 2.0  # a leave-one-out residual, in deviations, that a fit which has bent to it still shows
_SURPRISE = 4.0  # the same for a new run, under the parameters of the fit before it
_TRIMMED = 0.15  # the share of the runs that a trial leaves out
_MANY_RUNS = 200  # cannot bend to one run, so only a surprise is worth a trial
_WRONG = 8.0  # in deviations of the others' prediction. No solver is normal in its tails, so this is far out
_NEGLIGIBLE = 1e-4  # a miss, in the outputs' spread, that is no more than the rounding of a printed result
_LOG_ODDS = 6.0  # against any one run being wrong. High, since kinks and ragged meshes have rare large misses too
_FURTHER = 2.0  # off those odds, for a solver that has gone wrong once already
_TYPICAL_MISS, _LOG_RANGE = 0.03, math.log(1e4)  # a wrong run misses by any amount, evenly in the logarithm from there
_OF_THE_ERROR = 0.25  # a miss below this share of the discretisation error is the mesh's doing
_LEADING = 0.5  # of the largest miss
_HOPE = 3.0  # in log odds: what a full search may add to a quick fit
_STEPS, _PROBES = 8, 16
_NEAR_INPUTS, _NEAR_SIZES = 0.03, 0.25  # in widths of the box, and in the logarithm of the size
_AGREEING = 0.5  # two misses agree if the smaller is this share of the larger
_ROUNDS = 6


class Screened(NamedTuple):
    """A fit to the runs that are not `aside`, whose outputs it sees less `offset` and over `scale`."""

    state: FitState
    fit: Fit
    aside: Tensor
    offset: Tensor
    scale: Tensor

    @property
    def log_evidence(self) -> float:
        """In the user's units, so that fits to different runs compare."""
        return self.fit.log_evidence - self.fit.posterior.likelihood.degrees_of_freedom * math.log(self.scale)


class RobustFit:
    """For canonical runs whose outputs and noise are still in the user's units. `trusted` ones are never set aside."""

    def __init__(self, search: StructureSearch, runs: Runs, trusted: Tensor) -> None:
        self.search, self.runs, self.trusted = search, runs, trusted.clone()
        n = len(runs.y)
        self.most = max(0, min(int(_MOST_ASIDE * n), n - runs.z.shape[1] - _SPARE_RUNS))

    def __call__(self, earlier: FitState | None) -> Screened:
        earlier = self.search.usable(earlier)
        before = torch.isin(self.runs.y, self.runs.y.new_tensor(earlier.outlier_values if earlier else ()))
        best = self._fit((before | self._wild()) & ~self.trusted, earlier)
        for _ in range(_ROUNDS):
            # New suspects come first: a fit that has bent to one is so vague that it would clear all the others.
            if (rival := self._without_more(best, earlier)) is not None:
                best = rival
            elif (back := self._cleared(best)).any():
                best = self._fit(best.aside & ~back, best.state._replace(searched=0))  # they may need a new structure
            else:
                break
        return best._replace(state=best.state._replace(outlier_values=self.runs.y[best.aside].tolist()))

    def _scaled(self, offset: Tensor, scale: Tensor) -> Runs:
        return self.runs._replace(y=(self.runs.y - offset) / scale, noise=self.runs.noise / scale**2)

    def _fit(self, aside: Tensor, earlier: FitState | None) -> Screened:
        offset, scale = standardisation(self.runs.y[~aside])
        state, fit = self.search(self._scaled(offset, scale).select(~aside), earlier)
        return Screened(state, fit, aside, offset, scale)

    def _wild(self) -> Tensor:
        """The few outputs that a wide gap parts from all others, as it does stand-in values and diverged runs."""
        distances = (self.runs.y - self.runs.y.quantile(0.5)).abs()
        most = min(int(_MOST_ASIDE * len(distances)), len(distances) - _SPARE_RUNS)
        ranked = distances.sort(descending=True).values[: most + 1]
        (gaps,) = ((ranked[:-1] > _WILD * ranked[1:]) & (ranked[1:] > 0)).nonzero(as_tuple=True)
        return distances >= (ranked[gaps[-1]] if len(gaps) and most > 0 else math.inf)

    def _misses(self, fitted: Screened, rows: Tensor) -> tuple[Tensor, Tensor]:
        """How far some runs lie from a fit without them: in the outputs' spread, and in what would make them wrong."""
        runs, d = self._scaled(fitted.offset, fitted.scale).select(rows), self.search.spec.d
        posterior = fitted.fit.posterior.process_at(fitted.fit.modes.theta[0])
        mean, variance = Process(posterior, None, runs.y.new_zeros(())).moments(runs.z)
        deviations = (variance + posterior.nugget + runs.noise).sqrt()

        # The discretisation error on each one's mesh, at its own inputs or at those of some other runs.
        probes = posterior.runs.thinned(_PROBES).z.repeat(len(runs.y) + 1, 1, 1)
        probes[..., d:] = torch.cat([0 * runs.z[:1, d:], runs.z[:, d:]])[:, None]
        values = posterior.mean(probes.flatten(0, 1)).view(probes.shape[:2])
        own = mean - posterior.mean(torch.cat([runs.z[:, :d], 0 * runs.z[:, d:]], 1))
        errors = torch.maximum((values[1:] - values[0]).square().mean(-1).sqrt(), own.abs())
        allowed = torch.maximum(_WRONG * deviations, _OF_THE_ERROR * errors).clamp_min(_NEGLIGIBLE)
        return runs.y - mean, (runs.y - mean).abs() / allowed

    def _cleared(self, fitted: Screened) -> Tensor:
        """The runs aside that the fit explains after all, or that another one bears out."""
        cleared = torch.zeros_like(fitted.aside)
        if fitted.aside.any():
            misses, excess = self._misses(fitted, fitted.aside)
            borne_out = _borne_out(self.runs.select(fitted.aside), misses, self.search.spec.d)
            self.trusted[fitted.aside] |= borne_out
            cleared[fitted.aside] = borne_out | (excess < 1)
        return cleared

    def _follow(self, start: Screened, aside: Tensor) -> Screened:
        """A quick fit with these runs aside, from the mode of another."""
        offset, scale = standardisation(self.runs.y[~aside])
        runs, theta = self._scaled(offset, scale).select(~aside), start.fit.modes.theta[:1]
        return Screened(
            start.state, self.search.descend(start.fit.structure, runs, theta, _STEPS), aside, offset, scale
        )

    def _without_more(self, best: Screened, earlier: FitState | None) -> Screened | None:
        """A better fit with more runs aside, if there is one."""
        room, (kept,) = self.most - int(best.aside.sum()), (~best.aside).nonzero(as_tuple=True)
        if room <= 0 or self.trusted[kept].all() or spans_decades(self.runs.y[kept]):
            return None
        warm, start = self.search.is_warm(earlier, len(kept)), best
        if warm and earlier is not None and earlier.structure == best.fit.structure:
            modes = best.fit.modes._replace(theta=self.runs.y.new_tensor(earlier.modes))
            start = best._replace(fit=best.fit._replace(modes=modes))  # the fit before has not bent to the new runs
        judge = start.fit.posterior.process_at(start.fit.modes.theta[0])
        worst, residual = _worst_runs(judge, ~self.trusted[kept], min(room, math.ceil(_TRIMMED * len(kept))))
        if residual < (_SURPRISE if warm or len(kept) > _MANY_RUNS else _WORTH_A_TRIAL):
            return None

        trial = self._follow(start, best.aside.index_fill(0, kept[worst], True))
        excess = torch.zeros_like(self.runs.y)
        excess[trial.aside] = self._misses(trial, trial.aside)[1]
        excess[best.aside] = 0.0
        # Leaving out the worst runs flatters the rest, so the mildest suspects may be good. They get a second hearing.
        for suspects in _distinct([excess > 1, excess > max(1, _LEADING * float(excess.max()))]):
            rival = self._follow(trial, best.aside | suspects)
            if self._log_odds(rival, best, suspects) > -_HOPE:
                searched = min(best.state.searched, int((~rival.aside).sum())) * warm
                rival = self._fit(
                    rival.aside, best.state._replace(modes=rival.fit.modes.theta.tolist(), searched=searched)
                )
                if self._log_odds(rival, best, suspects) > 0:
                    return rival
        return None

    def _log_odds(self, rival: Screened, best: Screened, suspects: Tensor) -> float:
        """That the suspects are wrong, as in `rival`, against their being right."""
        misses, excess = self._misses(rival, suspects)
        if excess.max() < 1:
            return -math.inf
        log_densities = -(2 * _LOG_RANGE * rival.scale * (misses.abs() + _TYPICAL_MISS)).log()
        count = int(suspects.sum())
        log_prior = -_LOG_ODDS * count + _FURTHER * (count - (not best.aside.any()))
        return rival.log_evidence - best.log_evidence + float(log_densities.sum()) + log_prior


def _distinct(sets: list[Tensor]) -> list[Tensor]:
    """Those that are not empty, and differ from the one before."""
    return [rows for i, rows in enumerate(sets) if rows.any() and not (i and rows.equal(sets[i - 1]))]


def _worst_runs(posterior: Posterior, eligible: Tensor, count: int) -> tuple[list[int], float]:
    """The runs with the largest leave-one-out residuals, each once those before it are gone, and the first one's."""
    precision, y = posterior.kriging.precision()[0], posterior.runs.y
    eligible, worst, largest = eligible.clone(), [], 0.0
    for _ in range(min(count, int(eligible.sum()))):
        residuals = (precision @ y).abs() / (precision.diagonal().clamp_min(1e-300) * posterior.variances).sqrt()
        worst.append(row := int(residuals.masked_fill(~eligible, -1.0).argmax()))
        eligible[row], largest = False, largest or float(residuals[row])
        precision = precision.addr(precision[row], precision[row] / precision[row, row], alpha=-1)
    return worst, largest


def _borne_out(suspects: Runs, misses: Tensor, d: int) -> Tensor:
    """Whether another suspect nearby misses in the same way.

    Equal outputs bear nothing out, as stand-in values are so. Nor do wild ones: a solver diverges twice in one place.
    """
    place, reach = (suspects.z[:, :d], _NEAR_INPUTS) if d else (suspects.z.clamp_min(1e-300).log(), _NEAR_SIZES)
    near = torch.cdist(place, place, p=math.inf) <= reach
    ratios = misses[:, None] / misses
    agreeing = (ratios > _AGREEING) & (ratios < 1 / _AGREEING) & (suspects.y[:, None] != suspects.y)
    return (near & agreeing).any(1) & (misses.abs() < _WILD)
