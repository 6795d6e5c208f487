"""Whether the runs speak against convergence.

The test is one of evidence: the best fit against fits whose error grows without bound. A verdict of divergence is set
aside if that fit itself flattens over the finer runs, as it does when only the coarse meshes are unresolved.
"""

import torch
from torch import Tensor

from gpy_mufi.models.evidence import RIVAL, Landscape
from gpy_mufi.models.likelihood import Score
from gpy_mufi.models.posterior import Members, Posterior
from gpy_mufi.models.priors import DIVERGING_ORDERS, MIXED_FROM
from gpy_mufi.models.trend import Trend

_FIRST_LOOK = 100  # runs
_CONVERGING = 0.4  # an order seen on the finer runs that rules out divergence
_NEGLIGIBLE = 1e-3  # a change, in the outputs' spread, that is too small to call divergence


def find_divergence(landscape: Landscape, modes: Score) -> list[bool]:
    """For each fidelity, whether an error that grows without bound explains the runs better than one that fades."""
    form, best = landscape.form, modes.theta[0]
    if not landscape.varied.any() or _plainly_converges(landscape, best):
        return [False] * form.m
    if not form.d and form.m == 1 and _steps_grow(landscape):
        return [True]
    # A large term of half a low order is a logarithm in all but name.
    creeping = (best[form.slices["slow"]] > MIXED_FROM) & (best[landscape.orders].expm1() < 2 * _CONVERGING)
    diverging = [bool(creeping[j]) and not _levels_off(_posterior(landscape, best), j, 0.5) for j in range(form.m)]
    for j, theta, lead in _diverging_fits(landscape, modes):
        if lead > 0:
            shares = (0.5,) if lead > RIVAL else (0.5, 1.0)  # a slight lead does not overrule the trend of all runs
            fit = _posterior(landscape, theta)
            diverging[j] |= not any(_levels_off(fit, j, share) for share in shares)
    return diverging


def _plainly_converges(landscape: Landscape, best: Tensor) -> bool:
    """Two cheap looks that spare the full test where there are many runs."""
    runs = landscape.likelihood.runs
    if len(runs.y) >= 12 * runs.z.shape[1] + 25 and landscape.varied.all():  # the fit follows so many runs anywhere
        fit = _posterior(landscape, best)
        if all(_levels_off(fit, j, share) for j in range(landscape.form.m) for share in (0.5, 1.0)):
            return True
    if (few := runs.thinned(_FIRST_LOOK)) is runs:
        return False
    part = Landscape(landscape.form.family, few, landscape.assumptions)
    return not any(find_divergence(part, part.modes(best[None], 4)))


def _diverging_fits(landscape: Landscape, modes: Score) -> list[tuple[int, Tensor, float]]:
    """For each fidelity and each way to diverge: the fidelity, the fit, and its log odds against the best mode."""
    best, where = modes.theta[:1], landscape.form.slices
    trials = [(j, order) for j in range(landscape.form.m) if landscape.varied[j] for order in DIVERGING_ORDERS]
    orders, free = best[:, landscape.orders].expm1().repeat(len(trials), 1), landscape.free.repeat(len(trials), 1)
    for i, (j, order) in enumerate(trials):
        orders[i, j], free[i, landscape.orders.start + j] = order, False
    starts = landscape.with_orders(best, orders)
    for name in ("slow", "bend"):
        starts[:, where[name]] = landscape.prior.centre_at(starts)[:, where[name]]
    # With lengthscales of its own, a slowly growing error could pose as a second part of the solution.
    for name in ("lengthscale", "smooth_lengthscale"):
        starts[:, where[name]], free[:, where[name]] = best[:, where["lengthscale"]], False
    found = landscape.descend(starts, free, 20, hopeless=1.0, to_beat=float(modes.loss[0]))
    for name in ("lengthscale", "smooth_lengthscale"):  # so that both sides pay for them alike
        free[:, where[name]] = True
    odds = landscape.log_evidence(found, free) - landscape.log_evidence(modes)[0]
    odds += best.new_tensor([DIVERGING_ORDERS[order] for _, order in trials]).log()
    return list(zip((j for j, _ in trials), found.theta, odds.tolist(), strict=True))


def _posterior(landscape: Landscape, theta: Tensor) -> Posterior:
    form, one = landscape.form, theta.new_ones(1)
    return Posterior(form, Members(theta[None], one, one), landscape.likelihood.runs, Trend(), one.expand(form.m))


def _levels_off(fit: Posterior, j: int, share: float) -> bool:
    """Whether a fit flattens over the finest `share` of fidelity j, as a solver does once resolved."""
    runs, d = fit.runs, fit.form.d
    levels = runs.z[:, d + j].unique()
    levels = levels[levels > 0].log()
    span = levels[-1] - levels[0]
    ladder = levels[0] + torch.maximum(share * span, levels[:3][-1] - levels[0]) * levels.new_tensor([0, 0.5, 1])
    z = runs.z[runs.z[:, d + j].argsort()[:8]].repeat(3, 1, 1)
    z[..., d + j] = ladder.exp()[:, None]
    fine, coarse = fit.at(z).mean.diff(dim=0).norm(dim=1)
    return bool(fine < _NEGLIGIBLE or fine < coarse * torch.exp(-_CONVERGING * (ladder[1] - ladder[0])))


def _steps_grow(landscape: Landscape) -> bool:
    """Whether a plain series of grids changes ever faster to its finest, which no model is needed to see."""
    runs = landscape.likelihood.runs
    t, y = runs.z[:, 0], runs.y  # canonical runs have the finest first
    if len(y) < 3 or landscape.assumptions.noisy or runs.noise.any() or not t[0] or (t[1:] < 1.1 * t[:-1]).any():
        return False
    if len(y) == 3 and y.diff().prod() < 0:  # one swing may be mere jitter
        return False
    rates = y.diff().abs() / t.log().diff()
    return bool(rates[0] > max(_NEGLIGIBLE, 0.99 * float(rates.max())) and (rates[:3][:-1] > 0.99 * rates[1:3]).all())
