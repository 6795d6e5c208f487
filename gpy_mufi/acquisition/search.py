"""Finding the run with the best criterion.

The criterion has many peaks in x, and sharp ridges along every fidelity level that has been run, where a gradient
says nothing. So gradients climb in x and between the ridges, and sweeps over the levels step from ridge to ridge.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from gpy_mufi.acquisition.climb import climb
from gpy_mufi.models.domain import Domain, nearest
from gpy_mufi.spaces.sampling import sobol, stretch_to_faces

RowFunction = Callable[[Tensor], Tensor]

_POOL, _SMALL_POOL, _PLANE_POOL = 384, 256, 1280  # points screened; a plane can still be searched densely
_MANY_RUNS = 80  # from here each value is dear, and the peaks are much alike
_STARTS, _RESTARTS, _SWEPT = 8, 2, 3  # the best points that are climbed from, climbed from again, and swept from
_ROUNDS, _LEAST_GAIN = 3, 5e-3  # of sweeps, for as long as they gain that much in the logarithm
_SWEEP, _RIDGES = 20, 40  # steps across a continuous fidelity, and the most known levels tried beside them
_LADDER = 128  # a longer list of levels is swept coarsely first, then rung by rung around the best
_PEAK_WIDTH, _FIDELITY_WIDTH = 0.4, 0.1  # as shares of the runs' spacing, and of a fidelity's range
_AT_KNOWN_INPUTS, _ON_RIDGES = 0.25, 0.35  # shares of the pool


class CandidateSearch:
    """The search for one run. It remembers every allowed point that it has valued, best first.

    Args:
        domain: Where to search.
        value: The log criterion of `c` rows.
        allowed: Whether each of `c` rows may be run.
        known: The runs that are done or pending.
        taken: The runs that must not be repeated.
    """

    def __init__(self, domain: Domain, value: RowFunction, allowed: RowFunction, known: Tensor, taken: Tensor) -> None:
        self.domain, self.value, self.allowed, self.known, self.taken = domain, value, allowed, known, taken
        self.ridges = [column.clamp(0, 1).unique() for column in domain.to_cube(known)[:, domain.d :].T]
        spacing = len(known) ** (-1 / max(domain.d, 1))
        self.width = known.new_tensor([_PEAK_WIDTH * spacing] * domain.d + [_FIDELITY_WIDTH] * domain.m)
        self.rows, self.values = known[:0], known.new_zeros(0)

    def run(self, seed: int, hints: Tensor | None) -> None:
        """Fill `rows` and `values`. `hints` are inputs near which the criterion is likely to peak."""
        self._try(self._pool(seed, hints))
        if not len(self.values):
            return
        self._climb(self._leaders(_STARTS))
        for _ in range(_ROUNDS):
            before = self.values[0]
            for axis in range(self.domain.d + self.domain.m):
                if discrete := self.domain.discrete_axes.get(axis):
                    self._sweep_levels(axis, discrete.positions)
                elif axis >= self.domain.d:
                    self._sweep_range(axis)
            if self.values[0] < before + _LEAST_GAIN:
                break
            self._climb(self._leaders(_RESTARTS))

    @torch.no_grad()
    def _try(self, cube: Tensor) -> None:
        X = self.domain.runs_at(cube, self.known).unique(dim=0)
        X = X[self.allowed(X) & ~self.domain.is_repeat(X, self.taken)]
        if len(X):
            values = torch.cat([self.values, self.value(X)])
            order = values.argsort(descending=True, stable=True)
            self.rows, self.values = torch.cat([self.rows, X])[order], values[order]

    def _pool(self, seed: int, hints: Tensor | None) -> Tensor:
        """Points that favour what peaks favour: faces of the box, known levels, and known inputs at other levels."""
        d, m = self.domain.d, self.domain.m
        known = self.domain.to_cube(self.known).clamp(0, 1).unique(dim=0)
        count = _SMALL_POOL if len(known) >= _MANY_RUNS else _PLANE_POOL if d == 2 and hints is None else _POOL
        unit_x, unit_t, rest = np.split(sobol(count, d + 3 * m + 1, seed), [d, d + m], axis=1)
        x = known.new_tensor(stretch_to_faces(unit_x, 0.05))  # a tenth of each input's values lie on a face
        t = known.new_tensor(stretch_to_faces(unit_t, 0.25, 0.35))  # the ends of a fidelity's range are favoured more
        kind, level, pick = known.new_tensor(rest).split([m, m, 1], -1)
        chosen = known[(pick[:, 0] / _AT_KNOWN_INPUTS * len(known)).long() % len(known), :d]
        x = torch.where(pick < _AT_KNOWN_INPUTS, chosen, x)
        for j, ridges in enumerate(self.ridges):
            on_ridge = ridges[(level[:, j] * len(ridges)).long()]
            t[:, j] = torch.where(kind[:, j] < _ON_RIDGES, on_ridge, t[:, j])
        t[-1] = 1.0  # the cheapest run is always among them
        pool = torch.cat([x, t], -1)
        if hints is None:
            return pool
        return torch.cat([pool, self.domain.cube_at(hints[torch.arange(count) % len(hints)], t)])

    def _leaders(self, count: int) -> Tensor:
        """The best points that lie apart from each other, in the cube."""
        cube = self.domain.to_cube(self.rows[:_SMALL_POOL]).clamp(0, 1)
        leaders: list[Tensor] = []
        while len(cube) and len(leaders) < count:
            leaders.append(cube[0])
            cube = cube[((cube - cube[0]) / self.width).abs().amax(-1) > 1]
        return torch.stack(leaders)

    def _climb(self, starts: Tensor) -> None:
        listed = [axis in self.domain.discrete_axes for axis in range(self.domain.d + self.domain.m)]
        if all(listed):
            return

        def height(scaled: Tensor) -> Tensor:
            """It has no slope along listed levels, nor across a ridge, so that a climb which starts on one stays."""
            cube = scaled * self.width
            still = cube.new_tensor(listed, dtype=torch.bool).repeat(len(cube), 1)
            for axis, ridges in enumerate(self.ridges, self.domain.d):
                still[:, axis] |= (cube[:, axis] - ridges[nearest(cube[:, axis], ridges)]).abs() < 1e-12
            X = self.domain.from_cube(torch.where(still, cube.detach(), cube))
            return self.value(X).masked_fill(~self.allowed(X.detach()), -math.inf)

        evaluations = 7 + min(self.domain.d, 10)
        self._try(climb(height, starts / self.width, 1 / self.width, evaluations) * self.width)

    def _along(self, leaders: Tensor, axis: int, positions: Tensor) -> None:
        cube = leaders.repeat_interleave(len(positions), 0)
        cube[:, axis] = positions.repeat(len(leaders))
        self._try(cube)

    def _sweep_range(self, axis: int) -> None:
        ridges = self.ridges[axis - self.domain.d]
        steps = torch.linspace(0, 1, _SWEEP + 1).to(ridges)
        self._along(self._leaders(_SWEPT), axis, torch.cat([steps, ridges[:: math.ceil(len(ridges) / _RIDGES)]]))
        best = self._leaders(1)
        self._along(best, axis, (best[0, axis] + (2 * steps - 1) / _SWEEP).clamp(0, 1))

    def _sweep_levels(self, axis: int, rungs: Tensor) -> None:
        while True:
            stride = math.ceil(len(rungs) / _LADDER)
            self._along(self._leaders(_SWEPT), axis, rungs[::stride])
            if stride == 1:
                return
            centre = int(nearest(self._leaders(1)[0, axis], rungs))
            rungs = rungs[max(0, centre - 2 * stride) : centre + 2 * stride]
