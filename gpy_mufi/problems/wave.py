"""The wave equation on [-1, 1]^2 with reflecting walls, released from rest as two Gaussian peaks."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.sparse.linalg import splu
from skfem import Basis, ElementTriP1
from skfem.models import laplace, mass

from gpy_mufi.problems.problem import Problem, require_positive
from gpy_mufi.problems.square_mesh import unit_square
from gpy_mufi.problems.wave_series import FIRST_TIME, LAST_TIME, exact_maximum, peak

# Newmark's method with a little damping, as is usual when the data have kinks (here, where a peak meets a wall).
# It is stable for any step, and of order 1.
_GAMMA = 0.6
_BETA = (_GAMMA + 0.5) ** 2 / 4


def build() -> Problem:
    """The largest displacement between times 1 and 4, for peaks at `(x1, x2)` and `(x3, x4)`."""
    return Problem(
        inputs=dict.fromkeys(("x1", "x2", "x3", "x4"), (-1.0, 1.0)),
        fidelities={"h": (0.075, 0.2), "dt": (0.0075, 0.02)},
        solve=solve,
        exact=exact_maximum,
        cost_exponents=(2.0, 1.0),  # nodes times steps
    )


def solve(x1: float, x2: float, x3: float, x4: float, h: float, dt: float) -> float:
    """Step `(u'', v) + (grad u, grad v) = 0` on linear triangles, and return the largest nodal value."""
    require_positive(h=h, dt=dt)
    (z1, z2), inertia, stiffness = _discretise(float(h))
    # A whole number of steps in each unit of time, so that steps land on both ends of the window.
    rate = math.ceil((1 - 1e-12) / dt)
    restoring = stiffness / rate**2
    implicit = splu((inertia + _BETA * restoring).tocsc(), permc_spec="MMD_AT_PLUS_A", options={"SymmetricMode": True})

    u = peak(z1 - x1) * peak(z2 - x2) + peak(z1 - x3) * peak(z2 - x4)
    change = -0.5 * implicit.solve(restoring @ u)
    highest = -math.inf
    for step in range(1, LAST_TIME * rate + 1):
        u += change
        if step >= FIRST_TIME * rate:
            highest = max(highest, u.max())
        change -= implicit.solve(restoring @ (u + (_GAMMA - 0.5) * change))
    return float(highest)


@lru_cache(maxsize=32)
def _discretise(h: float) -> tuple[np.ndarray, Any, Any]:
    mesh = unit_square(h / 2).scaled((2.0, 2.0)).translated((-1.0, -1.0))
    basis = Basis(mesh, ElementTriP1())
    return mesh.p, mass.assemble(basis), laplace.assemble(basis)
