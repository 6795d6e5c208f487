"""The prior, the posterior density, its modes and Laplace's evidence, against their definitions."""

import math

import pytest
import torch
from scipy.integrate import quad
from scipy.optimize import minimize
from scipy.stats import norm

from gpy_mufi.kriging.likelihood import Evaluation
from tests.inference.cases import normal_case, posterior_of, theta_of, toy_posterior
from tests.toys import tensor, toy


def prior_loss(posterior, theta):
    """The negative log prior density, up to a constant."""
    centre, penalty = posterior.prior.at(theta[None])
    offset = theta - centre[0]
    return float(0.5 * offset @ posterior.prior.precision @ offset + penalty)


def test_the_prior_is_the_product_of_the_declared_normal_distributions():
    posterior = toy_posterior(d=2, m=2, parts=2)
    theta = posterior.prior.centre + 0.1 * torch.randn_like(posterior.start)
    theta[posterior.forms] = 0.0
    entries, expected = posterior.layout.split(theta), 0.0
    for name, parameter in posterior.layout.parameters.items():
        difference = entries[name] - entries.get(parameter.anchor, 0.0)
        expected += 0.5 * ((difference - parameter.centre) / parameter.width).square().sum().item()
    assert prior_loss(posterior, theta) == pytest.approx(expected)


@pytest.mark.parametrize("slow", [-6.0, -2.0, -1.7, 1.0])
def test_the_prior_of_the_half_order_term_is_the_larger_of_two_components(slow):
    posterior = toy_posterior()
    density = max(0.7 * norm.pdf(slow, -4.5, 1.5), 0.3 * norm.pdf(slow, 0.0, 1.5))
    change = prior_loss(posterior, theta_of(posterior, slow=slow)) - prior_loss(posterior, theta_of(posterior))
    assert change == pytest.approx(math.log(0.7 * norm.pdf(0, 0, 1.5) / density))


def test_the_prior_of_a_diverging_error_expects_the_same_growth_at_any_order():
    posterior = toy_posterior()
    usual = posterior.layout.split(posterior.prior.centre)
    for order in (-0.5, 0.05):
        theta = theta_of(posterior, order=math.log1p(order))
        centre = posterior.layout.split(posterior.prior.at(theta[None])[0][0])
        torch.testing.assert_close(centre["smooth_scale"].exp() * order**2, usual["smooth_scale"].exp())
        assert centre["order"].expm1().item() == pytest.approx(order)
        assert centre["slow"] < usual["slow"]
        assert centre["bend"] < usual["bend"] + math.log(order**2)


@pytest.mark.parametrize("noise", [0.0, 0.01])
def test_the_density_is_likelihood_times_prior_and_has_that_gradient(noise):
    posterior = toy_posterior(noise=noise)
    theta = theta_of(posterior) + 0.1 * torch.randn_like(posterior.start)
    theta[posterior.forms] = 0.0
    found, likelihood = posterior(theta[None]), posterior.likelihood(theta[None])
    with_prior = theta.clone()
    if not noise:
        with_prior[posterior.layout["variance"]] = 0.0  # it is profiled out, and so has no prior
    assert found.loss.item() == pytest.approx(likelihood.loss.item() + prior_loss(posterior, with_prior))
    torch.testing.assert_close(found.curvature, likelihood.curvature + posterior.prior.precision)
    steps = 1e-5 * posterior.free.double().diag()
    differences = (posterior(theta + steps).loss - posterior(theta - steps).loss) / 2e-5
    torch.testing.assert_close(found.gradient[0], differences, atol=1e-5, rtol=1e-5)


def test_what_is_given_or_cannot_be_learned_is_fixed():
    X, Y, _ = toy(12, m=4)
    X[:, 4] = 0.5 + 1e-12 * X[:, 0]  # one level, but for rounding
    posterior = posterior_of(X, Y, m=4, order=[0.0, 3.0, 0.5, 0.0])
    free, start = posterior.layout.split(posterior.free), posterior.layout.split(posterior.start)
    assert free["order"].tolist() == [True, False, False, False]
    assert free["slow"].tolist() == [True, True, False, False]
    assert free["smooth_scale"].tolist() == [True, True, True, False]
    assert (start["slow"] == -30).tolist() == [False, False, True, False]
    assert (start["smooth_scale"] == -30).tolist() == [False, False, False, True]
    for name in ("order", "error_order"):
        assert start[name].expm1().tolist() == pytest.approx([2, 3, 0.5, 2])


@pytest.mark.parametrize(("d", "noisy", "learned"), [(0, False, False), (0, True, True), (1, False, True)])
def test_a_series_learns_a_nugget_only_if_it_is_noisy(d, noisy, learned):
    posterior = toy_posterior(d=d, noisy=noisy)
    free = posterior.layout.split(posterior.free)
    assert (free["nugget"].item(), free["variance"].item()) == (learned, bool(d))


def test_scipy_cannot_improve_on_the_mode():
    posterior = toy_posterior(noise=1e-4)
    modes = posterior.modes(posterior.start[None], max_steps=30)

    def objective(theta):
        evaluation = posterior(torch.tensor(theta)[None])
        return evaluation.loss.item(), evaluation.gradient[0].numpy()

    bounds = torch.where(posterior.free, torch.stack(posterior.prior.bounds), modes.theta[0]).T.tolist()
    polished = minimize(objective, modes.theta[0].numpy(), jac=True, bounds=bounds, options={"maxiter": 25})
    assert modes.loss[0] < polished.fun + 0.3


@pytest.mark.parametrize(
    ("forms", "losses", "kept"),
    [([0, 0, 0], [1, 0, 2], [0]), ([0, 1, 1], [0, 60, 50], [0, 50]), ([0, 1, 0], [3, 1, math.inf], [1, 3])],
)
def test_the_best_mode_of_each_form_is_kept(forms, losses, kept):
    posterior = toy_posterior()
    theta = torch.stack([theta_of(posterior, exponential=form) for form in forms])
    curvature = 4 * torch.eye(theta.shape[1]).double().repeat(3, 1, 1)
    assert posterior.distinct(Evaluation(theta, tensor(losses), 0 * theta, curvature)).loss.tolist() == kept


def test_a_start_keeps_its_form_unless_the_order_is_given():
    posterior = toy_posterior(m=2, order=[0.0, 2.0])
    modes = posterior.modes(theta_of(posterior, exponential=1.0)[None], max_steps=2)
    assert modes.theta[:, posterior.forms].tolist() == [[1, 0]]


def test_the_nugget_grows_until_the_covariance_can_be_factorised():
    posterior = toy_posterior()
    likelihood = posterior.likelihood

    def singular_below(log_nugget):
        def evaluate(theta, profile):
            evaluation = likelihood(theta, profile)
            evaluation.loss[theta[:, posterior.layout["nugget"].start] < log_nugget] = math.inf
            return evaluation

        posterior.likelihood = evaluate

    singular_below(-15)
    assert -15 <= posterior.modes(posterior.start[None], 0).theta[0, posterior.layout["nugget"]] < -10
    singular_below(math.inf)
    with pytest.raises(ValueError, match="singular at every start"):
        posterior.modes(posterior.start[None], 0)


def test_other_orders_keep_the_errors_gradient_at_the_typical_mesh():
    z = tensor([[0.1, 0.2], [0.5, 0.8], [0.9, 0.0]])
    posterior, t = posterior_of(z, z[:, 0]), 0.4  # the geometric mean of the meshes
    theta = theta_of(posterior, ratio=0.1)[None]
    values = posterior.layout.values(torch.cat([theta, posterior.with_orders(theta, tensor([[1.0], [3.5], [-0.5]]))]))
    assert values["order"][:, 0].tolist() == pytest.approx([2, 1, 3.5, -0.5])
    gradient = values["order"] * t ** (values["order"] - 1)
    for kept in (values["ratio"] * gradient, values["smooth_scale"] * gradient**2):
        torch.testing.assert_close(kept, kept[:1].expand(4, 1))


def test_bayes_factors_match_quadrature():
    def likelihood(order):
        return math.exp(-0.5 * ((order - 0.8) / 0.1) ** 2)

    posterior, without_data = toy_posterior(), toy_posterior()
    mode = normal_case(posterior, order=(0.8, 0.1))
    constant = without_data.log_evidence(normal_case(without_data))
    evidence = quad(lambda order: likelihood(order) * norm.pdf(order, math.log(2.9), 0.36), 0, 2)[0]
    assert (posterior.log_evidence(mode) - constant).item() == pytest.approx(math.log(evidence))

    given_order = posterior.free.clone()
    given_order[posterior.orders] = False
    conditional = math.log(likelihood(mode.theta[0, posterior.orders].item()))
    assert (posterior.log_evidence(mode, given_order) - constant).item() == pytest.approx(conditional)


def test_the_laplace_covariance_conditions_on_the_fixed_entries():
    posterior = toy_posterior(order=2.0)
    mode, free = posterior(theta_of(posterior)[None]), posterior.free
    covariance = posterior.laplace_covariance(mode, free)[0]
    torch.testing.assert_close(covariance[free][:, free], mode.curvature[0][free][:, free].inverse())
    assert not covariance[~free].any()


def test_the_prior_moves_only_for_the_fidelity_that_diverges():
    posterior = toy_posterior(m=2)
    theta = theta_of(posterior, order=tensor([0.2, -0.5]).log1p())[None]
    shifts = posterior.layout.split(posterior.prior.at(theta)[0][0] - posterior.prior.centre)
    assert shifts["slow"].tolist() == pytest.approx([0, -10])
    assert shifts["smooth_scale"].tolist() == pytest.approx([0, math.log(4)])
