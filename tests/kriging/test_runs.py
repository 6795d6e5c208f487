import pytest
import torch

from gpy_mufi.kriging.runs import Runs, spans_decades, standardisation
from tests.toys import tensor


def runs_of(z, y):
    return Runs(z, y, 2 * y, y[:, None])


def test_the_canonical_order_sorts_by_the_last_column_first_and_the_output_last():
    z, y = torch.randint(2, (20, 2)).double(), torch.rand(20).double()
    runs = runs_of(z, y).canonical()
    assert torch.column_stack([runs.z.flip(1), runs.y]).tolist() == sorted(torch.column_stack([z.flip(1), y]).tolist())
    assert runs.noise.equal(2 * runs.y)


def test_thinning_takes_even_strides_unless_it_saves_little():
    y = torch.arange(13.0)
    runs = runs_of(y[:, None], y)
    assert runs.thinned(5).y.tolist() == [0, 3, 6, 9, 12]
    assert runs.thinned(11) is runs


@pytest.mark.parametrize("unit", [1e-200, 1.0, 1e200])
def test_standardisation_is_the_median_and_the_root_mean_square_about_it(unit):
    y = unit * tensor([1.0, 2.0, 7.0])
    assert [part.item() / unit for part in standardisation(y)] == pytest.approx([2, (26 / 3) ** 0.5])
    assert [part.item() / unit for part in standardisation(y, 0.0)] == pytest.approx([0, 18**0.5])


@pytest.mark.parametrize(("value", "scale"), [(-3.0, 3.0), (0.0, 1.0)])
def test_constant_outputs_have_a_positive_scale(value, scale):
    assert standardisation(tensor([value] * 3)) == (value, scale)


def test_one_large_output_does_not_span_decades():
    y = torch.logspace(0, 4, 20).double()
    assert spans_decades(y)
    assert not spans_decades(y - 1.5)
    assert not spans_decades(tensor([*range(1, 20), 1e9]))
