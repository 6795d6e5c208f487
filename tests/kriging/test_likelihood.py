import math

import pytest
import torch

from gpy_mufi.kriging.covariance import PAPER_TERMS, Covariance, recommended_terms
from gpy_mufi.kriging.likelihood import RestrictedLikelihood
from gpy_mufi.kriging.pairs import KernelSpec
from gpy_mufi.kriging.runs import Runs


def covariance_at(covariance, runs, theta):
    values = covariance.layout.values(theta[None])
    rows = covariance.rows(runs.z[None])
    relative = covariance(values, rows, rows)[0, 0] + values["nugget"][0] * torch.eye(len(runs.y))
    return values["variance"][0] * relative + runs.noise.diag()


def by_definition(covariance, runs, theta):
    K, F = covariance_at(covariance, runs, theta), runs.basis
    inverse = torch.linalg.inv(K)
    P = inverse - inverse @ F @ torch.linalg.solve(F.T @ inverse @ F, F.T @ inverse)
    constant = (len(F) - F.shape[1]) * math.log(2 * math.pi)
    return 0.5 * (runs.y @ P @ runs.y + K.logdet() + (F.T @ inverse @ F).logdet() + constant), P


def random_case(family, d, m, smooth, n=12):
    covariance = Covariance(
        KernelSpec(family, d, m), recommended_terms(2, proportional=True) if smooth else PAPER_TERMS
    )
    z = torch.rand(n, d + m, dtype=torch.float64)
    z[1, d:], z[2, d:], z[3] = z[0, d:], 0.0, z[4]  # a shared level, an exact run and a repeated row
    runs = Runs(z, torch.randn(n).double(), 0.01 * torch.rand(n).double(), torch.randn(n, 2).double())
    centre = covariance.layout.vector({"nugget": -3, "order": 1, "error_order": 1, "lengthscale": -1}, z)
    return covariance, runs, centre + 0.3 * torch.randn(2, covariance.layout.size).double()


@pytest.mark.parametrize("family", ["gaussian", "matern52", "matern32", "matern12"])
@pytest.mark.parametrize(("d", "m", "smooth"), [(2, 1, False), (2, 2, True), (1, 1, True), (0, 1, True), (2, 0, False)])
@pytest.mark.parametrize("with_curvature", [True, False])
def test_analytic_gradient_matches_autograd_of_the_definition(family, d, m, smooth, with_curvature):
    covariance, runs, thetas = random_case(family, d, m, smooth, n=230 if (family, m) == ("gaussian", 2) else 12)
    evaluation = RestrictedLikelihood(covariance, runs)(thetas, profile=False, with_curvature=with_curvature)
    for theta, loss, gradient in zip(thetas, evaluation.loss, evaluation.gradient, strict=True):
        theta = theta.clone().requires_grad_()
        expected = by_definition(covariance, runs, theta)[0]
        torch.testing.assert_close(loss, expected.detach())
        torch.testing.assert_close(gradient, torch.autograd.grad(expected, theta)[0])


@pytest.mark.parametrize("n", [12, 200])
def test_curvature_is_the_average_information(n):
    covariance, runs, thetas = random_case("matern52", 1, 1, True, n)
    P = by_definition(covariance, runs, thetas[0])[1]
    products = torch.autograd.functional.jacobian(
        lambda theta: covariance_at(covariance, runs, theta) @ (P @ runs.y),
        thetas[0],
        vectorize=True,
        strategy="forward-mode",
    )
    curvature = RestrictedLikelihood(covariance, runs)(thetas, profile=False).curvature[0]
    torch.testing.assert_close(curvature, 0.5 * products.T @ P @ products)


def test_the_profiled_variance_is_the_reml_estimate():
    covariance, runs, thetas = random_case("gaussian", 1, 1, True)
    runs = runs._replace(noise=0 * runs.noise)
    evaluation = RestrictedLikelihood(covariance, runs)(thetas)
    loss, P = by_definition(covariance, runs, evaluation.theta[0])
    assert (runs.y @ P @ runs.y).item() == pytest.approx(12 - 2)
    torch.testing.assert_close(evaluation.loss[0], loss)


def test_a_singular_covariance_has_an_infinite_loss_and_spares_the_rest_of_the_batch():
    covariance, runs, thetas = random_case("gaussian", 1, 1, True)
    runs = runs.select(torch.arange(12) % 4)._replace(noise=0 * runs.noise)
    thetas[0, covariance.layout["nugget"]] = -100
    evaluation = RestrictedLikelihood(covariance, runs)(thetas, profile=False)
    assert evaluation.loss.tolist() == [math.inf, pytest.approx(by_definition(covariance, runs, thetas[1])[0].item())]
    assert not evaluation.gradient[0].any()


def test_autograd_can_use_the_analytic_gradient():
    covariance, runs, thetas = random_case("gaussian", 1, 1, False)
    loss = RestrictedLikelihood(covariance, runs).differentiable_loss
    assert torch.autograd.gradcheck(loss, thetas.requires_grad_(), fast_mode=True)
