import pytest
import torch
from gpytorch.kernels import LinearKernel

from gpy_mufi import MuFiGP, RestrictedMarginalLogLikelihood, Trend
from gpy_mufi.kernels import JiKernel, TuoKernel
from tests.toys import fit, preset, toy


def test_profiled_variance_matches_the_reference(reference):
    case, model = reference
    variance = (
        model.restricted_likelihood()(model.hyperparameter_samples().theta.detach()).theta[0, 0].exp()
        * model.output_scale**2
    )
    assert float(variance) == pytest.approx(case["expected"]["profiled_variance"], rel=case["rtol"], abs=0)


@pytest.mark.slow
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
def test_custom_kernel_has_the_gradient_of_finite_differences(kernel):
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
