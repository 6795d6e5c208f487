"""Poisson's equation on the unit square, with the solution `u = exp(x z1) sin(pi z1) sin(pi z2)`."""

import math
from functools import lru_cache, partial

import numpy as np
from scipy.sparse.linalg import SuperLU, splu
from skfem import Basis, DiscreteField, ElementTriP1, ElementTriP2, LinearForm
from skfem.assembly.form.form import FormExtraParams
from skfem.models import laplace

from gpy_mufi.checks import number, require_choice
from gpy_mufi.problems.registry import Problem
from gpy_mufi.problems.square_mesh import unit_square

# Quadrature is two degrees above the default, to keep its error well below the elements' own.
_ELEMENTS = {"linear": (ElementTriP1, 4), "quadratic": (ElementTriP2, 6)}


def build(response: str = "average", element: str = "linear") -> Problem:
    """Build the problem, whose output is the average or the largest nodal value of `u`."""
    exact = {"average": exact_average, "maximum": exact_maximum}
    require_choice("response", response, exact)
    require_choice("element", element, _ELEMENTS)
    return Problem(
        inputs={"x": (-1.0, 1.0)},
        fidelities={"h": (0.25 / math.sqrt(10), 0.25)},
        solve=partial(solve, response=response, element=element),
        exact=exact[response],
        cost_exponents=(2.0,),
    )


def solve(x: float, h: float, *, response: str, element: str) -> float:
    """Find `u`, zero on the boundary, with `(grad u, grad v) = (source, v)` for every such `v`."""
    basis, free, stiffness, basis_integrals = _discretise(number("h", h, positive=True), element)
    load = _load.assemble(basis, source=_source(x, *np.asarray(basis.global_coordinates())))
    u = stiffness.solve(load[free])
    return float(basis_integrals @ u if response == "average" else u.max())


def exact_average(x: float) -> float:
    """Return the integral of `u` over the square."""
    return 2 * (math.exp(x) + 1) / (x**2 + math.pi**2)


def exact_maximum(x: float) -> float:
    """Return the maximum of `u`, which lies on `z2 = 1/2` where `tan(pi z1) = -pi / x`."""
    angle = math.atan2(math.pi, -x)
    return math.exp(x * angle / math.pi) * math.sin(angle)


def _source(x: float, z1: np.ndarray, z2: np.ndarray) -> np.ndarray:
    """Evaluate the negative Laplacian of `u`."""
    along_z1 = (2 * np.pi**2 - x**2) * np.sin(np.pi * z1) - 2 * np.pi * x * np.cos(np.pi * z1)
    return np.exp(x * z1) * along_z1 * np.sin(np.pi * z2)


@LinearForm
def _load(v: DiscreteField, w: FormExtraParams) -> np.ndarray:
    return w.source * v


@lru_cache(maxsize=32)
def _discretise(h: float, element: str) -> tuple[Basis, np.ndarray, SuperLU, np.ndarray]:
    """Compute what does not depend on `x`.

    Returns:
        The basis, the indices of its interior functions, their factorised stiffness matrix, and their integrals.
    """
    shape_functions, degree = _ELEMENTS[element]
    basis = Basis(unit_square(h), shape_functions(), intorder=degree)
    free = basis.complement_dofs(basis.get_dofs())
    stiffness = splu(laplace.assemble(basis)[free][:, free].tocsc())
    return basis, free, stiffness, _load.assemble(basis, source=1.0)[free]
