"""The restricted (REML) likelihood, with its analytic gradient and average information matrix."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from gpy_mufi.kriging.blocks import Derivative, LazyDerivatives, lower_triangle
from gpy_mufi.kriging.covariance import Covariance
from gpy_mufi.kriging.factorisation import Kriging
from gpy_mufi.kriging.parameters import Values
from gpy_mufi.kriging.runs import Runs

_MIN_VARIANCE = 1e-28  # of standardised outputs: constant data would otherwise have an infinite likelihood


class Evaluation(NamedTuple):
    """A loss at `b x k` vectors `theta`, with its `b x k` gradient and a `b x k x k` approximation to its Hessian.

    The loss is infinite where the covariance is singular.
    """

    theta: Tensor
    loss: Tensor
    gradient: Tensor
    curvature: Tensor

    def select(self, rows: Tensor | slice) -> "Evaluation":
        """A part of the batch."""
        return Evaluation(*(field[rows] for field in self))


class RestrictedLikelihood:
    """The negative restricted log likelihood of a set of runs.

    With `P` the precision, `α = P y` and `K_i` the derivative of the covariance, the gradient is
    `½ (tr P K_i − αᵀ K_i α)`. The curvature is the average information `½ (K_i α)ᵀ P (K_j α)` of Gilmour, Thompson
    and Cullis (1995), which costs only O(n²) more.

    With pooled outputs `Y`, the product `Y Yᵀ` takes the place of `y yᵀ`. The curvature is that of `y`, rescaled.
    """

    def __init__(self, covariance: Covariance, runs: Runs) -> None:
        self.covariance, self.runs = covariance, runs
        self.degrees_of_freedom = len(runs.y) - runs.basis.shape[-1]
        self.noisy = bool(runs.noise.any())
        self.blocks = lower_triangle(covariance.spec, runs.z)

    def __call__(self, theta: Tensor, profile: bool = True, with_curvature: bool = True) -> Evaluation:
        """Evaluate `b x k` vectors. With `profile`, and no known noise, the variance is replaced by its estimate."""
        runs, layout = self.runs, self.covariance.layout
        values = layout.values(theta)
        nugget, noise = values["nugget"], runs.noise / values["variance"]
        kriging, singular, derivatives = self._factorise(values, nugget + noise)

        residuals = kriging.residual if runs.pooled is None else kriging.contrasts(runs.pooled)
        sum_of_squares = residuals.square().sum((1, 2))[:, None]
        if profile and not self.noisy:
            theta = theta.clone()
            theta[:, layout["variance"]] = (sum_of_squares / self.degrees_of_freedom).clamp_min(_MIN_VARIANCE).log()
        variance = theta[:, layout["variance"]].exp()
        chi_square = sum_of_squares / variance
        deviance = chi_square + self.degrees_of_freedom * (2 * math.pi * variance).log()
        loss = 0.5 * (deviance.squeeze(-1) + kriging.log_determinant())

        # The gradient is ½ Σ weights ∘ K_i. For the variance and the nugget, that needs only the diagonal.
        alphas = kriging.back_substitute(residuals) / variance.sqrt()[..., None]
        weights = kriging.precision().baddbmm_(alphas, alphas.mT, alpha=-1)
        diagonal = weights.diagonal(dim1=1, dim2=2)
        if runs.pooled is not None:
            alphas = kriging.back_substitute(kriging.residual) / variance.sqrt()[..., None]
        alpha = alphas.squeeze(-1)
        traces, products = self._contract(derivatives, weights, alpha if with_curvature else None)
        traces[:, layout["variance"]] = self.degrees_of_freedom - chi_square - (diagonal * noise).sum(-1, keepdim=True)
        traces[:, layout["nugget"]] = (diagonal * nugget).sum(-1, keepdim=True)
        gradient = 0.5 * traces
        curvature = traces.new_zeros(len(theta), 0, 0)
        if products is not None:
            products[:, layout["variance"]] = (runs.y / variance.sqrt() - noise * alpha)[:, None]
            products[:, layout["nugget"]] = (nugget * alpha)[:, None]
            whitened = kriging.contrasts(products.mT)
            curvature = 0.5 * whitened.mT @ whitened

        if runs.pooled is not None and with_curvature:
            curvature *= (sum_of_squares / kriging.residual.square().sum(1).clamp_min(1e-300))[..., None]

        failed = singular | ~(loss + gradient.sum(-1) + curvature.sum((1, 2))).isfinite()
        if failed.any():
            theta = theta.nan_to_num(0.0, 0.0, 0.0)
            loss[failed], gradient[failed], curvature[failed] = math.inf, 0.0, 0.0
        return Evaluation(theta, loss, gradient, curvature)

    def _factorise(self, values: Values, diagonal: Tensor) -> tuple[Kriging, Tensor, list[tuple[LazyDerivatives, ...]]]:
        """The factorisation, a mask of the singular matrices in the batch, and each block's derivatives."""
        b, n = diagonal.shape
        values = {name: value[..., None, None] for name, value in values.items()}
        matrix = diagonal.new_zeros(b, n, n)
        derivatives = []
        for block in self.blocks:
            entries, lazy = zip(*(term.with_gradients(values, block) for term in self.covariance.terms), strict=True)
            matrix[:, None, block.rows, : block.rows.stop] = sum(entries[1:], entries[0])
            derivatives.append(lazy)
        matrix.diagonal(dim1=1, dim2=2).add_(diagonal)
        # LAPACK wants column order, in which the filled triangle is the upper one.
        upper, status = torch.linalg.cholesky_ex(matrix.mT, upper=True)
        singular = status > 0
        if singular.any():
            upper[singular] = torch.eye(n).to(upper)
        return Kriging(upper.mT, self.runs.basis, self.runs.y), singular, derivatives

    def _contract(
        self, lazy_derivatives: list[tuple[LazyDerivatives, ...]], weights: Tensor, alpha: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        """The `b x k` traces `Σ weights ∘ K_i` and, given `alpha`, the `b x k x n` products `K_i α`.

        Both are left at 0 for the variance and the nugget. Each block's derivatives are freed once they are used.
        """
        b, n, _ = weights.shape
        layout = self.covariance.layout
        traces, products = weights.new_zeros(()), None
        for block in reversed(self.blocks):
            derivatives = [derivative for compute in lazy_derivatives.pop() for derivative in compute()]
            rows = block.rows
            block_weights = weights[:, None, rows, : rows.stop].clone(memory_format=torch.contiguous_format)
            block_weights[..., : rows.start] *= 2  # to count the same entries above the diagonal
            if alpha is None:
                commons = {derivative.common for derivative in derivatives}
                weighted = {common: (block_weights * common).view(b, -1, 1) for common in commons}
                traces = traces + torch.cat([d.parts.flatten(-2) @ weighted[d.common] for d in derivatives], 1)
                continue
            # Derivatives that have the same `parts` for the whole batch are contracted with them together.
            groups: dict[Tensor | None, list[Derivative]] = {}
            for derivative in derivatives:
                groups.setdefault(derivative.parts if derivative.parts.dim() == 3 else None, []).append(derivative)
            derivatives = [derivative for group in groups.values() for derivative in group]
            results = [_contract_block(group, parts, block_weights, alpha, rows) for parts, group in groups.items()]
            block_traces, block_products = (torch.cat(part, 1) for part in zip(*results, strict=True))
            traces = traces + block_traces
            products = pad(block_products, (0, n - rows.stop)) + (0.0 if products is None else products)

        # All blocks have the same names and scales. Several terms may add to one parameter's derivative.
        ones = weights.new_ones(b, layout.size, 1)
        scale = torch.cat([ones[:, layout[d.name]] if d.scale is None else d.scale[..., 0] for d in derivatives], 1)
        entries = range(layout.size)
        indices = torch.tensor([i for d in derivatives for i in entries[layout[d.name]]], device=weights.device)

        def in_theta_order(rows: Tensor) -> Tensor:
            return rows.new_zeros(b, layout.size, rows.shape[-1]).index_add_(1, indices, rows * scale)

        return in_theta_order(traces).squeeze(-1), None if products is None else in_theta_order(products)

    def differentiable_loss(self, theta: Tensor) -> Tensor:
        """The loss at `b x k` vectors, for which autograd uses the analytic gradient."""
        return _Loss.apply(theta, self)


def _contract_block(
    derivatives: list[Derivative], parts: Tensor | None, weights: Tensor, alpha: Tensor, rows: slice
) -> tuple[Tensor, Tensor]:
    """One block's share of the `b x k x 1` traces, and of the `b x k x columns` products.

    If the derivatives have the same `parts`, these are multiplied in last, so that the derivatives are never formed.
    """
    b, start = len(weights), rows.start
    of_columns, of_rows = alpha[:, None, None, : rows.stop], alpha[:, None, rows, None]
    if parts is None:
        stack = torch.cat([(d.parts * d.common).expand(b, -1, -1, -1) for d in derivatives], 1)
        traces = stack.flatten(2) @ weights.view(b, -1, 1)
        products = (of_columns[:, 0] @ stack.flatten(1, 2).mT).view(stack.shape[:3])
        mirrored = (of_rows.mT @ stack)[:, :, 0, :start] if start else None
    else:
        stack = torch.cat([d.common.expand_as(weights) for d in derivatives], 1)
        traces = ((stack * weights).flatten(2) @ parts.flatten(1).T).view(b, -1, 1)
        products = torch.einsum("bgrc,krc->bgkr", stack * of_columns, parts).flatten(1, 2)
        mirrored = None
        if start:
            mirrored = torch.einsum("bgrc,krc->bgkc", stack[..., :start] * of_rows, parts[..., :start]).flatten(1, 2)
    return traces, products if mirrored is None else torch.cat([mirrored, products], -1)


class _Loss(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, theta: Tensor, likelihood: RestrictedLikelihood) -> Tensor:
        evaluation = likelihood(theta, profile=False, with_curvature=False)
        ctx.save_for_backward(evaluation.gradient)
        return evaluation.loss

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad_output: Tensor) -> tuple[Tensor, None]:
        return grad_output[:, None] * ctx.saved_tensors[0], None
