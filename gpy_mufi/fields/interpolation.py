"""Interpolating each run's field from its own mesh onto common points.

That adds an error of its own, which would pass for the solver's if it were of the same order. So the interpolation is
of fourth order or more: a spline on a line, and elsewhere a local polyharmonic spline with a polynomial. Its error is
estimated at each point by the difference from a second interpolant, as in an embedded Runge-Kutta pair.
"""

import hashlib
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.interpolate import PchipInterpolator, make_interp_spline
from scipy.spatial import KDTree
from torch import Tensor

from gpy_mufi.models.arrays import Data, as_float64, as_numpy, column_names_of, select_columns

Interpolator = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # gives the values, and their estimated errors

MAX_VALUES = 250_000_000  # runs times common points: 2 GB, of which a fit holds three copies
_SPLINE_DEGREES = (3, 5, 7)  # the last only estimates the error of the one before
_RESOLVED = 1e-6  # of the range. If straight lines are this near the cubic, its own error is lost in the fit's rounding
_DEGREE = 4  # of the polynomial, where there are enough neighbours for it
NEIGHBOURS = {2: 32, 3: 48}  # a little over twice the polynomial's terms, as such stencils need to be stable
RIDGE = 1e-9  # determines the polynomial where the points lie on a curve or a surface
_MAX_EXTRAPOLATION = 1.5  # how far a common point may lie from a mesh's nearest, in the local spacing
_SAME_VALUE = 1e-6  # two values at one point agree within this fraction of the field's range
_MAX_COMPARED = 24  # runs, and points of each, that decide which mesh gives the common points
CHUNK = 4096  # points at once, which bounds the memory


class FieldRuns(NamedTuple):
    """The fields of `n` runs at `k` common points.

    Attributes:
        values: `n x k`.
        points: `k x dim`, or None if the runs have no coordinates.
        errors: The estimated errors of the interpolation, `n x k`, or None if there was none.
        originals: Each run's own points and values, if it has coordinates.
        axes: The names of the coordinates, if they are known.
    """

    values: Tensor
    points: Tensor | None = None
    errors: Tensor | None = None
    originals: Sequence[tuple[np.ndarray, np.ndarray]] = ()
    axes: Sequence[str] = ()


def on_common_points(
    values: Any,
    coordinates: Any,
    at: Data | None,
    runs: Sequence[str],
    device: torch.device | None = None,
    problems: dict[int, str] | None = None,
) -> FieldRuns:
    """The named runs at the common points. The other arguments are as for `fit_field`.

    A run that cannot be interpolated is an error. Given `problems`, the reason is put there by row, and it is left out.
    """
    if not hasattr(values, "__len__") or len(values) != len(runs):
        raise ValueError(f"values must hold one array for each of the {len(runs)} runs.")
    if hasattr(values, "iloc"):
        values = values.to_numpy()
    if coordinates is None:
        if at is not None:
            raise ValueError("at needs the runs' coordinates too. Without them, all runs share their points.")
        if len({np.shape(run) for run in values}) > 1 or np.ndim(values[0]) != 1:
            raise ValueError("Without coordinates all runs share their points, so values must be n x k.")
        _check_size(len(runs), len(values[0]))
        shared = values if isinstance(values, Tensor) else np.asarray(values)
        return FieldRuns(as_float64("values", shared, device).detach())
    if len(coordinates) != len(runs) or not np.ndim(coordinates[0]):
        raise ValueError(
            f"coordinates must hold one array for each of the {len(runs)} runs, even if they are the same."
        )
    axes = column_names_of(coordinates[0]) or ()
    coordinates = [select_columns("coordinates", mesh, axes) for mesh in coordinates]
    points = _checked_points("at", max(coordinates, key=len) if at is None else select_columns("at", at, axes))
    _check_size(len(runs), len(points))

    runs_by_mesh: dict[bytes, list[int]] = {}
    for i, mesh in enumerate(coordinates):
        digest = hashlib.sha1(_checked_points(f"The coordinates of {runs[i]}", mesh).tobytes()).digest()
        runs_by_mesh.setdefault(digest, []).append(i)
    Y, errors = np.zeros((2, len(runs), len(points)))  # rows that are never written take no memory
    originals = {}
    for rows in runs_by_mesh.values():
        mesh, interpolate = _checked_points("coordinates", coordinates[rows[0]]), None
        for i in rows:
            try:
                interpolate, own = interpolate or interpolator(mesh, points), as_numpy("values", values[i]).ravel()
                Y[i], error = interpolate(own)
            except ValueError as reason:
                message = f"The field of {runs[i]} cannot be used: {str(reason).rstrip('.')}."
                if problems is None:
                    raise ValueError(message) from None
                problems[i] = message
                continue
            originals[i] = mesh, own
            if error.any():
                errors[i] = error
    usable = sorted(originals)
    if len(usable) < len(runs):
        Y, errors = Y[usable], errors[usable]
    return FieldRuns(
        torch.from_numpy(Y).to(device),
        torch.from_numpy(points).to(device),
        torch.from_numpy(errors).to(device) if errors.any() else None,
        [originals[i] for i in usable],
        [str(axis) for axis in axes],
    )


def typical_mesh(meshes: Sequence[np.ndarray]) -> np.ndarray:
    """The mesh with the most points, among those that span about what most do, and cover the points of most."""
    boxes = np.array([[mesh.min(0), mesh.max(0)] for mesh in meshes])
    spacings = np.array([_spacing(mesh) for mesh in meshes])
    tolerance = _MAX_EXTRAPOLATION * np.maximum(spacings, np.median(spacings, 0))
    is_typical = (np.abs(boxes - np.median(boxes, 0)) <= tolerance[:, None]).all((1, 2))
    candidates = sorted(list(itertools.compress(meshes, is_typical)) or meshes, key=len, reverse=True)
    samples = [_outline(mesh) for mesh in meshes[:: len(meshes) // _MAX_COMPARED + 1]]
    return next((mesh for mesh in candidates[:_MAX_COMPARED] if _covers_most(mesh, samples)), candidates[0])


def _outline(mesh: np.ndarray) -> np.ndarray:
    """A mesh's extreme points, and some of the others."""
    return mesh[[*mesh.argmin(0), *mesh.argmax(0), *np.linspace(0, len(mesh) - 1, _MAX_COMPARED).astype(int)]]


def _covers_most(mesh: np.ndarray, samples: Sequence[np.ndarray]) -> bool:
    try:
        interpolator(mesh, np.concatenate(samples))
    except _OutsideError as error:
        return bool(error.outside.reshape(len(samples), -1).any(1).mean() < 0.5)
    except ValueError:
        return False
    return True


def _spacing(mesh: np.ndarray) -> np.ndarray:
    """Along each axis, the widest gap between the points, or if that is less the spacing of an even grid."""
    gaps = np.diff(np.sort(mesh, axis=0), axis=0).max(0, initial=0.0)
    return np.maximum(gaps, np.ptp(mesh, axis=0) * len(mesh) ** (-1 / mesh.shape[1]))


def _checked_points(argument: str, given: Any) -> np.ndarray:
    points = as_numpy(argument, given)
    if points.ndim == 1:
        points = points[:, None]
    if points.ndim != 2 or not 1 <= points.shape[1] <= 3 or not len(points):
        raise ValueError(f"{argument} must be a row of 1 to 3 numbers for each point, not of shape {points.shape}.")
    return points


def _check_size(runs: int, points: int) -> None:
    if runs * points > MAX_VALUES:
        raise ValueError(
            f"{runs} runs of {points:,} points are past the limit of {MAX_VALUES:,} values. Use fewer points."
        )


def interpolator(mesh: np.ndarray, targets: np.ndarray) -> Interpolator:
    """The map from values at a mesh's `k x dim` points to values at the targets, for all runs on that mesh."""
    if mesh.shape[1] != targets.shape[1]:
        raise ValueError(f"its points are in {mesh.shape[1]}-D, and the common ones in {targets.shape[1]}-D")
    interpolate = None if np.array_equal(mesh, targets) else _merging_duplicates(mesh, targets)

    def checked(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if len(values) != len(mesh):
            raise ValueError(f"it has {len(values)} values at {len(mesh)} points")
        return (values, np.zeros_like(values)) if interpolate is None else interpolate(values)

    return checked


def conflicts(values: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Where two values of a field at one place differ by more than rounding."""
    return np.abs(others - values) > _SAME_VALUE * np.ptp(values)


def _merging_duplicates(mesh: np.ndarray, targets: np.ndarray) -> Interpolator:
    points, first, inverse = np.unique(mesh, axis=0, return_index=True, return_inverse=True)
    if len(points) <= points.shape[1]:
        raise ValueError("it has too few distinct points to interpolate between")
    interpolate = _along_a_line(points[:, 0], targets[:, 0]) if points.shape[1] == 1 else _scattered(points, targets)

    def merged(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        differs = conflicts(values, values[first][inverse.ravel()])
        if differs.any():
            raise ValueError(
                f"it has two values at {mesh[differs.argmax()].tolist()}. Give coordinates that tell them apart, "
                "such as the length along a closed curve"
            )
        change, errors = interpolate(values[first] - values[0])  # so that a constant stays exactly that
        return values[0] + change, errors

    return merged


class _OutsideError(ValueError):
    outside: np.ndarray  # for each target


def _refuse_outside(targets: np.ndarray, outside: np.ndarray) -> None:
    if outside.any():
        error = _OutsideError(
            f"it has no points near {targets[outside.argmax()].tolist()}. All runs must cover the same geometry: "
            "map it onto a fixed one, or choose points inside all of them, with a campaign's common_points or "
            "fit_field's at"
        )
        error.outside = outside
        raise error


def _along_a_line(points: np.ndarray, targets: np.ndarray) -> Interpolator:
    gaps = np.diff(points)
    low = points[0] - _MAX_EXTRAPOLATION * gaps[:2].max()
    high = points[-1] + _MAX_EXTRAPOLATION * gaps[-2:].max()
    _refuse_outside(targets, (targets < low) | (targets > high))
    degrees = sorted({min(degree, len(points) - 1) for degree in _SPLINE_DEGREES})

    def interpolate(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The spline that differs least from a second interpolant: the next one, or for the cubic a monotone one.

        At a jump, at a kink, and on a strongly graded mesh, a higher degree only rings more.
        """
        splines = [make_interp_spline(points, values, degrees[0])(targets)]
        if np.abs(splines[0] - np.interp(targets, points, values)).max() < _RESOLVED * np.ptp(values):
            return splines[0], np.zeros_like(targets)
        splines += [make_interp_spline(points, values, degree)(targets) for degree in degrees[1:]]
        pairs = [(spline, spline - other) for spline, other in itertools.pairwise(splines)]
        pairs.append((splines[0], splines[0] - PchipInterpolator(points, values)(targets)))
        return min(pairs, key=lambda pair: np.abs(pair[1]).max())

    return interpolate


def axis_units(points: np.ndarray) -> np.ndarray:
    """The extent of the points along each axis, as the axes may be in different units."""
    extent = np.ptp(points, axis=0)
    return np.where(extent > 1e-12 * extent.max(), extent, extent.max())


def monomials(offsets: Tensor, degree: int = _DEGREE) -> Tensor:
    """All monomials up to a degree at `c x k x dim` offsets, along the last axis. The constant comes first."""
    axes = offsets.movedim(-1, 0).contiguous()
    terms: dict[tuple[int, ...], Tensor] = {(): torch.ones_like(axes[0])}
    for power in range(1, degree + 1):
        for factors in itertools.combinations_with_replacement(range(len(axes)), power):
            terms[factors] = terms[factors[:-1]] * axes[factors[-1]]
    return torch.stack(list(terms.values()), -1)


def _scattered(points: np.ndarray, targets: np.ndarray) -> Interpolator:
    """SciPy's `RBFInterpolator` would solve every stencil again for each run. These weights serve a whole mesh."""
    unit = axis_units(points)
    scaled = points / unit
    distances, neighbours = KDTree(scaled).query(targets / unit, min(NEIGHBOURS[points.shape[1]], len(points)))
    weights, outside = np.empty((*neighbours.shape, 2)), np.empty(len(targets), dtype=bool)
    for start in range(0, len(targets), CHUNK):
        rows = slice(start, start + CHUNK)
        offsets = torch.from_numpy(scaled[neighbours[rows]] - targets[rows, None] / unit)
        width = (offsets - offsets[:, :1]).norm(dim=-1).amax(-1) / 2
        outside[rows] = distances[rows, 0] > _MAX_EXTRAPOLATION * width.numpy() / 2
        weights[rows] = _stencil_weights(offsets / width[:, None, None]).numpy()
    _refuse_outside(targets, outside)
    return lambda values: tuple((values[neighbours][:, None] @ weights)[:, 0].T)


def _stencil_weights(offsets: Tensor) -> Tensor:
    """The `c x k x 2` weights of the value at the origin and of its error, from `c x k x dim` neighbours around it.

    The error is the change that leaving out the second nearest would make (Rippa, 1999). So it is 0 at the nearest.
    """
    count, size, dimension = offsets.shape
    degree = _DEGREE
    while degree > 1 and 2 * math.comb(dimension + degree, degree) > size:
        degree -= 1
    basis = monomials(offsets, degree)
    order = size + basis.shape[-1]

    # The saddle-point system of the spline ±r^power. The smoother one is solvable only beside a quadratic.
    power, sign = (5, -1) if degree > 1 else (3, 1)
    distances = torch.cdist(offsets, offsets, compute_mode="donot_use_mm_for_euclid_dist")
    system = offsets.new_zeros(count, order, order)
    system[:, :size, :size] = sign * distances**power
    system[:, :size, size:] = basis
    system[:, size:, :size] = basis.mT
    system.diagonal(dim1=1, dim2=2)[:, size + 1 :] = -RIDGE
    sides = offsets.new_zeros(count, order, 2)
    sides[:, :size, 0] = sign * offsets.norm(dim=-1) ** power
    sides[:, size, 0] = sides[:, 1, 1] = 1.0
    weights = torch.linalg.solve(system, sides)[:, :size]
    weights[..., 1] *= (weights[:, 1, :1] / weights[:, 1, 1:]).nan_to_num(0.0, 0.0, 0.0)
    return weights
