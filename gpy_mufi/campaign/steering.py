"""Keeping away from runs that have been tried, and from where runs fail."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from gpy_mufi.campaign.ledger import Ledger, Run
from gpy_mufi.models.domain import Domain
from gpy_mufi.spaces.design_space import Point

_CAUTION = 4  # a chance p of success counts as p⁴: the variance where runs fail never falls, and keeps beckoning
# So many failures on meshes coarser than any success turn the design away, and then all runs.
_DOUBTED, _RULED_OUT = 2, 4
_STEP = 0.15  # in the logarithm of the mesh size. It is small, because the fault may lie elsewhere
_RELEVANCE = (1.0, 0.1, 0.003)  # the weights in a distance of a column that matters, matters little, and does not
_MOST_PROBES = 200  # runs by whose outcomes those weights are chosen


class Steering:
    """What the runs so far say of where not to go."""

    def __init__(self, ledger: Ledger, search: Domain) -> None:
        self.ledger, self.search = ledger, search
        # An excused failure speaks of the set-up, and not of its place.
        self._informative = [run for run in ledger.runs if run.status != "failed" or run.id not in ledger.excused]
        self._done, self._failed = ledger.having("done"), [run for run in self._informative if run.status == "failed"]

    def _rows(self, points: list[Point]) -> Tensor:
        return torch.from_numpy(self.ledger.space.rows(points))

    def _where(self, runs: list[Run]) -> Tensor:
        return self._rows([run.point for run in runs])

    @cached_property
    def taken(self) -> Tensor:
        """Every row that has been asked for or run."""
        return self._rows([point for run in self._informative for point in (run.point, run.asked)])

    def avoided(self) -> Tensor:
        """The rows that were asked for, and gave no result there."""
        return self._rows([run.asked for run in self._informative if run.asked != run.point or run.reason])

    def pending(self) -> Tensor:
        """The runs under way. A failed or wasted run counts for good, so that its uncertainty attracts no others.

        A run is wasted if the solver moved it onto an earlier run, as a mesher with few meshes does.
        """
        first: dict[tuple, Run] = {}
        repeats = [run for run in self._done if first.setdefault(tuple(run.point.values()), run) is not run]
        wasted = [run.asked for run in repeats if run.asked != run.point]
        return torch.cat([self._where(self.ledger.having("pending") + self._failed), self._rows(wasted)])

    def too_coarse(self, X: Tensor, count: int = _DOUBTED) -> Tensor:
        """Whether each row's mesh is about as coarse as `count` that failed, with no success that coarse."""
        failed = self.ledger.having("failed") if self._failed else []  # excused ones count once there is a new one
        rows = (X, self._where(self._done), self._where(failed))
        sizes, successes, failures = (part[..., self.search.d :].log().sum(-1) for part in rows)
        coarsest = successes.max() if len(successes) else -torch.inf
        beyond = failures[failures > coarsest].sort().values
        if len(beyond) < count:
            return torch.zeros_like(sizes, dtype=torch.bool)
        return (sizes > beyond[count - 1] - _STEP) & (sizes > coarsest)

    def ruled_out(self, X: Tensor) -> Tensor:
        return self.too_coarse(X, _RULED_OUT)

    def success(self) -> Callable[[Tensor], Tensor] | None:
        """A cautious chance of success at any rows, or None if no run has failed."""
        if not self._failed:
            return None
        cube = self.search.to_cube(self._where(self._done + self._failed))
        succeeded = (torch.arange(len(cube)) < len(self._done)).to(cube)
        relevance = _relevance(cube, succeeded)

        def chance(X: Tensor) -> Tensor:
            squares = (self.search.to_cube(X)[..., None, :] - cube) ** 2
            return _share_of_successes(squares, relevance, succeeded) ** _CAUTION * ~self.ruled_out(X)

        return chance


def _share_of_successes(squares: Tensor, relevance: Tensor, succeeded: Tensor) -> Tensor:
    """Shepard's inverse-distance mean of the outcomes, from `... x n x k` squared differences."""
    return (-2 * (squares @ relevance + 1e-10).log()).softmax(-1) @ succeeded


def _relevance(cube: Tensor, succeeded: Tensor) -> Tensor:
    """Failures mostly hang on a few columns. Each gets the weight that best predicts every outcome from the rest."""
    relevance = cube.new_ones(cube.shape[1])
    probes = torch.arange(0, len(cube), len(cube) // _MOST_PROBES + 1)
    squares = (cube[probes, None] - cube) ** 2
    squares[torch.arange(len(probes)), probes] = 1e12

    def misfit(column: int, weight: float) -> float:
        relevance[column] = weight
        return float((_share_of_successes(squares, relevance, succeeded) - succeeded[probes]).square().sum())

    for column in [*range(len(relevance))] * 2:
        relevance[column] = min(_RELEVANCE, key=lambda weight: misfit(column, weight))
    return relevance
