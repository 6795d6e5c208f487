"""A posterior together with further runs, which join it in O(n²) each and with no refit."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from gpy_mufi.kriging.factorisation import robust_cholesky
from gpy_mufi.kriging.posterior import PointFeatures, Posterior

_ROUNDING = 1e-16  # a variance is a difference of terms the size of the prior's, so a smaller share of it is rounding
_LEAST_NOISE = 100 * torch.finfo(torch.float64).eps  # of a new run, so that no gain is rounding over rounding


class Update:
    """Further runs on top of a posterior. Their batch dimensions broadcast."""

    def __init__(self, posterior: Posterior, sites: PointFeatures, y: Tensor, noise: Tensor) -> None:
        self.posterior, self.sites, self.y, self.noise = posterior, sites, y, noise
        covariance = posterior.between(sites, sites) + torch.diag_embed(posterior.nugget + noise)
        self.root, _ = robust_cholesky(covariance, posterior.weighted_variances.sum().detach())
        self.whitened_residual = solve_triangular(self.root, (y - sites.mean).unsqueeze(-1), upper=False)

    def whitened_covariance(self, sites: PointFeatures) -> Tensor:
        """The whitened covariance of `q` sites with the `e` further runs, `... x q x e`."""
        covariance = self.posterior.between(sites, self.sites)
        return solve_triangular(self.root.mT, covariance, upper=True, left=False)


class Process:
    """All that a model believes, in the model's units. It never changes: conditioning gives a new one.

    Attributes:
        posterior: Given the runs that the model was fitted to.
        update: The runs that it has been conditioned on since, if any.
        known_noise: The known noise variance that a new run is expected to have.
        run_noise: That with the nugget.
    """

    def __init__(self, posterior: Posterior, update: Update | None, known_noise: Tensor) -> None:
        self.posterior, self.update, self.known_noise = posterior, update, known_noise
        self.run_noise = posterior.nugget + known_noise

    def __deepcopy__(self, memo: Any) -> "Process":
        return self

    def given(self, z: Tensor, y: Tensor | None = None, noise: Tensor | None = None) -> "Process":
        """With `q` more runs, and no batch dimensions. Without `y` they are pending, and lower the variance only."""
        if not len(z):
            return self
        sites, old = self.posterior.at(z), self.update
        y = self.moments(z)[0] if y is None else y
        noise = self.known_noise.expand(len(z)) if noise is None else noise
        if old is not None:
            sites = PointFeatures(*map(torch.cat, zip(old.sites, sites, strict=True)))
            y, noise = torch.cat([old.y, y]), torch.cat([old.noise, noise])
        return Process(self.posterior, Update(self.posterior, sites, y, noise), self.known_noise)

    def moments(self, z: Tensor, joint: bool = False) -> tuple[Tensor, Tensor]:
        """The mean at `... x q` scaled rows, with their covariance if `joint`, else their variances."""
        posterior, sites = self.posterior, self.posterior.at(z)
        mean, spread = sites.mean, posterior.between(sites, sites) if joint else posterior.variance(sites)
        if self.update is not None:
            links = self.update.whitened_covariance(sites)
            mean = mean + (links @ self.update.whitened_residual).squeeze(-1)
            spread = spread - (links @ links.mT if joint else links.square().sum(-1))
        floor = _ROUNDING * posterior.weighted_variances.sum()
        if joint:
            return mean, spread + torch.diag_embed((floor - spread.diagonal(dim1=-2, dim2=-1)).clamp_min(0))
        return mean, spread.clamp_min(floor)

    def mean(self, z: Tensor) -> Tensor:
        """At `c` scaled rows."""
        if self.update is None:
            return self.posterior.mean(z)
        return torch.cat([self.moments(rows)[0] for rows in z.split(self.posterior.chunk)])

    def innovations(self, sites: PointFeatures) -> tuple[Tensor | None, Callable[[Tensor], Tensor]]:
        """For `c x q` new runs: their links to the further runs, and what whitens `c x q x k` covariances with them."""
        posterior, q = self.posterior, sites.mean.shape[-1]
        covariance = posterior.variance(sites)[..., None] if q == 1 else posterior.between(sites, sites)
        links = None if self.update is None else self.update.whitened_covariance(sites)
        if links is not None:
            covariance = covariance - links @ links.mT
        prior = posterior.weighted_variances.sum()
        noise = self.run_noise.clamp_min(_LEAST_NOISE * prior)
        if q == 1:
            return links, (covariance.clamp_min(0) + noise).rsqrt().mul
        root, _ = robust_cholesky(covariance + noise * torch.eye(q).to(noise), prior)
        return links, partial(solve_triangular, root, upper=False)

    def between(self, z1: Tensor, z2: Tensor) -> Tensor:
        """The covariance of `... x q1` with `... x q2` scaled rows."""
        first, second = self.posterior.at(z1), self.posterior.at(z2)
        covariance = self.posterior.between(first, second)
        return (
            covariance
            if self.update is None
            else covariance - self.update.whitened_covariance(first) @ self.update.whitened_covariance(second).mT
        )
