"""Computations that have no limit, on which a surrogate ought to warn."""

import math

import numpy as np
from skfem import Basis, ElementTriP1, MeshTri, condense, solve
from skfem.models import laplace, mass

from gpy_mufi.problems import Problem


def solve_crack(height: float, h: float) -> float:
    """Peak stress in a strip that is cracked half-way through and sheared out of plane. It grows like `1/sqrt(h)`."""
    cells = round(1 / h)
    mesh = MeshTri.init_tensor(np.linspace(-1, 1, 2 * cells + 1), np.linspace(0, height, cells + 1))
    basis = Basis(mesh, ElementTriP1())
    along, up = mesh.p
    gripped, ligament = np.isclose(up, height), (up == 0) & (along > -0.5 / cells)
    held = np.flatnonzero(gripped | ligament)
    displacement = solve(*condense(laplace.assemble(basis), basis.zeros(), x=gripped.astype(float), D=held))
    return float(np.hypot(*basis.interpolate(displacement).grad).max())


def solve_point_load(foundation: float, h: float) -> float:
    """Deflection under a point load at the centre of a membrane on an elastic bed. It grows like `log(1/h)`."""
    grid = np.linspace(-1, 1, 2 * round(1 / h) + 1)
    basis = Basis(MeshTri.init_tensor(grid, grid), ElementTriP1())
    load = basis.point_source(np.zeros(2))
    stiffness = laplace.assemble(basis) + foundation * mass.assemble(basis)
    return float(load @ solve(*condense(stiffness, load, D=basis.get_dofs())))


def _unbounded(**_: float) -> float:
    return math.inf


DIVERGENT: dict[str, Problem] = {
    "crack": Problem({"height": (0.5, 1.5)}, {"h": {"cells": (4, 16)}}, solve_crack, _unbounded, (2.0,)),
    "point-load": Problem({"foundation": (0.0, 5.0)}, {"h": {"cells": (4, 16)}}, solve_point_load, _unbounded, (2.0,)),
}
