"""Learning where runs fail."""

from collections.abc import Callable

import torch
from torch import Tensor

_CAUTION = 4  # a chance p of success counts as p⁴: the variance where runs fail never falls, and keeps beckoning
_STEP = 0.15  # in the logarithm of the mesh size
_RELEVANCE = (1.0, 0.1, 0.003)


def _share_of_successes(squares: Tensor, relevance: Tensor, succeeded: Tensor) -> Tensor:
    """Shepard's inverse-distance mean of the outcomes, from `... x n x k` squared differences."""
    return (-2 * (squares @ relevance + 1e-10).log()).softmax(-1) @ succeeded


def chance_of_success(cube: Tensor, succeeded: Tensor) -> Callable[[Tensor], Tensor]:
    """A cautious chance of success at any points of the unit cube, from `n` runs there and their outcomes (0 or 1).

    Failures mostly hang on a few columns. Each column's weight in the distance is the one that best predicts every
    outcome from the others.
    """
    relevance = cube.new_ones(cube.shape[1])
    probes = torch.arange(0, len(cube), len(cube) // 200 + 1)
    squares = (cube[probes, None] - cube) ** 2
    squares[torch.arange(len(probes)), probes] = 1e12

    def misfit(column: int, weight: float) -> float:
        relevance[column] = weight
        return float((_share_of_successes(squares, relevance, succeeded) - succeeded[probes]).square().sum())

    for column in [*range(len(relevance))] * 2:
        relevance[column] = min(_RELEVANCE, key=lambda weight: misfit(column, weight))
    return lambda points: _share_of_successes((points[..., None, :] - cube) ** 2, relevance, succeeded) ** _CAUTION


def too_coarse(t: Tensor, done: Tensor, failed: Tensor, count: int) -> Tensor:
    """Whether each of `... x m` fidelities is about as coarse as `count` that failed, with no success that coarse.

    It needs no model, and moves in small steps, because the fault may lie elsewhere.
    """
    sizes, successes, failures = (part.log().sum(-1) for part in (t, done, failed))
    coarsest = successes.max() if len(done) else -torch.inf
    beyond = failures[failures > coarsest].sort().values
    if len(beyond) < count:
        return torch.zeros_like(sizes, dtype=torch.bool)
    return (sizes > beyond[count - 1] - _STEP) & (sizes > coarsest)
