"""The IMSPE over the box of inputs, and its reduction by new runs, without sampling.

The posterior covariance of a new run `z` with the exact solution at any input `x` is

    loadings · R(x, z) + coefficients · basis(x)

where `R` is the correlation of each part of the solution. The reduction is the average over `x` of its square, and
there are two ways to compute that average:

- `ClosedForm` expands the square into one-dimensional integrals. That is exact, but its terms cancel catastrophically
  once the model is accurate.
- `Spectral` subtracts in an orthonormal basis before it squares. The basis is truncated, but converges fastest just
  where the closed form fails, since both happen when the kernel's eigenvalues decay quickly.

`IntegratedVariance` chooses between them by a bound on the closed form's rounding error.
"""

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import solve_triangular
from torch.nn.functional import pad

from gpy_mufi.kernels import integrals
from gpy_mufi.kernels.correlation import factor
from gpy_mufi.kriging.process import Process
from gpy_mufi.kriging.trend import multiply_out
from gpy_mufi.spaces.sampling import sobol

_EPSILON = torch.finfo(torch.float64).eps
_MAX_ROUNDING = 1e-4  # the closed form is used while a pessimistic bound on its relative rounding error is below this
_CONVERGED = 1e-5  # once the posterior variance is below this fraction of the prior's, that bound is never met
_PROBES = 32  # Sobol points, enough to find the order of magnitude of a variance
_CHUNK_ROWS, _CHUNK_ENTRIES = 512, 250_000  # of the basis and of a temporary tensor, to bound memory
_LOG_NEGLIGIBLE = -40.0  # a direction this much weaker than the strongest, in the logarithm, is below rounding


class Basis(NamedTuple):
    """Functions on the unit cube: for each centre a kernel for each part of the solution, and then polynomials.

    Attributes:
        family: The correlation family. Only the Gaussian may have several parts.
        lengthscales: `parts x d`.
        centres: `n x d`.
        powers: `p x d` degrees of the polynomials.
    """

    family: str
    lengthscales: Tensor
    centres: Tensor
    powers: Tensor

    @property
    def degree(self) -> int:
        return int(self.powers.max()) if self.powers.numel() else 0


class ClosedForm:
    """The average square from the basis's Gram matrix, whose blocks are W, H and G in Boutelet and Sung's Theorem 1."""

    def __init__(self, basis: Basis) -> None:
        self.family, self.lengthscales, self.centres, self.powers = basis
        self.degree, parts = basis.degree, len(self.lengthscales)
        self.tails = None
        if self.family != "gaussian":
            self.tails = integrals.tails(self.family, self.centres.T[:, None], self.lengthscales.T[..., None])
        chunks = self.centres.split(_CHUNK_ENTRIES // (parts**2 * self.centres.numel()) + 1)
        rows = torch.cat([self._with_basis(x) for x in chunks])
        identity = torch.eye(len(self.powers)).to(rows)  # the polynomials are orthonormal
        self.gram = torch.cat([rows, torch.cat([rows[:, len(rows) :].T, identity], 1)])

    def _products(self, x1: Tensor, x2: Tensor, known: integrals.Tails | None = None) -> Tensor:
        """The averages of the products of the kernels at `... x n1 x d` with those at `... x n2 x d` points."""
        parts = len(self.lengthscales)
        a, b = (x.mT.repeat_interleave(parts, -1) for x in (x1, x2))
        if self.family == "gaussian":
            first, second = (self.lengthscales.T.repeat(1, x.shape[-2] if parts > 1 else 1) for x in (x1, x2))
            return integrals.gaussian_products(a.unsqueeze(-1), b.unsqueeze(-2), first[..., None], second[:, None])
        lengthscales = self.lengthscales.T[..., None]
        factors = integrals.factor_products(self.family, a.unsqueeze(-1), b.unsqueeze(-2), lengthscales, known)
        first, *rest = factors.unbind(-3)
        return math.prod(rest, start=first)

    def _with_basis(self, x: Tensor) -> Tensor:
        """The average of each kernel at `c x d` points times each basis function."""
        moments = integrals.factor_moments(self.family, x[:, None], self.lengthscales, self.degree).flatten(0, 1)
        return torch.cat([self._products(x, self.centres, self.tails), multiply_out(moments, self.powers)], -1)

    def mean_square(self, x: Tensor, loadings: Tensor, coefficients: Tensor) -> Tensor:
        """The average squares of `c` batches of `q` functions, summed over each batch.

        Args:
            x: The `c x q x d` inputs of the new runs.
            loadings: Each function's weights on the kernels at its batch's inputs, `c x q x (q · parts)`.
            coefficients: Its weights on the basis.
        """
        crossed = loadings @ self._with_basis(x.flatten(0, 1)).unflatten(0, (len(x), -1))
        on_basis = (coefficients * (coefficients @ self.gram + 2 * crossed)).sum((1, 2))
        return on_basis + (loadings * (loadings @ self._products(x, x))).sum((1, 2))


class Spectral:
    """Coordinates in an orthonormal basis, so that the average square is a plain sum of squares.

    Along each input the factors are sampled on a Gauss-Legendre rule and rotated to their principal directions. Of all
    products of those directions, the strongest are kept. What is dropped can only lower the result, by about the square
    of the ratio between the last eigenvalue kept and the last that the runs resolve.
    """

    def __init__(self, basis: Basis) -> None:
        self.family, self.lengthscales, centres, powers = basis
        (n, d), degree = centres.shape, basis.degree
        # This many products of directions resolve everything that n runs do, and still fit into memory.
        size = max(256, 4 * n) if self.family == "gaussian" else max(1024, 8 * n)
        size = min(size, max(4096, 2 * n))
        nodes, weights = self._quadrature_rule(centres, degree)
        self.nodes, root = nodes, weights.sqrt()[:, None]

        # Directions: the polynomials first, so that the trend's terms are directions themselves.
        kernels = root * factor(self.family, (nodes[:, None] - nodes) / self.lengthscales[..., None, None]) * root.T
        polynomials = root * integrals.legendre(nodes, degree)
        rest = torch.linalg.qr(polynomials, mode="complete").Q[:, degree + 1 :]
        if d > 1:
            rest = rest @ torch.linalg.svd(rest.T @ kernels.sum(0), full_matrices=False).U
        directions = torch.cat([polynomials.expand(d, -1, -1), rest.expand(d, -1, -1)], -1)
        strengths = (directions.mT @ kernels).norm(dim=-1).clamp_min(1e-300).log()

        if d > 1:
            chosen = torch.cat([_strongest_products(part, size) for part in strengths]).unique(dim=0)
        else:  # every direction of the one input, or without inputs only the constant
            chosen = torch.arange(len(nodes) if d else 1, device=nodes.device)[:, None][:, :d]
        powers = powers.to(chosen)
        is_power = (chosen[:, None] == powers).all(-1).any(-1)
        self.chosen = torch.cat([powers, chosen[~is_power]])
        used = int(self.chosen.max()) + 1 if d else 0
        self.projection = root * directions[..., :used]
        self.basis = torch.cat([self._coordinates(centres), torch.eye(len(powers), len(self.chosen)).to(nodes)])

    def _quadrature_rule(self, centres: Tensor, degree: int) -> tuple[Tensor, Tensor]:
        """The nodes and weights of a composite Gauss-Legendre rule on [0, 1]."""
        n, d = centres.shape
        if self.family == "gaussian":  # smooth, so one panel with a few nodes for each lengthscale
            shortest = float(self.lengthscales.min()) if d else 1.0
            panels, size = 1, min(24 + math.ceil(4 / shortest), 256) + degree
        else:  # a Matérn kernel has a kink at each centre, so as many panels as the number of inputs allows
            panels, size = {1: min(max(32, n), 96), 2: 16}.get(d, 8), 8 + degree
        edges = torch.linspace(0, 1, panels + 1).to(centres)
        nodes, weights = integrals.gauss_rule(edges[:-1], edges[1:], size)
        return nodes.flatten(), weights.flatten()

    def _coordinates(self, x: Tensor) -> Tensor:
        """The coordinates of the kernels at `c x d` points."""
        distances = (x.T[..., None, None] - self.nodes) / self.lengthscales.T[:, None, :, None]
        along_inputs = factor(self.family, distances).flatten(1, 2) @ self.projection
        return multiply_out(along_inputs.transpose(0, 1), self.chosen)

    def mean_square(self, x: Tensor, loadings: Tensor, coefficients: Tensor) -> Tensor:
        """As `ClosedForm.mean_square`."""
        candidates = self._coordinates(x.flatten(0, 1)).unflatten(0, (len(x), -1))
        return (loadings @ candidates + coefficients @ self.basis).square().sum((1, 2))


def _strongest_products(strengths: Tensor, size: int) -> Tensor:
    """Up to `size` choices of one direction for each input, from the directions' `d x k` log strengths."""
    chosen, weight = torch.zeros(1, 0, dtype=torch.long, device=strengths.device), strengths.new_zeros(1)
    for strength in strengths:
        products = (weight[:, None] + strength - strength.max()).flatten()
        weight, best = products.topk(min(size, len(products)))
        weight, best = (part[weight > _LOG_NEGLIGIBLE] for part in (weight, best))
        chosen = torch.cat([chosen[best // len(strength)], (best % len(strength))[:, None]], 1)
    return chosen


def _rounding_bound(loadings: Tensor, coefficients: Tensor) -> Tensor:
    """A bound on the rounding error of `ClosedForm.mean_square`."""
    return _EPSILON * (loadings.abs().sum(-1) + coefficients.abs().sum(-1)).square().sum(-1).detach()


class IntegratedVariance:
    """One process's IMSPE and its reductions, in the model's units.

    The solution basis has a kernel for each part of the solution at each run of the process's `update`, then the
    same at each training run, and then the trend's polynomials.
    """

    def __init__(self, process: Process) -> None:
        posterior, update = process.posterior, process.update
        # A copy, because this object is cached under a weak reference to the original, and must not keep it alive.
        self.process = Process(posterior, update, process.known_noise)
        self.posterior, self.update, covariance = posterior, update, posterior.covariance
        self.d, self.prior = covariance.d, posterior.solution_variance
        lengthscales = torch.cat([posterior.values[part.lengthscale] for part in covariance.parts])
        x, self.update_kernels = posterior.runs.z[:, : self.d], 0
        if update is not None:
            x = torch.cat([update.points.z[:, : self.d], x])
            self.update_kernels = len(update.points.z) * len(lengthscales)
            loadings, coefficients = posterior.expansion(update.points)
            expansion = torch.cat([_block_diagonal(loadings), coefficients], -1)
            self.update_expansion = solve_triangular(update.root, expansion, upper=False)
        self.basis = Basis(covariance.spec.family, lengthscales, x, posterior.trend.solution_powers(self.d))
        probes = pad(x.new_tensor(sobol(_PROBES, self.d)), (0, covariance.m))
        self.converged = not self.d or bool(process.moments(probes)[1].mean() < _CONVERGED * self.prior)

    @cached_property
    def closed_form(self) -> ClosedForm:
        with torch.inference_mode(False):
            return ClosedForm(self.basis)

    @cached_property
    def spectral(self) -> Spectral:
        with torch.inference_mode(False):
            return Spectral(self.basis)

    def _features(self, values: Tensor) -> Tensor:
        """The posterior's and the update's features at t = 0, from rows of values of the solution basis."""
        features = self.posterior.features_of(values[:, self.update_kernels :]).flatten(1)
        return features if self.update is None else torch.cat([features, values @ self.update_expansion.T], 1)

    @cached_property
    def total(self) -> Tensor:
        """The IMSPE: the prior variance plus the signed average squares of the features."""
        signs = self.posterior.signs.flatten()
        if self.update is not None:
            signs = torch.cat([signs, -signs.new_ones(len(self.update_expansion))])
        upper_bound = self.prior.new_tensor(torch.inf)
        if not self.converged:
            gram = self.closed_form.gram
            value, rounding = self.prior.clone(), torch.zeros_like(self.prior)
            identity = torch.eye(len(gram)).to(gram)
            for unit, row in zip(identity.split(_CHUNK_ROWS), gram.split(_CHUNK_ROWS), strict=True):
                weights = self._features(unit)
                value += (weights * self._features(row)).sum(0) @ signs
                rounding += _EPSILON * weights.square().sum(0) @ signs.abs()
            if rounding < _MAX_ROUNDING * value:
                return value
            upper_bound = value + 10 * rounding
        chunks = self.spectral.basis.T.split(_CHUNK_ROWS)
        explained = sum(self._features(chunk).square().sum(0) @ signs for chunk in chunks)
        return torch.minimum(self.prior + explained, upper_bound).clamp_min(_EPSILON * self.prior)

    def reduction(self, z: Tensor) -> Tensor:
        """`trace(S⁻¹ avg_x[c(Z, x) c(x, Z)])` for `c x q` scaled rows Z, with `S = c(Z, Z) + noise`."""
        size = max(1, self.posterior.chunk // (2 * z.shape[1]))
        return torch.cat([self._reduction(part) for part in z.split(size)])

    def _whitened_expansion(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The arguments of `mean_square` that give the reduction. Whitening by S makes the trace q such squares."""
        points = self.posterior.at(z)
        loadings, coefficients = self.posterior.expansion(points)
        with_update, whiten = self.process.innovations(points)
        if with_update is not None:
            coefficients = pad(coefficients, (self.update_kernels, 0)) - with_update @ self.update_expansion
        return z[..., : self.d], whiten(_block_diagonal(loadings)), whiten(coefficients)

    @cached_property
    def _spectral_suffices(self) -> bool:
        """Whether to save time by skipping the closed form: it is inaccurate at most probes, and `Spectral` agrees."""
        t = self.posterior.runs.z[:, self.d :].detach()
        probes = t.new_tensor(sobol(_PROBES // 2, self.d + t.shape[1]))
        probes[:, self.d :] = torch.lerp(t.amin(0), t.amax(0), probes[:, self.d :])
        with torch.no_grad():
            terms = self._whitened_expansion(probes[:, None])
            value, rounding = self.closed_form.mean_square(*terms), _rounding_bound(*terms[1:])
            if (rounding > _MAX_ROUNDING * value).double().mean() < 0.5:
                return False
            difference = (self.spectral.mean_square(*terms) - value).abs()
            return bool((difference < rounding.maximum(_MAX_ROUNDING * value)).all())

    def _reduction(self, z: Tensor) -> Tensor:
        x, loadings, coefficients = self._whitened_expansion(z)
        if self.converged or self._spectral_suffices:
            return self.spectral.mean_square(x, loadings, coefficients)
        value = self.closed_form.mean_square(x, loadings, coefficients)
        rounding = _rounding_bound(loadings, coefficients)
        inaccurate = rounding > _MAX_ROUNDING * value
        if inaccurate.any():
            stable = self.spectral.mean_square(x[inaccurate], loadings[inaccurate], coefficients[inaccurate])
            # Both are lower bounds, so the larger is the closer.
            value = value.index_put((inaccurate,), torch.maximum(stable, (value - rounding)[inaccurate]))
        return value


def _block_diagonal(loadings: Tensor) -> Tensor:
    """From each of q rows' `... x q x parts` weights on its own kernels, its weights on the kernels of all q."""
    q = loadings.shape[-2]
    return loadings if q == 1 else (torch.eye(q).to(loadings)[..., None] * loadings[..., None, :]).flatten(-2)
