"""Projected BFGS ascent in a box from several starts at once, so that each step is one batched evaluation.

Libraries were measured in its place, over 56 calls of `propose` on 28 problems of `benchmarks/yardstick`. The
last three columns compare the criterion at the proposed run.

| optimiser                            | time of a call | over 1% worse | over 1% better | worst case |
|--------------------------------------|----------------|---------------|----------------|------------|
| BoTorch's batched L-BFGS-B           | 1.22 times     | 1 call        | 5 calls        | −1%        |
| the same, with half the iterations   | 0.97 times     | 7 calls       | 4 calls        | −25%       |
| SciPy's L-BFGS-B, on the starts' sum | 1.12 times     | 10 calls      | 3 calls        | −18%       |

So none is both as good and as fast. The batched one also uses SciPy's internals, and BoTorch 0.18 turns it off from
SciPy 1.18 on.
"""

from collections.abc import Callable

import torch
from torch import Tensor

_MIN_GAIN = 1e-3  # a start stops once its next step predicts less. Values are logarithms, so this is 0.1%
_MAX_STEP = 2.0  # in the caller's coordinates, in which peaks are about 1 wide
_BACKTRACK = 0.3  # the factor on a step that failed. It is below a half because there are few evaluations


def maximise(function: Callable[[Tensor], Tensor], starts: Tensor, upper: Tensor, evaluations: int) -> Tensor:
    """Maximise a function locally, between 0 and `upper`.

    Args:
        function: Gives the values of `s x k` points, and minus infinity where a point is not allowed.
        starts: `s x k` allowed points.
        upper: The `k` upper bounds.
        evaluations: The most calls of `function` after the first.

    Returns:
        The `s x k` end points. None is worse than its start.
    """
    x = starts.clone()
    value, gradient = _value_and_gradient(function, x)
    inverse_hessian = torch.eye(x.shape[1]).to(x) / gradient.norm(dim=-1).clamp_min(1.0)[:, None, None]
    step_size = torch.ones_like(value)
    for _ in range(evaluations):
        free = ~((x <= 0) & (gradient < 0)) & ~((x >= upper) & (gradient > 0))  # not held by a bound
        step = (inverse_hessian @ (gradient * free)[..., None]).squeeze(-1) * free
        step *= (step_size * (_MAX_STEP / step.norm(dim=-1)).clamp_max(1.0))[:, None]
        (active,) = ((gradient * step).sum(-1) > _MIN_GAIN).nonzero(as_tuple=True)
        if not len(active):
            break
        trial = (x + step).clamp_min(0).minimum(upper)[active]
        trial_value, trial_gradient = _value_and_gradient(function, trial)
        improved = trial_value > value[active]
        step_size[active] = torch.where(improved, 1.0, _BACKTRACK * step_size[active])
        moved = active[improved]
        gradient_change = (gradient[moved] - trial_gradient[improved]) * free[moved]
        inverse_hessian[moved] = _bfgs_update(inverse_hessian[moved], trial[improved] - x[moved], gradient_change)
        x[moved], value[moved], gradient[moved] = trial[improved], trial_value[improved], trial_gradient[improved]
    return x


@torch.enable_grad()
def _value_and_gradient(function: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    x = x.detach().requires_grad_()
    value = function(x)
    (gradient,) = torch.autograd.grad(value.sum(), x)
    return value.detach(), gradient.nan_to_num(0.0, 0.0, 0.0)


def _bfgs_update(inverse_hessian: Tensor, step: Tensor, gradient_change: Tensor) -> Tensor:
    """Update the negated function's inverse Hessian. Where the curvature condition fails, lengthen the next step."""
    curvature = (step * gradient_change).sum(-1)[:, None, None]
    projection = torch.eye(step.shape[1]).to(step) - step[:, :, None] * gradient_change[:, None] / curvature
    updated = projection @ inverse_hessian @ projection.mT + step[:, :, None] * step[:, None] / curvature
    return torch.where(curvature > 1e-12, updated, inverse_hessian / _BACKTRACK)
