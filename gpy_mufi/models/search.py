"""The search for the recommended model's kernel family and posterior modes."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from gpy_mufi.models.evidence import Assumptions, Landscape
from gpy_mufi.models.likelihood import Runs, Score
from gpy_mufi.models.posterior import Members, Posterior
from gpy_mufi.models.priors import DIVERGING_ORDERS, MIXED_FROM
from gpy_mufi.models.trend import Trend

_FIRST_RUNS, _FAMILY_RUNS = 50, 400  # the starts are compared on this many runs, and the families on this many
_PLENTY = 12  # runs for each column
_REGROWTH = 1.25  # a warm start is trusted until the runs have grown by this factor
_ROUGHER = 2.5  # the log evidence by which a rougher family must win: exact solutions are mostly smooth
_CONVERGING = 0.4  # an order seen on the finer runs that rules out divergence
_NEGLIGIBLE = 1e-3  # a change, in the outputs' spread, that is too small to call divergence
_RIVAL = 4.0  # another mode is kept while its log evidence is within this of the best

# Order, and offsets from the prior's centre: smooth errors of three orders, a ragged one, and mixed orders.
_STARTS = (
    (2.0, {"error_scale": -3.0}),
    (2.0, {"error_scale": 3.0, "error_lengthscale": -1.5, "gamma": -1.0}),
    (1.0, {"error_scale": -3.0, "smooth_scale": 2.0, "lengthscale": -0.7, "smooth_lengthscale": -0.7}),
    (4.0, {"error_scale": -5.0, "smooth_scale": -4.0}),
    (2.0, {"error_scale": -3.0, "slow": 4.5}),
)


class Finding(NamedTuple):
    """What a search found, which is all that a later one needs for a warm start. It is plain data, fit for JSON.

    Attributes:
        family: The kernel family.
        modes: Parameter vectors, the best first.
        diverging: For each fidelity, whether the runs speak against convergence.
        searched: The number of runs at the last search from scratch.
    """

    family: str
    modes: list[list[float]]
    diverging: list[bool]
    searched: int


def search(
    runs: Runs, assumptions: Assumptions, families: Sequence[str], earlier: Finding | None
) -> tuple[Finding, Landscape, Score]:
    """The finding, its landscape over all the runs, and the scores at its modes."""
    n = len(runs.y)
    landscape = Landscape(families[0], _subset(runs, _FIRST_RUNS + 5 * runs.z.shape[1]), assumptions)
    if earlier is not None and (earlier.family not in families or len(earlier.modes[0]) != landscape.form.size):
        earlier = None  # it is only a hint, and is about another model
    if earlier is not None and earlier.searched <= n < _REGROWTH * earlier.searched and not any(earlier.diverging):
        whole = Landscape(earlier.family, runs, assumptions)
        modes = _modes(whole, runs.y.new_tensor(earlier.modes), 12 if n <= _FAMILY_RUNS else 4)
        return earlier._replace(modes=modes.theta.tolist()), whole, modes

    starts = _starts(landscape)
    if earlier is not None:
        starts = torch.cat([starts, starts.new_tensor(earlier.modes[:1])])
    final = len(landscape.likelihood.runs.y) == n
    modes = _modes(landscape, starts, 30 if final else 10)

    some = _subset(runs, _FAMILY_RUNS)
    if len(some.y) > len(landscape.likelihood.runs.y):
        landscape = Landscape(families[0], some, assumptions)
        modes = _modes(landscape, modes.theta[: 2 if n <= 3 * _FIRST_RUNS else 1], 12)
    for family in families[1:] if landscape.form.d else ():
        rougher = Landscape(family, some, assumptions)
        theta = modes.theta[: 2 if n <= 3 * _FIRST_RUNS else 1].clone()
        if ((landscape.start - theta[0])[landscape.orders] > 0.5).any():  # too smooth a kernel makes orders look low
            theta = torch.cat([theta[:1], _starts(landscape)[:1]])
        for name in rougher.form.slices.keys() & {"lengthscale", "smooth_lengthscale", "error_lengthscale"}:
            theta[:, rougher.form.slices[name]] += 0.7
        rival = _modes(rougher, theta, 15, to_beat=float(modes.loss[0]) - _ROUGHER)
        if _evidence(rougher, rival)[0] < _evidence(landscape, modes)[0] + _ROUGHER:
            break
        landscape, modes = rougher, rival
    diverging = _diverging(landscape, modes)
    if n > len(some.y):
        landscape = Landscape(landscape.form.family, runs, assumptions)
        modes = _modes(landscape, modes.theta[:1], 10)
    return Finding(landscape.form.family, modes.theta.tolist(), diverging, n), landscape, modes


def _subset(runs: Runs, size: int) -> Runs:
    """About `size` runs at even strides. Canonical runs are sorted by fidelity, so all levels keep their share."""
    n = len(runs.y)
    return runs if n <= 1.2 * size else runs.select(torch.linspace(0, n - 1, size).round().long().to(runs.y.device))


def _starts(landscape: Landscape) -> Tensor:
    form, starts = landscape.form, []
    uneven = [([1.0 if i == j else 2.0 for i in range(form.m)], _STARTS[0][1]) for j in range(form.m * (form.m > 1))]
    for order, offsets in (*_STARTS, *uneven):
        shift = ((1 + landscape.start.new_tensor(order)) / 3).log() * landscape.free[landscape.orders]
        theta = landscape.start + form.vector(offsets | {"order": shift, "error_order": shift}, landscape.start)
        starts.append(torch.where(landscape.free, theta, landscape.start))
    return torch.stack(starts if landscape.free[landscape.orders].any() else starts[:2])


def _evidence(landscape: Landscape, modes: Score) -> Tensor:
    return landscape.log_evidence(modes, landscape.free)


def _modes(landscape: Landscape, starts: Tensor, max_steps: int, to_beat: float = math.inf) -> Score:
    """The best one or two distinct modes that the starts lead to."""
    starts = torch.where(landscape.free, starts, landscape.start)
    found = landscape.descend(starts, landscape.free, max_steps, to_beat=to_beat)
    while not found.loss.isfinite().any() and starts[:, 1].min() < 0:  # singular: try again with more nugget
        starts[:, 1] += math.log(100)
        found = landscape.descend(starts, landscape.free, max_steps, to_beat=to_beat)
    found = found.select(found.loss.isfinite())
    if not len(found.loss):
        raise ValueError("The covariance of these runs is singular at every start. Check the outputs for wild values.")
    evidence, order = _evidence(landscape, found).sort(descending=True, stable=True)
    found = found.select(order)
    if len(order) < 2:
        return found
    apart = (found.theta - found.theta[0]) * landscape.free
    distinct = ((apart @ found.curvature[0]) * apart).sum(-1) > 9
    rivals = (distinct & (evidence > evidence[0] - _RIVAL)).nonzero()[:1, 0]
    return found.select(torch.cat([rivals.new_zeros(1), rivals]))


def _diverging(landscape: Landscape, modes: Score) -> list[bool]:
    """For each fidelity, whether an error that grows without bound explains the runs better than one that fades."""
    m, runs, where = landscape.form.m, landscape.likelihood.runs, landscape.form.slices
    if len(runs.y) >= _PLENTY * runs.z.shape[1] + _FIRST_RUNS / 2:  # the fit follows so many runs wherever they lead
        fit = _posterior(landscape, modes.theta[0])
        settled = (_levels_off(fit, j, share) for j in range(m) for share in (0.5, 1.0))
        if landscape.varied.all() and all(settled):
            return [False] * m
    if (few := _subset(runs, 2 * _FIRST_RUNS)) is not runs:  # a cheap first look mostly settles it
        part = Landscape(landscape.form.family, few, landscape.assumptions)
        if not any(_diverging(part, _modes(part, modes.theta[:1], 4))):
            return [False] * m
    if not landscape.form.d and m == 1 and _steps_grow(landscape):
        return [True]
    best = modes.theta[:1]
    trials = [(j, order) for j in range(m) if landscape.varied[j] for order in DIVERGING_ORDERS]
    if not trials:
        return [False] * m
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
    odds = landscape.log_evidence(found, free) - _evidence(landscape, modes)[0]
    odds += best.new_tensor([DIVERGING_ORDERS[order] for _, order in trials]).log()
    # A large term of half a low order is a logarithm in all but name.
    creeping = (best[0, where["slow"]] > MIXED_FROM) & (best[0, landscape.orders].expm1() < 2 * _CONVERGING)
    diverging = [bool(creeping[j]) and not _levels_off(_posterior(landscape, best[0]), j, 0.5) for j in range(m)]
    for (j, _), theta, lead in zip(trials, found.theta, odds.tolist(), strict=True):
        if lead > 0:
            shares = (0.5,) if lead > _RIVAL else (0.5, 1.0)  # a slight lead does not overrule the trend of all runs
            fit = _posterior(landscape, theta)
            diverging[j] |= not any(_levels_off(fit, j, share) for share in shares)
    return diverging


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
