"""Predictive distributions, against SciPy's."""

import numpy as np
import pytest
import torch
from scipy import stats

from gpy_mufi.models.distribution import Prediction, stacked, transformed
from tests.toys import tensor

NORMAL = Prediction(tensor([0.3]), tensor([0.8]))
LOGNORMAL = stats.lognorm(0.8, scale=np.exp(0.3))


def floats(pair):
    return [float(value) for value in pair]


def test_an_interval_is_the_normals():
    assert floats(NORMAL.interval(0.8)) == pytest.approx(stats.norm(0.3, 0.8).interval(0.8))
    with pytest.raises(ValueError, match="between 0 and 1"):
        NORMAL.interval(95)


def test_the_exponential_of_a_normal_is_lognormal():
    found = transformed(NORMAL, torch.exp)
    assert floats(found) == pytest.approx([LOGNORMAL.mean(), LOGNORMAL.std()], rel=1e-9)
    assert floats(found.interval(0.9)) == pytest.approx(LOGNORMAL.interval(0.9))


def test_a_decreasing_function_keeps_the_lower_end_first():
    assert floats(transformed(NORMAL, torch.neg).interval(0.9)) == pytest.approx(stats.norm(-0.3, 0.8).interval(0.9))


def test_stacked_outputs_keep_their_own_intervals():
    ends = torch.cat(stacked([NORMAL, transformed(NORMAL, torch.exp)]).interval(0.9))
    np.testing.assert_allclose(ends.T, [stats.norm(0.3, 0.8).interval(0.9), LOGNORMAL.interval(0.9)])
