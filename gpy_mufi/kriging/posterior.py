"""The posterior process in the model's units.

A fit is a weighted set of members: kriging models of the same runs, with different parameters. Their mixture is
replaced by the Gaussian process of the same mean and covariance. With a single member that is plain universal kriging.

Every posterior covariance here has the form `prior(z, z') + Σ_r sign_r feature_r(z) feature_r(z')`.
"""

from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from gpy_mufi.kriging.covariance import Covariance
from gpy_mufi.kriging.factorisation import Kriging
from gpy_mufi.kriging.runs import Runs
from gpy_mufi.kriging.trend import Trend

_CHUNK_ENTRIES = 1_000_000


class HyperparameterSamples(NamedTuple):
    """`b x k` parameter vectors, their `b` weights, and a factor on each one's posterior variance."""

    theta: Tensor
    weights: Tensor
    inflation: Tensor


class PointFeatures(NamedTuple):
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

    def __init__(
        self, covariance: Covariance, members: HyperparameterSamples, runs: Runs, trend: Trend, order: Tensor
    ) -> None:
        self.covariance, self.members, self.runs, self.trend, self.order = covariance, members, runs, trend, order
        self.values = covariance.layout.values(members.theta)
        self.values |= {name: self.values[name][:1] for name in covariance.shared}
        self.weights = members.weights
        self.variances = self.values["variance"].squeeze(-1) * members.inflation
        self.weighted_variances = self.weights * self.variances
        self.nugget = self.weighted_variances @ self.values["nugget"].squeeze(-1)
        n, p = runs.basis.shape
        self.chunk = max(16, _CHUNK_ENTRIES // (len(self.weights) * n * max(covariance.d, covariance.m, 2)))
        self._run_rows = covariance.rows(runs.z[None])
        matrix = torch.cat([self.with_runs(z) for z in runs.z.split(self.chunk)], 1)
        matrix.diagonal(dim1=1, dim2=2).add_(self.values["nugget"] + runs.noise / self.values["variance"])
        self.kriging = Kriging.of(matrix, runs.basis, runs.y)
        shares = self.weighted_variances[:, None]
        self.signs = torch.cat([-shares.expand(-1, n), shares.expand(-1, p), self.weights[:, None]], -1)

    def __deepcopy__(self, memo: Any) -> "Posterior":
        return self

    def with_runs(self, z: Tensor) -> Tensor:
        """Each member's prior covariance of `c` scaled rows with the runs, over its variance, as `b x c x n`."""
        return self.covariance(self.values, self.covariance.rows(z[None]), self._run_rows)[:, 0]

    def _project(self, covariances: Tensor, basis: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and features of `c` points, from `b x c x n` prior covariances and a `c x p` trend basis."""
        kriging = self.kriging
        white = kriging.whiten(covariances.mT).mT
        trend = solve_triangular(kriging.upper, basis, upper=True, left=False) - white @ kriging.span
        means = basis @ kriging.coefficients + white @ kriging.residual
        mean = self.weights @ means.squeeze(-1)
        return mean, torch.cat([white, trend, means - mean[:, None]], -1).transpose(0, 1)

    def at(self, z: Tensor) -> PointFeatures:
        flat = z.flatten(0, -2)
        chunks = [flat] if flat.shape[0] <= self.chunk else flat.split(self.chunk)
        parts = [self._project(self.with_runs(rows), self.trend.basis(rows, self.order)) for rows in chunks]
        mean, features = parts[0] if len(parts) == 1 else map(torch.cat, zip(*parts, strict=True))
        return PointFeatures(z, mean.reshape(z.shape[:-1]), features.reshape(*z.shape[:-1], *features.shape[1:]))

    def run_weights(self, sites: PointFeatures) -> Tensor:
        """Each member's kriging weights on the runs' outputs, for `c` sites, as `b x c x n`."""
        white, trend, _ = sites.features.transpose(0, 1).split([*self.runs.basis.shape, 1], -1)
        return self.kriging.back_substitute(white.mT + self.kriging.span @ trend.mT).mT

    def prior(self, z1: Tensor, z2: Tensor) -> Tensor:
        batch = torch.broadcast_shapes(z1.shape[:-2], z2.shape[:-2])
        z1, z2 = (z.expand(*batch, -1, -1).reshape(batch.numel(), *z.shape[-2:]) for z in (z1, z2))
        members = self.covariance(self.values, self.covariance.rows(z1), self.covariance.rows(z2))
        return (self.weighted_variances @ members.flatten(1)).view(*batch, *members.shape[-2:])

    def between(self, first: PointFeatures, second: PointFeatures) -> Tensor:
        """The posterior covariance."""
        explained = first.features.flatten(-2) @ (second.features * self.signs).flatten(-2).mT
        return self.prior(first.z, second.z) + explained

    def variance(self, sites: PointFeatures) -> Tensor:
        prior = self.weighted_variances @ self.covariance.diagonal(self.values, sites.z.flatten(0, -2))
        return prior.view(sites.mean.shape) + (sites.features.square() * self.signs).sum((-2, -1))

    # At t = 0 everything is a combination of the *solution basis*: at each training input the correlation of each part
    # of the solution, then the trend's polynomials. The next methods translate to and from that basis.

    def loadings(self, t: Tensor) -> Tensor:
        """The weight of each part's correlation in the covariance of t = 0 with `c x m` fidelities, `b x c x parts`."""
        parts = torch.broadcast_tensors(*(part.loading(self.values, t) for part in self.covariance.parts))
        return torch.stack(parts, -1).expand(len(self.weights), -1, -1)

    @cached_property
    def _run_loadings(self) -> Tensor:
        with torch.inference_mode(False), torch.no_grad():
            return self.loadings(self.runs.z[:, self.covariance.d :]).contiguous()

    @property
    def solution_variance(self) -> Tensor:
        """The exact solution's prior variance."""
        return self.weighted_variances @ self.loadings(self.weighted_variances.new_zeros(1, self.covariance.m)).sum(
            (1, 2)
        )

    def features_of(self, values: Tensor) -> Tensor:
        """The features at t = 0, from `c` rows of values of the solution basis. They are linear in those values."""
        (_, n, parts), p = self._run_loadings.shape, self.runs.basis.shape[1]
        kernels, polynomials = values[:, : n * parts].unflatten(1, (n, parts)), values[:, n * parts :]
        covariances = sum(kernels[..., i] * self._run_loadings[:, None, :, i] for i in range(parts))
        return self._project(covariances, torch.nn.functional.pad(polynomials, (0, p - polynomials.shape[1])))[1]  # type: ignore[arg-type]

    def expansion(self, sites: PointFeatures) -> tuple[Tensor, Tensor]:
        """The covariance with the exact solution as `Σ_parts own · R(x, z) + coefficients · basis(x)`.

        Returns:
            `own`, `... x q x parts`, and the coefficients, with the solution basis along the last axis.
        """
        kriging, (n, p), shape, d = self.kriging, self.runs.basis.shape, sites.mean.shape, self.covariance.d
        white, trend, departure = (sites.features * self.signs).flatten(0, -3).transpose(0, 1).split([n, p, 1], -1)
        dual = white - trend @ kriging.span.mT + departure * kriging.residual.mT
        on_runs = kriging.back_substitute(dual.mT).mT
        kernels = torch.stack([(on_runs * part[:, None]).sum(0) for part in self._run_loadings.unbind(-1)], -1)
        polynomials = solve_triangular(kriging.upper.mT, trend, upper=False, left=False)
        polynomials = (polynomials + departure * kriging.coefficients.mT).sum(0)
        coefficients = torch.cat([kernels.flatten(1), polynomials[:, : len(self.trend.solution_powers(d))]], -1)
        own = torch.tensordot(self.weighted_variances, self.loadings(sites.z.flatten(0, -2)[:, d:]), 1)
        return own.view(*shape, own.shape[-1]), coefficients.view(*shape, coefficients.shape[-1])

    @cached_property
    def dual(self) -> Tensor:
        """`P y`: each member's weights on its covariances with the runs, `b x n x 1`."""
        with torch.inference_mode(False), torch.no_grad():
            return self.kriging.back_substitute(self.kriging.residual)

    def mean(self, z: Tensor) -> Tensor:
        """At `c` scaled rows, in O(n) each."""
        parts = [
            self.with_runs(rows) @ self.dual + self.trend.basis(rows, self.order) @ self.kriging.coefficients
            for rows in z.split(self.chunk)
        ]
        return self.weights @ torch.cat(parts, 1).squeeze(-1)

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """How far each run lies from its prediction by all the others, and the variance of that.

        With `P` the precision, run i misses by `(P y)_i / P_ii`, with variance `1 / P_ii` (Dubrule, 1983).
        """
        diagonal = self.kriging.precision().diagonal(dim1=1, dim2=2).clamp_min(1e-300)
        misses = self.dual.squeeze(-1) / diagonal
        miss = self.weights @ misses
        return miss, self.weights @ (self.variances[:, None] / diagonal + (misses - miss) ** 2)
