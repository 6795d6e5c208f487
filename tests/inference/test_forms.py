"""Exponential convergence, errors whose size depends on the inputs, and errors that few runs cannot show."""

import math

import pytest
import torch

from gpy_mufi import Campaign, ConvergenceWarning, LogIMSPEReduction, PowerLawCost, fit_surrogate
from tests.toys import exact, tensor, toy

GRID = torch.linspace(0, 1, 50, dtype=torch.float64)[:, None]


def rmse(model):
    return float((model.predict(GRID).mean - exact(GRID)).square().mean().sqrt())


def series_of_terms(rate=0.6):
    """Runs with 4 to 16 terms, whose error falls by `rate` with each."""
    x, terms = toy(28)[0][:, :1], tensor([4, 4, 5, 6, 8, 11, 16]).repeat(4)
    return torch.column_stack([x, 1 / terms]), exact(x) + 3 * (1 + x[:, 0]) * rate**terms


def test_exponential_convergence_is_learned_and_named():
    X, y = series_of_terms()
    model = fit_surrogate(X, y)
    summary = model.summary()
    assert summary.exponential["t"] > 0.85
    assert "exponential convergence" in str(summary)
    assert model.order.item() == pytest.approx(-16 * math.log(0.6), rel=0.1)  # d log error / d log t at 16 terms
    assert rmse(model) < 0.5 * 3 * 0.6**16 < rmse(fit_surrogate(X, y, order=3.0))  # half the least error at 16 terms
    assert ((model.predict(GRID).mean - exact(GRID)).abs() < 2 * model.predict(GRID).std).all()


def test_a_power_law_is_not_called_exponential():
    X, Y, columns = toy(28)
    summary = fit_surrogate(X, Y, **columns).summary()
    assert summary.exponential["t"] < 0.01
    assert "exponential" not in str(summary)


def test_an_exponential_series_without_inputs_stops_at_its_limit():
    terms = torch.arange(3.0, 13.0, dtype=torch.float64)
    mean, std = fit_surrogate(1 / terms[:, None], 2 - 0.5**terms).predict()
    assert abs(mean.item() - 2) < min(0.1 * 0.5**12, 2 * std.item())


@pytest.mark.slow
def test_each_fidelity_has_its_own_form():
    X, _, columns = toy(60, m=2)
    x, h, k = X.T
    found = fit_surrogate(X, exact(X[:, :1]) + 0.3 * h**2 + (1 + x) * torch.exp(-1.5 / k), **columns).summary()
    assert [probability > 0.5 for probability in found.exponential.values()] == [False, True]


def test_gradients_of_an_exponential_fit_are_finite_down_to_the_exact_solution():
    model = fit_surrogate(*series_of_terms())
    X = tensor([[0.3, 0.0], [0.3, 1e-4], [0.3, 0.07]]).requires_grad_()
    posterior = model.posterior(X)
    total = posterior.mean.sum() + posterior.variance.sum() + LogIMSPEReduction(model)(X[:, None]).sum()
    assert torch.autograd.grad(total, X)[0].isfinite().all()


def test_the_inputs_that_need_finer_meshes_get_the_wider_intervals():
    X, _, columns = toy(30)
    x, h = X.T
    size = h * torch.exp(x - 0.5)
    model = fit_surrogate(X, exact(X[:, :1]) + 0.1 * size**2 * (1 + 0.3 * (9 * h + 5 * x).sin()), **columns)
    assert model.covariance().layout.values(model.modes)["tilt"][0].item() > 0.3
    easy, hard = model.predict([0.15, 0.85]).std
    assert hard > 1.5 * easy


def test_the_order_of_a_categorys_labels_does_not_tilt_the_error():
    X, _, _ = toy(24, d=2)
    X[:, 1] = (3 * X[:, 1]).floor()
    y = exact(X[:, :1]) + 0.1 * X[:, 2] ** 2 * 2 ** X[:, 1]
    model = fit_surrogate(X, y, inputs={"x": (0, 1), "alloy": {"choices": ["a", "b", "c"]}})
    assert model.covariance().layout.values(model.theta)["tilt"][:, 1].eq(0).all()


def test_one_refined_input_does_not_vouch_for_the_error_at_the_others():
    def simulate(n, m, h):
        s = ((n - 2) / 4 + "ABC".index(m)) / 3
        return 2 + math.sin(2.5 * s) + 0.15 * h**2 * (1 + 0.3 * s)

    inputs = {"n": {"bounds": (2, 6), "integer": True}, "m": {"choices": list("ABC")}}
    campaign = Campaign(inputs, {"h": {"cells": (1, 4)}}, cost=PowerLawCost(2.0), budget=110)
    for n, m, cells in ["3C1", "6A1", "2A2", "6C2", "2C1", "3B1", "4A1", "4B1", "5A1", "6C1", "6C3", "6B1"]:
        point = {"n": int(n), "m": m, "h": 1 / int(cells)}
        campaign.add(point, simulate(**point))
    grid = [(n, m) for n in range(2, 7) for m in "ABC"]
    means = campaign.predict({"n": [n for n, _ in grid], "m": [m for _, m in grid]}).mean.flatten().tolist()
    error = math.dist(means, [simulate(n, m, 0) for n, m in grid]) / math.sqrt(len(grid))
    assert error < 2.5 * campaign.status().rmse["y"]


@pytest.mark.parametrize("levels", [3, 4])
@pytest.mark.parametrize("error", [lambda x, h: 0.1 / h, lambda x, h: (1 + x) * h.log()], ids=["pole", "log"])
def test_growth_over_few_levels_is_flagged(error, levels):
    x, h = toy(24)[0][:, 0], 0.5 ** torch.arange(levels, dtype=torch.float64).repeat(24 // levels)
    with pytest.warns(ConvergenceWarning, match="no convergence"):
        fit_surrogate(torch.stack([x, h], 1), (3 * x).sin() + error(x, h))
