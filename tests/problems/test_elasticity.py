import numpy as np
import pytest
from skfem import Basis, ElementTetP2, MeshTet

from gpy_mufi.problems import elasticity

YOUNG, POISSON, LENGTH = 200.0, 0.27, 20.0


@pytest.fixture(scope="module")
def beam():
    """A cantilever of unit square section along z, and its stiffness."""
    across = np.linspace(0, 1, 3)
    mesh = MeshTet.init_tensor(across, across, np.linspace(0, LENGTH, 41)).with_boundaries(
        {"root": lambda p: p[2] == 0, "underside": lambda p: p[1] == 0}
    )
    basis = Basis(mesh, ElementTetP2(), intorder=2)
    return basis, elasticity.stiffness(basis, YOUNG, POISSON)


def test_pressure_bends_a_cantilever_as_beam_theory_says(beam):
    basis, matrix = beam
    u = elasticity.displacement(basis, matrix, elasticity.pressure_load(basis, "underside"), clamped="root")
    tip = u.reshape(3, -1)[1, basis.doflocs[2] == LENGTH].mean()
    assert tip == pytest.approx(LENGTH**4 / (8 * YOUNG / 12), rel=0.015)


def test_free_expansion_balances_the_thermal_load(beam):
    basis, matrix = beam
    load = elasticity.thermal_load(basis, YOUNG, POISSON, np.full(basis.dx.shape, 0.01))
    np.testing.assert_allclose(matrix @ (0.01 * basis.doflocs.ravel()), load, atol=1e-10)


def test_shear_stores_the_right_energy_and_rotation_none(beam):
    basis, matrix = beam
    x, y, z = basis.doflocs
    shear, rotation = np.concatenate([y, 0 * x, 0 * z]), np.concatenate([y, -x, 0 * z])
    assert shear @ matrix @ shear == pytest.approx(LENGTH * YOUNG / (2 * (1 + POISSON)))
    np.testing.assert_allclose(matrix @ rotation, 0, atol=1e-10)
