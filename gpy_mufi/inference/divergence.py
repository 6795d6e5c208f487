"""Whether the runs speak against convergence.

The test is one of evidence: the best fit against fits whose error grows without bound. A verdict of divergence is set
aside if that fit itself flattens over the finer runs, as it does when only the coarse meshes are unresolved.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gpy_mufi.inference.evidence import RIVAL, ParameterPosterior
from gpy_mufi.inference.priors import DIVERGING_ORDERS
from gpy_mufi.kriging.likelihood import Evaluation
from gpy_mufi.kriging.posterior import Posterior
from gpy_mufi.kriging.smooth_error import MIXED_FROM

_CONVERGING = 0.4  # an order seen on the finer runs that rules out divergence
_NEGLIGIBLE = 1e-3  # a change, in the outputs' spread, that is too small to call divergence
_FINER_HALF, _WHOLE_RANGE = 0.5, 1.0  # shares of the range of log t over which a fit may be seen to flatten
_OVERSHADOWED = 0.05  # and so is this share of the change along another fidelity
_REVERSED, _PLAIN = 1.2, 0.01  # a change that grows so much with refinement, and is this large, is no raggedness
_JITTER = 2.0  # three grids that swing back by less than this factor may merely jitter
_CREEPING_ODDS = 3 * RIVAL  # a best fit that creeps is a diverging one in disguise, unless those trail by so much
_PROBES = 8  # a fit's flattening is measured at the inputs of so many of the finest runs
_PLENTY, _PLENTY_PER_COLUMN = 25, 12  # a fit follows so many runs wherever they lead, diverging or not
_FIRST_LOOK = 100  # if so many runs show no divergence, the rest are not tested
_REFINED = 1.1  # grids closer than this factor are too alike for the step between them to mean anything
STILL_GROWING = 0.99  # a logarithm takes equal steps, up to this share for rounding


class _DivergingFit(NamedTuple):
    fidelity: int
    theta: Tensor
    log_odds: float  # against the best mode


def find_divergence(posterior: ParameterPosterior, modes: Evaluation) -> list[bool]:
    """For each fidelity, whether an error that grows without bound explains the runs better than one that fades."""
    d, m, best = posterior.covariance.d, posterior.covariance.m, modes.theta[0]
    if posterior.assumptions.converges or not posterior.varied.any() or _plainly_converges(posterior, best):
        return [False] * m
    if not d and m == 1 and _steps_grow(posterior):
        return [True]
    diverging = [d > 0 and _points_the_wrong_way(posterior, best, j) for j in range(m)]
    for j, theta, log_odds in _diverging_fits(posterior, modes):
        if _creeps(posterior, best, j, plainly=log_odds < -_CREEPING_ODDS):
            diverging[j] = True
        elif log_odds > 0:
            # A slight lead does not overrule the trend of all runs.
            shares = (_FINER_HALF,) if log_odds > RIVAL else (_FINER_HALF, _WHOLE_RANGE)
            fit = posterior.process_at(theta)
            diverging[j] |= not any(_levels_off(fit, j, share) for share in shares)
    return diverging


def _plainly_converges(posterior: ParameterPosterior, best: Tensor) -> bool:
    """Two cheap looks that spare the full test where there are many runs."""
    runs = posterior.runs
    if len(runs.y) >= _PLENTY + _PLENTY_PER_COLUMN * runs.z.shape[1] and posterior.varied.all():
        fit, fidelities = posterior.process_at(best), range(posterior.covariance.m)
        if all(_levels_off(fit, j, share) for j in fidelities for share in (_FINER_HALF, _WHOLE_RANGE)):
            return True
    few = runs.thinned(_FIRST_LOOK)
    if few is runs:
        return False
    partial = ParameterPosterior(posterior.covariance, few, posterior.assumptions)
    return not any(find_divergence(partial, partial.modes(best[None], max_steps=4)))


def _creeps(posterior: ParameterPosterior, best: Tensor, j: int, plainly: bool) -> bool:
    """Whether the best fit has a large term of half a low order, which is a logarithm in all but name.

    It does so `plainly` if its steps do not shrink at all.
    """
    entries = posterior.layout.split(best)
    large = entries["slow"][j] > MIXED_FROM
    low = entries["order"][j].expm1() / 2 < _CONVERGING
    if not (large and low) or _levels_off(fit := posterior.process_at(best), j, _FINER_HALF):
        return False
    changes = (_changes(fit, j, share) for share in (_FINER_HALF, _WHOLE_RANGE))
    return not plainly or all(fine > STILL_GROWING * coarse for fine, coarse, _ in changes)


def _diverging_fits(posterior: ParameterPosterior, modes: Evaluation) -> list[_DivergingFit]:
    """The best fit for each fidelity and each way to diverge."""
    best, layout = modes.theta[:1], posterior.layout
    trials = [(j, order) for j, varied in enumerate(posterior.varied) if varied for order in DIVERGING_ORDERS]
    orders = best[:, posterior.orders].expm1().repeat(len(trials), 1)
    free = posterior.free.repeat(len(trials), 1)
    for i, (j, order) in enumerate(trials):
        orders[i, j] = order
        free[i, posterior.orders][j] = False

    starts = posterior.with_orders(best, orders)
    for name in ("slow", "bend"):
        starts[:, layout[name]] = posterior.prior.at(starts)[0][:, layout[name]]
    # With lengthscales of its own, a slowly growing error could pose as a second part of the solution.
    moving = free.clone()
    for name in ("lengthscale", "smooth_lengthscale"):
        starts[:, layout[name]] = best[:, layout["lengthscale"]]
        moving[:, layout[name]] = False
    found = posterior.descend(starts, moving, max_steps=20, hopeless=1.0, to_beat=float(modes.loss[0]))

    # The lengthscales count as free in the evidence, so that both sides pay for them alike.
    log_bayes_factors = posterior.log_evidence(found, free) - posterior.log_evidence(modes)[0]
    # To grow at all, a proportional error needs a ratio 1 / order times the usual one, and so a prior that much wider.
    ratios = sum(part.proportional for part in posterior.covariance.parts)
    priors = [DIVERGING_ORDERS[order] * abs(order) ** ratios for _, order in trials]
    log_odds = log_bayes_factors + best.new_tensor(priors).log()
    return [_DivergingFit(j, found.theta[i], float(log_odds[i])) for i, (j, _) in enumerate(trials)]


def _levels_off(fit: Posterior, j: int, share: float) -> bool:
    """Whether a fit flattens over the finest `share` of fidelity j, as a solver does once resolved."""
    fine, coarse, reach = _changes(fit, j, share)
    others = [_changes(fit, k, share)[0] for k in range(fit.covariance.m) if k != j]
    negligible = max([_NEGLIGIBLE, *(_OVERSHADOWED * change for change in others)])
    return fine < negligible or fine < coarse * math.exp(-_CONVERGING * reach / 2)


def _changes(fit: Posterior, j: int, share: float) -> tuple[float, float, float]:
    """A fit's change over the finer and the coarser half of the finest `share` of log t_j, and that share's length."""
    z, column = fit.runs.z, fit.covariance.d + j
    levels = z[:, column].unique()
    log_levels = levels[levels > 0].log()
    heights = log_levels - log_levels[0]
    reach = torch.maximum(share * heights[-1], heights[:3][-1])  # at least up to the third level
    fine, coarse = _changes_between(fit, j, log_levels[0] + reach * reach.new_tensor([0, 0.5, 1])).tolist()
    return fine, coarse, float(reach)


def _changes_between(fit: Posterior, j: int, log_sizes: Tensor) -> Tensor:
    """A fit's change from each of these values of log t_j to the next, at the inputs of the finest runs."""
    z, column = fit.runs.z, fit.covariance.d + j
    probes = z[z[:, column].argsort()[:_PROBES]].repeat(len(log_sizes), 1, 1)
    probes[..., column] = log_sizes.exp()[:, None]
    return fit.at(probes).mean.diff(dim=0).norm(dim=1)


def _points_the_wrong_way(posterior: ParameterPosterior, best: Tensor, j: int) -> bool:
    """Whether the fit plainly settles as fidelity j grows, while most runs, like cheap ones, have it small."""
    t = posterior.runs.z[:, posterior.covariance.d + j]
    if len(t.unique()) < 3 or t.median() > (t.min() + t.max()) / 2 or (t == t.min()).sum() < (t == t.max()).sum():
        return False
    # At levels that were run, since a fit that expects convergence bends towards it between them.
    levels = t[t > 0].unique().log()
    if len(levels) < 3:
        return False
    middle = levels[1:-1][(levels[1:-1] - (levels[0] + levels[-1]) / 2).abs().argmin()]
    three = torch.stack([levels[0], middle, levels[-1]])
    changes = _changes_between(posterior.process_at(best), j, three)
    fine, coarse = changes / three.diff()
    return bool(fine > _REVERSED * coarse and changes[0] > _PLAIN)


def _steps_grow(posterior: ParameterPosterior) -> bool:
    """Whether a plain series of grids changes ever faster to its finest, which no model is needed to see."""
    runs = posterior.runs
    t, y = runs.z[:, 0], runs.y  # canonical runs have the finest first
    if len(y) < 3 or posterior.assumptions.noisy or runs.noise.any():
        return False
    if not t[0] or (t[1:] < _REFINED * t[:-1]).any():
        return False
    rates = y.diff().abs() / t.log().diff()
    if len(y) == 3 and y.diff().prod() < 0 and rates[0] < _JITTER * rates[1]:
        return False
    fastest_at_the_end = rates[0] > max(_NEGLIGIBLE, STILL_GROWING * float(rates.max()))
    growing = (rates[:3][:-1] > STILL_GROWING * rates[1:3]).all()
    return bool(fastest_at_the_end and growing)
