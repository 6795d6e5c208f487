"""The posterior process in the model's units.

A fit is a weighted set of members: kriging models of the same runs, with different parameters. Their mixture is
replaced by the Gaussian process of the same mean and covariance. With a single member that is plain universal kriging.

Every posterior covariance here has the form `prior(z, z') + Σ_r sign_r feature_r(z) feature_r(z')`.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from gpy_mufi.models.covariance import Covariance
from gpy_mufi.models.kriging import Kriging, robust_cholesky
from gpy_mufi.models.likelihood import Runs
from gpy_mufi.models.trend import Trend

_CHUNK_ENTRIES = 1_000_000


class Members(NamedTuple):
    """`b x k` parameter vectors, their `b` weights, and a factor on each one's posterior variance."""

    theta: Tensor
    weights: Tensor
    inflation: Tensor


class Sites(NamedTuple):
    """What the posterior knows of `... x q` scaled rows. For each of `b` members, with `k` the prior covariance:

    Attributes:
        z: The rows.
        mean: The posterior mean, `... x q`.
        features: `... x q x b x (n + p + 1)`: `L⁻¹ k`, then the trend's part `U⁻ᵀ f − Qᵀ L⁻¹ k`, then the member's
            departure from the mean.
    """

    z: Tensor
    mean: Tensor
    features: Tensor


class Posterior:
    """The process given the training runs. It never changes, so copies of a model share it."""

    def __init__(self, form: Covariance, members: Members, runs: Runs, trend: Trend, order: Tensor) -> None:
        self.form, self.runs, self.trend, self.order = form, runs, trend, order
        self.values = form.natural(members.theta)
        self.weights = members.weights
        self.variances = self.values["variance"].squeeze(-1) * members.inflation
        self.shares = self.weights * self.variances
        self.nugget = self.shares @ self.values["nugget"].squeeze(-1)
        n, p = runs.basis.shape
        self.chunk = max(16, _CHUNK_ENTRIES // (len(self.weights) * n * max(form.d, form.m, 2)))
        blocks = [form(self.values, rows[None], runs.z[None])[:, 0] for rows in runs.z.split(self.chunk)]
        covariance = torch.cat(blocks, 1)
        covariance.diagonal(dim1=1, dim2=2).add_(self.values["nugget"] + runs.noise / self.values["variance"])
        self.kriging = Kriging.of(covariance, runs.basis, runs.y)
        shares = self.shares[:, None]
        self.signs = torch.cat([-shares.expand(-1, n), shares.expand(-1, p), self.weights[:, None]], -1)

    def __deepcopy__(self, memo: Any) -> "Posterior":
        return self

    def _project(self, covariances: Tensor, basis: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and features of `c` points, from `b x c x n` prior covariances and a `c x p` trend basis."""
        kriging = self.kriging
        white = kriging.whiten(covariances.mT).mT
        trend = solve_triangular(kriging.upper, basis, upper=True, left=False) - white @ kriging.span
        means = basis @ kriging.coefficients + white @ kriging.residual
        mean = self.weights @ means.squeeze(-1)
        return mean, torch.cat([white, trend, means - mean[:, None]], -1).transpose(0, 1)

    def at(self, z: Tensor) -> Sites:
        flat = z.flatten(0, -2)
        parts = [
            self._project(
                self.form(self.values, rows[None], self.runs.z[None])[:, 0], self.trend._basis(rows, self.order)
            )
            for rows in flat.split(self.chunk)
        ]
        mean, features = parts[0] if len(parts) == 1 else map(torch.cat, zip(*parts, strict=True))
        return Sites(z, mean.reshape(z.shape[:-1]), features.reshape(*z.shape[:-1], *features.shape[1:]))

    def prior(self, z1: Tensor, z2: Tensor) -> Tensor:
        batch = torch.broadcast_shapes(z1.shape[:-2], z2.shape[:-2])
        z1, z2 = (z.expand(*batch, -1, -1).reshape(batch.numel(), *z.shape[-2:]) for z in (z1, z2))
        members = self.form(self.values, z1, z2)
        return (self.shares @ members.flatten(1)).view(*batch, *members.shape[-2:])

    def covariance(self, first: Sites, second: Sites) -> Tensor:
        explained = first.features.flatten(-2) @ (second.features * self.signs).flatten(-2).mT
        return self.prior(first.z, second.z) + explained

    def variance(self, sites: Sites) -> Tensor:
        prior = self.shares @ self.form.diagonal(self.values, sites.z.flatten(0, -2)[:, self.form.d :])
        return prior.view(sites.mean.shape) + (sites.features.square() * self.signs).sum((-2, -1))

    # At t = 0 everything is a combination of `n + p0` functions of x, the *solution basis*: the solution's correlation
    # with each training input, then the trend's polynomials. The next two methods translate to and from that basis.

    def features_of(self, values: Tensor) -> Tensor:
        """The features at t = 0, from `c x (n + p0)` values of the solution basis. They are linear in those values."""
        n, p = self.runs.basis.shape
        basis = torch.nn.functional.pad(values[:, n:], (0, n + p - values.shape[1]))
        return self._project(values[None, :, :n], basis)[1]

    def expansion(self, sites: Sites) -> tuple[Tensor, Tensor]:
        """The covariance with the exact solution as `own · R(x, z) + coefficients · basis(x)`.

        Returns:
            `own`, `... x q`, and the coefficients, `... x q x (n + p0)`.
        """
        kriging, (n, p), shape = self.kriging, self.runs.basis.shape, sites.mean.shape
        white, trend, departure = (sites.features * self.signs).flatten(0, -3).transpose(0, 1).split([n, p, 1], -1)
        dual = white - trend @ kriging.span.mT + departure * kriging.residual.mT
        kernels = kriging.back_substitute(dual.mT).mT.sum(0)
        polynomials = solve_triangular(kriging.upper.mT, trend, upper=False, left=False)
        polynomials = (polynomials + departure * kriging.coefficients.mT).sum(0)
        coefficients = torch.cat([kernels, polynomials[:, : len(self.trend._solution_powers(self.form.d))]], -1)
        return self.shares.sum().expand(shape), coefficients.view(*shape, coefficients.shape[-1])


class Update:
    """Further runs on top of a posterior, at O(n²) each and with no refit. Their batch dimensions broadcast."""

    def __init__(self, posterior: Posterior, sites: Sites, y: Tensor, noise: Tensor) -> None:
        self.posterior, self.sites, self.y, self.noise = posterior, sites, y, noise
        covariance = posterior.covariance(sites, sites) + torch.diag_embed(posterior.nugget + noise)
        self.root, _ = robust_cholesky(covariance, posterior.shares.sum().detach())
        self.surprise = solve_triangular(self.root, (y - sites.mean).unsqueeze(-1), upper=False)

    def __deepcopy__(self, memo: Any) -> "Update":
        return self

    def links(self, sites: Sites) -> Tensor:
        """The whitened covariance of `q` sites with the `e` further runs, `... x q x e`."""
        covariance = self.posterior.covariance(sites, self.sites)
        return solve_triangular(self.root.mT, covariance, upper=True, left=False)


def moments(posterior: Posterior, update: Update | None, z: Tensor, joint: bool) -> tuple[Tensor, Tensor]:
    """The mean at `... x q` scaled rows, with their covariance if `joint`, else their variances."""
    sites = posterior.at(z)
    mean, spread = sites.mean, posterior.covariance(sites, sites) if joint else posterior.variance(sites)
    if update is not None:
        links = update.links(sites)
        mean = mean + (links @ update.surprise).squeeze(-1)
        spread = spread - (links @ links.mT if joint else links.square().sum(-1))
    # A variance is a difference of terms the size of the prior's, so anything smaller than this is rounding.
    floor = 1e-16 * posterior.shares.sum()
    if joint:
        return mean, spread + torch.diag_embed((floor - spread.diagonal(dim1=-2, dim2=-1)).clamp_min(0))
    return mean, spread.clamp_min(floor)
