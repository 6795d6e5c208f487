"""Training data in the model's units."""

from typing import NamedTuple

import torch
from torch import Tensor

LEAST_REFINEMENT = 1.24  # fidelities within this factor of each other may all be the same mesh
SAME_MESH = 1.05  # a size this much larger is still as fine, since a mesher does not hit the same size twice
NEAR_INPUTS = 0.03  # in widths of the box: close enough to lie on one narrow feature
_LOG_SCALE_RATIO = 100.0  # of the last decile to the first. Deciles, so that no single outlier can produce it
_MIN_THINNING = 1.2  # reducing the runs by less than this factor saves too little


class Runs(NamedTuple):
    """`n` scaled rows, their outputs, their known noise variances, and the trend's basis there.

    If `y` stands for `r` independent outputs that differ only in their variances, as their sum does, `pooled` may hold
    them, `n x r`. They say more about the hyperparameters than `y` does.
    """

    z: Tensor
    y: Tensor
    noise: Tensor
    basis: Tensor
    pooled: Tensor | None = None

    def select(self, rows: Tensor) -> "Runs":
        """The runs at these indices, or under this mask."""
        pooled = None if self.pooled is None else self.pooled[rows]
        return Runs(self.z[rows], self.y[rows], self.noise[rows], self.basis[rows], pooled)

    def standardised(self, offset: Tensor, scale: Tensor) -> "Runs":
        """The runs with the outputs `(y − offset) / scale`."""
        pooled = None if self.pooled is None else self.pooled / scale
        return self._replace(y=(self.y - offset) / scale, noise=self.noise / scale**2, pooled=pooled)

    def thinned(self, size: int) -> "Runs":
        """About `size` runs at even strides. Canonical runs are sorted by fidelity, so all levels keep their share."""
        n = len(self.y)
        if n <= _MIN_THINNING * size:
            return self
        return self.select(torch.linspace(0, n - 1, size).round().long().to(self.y.device))

    def canonical_order(self) -> Tensor:
        """The indices that sort the runs by value, last column first, so that no rounding depends on their order."""
        rows = torch.arange(len(self.y), device=self.y.device)
        for key in (self.y, *self.z.T):
            rows = rows[key[rows].argsort(stable=True)]
        return rows

    def canonical(self) -> "Runs":
        """The runs in their canonical order."""
        return self.select(self.canonical_order())


def standardisation(y: Tensor, offset: float | None = None) -> tuple[Tensor, Tensor]:
    """The outputs' offset (by default their median) and scale. The scale has no floor, so units cannot matter."""
    y = y.detach()
    centre = y.median() if offset is None else y.new_tensor(offset)
    largest = (y - centre).abs().max()
    spread = largest * ((y - centre) / largest).square().mean().sqrt()  # so that no square overflows
    if spread > 0:
        return centre, spread
    return centre, torch.where(centre == 0, 1.0, centre.abs())  # the outputs are constant


def single_level(t: Tensor) -> Tensor:
    """For each of `n x m` fidelities, whether its values may all be the same mesh."""
    return t.amax(0) <= LEAST_REFINEMENT * t.amin(0)


def spans_decades(y: Tensor) -> bool:
    """Whether the outputs are positive and span orders of magnitude, so that the largest are not outliers."""
    return bool(y.min() > 0 and y.quantile(0.9) > _LOG_SCALE_RATIO * y.quantile(0.1))
