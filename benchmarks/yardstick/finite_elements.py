"""Cases solved by finite elements in two dimensions."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.sparse.linalg import eigsh, spsolve
from scipy.spatial import Delaunay
from scipy.special import jv, jvp
from skfem import Basis, ElementQuad2, ElementTriP1, LinearForm, MeshQuad, MeshTri
from skfem.models import laplace, mass

from gpy_mufi.problems import Problem


@lru_cache(maxsize=16)
def _sector(rings: int) -> tuple[Any, Any, Any]:
    """Stiffness, mass and rim mass of three quarters of the unit disc, held along its two straight edges."""
    arcs = [ring / rings * np.exp(1j * np.linspace(0, 1.5 * np.pi, 4 * ring + 1)) for ring in range(rings + 1)]
    nodes = np.concatenate(arcs)
    points = np.column_stack([nodes.real, nodes.imag])
    triangles = Delaunay(points).simplices
    centres = nodes[triangles].mean(axis=1)
    triangles = triangles[(centres.real < 0) | (centres.imag > 0)]
    mesh = MeshTri(np.ascontiguousarray(points.T), np.ascontiguousarray(triangles.T))
    basis = Basis(mesh, ElementTriP1())
    rim = basis.boundary(np.flatnonzero(np.isclose(abs(nodes[mesh.facets]), 1).all(axis=0)))
    free = np.flatnonzero((nodes.real < -1e-12) | (nodes.imag > 1e-12))
    stiffness, inertia, on_rim = laplace.assemble(basis), mass.assemble(basis), mass.assemble(rim)
    return stiffness[free][:, free], inertia[free][:, free], on_rim[free][:, free]


def solve_membrane(rim_stiffness: float, rim_mass: float, h: float) -> float:
    """Lowest angular frequency of a 270-degree sector whose rim is sprung and weighted."""
    stiffness, inertia, rim = _sector(round(1 / h))
    start = np.ones(rim.shape[0])
    (value,), _ = eigsh(stiffness + rim_stiffness * rim, k=1, M=inertia + rim_mass * rim, sigma=0.0, v0=start)
    return math.sqrt(value)


def exact_membrane(rim_stiffness: float, rim_mass: float) -> float:
    """The mode is `J(2/3, k r) sin(2 angle / 3)`, with the `k` that balances the forces on the rim."""

    def imbalance(k: float) -> float:
        return k * jvp(2 / 3, k) + (rim_stiffness - rim_mass * k**2) * jv(2 / 3, k)

    return float(brentq(imbalance, 0.1, 3.4))  # a clamped rim, the stiffest there is, gives 3.376


MEMBRANE = Problem(
    inputs={"rim_stiffness": (2.0, 8.0), "rim_mass": (0.0, 0.3)},
    fidelities={"h": {"cells": (3, 12)}},
    solve=solve_membrane,
    exact=exact_membrane,
    cost_exponents=(2.0,),
)


@LinearForm
def _cross_mode(v: Any, w: Any) -> Any:
    return np.cos(np.pi * w.x[1]) * v


@lru_cache(maxsize=16)
def _duct(cells: int) -> tuple[Any, Any, Any, np.ndarray, np.ndarray]:
    """Stiffness, mass and outlet mass of the unit square, and the first cross mode at its inlet and outlet."""
    grid = np.linspace(0, 1, cells + 1)
    mesh = MeshQuad.init_tensor(grid, grid).with_defaults()
    basis = Basis(mesh, ElementQuad2())
    inlet, outlet = basis.boundary("left"), basis.boundary("right")
    matrices = laplace.assemble(basis), mass.assemble(basis), mass.assemble(outlet)
    return *matrices, _cross_mode.assemble(inlet), _cross_mode.assemble(outlet)


def solve_duct(wavenumber: float, admittance: float, h: float) -> float:
    """Helmholtz's equation, driven in the first cross mode: that mode's in-phase pressure at an absorbing outlet."""
    stiffness, inertia, absorber, drive, microphone = _duct(round(1 / h))
    pressure = spsolve(stiffness - wavenumber**2 * inertia - 1j * wavenumber * admittance * absorber, drive)
    return float(2 * microphone @ pressure.real)


def exact_duct(wavenumber: float, admittance: float) -> float:
    axial = math.sqrt(wavenumber**2 - math.pi**2)
    return (-1 / (axial * math.sin(axial) + 1j * wavenumber * admittance * math.cos(axial))).real


DUCT = Problem(
    inputs={"wavenumber": (8.0, 11.0), "admittance": (0.7, 1.2)},
    fidelities={"h": {"cells": (3, 10)}},
    solve=solve_duct,
    exact=exact_duct,
    cost_exponents=(2.0,),
)
