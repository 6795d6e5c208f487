"""The divergence test and its checks, on errors whose behaviour is known."""

import math
from types import SimpleNamespace

import pytest
import torch

from gpy_mufi.inference import divergence
from gpy_mufi.inference.divergence import find_divergence
from tests.inference.cases import normal_case, posterior_of, theta_of
from tests.toys import exact, tensor, toy


def with_mean(error, levels=(1, 0.5, 0.25, 0.125, 0.0625), m=1, repeats=1, **options):
    """A posterior on these levels whose fits all have the mean `x + error(*t)`."""
    t = tensor(levels).repeat(repeats)
    z = torch.column_stack([torch.linspace(0, 1, len(t)), *[t] * m])
    posterior = posterior_of(z, z[:, 0], m, **options)
    fit = SimpleNamespace(runs=posterior.runs, covariance=posterior.covariance)
    fit.at = lambda z: SimpleNamespace(mean=z[..., 0] + error(*z[..., 1:].unbind(-1)))
    posterior.predictive = lambda theta: fit
    return posterior, fit


def test_changes_are_measured_over_halves_of_the_finest_range():
    _, fit = with_mean(lambda t: t, levels=[2.0**-k for k in range(9)])
    norm = math.sqrt(8)  # over eight probes
    assert divergence._changes(fit, 0, 1.0) == pytest.approx((norm * 15 / 256, norm * 15 / 16, math.log(256)))
    assert divergence._changes(fit, 0, 0.5) == pytest.approx((norm * 3 / 256, norm * 3 / 64, math.log(16)))
    assert divergence._changes(fit, 0, 0.01)[2] == pytest.approx(math.log(4))  # three levels at least


@pytest.mark.parametrize("share", [0.5, 1.0])
@pytest.mark.parametrize(
    ("scale", "order", "expected"), [(1, 2, True), (1, 0.45, True), (1, 0.35, False), (1, -1, False), (1e-6, -1, True)]
)
def test_a_power_law_levels_off_from_order_0_4_or_if_it_is_negligible(scale, order, expected, share):
    assert divergence._levels_off(with_mean(lambda t: scale * t**order)[1], 0, share) == expected


@pytest.mark.parametrize(("other", "expected"), [(100.0, True), (2.0, False)])
def test_growth_is_negligible_beside_the_change_along_another_fidelity(other, expected):
    _, fit = with_mean(lambda h, k: other * h + 0.1 * k.log(), m=2)
    assert divergence._levels_off(fit, 1, 0.5) == expected


@pytest.mark.parametrize(
    ("error", "levels", "expected"),
    [
        (lambda t: t**-0.5, [0.25, 0.5, 1, 1, 1], True),
        (lambda t: t.log(), [0.1, 0.3, 0.6, 1], True),
        (lambda t: t**0.3, [0.25, 0.5, 1], False),
        (lambda t: 1e-4 / t, [0.25, 0.5, 1], False),
        (lambda t: (t - 0.7) ** 2, [0.25, 0.5, 1], False),
        (lambda t: (8 * t).tanh(), [0.03125, 0.125, 0.25, 1], True),
        (lambda t: (8 * t).tanh(), [0.004, 0.03125, 0.125, 1], False),
        (lambda t: t**-0.5, [0.25, 0.25, 1], False),
        (lambda t: t**-0.5, [0.25, 0.26, 1], False),
        (lambda t: t**-0.5, [2.0**-k for k in range(7)], False),
    ],
    ids=["root", "log", "slow", "small", "turning", "unresolved", "resolved", "two", "close", "many"],
)
def test_steps_between_few_levels_that_keep_their_direction_and_do_not_shrink(error, levels, expected):
    posterior, _ = with_mean(error, levels)
    assert divergence._fitted_steps_grow(posterior, posterior.start, 0) == expected


@pytest.mark.parametrize(
    ("t", "y", "options", "expected"),
    [
        ([1, 0.5, 0.25], [1, 2, 4], {}, True),
        ([1, 0.5, 0.125], [0, 1, 3], {}, True),  # a logarithm
        ([1, 0.5, 0.125], [0, 1, 2.5], {}, False),
        ([1, 0.5, 0.25], [0, 1, -0.5], {}, False),
        ([1, 0.5, 0.25], [0, 1, -1.5], {}, True),
        ([1, 0.5, 0.25, 0.125], [0, 1, 1.5, 3.5], {}, False),
        ([1, 0.5, 0.25, 0.125, 0.0625], [0, 9, 10, 12, 15], {}, False),
        ([1, 0.5, 0.25], [1e-4, 2e-4, 4e-4], {}, False),
        ([1, 0.5, 0.48], [1, 2, 4], {}, False),
        ([1, 0.5], [1, 2], {}, False),
        ([1, 0.5, 0.25], [1, 2, 4], {"noisy": True}, False),
        ([1, 0.5, 0.25], [1, 2, 4], {"noise": 0.1}, False),
    ],
)
def test_growing_steps_of_a_series(t, y, options, expected):
    assert divergence._steps_grow(posterior_of(tensor(t)[:, None], tensor(y), **options)) == expected


@pytest.mark.parametrize(
    ("power", "slow", "order", "strict", "expected"),
    [
        (0.002, 0.0, 0.7, True, True),
        (0.2, 0.0, 0.7, False, True),
        (0.3, 0.0, 0.7, True, False),
        (0.5, 0.0, 0.7, False, False),
        (0.2, -4.0, 0.7, False, False),
        (0.2, 0.0, 0.9, False, False),
    ],
)
def test_a_large_half_order_term_of_low_order_counts_as_a_logarithm(power, slow, order, strict, expected):
    posterior, _ = with_mean(lambda t: t**power)
    theta = theta_of(posterior, slow=slow, order=math.log1p(order))
    assert divergence._is_nearly_logarithmic(posterior, theta, 0, strict) == expected
    assert divergence._diverges(posterior, theta, 0, [(-20.0 if strict else -5.0, theta)]) == expected


@pytest.mark.parametrize(
    ("error", "log_odds", "expected"),
    [
        (lambda t: 1 / t, 1.0, True),
        (lambda t: 1 / t, -1.0, False),
        (lambda t: t, 9.0, False),
        (lambda t: t.log() + 100 * t**8, 1.0, False),  # it grows only over the finer runs
        (lambda t: t.log() + 100 * t**8, 9.0, True),
    ],
)
def test_a_diverging_fit_must_win_and_not_level_off(error, log_odds, expected):
    posterior, _ = with_mean(error)
    trials = [(-3.0, posterior.start), (log_odds, posterior.start)]
    assert divergence._diverges(posterior, posterior.start, 0, trials) == expected


@pytest.mark.parametrize(("power", "repeats", "expected"), [(2, 10, True), (2, 9, False), (-1, 10, False)])
def test_many_runs_that_level_off_need_no_test(power, repeats, expected):
    posterior, _ = with_mean(lambda t: t**power, repeats=repeats)
    assert divergence._clearly_converges(posterior, posterior.start) == expected


@pytest.mark.parametrize("found", [False, True])
def test_very_many_runs_are_tested_only_if_a_subset_diverges(found, monkeypatch):
    posterior, _ = with_mean(lambda t: 1 / t, repeats=26)
    monkeypatch.setattr(divergence, "find_divergence", lambda subset, modes: [found and len(subset.runs.y) == 100])
    assert divergence._clearly_converges(posterior, theta_of(posterior)) != found


@pytest.mark.parametrize("d", [0, 1])
def test_without_information_the_odds_of_divergence_are_the_priors(d):
    X, Y, _ = toy(12, d)
    posterior = posterior_of(X, Y)
    # The rough error's order has a prior of its own, which would count against orders below its bounds.
    posterior.prior.bounds[0][posterior.layout["error_order"]] = -10.0
    mode = normal_case(posterior, gamma=(2.0, 1.0))
    trials = divergence._diverging_fits(posterior, mode)[0]
    assert [theta[posterior.orders].expm1().item() for _, theta in trials] == pytest.approx([-0.9, -0.5, 0.05])
    expected = [math.log(0.03 * 0.9**d), math.log(0.03 * 0.5**d), math.log(0.05 * 0.05**d)]
    assert [log_odds for log_odds, _ in trials] == pytest.approx(expected, abs=0.15)


@pytest.mark.parametrize(("power", "converges", "expected"), [(-1, False, True), (1, False, False), (-1, True, False)])
def test_the_verdict_names_the_fidelity(power, converges, expected):
    X = toy(20, m=2)[0]
    y = exact(X[:, :1]) + 0.3 * X[:, 1] ** 2 + 0.3 * X[:, 2] ** power
    posterior = posterior_of(X, y, m=2, converges=converges)
    assert find_divergence(posterior, posterior.modes(posterior.start[None], 15)) == [False, expected]
