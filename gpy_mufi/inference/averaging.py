"""Bayesian model averaging over the convergence order, with a few weighted hyperparameter samples.

The prediction at t = 0 depends on the order more than on anything else, so the samples differ mainly in that. The
order's prior is a mixture of a continuous part and point masses on integer orders. The continuous part is covered by
the best mode, the sigma points of an unscented transform around it, and a second mode if there is one. Each likely
integer order gets one sample. The weights are Laplace approximations to the evidence.
"""

import itertools
import math

import torch
from torch import Tensor

from gpy_mufi.inference.calibration import variance_factor
from gpy_mufi.inference.evidence import INTEGER_ORDERS, ParameterPosterior
from gpy_mufi.kriging.likelihood import Evaluation
from gpy_mufi.kriging.pairs import Pairs
from gpy_mufi.kriging.posterior import HyperparameterSamples, Posterior
from gpy_mufi.kriging.runs import LEAST_REFINEMENT
from gpy_mufi.kriging.term import SmoothError

_MAX_SAMPLES = 6  # each sample costs a factorisation, and a share of every prediction
_MIN_WEIGHT = 0.005  # a sample of less weight does not justify that cost
_MAX_RUNS_TO_REFIT = 200  # with more runs the posterior is close enough to normal to place samples without refitting
_MAX_REGRESSION_STEP = 0.4  # in log(1 + order). Further away, regression on the order predicts the rest poorly
_MAX_LOG_IMPORTANCE = 2.0  # caps a sigma point's log importance weight, so that no single point dominates
_MAX_INTEGER_ORDERS = 3  # the combinations of integer orders that are tried, as each costs a refit
_MAX_INTEGER_DISTANCE = 4.0  # in posterior standard deviations. An integer order further away has no weight
_RARE_ORDER = 0.8  # a lower estimate is so rare that integer orders are tried at any distance
_SLOW_ORDERS = (0.05, 0.25, 1.0)  # weighted equally where the runs do not converge, so that intervals are wide
_MIN_LOG_VARIANCE = -10.0  # so that outputs which hardly vary do not get an unbounded error
_PROBES = 32  # the runs at which the half-order term is compared with the rest of the error: enough for a vote


def average(posterior: ParameterPosterior, modes: Evaluation, diverging: list[bool]) -> HyperparameterSamples:
    """Weighted samples that approximate the posterior. They share the best mode's kernel for the exact solution."""
    free = posterior.free.clone()
    for name in posterior.covariance.shared:
        free[posterior.layout[name]] = False
    free_but_orders = free.clone()
    free_but_orders[posterior.orders] = False
    best = modes.select(slice(0, 1))
    if any(diverging):
        theta, weights = _slow_order_samples(posterior, best, free_but_orders, diverging)
    else:
        theta, weights = _weighted_samples(posterior, modes, free, free_but_orders)

    weights, ranking = (weights / weights.sum()).sort(descending=True, stable=True)
    count = int((weights[:_MAX_SAMPLES] > _MIN_WEIGHT).sum())
    theta, weights = theta[ranking[:count]], weights[:count]
    inflation = weights.new_full((count,), variance_factor(posterior, best))
    _set_unidentified_errors(posterior, theta)
    return HyperparameterSamples(theta, weights / weights.sum(), inflation)


def _slow_order_samples(
    posterior: ParameterPosterior, best: Evaluation, free_but_orders: Tensor, diverging: list[bool]
) -> tuple[Tensor, Tensor]:
    """Fits with very low orders for the diverging fidelities, and their equal weights."""
    orders = best.theta[:, posterior.orders].expm1().repeat(len(_SLOW_ORDERS), 1)
    orders[:, diverging] = orders.new_tensor(_SLOW_ORDERS)[:, None]
    fits = posterior.optimise(posterior.with_orders(best.theta, orders), free_but_orders, max_steps=10, margin=math.inf)
    return fits.theta, fits.loss.isfinite().to(orders)


def _weighted_samples(
    posterior: ParameterPosterior, modes: Evaluation, free: Tensor, free_but_orders: Tensor
) -> tuple[Tensor, Tensor]:
    """The vectors `theta` of all candidate samples, and their posterior weights."""
    best = modes.select(slice(0, 1))
    learned = (free & ~free_but_orders).nonzero()[:, 0]  # the indices in `theta` of the learned orders
    k = len(learned)
    cross_covariance = posterior.laplace_covariance(best, free)[0, learned]
    order_mean, order_covariance = best.theta[0, learned], cross_covariance[:, learned]

    sigma_points = _sigma_points(order_mean, order_covariance)
    integers, log_masses = _integer_orders(order_mean, order_covariance)
    regression = torch.linalg.solve(order_covariance, cross_covariance)
    starts = _conditional_means(posterior, best.theta, learned, torch.cat([sigma_points, integers]), regression)
    starts = torch.cat([starts, torch.where(free, modes.theta[1:], best.theta)])
    if not len(starts):
        return best.theta, torch.ones_like(best.loss)
    max_steps = 4 if len(posterior.runs.y) <= _MAX_RUNS_TO_REFIT else 0
    fits = posterior.optimise(starts, free_but_orders, max_steps)
    groups = [len(sigma_points), len(integers), len(modes.loss) - 1]

    # The best mode and the sigma points share the evidence of the prior's continuous part. A sigma point's importance
    # weight compares the posterior with a normal one, whose log density there would be (k + 2) / 2 below the mode's.
    log_continuous_mass = k * math.log(1 - sum(INTEGER_ORDERS.values()))
    log_continuous = posterior.log_evidence(best, free) + log_continuous_mass
    log_importance = (best.loss - fits.loss.split(groups)[0] + (k + 2) / 2).clamp_max(_MAX_LOG_IMPORTANCE)
    log_weights = [
        log_continuous + math.log(2 / (k + 2)),
        log_continuous + log_importance - math.log(2 * (k + 2)),
        posterior.log_evidence(fits, free_but_orders).split(groups)[1] + log_masses,
        posterior.log_evidence(fits, free).split(groups)[2] + log_continuous_mass,
    ]
    return torch.cat([best.theta, fits.theta]), torch.cat(log_weights).nan_to_num(-math.inf).softmax(0)


def _sigma_points(mean: Tensor, covariance: Tensor) -> Tensor:
    """Two points on each principal axis of a normal distribution. With the mean, they integrate cubics exactly."""
    variances, axes = torch.linalg.eigh(covariance)
    steps = (axes * ((len(mean) + 2) * variances).sqrt()).T
    return torch.cat([mean + steps, mean - steps])


def _integer_orders(mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """The most probable combinations of integer orders, as `log(1 + order)`, and their log prior masses."""
    if not len(mean):
        return mean.new_zeros(0, 0), mean.new_zeros(0)
    table = mean.new_tensor(list(itertools.product(INTEGER_ORDERS.items(), repeat=len(mean))))
    points, log_masses = table[..., 0].log1p(), table[..., 1].log().sum(-1)
    offsets = points - mean
    squared_distances = (offsets * torch.linalg.solve(covariance, offsets.T).T).sum(-1)
    chosen = (log_masses - squared_distances / 2).argsort(descending=True)[:_MAX_INTEGER_ORDERS]
    if mean.min() > math.log1p(_RARE_ORDER):
        chosen = chosen[squared_distances[chosen] < _MAX_INTEGER_DISTANCE**2]
    return points[chosen], log_masses[chosen]


def _conditional_means(
    posterior: ParameterPosterior, best: Tensor, learned: Tensor, targets: Tensor, regression: Tensor
) -> Tensor:
    """The best mode with its learned orders moved to each target, and the other parameters regressed on them."""
    lower, upper = posterior.prior.bounds
    targets = targets.clamp(lower[learned], upper[learned])
    steps = targets - best[:, learned]
    theta = best + steps @ regression
    theta[:, learned] = targets
    far = steps.abs().sum(-1) > _MAX_REGRESSION_STEP
    if far.any():
        theta[far] = posterior.with_orders(best, theta[far][:, posterior.orders].expm1())
    return theta


def _set_unidentified_errors(posterior: ParameterPosterior, theta: Tensor) -> None:
    """Where a fidelity has one level only, or nearly so, make its error in `theta` as large as the outputs' spread."""
    t = posterior.runs.z[:, posterior.covariance.d :]
    single_level = t.amax(0) <= LEAST_REFINEMENT * t.amin(0)
    if not single_level.any():
        return
    entries = posterior.layout.split(theta)
    log_decay = 2 * entries["order"].expm1() * posterior.mean_log_t
    log_scale = -entries["variance"].clamp_min(_MIN_LOG_VARIANCE) - log_decay
    for name in ("smooth_scale", "error_scale"):
        entries[name][:, single_level] = entries[name].maximum(log_scale)[:, single_level]
    entries["gamma"].zero_()  # Brownian motion, so that levels which agree say little about finer ones
    if single_level.all():
        entries["error_lengthscale"].copy_(entries["lengthscale"])


def leading_orders(posterior: Posterior) -> Tensor:
    """The orders to report for each sample, `b x m`, which are those of the error's dominant term.

    An order is halved where the half-order term is most of the error at most runs.
    """
    covariance, values, z = posterior.covariance, posterior.values, posterior.runs.z
    if not covariance.m:
        return posterior.weights.new_zeros(len(posterior.weights), 0)
    term = SmoothError(covariance.spec)
    probes = z[:: math.ceil(len(z) / _PROBES)]
    pairs = Pairs(covariance.rows(probes[None]), covariance.rows(z[None]))
    halved = []
    for j, one_hot in enumerate(torch.eye(covariance.m).to(z)):
        refined = probes.index_fill(1, torch.tensor(covariance.d + j, device=z.device), 0.0)
        error = (posterior.prior_with_runs(probes) - posterior.prior_with_runs(refined)) @ posterior.dual
        with_slow = values | {"smooth_scale": values["smooth_scale"] * one_hot}
        without_slow = with_slow | {"slow": 0 * values["slow"]}
        slow = (term.formula(with_slow, pairs) - term.formula(without_slow, pairs))[:, 0] @ posterior.dual
        slow_dominates = slow.abs() > (error - slow).abs()
        halved.append(slow_dominates.double().mean((1, 2)) > 0.5)
    return values["order"] / (1 + torch.stack(halved, -1))
