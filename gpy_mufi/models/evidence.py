"""The posterior over the recommended model's parameters: its modes, and the evidence for each."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gpy_mufi.kernels.fidelity import safe_log
from gpy_mufi.models.covariance import Covariance
from gpy_mufi.models.likelihood import RestrictedLikelihood, Runs, Score
from gpy_mufi.models.optimiser import minimise, restricted
from gpy_mufi.models.priors import ORDER_WIDTH, Prior

RIVAL = 4.0  # another mode is kept while its log evidence is within this of the best
_BATCH_ENTRIES = 2_000_000  # covariance entries worked on at once


class Assumptions(NamedTuple):
    """What the user has said: each fidelity's order (0 where it is to be learned), and whether runs are noisy."""

    order: Tensor
    noisy: bool


class Landscape:
    """The negative log posterior of `theta` for one kernel family and some runs.

    Attributes:
        free: Which entries of `theta` are learned.
        varied: Which fidelities take more than one value. The runs say nothing about the error in the others.
        orders: Where the orders lie in `theta`.
    """

    def __init__(self, family: str, runs: Runs, assumptions: Assumptions) -> None:
        self.assumptions, m = assumptions, len(assumptions.order)
        self.form = form = Covariance(family, runs.z.shape[1] - m, m, smooth=True)
        self.likelihood, self.prior = RestrictedLikelihood(form, runs), Prior(form, runs.y)
        self.orders = form.slices.get("order", slice(0, 0))
        t = runs.z[:, form.d :]
        self.varied = t.amax(0) > t.amin(0) * (1 + 1e-9)
        self.typical_log_t = (safe_log(t) * (t > 0)).sum(0) / (t > 0).sum(0).clamp_min(1)
        self.profile = form.d > 0 and not self.likelihood.noisy
        learned = self.varied & (assumptions.order == 0)
        flags = {"variance": form.d > 0, "nugget": form.d > 0 or assumptions.noisy, "order": learned}
        flags |= {
            "error_order": self.varied,
            "slow": self.varied,
            "smooth_scale": self.varied,
            "error_scale": self.varied,
        }
        self.free = form.vector(flags, runs.y, default=1.0).bool()
        self.start = self.prior.centre.clone()
        if assumptions.noisy:
            self.start[1] = self.prior.centre[1] = -6.0
        if m:
            self.start[self.orders] = torch.where(assumptions.order > 0, assumptions.order, 2.0).log1p()
            self.start[form.slices["error_order"]] = self.start[self.orders]
            for name in ("smooth_scale", "error_scale"):
                self.start[form.slices[name]][~self.varied] = -30.0

    def __call__(self, theta: Tensor) -> Score:
        size = max(1, _BATCH_ENTRIES // len(self.likelihood.runs.y) ** 2)
        parts = [self.likelihood(part, self.profile) for part in theta.split(size)]
        theta, loss, gradient, curvature = parts[0] if len(parts) == 1 else map(torch.cat, zip(*parts, strict=True))
        offset = theta - self.prior.centre_at(theta)
        if self.profile:
            offset[:, 0] = 0.0
        pull = offset @ self.prior.precision
        loss = loss + 0.5 * (pull * offset).sum(-1) + self.prior.rarity(theta)
        return Score(theta, loss, gradient + pull, curvature + self.prior.precision)

    def descend(
        self, starts: Tensor, free: Tensor, max_steps: int, hopeless: float = 5.0, to_beat: float = math.inf
    ) -> Score:
        tolerance = 0.03 + len(self.likelihood.runs.y) / 1500  # the same gain matters less among more runs
        limits = {"tolerance": tolerance, "hopeless": hopeless, "to_beat": to_beat}
        return minimise(self, starts, free, self.prior.bounds, max_steps=max_steps, **limits)

    def modes(self, starts: Tensor, max_steps: int, to_beat: float = math.inf) -> Score:
        """The best one or two distinct modes that the starts lead to."""
        starts = torch.where(self.free, starts, self.start)
        found = self.descend(starts, self.free, max_steps, to_beat=to_beat)
        while not found.loss.isfinite().any() and starts[:, 1].min() < 0:  # singular: try again with more nugget
            starts[:, 1] += math.log(100)
            found = self.descend(starts, self.free, max_steps, to_beat=to_beat)
        found = found.select(found.loss.isfinite())
        if not len(found.loss):
            raise ValueError(
                "The covariance of these runs is singular at every start. Check the outputs for wild values."
            )
        evidence, order = self.log_evidence(found).sort(descending=True, stable=True)
        found = found.select(order)
        if len(order) < 2:
            return found
        apart = (found.theta - found.theta[0]) * self.free
        distinct = ((apart @ found.curvature[0]) * apart).sum(-1) > 9
        rivals = (distinct & (evidence > evidence[0] - RIVAL)).nonzero()[:1, 0]
        return found.select(torch.cat([rivals.new_zeros(1), rivals]))

    def with_orders(self, theta: Tensor, orders: Tensor) -> Tensor:
        """`theta` at each of `b x m` other orders, rescaled so that the error keeps its slope at the typical run."""
        theta, slices = theta.expand(len(orders), -1).clone(), self.form.slices
        old = theta[:, self.orders].expm1()
        theta[:, slices["smooth_scale"]] += 2 * ((old - orders) * self.typical_log_t + (old / orders).abs().log())
        theta[:, self.orders] = orders.log1p()
        return theta

    def log_evidence(self, score: Score, free: Tensor | None = None) -> Tensor:
        """Laplace's approximation, up to a constant. A learned order that `free` holds fixed counts as given."""
        free = (self.free if free is None else free).expand(score.theta.shape)
        volume = -0.5 * torch.linalg.slogdet(restricted(score.curvature, free)).logabsdet
        penalty = 0.5 * ((score.theta - self.prior.centre_at(score.theta))[:, self.orders] / ORDER_WIDTH) ** 2
        return volume - score.loss + torch.where(free[:, self.orders], -math.log(ORDER_WIDTH), penalty).sum(-1)

    def covariance(self, score: Score, free: Tensor) -> Tensor:
        """Of `theta` about each mode, `b x k x k`."""
        free = free.expand(score.theta.shape)
        return torch.linalg.inv_ex(restricted(score.curvature, free)).inverse * free[:, None] * free[..., None]
