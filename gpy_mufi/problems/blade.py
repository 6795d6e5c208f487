"""A turbine blade under gas pressure and heat: how far the trailing corner of its tip moves towards the casing."""

import json
from functools import cache
from importlib.resources import files

import numpy as np
from skfem import Basis, ElementTetP2

from gpy_mufi.problems import elasticity
from gpy_mufi.problems.blade_mesh import SPAN, import_gmsh, mesh_blade
from gpy_mufi.problems.problem import Problem, require_positive

_YOUNG = 227e3  # MPa
_POISSON = 0.27
_EXPANSION = 12.7e-6  # per kelvin
_TIP_HEATING = 300.0  # kelvin above the root


def build() -> Problem:
    """Pressures are in MPa, the mesh size in metres, and the response in millimetres."""
    import_gmsh()  # fail now, not in the middle of a campaign
    return Problem(
        inputs={"pressure": (0.25, 0.75), "suction": (0.25, 0.75)},
        fidelities={"h": (0.01, 0.025)},
        solve=solve,
        exact=exact,
        cost_exponents=None,
    )


def solve(pressure: float, suction: float, h: float) -> float:
    """Mesh and solve afresh. Nothing is cached, because campaigns learn this problem's cost from its run times."""
    return float(load_cases(h) @ [pressure, suction, 1.0])


def exact(pressure: float, suction: float) -> float:
    """The limit extrapolated from much finer meshes. `truth()["error"]` estimates its own error."""
    return float(np.dot(truth()["load_cases"], [pressure, suction, 1.0]))


@cache
def truth() -> dict:
    """The record written by `python -m benchmarks.blade_truth`."""
    return json.loads(files("gpy_mufi.problems").joinpath("blade_truth.json").read_text(encoding="utf-8"))


def load_cases(h: float) -> np.ndarray:
    """The response to 1 MPa on the pressure side, to 1 MPa on the suction side, and to the heat."""
    require_positive(h=h)
    mesh, corner = mesh_blade(h)
    basis = Basis(mesh, ElementTetP2(), intorder=2)
    height = np.asarray(basis.global_coordinates())[2] / SPAN
    heating = _TIP_HEATING * height * (2 - height)  # the disc cools the root, and no heat leaves by the tip
    loads = [
        elasticity.pressure_load(basis, "pressure"),
        elasticity.pressure_load(basis, "suction"),
        elasticity.thermal_load(basis, _YOUNG, _POISSON, _EXPANSION * heating),
    ]
    # By reciprocity, one solve for a unit pull on the corner gives the corner's response to every load.
    pull = np.zeros(3 * basis.N)
    pull[2 * basis.N + corner] = 1.0
    influence = elasticity.displacement(basis, elasticity.stiffness(basis, _YOUNG, _POISSON), pull, clamped="root")
    return 1e3 * np.array(loads) @ influence
