"""The wave equation on [-1, 1]^2 with reflecting walls, released from rest as two Gaussian peaks."""

import math
from functools import lru_cache

import numpy as np
from scipy.ndimage import maximum_filter
from scipy.optimize import minimize
from scipy.sparse import csr_matrix
from scipy.sparse.linalg import splu
from scipy.special import roots_legendre
from skfem import Basis, ElementTriP1
from skfem.models import laplace, mass

from gpy_mufi.checks import number
from gpy_mufi.problems.registry import Problem
from gpy_mufi.problems.square_mesh import unit_square

_FIRST_TIME, _LAST_TIME = 1, 4  # the maximum is taken between these times

# Newmark's method with a little damping, as is usual when the data have kinks (here, where a peak meets a wall).
# It is stable for any step, and of order 1.
_GAMMA = 0.6
_BETA = (_GAMMA + 0.5) ** 2 / 4


def build() -> Problem:
    """Build the problem, whose output is the largest displacement for peaks at `(x1, x2)` and `(x3, x4)`."""
    return Problem(
        inputs=dict.fromkeys(("x1", "x2", "x3", "x4"), (-1.0, 1.0)),
        fidelities={"h": (0.075, 0.2), "dt": (0.0075, 0.02)},
        solve=solve,
        exact=exact_maximum,
        cost_exponents=(2.0, 1.0),  # nodes times steps
    )


def solve(x1: float, x2: float, x3: float, x4: float, h: float, dt: float) -> float:
    """Step `(u'', v) + (grad u, grad v) = 0` on linear triangles, and return the largest nodal value."""
    (z1, z2), inertia, stiffness = _discretise(number("h", h, positive=True))
    # A whole number of steps in each unit of time, so that steps land on both ends of the window.
    steps_per_unit = math.ceil((1 - 1e-12) / number("dt", dt, positive=True))
    restoring = stiffness / steps_per_unit**2
    implicit = splu((inertia + _BETA * restoring).tocsc(), permc_spec="MMD_AT_PLUS_A", options={"SymmetricMode": True})

    u = _profile(z1 - x1) * _profile(z2 - x2) + _profile(z1 - x3) * _profile(z2 - x4)
    increment = -0.5 * implicit.solve(restoring @ u)
    highest = -math.inf
    for step in range(1, _LAST_TIME * steps_per_unit + 1):
        u += increment
        if step >= _FIRST_TIME * steps_per_unit:
            highest = max(highest, u.max())
        increment -= implicit.solve(restoring @ (u + (_GAMMA - 0.5) * increment))
    return float(highest)


@lru_cache(maxsize=32)
def _discretise(h: float) -> tuple[np.ndarray, csr_matrix, csr_matrix]:
    """Return the nodes, the mass matrix and the stiffness matrix."""
    mesh = unit_square(h / 2).scaled((2.0, 2.0)).translated((-1.0, -1.0))
    basis = Basis(mesh, ElementTriP1())
    return mesh.p, mass.assemble(basis), laplace.assemble(basis)


def _profile(distance: np.ndarray) -> np.ndarray:
    """Evaluate the profile along one axis. Each initial peak is a product of two such profiles."""
    return np.exp(-5 * distance**2)


def exact_maximum(x1: float, x2: float, x3: float, x4: float, *, modes: int = 160, spacing: float = 0.025) -> float:
    """Find the largest displacement of the exact solution, from its cosine series with `modes` terms on each axis.

    A search on a grid of this `spacing` is followed by a local optimisation from each of its highest local maxima.
    """
    centres = np.array([x1, x2, x3, x4])
    series = CosineSeries(centres, modes)
    z = np.linspace(-1, 1, round(2 / spacing) + 1)
    times = np.linspace(_FIRST_TIME, _LAST_TIME, round((_LAST_TIME - _FIRST_TIME) / spacing) + 1)
    u = CosineSeries(centres, round(2 / spacing)).on_grid(z, times)

    maxima = np.argwhere((u == maximum_filter(u, size=3)) & (u > 0.98 * u.max()))
    # The normal derivative is zero on a wall whether or not the maximum is there, so start just inside.
    inside = np.clip(z, -1 + spacing / 4, 1 - spacing / 4)
    return max(series.local_maximum(np.array([times[k], inside[i], inside[j]])) for k, i, j in maxima)


class CosineSeries:
    """The exact solution `u = sum c_mn cos(k_m (z1 + 1)) cos(k_n (z2 + 1)) cos(|k| time)`, for `m, n < modes`."""

    def __init__(self, centres: np.ndarray, modes: int) -> None:
        self.wavenumbers = np.pi / 2 * np.arange(modes)
        self.frequencies = np.hypot(self.wavenumbers[:, None], self.wavenumbers)
        nodes, projection = _cosine_projection(modes)
        a, b, c, d = _profile(nodes - centres[:, None]) @ projection
        self.coefficients = np.outer(a, b) + np.outer(c, d)

    def on_grid(self, z: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Evaluate the displacements, indexed by time, `z1` and `z2`."""
        shapes = np.cos(np.outer(z + 1, self.wavenumbers))
        return shapes @ (self.coefficients * np.cos(times[:, None, None] * self.frequencies)) @ shapes.T

    def local_maximum(self, start: np.ndarray) -> float:
        """Return the value of the local maximum reached from `start = (time, z1, z2)`."""
        bounds = [(_FIRST_TIME, _LAST_TIME), (-1, 1), (-1, 1)]
        return -float(minimize(self._objective, start, jac=True, method="L-BFGS-B", bounds=bounds).fun)

    def _objective(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """Evaluate the negative displacement and its gradient."""
        angles = np.outer(point[1:] + 1, self.wavenumbers)
        cos1, cos2 = np.cos(angles)
        d_cos1, d_cos2 = -self.wavenumbers * np.sin(angles)
        amplitudes = self.coefficients * np.cos(self.frequencies * point[0])
        d_amplitudes = -self.coefficients * self.frequencies * np.sin(self.frequencies * point[0])
        gradient = np.array([cos1 @ d_amplitudes @ cos2, d_cos1 @ amplitudes @ cos2, cos1 @ amplitudes @ d_cos2])
        return -cos1 @ amplitudes @ cos2, -gradient


@lru_cache(maxsize=8)
def _cosine_projection(modes: int) -> tuple[np.ndarray, np.ndarray]:
    """Return quadrature nodes, and the matrix that takes values there to cosine coefficients."""
    nodes, weights = roots_legendre(modes + 40)
    index = np.arange(modes)
    projection = weights[:, None] * np.cos(np.pi / 2 * np.outer(nodes + 1, index))
    projection[:, 0] /= 2
    # A peak that meets a wall reflects as a kink. Tapering the series keeps its ripples away from the maximum.
    return nodes, projection * np.exp(-12 * (index / modes) ** 8)
