import math

import pytest
import torch

from gpy_mufi import PowerLawCost
from gpy_mufi.acquisition.cost import affordable
from tests.toys import tensor


def test_the_formula():
    assert PowerLawCost([2, 1], scale=3, overhead=5)([[0.5, 0.1]]).item() == pytest.approx(5 + 3 * 4 * 10)


@pytest.mark.parametrize("overhead", [0.0, 40.0])
def test_fit_recovers_the_power_law_despite_an_outlier(overhead):
    t = 0.05 + 0.3 * torch.rand(40, 2).double()
    seconds = PowerLawCost([2.5, 1], 0.1, overhead)(t) * (0.01 * torch.randn(40)).exp()
    seconds[0] *= 5
    fitted = PowerLawCost.fit(t, seconds)
    assert fitted.exponents == pytest.approx([2.5, 1], rel=0.05)
    assert fitted.overhead == pytest.approx(overhead, abs=4)


@pytest.mark.parametrize(
    "action",
    [lambda: PowerLawCost(2, scale=0), lambda: PowerLawCost(2, overhead=-1), lambda: PowerLawCost.fit([1, 2], [1, 0])],
)
def test_a_cost_must_be_positive(action):
    with pytest.raises(ValueError, match="positive"):
        action()


def test_a_scale_is_learned_for_known_exponents():
    t = torch.tensor([1.0, 0.7, 0.5], dtype=torch.float64)
    fitted = PowerLawCost.fit(t, 2 + 0.5 * t**-3, exponents=3)
    assert (*fitted.exponents, fitted.scale, fitted.overhead) == pytest.approx((3, 0.5, 2), rel=1e-3)
    with pytest.raises(ValueError, match="to be learned"):
        PowerLawCost(3, scale="learned")(t)


def test_the_exact_solution_costs_infinity_unless_its_exponent_is_zero():
    assert PowerLawCost([2, 0])([[0.0, 0.5], [0.5, 0.0]]).tolist() == [math.inf, 4.0]


def test_as_a_botorch_model_it_reads_the_fidelities_columns():
    X = tensor([[0.5, 0.25, 0.1]])
    assert PowerLawCost([2, 1]).posterior(X).mean.item() == pytest.approx(160)
    assert PowerLawCost([2, 1]).as_model([0, 1]).posterior(X).mean.item() == pytest.approx(16)


def test_a_budget_allows_for_rounding_and_no_more():
    assert [affordable(cost, 0.3) for cost in (0.1 + 0.2, 0.3000001)] == [True, False]


def test_fit_takes_an_exponent_of_two_where_the_times_leave_it_open():
    assert PowerLawCost.fit([0.5, 0.5], [8.0, 8.0])(0.25).item() == pytest.approx(32, rel=0.01)
