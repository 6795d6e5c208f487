"""Aligning a field on a line, so that a front that moves with the inputs stays in one place.

A run's graph is a curve. Its points are spaced evenly in arc length, measured as the distance along the line plus the
variation of the value. So a front takes the same points in every run, wherever it lies and however far the mesh smears
it, and its position and its width become numbers to learn. This is the displacement interpolation of optimal
transport, applied to the field's gradient (Rim and Mandli, 2018).
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.interpolate import PchipInterpolator
from scipy.optimize import isotonic_regression
from scipy.special import ndtri
from torch import Tensor

from gpy_mufi.fields.components import principal_components
from gpy_mufi.fields.interpolation import FieldRuns, conflicts

_POINTS_PER_NODE = 2  # of the finest mesh: half of a curve's points follow the line, and half the variation
_MAX_POINTS = 2048  # of a curve. They gather where the field changes, so this resolves far finer meshes
_SUBDIVISIONS = 4  # straight segments in which the arc length of a cell is measured
_POSITION_WEIGHT = 3.0  # a shift changes the value by the gradient, which where it matters is above the mean
_SHIFTS = 15  # quantiles of the positions' distribution, over which the field is averaged


class Curves(NamedTuple):
    """For each of `n` runs, the `c` positions of its curve times the `position_scale`, and then its `c` values."""

    values: Tensor
    position_scale: float


def to_curves(runs: FieldRuns) -> Curves | None:
    """The runs as curves, or None unless they lie on a line, vary along it, and have one value at each place."""
    if runs.points is None or runs.points.shape[1] != 1:
        return None
    if any(_has_two_values(mesh[:, 0], values) for mesh, values in runs.originals):
        return None
    nodes = max(len(mesh) for mesh, _ in runs.originals)
    ends = np.median([[mesh.min(), mesh.max()] for mesh, _ in runs.originals], 0)
    low, high = min(ends[0], float(runs.points.min())), max(ends[1], float(runs.points.max()))
    if nodes < 2 or low == high:
        return None
    lengths = np.linspace(0, 2, min(_POINTS_PER_NODE * nodes, _MAX_POINTS))
    curves = np.array([_curve(mesh[:, 0], values, low, high, lengths) for mesh, values in runs.originals])
    scale = _POSITION_WEIGHT * float(np.median(np.abs(np.diff(curves[:, 1])).sum(1))) / (high - low)
    if not scale:
        return None
    curves[:, 0] *= scale
    return Curves(torch.from_numpy(curves).flatten(1).to(runs.values), scale)


def _has_two_values(nodes: np.ndarray, values: np.ndarray) -> bool:
    _, first, inverse = np.unique(nodes, return_index=True, return_inverse=True)
    return bool(conflicts(values, values[first][inverse]).any())


def _curve(nodes: np.ndarray, values: np.ndarray, low: float, high: float, lengths: np.ndarray) -> np.ndarray:
    """The positions and values at these arc lengths. The interpolation is monotone, so it adds no variation."""
    nodes, first = np.unique(nodes, return_index=True)
    is_fine = len(nodes) >= _MAX_POINTS  # so that the curve is the coarser
    parts = 1 if is_fine else _SUBDIVISIONS
    positions = np.interp(np.arange(parts * (len(nodes) - 1) + 1) / parts, np.arange(len(nodes)), nodes)
    positions = np.r_[low, positions[(positions > low) & (positions < high)], high]
    values = (
        np.interp(positions, nodes, values[first]) if is_fine else PchipInterpolator(nodes, values[first])(positions)
    )
    variation = np.r_[0, np.abs(np.diff(values)).cumsum()]
    length = (positions - low) / (high - low)
    length += variation / variation[-1] if variation[-1] else length
    return np.array([np.interp(lengths, length, part) for part in (positions, values)])


def from_curves(mean: Tensor, variance: Tensor, position_scale: float, points: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance at `k x 1` points, from those of `n` curves.

    The errors of a curve's positions count as one shift, which is how a front is misplaced. A front that is
    extrapolated past the vertical becomes a jump.
    """
    shifts = ndtri((np.arange(_SHIFTS) + 0.5) / _SHIFTS)
    shifts /= shifts.std()
    targets = (position_scale * points[:, 0]).expand(len(mean), -1).contiguous()
    (positions, values), (position_stds, value_stds) = mean.chunk(2, 1), variance.clamp_min(1e-300).sqrt().chunk(2, 1)
    places = _isotonic(positions)
    central, total, squares = _interpolated(targets, places, values), *torch.zeros(2, *targets.shape).to(mean)
    for shift in shifts.tolist() if variance.any() else ():
        change = _interpolated(targets, _isotonic(positions + shift * position_stds), values) - central
        total, squares = total + change / _SHIFTS, squares + change**2 / _SHIFTS
    # A curve's errors in position and in value go together, so their standard deviations add.
    std = (squares - total**2).clamp_min(1e-300).sqrt() + _interpolated(targets, places, value_stds)
    return central + total, std**2


def _isotonic(rows: Tensor) -> Tensor:
    """The nearest rows that never fall. SciPy finds the blocks to average, and torch keeps the gradient."""
    sizes = [np.diff(isotonic_regression(row).blocks) for row in rows.detach().cpu().numpy()]
    counts = torch.from_numpy(np.concatenate([np.zeros(0, dtype=np.int64), *sizes])).to(rows.device)
    blocks = torch.repeat_interleave(counts)
    return (rows.new_zeros(len(counts)).index_add(0, blocks, rows.flatten()) / counts)[blocks].view_as(rows)


def _interpolated(targets: Tensor, places: Tensor, values: Tensor) -> Tensor:
    """`numpy.interp` for each row."""
    right = torch.searchsorted(places.detach(), targets).clamp(1, places.shape[1] - 1)
    start, end = places.gather(1, right - 1), places.gather(1, right)
    shares = ((targets - start) / torch.where(end > start, end - start, 1.0)).clamp(0, 1)
    return torch.lerp(values.gather(1, right - 1), values.gather(1, right), shares)


def is_promising(curves: Curves, runs: FieldRuns, kept: Tensor, columns: int) -> bool:
    """Whether as many principal components as there are inputs and fidelities leave less of the `kept` runs' curves."""
    assert runs.points is not None
    stride = math.ceil(len(runs.points) / _MAX_POINTS)
    values, points = runs.values[kept, ::stride], runs.points[::stride]
    if len(values) < columns + 2:  # they would leave nothing of either
        return False
    reduced = _truncated(curves.values[kept], columns)
    aligned, _ = from_curves(reduced, torch.zeros_like(reduced), curves.position_scale, points)
    return bool((aligned - values).norm() < (_truncated(values, columns) - values).norm())


def _truncated(Y: Tensor, rank: int) -> Tensor:
    centre, scores, patterns = principal_components(Y, torch.ones_like(Y[:, 0], dtype=torch.bool))
    return centre + scores[:, :rank] @ patterns[:rank]
