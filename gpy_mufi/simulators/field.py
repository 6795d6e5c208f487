"""An output that has a value at each of many points."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

MAX_POINTS = 2_000_000  # in one field: a few hundred such runs already take gigabytes


class Field:
    """A run's values at points in space or time, such as the pressure along a wing.

    Args:
        values: The `k` values, as a list, a NumPy array or a tensor.
        coordinates: The points, of shape `k`, `k x 1`, `k x 2` or `k x 3`. They can be omitted if all runs have the
            same points.
        axes: A name for each coordinate, for plots and messages. By default those of a data frame's columns.

    Attributes:
        values: A float64 array of shape `k`.
        coordinates: A float64 array of shape `k x dimensions`, or None.
        axes: The names of the coordinates, or none.

    Example:
        >>> import numpy as np
        >>> from gpy_mufi import Field
        >>> def simulate(x, h):
        ...     position = np.linspace(0, 1, round(1 / h) + 1)
        ...     return {"temperature": Field(x * position**2, position)}
        >>> field = simulate(x=2.0, h=0.25)["temperature"]
        >>> field, field.coordinates.shape
        (Field(5 values from 0 to 2), (5, 1))
    """

    axes: tuple[str, ...] = ()

    def __init__(
        self, values: ArrayLike, coordinates: ArrayLike | None = None, axes: str | Sequence[str] | None = None
    ) -> None:
        self.values = _float_array("values", values)
        if self.values.ndim == 2 and self.values.shape[1] == 1:
            self.values = self.values[:, 0]
        if self.values.ndim != 1 or not self.values.size:
            raise ValueError(f"A field's values must be one number for each point, not of shape {self.values.shape}.")
        if len(self.values) > MAX_POINTS:
            raise ValueError(f"A field of {len(self.values):,} points is past the limit of {MAX_POINTS:,}. Thin it.")
        self.coordinates = None if coordinates is None else checked_coordinates(coordinates)
        if self.coordinates is not None and len(self.coordinates) != len(self.values):
            raise ValueError(f"A field has {len(self.values)} values at {len(self.coordinates)} points. Give one each.")
        self.axes = _checked_axes(axes, coordinates, 0 if self.coordinates is None else self.coordinates.shape[1])

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Field) or not np.array_equal(self.values, other.values):
            return False
        if self.coordinates is None or other.coordinates is None:
            return self.coordinates is other.coordinates
        return np.array_equal(self.coordinates, other.coordinates)

    def __repr__(self) -> str:
        return f"Field({len(self.values)} values from {self.values.min():.4g} to {self.values.max():.4g})"


def checked_coordinates(coordinates: ArrayLike) -> np.ndarray:
    """Convert a field's points to a finite array of shape `k x 1`, `k x 2` or `k x 3`."""
    points = _float_array("coordinates", coordinates)
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or not 1 <= points.shape[1] <= 3 or not len(points):
        raise ValueError(f"A field's coordinates must be 1 to 3 numbers for each point, not of shape {points.shape}.")
    if not np.isfinite(points).all():
        raise ValueError("A field's coordinates hold NaN or infinity. Leave those points out.")
    return points


def _checked_axes(axes: object, coordinates: Any, dimensions: int) -> tuple[str, ...]:
    given = getattr(coordinates, "columns", [getattr(coordinates, "name", None)]) if axes is None else axes
    names = (given,) if isinstance(given, str) or not np.iterable(given) else tuple(given)
    if not names or (all(isinstance(name, str) for name in names) and len(names) == len(set(names)) == dimensions):
        return tuple(map(str, names))
    if axes is None:
        return ()
    if not dimensions:
        raise ValueError("A field's axes name its coordinates. Give those too.")
    raise ValueError(f"A field's axes must be a name for each of its {dimensions} coordinates, not {axes!r}.")


def _float_array(name: str, value: ArrayLike) -> np.ndarray:
    try:
        return np.array(value.detach().cpu().numpy() if hasattr(value, "detach") else value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"A field's {name} must be a rectangular array of numbers: {error}") from None
