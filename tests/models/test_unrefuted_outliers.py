"""Coarse runs cannot refute a finer one: until a run at least as fine does, the intervals allow for an outlier."""

import pytest
import torch

from gpy_mufi import Surrogate, fit_surrogate, imspe, load_model
from tests.toys import exact, tensor

pytestmark = pytest.mark.filterwarnings("ignore::gpy_mufi.ConvergenceWarning")

ROWS = [[k / 9, 1.0] for k in range(10)] + [[k / 7, 0.5] for k in range(8)] + [[k / 5, 0.25] for k in range(3)]


def with_suspect(move=1.0, more=()):
    """Runs of which row 21, at x = 0.8 on the finest mesh, is moved. The nearest run as fine is 0.4 away."""
    X = tensor([*ROWS, [0.8, 0.25], *more])
    y = exact(X[:, :1]) + 0.3 * X[:, 1] ** 2
    y[21] += move
    return X, y


@pytest.fixture(scope="module")
def model():
    return fit_surrogate(*with_suspect())


def test_the_interval_reaches_the_outlier_and_narrows_towards_the_runs_as_fine(model):
    x = tensor([[0.8], [0.6], [0.35]])
    mean, std = model.predict(x)
    assert model.outliers == [21]
    assert "allow for a true feature" in model.warnings[0]
    torch.testing.assert_close(mean, exact(x), atol=2e-3, rtol=0)
    assert std.tolist() == pytest.approx([1, (1 - 0.5**2) ** 2, 0], abs=0.01)
    assert model.predict([0.8], 0.5).std < 0.01  # the coarser meshes have been seen


def test_the_estimated_error_counts_it(model):
    variances = model.predict(torch.linspace(0, 1, 2001)).std ** 2
    assert imspe(model).item() == pytest.approx(variances.mean().item(), rel=0.01)
    assert imspe(model) > 0.1


def test_the_outlier_is_judged_without_that_allowance(model):
    validation = model.leave_one_out()
    assert validation.std[21] < 0.01 < (validation.mean[21] - with_suspect()[1][21]).abs()


@pytest.mark.parametrize(
    ("move", "more", "is_refuted"),
    [(1.0, [[0.81, 0.25]], True), (1.0, [[0.8, 0.2]], True), (1.0, [[0.8, 0.3]], False), (1e4, [], True)],
    ids=["as fine", "finer", "coarser", "a blow-up"],
)
def test_what_refutes_an_outlier(move, more, is_refuted):
    model = fit_surrogate(*with_suspect(move, more))
    assert model.outliers == [21]
    assert bool(model.predict([0.8]).std < 0.1) == is_refuted == ("true feature" not in model.warnings[0])


def test_conditioning_on_a_run_as_fine_settles_it(model):
    row = tensor([[0.7999, 0.25]])
    conditioned = model.condition_on_observations(row, exact(row[:, :1])[:, None] + 0.3 / 16 + 1.0)
    mean, std = conditioned.predict([0.8])
    assert (mean.item(), std.item()) == pytest.approx((exact(tensor([0.8])).item() + 1, 0), abs=0.01)


def test_a_run_as_fine_but_further_off_does_not(model):
    row = tensor([[0.5, 0.25]])
    assert model.condition_on_observations(row, exact(row[:, :1])[:, None] + 0.3 / 16).predict([0.8]).std > 0.99


def test_the_only_refined_run_is_no_outlier():
    X = tensor([*ROWS[:10], [0.5, 0.5]])
    assert fit_surrogate(X, exact(X[:, :1]) + 0.6 * X[:, 1] ** 2).outliers == []


def test_the_allowance_is_stored(model, tmp_path):
    model.save(tmp_path / "model.mufi")
    fresh = Surrogate(*with_suspect())
    fresh.load_state_dict(model.state_dict())
    for restored in (fresh, load_model(tmp_path / "model.mufi")):
        torch.testing.assert_close(restored.predict([0.7]), model.predict([0.7]))
