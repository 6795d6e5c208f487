import pytest
import torch
from botorch.acquisition import qNegIntegratedPosteriorVariance
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.cost import AffineFidelityCostModel
from hypothesis import given
from hypothesis import strategies as st

from gpy_mufi import IMSPEReduction, LogIMSPEReduction, MuFiGP, PowerLawCost, Trend, fit_surrogate, imspe
from gpy_mufi.acquisition.integrated_variance import Basis, ClosedForm, IntegratedVariance, Spectral
from gpy_mufi.kernels import JiKernel
from gpy_mufi.kernels.correlation import FAMILIES
from tests.toys import gauss_grid, preset, tensor, toy

BATCH = tensor([[0.33, 0.41], [0.81, 0.67]])


def by_quadrature(model, X):
    """The IMSPE, and its reduction by runs at `X`, from the posterior covariance."""
    x, weights = gauss_grid(model.domain.d, *((1000, 2) if model.domain.d == 1 else (8, 5)))
    rows = torch.cat([X.expand(len(x), -1, -1), model.domain.rows(x, x.new_zeros(model.domain.m))[:, None]], 1)
    cross = model.posterior(rows).distribution.covariance_matrix[:, -1]
    own = model.posterior(X, observation_noise=True).distribution.covariance_matrix
    return weights @ cross[:, -1], weights @ (cross[:, :-1] * torch.linalg.solve(own, cross[:, :-1].T).T).sum(1)


def test_reference_values(reference):
    case, model = reference
    candidates, criterion = tensor(case["candidates"]), IMSPEReduction(model)
    found = {
        "imspe": imspe(model),
        "reduction": criterion(candidates[:, None]),
        "joint_reduction_of_first_two": criterion(candidates[None, :2])[0],
    }
    torch.testing.assert_close(
        found, {name: tensor(case["expected"][name]) for name in found}, rtol=case["rtol"], atol=0
    )


@pytest.mark.parametrize("kernel", FAMILIES)
@pytest.mark.parametrize("trend", [Trend(), Trend(2, 1), Trend(mean=0.0)], ids=["constant", "quadratic", "known"])
def test_closed_form_matches_quadrature(kernel, trend):
    model = preset(kernel=kernel, trend=trend)
    found = imspe(model), IMSPEReduction(model)(BATCH[None])[0]
    torch.testing.assert_close(found, by_quadrature(model, BATCH), rtol=1e-4, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize(("d", "n", "ragged"), [(1, 12, 0.1), (1, 30, 0.0), (2, 25, 0.1), (2, 120, 0.0)])
def test_the_averaged_model_matches_quadrature_even_when_converged(d, n, ragged):
    X, Y, columns = toy(n, d, ragged=ragged)
    model, batch = fit_surrogate(X, Y, **columns), toy(2, d, seed=5)[0]
    found = imspe(model), IMSPEReduction(model)(batch[None])[0]
    torch.testing.assert_close(found, by_quadrature(model, batch), rtol=1e-2, atol=0)


@pytest.mark.parametrize("options", [{"fidelity_kernel": JiKernel()}, {"train_Yvar": torch.full((10, 1), 0.01)}])
def test_other_kernels_and_noise(options):
    model = preset(**options)
    torch.testing.assert_close(IMSPEReduction(model)(BATCH[None])[0], by_quadrature(model, BATCH)[1], rtol=1e-6, atol=0)


def test_reduction_is_imspe_before_minus_after_and_pending_runs_are_free():
    model, cost = preset(), PowerLawCost(2.0)
    first, both = (imspe(model.condition_on_observations(BATCH[:q], torch.randn(q, 1))) for q in (1, 2))
    torch.testing.assert_close(
        IMSPEReduction(model, cost)(BATCH[None])[0], (imspe(model) - both) / (0.41**-2 + 0.67**-2)
    )
    torch.testing.assert_close(IMSPEReduction(model, cost, BATCH[:1])(BATCH[None, 1:])[0], (first - both) * 0.67**2)


def test_agreement_with_botorchs_integrated_variance():
    model, x = preset(), (torch.arange(400).double()[:, None] + 0.5) / 400
    theirs = qNegIntegratedPosteriorVariance(model, torch.cat([x, 0 * x], 1))(BATCH[:, None])
    torch.testing.assert_close(IMSPEReduction(model)(BATCH[:, None]) - imspe(model), theirs, rtol=1e-3, atol=0)


@pytest.mark.slow
@given(st.sampled_from(FAMILIES), st.floats(0.02, 0.98), st.integers(1, 3), st.integers(1, 2), st.integers(0, 50))
def test_reductions_lie_between_zero_and_the_imspe(kernel, gamma, d, m, seed):
    model = preset(12, d, m, seed, gamma, kernel=kernel, nugget=1e-10)
    X = torch.cat([toy(8, d, m, seed=seed + 1)[0], model.train_inputs[0][:4]])
    for q in (1, 3):
        values = IMSPEReduction(model)(X.view(-1, q, d + m))
        assert ((values >= 0) & (values <= imspe(model))).all()
        assert LogIMSPEReduction(model)(X.view(-1, q, d + m)).isfinite().all()


@pytest.mark.parametrize("kernel", FAMILIES)
@pytest.mark.parametrize("q", [1, 2])
def test_gradcheck(kernel, q):
    criterion = LogIMSPEReduction(preset(kernel=kernel, trend=Trend(1, 0)), PowerLawCost(2.0), tensor([[0.5, 0.9]]))
    assert torch.autograd.gradcheck(criterion, BATCH[None, :q].clone().requires_grad_())


def test_every_kind_of_cost():
    model = preset()
    free = IMSPEReduction(model)(BATCH[None])
    torch.testing.assert_close(IMSPEReduction(model, lambda X: X[..., 0])(BATCH[None]), free / 1.14)
    torch.testing.assert_close(IMSPEReduction(model, AffineFidelityCostModel({1: -1.0}, 2.0))(BATCH[None]), free / 2.92)
    with pytest.raises(ValueError, match="must be positive"):
        IMSPEReduction(model, lambda X: X[..., 0] - 0.5)(BATCH[None])


def test_other_models_are_refused():
    with pytest.raises(ValueError, match="qNegIntegratedPosteriorVariance"):
        IMSPEReduction(SingleTaskGP(*toy()[:2]))


def test_a_cost_function_sees_a_matrix_of_rows_and_may_use_numpy():
    model, X = preset(), BATCH[None].clone().requires_grad_()
    for cost in (lambda X: X[:, -1] ** -2, lambda X: X.numpy()[:, 1] ** -2, lambda X: X[..., 1:].prod() ** -2):
        torch.testing.assert_close(IMSPEReduction(model, cost)(X), IMSPEReduction(model, PowerLawCost(2.0))(X))


def test_gradients_are_finite_where_the_cost_is_not():
    X = tensor([[[0.3, 0.0]]]).requires_grad_()
    LogIMSPEReduction(preset(), PowerLawCost(2.0))(X).backward()
    assert X.grad.isfinite().all()


@pytest.mark.slow
@pytest.mark.parametrize("n", [30, 90], ids=["rough", "converged"])
@pytest.mark.parametrize("pending", [False, True])
def test_additive_parts_with_a_proportional_error_keep_the_criterion_exact(n, pending):
    X, _, columns = toy(n, 2)
    parts = (2 * X[:, 0] - X[:, 1]).sin() * (1 + 0.2 * X[:, 2] ** 2) + 0.4 * (9 * X[:, 1]).cos() * (
        1 - 0.5 * X[:, 2] ** 2
    )
    model, batch = fit_surrogate(X, parts, **columns), toy(3, 2, seed=5)[0]
    assert model.summary().parts > 1
    if pending:
        model = model.condition_on_observations(batch[2:], model.posterior(batch[2:]).mean)
    found = imspe(model), IMSPEReduction(model)(batch[None, :2])[0]
    torch.testing.assert_close(found, by_quadrature(model, batch[:2]), rtol=1e-2, atol=0)


@pytest.mark.parametrize("method", [ClosedForm, Spectral])
@pytest.mark.parametrize("d", [1, 2])
def test_each_average_of_a_square_matches_quadrature(method, d):
    centres, new, (x, weights) = torch.rand(5, d).double(), torch.rand(1, d).double(), gauss_grid(d, 6)
    coefficients, lengthscales = torch.randn(6).double(), tensor([[0.15, 0.3][:d]])
    kernels = (-0.5 * torch.cdist(x / lengthscales, torch.cat([new, centres]) / lengthscales) ** 2).exp()
    values = 0.7 * kernels[:, 0] + kernels[:, 1:] @ coefficients[:5] + coefficients[5]
    average = method(Basis("gaussian", lengthscales, centres, torch.zeros(1, d).long()))
    found = average.mean_square(new[None], tensor([[[0.7]]]), coefficients[None, None])
    assert found.item() == pytest.approx((weights @ values**2).item(), rel=1e-6)


def test_the_imspe_and_its_reduction_are_in_the_outputs_units_but_a_list_has_none():
    X, Y, columns = toy(10)
    small, large = (MuFiGP(X, unit * Y, nugget=1e-6, **columns) for unit in (1, 1000))
    one = IMSPEReduction(small)(BATCH[None])
    torch.testing.assert_close((imspe(large), IMSPEReduction(large)(BATCH[None])), (1e6 * imspe(small), 1e6 * one))
    both, alone = (IMSPEReduction(ModelListGP(*models))(BATCH[None]) for models in ([small, large], [small]))
    torch.testing.assert_close(both, 2 * alone)


def test_the_rounding_bound_alone_keeps_the_criterion_accurate():
    X, Y, columns = toy(30)
    model = fit_surrogate(X, Y, **columns)
    variance = IntegratedVariance(model.process())
    variance.converged = variance._spectral_suffices = False  # the shortcuts past the closed form
    found = torch.stack([variance.total, variance.reduction(model.domain(BATCH[None]))[0]]) * model.output_scale**2
    torch.testing.assert_close(found, torch.stack(by_quadrature(model, BATCH)), rtol=1e-2, atol=0)
