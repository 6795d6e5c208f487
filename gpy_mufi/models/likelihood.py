"""The restricted likelihood, with its gradient and curvature."""

import math
from typing import Any, NamedTuple

import torch
from gpytorch.mlls import MarginalLogLikelihood
from torch import Tensor

from gpy_mufi.models.covariance import Covariance
from gpy_mufi.models.derivatives import Block, Slopes
from gpy_mufi.models.kriging import Kriging

_BLOCK_ENTRIES = 24_000
_KEPT_DISTANCES = 50_000_000  # 400 MB; past that they are worked out again at each use
_MIN_VARIANCE = 1e-28  # of standardised outputs: constant data would otherwise have an infinite likelihood


class Runs(NamedTuple):
    """Training data in the model's units: `n` scaled rows, outputs, known noise variances and the trend's basis."""

    z: Tensor
    y: Tensor
    noise: Tensor
    basis: Tensor

    def select(self, rows: Tensor) -> "Runs":
        return Runs(*(part[rows] for part in self))

    def thinned(self, size: int) -> "Runs":
        """About `size` runs at even strides. Canonical runs are sorted by fidelity, so all levels keep their share."""
        n = len(self.y)
        if n <= 1.2 * size:
            return self
        return self.select(torch.linspace(0, n - 1, size).round().long().to(self.y.device))

    def canonical(self) -> "Runs":
        """The runs sorted by their values, so that no rounding depends on the order in which they came."""
        rows = torch.arange(len(self.y), device=self.y.device)
        for key in (self.y, *self.z.T):
            rows = rows[key[rows].argsort(stable=True)]
        return self.select(rows)


class Score(NamedTuple):
    """A loss to minimise at a batch of `b` parameter vectors. It is infinite where the covariance is singular."""

    theta: Tensor
    loss: Tensor
    gradient: Tensor
    curvature: Tensor

    def select(self, members: Tensor | slice) -> "Score":
        return Score(*(part[members] for part in self))


class RestrictedLikelihood:
    """The negative restricted log likelihood of some runs.

    With `P` the precision, `α = P y` and `K_i` the derivative of the covariance, the gradient is
    `½ (tr P K_i − αᵀ K_i α)`. The curvature is the average information `½ (K_i α)ᵀ P (K_j α)` of Gilmour, Thompson
    and Cullis (1995), which costs only O(n²) more.
    """

    def __init__(self, form: Covariance, runs: Runs) -> None:
        self.form, self.runs = form, runs
        n = len(runs.y)
        self.freedom = n - runs.basis.shape[-1]
        self.noisy = bool(runs.noise.any())
        keep = n * n * form.d / 2 < _KEPT_DISTANCES
        self.blocks, start = [], 0
        while start < n:
            stop = min(n, math.ceil((start + math.sqrt(start**2 + 4 * _BLOCK_ENTRIES)) / 2))
            self.blocks.append(Block(form, runs.z, slice(start, stop), keep))
            start = stop

    def __call__(self, theta: Tensor, profile: bool = True, with_curvature: bool = True) -> Score:
        """The score at `b x k` vectors. With `profile`, and no known noise, the variance is set to its best value."""
        runs, n = self.runs, len(self.runs.y)
        values = self.form.natural(theta)
        shaped = {name: value[..., None, None] for name, value in values.items()}
        noise = runs.noise / values["variance"]
        covariance = theta.new_zeros(len(theta), n, n)
        slopes = []
        for block in self.blocks:
            entries, block_slopes = block(shaped)
            covariance[:, block.rows, : block.rows.stop] = entries.squeeze(1)
            slopes.append(block_slopes)
        covariance.diagonal(dim1=1, dim2=2).add_(values["nugget"] + noise)
        # LAPACK wants column order, in which the filled triangle is the upper one.
        upper, failed = torch.linalg.cholesky_ex(covariance.mT, upper=True)
        root = upper.mT
        if failed.any():
            root[failed > 0] = torch.eye(n).to(root)
        kriging = Kriging(root, runs.basis, runs.y)

        misfit = kriging.residual.square().sum((1, 2))
        if profile and not self.noisy:
            theta = torch.cat([(misfit / self.freedom).clamp_min(_MIN_VARIANCE).log()[:, None], theta[:, 1:]], 1)
        variance = theta[:, 0].exp()
        loss = 0.5 * (misfit / variance + self.freedom * (2 * math.pi * variance).log() + kriging.log_determinant())

        alpha = kriging.back_substitute(kriging.residual).squeeze(-1)
        precision = kriging.precision()
        alpha = alpha / variance.sqrt()[:, None]
        # The gradient is ½ Σ weights ∘ K_i. The first two parameters, variance and nugget, need no blocks.
        weights = precision.baddbmm_(alpha[..., None], alpha[:, None], alpha=-1)
        diagonal = weights.diagonal(dim1=1, dim2=2)
        first = [self.freedom - misfit / variance - (diagonal * noise).sum(-1), (diagonal * values["nugget"]).sum(-1)]
        rest, images, scales = self._contract(slopes, weights, alpha if with_curvature else None)
        gradient = 0.5 * torch.cat([torch.stack(first, -1), rest * scales], -1)
        curvature = gradient.new_zeros(len(theta), 0, 0)
        if with_curvature:
            first = [runs.y / variance.sqrt()[:, None] - noise * alpha, values["nugget"] * alpha]
            white = kriging.contrasts(torch.cat([torch.stack(first, 1), images * scales[..., None]], 1).mT)
            curvature = 0.5 * white.mT @ white
        sound = (failed == 0) & (loss + gradient.sum(-1) + curvature.sum((1, 2))).isfinite()
        if not sound.all():
            theta = theta.nan_to_num(0.0, 0.0, 0.0)
            loss[~sound], gradient[~sound], curvature[~sound] = math.inf, 0.0, 0.0
        return Score(theta, loss, gradient, curvature)

    def _contract(self, slopes: list[Slopes], weights: Tensor, alpha: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """`Σ weights ∘ K_i` and, given `alpha`, `K_i α`, both before their scales, and those scales."""
        b, n, k = len(weights), weights.shape[1], self.form.size - 2
        sums, images, one = weights.new_zeros(b, k), weights.new_zeros(b, k, n), weights.new_ones(b, 1)
        for block in reversed(self.blocks):
            found = slopes.pop()()
            groups = [found[name] for name in list(self.form.sizes)[2:]]
            rows, start, stop = block.rows, block.rows.start, block.rows.stop
            own = weights[:, None, rows, :stop].clone(memory_format=torch.contiguous_format)
            own[..., :start] *= 2  # these entries stand for their mirror images too
            if alpha is None:
                weighted = {id(common): (own * common).view(b, -1, 1) for common in {s.common for s in groups}}
                sums += torch.cat([s.parts.flatten(-2) @ weighted[id(s.common)] for s in groups], 1).squeeze(-1)
                continue
            stack = own.new_empty(b, k, *own.shape[2:])
            for slope, part in zip(groups, stack.split(list(self.form.sizes.values())[2:], 1), strict=True):
                torch.mul(slope.parts, slope.common, out=part)
            sums += (stack.flatten(2) @ own.view(b, -1, 1)).squeeze(-1)
            images[:, :, rows] += (alpha[:, None, :stop] @ stack.flatten(1, 2).mT).view(stack.shape[:3])
            if start:
                images[:, :, :start] += (alpha[:, None, None, rows] @ stack)[:, :, 0, :start]
        scales = [one.expand(-1, s.parts.shape[-3]) if s.scale is None else s.scale.flatten(1) for s in groups]
        return sums, images, torch.cat(scales, 1)


class _Loss(torch.autograd.Function):
    """Hands the written gradient to autograd."""

    @staticmethod
    def forward(ctx: Any, theta: Tensor, likelihood: RestrictedLikelihood) -> Tensor:
        score = likelihood(theta, profile=False, with_curvature=False)
        ctx.save_for_backward(score.gradient)
        return score.loss

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor, None]:
        return outer[:, None] * ctx.saved_tensors[0], None


class RestrictedMarginalLogLikelihood(MarginalLogLikelihood):
    """The restricted (REML) log likelihood of a model's training data, per run and in the user's units.

    `fit_gpytorch_mll` maximises it from several starts, with the variance profiled out. It is differentiable in the
    model's parameters, so any torch optimiser works on it too.

    Example:
        >>> fit_gpytorch_mll(RestrictedMarginalLogLikelihood(model.likelihood, model))
    """

    def forward(self, output: Any = None, target: Tensor | None = None, *args: Any, **kwargs: Any) -> Tensor:
        """The arguments are GPyTorch's convention, `mll(model(train_X), model.train_targets)`, and are optional."""
        model = self.model
        if target is not None and not torch.equal(target.flatten().double(), model.train_targets):
            raise ValueError("This is the likelihood of the model's own targets. Call set_train_data to change them.")
        likelihood = model._restricted_likelihood()
        loss = _Loss.apply(model._theta()[:1], likelihood).squeeze(0)
        return -(loss + likelihood.freedom * model.output_scale.log()) / len(likelihood.runs.y)
