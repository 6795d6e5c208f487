"""From posterior modes to a few weighted members that stand for the whole posterior.

The prediction at t = 0 hangs on the order more than on anything else, so the members differ mainly in that. They are
the best mode, a cubature rule around it in the orders, the whole orders nearby, and a rival mode.
"""

import itertools
import math

import torch
from torch import Tensor

from gpy_mufi.inference.calibration import variance_factor
from gpy_mufi.inference.evidence import ParameterPosterior
from gpy_mufi.inference.priors import WHOLE_ORDERS
from gpy_mufi.kriging.likelihood import Evaluation
from gpy_mufi.kriging.posterior import HyperparameterSamples
from gpy_mufi.kriging.runs import LEAST_REFINEMENT

_MOST_MEMBERS, _LEAST_WEIGHT = 6, 0.005  # each member costs a factorisation, and a share of every prediction
_REFITTED_RUNS = 200  # with more runs the posterior is near enough to normal to place the members without refitting
_FAR_ORDER = 0.4  # from this distance in log(1 + order), a regression on the order is no guide to the other parameters
_MOST_REWEIGHTING = 2.0  # in log density, so that one point of the rule cannot take over
_MOST_WHOLE, _WHOLE_REACH = 3, 4.0  # so many whole orders are tried, within so many posterior deviations
_RARE_ORDER = 0.8  # a lower order is so rare that its whole rivals are tried however far off
_DOUBTFUL_ORDERS = (0.05, 0.25, 1.0)  # given equal weight where the runs do not converge
_LEAST_LOG_VARIANCE = -10.0  # so that outputs which hardly vary do not get an unbounded error


def average(posterior: ParameterPosterior, modes: Evaluation, diverging: list[bool]) -> HyperparameterSamples:
    """The members for these modes. They share the best mode's kernel for the exact solution."""
    free = posterior.free.clone()
    for name in posterior.covariance.shared:
        free[posterior.layout[name]] = False
    best = modes.select(slice(0, 1))
    theta, weights = _doubtful(posterior, best, free, diverging) if any(diverging) else _weigh(posterior, modes, free)

    weights, ranking = (weights / weights.sum()).sort(descending=True, stable=True)
    count = int((weights[:_MOST_MEMBERS] > _LEAST_WEIGHT).sum())
    theta, weights = theta[ranking[:count]], weights[:count]
    inflation = weights.new_full((count,), variance_factor(posterior, best))
    return HyperparameterSamples(_with_guessed_errors(posterior, theta), weights / weights.sum(), inflation)


def _without_orders(posterior: ParameterPosterior, free: Tensor) -> Tensor:
    free = free.clone()
    free[posterior.orders] = False
    return free


def _doubtful(
    posterior: ParameterPosterior, best: Evaluation, free: Tensor, diverging: list[bool]
) -> tuple[Tensor, Tensor]:
    """Fits of very slow orders, equally weighted, for runs that do not converge."""
    orders = best.theta[:, posterior.orders].expm1().repeat(len(_DOUBTFUL_ORDERS), 1)
    orders[:, diverging] = orders.new_tensor(_DOUBTFUL_ORDERS)[:, None]
    starts = posterior.with_orders(best.theta, orders)
    found = posterior.descend(starts, _without_orders(posterior, free), max_steps=10, hopeless=math.inf)
    return found.theta, found.loss.isfinite().to(orders)


def _weigh(posterior: ParameterPosterior, modes: Evaluation, free: Tensor) -> tuple[Tensor, Tensor]:
    """The parameter vectors of all candidate members, and their posterior weights."""
    best, others = modes.select(slice(0, 1)), _without_orders(posterior, free)
    learned = (free & ~others).nonzero()[:, 0]  # the places of the learned orders in theta
    k, centre = len(learned), best.theta[0, learned]
    with_orders = posterior.spread(best, free)[0, learned]
    among_orders = with_orders[:, learned]

    rule = _cubature_points(centre, among_orders)
    wholes, log_masses = _whole_orders(centre, among_orders)
    regression = torch.linalg.solve(among_orders, with_orders)
    starts = _moved_to(posterior, best.theta, learned, torch.cat([rule, wholes]), regression)
    starts = torch.cat([starts, torch.where(free, modes.theta[1:], best.theta)])
    if not len(starts):
        return best.theta, torch.ones_like(best.loss)
    found = posterior.descend(starts, others, max_steps=4 if len(posterior.runs.y) <= _REFITTED_RUNS else 0)
    groups = [len(rule), len(wholes), len(modes.loss) - 1]

    # The best mode and the rule share the evidence of the prior's continuous part. Each point of the rule is reweighted
    # by how far the posterior is from normal there, where its log density would be (k + 2) / 2 below the mode's.
    log_continuous_mass = k * math.log(1 - sum(WHOLE_ORDERS.values()))
    log_continuous = posterior.log_evidence(best, free) + log_continuous_mass
    reweighting = (best.loss - found.loss.split(groups)[0] + (k + 2) / 2).clamp_max(_MOST_REWEIGHTING)
    log_weights = [
        log_continuous + math.log(2 / (k + 2)),
        log_continuous + reweighting - math.log(2 * (k + 2)),
        posterior.log_evidence(found, others).split(groups)[1] + log_masses,
        posterior.log_evidence(found, free).split(groups)[2] + log_continuous_mass,
    ]
    return torch.cat([best.theta, found.theta]), torch.cat(log_weights).nan_to_num(-math.inf).softmax(0)


def _cubature_points(centre: Tensor, covariance: Tensor) -> Tensor:
    """Two points on each principal axis. With the centre, they are a rule of degree 3 or more for a normal law."""
    variances, axes = torch.linalg.eigh(covariance)
    steps = (axes * ((len(centre) + 2) * variances).sqrt()).T
    return torch.cat([centre + steps, centre - steps])


def _whole_orders(centre: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """The likeliest few combinations of whole orders, as `log(1 + order)`, and their log prior masses."""
    k = len(centre)
    if not k:
        return centre.new_zeros(0, 0), centre.new_zeros(0)
    table = centre.new_tensor(list(itertools.product(WHOLE_ORDERS.items(), repeat=k)))
    points, log_masses = table[..., 0].log1p(), table[..., 1].log().sum(-1)
    offsets = points - centre
    squared_distances = (offsets * torch.linalg.solve(covariance, offsets.T).T).sum(-1)
    chosen = (log_masses - squared_distances / 2).argsort(descending=True)[:_MOST_WHOLE]
    if centre.min() > math.log1p(_RARE_ORDER):
        chosen = chosen[squared_distances[chosen] < _WHOLE_REACH**2]
    return points[chosen], log_masses[chosen]


def _moved_to(
    posterior: ParameterPosterior, best: Tensor, learned: Tensor, targets: Tensor, regression: Tensor
) -> Tensor:
    """The best mode with its learned orders at each target, and its other parameters following them."""
    lower, upper = posterior.prior.bounds
    targets = targets.clamp(lower[learned], upper[learned])
    steps = targets - best[:, learned]
    starts = best + steps @ regression
    starts[:, learned] = targets
    far = steps.abs().sum(-1) > _FAR_ORDER
    if far.any():
        starts[far] = posterior.with_orders(best, starts[far][:, posterior.orders].expm1())
    return starts


def _with_guessed_errors(posterior: ParameterPosterior, theta: Tensor) -> Tensor:
    """Where a fidelity has one level only, or nearly, take its error there to be as large as the outputs' spread."""
    t = posterior.runs.z[:, posterior.covariance.d :]
    alone = t.amax(0) <= LEAST_REFINEMENT * t.amin(0)
    if not alone.any():
        return theta
    entries = posterior.layout.split(theta)
    log_decay = 2 * entries["order"].expm1() * posterior.typical_log_t
    guess = -entries["variance"].clamp_min(_LEAST_LOG_VARIANCE) - log_decay
    for name in ("smooth_scale", "error_scale"):
        entries[name][:, alone] = entries[name].maximum(guess)[:, alone]
    entries["gamma"].zero_()  # Brownian, so that levels which agree say little of finer ones
    if alone.all():
        entries["error_lengthscale"].copy_(entries["lengthscale"])
    return theta
