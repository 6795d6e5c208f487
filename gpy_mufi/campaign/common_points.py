"""The setting `common_points`: where a campaign learns each field, as a list of points or as an even grid."""

import math
from collections.abc import Mapping
from typing import Any, cast

import numpy as np

from gpy_mufi.checks import require_choice, whole
from gpy_mufi.simulators.field import MAX_POINTS, Field, checked_coordinates

_MAX_LISTED = 100_000  # points in a list, which the journal holds as text


def stored_points(given: object) -> dict[str, Any] | None:
    """Check the setting, and return it as a journal stores it."""
    if not isinstance(given, Mapping | None):
        raise ValueError(f"common_points must map fields to their points, such as {{'u': [0, 0.5]}}, not {given!r}.")
    stored = {}
    for name, spec in (given or {}).items():
        try:
            stored[str(name)] = _stored_grid(spec) if isinstance(spec, Mapping) else _stored_list(spec)
        except ValueError as error:
            raise ValueError(f"common_points.{name}: {error}") from None
    return stored or None


def _stored_list(spec: Any) -> list[list[float]]:
    if not np.iterable(spec):
        raise ValueError(f"Give a list of points, or a grid with bounds and count, not {spec!r}.")
    if len(getattr(spec, "columns", ())) > 1:
        raise ValueError("A frame's columns would go by position. Give an array, in the order of the field's axes.")
    points = checked_coordinates(cast(Any, spec))
    if len(points) > _MAX_LISTED:
        raise ValueError(f"{len(points):,} points are past the limit of {_MAX_LISTED:,} for a list. Give a grid.")
    return points.tolist()


def _stored_grid(spec: Mapping[str, Any]) -> dict[str, Any]:
    for key in spec:
        require_choice("key", key, ("bounds", "count"))
    try:
        bounds = np.array(spec["bounds"], dtype=float, ndmin=2)
        counts = np.broadcast_to(np.array(spec["count"], dtype=object), len(bounds))
        is_valid = bounds.shape[1:] == (2,) and len(bounds) <= 3 and np.isfinite(bounds).all()
    except (KeyError, TypeError, ValueError):
        is_valid = False
    if not is_valid or not (bounds[:, 0] < bounds[:, 1]).all():
        raise ValueError(
            "A grid needs bounds and count, such as bounds = [0, 120] and count = 61. In two or three dimensions, give "
            "a pair [low, high] for each, and one count or a count for each."
        )
    sizes = [whole("count", count, 2) for count in counts]
    if math.prod(sizes) > MAX_POINTS:
        raise ValueError(f"{math.prod(sizes):,} points are past the limit of {MAX_POINTS:,}. Lower count.")
    return {"bounds": bounds.tolist(), "count": sizes}


def points_of(spec: Any) -> np.ndarray:
    """The `k x dim` points of one field's stored setting. In a grid, the last coordinate varies fastest."""
    if not isinstance(spec, Mapping):
        return np.array(spec)
    axes = [np.linspace(low, high, count) for (low, high), count in zip(spec["bounds"], spec["count"], strict=True)]
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))


def coordinates_of(field: Any, axes: tuple[str, ...]) -> np.ndarray:
    """A field's coordinates, in the order of these axes if it has the same ones in another."""
    is_permuted = field.axes != axes and sorted(field.axes) == sorted(axes)
    return field.coordinates[:, list(map(field.axes.index, axes))] if is_permuted else field.coordinates


def check_suits(name: str, spec: Any, value: object) -> None:
    """Refuse a stored setting that does not suit an output like this one. None means that there is none yet."""
    if value is None:
        return
    if not isinstance(value, Field) or value.coordinates is None:
        raise ValueError(f"{name} is no field with coordinates, so it cannot be in common_points. Leave it out there.")
    given, needed = len(spec["bounds"] if isinstance(spec, Mapping) else spec[0]), value.coordinates.shape[1]
    if given != needed:
        raise ValueError(
            f"common_points.{name} are in {given}-D, but the field is in {needed}-D. Give {needed} coordinates for "
            "each point, or as many pairs of bounds."
        )


def check_covered(name: str, spec: Any, value: object, axes: tuple[str, ...]) -> None:
    """Refuse a stored setting that suits an output, but has points where this run of it has none."""
    from gpy_mufi.fields.interpolation import interpolator

    if isinstance(value, Field) and value.coordinates is not None:
        try:
            interpolator(coordinates_of(value, axes), points_of(spec))
        except ValueError as error:
            raise ValueError(f"The field {name} does not reach common_points.{name}: {error}.") from None
