import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from skfem import Basis

from benchmarks.blade_truth import summarise
from gpy_mufi.problems import blade, load_problem
from gpy_mufi.problems.blade import import_gmsh, mesh_blade
from tests.processes import python


@pytest.fixture
def problem():
    try:
        return load_problem("blade")
    except ImportError as error:
        pytest.skip(str(error))


@pytest.mark.slow
def test_convergence_rate(problem):
    sizes = np.geomspace(*problem.fidelities["h"], 5)
    point = {"pressure": 0.7, "suction": 0.3}
    errors = [abs(problem.solve(**point, h=h) - problem.exact(**point)) for h in sizes]
    assert np.polyfit(np.log(sizes), np.log(errors), 1)[0] == pytest.approx(2, abs=0.2)
    assert blade.truth()["error"] < errors[0] / 10


@pytest.mark.slow
def test_the_stored_reference_follows_from_runs_of_this_solver(problem):
    stored = blade.truth()
    sizes, responses = np.array(stored["mesh_sizes"]), np.array(stored["responses"])
    assert summarise(sizes, responses)["load_cases"] == pytest.approx(stored["load_cases"])
    # Another build of gmsh makes a slightly different mesh.
    assert blade.load_cases(sizes[0]) == pytest.approx(responses[0], rel=3e-3)


def test_the_loaded_sides_and_the_ends_make_up_the_surface(problem):
    mesh, corner = mesh_blade(0.02)
    height = mesh.p[2, mesh.facets]
    tip = np.flatnonzero(np.isclose(height, 0.3).all(axis=0))
    named = np.concatenate([tip, *mesh.boundaries.values()])
    assert np.array_equal(np.sort(named), mesh.boundary_facets())
    assert np.allclose(height[:, mesh.boundaries["root"]], 0)
    assert corner in mesh.facets[:, tip]
    basis = Basis(mesh, mesh.elem())
    assert basis.boundary("pressure").normals[1].mean() < 0 < basis.boundary("suction").normals[1].mean()


@pytest.mark.slow
def test_threads_agree_and_print_nothing(problem, capfd):
    solve = pickle.loads(pickle.dumps(problem.solve))
    sizes = [0.025, 0.023, 0.025, 0.023]
    with ThreadPoolExecutor(4) as pool:
        threaded = list(pool.map(lambda h: solve(pressure=0.3, suction=0.6, h=h), sizes))
    assert threaded == pytest.approx(2 * [problem.solve(pressure=0.3, suction=0.6, h=h) for h in sizes[:2]], rel=1e-9)
    assert capfd.readouterr() == ("", "")


def test_a_callers_own_gmsh_is_left_alone(problem):
    gmsh = import_gmsh()
    gmsh.initialize(interruptible=False)
    try:
        with pytest.raises(RuntimeError, match="gmsh is in use"):
            problem.solve(pressure=0.5, suction=0.5, h=0.025)
        assert gmsh.isInitialized()
    finally:
        gmsh.finalize()


_SIGNALS = """
import signal, threading
from gpy_mufi.problems.blade import mesh_blade
caught = []
signal.signal(signal.SIGTERM, lambda *_: caught.append(True))
(thread := threading.Thread(target=mesh_blade, args=(0.04,))).start()
thread.join()
signal.raise_signal(signal.SIGPIPE)
signal.raise_signal(signal.SIGTERM)
assert caught
"""


@pytest.mark.slow
def test_meshing_leaves_the_signal_handlers_alone(problem):
    assert python("-c", _SIGNALS).wait() == 0
