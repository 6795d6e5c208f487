"""Projected Newton steps with Levenberg-Marquardt damping, for a batch of starts inside a box.

It is hand-written for speed, since a campaign refits after every run. No library that was tried combines a batch of
starts, the curvature that the likelihood supplies, and the pruning of starts that fall behind. These are whole fits to
20 to 93 runs of ten yardstick problems, relative to this optimiser, with the parameters scaled by their curvature for
L-BFGS-B. The time is a geometric mean.

    optimiser                                     limit on steps    CPU time    log evidence: median, range
    BoTorch's batched L-BFGS-B                    the same          2.0 times   0.0, from -8.8 to +1.4
    BoTorch's batched L-BFGS-B                    5 times           2.8 times   0.0, from -1.6 to +1.4
    SciPy's L-BFGS-B                              5 times           5.8 times   0.0, from -1.6 to +1.4
    SciPy's trust-constr, with the curvature      2 times           15 times    0.0, from -5.1 to +2.7
"""

from collections.abc import Callable

import torch
from torch import Tensor

from gpy_mufi.kriging.likelihood import Evaluation

_MAX_STEP = 3.0  # in any entry of theta, which is a factor of 20: the curvature is no guide beyond that
_INITIAL_DAMPING = 0.1  # small beside the curvature of any parameter that the runs determine
_MIN_RIDGE = 0.3  # times the gradient. A variance that tends to 0 loses its curvature faster than its gradient
_LOOKAHEAD_STEPS = 10  # a start's present progress is extrapolated this far, to see whether it can catch up
# Marquardt's rule adapts the damping to the gain ratio, which is the actual decrease over the predicted one.
_GOOD_GAIN = 0.75  # above this, the quadratic model holds
_POOR_GAIN = 0.25  # below this, it does not
_DAMPING_DECREASE = 0.3  # the factor after a good step
_DAMPING_INCREASE = 4.0  # the factor after a poor step
_REJECTION_DAMPING = 0.3  # added after a rejected step, so that a tiny damping recovers at once


def restricted(curvature: Tensor, free: Tensor) -> Tensor:
    """The curvature among the free parameters, with the identity matrix in place of the rest."""
    return curvature * (free[:, :, None] & free[:, None, :]) + torch.diag_embed((~free).to(curvature))


def minimise(
    objective: Callable[[Tensor], Evaluation],
    starts: Tensor,
    free: Tensor,
    bounds: tuple[Tensor, Tensor],
    tolerance: float,
    max_steps: int,
    margin: float = torch.inf,
    incumbent: float = torch.inf,
) -> Evaluation:
    """Minimise from each of `b x k` starts, moving only where `free` (`k`, or `b x k`) is true.

    A start has converged once its next step is predicted to gain less than `tolerance`. It is pruned if it would
    still trail the best start, or the `incumbent` loss, by more than `margin` after ten more steps with that gain.

    Returns:
        The lowest evaluation that each start has reached.
    """
    free = free.expand(starts.shape)
    lower, upper = bounds
    best = objective(torch.where(free, starts.clamp(lower, upper), starts))
    damping = torch.full_like(best.loss, _INITIAL_DAMPING)
    for _ in range(max_steps):
        theta, loss, gradient, curvature = best
        moving = free & ~((theta <= lower) & (gradient > 0)) & ~((theta >= upper) & (gradient < 0))
        gradient = gradient * moving
        ridge = damping[:, None] * (1 + gradient.abs()) + _MIN_RIDGE * gradient.abs()
        system = restricted(curvature, moving) + torch.diag_embed(ridge)
        step = -torch.linalg.solve_ex(system, gradient).result.nan_to_num(0.0, 0.0, 0.0)
        predicted = -0.5 * (gradient * step).sum(-1)
        competitive = loss - _LOOKAHEAD_STEPS * predicted < loss.min().clamp_max(incumbent) + margin
        active = ((predicted > tolerance) & competitive).nonzero().squeeze(-1)
        if not len(active):
            break
        step = step * (_MAX_STEP / step.abs().amax(-1, keepdim=True)).clamp_max(1.0)
        trial = objective(torch.where(free, (theta + step).clamp(lower, upper), theta)[active])
        gain = (loss[active] - trial.loss) / predicted[active]
        accepted = gain > 0
        unless_good = torch.where(gain > _POOR_GAIN, 1.0, _DAMPING_INCREASE)
        damping[active] *= torch.where(gain > _GOOD_GAIN, _DAMPING_DECREASE, unless_good)
        damping[active] += torch.where(accepted, 0.0, _REJECTION_DAMPING)
        for field, new in zip(best, trial.select(accepted), strict=True):
            field[active[accepted]] = new
    return best
