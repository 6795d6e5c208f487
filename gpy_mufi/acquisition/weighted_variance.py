"""The posterior variance of the exact solution at weighted points, and what new runs take off it.

This serves wherever the closed form does not: any design space, any kernel, and every goal.
"""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from gpy_mufi.kriging.process import Process

_CHUNK_ENTRIES = 1_000_000


class Target(NamedTuple):
    """`Σ_j weights_j Var f(z_j) + pooled · Var Σ_j coefficients_j f(z_j)`, over `k` scaled rows."""

    z: Tensor
    weights: Tensor
    coefficients: Tensor | None = None
    pooled: float = 1.0

    def total(self, process: Process) -> Tensor:
        pointwise = self.weights @ process.moments(self.z)[1]
        if self.coefficients is None:
            return pointwise
        return pointwise + self.pooled * self.coefficients @ process.between(self.z, self.z) @ self.coefficients

    def reduction(self, white: Tensor) -> Tensor:
        """From the `... x q x k` whitened covariances of new runs with the rows."""
        value = white.square().sum(-2) @ self.weights
        if self.coefficients is None:
            return value
        return (value + self.pooled * (white @ self.coefficients).square().sum(-1)).clamp_min(0)


class WeightedVariance:
    """A target's value under one process, and its reductions, in the model's units."""

    def __init__(self, process: Process, target: Target) -> None:
        self.process, self.target = process, target
        self.sites = process.posterior.at(target.z)
        self._signed = (self.sites.features * process.posterior.signs).flatten(1)
        self._links = None if process.update is None else process.update.whitened_covariance(self.sites)

    @cached_property
    def total(self) -> Tensor:
        return self.target.total(self.process)

    def reduction(self, z: Tensor) -> Tensor:
        """For each of `c x q` batches of scaled rows."""
        entries = len(self.target.z) * max(self.process.posterior.covariance.d, 2) * z.shape[1]
        return torch.cat([self._reduction(part) for part in z.split(max(1, _CHUNK_ENTRIES // entries))])

    def _reduction(self, z: Tensor) -> Tensor:
        posterior, points = self.process.posterior, self.target.z
        sites = posterior.at(z)
        crossed = posterior.prior(points, z.flatten(0, 1)).T.unflatten(0, z.shape[:2])
        crossed = crossed + sites.features.flatten(2) @ self._signed.T
        links, whiten = self.process.innovations(sites)
        if links is not None and self._links is not None:
            crossed = crossed - links @ self._links.T
        return self.target.reduction(whiten(crossed))
