"""Solvers of fields, each on points of its own, with inputs a and b in [0, 1]."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_banded
from scipy.sparse.linalg import splu
from scipy.spatial import Delaunay
from scipy.special import j0, j1, jn_zeros
from skfem import Basis, ElementTriP1, FacetBasis, LinearForm, MeshTri, condense, solve
from skfem.models import laplace, mass

from benchmarks.fields.shock_tube import tube, tube_exact
from gpy_mufi import Field


class FieldProblem(NamedTuple):
    """`solve` takes a count of cells for each fidelity, and `exact` takes `k x dim` points.

    A run costs the product of each count to the power of its exponent.
    """

    solve: Callable[..., Field]
    exact: Callable[[float, float, np.ndarray], np.ndarray]
    cells: dict[str, tuple[int, int]]
    exponents: tuple[float, ...]
    budget: float


def fin(a: float, b: float, cells: int) -> Field:
    """A cooled strip that moves: -u'' + p u' + q u = 0 from u = 1 to 0, by central differences."""
    p, q, h = 1 + 5 * a, 2 + 10 * b, 1 / cells
    below, above = -1 / h**2 - p / (2 * h), -1 / h**2 + p / (2 * h)
    bands = np.repeat([[above], [2 / h**2 + q], [below]], cells - 1, 1)
    inner = solve_banded((1, 1), bands, -below * np.eye(cells - 1)[0])
    return Field([1, *inner, 0], np.linspace(0, 1, cells + 1))


def fin_exact(a: float, b: float, points: np.ndarray) -> np.ndarray:
    p, x = 1 + 5 * a, points[:, 0]
    rate = np.sqrt(p**2 / 4 + 2 + 10 * b)
    return np.exp(p * x / 2) * np.sinh(rate * (1 - x)) / np.sinh(rate)


def ringing(a: float, b: float, cells: int) -> Field:
    """A damped oscillator's history, by the trapezoidal rule."""
    rate, step = complex(-0.3 - 1.2 * b, 6 + 3 * a), 1 / cells
    growth = (1 + rate * step / 2) / (1 - rate * step / 2)
    return Field((growth ** np.arange(cells + 1)).real, np.linspace(0, 1, cells + 1))


def ringing_exact(a: float, b: float, points: np.ndarray) -> np.ndarray:
    return np.exp(complex(-0.3 - 1.2 * b, 6 + 3 * a) * points[:, 0]).real


@cache
def _irregular_mesh(cells: int) -> MeshTri:
    points = np.stack(np.meshgrid(*[np.linspace(0, 1, cells + 1)] * 2), -1).reshape(-1, 2)
    shaken = np.random.default_rng(cells).uniform(-0.2, 0.2, points.shape) / cells
    points += shaken * ((points > 0) & (points < 1))
    return MeshTri(points.T.copy(), Delaunay(points).simplices.T.copy())


def sheet(a: float, b: float, cells: int) -> Field:
    """Poisson's equation with linear elements, on an unstructured mesh of the unit square."""
    basis = Basis(mesh := _irregular_mesh(cells), ElementTriP1())
    factor = (3 + 2 * a) ** 2 + (2 + 2 * b) ** 2
    load = LinearForm(lambda v, w: factor * sheet_exact(a, b, np.moveaxis(np.array(w.x), 0, -1)) * v)
    system = condense(laplace.assemble(basis), load.assemble(basis), x=sheet_exact(a, b, mesh.p.T), D=basis.get_dofs())
    return Field(solve(*system), mesh.p.T)


def sheet_exact(a: float, b: float, points: np.ndarray) -> np.ndarray:
    return np.sin((3 + 2 * a) * points[..., 0]) * np.cos((2 + 2 * b) * points[..., 1])


def _wave(a: float, b: float, x: np.ndarray, time: float) -> np.ndarray:
    speed, viscosity = 0.6 + 0.4 * a, 0.02 + 0.02 * b
    return speed - 0.5 * np.tanh((x - 0.25 - speed * time) / (4 * viscosity))


def front(a: float, b: float, cells: int) -> Field:
    """A shock of Burgers' equation at time 0.4, by upwind fluxes and Euler's steps."""
    x, steps, viscosity = np.linspace(0, 1, cells + 1), cells**2 // 12 + cells, 0.02 + 0.02 * b
    u, step = _wave(a, b, x, 0.0), 0.4 / steps
    for count in range(1, steps + 1):
        u[1:-1] -= step * cells * np.diff(u[:-1] ** 2 / 2 - viscosity * cells * np.diff(u))
        u[[0, -1]] = _wave(a, b, x[[0, -1]], count * step)
    return Field(u, x)


def front_exact(a: float, b: float, points: np.ndarray) -> np.ndarray:
    return _wave(a, b, points[:, 0], 0.4)


def _bar(a: float, b: float) -> tuple[float, float]:
    """The Biot number and the Fourier number per second of a steel bar of radius 25 mm in oil."""
    transfer, conductivity = 600 + 700 * a, 24 + 12 * b
    return transfer * 0.025 / conductivity, conductivity / 3.6e6 / 0.025**2


@cache
def _disc(segments: int) -> MeshTri:
    rings, points = max(2, round(segments / (2 * np.pi))), [np.zeros(1)]
    for ring in range(1, rings + 1):
        count = round(segments * ring / rings)
        points.append(ring / rings * np.exp(2j * np.pi * (np.arange(count) + ring / 2) / count))
    nodes = np.concatenate(points).view(float).reshape(-1, 2)
    return MeshTri(nodes.T.copy(), Delaunay(nodes).simplices.T.copy())


def quench(a: float, b: float, segments: int, steps: int) -> Field:
    """The core of a bar that is quenched from 850 C for 120 s, with linear elements and implicit Euler steps."""
    (biot, rate), mesh = _bar(a, b), _disc(segments)
    basis, rim = Basis(mesh, ElementTriP1()), FacetBasis(mesh, ElementTriP1())
    capacity = mass.assemble(basis) * steps / (120 * rate)
    step = splu((capacity + laplace.assemble(basis) + biot * mass.assemble(rim)).tocsc())
    excess = [np.full(basis.N, 800.0)]
    for _ in range(steps):
        excess.append(step.solve(capacity @ excess[-1]))
    return Field(50 + np.array(excess)[:, 0], np.linspace(0, 120, steps + 1))


def quench_exact(a: float, b: float, points: np.ndarray) -> np.ndarray:
    """A series over the roots of `z J1(z) = biot J0(z)`, found by bisection. It needs no terms at time 0."""
    biot, rate = _bar(a, b)
    low, high = np.r_[0, jn_zeros(1, 59)], jn_zeros(0, 60)
    for _ in range(50):
        z = (low + high) / 2
        below = z * j1(z) / j0(z) < biot
        low, high = np.where(below, z, low), np.where(below, high, z)
    weights = 2 * j1(z) / (z * (j0(z) ** 2 + j1(z) ** 2))
    return np.where(points[:, 0] < 0.2, 850, 50 + 800 * np.exp(-rate * points * z**2) @ weights)


# Each budget buys about ten runs on the finest mesh.
PROBLEMS = {
    "profile": FieldProblem(fin, fin_exact, {"h": (8, 24)}, (2.0,), 6_000),
    "history": FieldProblem(ringing, ringing_exact, {"h": (12, 48)}, (1.0,), 700),
    "sheet": FieldProblem(sheet, sheet_exact, {"h": (6, 18)}, (2.0,), 3_500),
    "front": FieldProblem(front, front_exact, {"h": (30, 90)}, (2.0,), 80_000),
    "quench": FieldProblem(quench, quench_exact, {"h": (16, 48), "dt": (8, 48)}, (2.0, 1.0), 1_100_000),
    "tube": FieldProblem(tube, tube_exact, {"h": (50, 200)}, (2.0,), 400_000),
}
