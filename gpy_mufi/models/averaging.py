"""From posterior modes to a few weighted members that stand for the whole posterior.

The prediction at t = 0 hangs on the order more than on anything else, so the members differ mainly in that.
"""

import itertools
import math

import torch
from scipy.special import ndtri, stdtrit
from torch import Tensor

from gpy_mufi.models.domain import LEAST_REFINEMENT
from gpy_mufi.models.evidence import Landscape
from gpy_mufi.models.likelihood import Score
from gpy_mufi.models.posterior import Members, Posterior
from gpy_mufi.models.priors import WHOLE_ORDERS

_MOST_MEMBERS = 6
_LEAST_WEIGHT = 0.005
_MISFIT = 2.5  # no solver is a draw from the prior. This gave 95% coverage on the development half of the yardstick
_SERIES_MISFIT = 1.8  # without inputs, which the yardstick does not cover: more makes a clean series' interval too wide
_PRIOR_FREEDOM = 1.5  # what the priors are worth, in runs
_REFITTED_RUNS = 200  # with more runs the posterior is near enough to normal to place the members without refitting
_DOUBTFUL_ORDERS = (0.05, 0.25, 1.0)  # given equal weight where the runs do not converge


def average(landscape: Landscape, modes: Score, diverging: list[bool]) -> Members:
    """The members for these modes. They share the best mode's lengthscale for the exact solution."""
    free = landscape.free.clone()
    free[landscape.form.slices["lengthscale"]] = False
    held = free.clone()
    held[landscape.orders] = False
    best = modes.select(slice(0, 1))
    if any(diverging):
        orders = best.theta[:, landscape.orders].expm1().repeat(len(_DOUBTFUL_ORDERS), 1)
        orders[:, diverging] = orders.new_tensor(_DOUBTFUL_ORDERS)[:, None]
        score = landscape.descend(landscape.with_orders(best.theta, orders), held, 10, hopeless=math.inf)
        weights = score.loss.isfinite().to(orders)
    else:
        score, weights = _weigh(landscape, modes, free, held)
    weights, order = (weights / weights.sum()).sort(descending=True, stable=True)
    kept = order[:_MOST_MEMBERS][weights[:_MOST_MEMBERS] > _LEAST_WEIGHT]
    weights, theta = weights[: len(kept)], score.theta[kept]
    inflation = _inflation(landscape, best).expand(len(kept)).clone()
    return Members(_with_guessed_errors(landscape, theta), weights / weights.sum(), inflation)


def leading_orders(posterior: Posterior) -> Tensor:
    """Each member's `b x m` orders. Where its term of half the order carries the error, that half is the order."""
    form, values, kriging = posterior.form, posterior.values, posterior.kriging
    if not form.m:
        return posterior.weights.new_zeros(len(posterior.weights), 0)
    z, alpha, halved = posterior.runs.z[None], kriging.back_substitute(kriging.residual), []
    probes = z[:, :: math.ceil(z.shape[1] / 32)]
    for only in torch.eye(form.m).to(z):
        own = values | {"smooth_scale": values["smooth_scale"] * only}
        both, fast = (form.smooth_error(own | {"slow": k * own["slow"]}, probes, z)[:, 0] @ alpha for k in (1, 0))
        halved.append(((both - fast).abs() > fast.abs()).double().mean((1, 2)) > 0.5)
    return values["order"] / (1 + torch.stack(halved, -1))


def _weigh(landscape: Landscape, modes: Score, free: Tensor, held: Tensor) -> tuple[Score, Tensor]:
    """The best mode, a cubature rule around it in the orders, the whole orders nearby, and the rival mode."""
    best, orders = modes.select(slice(0, 1)), landscape.orders
    learned = free[orders].nonzero()[:, 0]
    k, centre = len(learned), best.theta[0, orders]
    covariance = landscape.covariance(best, free)[0]
    among = covariance[orders, orders][learned][:, learned]

    # A rule of degree 3 or more for a normal law: the centre, and two points on each principal axis.
    variances, axes = torch.linalg.eigh(among)
    steps = (axes * ((k + 2) * variances).sqrt()).T
    wholes, masses = _whole_orders(centre[learned], among)
    targets = centre.repeat(2 * k + len(wholes), 1)
    targets[:, learned] = torch.cat([centre[learned] + steps, centre[learned] - steps, wholes])
    targets[:, learned] = targets[:, learned].clamp(*(bound[orders][learned] for bound in landscape.prior.bounds))
    regression = torch.linalg.solve(among, covariance[orders][learned])
    starts = best.theta + (targets - centre)[:, learned] @ regression
    starts[:, orders] = targets
    far = (targets - centre).abs().sum(-1) > 0.4  # where a regression on the order is no guide
    if far.any():
        starts[far] = landscape.with_orders(best.theta, targets[far].expm1())
    rivals = torch.where(free, modes.theta[1:], best.theta)
    if not len(starts) + len(rivals):
        return best, torch.ones_like(best.loss)
    small = len(landscape.likelihood.runs.y) <= _REFITTED_RUNS
    found = landscape.descend(torch.cat([starts, rivals]), held, 4 if small else 0)
    score = Score(*map(torch.cat, zip(best, found, strict=True)))

    # Each point of the rule is reweighted by how far the posterior is from normal there.
    smooth = landscape.log_evidence(best, free) + k * math.log(1 - sum(WHOLE_ORDERS.values()))
    around = (best.loss - found.loss[: 2 * k] + (k + 2) / 2).clamp_max(2.0) - math.log(2 * (k + 2))
    logs = [
        smooth + math.log(2 / (k + 2)),
        smooth + around,
        landscape.log_evidence(found, held)[2 * k : len(starts)] + masses,
        smooth + (landscape.log_evidence(found, free)[len(starts) :] - landscape.log_evidence(best, free)),
    ]
    return score, torch.cat(logs).nan_to_num(-math.inf).softmax(0)


def _whole_orders(centre: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """The likeliest few combinations of whole orders, as `log(1 + order)`, and their log prior masses."""
    k = len(centre)
    if not k:
        return centre.new_zeros(0, 0), centre.new_zeros(0)
    table = centre.new_tensor(list(itertools.product(WHOLE_ORDERS.items(), repeat=k)))
    points, masses = table[..., 0].log1p(), table[..., 1].log().sum(-1)
    distance = ((points - centre) * torch.linalg.solve(covariance, (points - centre).T).T).sum(-1)
    chosen = (masses - distance / 2).argsort(descending=True)[:3]
    if centre.min() > math.log1p(0.8):  # a lower order is so rare that its rivals are tried however far off
        chosen = chosen[distance[chosen] < 16]
    return points[chosen], masses[chosen]


def _inflation(landscape: Landscape, best: Score) -> Tensor:
    """The factor on the variance that makes up for parameters that were fitted to the same runs.

    The likelihood's variance divides by the degrees of freedom, but each well-determined parameter uses up one more,
    and what is left gives a Student-t law. The factor matches that law's 95% interval.
    """
    covariance = landscape.covariance(best, landscape.free)[0]
    used = float(landscape.free.sum() - (covariance * landscape.prior.precision).sum())
    freedom = landscape.likelihood.freedom + _PRIOR_FREEDOM
    left = max(freedom - used, _PRIOR_FREEDOM)
    misfit = _MISFIT if landscape.form.d else _SERIES_MISFIT
    return best.loss.new_tensor(misfit * freedom / left * (stdtrit(left, 0.975) / ndtri(0.975)) ** 2)


def _with_guessed_errors(landscape: Landscape, theta: Tensor) -> Tensor:
    """Where a fidelity has one level only, or nearly, take its error there to be as large as the outputs' spread."""
    where, t = landscape.form.slices, landscape.likelihood.runs.z[:, landscape.form.d :]
    alone = t.amax(0) <= LEAST_REFINEMENT * t.amin(0)
    if alone.any():
        guess = -theta[:, :1].clamp_min(-10.0) - 2 * theta[:, landscape.orders].expm1() * landscape.typical_log_t
        for name in ("smooth_scale", "error_scale"):
            theta[:, where[name]][:, alone] = theta[:, where[name]].maximum(guess)[:, alone]
        theta[:, where["gamma"]] = 0.0  # so that levels which agree say little of finer ones
        if alone.all():
            theta[:, where["error_lengthscale"]] = theta[:, where["lengthscale"]]
    return theta
