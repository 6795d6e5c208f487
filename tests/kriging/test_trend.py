import math

import pytest
import torch
from scipy.special import eval_sh_legendre

from gpy_mufi.kriging.trend import Trend
from tests.toys import tensor


def test_the_basis_matches_scipys_legendre_polynomials():
    z = torch.rand(6, 4).double()

    def polynomial(*degrees):
        return math.prod(math.sqrt(2 * k + 1) * eval_sh_legendre(k, z[:, i].numpy()) for i, k in enumerate(degrees))

    degrees = [(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)]
    solution = torch.column_stack([torch.from_numpy(polynomial(*each)) for each in degrees])
    expected = torch.cat([solution, z[:, 2:3] ** 2 * solution[:, :3], z[:, 3:] ** 0.5 * solution[:, :3]], 1)
    torch.testing.assert_close(Trend(2, 1).basis(z, tensor([2.0, 0.5])), expected)


@pytest.mark.parametrize(
    ("trend", "size"), [(Trend(), 1), (Trend(3), 10), (Trend(1, 2), 15), (Trend(mean=1.0), 0), (Trend(0, 0, mean=0), 2)]
)
def test_size(trend, size):
    assert trend.size(d=2, m=2) == trend.basis(torch.rand(3, 4).double(), tensor([1, 2])).shape[1] == size


@pytest.mark.parametrize(
    "options", [{"degree": -1}, {"degree": 1.5}, {"error_degree": -1}, {"degree": 1, "mean": 0.0}, {"mean": math.nan}]
)
def test_bad_input(options):
    with pytest.raises(ValueError, match="degree"):
        Trend(**options)
