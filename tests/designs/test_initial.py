import itertools

import numpy as np
import pytest
import torch
from scipy.spatial.distance import pdist
from scipy.stats import qmc

from gpy_mufi import PowerLawCost, initial_design
from gpy_mufi.designs import DESIGNS
from tests.toys import tensor

COST = PowerLawCost(2.0)


def box(d=1, m=1):
    return tensor([[-2.0] * d + [0.25] * m, [3.0] * d + [1.0] * m])


def inputs_by_level(X):
    return [{tuple(row) for row in X[X[:, -1] == t, :-1].tolist()} for t in X[:, -1].unique().flip(0)]


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize(("d", "m", "budget"), [(1, 1, 64), (3, 2, 300), (2, 0, 9), (2, 1, 2.5), (1, 1, 1)])
def test_every_design_fills_its_budget_inside_the_box(design, d, m, budget):
    X = initial_design(box(d, m), COST, budget, design=design, fidelity_features=range(d, d + m))
    assert budget - 1 < COST(X[:, d:]).sum() <= budget + 1e-9
    assert ((box(d, m)[0] <= X) & (box(d, m)[1] >= X)).all()
    assert len(X.unique(dim=0)) == len(X)


@pytest.mark.slow
@pytest.mark.parametrize("design", DESIGNS)
def test_levels_no_inputs_and_seeds(design):
    X, same, other = (
        initial_design(box(2), COST, 80, design=design, levels={2: [0.25, 0.5, 1]}, seed=s) for s in (1, 1, 2)
    )
    assert set(X[:, 2].tolist()) <= {0.25, 0.5, 1}
    assert X.equal(same)
    assert not X.equal(other)
    assert len(initial_design(box(0), COST, 80, design=design).unique()) >= 3


def test_maxpro_clearly_beats_random_latin_hypercubes():
    def criterion(x):
        return np.mean(np.prod([pdist(column[:, None]) for column in x.T], axis=0) ** -2.0) ** (1 / x.shape[1])

    x = initial_design([[0] * 4, [1] * 4], None, 30, design="maxpro", fidelity_features=[]).numpy()
    assert criterion(x) < 0.7 * min(
        criterion(qmc.LatinHypercube(4, scramble=False, seed=s).random(30)) for s in range(100)
    )
    assert all(len(set((30 * column).astype(int))) == 30 for column in x.T)


def test_mmed_spends_equally_on_equal_ranges_of_mesh_size():
    t = initial_design(box(), COST, 600)[:, 1]
    spending = [float(COST(t[(low <= t) & (t < low + 0.25), None]).sum()) for low in (0.25, 0.5, 0.75)]
    assert max(spending) < 1.4 * min(spending)


def test_repetitive_uses_each_input_at_two_fidelities():
    X = initial_design(box(2), COST, 100, design="repetitive")
    counts = X[:, :2].unique(dim=0, return_counts=True)[1]
    assert (counts != 2).sum() <= 1


def test_nested_halves_the_inputs_on_even_levels():
    X = initial_design(box(2), COST, 100, design="nested")
    levels = inputs_by_level(X)
    torch.testing.assert_close(X[:, 2].unique(), tensor([0.25, 0.5, 0.75, 1]))
    assert all(finer < coarser and len(finer) <= len(coarser) / 2 for coarser, finer in itertools.pairwise(levels))


def test_coupled_nested_adds_close_coarse_levels_at_the_shared_input():
    levels = inputs_by_level(initial_design(box(2), COST, 100, design="coupled-nested"))
    assert [len(level) for level in levels[1:5]] == [1] * 4
    assert len(set.intersection(*levels)) == 1


def test_a_budget_below_one_run_is_refused():
    with pytest.raises(ValueError, match="cheapest run"):
        initial_design(box(), COST, 0.5)
