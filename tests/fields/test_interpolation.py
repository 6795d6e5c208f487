"""Interpolation onto common points, and its errors in the fit."""

import numpy as np
import pytest

from gpy_mufi import ConvergenceWarning, fit_field
from gpy_mufi.fields.interpolation import interpolator
from tests.toys import toy


def on_a_shaken_grid(dimension, cells):
    """The true and the estimated errors of interpolating a wave."""
    random = np.random.default_rng(0)
    targets = random.uniform(0.1, 0.9, (200, dimension))
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, cells)] * dimension), -1).reshape(-1, dimension)
    points = grid + random.uniform(-0.2, 0.2, grid.shape) / cells
    values, estimates = interpolator(points, targets)(np.sin(3 * points.sum(1)))
    return values - np.sin(3 * targets.sum(1)), estimates


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_interpolation_is_of_higher_order_than_solvers_are_and_knows_its_error(dimension):
    (coarse, estimates), (fine, _) = on_a_shaken_grid(dimension, 8), on_a_shaken_grid(dimension, 16)
    assert coarse.std() / fine.std() > 2**3.5
    assert 0.5 < estimates.std() / coarse.std() < 3


@pytest.mark.parametrize("dimension", [1, 2])
def test_there_is_no_error_at_a_node(dimension):
    mesh = np.random.default_rng(0).random((40, dimension))
    values, errors = interpolator(mesh, mesh[:5])(np.sin(9 * mesh.sum(1)))
    assert values == pytest.approx(np.sin(9 * mesh[:5].sum(1)), abs=1e-6)
    assert errors == pytest.approx(0, abs=1e-6)


def test_the_error_is_not_overestimated_on_a_graded_mesh():
    mesh, targets = np.logspace(0, 5, 17)[:, None], np.logspace(0, 5, 50)[:, None]
    values, estimates = interpolator(mesh, targets)(1 / np.hypot(1, mesh[:, 0] / 300))
    assert np.abs(estimates).max() < 5 * np.abs(values - 1 / np.hypot(1, targets[:, 0] / 300)).max()


def test_a_constant_on_several_meshes_is_seen_to_be_one():
    places = [np.linspace(0, 1, count) for count in (11, 23, 40)]
    with pytest.warns(ConvergenceWarning, match="All runs give the same"):
        fit_field([[0.4], [0.2], [0.1]], [0 * place + 0.3 for place in places], places)


def test_scattered_points_reach_one_spacing_beyond_the_mesh_but_not_four():
    mesh = np.stack(np.meshgrid(np.arange(10.0), np.arange(10.0)), -1).reshape(-1, 2)
    assert interpolator(mesh, np.array([[10.0, 4.0]]))(mesh[:, 0] ** 2)[0] == pytest.approx([100])
    with pytest.raises(ValueError, match="no points near"):
        interpolator(mesh, np.array([[13.0, 4.0]]))


def test_a_repeated_point_may_differ_by_rounding_in_any_units():
    interpolate = interpolator(np.array([[0.0], [1.0], [1.0], [2.0]]), np.array([[0.5]]))
    assert interpolate(1e5 * np.array([0, 1, 1 + 1e-8, 2]))[0] == pytest.approx([5e4])


def test_intervals_between_a_few_probes_allow_for_what_no_run_shows():
    h, probes, at = np.array([[0.4], [0.2], [0.1], [0.05]]), np.linspace(0, 1, 9), np.linspace(0, 1, 33)
    mean, std = fit_field(h, np.sin(7 * probes) + 1e-3 * h**2, [probes] * 4, at=at).predict()
    assert np.mean(np.abs(mean[0].numpy() - np.sin(7 * at)) < 1.96 * std[0].numpy()) > 0.9
    assert std[0, ::4].max() < 1e-5


@pytest.mark.slow
def test_runs_with_far_too_few_points_count_for_less(tmp_path):
    X, _, columns = toy(24)
    places = [np.linspace(0, 1, 6 if row % 6 == 2 else round(20 / h)) for row, h in enumerate(X[:, 1].tolist())]
    values = [np.sin((7 + x) * s) + 0.1 * h**2 * s for (x, h), s in zip(X.tolist(), places, strict=True)]
    model = fit_field(X, values, places, **columns)
    assert (model.noise > 1e-8).nonzero()[:, 0].tolist() == [2, 8, 14, 20]
    assert model.deterministic
    assert not model.outliers
    assert np.abs(model.predict([0.5]).mean[0].numpy() - np.sin(7.5 * model.points[:, 0].numpy())).max() < 1e-3
