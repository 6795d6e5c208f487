"""The hyperparameter samples, against posteriors that are known exactly, and the order that is reported."""

import math

import pytest
import torch
from scipy.integrate import quad
from scipy.stats import norm

from gpy_mufi.inference import averaging
from gpy_mufi.inference.averaging import average, leading_orders
from gpy_mufi.inference.evidence import INTEGER_ORDERS
from gpy_mufi.kriging.likelihood import Evaluation
from tests.inference.cases import normal_case, posterior_of, theta_of, toy_posterior
from tests.toys import tensor, toy


@pytest.mark.parametrize(("order", "std"), [(1.5, 0.15), (2.1, 0.03), (1.45, 0.02), (2.6, 0.1)])
def test_weights_and_moments_of_the_order_match_quadrature(order, std):
    posterior = toy_posterior()
    samples = average(posterior, normal_case(posterior, order=(math.log1p(order), std)), [False])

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


def test_a_second_mode_is_weighted_by_its_evidence():
    posterior = toy_posterior()
    mode = normal_case(posterior, order=(math.log1p(1.45), 0.01))
    twice = Evaluation(*(torch.cat([field, field]) for field in mode))
    assert average(posterior, twice, [False]).weights.tolist() == pytest.approx(
        [1 / 2, 1 / 3, 1 / 12, 1 / 12], abs=1e-3
    )


def test_a_given_order_needs_one_sample():
    posterior = toy_posterior(order=2.0)
    mode = normal_case(posterior)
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
    assert tried([0.5], 0.01)[0] == [[1], [2], [3]]  # so low an estimate is suspect


def test_other_parameters_follow_the_order_by_regression_nearby_and_by_rescaling_further_away():
    posterior = toy_posterior()
    best, learned = theta_of(posterior)[None], torch.tensor([posterior.orders.start])
    regression = posterior.layout.vector({"order": 1.0, "bend": 2.0}, best)[None]
    targets = best[0, learned] + tensor([[-0.1], [0.6]])
    near, far = averaging._conditional_means(posterior, best, learned, targets, regression)
    torch.testing.assert_close(near, (best - 0.1 * regression)[0])
    torch.testing.assert_close(far, posterior.with_orders(best, targets[1:].expm1())[0])


def test_a_diverging_fidelity_gets_slow_orders_of_equal_weight():
    posterior = toy_posterior(m=2)
    mode = normal_case(posterior)
    samples = average(posterior, mode, [False, True])
    torch.testing.assert_close(samples.theta[:, posterior.orders].expm1(), tensor([[1.9, 0.05], [1.9, 0.25], [1.9, 1]]))
    assert samples.weights.tolist() == pytest.approx([1 / 3] * 3)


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
    samples = average(posterior, normal_case(posterior, order=(u, 0.1)), [False, False])
    continuous = 0.3 * norm.pdf(u, math.log(2.9), math.hypot(0.36, 0.1))
    odds = (0.34 * norm.pdf(u, u, 0.1) / continuous) ** 2
    # The mode, which comes second, has half of the continuous part's weight.
    assert (samples.weights[0] / samples.weights[1]).item() == pytest.approx(2 * odds, rel=0.05)
