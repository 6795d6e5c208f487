import math

import pytest
import torch
from gpytorch.kernels import LinearKernel

from gpy_mufi import MuFiGP, RestrictedMarginalLogLikelihood, Trend
from gpy_mufi.kernels import JiKernel, TuoKernel
from gpy_mufi.models.covariance import Covariance
from gpy_mufi.models.likelihood import RestrictedLikelihood, Runs
from tests.toys import fit, preset, toy


def covariance_at(form, runs, theta):
    values = form.natural(theta[None])
    relative = form(values, runs.z[None], runs.z[None])[0, 0] + values["nugget"][0] * torch.eye(len(runs.y))
    return values["variance"][0] * relative + runs.noise.diag()


def by_definition(form, runs, theta):
    K, F = covariance_at(form, runs, theta), runs.basis
    inverse = torch.linalg.inv(K)
    P = inverse - inverse @ F @ torch.linalg.solve(F.T @ inverse @ F, F.T @ inverse)
    constant = (len(F) - F.shape[1]) * math.log(2 * math.pi)
    return 0.5 * (runs.y @ P @ runs.y + K.logdet() + (F.T @ inverse @ F).logdet() + constant), P


def random_case(family, d, m, smooth, n=12):
    form, z = Covariance(family, d, m, smooth), torch.rand(n, d + m, dtype=torch.float64)
    z[1, d:], z[2, d:], z[3] = z[0, d:], 0.0, z[4]  # a shared level, an exact run and a repeated row
    runs = Runs(z, torch.randn(n).double(), 0.01 * torch.rand(n).double(), torch.randn(n, 2).double())
    centre = form.vector({"nugget": -3, "order": 1, "error_order": 1, "lengthscale": -1}, z)
    return form, runs, centre + 0.3 * torch.randn(2, form.size).double()


@pytest.mark.parametrize("family", ["gaussian", "matern52", "matern32", "matern12"])
@pytest.mark.parametrize(("d", "m", "smooth"), [(2, 1, False), (2, 2, True), (1, 1, True), (0, 1, True), (2, 0, False)])
@pytest.mark.parametrize("with_curvature", [True, False])
def test_written_gradient_matches_autograd_of_the_definition(family, d, m, smooth, with_curvature):
    form, runs, thetas = random_case(family, d, m, smooth, n=230 if (family, m) == ("gaussian", 2) else 12)
    score = RestrictedLikelihood(form, runs)(thetas, profile=False, with_curvature=with_curvature)
    for theta, loss, gradient in zip(thetas, score.loss, score.gradient, strict=True):
        expected = by_definition(form, runs, theta := theta.clone().requires_grad_())[0]
        torch.testing.assert_close(loss, expected.detach())
        torch.testing.assert_close(gradient, torch.autograd.grad(expected, theta)[0])


@pytest.mark.parametrize("n", [12, 200])
def test_curvature_is_the_average_information(n):
    form, runs, thetas = random_case("matern52", 1, 1, True, n)
    P = by_definition(form, runs, thetas[0])[1]
    images = torch.autograd.functional.jacobian(
        lambda theta: covariance_at(form, runs, theta) @ (P @ runs.y),
        thetas[0],
        vectorize=True,
        strategy="forward-mode",
    )
    found = RestrictedLikelihood(form, runs)(thetas, profile=False).curvature[0]
    torch.testing.assert_close(found, 0.5 * images.T @ P @ images)


def test_profiled_variance_matches_the_reference(reference):
    case, model = reference
    variance = model._restricted_likelihood()(model._theta().detach()).theta[0, 0].exp() * model.output_scale**2
    assert float(variance) == pytest.approx(case["expected"]["profiled_variance"], rel=case["rtol"], abs=0)


@pytest.mark.parametrize("options", [{}, {"kernel": "matern32", "trend": Trend(1, 0)}, {"gamma": 0.5}])
def test_fit_is_at_least_as_good_as_a_generic_optimiser(options):
    X, Y, columns = toy(24, ragged=0.1)
    ours, theirs = fit(MuFiGP(X, Y, nugget=1e-8, **columns, **options)), MuFiGP(X, Y, nugget=1e-8, **columns, **options)
    mll = RestrictedMarginalLogLikelihood(theirs.likelihood, theirs)
    start, optimiser = float(mll().detach()), torch.optim.Adam([p for p in mll.parameters() if p.requires_grad], lr=0.1)
    for _ in range(150):
        optimiser.zero_grad()
        (-mll()).backward()
        optimiser.step()
    with torch.no_grad():
        assert start < mll() < RestrictedMarginalLogLikelihood(ours.likelihood, ours)() + 1e-3
    assert "gamma" not in options or ours.hyperparameters.gamma == 0.5


@pytest.mark.parametrize("kernel", [TuoKernel(2.0), JiKernel(), LinearKernel()], ids=lambda k: type(k).__name__)
def test_plugged_kernel_has_the_gradient_of_finite_differences(kernel):
    model = preset(fidelity_kernel=kernel, nugget=1e-3)
    mll = RestrictedMarginalLogLikelihood(model.likelihood, model)
    mll().backward()
    for parameter in model.parameters():
        with torch.no_grad():
            ends = []
            for step in (1e-5, -2e-5):
                parameter += step
                ends.append(mll())
            parameter += 1e-5
        assert float(parameter.grad.sum()) == pytest.approx(float(ends[0] - ends[1]) / 2e-5, rel=1e-4, abs=1e-7)
