"""Each factor on the posterior variance, against its definition, and the coverage that they give together."""

import pytest
import torch
from scipy.stats import norm, t

from gpy_mufi import fit_surrogate
from gpy_mufi.inference import calibration
from gpy_mufi.inference.averaging import average
from tests.inference.cases import normal_case, posterior_of, theta_of, toy_posterior
from tests.toys import exact, tensor, toy


def on_meshes(meshes, n=12, **options):
    x = toy(n)[0][:, :1]
    h = torch.linspace(0.25, 1, meshes).double().repeat(n // meshes)
    return posterior_of(torch.column_stack([x, h]), exact(x) + 0.3 * h**2, **options)


def dense(fit, first, second):
    return fit.covariance(fit.values, fit.covariance.rows(first[None]), fit.covariance.rows(second[None]))[0, 0]


def ordinary_kriging(fit, z, points):
    """The weights on runs `z`, and the variances relative to the process variance, by Lagrange's method."""
    system = torch.nn.functional.pad(dense(fit, z, z) + fit.values["nugget"] * torch.eye(len(z)), (0, 1, 0, 1), value=1)
    system[-1, -1] = 0
    right = torch.nn.functional.pad(dense(fit, z, points), (0, 0, 0, 1), value=1)
    solution = torch.linalg.solve(system, right)
    return solution[:-1], dense(fit, points, points).diagonal() - (solution * right).sum(0)


@pytest.mark.parametrize(("n", "remaining"), [(12, 11 + 1.5 - 2.5), (3, 1.5)])
def test_the_student_factor_counts_the_parameters_that_the_runs_determine(n, remaining):
    posterior = toy_posterior(n)
    mode = normal_case(posterior, order=(1.0, 1e-5), bend=(0.0, 1e-5), gamma=(0.0, 1.0))  # gamma's prior is as strong
    expected = (n - 1 + 1.5) / remaining * (t.ppf(0.975, remaining) / norm.ppf(0.975)) ** 2
    assert calibration._student_factor(posterior, mode) == pytest.approx(expected)


@pytest.mark.parametrize(("meshes", "n", "inflation"), [(3, 12, 6.4), (4, 12, 4.8 / 4), (2, 12, 9.6), (1, 12, 16)])
def test_the_mesh_factor_inflates_the_rough_errors_share_of_the_variance(meshes, n, inflation):
    posterior = on_meshes(meshes, n)
    theta = theta_of(posterior, variance=1.0, error_scale=-1.0)
    fit, smooth = posterior.predictive(theta), posterior.predictive(theta_of(posterior, error_scale=-100.0))
    z = fit.runs.z
    weights, variances = ordinary_kriging(fit, z, z * tensor([1, 0]))
    share = (weights.T @ (dense(fit, z, z) - dense(smooth, z, z)) @ weights).trace() / variances.sum()
    assert calibration._mesh_factor(fit) == pytest.approx(1 + share.item() * inflation)


@pytest.mark.parametrize(("parts", "constant"), [(1, 2.0), (2, 3.2)])
def test_the_samples_carry_the_product_of_the_factors(parts, constant):
    posterior = on_meshes(3, parts=parts)
    mode = posterior(theta_of(posterior, error_scale=-1.0)[None])
    fit = posterior.predictive(mode.theta[0])
    factors = calibration._student_factor(posterior, mode)
    expected = constant * factors * calibration._mesh_factor(fit)
    for inflation in average(posterior, mode, [False]).inflation.tolist():
        assert inflation == pytest.approx(expected)
    exponential = theta_of(posterior, exponential=1.0)[None]
    assert calibration.variance_factors(posterior, mode, exponential).item() == pytest.approx(2 * expected)


def test_a_series_has_only_the_student_factor_and_a_constant():
    posterior = toy_posterior(5, d=0)
    mode = normal_case(posterior)  # the runs determine nothing, so 4 + 1.5 degrees of freedom remain
    expected = 2.0 * (t.ppf(0.975, 5.5) / norm.ppf(0.975)) ** 2
    assert calibration.variance_factors(posterior, mode, mode.theta).item() == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore::gpy_mufi.ConvergenceWarning")
def test_intervals_of_fitted_models_cover_the_solution():
    """With few runs and an irregular error, intervals without the factor cover only 79% of these points."""
    grid, z_scores = torch.linspace(0, 1, 30).double()[:, None], []
    for seed in range(8):
        X, Y, columns = toy(10, order=1.0, seed=seed, ragged=0.1)
        mean, std = fit_surrogate(X, Y, **columns).predict(grid)
        z_scores.append((mean - exact(grid)).abs() / std)
    z_scores = torch.cat(z_scores)
    assert (z_scores < 1.96).double().mean() >= 0.9
    assert z_scores.square().mean().sqrt() > 0.5  # and not because they are far too wide
