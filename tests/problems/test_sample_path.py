from decimal import Decimal, localcontext

import numpy as np
import pytest

from gpy_mufi.problems import load_problem
from gpy_mufi.problems.sample_path import gaussian_features, lamperti_spectrum

GAMMAS = [0.05, 0.5, 0.95]


def gaussian(x, lengthscale):
    return np.exp(-0.5 * (np.subtract.outer(x, x) / lengthscale) ** 2)


def lifted_brownian(t, gamma):
    """The definition, with enough digits that nothing cancels."""
    with localcontext(prec=150):
        power = 2 * Decimal(gamma)
        s = [Decimal(value) ** (4 / power) for value in t]
        return np.array([[float(a**power + b**power - abs(a - b) ** power) / 2 for a in s] for b in s])


@pytest.mark.parametrize("lengthscale", [0.005, 200**-0.5, 0.5**0.5, 50.0])
def test_features_give_the_gaussian_kernel(lengthscale):
    x = np.linspace(0, 1, 41)
    features = np.array([gaussian_features(value, lengthscale) for value in x])
    np.testing.assert_allclose(features @ features.T, gaussian(x, lengthscale), atol=1e-12)


@pytest.mark.parametrize("gamma", [0.01, *GAMMAS, 0.99])
def test_the_spectrum_gives_the_variance_of_values_and_of_increments(gamma):
    t = np.array([0.25, 0.5, 0.9, 0.999, 0.999999, 1.0])
    correlation = lifted_brownian(t, gamma)[-1] / t**2
    frequencies, variances = lamperti_spectrum(gamma, np.random.default_rng(0).random(200_000))
    lags = 2 / gamma * np.log(t)
    assert variances.sum() == pytest.approx(1, abs=1e-5)
    np.testing.assert_allclose((1 - np.cos(np.outer(lags, frequencies))) @ variances, 1 - correlation, rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("gamma", "error_lengthscale"), [(0.05, 0.5**0.5), (0.5, 200**-0.5), (0.95, 20**-0.5)])
def test_empirical_covariance_is_the_model(gamma, error_lengthscale):
    x = np.array([0.1, 0.9, 0.1, 0.1, 0.1, 0.1, 0.15, 0.9])
    t = np.array([0.0, 0.0, 0.25, 0.6, 0.99, 1.0, 1.0, 0.5])
    draws = []
    for seed in range(500):
        problem = load_problem("sample-path", gamma=gamma, error_lengthscale=error_lengthscale, seed=seed)
        draws.append([problem.solve(x=a, t=b) for a, b in zip(x, t, strict=True)])
    covariance = gaussian(x, 0.5**0.5) + gaussian(x, error_lengthscale) * lifted_brownian(t, gamma)
    # Whitening puts the smallest increments on the same footing as the values.
    white = np.linalg.solve(np.linalg.cholesky(covariance), np.transpose(draws))
    identity = np.eye(len(x))
    standard_error = np.sqrt((1 + identity) / len(draws))
    assert np.abs((white @ white.T / len(draws) - identity) / standard_error).max() < 4


@pytest.mark.parametrize("gamma", GAMMAS)
def test_convergence_rate(gamma):
    sizes = np.geomspace(1e-5, 1, 20)
    errors = []
    for seed in range(10):
        problem = load_problem("sample-path", gamma=gamma, seed=seed)
        errors.append([problem.solve(x=0.3, t=t) - problem.exact(x=0.3) for t in sizes])
    assert np.polyfit(np.log(sizes), np.log(np.linalg.norm(errors, axis=0)), 1)[0] == pytest.approx(2, abs=0.1)


def test_values_do_not_depend_on_earlier_queries():
    points = np.random.default_rng(0).uniform(0.25, 1, (20, 2))
    problem = load_problem("sample-path", gamma=0.05)
    forwards = [problem.solve(x=x, t=t) for x, t in points]
    others = {load_problem("sample-path", gamma=0.05, seed=seed).solve(x=0.5, t=0.5) for seed in range(1, 21)}
    assert len(others) == 20
    assert [problem.solve(x=x, t=t) for x, t in points[::-1]] == forwards[::-1]
