"""Fronts that move with the inputs, against exact ones."""

import copy

import numpy as np
import pytest
import torch
from scipy.stats import norm

from benchmarks.fields.shock_tube import tube, tube_exact
from gpy_mufi import ConvergenceWarning, fit_field, load_model
from gpy_mufi.fields.alignment import from_curves, to_curves
from gpy_mufi.fields.interpolation import on_common_points
from tests.toys import tensor, toy

INPUTS = np.linspace(0, 1, 21)


def test_a_curve_gives_its_run_back():
    place = np.linspace(2, 5, 200)
    values = [np.tanh(20 * (place - centre)) + np.sin(3 * place) for centre in (3, 4)]
    runs = on_common_points(values, [place, place], None, ["a", "b"])
    curves = to_curves(runs)
    mean, _ = from_curves(curves.values, 0 * curves.values, curves.position_scale, runs.points)
    torch.testing.assert_close(mean, runs.values, atol=3e-3, rtol=0)


def test_a_jump_at_an_uncertain_place_gives_the_moments_of_a_coin():
    points = torch.linspace(-0.2, 0.2, 9).double()[:, None]
    curve, variances = tensor([[-1, 0, 0, 1, 0, 0, 1, 1]]), tensor([[0, 0.01, 0.01, 0, 0, 0, 0, 0]])
    mean, variance = from_curves(curve, variances, 1.0, points)
    chance = norm.cdf(points[:, 0], scale=0.1)
    assert mean[0].numpy() == pytest.approx(chance, abs=0.05)
    assert variance[0].numpy() == pytest.approx(chance * (1 - chance), abs=0.04)


@pytest.fixture(scope="module")
def runs():
    X, _, columns = toy(20)
    X[:, 1] = 40 / (40 / X[:, 1]).round()
    fields = [tube(x, 0.5, round(40 / h)) for x, h in X.tolist()]
    return X, [field.values for field in fields], [field.coordinates for field in fields], columns


@pytest.fixture(scope="module")
def model(runs):
    return fit_field(*runs[:3], **runs[3])


@pytest.mark.slow
def test_a_shock_tube_beats_its_finest_mesh_and_its_intervals_hold(model):
    exact = np.stack([tube_exact(x, 0.5, model.points.numpy()) for x in INPUTS])
    finest = np.stack([tube(x, 0.5, model.num_points).values for x in INPUTS])
    mean, std = (part.numpy() for part in model.predict(INPUTS))
    assert model.aligned
    assert not model.diagnostics
    assert model.predict(INPUTS[:0, None]).mean.shape == (0, model.num_points)
    assert np.linalg.norm(mean - exact) < 0.85 * np.linalg.norm(finest - exact)
    assert np.mean(np.abs(mean - exact) <= 1.96 * std + 1e-12) > 0.9
    assert model.leave_one_out().coverage() > 0.85
    assert model.hold_out_finest().rmse < 0.01


@pytest.mark.slow
def test_a_smooth_field_is_not_aligned_and_takes_the_state_of_one_that_is(model, runs, tmp_path):
    X, _, places, columns = runs
    values = [np.sin((2 + x) * place[:, 0]) + 0.1 * h**2 for (x, h), place in zip(X.tolist(), places, strict=True)]
    other = fit_field(X, values, places, **columns)
    assert not other.aligned
    state = copy.deepcopy(other.state_dict())
    other.load_state_dict(model.state_dict())
    model.save(tmp_path / "tube.mufi")
    for loaded in (other, load_model(tmp_path / "tube.mufi")):
        torch.testing.assert_close(loaded.predict(INPUTS), model.predict(INPUTS))
    other.load_state_dict(state)
    assert not other.aligned


@pytest.mark.slow
def test_a_warm_start_keeps_the_alignment(model, runs):
    again = fit_field(*runs[:3], warm_start=model, **runs[3])
    assert again.fit_state_json()["aligned"]
    assert again.rmse == pytest.approx(model.rmse, rel=0.2)


@pytest.mark.slow
def test_an_aligned_field_has_the_gradient_of_its_predictions(model):
    x = tensor([[0.4]]).requires_grad_()
    mean, std = model.predict(x)
    (mean.sum() + 0 * std.sum()).backward()
    ends = model.predict([0.4 - 1e-6, 0.4 + 1e-6]).mean.sum(1)
    assert float(x.grad) == pytest.approx(float(ends.diff()) / 2e-6, rel=0.01)


@pytest.mark.slow
def test_a_wild_run_does_not_stop_the_alignment(runs):
    X, values, places, columns = runs
    values = [value + (row == 2) * 1e3 * np.sin(40 * places[row][:, 0]) for row, value in enumerate(values)]
    with pytest.warns(ConvergenceWarning, match="row 2"):
        assert fit_field(X, values, places, **columns).aligned


def test_a_field_with_two_values_at_an_interface_is_no_curve():
    assert to_curves(on_common_points([[0, 1, 2, 3]] * 2, [[0, 1, 1, 2]] * 2, None, ["a", "b"])) is None


@pytest.mark.slow
@pytest.mark.parametrize("growth", [0.3, 1.0])
def test_a_diverging_point_is_named_beside_a_moving_front(runs, growth):
    X, place = runs[0], np.linspace(0, 1, 161)
    x, h = X.numpy().T[..., None]
    values = np.tanh((place - 0.3 - 0.4 * x) / (0.02 + 0.02 * h)) - growth * np.log(h) * (place == 1)
    with pytest.warns(ConvergenceWarning) as caught:
        model = fit_field(X, values, [place] * len(X), **runs[3])
    assert any("at 1 of its points, most of all at 1," in str(warning.message) for warning in caught)
    assert model.predict([0.5]).std[0, -1] > growth
