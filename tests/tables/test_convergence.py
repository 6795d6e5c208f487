import numpy as np
import pytest

from gpy_mufi.tables import richardson


def test_recovers_power_laws_at_unequal_ratios():
    rng = np.random.default_rng(0)
    for _ in range(100):
        h = 0.1 * np.cumprod(rng.uniform(1.1, 3, size=3))
        order, scale = rng.uniform(0.2, 5), rng.choice([-2, 3])
        result = richardson(h, 1 + scale * h**order)
        assert (result.value, result.order, result.gci) == pytest.approx((1, order, 1.25 * abs(scale) * h[0] ** order))


def test_takes_the_three_finest_distinct_grids():
    result = richardson([8, 1, 4, 1, 0, 2], [-99, 1, 16, 1, 7, 4])
    assert (result.value, result.order) == pytest.approx((0, 2))


@pytest.mark.parametrize("y", [[1, 2, 1.5], [1, 3, 4], [1, 2, 3], [1, 1, 2], [1, 2, 2], [1, 2]])
def test_none_without_monotone_convergence_on_three_grids(y):
    assert richardson([1, 2, 4][: len(y)], y) is None


@pytest.mark.parametrize(
    ("h", "y", "message"),
    [([1, 2], [1], "one length"), ([1, 2], [1, np.nan], "finite"), ([1, 1], [1, 2], "two different results")],
)
def test_bad_series(h, y, message):
    with pytest.raises(ValueError, match=message):
        richardson(h, y)
