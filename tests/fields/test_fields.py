"""Fields, against exact ones."""

import numpy as np
import pandas as pd
import pytest
import torch

from benchmarks.fields.problems import sheet, sheet_exact
from gpy_mufi import Campaign, ConvergenceWarning, Field, fit_field, load_model
from tests.toys import small_campaign, toy


def profile(x, h, place):
    return np.sin((2 + x) * place) + 0.1 * h**2 * np.cos(5 * place + x)


def on_own_points(x, h):
    place = np.linspace(0, 1, round(12 / h))
    return Field(profile(x, h, place), place)


def assert_close_and_honest(model, place, within):
    x = np.linspace(0, 1, 11)
    mean, std = (part.numpy() for part in model.predict(x))
    errors = mean - profile(x[:, None], 0.0, place)
    assert np.sqrt(np.mean(errors**2)) < within
    assert np.mean(np.abs(errors) < 1.96 * std) > 0.85


@pytest.mark.slow
def test_shared_points_and_a_saved_model(tmp_path):
    (X, _, columns), place = toy(20), np.linspace(0, 1, 100)
    model = fit_field(X, np.stack([profile(x, h, place) for x, h in X.tolist()]), **columns)
    assert_close_and_honest(model, place, 1e-3)  # the finest run is off by 5e-3
    model.save(tmp_path / "field.mufi")
    torch.testing.assert_close(load_model(tmp_path / "field.mufi").predict([0.3]), model.predict([0.3]))


@pytest.mark.slow
def test_own_points_keep_the_order_and_a_wrong_run_is_named():
    (X, _, columns), place = toy(24), np.linspace(0, 1, 30)
    fields = [on_own_points(x, h) for x, h in X.tolist()]
    fields[6].values[3] += 5
    with pytest.warns(ConvergenceWarning, match="row 6"):
        model = fit_field(X, [f.values for f in fields], [f.coordinates for f in fields], at=place, **columns)
    assert_close_and_honest(model, place, 1e-3)
    assert model.summary().order["t"][0] == pytest.approx(2, abs=0.3)


def test_a_grid_study_of_a_field_says_where_to_refine():
    places = [np.linspace(0, 1, cells + 1) for cells in (20, 40, 80)]
    values = [place**2 + 50 * np.exp(-40 * (place - 0.7) ** 2) / (len(place) - 1) ** 2 for place in places]
    model = fit_field([[1 / 20], [1 / 40], [1 / 80]], values, places)
    assert np.abs(model.predict().mean[0].numpy() - places[2] ** 2).max() < 0.2 * 50 / 80**2
    assert float(model.points[model.discretisation_error().argmax()]) == pytest.approx(0.7)


@pytest.mark.parametrize(
    ("places", "words"),
    [
        ([[0, 0.5, 1], [0, 0.5, 1, 9]], "same geometry"),
        ([[0, 0.5, 0.5], [0, 0.2, 0.4, 0.5]], "two values"),
        ([[0, 1], [0, 0.3, 0.6, 1]], "3 values"),
    ],
)
def test_points_that_cannot_be_interpolated_are_refused(places, words):
    with pytest.raises(ValueError, match=words):
        fit_field([[1.0], [0.5]], [[1, 2, 3], [1, 2, 3, 4]], places)


def test_too_many_values_are_refused_before_any_work():
    with pytest.raises(ValueError, match="limit"):
        fit_field(toy(200)[0], np.broadcast_to(0.0, (200, 2_000_000)))


@pytest.mark.slow
def test_a_campaign_learns_a_field_beside_a_number_and_keeps_it_without_pickle(tmp_path):
    def simulate(x, h):
        return {"u": on_own_points(x, h), "tip": float(profile(x, h, 1.0)), "raw": np.ones(3)}

    with pytest.warns(UserWarning, match="bare array") as caught:
        small_campaign(path=tmp_path, budget=45).run(simulate)
    campaign = Campaign.open(tmp_path)
    assert (len(caught), campaign.outputs) == (1, ["u", "tip"])
    assert campaign.runs[0].outputs["u"] == on_own_points(**campaign.runs[0].point)
    assert all(np.load(file, allow_pickle=False).size for file in (tmp_path / "fields").iterdir())
    assert_close_and_honest(campaign.models["u"], campaign.models["u"].points[:, 0].numpy(), 2e-3)


@pytest.mark.parametrize("second", [0.25, 0.13])
def test_a_point_that_diverges_is_named(second):
    h, place = np.array([[1], [0.5], [second], [0.125]]), np.linspace(0, 1, 51)
    values = np.where(place == 0.5, 1 + 0.1 / np.sqrt(h), profile(0.3, h, place))
    with pytest.warns(ConvergenceWarning, match="at 1 of its points, most of all at 0.5"):
        std = fit_field(h, values, [place] * 4).predict().std[0]
    assert std[25] > 0.18 > 30 * std[24]


@pytest.mark.slow
@pytest.mark.parametrize("growth", [lambda h: 0.1 / np.sqrt(h), lambda h: -0.1 * np.log(h)], ids=["power", "log"])
def test_a_point_that_diverges_is_named_among_inputs_too(growth):
    (X, _, columns), place = toy(20), np.linspace(0, 1, 51)
    x, h = X.numpy().T[..., None]
    values = profile(x, h, place) + (place == 0.5) * (1 + x) * growth(h)
    with pytest.warns(ConvergenceWarning) as caught:
        std = fit_field(X, values, [pd.DataFrame({"s": place})] * 20, **columns).predict([0.5]).std[0]
    assert any("at 1 of its points, most of all at s = 0.5," in str(warning.message) for warning in caught)
    assert std[25] > 0.1


@pytest.mark.slow
def test_points_that_converge_slowly_have_intervals_that_hold():
    (X, _, columns), place = toy(20), np.linspace(0, 1, 60)
    x, h = X.numpy().T[..., None]
    orders = 0.5 + 1.5 * np.minimum(1, 5 * place)  # as near a corner
    model = fit_field(X, profile(x, 0, place) + 0.1 * (1 + x) * (h**orders / orders**2), **columns)
    inputs = np.linspace(0, 1, 11)
    mean, std = (part.numpy() for part in model.predict(inputs))
    coverage = (np.abs(mean - profile(inputs[:, None], 0, place)) < 1.96 * std).mean(0)
    assert coverage[:6].min() > 0.9
    assert coverage.mean() > 0.95
    assert model.orders[0, 0] < 0.8 < 1.2 < model.orders[0, -1]


@pytest.mark.slow
def test_an_exponential_error_is_seen_as_such():
    (X, _, columns), place = toy(20), np.linspace(0, 1, 30)
    x, h = X.numpy().T[..., None]
    model = fit_field(X, profile(x, 0, place) + 3 * np.exp(-3 / h) * np.cos(5 * place + x), **columns)
    assert model.summary().exponential["t"] > 0.5
    assert_close_and_honest(model, place, 1e-4)


@pytest.mark.slow
def test_intervals_allow_for_a_peak_that_only_one_fine_run_shows_and_only_where_it_is():
    X, place = torch.cartesian_prod(torch.linspace(0, 1, 8), torch.tensor([0.5, 0.7, 1.0])), np.linspace(0, 1, 41)
    X = torch.cat([X, torch.tensor([[0.1, 0.25], [0.5, 0.25], [0.9, 0.25]])]).double()
    values = profile(*X.numpy().T[..., None], place)
    values[25] += np.exp(-(((place - 0.75) / 0.03) ** 2))
    with pytest.warns(ConvergenceWarning, match="row 25 .* allow for a true feature"):
        model = fit_field(X, values)
    std = model.predict([0.5, 0.05]).std
    assert float(std[0, 30]) == pytest.approx(1, rel=0.05)
    assert max(std[0, 10], std[1, 30]) < 0.02
    assert model.leave_one_out().mean.shape == (26, 41)


def test_a_grid_study_on_irregular_meshes_does_about_as_well_as_the_finest():
    fields = [sheet(0.4, 0.5, cells) for cells in (18, 13, 9, 6)]
    model = fit_field(
        [[1 / 18], [1 / 13], [1 / 9], [1 / 6]], [f.values for f in fields], [f.coordinates for f in fields]
    )
    exact = sheet_exact(0.4, 0.5, fields[0].coordinates)
    assert np.linalg.norm(model.predict().mean[0].numpy() - exact) < 1.1 * np.linalg.norm(fields[0].values - exact)


@pytest.mark.parametrize("noise", [0.0, 1.0])
def test_nodal_noise_is_not_amplified_and_a_narrow_peak_is_not_smoothed(noise):
    def exact(points):
        return points[:, 0] + np.exp(-40 * ((points - 0.5) ** 2).sum(1))

    sizes, random = np.array([1 / 40, 1 / 30, 1 / 22, 1 / 16]), np.random.default_rng(0)
    meshes = [np.stack(np.meshgrid(*[np.linspace(0, 1, round(1 / h) + 1)] * 2), -1).reshape(-1, 2) for h in sizes]
    errors = [h**2 * (1 + noise * random.normal(0, 3, len(mesh))) for h, mesh in zip(sizes, meshes, strict=True)]
    values = [exact(mesh) + error for mesh, error in zip(meshes, errors, strict=True)]
    mean = fit_field(sizes[:, None], values, meshes).predict().mean[0].numpy()
    assert np.linalg.norm(mean - exact(meshes[0])) < (1.1 if noise else 0.1) * np.linalg.norm(errors[0])


def test_frames_of_coordinates_go_by_name():
    points = pd.DataFrame(np.random.default_rng(0).random((200, 2)), columns=["x", "y"])
    values = [points["x"].to_numpy() + 0.1 * h**2 for h in (1, 0.5, 0.25)]
    model = fit_field(
        [[1], [0.5], [0.25]], values, [points, points[["y", "x"]], points], at=pd.DataFrame({"y": [0.3], "x": [0.7]})
    )
    assert float(model.predict().mean) == pytest.approx(0.7, abs=2e-3)
