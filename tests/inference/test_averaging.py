"""The hyperparameter samples, against posteriors that are known exactly, and the order that is reported."""

import math

import pytest
import torch
from scipy.integrate import quad
from scipy.stats import norm

from gpy_mufi.inference import averaging
from gpy_mufi.inference.averaging import average, leading_orders
from gpy_mufi.inference.evidence import INTEGER_ORDERS
from tests.inference.cases import normal_case, posterior_of, theta_of, toy_posterior
from tests.toys import tensor, toy

KNOWN_ERROR = {"smooth_scale": (-4.0, 0.1)}  # so that no sample stands for a larger one


@pytest.mark.parametrize(("order", "std"), [(1.5, 0.15), (2.1, 0.03), (1.45, 0.02), (2.6, 0.1)])
def test_weights_and_moments_of_the_order_match_quadrature(order, std):
    posterior = toy_posterior()
    samples = average(posterior, normal_case(posterior, order=(math.log1p(order), std), **KNOWN_ERROR), [False])

    def integral(f):
        def weighted(u):
            return f(u) * norm.pdf(u, math.log1p(order), std)

        continuous = quad(lambda u: weighted(u) * norm.pdf(u, math.log(2.9), 0.36), 0, 2, points=[math.log1p(order)])
        return 0.3 * continuous[0] + sum(mass * weighted(math.log1p(k)) for k, mass in INTEGER_ORDERS.items())

    u, total = samples.theta[:, posterior.orders.start], integral(lambda u: 1)
    for k, mass in INTEGER_ORDERS.items():
        expected = mass * norm.pdf(math.log1p(k), math.log1p(order), std) / total
        assert samples.weights[(u.expm1() - k).abs() < 1e-9].sum().item() == pytest.approx(expected, abs=0.01)
    mean = integral(lambda u: u) / total
    assert (samples.weights @ u).item() == pytest.approx(mean, abs=0.05 * std)
    variance = integral(lambda u: (u - mean) ** 2) / total
    assert (samples.weights @ (u - mean) ** 2).item() == pytest.approx(variance, rel=0.1)
    assert samples.weights.sum().item() == pytest.approx(1)
    assert samples.weights.min() > 0.005


def two_forms(posterior, log_bayes_factor, **observed):
    """The modes of a posterior in which exponential convergence has this log Bayes factor, the best first."""
    power_law = normal_case(posterior, **observed)
    likelihood = posterior.likelihood

    def with_form(theta, profile):
        evaluation = likelihood(theta, profile)
        return evaluation._replace(loss=evaluation.loss - log_bayes_factor * theta[:, posterior.forms.start])

    with_form.degrees_of_freedom = likelihood.degrees_of_freedom
    posterior.likelihood, theta = with_form, power_law.theta.repeat(2, 1)
    theta[1, posterior.forms] = 1.0
    return posterior.modes(theta, max_steps=10)


@pytest.mark.parametrize(
    ("bayes_factor", "expected"),
    [(1e-4, 0), (0.5, 0.15 / 0.85), (7 / 3, 0.5), (7, 0.75), (300, 0.9), (1e6, 1)],
    ids=["negligible", "unlikely", "even", "likely", "a power law keeps a tenth", "decisive"],
)
def test_the_forms_are_weighted_by_their_posterior_probability(bayes_factor, expected):
    posterior = toy_posterior()
    modes = two_forms(posterior, math.log(bayes_factor), **KNOWN_ERROR)
    samples = average(posterior, modes, [False])
    assert (samples.weights @ samples.theta[:, posterior.forms]).item() == pytest.approx(expected, abs=0.04)


@pytest.mark.parametrize(("std", "step"), [(0.3, None), (2.0, 3.0), (1e3, 9.0)])
def test_a_vague_variance_of_the_smooth_error_gets_a_sample_from_its_upper_tail(std, step):
    posterior = toy_posterior(order=2.0)
    posterior.prior.precision.copy_(posterior.prior.widths.pow(-2).diag())  # independent, for a closed form
    mode = normal_case(posterior, smooth_scale=(-4.0, std))
    tail = averaging._larger_error(posterior, mode)
    assert (tail.theta - mode.theta).sum(1).tolist() == pytest.approx([step] if step else [])
    if step:
        assert tail.weights.item() == pytest.approx(0.3 * math.exp(-0.5 * step**2 * (std**-2 + 5**-2)))


def test_a_given_order_needs_one_sample():
    posterior = toy_posterior(order=2.0)
    mode = normal_case(posterior, **KNOWN_ERROR)
    samples = average(posterior, mode, [False])
    assert samples.theta.equal(mode.theta)
    assert samples.weights.tolist() == [1]


def test_sigma_points_have_the_mean_and_covariance():
    mean, covariance = tensor([1.0, -2.0]), tensor([[2.0, 0.6], [0.6, 0.5]])
    offsets = averaging._sigma_points(mean, covariance) - mean
    torch.testing.assert_close(offsets.sum(0), 0 * mean)
    torch.testing.assert_close(offsets.T @ offsets / 8, covariance)  # each has the weight 1 / (2 (k + 2))


def test_the_most_probable_integer_orders_are_tried():
    def tried(mean, std):
        covariance = std**2 * torch.eye(len(mean)).double()
        points, log_masses = averaging._integer_orders(tensor(mean).log1p(), covariance)
        return points.expm1().round().tolist(), log_masses.exp().tolist()

    assert tried([3.4], 1.0)[0] == [[2], [1], [4]]  # the prior decides
    assert tried([3.4], 0.05)[0] == [[3], [4]]
    assert tried([1.0, 2.0], 0.01) == ([[1, 2]], [pytest.approx(0.24 * 0.34)])
    assert tried([1.5], 0.01)[0] == []


def test_a_diverging_fidelity_gets_one_nearly_logarithmic_sample_of_small_weight():
    posterior = toy_posterior(m=2)
    mode = normal_case(posterior, **KNOWN_ERROR)
    mode.theta[:, posterior.forms] = 1.0
    samples = average(posterior, mode, [False, True])
    slow = samples.theta[:, posterior.orders][:, 1] < 0.1
    assert samples.theta[slow][0, posterior.orders].expm1().tolist() == pytest.approx([1.9, 0.05])
    assert samples.theta[slow][0, posterior.forms].tolist() == [1, 0]
    assert samples.weights[slow].tolist() == pytest.approx([0.03 / 1.03])


@pytest.mark.parametrize("m", [1, 2])
def test_the_error_of_a_single_level_is_as_large_as_the_outputs_spread(m):
    X, Y, _ = toy(12, m=m)
    X[:, -1] = 0.5
    posterior = posterior_of(X, Y, m)
    theta = theta_of(posterior, variance=1.5, gamma=1.0)[None]
    before = posterior.layout.values(theta)
    averaging._set_unidentified_errors(posterior, theta)
    values = posterior.layout.values(theta)
    for name in ("smooth_scale", "error_scale"):
        assert (values["variance"] * values[name][:, -1] * 0.5**4).item() == pytest.approx(1)
        assert values[name][:, :-1].equal(before[name][:, :-1])
    assert values["gamma"].item() == 0.5
    assert values["error_lengthscale"].equal(values["lengthscale"]) == (m == 1)


@pytest.mark.parametrize(("weights", "expected"), [((1, 0.1), [2, 2]), ((0.1, 1), [2, 1]), ((-1, 0.1), [2, 2])])
def test_the_reported_order_is_that_of_the_dominant_term(weights, expected):
    X, _, _ = toy(24, m=2)
    x, k, h = X.T
    posterior = posterior_of(X, x + weights[0] * h**2 + weights[1] * h + 10 * k**2, m=2)
    theta = theta_of(posterior, smooth_scale=0.0, slow=[-30.0, 0.0], bend=-15.0, error_scale=-30.0, nugget=-20.0)
    assert leading_orders(posterior.predictive(theta))[0].tolist() == pytest.approx(expected)


def test_with_two_fidelities_both_orders_are_integers_or_neither():
    posterior, u = toy_posterior(m=2), math.log1p(2.0)
    samples = average(posterior, normal_case(posterior, order=(u, 0.1), **KNOWN_ERROR), [False, False])
    continuous = 0.3 * norm.pdf(u, math.log(2.9), math.hypot(0.36, 0.1))
    odds = (0.34 * norm.pdf(u, u, 0.1) / continuous) ** 2
    # The mode, which comes second, has half of the continuous part's weight.
    assert (samples.weights[0] / samples.weights[1]).item() == pytest.approx(2 * odds, rel=0.05)
