"""The wave problem's exact answer, from the cosine series of the square."""

from functools import lru_cache

import numpy as np
from scipy.ndimage import maximum_filter
from scipy.optimize import minimize
from scipy.special import roots_legendre

FIRST_TIME, LAST_TIME = 1, 4


def peak(distance: np.ndarray) -> np.ndarray:
    """The initial peaks are products of this along the two axes."""
    return np.exp(-5 * distance**2)


def exact_maximum(x1: float, x2: float, x3: float, x4: float, *, modes: int = 160, spacing: float = 0.025) -> float:
    """The largest displacement: a search on a grid of this `spacing`, then a climb from each summit near the best."""
    centres = np.array([x1, x2, x3, x4])
    series = Series(centres, modes)
    z = np.linspace(-1, 1, round(2 / spacing) + 1)
    times = np.linspace(FIRST_TIME, LAST_TIME, round((LAST_TIME - FIRST_TIME) / spacing) + 1)
    u = Series(centres, round(2 / spacing)).on_grid(z, times)

    summits = np.argwhere((u == maximum_filter(u, size=3)) & (u > 0.98 * u.max()))
    # The slope is zero on a wall whether or not the summit is there, so start just inside.
    inside = np.clip(z, -1 + spacing / 4, 1 - spacing / 4)
    return max(series.climb(np.array([times[k], inside[i], inside[j]])) for k, i, j in summits)


class Series:
    """`u = sum c_mn cos(k_m (z1 + 1)) cos(k_n (z2 + 1)) cos(|k| time)`, with `modes` terms along each axis."""

    def __init__(self, centres: np.ndarray, modes: int) -> None:
        self.wavenumbers = np.pi / 2 * np.arange(modes)
        self.frequencies = np.hypot(self.wavenumbers[:, None], self.wavenumbers)
        nodes, projection = _cosine_projection(modes)
        a, b, c, d = peak(nodes - centres[:, None]) @ projection
        self.coefficients = np.outer(a, b) + np.outer(c, d)

    def on_grid(self, z: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Displacements, indexed by time, `z1` and `z2`."""
        shapes = np.cos(np.outer(z + 1, self.wavenumbers))
        return shapes @ (self.coefficients * np.cos(times[:, None, None] * self.frequencies)) @ shapes.T

    def climb(self, start: np.ndarray) -> float:
        """The height of the summit reached from `start = (time, z1, z2)`."""
        bounds = [(FIRST_TIME, LAST_TIME), (-1, 1), (-1, 1)]
        return -float(minimize(self._depth, start, jac=True, method="L-BFGS-B", bounds=bounds).fun)

    def _depth(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """Minus the displacement, and its gradient."""
        angles = np.outer(point[1:] + 1, self.wavenumbers)
        (shape1, shape2), (slope1, slope2) = np.cos(angles), self.wavenumbers * np.sin(angles)
        now = self.coefficients * np.cos(self.frequencies * point[0])
        falling = self.coefficients * self.frequencies * np.sin(self.frequencies * point[0])
        gradient = np.array([shape1 @ falling @ shape2, slope1 @ now @ shape2, shape1 @ now @ slope2])
        return -shape1 @ now @ shape2, gradient


@lru_cache(maxsize=8)
def _cosine_projection(modes: int) -> tuple[np.ndarray, np.ndarray]:
    """Quadrature nodes, and the matrix that takes values there to cosine coefficients."""
    nodes, weights = roots_legendre(modes + 40)
    index = np.arange(modes)
    projection = weights[:, None] * np.cos(np.pi / 2 * np.outer(nodes + 1, index))
    projection[:, 0] /= 2
    # A peak that meets a wall reflects as a kink. Tapering the series keeps its ripples from spreading to the summit.
    return nodes, projection * np.exp(-12 * (index / modes) ** 8)
