"""The posterior variance of the exact solution, averaged over the box of inputs, and what new runs take off it."""

from functools import cached_property

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from gpy_mufi.acquisition.averages import Basis, ClosedForm, Spectral
from gpy_mufi.kriging.process import Process
from gpy_mufi.spaces.sampling import sobol

_EPSILON = torch.finfo(torch.float64).eps
_TRUSTED = 1e-4  # the closed form stands while a (pessimistic) bound on its rounding is below this share of it
_CONVERGED = 1e-5  # once the posterior variance is below this share of the prior's, it never does
_PROBES = 32
_CHUNK = 512  # rows of the basis worked on at once


def _rounding(own: Tensor, coefficients: Tensor) -> Tensor:
    """A bound on the rounding in the closed form."""
    return _EPSILON * (own.abs().sum(-1) + coefficients.abs().sum(-1)).square().sum(-1).detach()


class IntegratedVariance:
    """One process's IMSPE and its reductions, in the model's units.

    The solution basis has a kernel for each part of the solution at each further run, done or pending, then the same
    at each training run, and then the trend's polynomials.
    """

    def __init__(self, process: Process) -> None:
        posterior, update = process.posterior, process.update
        self.process = Process(posterior, update, process.known_noise)  # a twin, so that a cache can let the first die
        self.posterior, self.update, covariance = posterior, update, posterior.covariance
        self.d, self.prior = covariance.d, posterior.solution_variance
        lengthscales = torch.cat([posterior.values[part.lengthscale] for part in covariance.parts])
        x = (posterior.runs.z if update is None else torch.cat([update.sites.z, posterior.runs.z]))[:, : self.d]
        self.basis = Basis(covariance.spec.family, lengthscales, x, posterior.trend.solution_powers(self.d))
        self.further = 0 if update is None else len(update.sites.z) * len(lengthscales)
        if update is not None:
            own, coefficients = posterior.expansion(update.sites)
            self.learned = solve_triangular(update.root, torch.cat([_own_kernels(own), coefficients], -1), upper=False)
        probes = torch.nn.functional.pad(x.new_tensor(sobol(_PROBES, self.d)), (0, covariance.m))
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
        """All features at t = 0, as rows, from rows of values of the solution basis."""
        features = self.posterior.features_of(values[:, self.further :]).flatten(1)
        return features if self.update is None else torch.cat([features, values @ self.learned.T], 1)

    @cached_property
    def total(self) -> Tensor:
        """The IMSPE."""
        signs = self.posterior.signs.flatten()
        if self.update is not None:
            signs = torch.cat([signs, -signs.new_ones(len(self.learned))])
        ceiling = self.prior.new_tensor(torch.inf)
        if not self.converged:
            gram = self.closed_form.gram
            value, rounding = self.prior.clone(), torch.zeros_like(self.prior)
            for unit, row in zip(torch.eye(len(gram)).to(gram).split(_CHUNK), gram.split(_CHUNK), strict=True):
                weights = self._features(unit)
                value += (weights * self._features(row)).sum(0) @ signs
                rounding += _EPSILON * weights.square().sum(0) @ signs.abs()
            if rounding < _TRUSTED * value:
                return value
            ceiling = value + 10 * rounding
        explained = sum(self._features(part).square().sum(0) @ signs for part in self.spectral.basis.T.split(_CHUNK))
        return torch.minimum(self.prior + explained, ceiling).clamp_min(_EPSILON * self.prior)

    def reduction(self, z: Tensor) -> Tensor:
        """`trace(S⁻¹ avg_x[c(Z, x) c(x, Z)])` for `c x q` scaled rows Z, with `S = c(Z, Z) + noise`."""
        size = max(1, self.posterior.chunk // (2 * z.shape[1]))
        return self._reduction(z) if len(z) <= size else torch.cat([self._reduction(part) for part in z.split(size)])

    def _terms(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The arguments of `mean_square` that give the reduction. Whitening by S makes the trace q such squares."""
        sites = self.posterior.at(z)
        own, coefficients = self.posterior.expansion(sites)
        links, whiten = self.process.innovations(sites)
        if links is not None:
            coefficients = torch.nn.functional.pad(coefficients, (self.further, 0)) - links @ self.learned
        return z[..., : self.d], whiten(_own_kernels(own)), whiten(coefficients)

    @cached_property
    def _spectral_suffices(self) -> bool:
        """Whether, at some probes, the closed form is mostly in doubt and the other agrees with it. That saves time."""
        t = self.posterior.runs.z[:, self.d :].detach()
        probes = t.new_tensor(sobol(_PROBES // 2, self.d + t.shape[1]))
        probes[:, self.d :] = torch.lerp(t.amin(0), t.amax(0), probes[:, self.d :])
        with torch.no_grad():
            terms = self._terms(probes[:, None])
            value, rounding = self.closed_form.mean_square(*terms), _rounding(*terms[1:])
            if (rounding > _TRUSTED * value).double().mean() < 0.5:
                return False
            return bool(((self.spectral.mean_square(*terms) - value).abs() < rounding.maximum(_TRUSTED * value)).all())

    def _reduction(self, z: Tensor) -> Tensor:
        x, own, coefficients = self._terms(z)
        if self.converged or self._spectral_suffices:
            return self.spectral.mean_square(x, own, coefficients)
        value = self.closed_form.mean_square(x, own, coefficients)
        rounding = _rounding(own, coefficients)
        doubtful = rounding > _TRUSTED * value
        if doubtful.any():
            stable = self.spectral.mean_square(x[doubtful], own[doubtful], coefficients[doubtful])
            value = value.index_put((doubtful,), torch.maximum(stable, (value - rounding)[doubtful]))
        return value


def _own_kernels(own: Tensor) -> Tensor:
    """From each of q rows' `... x q x parts` weights on its own kernels, its weights on those of all q."""
    return own if own.shape[-2] == 1 else (torch.eye(own.shape[-2]).to(own)[..., None] * own[..., None, :]).flatten(-2)
