"""Damped Newton steps for a batch of starts.

The likelihood brings its own curvature, so this needs a fraction of the evaluations of L-BFGS-B. It also has no line
search to be derailed by the rounding noise of a nearly singular covariance.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from gpy_mufi.models.likelihood import Score

_MAX_STEP = 3.0


def restricted(curvature: Tensor, free: Tensor) -> Tensor:
    """The curvature among the free parameters, with the identity in place of the rest."""
    return curvature * (free[:, :, None] & free[:, None, :]) + torch.diag_embed((~free).to(curvature))


def minimise(
    objective: Callable[[Tensor], Score],
    starts: Tensor,
    free: Tensor,
    bounds: tuple[Tensor, Tensor],
    *,
    tolerance: float,
    max_steps: int,
    hopeless: float = torch.inf,
    to_beat: float = torch.inf,
) -> Score:
    """Minimise from each of `b x k` starts, moving only where `free` (`k`, or `b x k`) is true.

    A start is finished once a step promises less than `tolerance`. It is also given up when it trails the best, or the
    loss `to_beat`, by more than `hopeless`, even if it gained at its present pace for ten more steps.
    """
    free = free.expand(starts.shape)
    lower, upper = bounds
    best = objective(torch.where(free, starts.clamp(lower, upper), starts))
    damping = torch.full_like(best.loss, 0.1)
    for _ in range(max_steps):
        theta, loss, gradient, curvature = best
        moving = free & ~((theta <= lower) & (gradient > 0)) & ~((theta >= upper) & (gradient < 0))
        gradient = gradient * moving
        # A variance that fades away has no information left but keeps its slope, which is then its curvature too.
        ridge = damping[:, None] * (1 + gradient.abs()) + 0.3 * gradient.abs()
        system = restricted(curvature, moving) + torch.diag_embed(ridge)
        step = -torch.linalg.solve_ex(system, gradient).result.nan_to_num(0.0, 0.0, 0.0)
        promise = -0.5 * (gradient * step).sum(-1)
        hopeful = loss - 10 * promise < loss.min().clamp_max(to_beat) + hopeless
        active = ((promise > tolerance) & hopeful).nonzero().squeeze(-1)
        if not len(active):
            break
        step = step * (_MAX_STEP / step.abs().amax(-1, keepdim=True)).clamp_max(1.0)
        trial = objective(torch.where(free, (theta + step).clamp(lower, upper), theta)[active])
        gain = (loss[active] - trial.loss) / promise[active]
        damping[active] *= torch.where(gain > 0.75, 0.3, torch.where(gain > 0.25, 1.0, 4.0))
        damping[active] += torch.where(gain > 0, 0.0, 0.3)
        improved = active[gain > 0]
        for part, new in zip(best, trial.select(gain > 0), strict=True):
            part[improved] = new
    return best
