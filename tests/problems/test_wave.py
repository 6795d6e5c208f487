import numpy as np
import pytest

from gpy_mufi.problems import load_problem
from gpy_mufi.problems.wave import CosineSeries, exact_maximum

WAVE = load_problem("wave")
POINTS = np.random.default_rng(0).uniform(-1, 1, (6, 4))


@pytest.fixture(scope="module")
def truth():
    return np.array([WAVE.exact(*x) for x in POINTS])


def rate(sizes, errors):
    return np.polyfit(np.log(sizes), np.log(np.linalg.norm(errors, axis=1)), 1)[0]


@pytest.mark.slow
def test_convergence_rate_in_the_time_step(truth):
    steps = [0.05, 0.025]
    errors = [[WAVE.solve(*x, h=0.04, dt=dt) for x in POINTS] - truth for dt in steps]
    assert rate(steps, errors) == pytest.approx(1, abs=0.2)


@pytest.mark.slow
def test_convergence_rate_in_the_mesh_size(truth):
    def without_time_error(x, h):
        return 2 * WAVE.solve(*x, h=h, dt=0.005) - WAVE.solve(*x, h=h, dt=0.01)

    sizes = [0.15, 0.12, 0.09, 0.06, 0.045]
    errors = [[without_time_error(x, h) for x in POINTS] - truth for h in sizes]
    assert rate(sizes, errors) == pytest.approx(2, abs=0.4)


def test_the_series_starts_as_the_two_peaks():
    z = np.linspace(-0.8, 0.8, 17)
    z1, z2 = np.meshgrid(z, z, indexing="ij")
    peaks = np.exp(-5 * ((z1 - 0.7) ** 2 + (z2 + 0.2) ** 2)) + np.exp(-5 * ((z1 + 1) ** 2 + (z2 - 0.4) ** 2))
    series = CosineSeries(np.array([0.7, -0.2, -1.0, 0.4]), modes=160)
    np.testing.assert_allclose(series.on_grid(z, np.zeros(1))[0], peaks, atol=1e-5)


@pytest.mark.slow
def test_the_exact_answer_is_unchanged_by_more_modes_and_a_finer_grid(truth):
    finer = [exact_maximum(*x, modes=320, spacing=1 / 60) for x in POINTS[:4]]
    np.testing.assert_allclose(truth[:4], finer, atol=1e-5)
