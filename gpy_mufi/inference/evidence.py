"""The posterior over the recommended model's parameters: its modes, and the Laplace evidence for each."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gpy_mufi.inference.optimiser import minimise, restricted
from gpy_mufi.inference.priors import Prior
from gpy_mufi.kernels.fidelity import safe_log
from gpy_mufi.kriging.covariance import Covariance
from gpy_mufi.kriging.likelihood import Evaluation, RestrictedLikelihood
from gpy_mufi.kriging.posterior import HyperparameterSamples, Posterior
from gpy_mufi.kriging.runs import Runs
from gpy_mufi.kriging.smooth_error import ORDER
from gpy_mufi.kriging.trend import Trend

RIVAL = 4.0  # another mode is kept while its log evidence is within this of the best
_DISTINCT = 3.0  # modes are distinct from so many posterior deviations apart
_HOPELESS = 5.0  # a start that will trail by this much in log density is given up
_USUAL_ORDER = 2.0
_LOWEST_HALVED = 1.0  # methods have terms of order 1/2, but none lower
_NOISY_NUGGET = -6.0  # the log nugget expected of a solver that the user calls noisy: 5% of the outputs' spread
_NUGGET_GROWTH = math.log(100)  # from one try at a singular covariance to the next
_BATCH_ENTRIES = 2_000_000  # covariance entries worked on at once


class Assumptions(NamedTuple):
    """What is known: each fidelity's order (0 to learn it), whether runs are noisy, and whether they converge."""

    order: Tensor
    noisy: bool
    converges: bool = False


class ParameterPosterior:
    """The posterior of `theta` for one covariance and some runs. Calling it gives the negative log density.

    Attributes:
        free: Which entries of `theta` are learned.
        start: The usual start of a search, and the value of all other entries.
        varied: Which fidelities take more than one value. The runs say nothing about the error in the others.
        orders: Where the orders lie in `theta`.
    """

    def __init__(self, covariance: Covariance, runs: Runs, assumptions: Assumptions) -> None:
        self.covariance, self.layout, self.runs, self.assumptions = covariance, covariance.layout, runs, assumptions
        self.likelihood, self.prior = RestrictedLikelihood(covariance, runs), Prior(covariance, runs.y)
        self.orders = self.layout["order"] if covariance.m else slice(0, 0)
        t = runs.z[:, covariance.d :]
        self.varied = t.amax(0) > t.amin(0) * (1 + 1e-9)
        self.typical_log_t = (safe_log(t) * (t > 0)).sum(0) / (t > 0).sum(0).clamp_min(1)
        self.profile = covariance.d > 0 and not self.likelihood.noisy
        if assumptions.noisy:
            self.prior.centre[self.layout["nugget"]] = _NOISY_NUGGET
        if covariance.m:
            self.prior.centre[self.layout["slow"]][self._no_slower()] = self.layout.parameters["slow"].bounds[0]
        self.free, self.start = self._free_entries(), self._usual_start()

    def _free_entries(self) -> Tensor:
        has_inputs = self.covariance.d > 0
        flags = dict.fromkeys(self.layout.each("fidelity"), self.varied)
        flags["order"] = self.varied & (self.assumptions.order == 0)
        flags["slow"] = self.varied & ~self._no_slower()
        others = {"variance": has_inputs, "nugget": has_inputs or self.assumptions.noisy}
        return self.layout.vector({**flags, **others}, self.runs.y, default=1.0).bool()

    def _no_slower(self) -> Tensor:
        """Where the user gives an order too low to have a term of half of it."""
        return (self.assumptions.order > 0) & (self.assumptions.order < _LOWEST_HALVED)

    def _usual_start(self) -> Tensor:
        start, given = self.prior.centre.clone(), self.assumptions.order
        for name in self.layout.each("fidelity"):
            parameter, entries = self.layout.parameters[name], start[self.layout[name]]
            if "order" in (name, parameter.anchor):
                entries.copy_(torch.where(given > 0, given, _USUAL_ORDER).log1p())
            if parameter.unvaried is not None:
                entries[~self.varied] = parameter.unvaried
        return start

    def __call__(self, theta: Tensor) -> Evaluation:
        size = max(1, _BATCH_ENTRIES // len(self.runs.y) ** 2)
        theta, loss, gradient, curvature = Evaluation.joined(
            *(self.likelihood(p, self.profile) for p in theta.split(size))
        )
        centre, penalty = self.prior.at(theta)
        offset = theta - centre
        if self.profile:
            offset[:, self.layout["variance"]] = 0.0
        pull = offset @ self.prior.precision
        loss = loss + 0.5 * (pull * offset).sum(-1) + penalty
        return Evaluation(theta, loss, gradient + pull, curvature + self.prior.precision)

    def descend(
        self, starts: Tensor, free: Tensor, max_steps: int, hopeless: float = _HOPELESS, to_beat: float = math.inf
    ) -> Evaluation:
        """Newton steps from each start, in the `free` entries."""
        tolerance = 0.03 + len(self.runs.y) / 1500  # in log density; the same gain matters less among more runs
        limits = {"tolerance": tolerance, "hopeless": hopeless, "to_beat": to_beat}
        return minimise(self, starts, free, self.prior.bounds, max_steps=max_steps, **limits)

    def modes(self, starts: Tensor, max_steps: int, to_beat: float = math.inf) -> Evaluation:
        """The best one or two distinct posterior modes that the starts lead to."""
        starts = torch.where(self.free, starts, self.start)
        found = self.descend(starts, self.free, max_steps, to_beat=to_beat)
        log_nuggets = starts[:, self.layout["nugget"]]
        while not found.loss.isfinite().any() and log_nuggets.min() < 0:
            log_nuggets += _NUGGET_GROWTH
            found = self.descend(starts, self.free, max_steps, to_beat=to_beat)
        found = found.select(found.loss.isfinite())
        if not len(found.loss):
            raise ValueError(
                "The covariance of these runs is singular at every start. Check the outputs for wild values."
            )
        evidence, ranking = self.log_evidence(found).sort(descending=True, stable=True)
        found = found.select(ranking)
        apart = (found.theta - found.theta[0]) * self.free
        distinct = ((apart @ found.curvature[0]) * apart).sum(-1) > _DISTINCT**2
        rivals = (distinct & (evidence > evidence[0] - RIVAL)).nonzero()[:1, 0]
        return found.select(torch.cat([rivals.new_zeros(1), rivals]))

    def with_orders(self, theta: Tensor, orders: Tensor) -> Tensor:
        """`theta` at each of `b x m` other orders, rescaled so that the error keeps its slope at the typical run."""
        theta = theta.expand(len(orders), -1).clone()
        old = theta[:, self.orders].expm1()
        log_ratio_of_slopes = (old - orders) * self.typical_log_t + (old / orders).abs().log()
        theta[:, self.layout["smooth_scale"]] += 2 * log_ratio_of_slopes
        for part in self.covariance.parts:
            if part.proportional:
                theta[:, self.layout[part.ratio]] *= log_ratio_of_slopes.exp() * (old * orders).sign()
        theta[:, self.orders] = orders.log1p()
        return theta

    def log_evidence(self, score: Evaluation, free: Tensor | None = None) -> Tensor:
        """Laplace's approximation, up to a constant. A learned order that `free` holds fixed counts as given."""
        free = (self.free if free is None else free).expand(score.theta.shape)
        log_volume = -0.5 * torch.linalg.slogdet(restricted(score.curvature, free)).logabsdet
        order_offsets = (score.theta - self.prior.at(score.theta)[0])[:, self.orders]
        refund = 0.5 * (order_offsets / ORDER.width) ** 2  # a given order does not pay its prior
        log_volume = log_volume - (self.prior.widths.log() * free).sum(-1)  # relative to the prior's
        return log_volume - score.loss + (refund * ~free[:, self.orders]).sum(-1)

    def spread(self, score: Evaluation, free: Tensor) -> Tensor:
        """The covariance of `theta` about each mode, `b x k x k`."""
        free = free.expand(score.theta.shape)
        return torch.linalg.inv_ex(restricted(score.curvature, free)).inverse * free[:, None] * free[..., None]

    def process_at(self, theta: Tensor, runs: Runs | None = None) -> Posterior:
        """The posterior of the outputs at one parameter vector, by default given all the runs."""
        one = theta.new_ones(1)
        members = HyperparameterSamples(theta[None], one, one)
        return Posterior(self.covariance, members, runs or self.runs, Trend(), one.expand(len(self.varied)))
