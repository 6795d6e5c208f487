"""Functions drawn from a posterior, for Thompson sampling and for sensitivity analysis."""

from typing import Any

import torch
from botorch.sampling.pathwise import SamplePath
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from torch import Tensor

from gpy_mufi.models.base import KrigingModel
from gpy_mufi.models.domain import sobol

_EXACT_ANCHORS, _OTHER_ANCHORS = 768, 256
_RESOLVED = 1e-9  # a direction with a smaller share of the largest variance is rounding
_CHUNK = 512


class PosteriorPaths(SamplePath):
    """Joint draws at many anchor points, mostly at t = 0, each continued by its conditional mean.

    Random features would miss the rare high frequencies that hold all the variance of a good surrogate. These paths
    have the posterior's covariance wherever the anchors resolve it, for any kernel.
    """

    def __init__(self, model: KrigingModel, sample_shape: torch.Size, generator: torch.Generator | None = None) -> None:
        super().__init__()
        if model.batch_shape:
            raise ValueError("Paths need a model without batch dimensions. Sample fantasy models through posterior.")
        self.model, self.sample_shape, domain = model, torch.Size(sample_shape), model.domain
        with torch.no_grad():
            self.process = process = model.process()
            cube = sobol(_EXACT_ANCHORS + _OTHER_ANCHORS, domain.d + domain.m, model.bounds)
            x = torch.from_numpy(domain.space.across((1.02 * cube[:, : domain.d] - 0.01).clamp(0, 1).cpu().numpy()))
            t = cube[:, domain.d :] * model.bounds[1, domain.fidelities]
            t[:_EXACT_ANCHORS] = 0.0
            self.anchors = domain(domain.rows(x.to(t), t))
            variances, directions = torch.linalg.eigh(process.between(self.anchors, self.anchors))
            resolved = variances > max(_RESOLVED * variances[-1], -10 * variances[0])
            normals = torch.randn(int(resolved.sum()), self.sample_shape.numel(), dtype=t.dtype, generator=generator)
            self.weights = directions[:, resolved] / variances[resolved].sqrt() @ normals.to(t)
            sites = process.posterior.at(self.anchors)
            self.on_features = (sites.features * process.posterior.signs).flatten(1).T @ self.weights
            self.on_links = (
                None if process.update is None else process.update.whitened_covariance(sites).T @ self.weights
            )

    def _at(self, z: Tensor) -> Tensor:
        posterior, update, sites = self.process.posterior, self.process.update, self.process.posterior.at(z)
        values = sites.mean[:, None] + posterior.prior(z, self.anchors) @ self.weights
        values = values + sites.features.flatten(1) @ self.on_features
        return (
            values
            if update is None
            else values + update.whitened_covariance(sites) @ (update.whitened_residual - self.on_links)
        )

    def forward(self, x: Tensor) -> Tensor:
        """All paths at `... x q x (d + m)` rows. As in BoTorch, `sample_shape` broadcasts against the batch."""
        model = self.model
        z = model.domain(model.domain.checked("X", x))
        values = torch.cat([self._at(part) for part in z.flatten(0, -2).split(_CHUNK)]).view(*z.shape[:-1], -1)
        batch = torch.broadcast_shapes(z.shape[:-2], self.sample_shape)
        own = (
            torch.arange(values.shape[-1], device=z.device)
            .view(*self.sample_shape, 1, 1)
            .expand(*batch, z.shape[-2], 1)
        )
        values = values.expand(*batch, *values.shape[-2:]).gather(-1, own).squeeze(-1)
        return model.in_users_units(model.output_offset + model.output_scale * values)

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        """The members of a fit are averaged, so there is no ensemble."""


@DrawMatheronPaths.register(KrigingModel)
def _draw_paths(model: KrigingModel, *, sample_shape: torch.Size, **unused: Any) -> PosteriorPaths:
    return PosteriorPaths(model, sample_shape)
