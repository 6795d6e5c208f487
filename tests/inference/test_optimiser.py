"""The Newton optimiser, on functions whose minima are known."""

import math

import pytest
import torch
from scipy.optimize import lsq_linear

from gpy_mufi.inference.optimiser import minimise, restricted
from gpy_mufi.kriging.likelihood import Evaluation
from tests.toys import tensor


class LeastSquares:
    """Half the sum of squared residuals, with the Gauss-Newton curvature. It records the points that it is given."""

    def __init__(self, residuals, jacobian):
        self.residuals, self.jacobian, self.calls = residuals, jacobian, []

    def __call__(self, theta):
        self.calls.append(theta.clone())
        r, J = (torch.stack([f(row) for row in theta]) for f in (self.residuals, self.jacobian))
        return Evaluation(theta, 0.5 * r.square().sum(-1), (r[:, None] @ J)[:, 0], J.mT @ J)


def run(objective, starts, free=True, limit=100.0, tolerance=1e-14, max_steps=200, **options):
    starts = tensor(starts)
    upper = torch.full_like(starts[0], limit)
    return minimise(objective, starts, torch.tensor(free), (-upper, upper), tolerance, max_steps, **options)


def linear(A, b):
    return LeastSquares(lambda x: A @ x - b, lambda x: A)


@pytest.mark.parametrize("seed", range(3))
def test_bounded_least_squares_matches_scipy(seed):
    torch.manual_seed(seed)
    A = torch.randn(9, 4).double() + 1
    b = A @ tensor([3.0, -2.0, 0.3, -0.2])
    expected = lsq_linear(A.numpy(), b.numpy(), (-1, 1), method="bvls").x
    assert abs(expected).max() == pytest.approx(1)
    found = run(linear(A, b), [[0.0] * 4, [-5.0, 5.0, 5.0, -5.0]], limit=1.0, max_steps=25)
    torch.testing.assert_close(found.theta, torch.from_numpy(expected).expand(2, 4), atol=1e-6, rtol=0)


def test_fixed_entries_stay_even_outside_the_box():
    A, b = tensor([[1.0, 1.0], [1.0, -2.0]]), tensor([8.0, -12.0])
    found = run(linear(A, b), [[0.0, 7.0], [1.0, 0.0]], free=[[True, False], [False, True]], limit=6.0, max_steps=15)
    torch.testing.assert_close(found.theta, tensor([[1.5, 7.0], [1.0, 6.0]]))


def test_rosenbrocks_valley():
    objective = LeastSquares(
        lambda x: torch.stack([10 * (x[1] - x[0] ** 2), 1 - x[0]]), lambda x: tensor([[-20 * x[0], 10], [-1, 0]])
    )
    found = run(objective, [[-1.2, 1.0], [2.0, -1.0]])
    torch.testing.assert_close(found.theta, torch.ones(2, 2).double(), atol=1e-6, rtol=0)
    assert len(objective.calls) < 40


def test_it_recovers_from_steps_that_overshoot_or_fail():
    def objective(theta):  # its curvature is far too small, and it fails beyond 1.01
        loss = (50 * (theta[:, 0] - 1) ** 2).masked_fill(theta[:, 0] > 1.01, math.inf)
        return Evaluation(theta, loss, 100 * (theta - 1), torch.zeros_like(theta)[:, None])

    losses = [run(objective, [[0.0]], max_steps=steps).loss.item() for steps in (0, 1, 2, 3, 4, 5, 40)]
    assert losses == sorted(losses, reverse=True)
    assert losses[-1] < 1e-8


def test_steps_are_limited_and_stop_at_the_tolerance():
    objective = linear(tensor([[1.0]]), tensor([20.0]))
    found = run(objective, [[0.0]], tolerance=0.01)
    assert torch.cat(objective.calls).diff(dim=0).max() <= 3
    assert 1e-12 < found.loss.item() < 0.02


def test_a_start_that_cannot_catch_up_is_pruned():
    def objective(theta):  # two basins, of which the right one is higher by 100
        offset = theta - 10 * theta.sign()
        loss = 0.5 * offset[:, 0] ** 2 + 100 * (theta[:, 0] > 0)
        return Evaluation(theta, loss, offset, torch.ones_like(theta)[:, None])

    def ends(**options):
        return pytest.approx(run(objective, [[-11.0], [11.0]], **options).theta[:, 0].tolist(), abs=1e-5)

    assert ends(margin=5.0) == [-10, 11]
    assert ends(margin=105.0) == [-10, 10]
    assert ends(margin=5.0, incumbent=-50.0) == [-11, 11]
    assert run(objective, [[-10.0], [11.0]], margin=99.0, max_steps=1).theta[1] < 11  # behind, but gaining fast


def test_fixed_entries_are_cut_out_of_the_curvature():
    curvature, free = tensor([[[4, 1], [1, 3]]]), torch.tensor([[True, False]])
    assert restricted(curvature, free).tolist() == [[[4, 0], [0, 1]]]
