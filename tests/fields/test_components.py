"""The reduction of a field to principal components, against the SVD and against models of single points."""

import numpy as np
import pytest
import torch

from gpy_mufi import fit_field, fit_surrogate
from gpy_mufi.fields.components import principal_components
from gpy_mufi.kriging.likelihood import RestrictedLikelihood
from tests.toys import tensor, toy

PATTERN = tensor([1.0, -2.0, 0.5])


@pytest.fixture(scope="module")
def models():
    """The model of a number, and that of a field which is this number times a pattern, plus 7."""
    X, Y, columns = toy(12, ragged=0.05)
    return fit_surrogate(X, Y, **columns), fit_field(X, 7 + Y * PATTERN, **columns)


def test_components_are_those_of_the_svd_of_the_kept_runs():
    Y, kept = 30 * torch.randn(6, 9, dtype=torch.float64), torch.arange(6) != 2
    centre, scores, patterns = principal_components(Y, kept)
    torch.testing.assert_close((centre + scores @ patterns)[kept], Y[kept])
    torch.testing.assert_close(patterns @ patterns.T / 9, torch.eye(4).double())
    torch.testing.assert_close(3 * scores.norm(dim=0), torch.linalg.svdvals(Y[kept] - Y[kept].mean(0))[:4])


def test_a_field_of_one_pattern_is_the_model_of_its_amplitude(models):
    scalar, field = (model.predict([0.15, 0.6]) for model in models)
    torch.testing.assert_close(field.mean, 7 + scalar.mean[:, None] * PATTERN, rtol=1e-5, atol=0)
    torch.testing.assert_close(field.std, scalar.std[:, None] * PATTERN.abs(), rtol=1e-3, atol=0)


def test_a_fields_errors_are_averaged_over_its_points(models):
    scalar, field = models
    x = np.linspace(0, 1, 200)
    assert field.rmse == pytest.approx(float(field.predict(x).std.square().mean().sqrt()), rel=0.02)
    error = (scalar.predict(x, 0.5).mean - scalar.predict(x).mean).square().mean().sqrt()
    torch.testing.assert_close(field.discretisation_error(0.5), error * PATTERN.abs(), rtol=0.02, atol=0)


def test_a_field_counts_in_the_criterion_as_one_output(models):
    (group,) = models[1].components
    assert group.importance == pytest.approx(1, rel=0.1)


def test_the_group_that_holds_the_error_leads_and_chooses_the_next_run():
    """A large pattern with a slight, smooth error, and a small one that is mostly a ragged error of order 1."""
    X, _, columns = toy(20)
    x, h = X.T
    amplitudes = torch.stack([100 * (x + 1e-4 * h**2), h * (1 + 0.1 * (40 * h + 9 * x).sin())], 1)
    amplitudes[:, 1] -= amplitudes[:, 1].mean()
    field = fit_field(X, amplitudes @ tensor([[1, 1], [1, -1]]), **columns)
    assert field.edges.tolist() == [0, 1, 2]
    assert field.components == [field.leading] == [field.groups[1]]
    assert field.summary().order["t"][0] == pytest.approx(1, abs=0.3)


def test_in_a_grid_study_a_points_variance_grows_with_its_error():
    h, sizes = tensor([[0.4], [0.2], [0.1], [0.05]]), tensor([1.0, 2.0, 4.0])
    variances = fit_field(h, 3 + sizes * (h**2 + 0.3 * h**3)).predict().std[0] ** 2
    expected = sizes**2 + 0.1 * sizes[1] ** 2  # a tenth of the median point's is added to each
    torch.testing.assert_close(variances / variances[0], expected / expected[0])


def test_the_pooled_likelihood_is_the_mean_of_the_outputs_own_and_has_its_gradient(models):
    runs, covariance = models[0].scaled_runs(), models[0].covariance()
    theta, columns = models[0].theta[:1].clone(), torch.stack([runs.y, runs.y.square(), runs.z[:, 0]], 1)
    theta[:, covariance.layout["nugget"]] = -8.0
    pooled = RestrictedLikelihood(covariance, runs._replace(y=columns.sum(1), pooled=columns))(theta, profile=False)
    apart = [RestrictedLikelihood(covariance, runs._replace(y=3**0.5 * y))(theta, profile=False) for y in columns.T]
    torch.testing.assert_close(pooled.loss, sum(part.loss for part in apart) / 3)
    torch.testing.assert_close(pooled.gradient, sum(part.gradient for part in apart) / 3)


def test_a_field_of_one_pattern_is_validated_as_its_amplitude_is(models):
    for method in ("leave_one_out", "hold_out_finest"):
        scalar, field = (getattr(model, method)() for model in models)
        torch.testing.assert_close(field.X, scalar.X)
        torch.testing.assert_close(field.residuals, scalar.residuals[:, None] * PATTERN.sign(), rtol=0.02, atol=0.02)
