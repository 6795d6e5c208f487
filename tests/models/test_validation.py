import pytest
import torch
from botorch.models.transforms.outcome import Standardize

from gpy_mufi import MuFiGP, Trend, fit_surrogate, imspe
from gpy_mufi.models import Validation
from tests.toys import preset, tensor, toy


def test_leave_one_out_equals_leaving_each_run_out():
    model, (X, Y, columns) = preset(trend=Trend(1, 0)), toy(10)
    check = model.leave_one_out()
    for i in range(10):
        rest = MuFiGP(X[torch.arange(10) != i], Y[torch.arange(10) != i], nugget=1e-6, trend=Trend(1, 0), **columns)
        rest.hyperparameters = model.hyperparameters
        posterior = rest.posterior(X[i, None], observation_noise=True)
        torch.testing.assert_close((check.mean[i], check.std[i] ** 2), (posterior.mean[0, 0], posterior.variance[0, 0]))


def test_hiding_the_finest_runs_predicts_them_and_catches_a_shift():
    X, Y, columns = toy(26, ragged=0.02)
    check = fit_surrogate(X, Y, **columns).hold_out_finest()
    assert check.X[:, 1].sort().values.equal(X[:, 1].sort().values[:4])
    assert check.coverage() == 1
    shifted = Y + 0.3 * (X[:, 1:] <= check.X[:, 1].max())
    assert fit_surrogate(X, shifted, **columns).hold_out_finest().coverage() == 0


def test_held_out_runs_are_predicted_with_their_noise():
    X, Y, columns = toy(26)
    Y = 100 * (Y + 0.05 * torch.randn_like(Y))
    check = fit_surrogate(X, Y, learn_noise=True, **columns).hold_out_finest()
    rest = ~torch.isin(X[:, 1], check.X[:, 1])
    expected = fit_surrogate(X[rest], Y[rest], learn_noise=True, **columns).posterior(check.X, observation_noise=True)
    torch.testing.assert_close(check.std**2, expected.variance[:, 0])


def test_hiding_needs_three_levels():
    with pytest.raises(ValueError, match="three fidelity levels"):
        fit_surrogate([[1.0], [0.5]], [2.0, 1.0]).hold_out_finest()


def test_summary_is_in_the_users_units():
    X, Y, columns = toy(20, ragged=0.01)
    unit = torch.tensor([100, 0.01]).double()
    plain, model = fit_surrogate(X, Y, **columns), fit_surrogate(X * unit, 10 * Y, bounds=columns["bounds"] * unit)
    model.name_columns(["load", "h"], "stress")
    summary = model.summary(t=0.005)
    truth = 10 * 0.5**2 * (0.3 + 0.2 * (2 * torch.linspace(0, 1, 1000)).cos()).square().mean().sqrt()
    assert summary.discretisation_error == pytest.approx(float(truth), rel=0.05)
    assert summary.rmse == pytest.approx(float(imspe(model).sqrt()), rel=0.01)
    assert summary.lengthscale["load"] == pytest.approx(100 * plain.summary().lengthscale["x"], rel=1e-3)
    assert summary.order["h"][0] == pytest.approx(2, abs=3 * summary.order["h"][1])
    assert all(word in str(summary) for word in ("stress", "Order in h", "±", "Lengthscale of load", "the error"))


def test_the_scores_follow_their_definitions():
    check = Validation(torch.zeros(2, 1), observed=tensor([4.0, 1.0]), mean=tensor([1.0, 5.0]), std=tensor([2.0, 0.5]))
    assert check.residuals.tolist() == [1.5, -8.0]
    assert check.rmse == pytest.approx((25 / 2) ** 0.5)
    assert (check.coverage(0.95), check.coverage(0.5)) == (0.5, 0.0)


def test_a_summary_reports_errors_through_an_outcome_transform():
    X, Y, columns = toy(12, ragged=0.05)
    runs = X, 50 * Y, torch.full_like(Y, 0.09)
    plain = fit_surrogate(*runs, **columns).summary()
    found = fit_surrogate(*runs, outcome_transform=Standardize(1), **columns).summary()
    assert found.noise == pytest.approx(0.3, rel=0.01)
    assert (found.rmse, found.discretisation_error) == pytest.approx((plain.rmse, plain.discretisation_error), rel=1e-3)
