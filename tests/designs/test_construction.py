"""The parts of a design: exchanges, ordering, distributions, constraints and first meshes."""

import itertools

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.spatial.distance import pdist

from gpy_mufi import PowerLawCost, initial_design
from gpy_mufi.designs.maxpro import farthest_first, latin_hypercube, spread_out

COST, BOX = PowerLawCost(2.0), [[0, 0.25], [1, 1]]


def criterion(x):
    return (np.prod([pdist(column[:, None]) for column in x.T], axis=0) ** -2.0).sum()


def test_an_exchange_never_raises_the_maxpro_criterion(monkeypatch):
    monkeypatch.setattr("gpy_mufi.designs.maxpro._PARTNERS", 1)  # so that most exchanges on offer are bad
    random = np.random.default_rng(0)
    designs = [latin_hypercube(12, 2, random)]
    for _ in range(4):
        designs.append(spread_out(designs[-1], range(2), random))
    assert all(criterion(later) <= criterion(earlier) for earlier, later in itertools.pairwise(designs))


@pytest.mark.parametrize("seed", range(3))
def test_exchanges_end_where_no_exchange_lowers_the_maxpro_criterion(seed):
    random = np.random.default_rng(seed)
    x = spread_out(latin_hypercube(7, 3, random), range(3), random)
    for k, pair in itertools.product(range(3), itertools.combinations(range(7), 2)):
        other = x.copy()
        other[pair, k] = x[pair[::-1], k]
        assert criterion(other) > 0.999 * criterion(x)


def test_farthest_first():
    points = np.array([[0.0], [0.1], [0.45], [0.8], [1.0]])
    assert farthest_first(points, 0)[:, 0].tolist() == [0.0, 1.0, 0.45, 0.8, 0.1]


def test_a_random_input_is_spread_wider_than_its_distribution():
    inputs = {"load": {"distribution": "normal", "mean": 10.0, "std": 2.0}}
    x = initial_design([[0, 0.25], [20, 1]], COST, 200, inputs=inputs)[:, 0]
    assert stats.iqr(x, scale="normal") == pytest.approx(1.5 * 2, rel=0.06)


def test_infeasible_runs_are_moved_apart_and_none_is_lost():
    box, options = [[0, 0, 0.25], [1, 1, 1]], {"inputs": {"a": (0, 1), "b": (0, 1)}, "constraints": ["a + b <= 1"]}
    X = initial_design(box, COST, 40, **options)
    assert len(X) == len(initial_design(box, COST, 40))
    assert (X[:, :2].sum(1) <= 1).all()
    assert torch.pdist(X[:, :2]).min() > 0.08


@pytest.mark.parametrize(("price", "count"), [(1.0, 3), (5.0, 3), (50.0, 2), (100.0, 1)])
def test_a_design_pays_for_its_meshes_and_has_fewer_the_more_they_cost(price, count):
    h = initial_design(BOX, COST, 200, meshing_cost=PowerLawCost(2.0, price))[:, 1]
    meshing = price * (h.unique() ** -2).sum()
    assert len(h.unique()) == count
    assert 190 < (h**-2).sum() + meshing <= 200
    assert (h.unique().log().diff().exp() > 1.249).all()
    assert count < 3 or meshing <= 0.25 * 200


def test_two_fidelities_get_two_finer_meshes_each():
    box, meshing = [[0, 0.25, 0.25], [1, 1, 1]], PowerLawCost(1.0, 3.0)
    X = initial_design(box, PowerLawCost(1.0), 300, fidelity_features=[1, 2], meshing_cost=meshing)
    expected = [[0.25, 1], [0.5, 1], [1, 0.25], [1, 0.5], [1, 1]]
    np.testing.assert_allclose(X[:, 1:].unique(dim=0), expected)


def test_no_run_of_a_small_mmed_design_takes_over_half_of_the_budget():
    assert COST(initial_design(BOX, COST, 6)[:, 1]).max() <= 3
