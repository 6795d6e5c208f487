"""Bayesian model averaging over the way in which the error decays, with a few weighted hyperparameter samples.

The prediction at t = 0 depends on the order more than on anything else, so most samples differ in that. The order's
prior is a mixture of a continuous part and point masses on integer orders. The continuous part is covered by the mode
and the sigma points of an unscented transform around it. Each likely integer order gets one sample.

Up to three more samples stand for what lies far from the mode: the other form of convergence, a larger error than the
runs have shown, and an error that does not converge. Their weights are small, but they can hold most of the variance.
"""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from gpy_mufi.inference.calibration import variance_factors
from gpy_mufi.inference.evidence import DECISIVE_LOG_ODDS, DIVERGING_ORDERS, INTEGER_ORDERS, ParameterPosterior
from gpy_mufi.kriging.likelihood import Evaluation
from gpy_mufi.kriging.pairs import Pairs
from gpy_mufi.kriging.posterior import HyperparameterSamples, Posterior
from gpy_mufi.kriging.runs import single_level
from gpy_mufi.kriging.term import ORDER, SmoothError

_MAX_SAMPLES = 6  # each sample costs a factorisation, and a share of every prediction
_MIN_WEIGHT = 0.005  # a sample of less weight does not justify that cost
_MAX_RUNS_TO_REFIT = 200  # with more runs the posterior is narrow enough to place samples without refitting
_MAX_INTEGER_ORDERS = 3  # the combinations of integer orders that are tried, as each costs a refit
_MAX_INTEGER_DISTANCE = 4.0  # in posterior standard deviations. An integer order further away has no weight
_MIN_POWER_LAW_WEIGHT = 0.1  # what looks exponential may be the approach to a power law's asymptotic range
_TAIL_STEPS = (3.0, 6.0, 9.0)  # in the log variance of the smooth error: the nodes on its posterior's upper tail
_TAIL_WEIGHT = 0.3  # of a node, relative to the mode's at equal density: their spacing over a vague posterior's width
_DIVERGING_WEIGHT = 0.03  # the standard deviation is then about three times the change for a factor e in t
_MIN_LOG_VARIANCE = -10.0  # so that outputs which hardly vary do not get an unbounded error
_PROBES = 32  # the runs at which the half-order term is compared with the rest of the error: enough for a vote


class _Samples(NamedTuple):
    theta: Tensor
    weights: Tensor

    def where(self, rows: Tensor) -> "_Samples":
        return _Samples(self.theta[rows], self.weights[rows])


def average(posterior: ParameterPosterior, modes: Evaluation, diverging: list[bool]) -> HyperparameterSamples:
    """Weighted samples that approximate the posterior. They share the best mode's kernel for the exact solution."""
    free = posterior.free.clone()
    for name in posterior.covariance.shared:
        free[posterior.layout[name]] = False
    best = modes.select(slice(0, 1))
    orders, rival = _orders_and_form(posterior, modes, free)
    far = [rival, _larger_error(posterior, best), _diverging_error(posterior, best, free, diverging)]
    room = _MAX_SAMPLES - sum(len(samples.weights) for samples in far)
    kept = orders.where(orders.weights.argsort(descending=True, stable=True)[:room])
    kept = kept.where(kept.weights >= _MIN_WEIGHT * kept.weights.sum())
    kept = kept._replace(weights=kept.weights * (1 - rival.weights.sum()) / kept.weights.sum())

    theta, weights = map(torch.cat, zip(kept, *far, strict=True))
    _set_unidentified_errors(posterior, theta)
    inflation = variance_factors(posterior, best, theta)
    return HyperparameterSamples(theta, weights / weights.sum(), inflation)


def _without_orders(posterior: ParameterPosterior, free: Tensor) -> Tensor:
    free = free.clone()
    free[posterior.orders] = False
    return free


def _orders_and_form(posterior: ParameterPosterior, modes: Evaluation, free: Tensor) -> tuple[_Samples, _Samples]:
    """Samples of the order in the best mode's form, and one of the other form if its probability counts.

    The weights are Laplace approximations to the evidence.
    """
    best, free_but_orders = modes.select(slice(0, 1)), _without_orders(posterior, free)
    learned = posterior.free[posterior.orders]
    k, is_exponential = int(learned.sum()), bool(best.theta[0, posterior.forms].any())
    mode = _Samples(best.theta, torch.ones_like(best.loss))
    if not k:
        return mode, mode.where(mode.weights < 0)
    log_orders = best.theta[0, posterior.orders]
    covariance = posterior.laplace_covariance(best, free)[0, posterior.orders, posterior.orders][learned][:, learned]
    sigma_points = _sigma_points(log_orders[learned], covariance)
    integers, log_masses = _integer_orders(log_orders[learned], covariance)
    log_continuous_mass = k * math.log(1 - sum(INTEGER_ORDERS.values()))
    if is_exponential:  # its rate has no special values
        integers, log_masses, log_continuous_mass = integers[:0], log_masses[:0], 0.0

    targets = log_orders.repeat(len(sigma_points) + len(integers), 1)
    targets[:, learned] = torch.cat([sigma_points, integers]).clamp(*ORDER.bounds)
    rival = torch.where(free, modes.theta[1:], best.theta)
    rival[:, posterior.forms] = modes.theta[1:, posterior.forms]
    starts = torch.cat([posterior.with_orders(best.theta, targets.expm1()), rival])
    fits = posterior.optimise(starts, free_but_orders, 4 if len(posterior.runs.y) <= _MAX_RUNS_TO_REFIT else 0)
    groups = [len(sigma_points), len(integers), len(rival)]

    # The mode and the sigma points share the evidence of the prior's continuous part. A sigma point's importance
    # weight compares the posterior with a normal one, whose log density there would be (k + 2) / 2 below the mode's.
    log_continuous = posterior.log_evidence(best, free) + log_continuous_mass
    log_importance = best.loss - fits.loss.split(groups)[0] + (k + 2) / 2
    log_weights = [
        log_continuous + math.log(2 / (k + 2)),
        log_continuous + log_importance - math.log(2 * (k + 2)),
        posterior.log_evidence(fits, free_but_orders).split(groups)[1] + log_masses,
        posterior.log_evidence(fits, free).split(groups)[2],
    ]
    theta, weights = torch.cat([best.theta, fits.theta]), torch.cat(log_weights).nan_to_num(-math.inf).softmax(0)
    is_rival = torch.arange(len(theta), device=theta.device) > len(targets)
    if is_exponential:
        weights[is_rival & (weights > math.exp(-DECISIVE_LOG_ODDS)) & (weights < _MIN_POWER_LAW_WEIGHT)] = (
            _MIN_POWER_LAW_WEIGHT
        )
    samples = _Samples(theta, weights)
    return samples.where(~is_rival), samples.where(is_rival & (weights > _MIN_WEIGHT))


def _larger_error(posterior: ParameterPosterior, best: Evaluation) -> _Samples:
    """A sample from the upper tail of the smooth error's variance, if that tail holds more of its mean than the mode.

    With few refinements, the order and the proportional error can fit them all. The joint mode then has next to no
    smooth error, although its marginal posterior, here by Laplace's method, reaches far higher.
    """
    direction = posterior.layout.vector({"smooth_scale": 1.0}, best.theta) * posterior.free
    if not direction.any() or len(posterior.runs.y) > _MAX_RUNS_TO_REFIT:
        return _Samples(best.theta[:0], best.loss[:0])
    steps = direction.new_tensor(_TAIL_STEPS)
    nodes = posterior(best.theta + steps[:, None] * direction)
    others = posterior.free & (direction == 0)
    log_ratios = posterior.log_evidence(nodes, others) - posterior.log_evidence(best, others)
    weights = _TAIL_WEIGHT * log_ratios.nan_to_num(-math.inf).clamp_max(0).exp()
    shares = weights * steps.exp()
    return _Samples(nodes.theta, weights).where((shares == shares.max()) & (shares > 1))


def _diverging_error(posterior: ParameterPosterior, best: Evaluation, free: Tensor, diverging: list[bool]) -> _Samples:
    """A sample whose error is nearly logarithmic in the diverging fidelities. It widens the intervals."""
    if not any(diverging):
        return _Samples(best.theta[:0], best.loss[:0])
    starts = posterior.with_power_law(best.theta, best.theta.new_tensor([diverging]).bool(), max(DIVERGING_ORDERS))
    fit = posterior.optimise(starts, _without_orders(posterior, free), max_steps=10)
    return _Samples(fit.theta, torch.full_like(fit.loss, _DIVERGING_WEIGHT)).where(fit.loss.isfinite())


def _sigma_points(mean: Tensor, covariance: Tensor) -> Tensor:
    """Two points on each principal axis of a normal distribution. With the mean, they integrate cubics exactly."""
    variances, axes = torch.linalg.eigh(covariance)
    steps = (axes * ((len(mean) + 2) * variances).sqrt()).T
    return torch.cat([mean + steps, mean - steps])


def _integer_orders(mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """The most probable combinations of integer orders, as `log(1 + order)`, and their log prior masses."""
    table = mean.new_tensor(list(itertools.product(INTEGER_ORDERS.items(), repeat=len(mean))))
    points, log_masses = table[..., 0].log1p(), table[..., 1].log().sum(-1)
    offsets = points - mean
    squared_distances = (offsets * torch.linalg.solve(covariance, offsets.T).T).sum(-1)
    chosen = (log_masses - squared_distances / 2).argsort(descending=True)[:_MAX_INTEGER_ORDERS]
    chosen = chosen[squared_distances[chosen] < _MAX_INTEGER_DISTANCE**2]
    return points[chosen], log_masses[chosen]


def _set_unidentified_errors(posterior: ParameterPosterior, theta: Tensor) -> None:
    """Where a fidelity has one level only, or nearly so, make its error in `theta` as large as the outputs' spread."""
    is_single = single_level(posterior.runs.z[:, posterior.covariance.d :])
    if not is_single.any():
        return
    entries = posterior.layout.split(theta)
    log_decay = 2 * entries["order"].expm1() * posterior.mean_log_t
    log_scale = -entries["variance"].clamp_min(_MIN_LOG_VARIANCE) - log_decay
    for name in ("smooth_scale", "error_scale"):
        entries[name][:, is_single] = entries[name].maximum(log_scale)[:, is_single]
    entries["gamma"].zero_()  # Brownian motion, so that levels which agree say little about finer ones
    if is_single.all():
        entries["error_lengthscale"].copy_(entries["lengthscale"])


def leading_orders(posterior: Posterior) -> Tensor:
    """The orders to report for each sample, `b x m`, which are those of the error's dominant term.

    An order is halved where the half-order term is most of the error at most runs. That of an exponential error is
    the local one at the finest run.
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
    finest = z[:, covariance.d :].masked_fill(z[:, covariance.d :] == 0, 1.0).amin(0)
    return values["order"] / finest ** values["exponential"] / (1 + torch.stack(halved, -1))
