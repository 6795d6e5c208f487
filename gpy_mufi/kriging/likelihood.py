"""The restricted likelihood, with its gradient and curvature."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gpy_mufi.kriging.blocks import Slopes, lower_triangle
from gpy_mufi.kriging.covariance import Covariance
from gpy_mufi.kriging.factorisation import Kriging
from gpy_mufi.kriging.parameters import Values
from gpy_mufi.kriging.runs import Runs

_MIN_VARIANCE = 1e-28  # of standardised outputs: constant data would otherwise have an infinite likelihood


class Evaluation(NamedTuple):
    """A loss to minimise at a batch of `b` parameter vectors. It is infinite where the covariance is singular."""

    theta: Tensor
    loss: Tensor
    gradient: Tensor
    curvature: Tensor

    def select(self, members: Tensor | slice) -> "Evaluation":
        return Evaluation(*(part[members] for part in self))

    def joined(self, *others: "Evaluation") -> "Evaluation":
        return Evaluation(*map(torch.cat, zip(self, *others, strict=True))) if others else self


class RestrictedLikelihood:
    """The negative restricted log likelihood of some runs.

    With `P` the precision, `α = P y` and `K_i` the derivative of the covariance, the gradient is
    `½ (tr P K_i − αᵀ K_i α)`. The curvature is the average information `½ (K_i α)ᵀ P (K_j α)` of Gilmour, Thompson
    and Cullis (1995), which costs only O(n²) more.
    """

    def __init__(self, covariance: Covariance, runs: Runs) -> None:
        self.covariance, self.runs = covariance, runs
        self.degrees_of_freedom = len(runs.y) - runs.basis.shape[-1]
        self.noisy = bool(runs.noise.any())
        self.blocks = lower_triangle(covariance.spec, runs.z)
        self._places: Tensor | None = None  # in `theta`, of the terms' slopes

    def __call__(self, theta: Tensor, profile: bool = True, with_curvature: bool = True) -> Evaluation:
        """The score at `b x k` vectors. With `profile`, and no known noise, the variance is set to its best value."""
        runs, layout = self.runs, self.covariance.layout
        values = layout.values(theta)
        nugget, noise = values["nugget"], runs.noise / values["variance"]
        kriging, singular, slopes = self._factorise(values, nugget + noise)

        misfit = kriging.residual.square().sum(1)
        if profile and not self.noisy:
            theta = theta.clone()
            theta[:, layout["variance"]] = (misfit / self.degrees_of_freedom).clamp_min(_MIN_VARIANCE).log()
        variance = theta[:, layout["variance"]].exp()
        deviance = misfit / variance + self.degrees_of_freedom * (2 * math.pi * variance).log()
        loss = 0.5 * (deviance.squeeze(-1) + kriging.log_determinant())

        # The gradient is ½ Σ weights ∘ K_i. The variance and the nugget need no blocks for that.
        alpha = kriging.back_substitute(kriging.residual).squeeze(-1) / variance.sqrt()
        weights = kriging.precision().baddbmm_(alpha[..., None], alpha[:, None], alpha=-1)
        diagonal = weights.diagonal(dim1=1, dim2=2)
        sums, images = self._contract(slopes, weights, alpha if with_curvature else None)
        sums[:, layout["variance"]] = (
            self.degrees_of_freedom - misfit / variance - (diagonal * noise).sum(-1, keepdim=True)
        )
        sums[:, layout["nugget"]] = (diagonal * nugget).sum(-1, keepdim=True)
        gradient, curvature = 0.5 * sums, sums.new_zeros(len(theta), 0, 0)
        if images is not None:
            images[:, layout["variance"]] = (runs.y / variance.sqrt() - noise * alpha)[:, None]
            images[:, layout["nugget"]] = (nugget * alpha)[:, None]
            white = kriging.contrasts(images.mT)
            curvature = 0.5 * white.mT @ white

        sound = ~singular & (loss + gradient.sum(-1) + curvature.sum((1, 2))).isfinite()
        if not sound.all():
            theta = theta.nan_to_num(0.0, 0.0, 0.0)
            loss[~sound], gradient[~sound], curvature[~sound] = math.inf, 0.0, 0.0
        return Evaluation(theta, loss, gradient, curvature)

    def _factorise(self, values: Values, diagonal: Tensor) -> tuple[Kriging, Tensor, list[list[Slopes]]]:
        """The factorisation, where it failed, and each block's derivatives."""
        b, n = diagonal.shape
        shaped = {name: value[..., None, None] for name, value in values.items()}
        matrix, slopes = diagonal.new_zeros(b, n, n), []
        for block in self.blocks:
            entries, derivatives = zip(
                *(term.with_gradients(shaped, block) for term in self.covariance.terms), strict=True
            )
            matrix[:, None, block.rows, : block.rows.stop] = sum(entries[1:], entries[0])
            slopes.append(list(derivatives))
        matrix.diagonal(dim1=1, dim2=2).add_(diagonal)
        # LAPACK wants column order, in which the filled triangle is the upper one.
        upper, failed = torch.linalg.cholesky_ex(matrix.mT, upper=True)
        root, singular = upper.mT, failed > 0
        if singular.any():
            root[singular] = torch.eye(n).to(root)
        return Kriging(root, self.runs.basis, self.runs.y), singular, slopes

    def _contract(
        self, slopes: list[list[Slopes]], weights: Tensor, alpha: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        """For each entry of `theta`, the terms' part of `Σ weights ∘ K_i` and, given `alpha`, of `K_i α`."""
        (b, n, _), layout = weights.shape, self.covariance.layout
        sums, images = weights.new_zeros(()), None
        for block in reversed(self.blocks):
            found = [slope for derivatives in slopes.pop() for slope in derivatives()]
            sizes, rows = [layout.sizes[slope.name] for slope in found], block.rows
            own = weights[:, None, rows, : rows.stop].clone(memory_format=torch.contiguous_format)
            own[..., : rows.start] *= 2  # these entries stand for their mirror images too
            if alpha is None:
                weighted = {id(common): (own * common).view(b, -1, 1) for common in {s.common for s in found}}
                sums = sums + torch.cat([s.parts.flatten(-2) @ weighted[id(s.common)] for s in found], 1)
                continue
            stack = own.new_empty(b, sum(sizes), *own.shape[2:])
            for slope, part in zip(found, stack.split(sizes, 1), strict=True):
                torch.mul(slope.parts, slope.common, out=part)
            sums = sums + stack.flatten(2) @ own.view(b, -1, 1)
            images = own.new_zeros(b, sum(sizes), n) if images is None else images
            images[:, :, rows] += (alpha[:, None, : rows.stop] @ stack.flatten(1, 2).mT).view(stack.shape[:3])
            if rows.start:
                images[:, :, : rows.start] += (alpha[:, None, None, rows] @ stack)[:, :, 0, : rows.start]

        one = weights.new_ones(b, 1, 1)
        scales = [
            one.expand(-1, k, 1) if s.scale is None else s.scale[..., 0] for s, k in zip(found, sizes, strict=True)
        ]
        scale = torch.cat(scales, 1)
        if self._places is None:
            self._places = torch.cat([torch.arange(layout.size, device=weights.device)[layout[s.name]] for s in found])
        places = self._places

        def by_entry(parts: Tensor) -> Tensor:
            return parts.new_zeros(b, layout.size, parts.shape[-1]).index_add_(1, places, parts * scale)

        return by_entry(sums).squeeze(-1), None if images is None else by_entry(images)

    def differentiable_loss(self, theta: Tensor) -> Tensor:
        """The loss at `b x k` vectors, with the written gradient handed to autograd."""
        return _Loss.apply(theta, self)


class _Loss(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, theta: Tensor, likelihood: RestrictedLikelihood) -> Tensor:
        score = likelihood(theta, profile=False, with_curvature=False)
        ctx.save_for_backward(score.gradient)
        return score.loss

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor, None]:
        return outer[:, None] * ctx.saved_tensors[0], None
