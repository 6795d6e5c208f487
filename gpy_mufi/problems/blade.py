"""A turbine blade under gas pressure and heat: how far the trailing corner of its tip moves towards the casing.

The blade is a twisted, tapered aerofoil, meshed by gmsh. Lengths are in metres, and `z` runs from the root to the tip.
"""

import ctypes
import json
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib.resources import files
from types import ModuleType
from typing import Any

import numpy as np
from skfem import Basis, ElementTetP2, MeshTet

from gpy_mufi.checks import number
from gpy_mufi.problems import elasticity
from gpy_mufi.problems.registry import Problem

_SPAN = 0.3
_CHORD = 0.11
_THICKNESS = 0.22  # as a fraction of the chord
_CAMBER = 0.12  # as a fraction of the chord
_TWIST = np.radians(30)
_TAPER = 0.2

_YOUNGS_MODULUS = 227e3  # MPa
_POISSON_RATIO = 0.27
_EXPANSION = 12.7e-6  # per kelvin
_TIP_HEATING = 300.0  # kelvin above the root

_GMSH_LOCK = threading.Lock()  # gmsh has one global state


def build() -> Problem:
    """Build the problem. Pressures are in MPa, the mesh size in metres, and the response in millimetres."""
    import_gmsh()  # so that a missing gmsh is reported here, and not in the middle of a campaign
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
    """Return the limit extrapolated from much finer meshes. `truth()["error"]` estimates its own error."""
    return float(np.dot(truth()["load_cases"], [pressure, suction, 1.0]))


@cache
def truth() -> dict:
    """Load the reference solution written by `python -m benchmarks.blade_truth`."""
    return json.loads(files("gpy_mufi.problems").joinpath("blade_truth.json").read_text(encoding="utf-8"))


def load_cases(h: float) -> np.ndarray:
    """Compute the responses to 1 MPa on the pressure side, to 1 MPa on the suction side, and to the heat."""
    number("h", h, positive=True)
    mesh, corner = mesh_blade(h)
    basis = Basis(mesh, ElementTetP2(), intorder=2)
    height = np.asarray(basis.global_coordinates())[2] / _SPAN
    heating = _TIP_HEATING * height * (2 - height)  # the disc cools the root, and no heat leaves by the tip
    loads = [
        elasticity.pressure_load(basis, "pressure"),
        elasticity.pressure_load(basis, "suction"),
        elasticity.thermal_load(basis, _YOUNGS_MODULUS, _POISSON_RATIO, _EXPANSION * heating),
    ]
    # By reciprocity, one solve for a unit force on the corner gives the corner's response to every load.
    unit_force = np.zeros(3 * basis.N)
    unit_force[2 * basis.N + corner] = 1.0
    stiffness = elasticity.stiffness(basis, _YOUNGS_MODULUS, _POISSON_RATIO)
    influence = elasticity.displacement(basis, stiffness, unit_force, clamped="root")
    return 1e3 * np.array(loads) @ influence


def import_gmsh() -> ModuleType:
    """Import gmsh, or raise an `ImportError` that says how to install it."""
    try:
        import gmsh
    except ImportError as error:
        raise ImportError("The blade problem needs gmsh: pip install 'gpy-mufi[blade]'") from error
    except OSError as error:
        raise ImportError(f"The blade problem needs gmsh, which lacks a system library: {error}") from error
    return gmsh


def mesh_blade(h: float) -> tuple[MeshTet, int]:
    """Mesh the blade with tetrahedra of size `h`.

    Returns:
        The mesh, with the boundaries `root`, `pressure` and `suction`, and the index of the tip's trailing vertex.
    """
    with _gmsh_model() as gmsh:
        surfaces = _straight_blade(gmsh.model.occ)
        gmsh.option.setNumber("Mesh.MeshSizeMin", h)
        gmsh.option.setNumber("Mesh.MeshSizeMax", h)
        gmsh.model.mesh.generate(3)
        tags, coordinates, _ = gmsh.model.mesh.getNodes()
        corners = gmsh.model.mesh.getElements(3)[2][0]
        triangles = {name: gmsh.model.mesh.getElements(2, tag)[2][0] for name, tag in surfaces.items()}

    # The splines' own points belong to no element, and would make the stiffness singular.
    used, tetrahedra = np.unique(corners, return_inverse=True)
    by_tag = np.argsort(tags)
    points = coordinates.reshape(-1, 3)[by_tag[np.searchsorted(tags[by_tag], used)]].T
    mesh = MeshTet(_twist(points), np.ascontiguousarray(tetrahedra.reshape(-1, 4).T))
    boundaries = {name: _facets(mesh, np.searchsorted(used, nodes)) for name, nodes in triangles.items()}
    return mesh.with_boundaries(boundaries), int(np.argmax(points[0] + points[2]))


@contextmanager
def _preserve_signal_handlers() -> Iterator[None]:
    """Restore the signal handlers that gmsh resets.

    Without Python's handler for SIGPIPE, a closed socket would end the process. This uses Python's C interface,
    because `signal.signal` works only in the main thread.
    """
    get = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
    put = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p)(("PyOS_setsig", ctypes.pythonapi))
    handlers = {signum: get(signum) for signum in signal.valid_signals()}
    try:
        yield
    finally:
        for signum, handler in handlers.items():
            if get(signum) != handler:
                put(signum, handler)


@contextmanager
def _gmsh_model() -> Iterator[ModuleType]:
    gmsh = import_gmsh()
    with _GMSH_LOCK:
        if gmsh.isInitialized():
            raise RuntimeError("gmsh is in use, and its options would change the blade. Call gmsh.finalize() first.")
        # An interruptible gmsh installs a signal handler, which only the main thread may do.
        with _preserve_signal_handlers():
            gmsh.initialize(readConfigFiles=False, interruptible=False)
        try:
            gmsh.option.setNumber("General.Terminal", 0)
            yield gmsh
        finally:
            with _preserve_signal_handlers():
                gmsh.finalize()


def _straight_blade(occ: Any) -> dict[str, int]:
    """Extrude the root section, and return the tags of the surfaces that carry boundary conditions."""
    angle = np.linspace(0, np.pi, 17)[1:-1]
    along = (1 - np.cos(angle)) / 2
    camber = 4 * _CAMBER * along * (1 - along)
    half_thickness = 1.3 * _THICKNESS * np.sqrt(along) * (1 - along)  # round in front and sharp behind
    leading_edge = occ.addPoint(0, 0, 0)
    trailing_edge = occ.addPoint(_CHORD, 0, 0)
    sides = []
    for height in (camber - half_thickness, camber + half_thickness):
        between = [occ.addPoint(_CHORD * x, _CHORD * y, 0) for x, y in zip(along, height, strict=True)]
        sides.append(occ.addSpline([leading_edge, *between, trailing_edge]))
    root = occ.addPlaneSurface([occ.addCurveLoop(sides)])
    _tip, _volume, (_, pressure), (_, suction) = occ.extrude([(2, root)], 0, 0, _SPAN)
    occ.synchronize()
    return {"root": root, "pressure": pressure, "suction": suction}


def _twist(points: np.ndarray) -> np.ndarray:
    """Turn and shrink each section about a point near its centroid. Meshing first is faster than meshing a loft."""
    x, y, z = points
    section = x + 1j * y - _CHORD * (0.43 + 0.8j * _CAMBER)
    section *= (1 - _TAPER * z / _SPAN) * np.exp(1j * _TWIST * z / _SPAN)
    return np.array([section.real, section.imag, z])


def _facets(mesh: MeshTet, triangles: np.ndarray) -> np.ndarray:
    """Find the mesh's facet indices for triangles that are given as a flat list of vertices."""
    wanted = np.sort(triangles.reshape(-1, 3), axis=1).T
    shape = (mesh.nvertices,) * 3
    keys = np.ravel_multi_index(tuple(np.sort(mesh.facets, axis=0)), shape)
    return np.flatnonzero(np.isin(keys, np.ravel_multi_index(tuple(wanted), shape)))
