"""Richardson extrapolation and the grid convergence index."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

SAFETY_FACTOR = 1.25
LEAST_ORDER = 1e-6  # below it, rounding alone decides whether the grids converge


@dataclass(frozen=True)
class Richardson:
    """The `value` at h = 0, the observed `order`, and the fine-grid convergence index `gci`.

    `gci` is a half-width about the finest grid's result, in the units of y.
    """

    value: float
    order: float
    gci: float


def richardson(h: ArrayLike, y: ArrayLike) -> Richardson | None:
    """Pass `y = value + c h^order` through the three finest distinct grids, whatever their refinement ratios.

    Returns None if there are fewer than three grids, or if they do not converge monotonically.
    """
    h, y = np.asarray(h, dtype=float), np.asarray(y, dtype=float)
    if h.ndim != 1 or h.shape != y.shape:
        raise ValueError(f"h and y must be vectors of one length, not of shapes {h.shape} and {y.shape}.")
    if not (np.isfinite(h).all() and np.isfinite(y).all() and (h >= 0).all()):
        raise ValueError("h must be finite and not negative, and y finite. Leave failed runs out.")
    grids = np.unique(np.column_stack([h, y])[h > 0], axis=0)
    if len(np.unique(grids[:, 0])) < len(grids):
        raise ValueError("One mesh size has two different results. Pass one series of grids at a time.")
    if len(grids) < 3:
        return None

    (h1, y1), (h2, y2), (h3, y3) = grids[:3].tolist()
    if y1 == y2 or (ratio := (y3 - y2) / (y2 - y1)) <= 0:
        return None
    fine, coarse = math.log(h2 / h1), math.log(h3 / h2)

    def excess(order: float) -> float:
        """(h3^order - h2^order) / (h2^order - h1^order), which rises with the order, less the observed ratio."""
        return math.expm1(order * coarse) / -math.expm1(-order * fine) - ratio

    if excess(LEAST_ORDER) >= 0:
        return None
    order = brentq(excess, LEAST_ORDER, math.log1p(2 * ratio) / coarse)  # there, the numerator alone is 2 ratio
    correction = (y2 - y1) * math.exp(-order * fine) / math.expm1(-order * fine)
    return Richardson(value=y1 + correction, order=order, gci=SAFETY_FACTOR * abs(correction))
