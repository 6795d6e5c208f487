"""Inputs that are no box, in campaigns."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

from gpy_mufi import Campaign, ConvergenceWarning, fit_surrogate, imspe
from gpy_mufi.spaces.design_space import DesignSpace
from tests.toys import small_campaign, solver, toy

INPUTS = {
    "ribs": {"bounds": (2, 8), "integer": True},
    "gauge": {"values": [0.8, 1.0, 1.5]},
    "material": {"choices": ["steel", "aluminium"]},
}


def stiffness(ribs, gauge, material, h=0.0):
    return math.sqrt(ribs) * gauge * {"steel": 1.0, "aluminium": 0.7}[material] + 0.2 * h**2


@pytest.mark.slow
def test_runs_are_allowed_and_predictions_go_by_name(tmp_path):
    campaign = small_campaign(inputs=INPUTS, constraints=["ribs * gauge <= 9"], budget=70, path=tmp_path)
    campaign.run(stiffness)
    for point in (run.point for run in Campaign.open(tmp_path).runs):
        assert (type(point["ribs"]), point["gauge"] in (0.8, 1.0, 1.5)) == (int, True)
        assert point["ribs"] * point["gauge"] <= 9
    mean, std = campaign.predict({"material": ["steel", "aluminium"], "gauge": 1.0, "ribs": [4, 7]})
    truth = torch.tensor([stiffness(4, 1.0, "steel"), stiffness(7, 1.0, "aluminium")])
    assert ((mean - truth).abs() < (3 * std).clamp_max(0.03)).all()
    with pytest.raises(ValueError, match="wood"):
        campaign.predict({"material": "wood", "gauge": 1.0, "ribs": 4})


def test_a_category_borrows_from_a_like_one():
    X, Y, _ = toy(24)
    label = torch.zeros(24).index_fill(0, torch.arange(3), 1.0)
    inputs = {"x": (0, 1), "rig": {"choices": ["A", "B"]}}
    model = fit_surrogate(torch.stack([X[:, 0], label, X[:, 1]], 1), Y[:, 0] + 0.1 * label, inputs=inputs)
    x = np.linspace(0.1, 0.9, 9)
    assert model.predict({"x": x, "rig": "B"}).mean.numpy() == pytest.approx(np.sin(4 * x) + 0.1, abs=0.05)


@pytest.mark.parametrize(
    ("given", "distribution"),
    [
        ({"distribution": "normal", "mean": 10, "std": 2}, stats.norm(10, 2)),
        ({"distribution": "normal", "mean": 0, "std": 1, "bounds": (0, 2)}, stats.truncnorm(0, 2)),
        ({"distribution": "lognormal", "mean": 3, "std": 1}, stats.lognorm(math.log(10 / 9) ** 0.5, 0, 9 / 10**0.5)),
    ],
)
def test_samples_follow_their_distribution(given, distribution):
    assert stats.kstest(DesignSpace.from_specs({"x": given}, {}).sample(1024)[:, 0], distribution.cdf).statistic < 0.003


def test_the_criterion_weights_by_the_distribution_inside_the_constraints():
    X, Y, _ = toy(9)
    distribution = {"distribution": "normal", "mean": 0.3, "std": 0.2, "bounds": (0, 1)}
    model = fit_surrogate(X, Y, inputs={"x": distribution}, constraints=["x <= 0.6"])
    x = np.linspace(0, 0.6, 2001)
    assert float(imspe(model)) == pytest.approx(
        np.average(model.predict(x).std ** 2, weights=stats.norm(0.3, 0.2).pdf(x)), rel=0.02
    )


def test_a_log_scale_is_advised_and_predicts_in_the_users_units():
    X, Y, columns = toy(20)
    life, x = (6 * Y).exp(), torch.linspace(0.05, 0.95, 20, dtype=torch.float64)
    with pytest.warns(ConvergenceWarning, match="log_outputs"):
        fit_surrogate(X, life, **columns)
    prediction = fit_surrogate(X, life, log_outputs=True, **columns).predict(x)
    torch.testing.assert_close(prediction.mean, (6 * (4 * x).sin()).exp(), rtol=0.02, atol=0)
    assert (prediction.interval(0.9999)[0] > 0).all()


@pytest.mark.slow
def test_a_result_that_has_no_logarithm_fails_its_run():
    campaign = small_campaign(log_outputs=["y"])
    campaign.run(lambda x, h: -1.0 if len(campaign.runs) == 3 else math.exp(solver(x, h)))
    assert [run.id for run in campaign.runs if run.status == "failed"] == [2]


@pytest.mark.parametrize(
    ("constraint", "words"), [("ribs > 9", "no room"), ("rib < 4", "ribs"), ("material < 1", "category"), ("ribs", "<")]
)
def test_a_bad_constraint_is_refused_before_any_run(constraint, words):
    with pytest.raises(ValueError, match=words):
        small_campaign(inputs=INPUTS, constraints=[constraint])
