"""Damped Newton steps for a batch of starts.

The likelihood brings its own curvature, so this needs a fraction of the evaluations of L-BFGS-B. It also has no line
search to be derailed by the rounding noise of a nearly singular covariance.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from gpy_mufi.kriging.likelihood import Evaluation

_MAX_STEP = 3.0  # in any entry of theta, which is a factor of 20: the curvature is no guide beyond that
_FIRST_DAMPING = 0.1
_LEAST_RIDGE = 0.3  # times the slope. A variance that fades away has no information left, but keeps its slope
_PACE_STEPS = 10  # how far ahead a start's present pace is followed to see whether it can catch up
# Marquardt's rule: the damping falls after a step that gains most of its promise, and rises after a poor one.
_GOOD_GAIN, _POOR_GAIN = 0.75, 0.25
_RELAX, _STIFFEN, _AFTER_LOSS = 0.3, 4.0, 0.3


def restricted(curvature: Tensor, free: Tensor) -> Tensor:
    """The curvature among the free parameters, with the identity in place of the rest."""
    return curvature * (free[:, :, None] & free[:, None, :]) + torch.diag_embed((~free).to(curvature))


def minimise(
    objective: Callable[[Tensor], Evaluation],
    starts: Tensor,
    free: Tensor,
    bounds: tuple[Tensor, Tensor],
    *,
    tolerance: float,
    max_steps: int,
    hopeless: float = torch.inf,
    to_beat: float = torch.inf,
) -> Evaluation:
    """Minimise from each of `b x k` starts, moving only where `free` (`k`, or `b x k`) is true.

    A start is finished once a step promises less than `tolerance`. It is also given up when it trails the best, or the
    loss `to_beat`, by more than `hopeless`, even if it gained at its present pace for ten more steps.
    """
    free = free.expand(starts.shape)
    lower, upper = bounds
    best = objective(torch.where(free, starts.clamp(lower, upper), starts))
    damping = torch.full_like(best.loss, _FIRST_DAMPING)
    for _ in range(max_steps):
        theta, loss, gradient, curvature = best
        moving = free & ~((theta <= lower) & (gradient > 0)) & ~((theta >= upper) & (gradient < 0))
        gradient = gradient * moving
        ridge = damping[:, None] * (1 + gradient.abs()) + _LEAST_RIDGE * gradient.abs()
        system = restricted(curvature, moving) + torch.diag_embed(ridge)
        step = -torch.linalg.solve_ex(system, gradient).result.nan_to_num(0.0, 0.0, 0.0)
        promise = -0.5 * (gradient * step).sum(-1)
        hopeful = loss - _PACE_STEPS * promise < loss.min().clamp_max(to_beat) + hopeless
        active = ((promise > tolerance) & hopeful).nonzero().squeeze(-1)
        if not len(active):
            break
        step = step * (_MAX_STEP / step.abs().amax(-1, keepdim=True)).clamp_max(1.0)
        trial = objective(torch.where(free, (theta + step).clamp(lower, upper), theta)[active])
        gain = (loss[active] - trial.loss) / promise[active]
        damping[active] *= torch.where(gain > _GOOD_GAIN, _RELAX, torch.where(gain > _POOR_GAIN, 1.0, _STIFFEN))
        damping[active] += torch.where(gain > 0, 0.0, _AFTER_LOSS)
        improved = active[gain > 0]
        for part, new in zip(best, trial.select(gain > 0), strict=True):
            part[improved] = new
    return best
