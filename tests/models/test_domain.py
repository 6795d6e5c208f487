"""The maps between the user's units, the scaled rows and the search cube, against their definitions."""

import math

import numpy as np
import pytest
import torch

from gpy_mufi.models.domain import Domain, nearest
from gpy_mufi.spaces.design_space import DesignSpace
from tests.toys import tensor


@pytest.fixture
def domain():
    """A fidelity first, then a linear input and one on a log scale."""
    bounds = np.array([[0.1, 2.0, 1.0], [1.6, 6.0, 100.0]])
    return Domain(DesignSpace.from_bounds(bounds, fidelity_features=[0], log_features=[2]))


def test_scaled_rows_put_inputs_first_and_never_shift_a_fidelity(domain):
    X = tensor([[0.4, 3.0, 10.0], [0.0, 6.0, 1.0]])
    torch.testing.assert_close(domain(X), tensor([[0.25, 0.5, 0.25], [1.0, 0.0, 0.0]]))
    torch.testing.assert_close(domain.units, tensor([1.6, 4.0, math.log(100)]))


def test_the_cube_has_fidelities_on_a_log_scale(domain):
    X, cube = tensor([[0.2, 3.0, 10.0]]), tensor([[0.25, 0.5, 0.25]])
    torch.testing.assert_close(domain.to_cube(X), cube)
    torch.testing.assert_close(domain.from_cube(cube), X)
    torch.testing.assert_close(domain.log_ranges, tensor([math.log(16)]))
    assert torch.autograd.gradcheck(domain.from_cube, cube.requires_grad_())


def test_a_fidelity_that_starts_at_0_is_searched_down_to_a_millionth():
    domain = Domain(DesignSpace.from_bounds(np.array([[0.0], [2.0]])))
    assert domain.runs_at(tensor([[0.0]])).item() == pytest.approx(2e-6)


def test_runs_lie_inside_the_bounds_and_on_the_levels(domain):
    search = domain.restricted(levels={0: [0.1, 0.2, 1.6]})
    found = search.runs_at(tensor([[0.25, 0.5, 0.55], [1.2, -0.1, 0.7]]))
    torch.testing.assert_close(found, tensor([[0.2, 3.0, 10.0], [1.6, 6.0, 1.0]]))


def test_only_rounding_is_moved_onto_a_known_run(domain):
    known = tensor([[0.3, 3.3, 7.0]])
    cube = domain.to_cube(known)
    assert domain.runs_at(cube + 5e-12 * tensor([1, 0.1, 0.1]), known).equal(known)
    assert (domain.runs_at(cube + 1e-9, known) != known).all()


def test_repeats_are_close_in_every_coordinate_and_levels_never_are(domain):
    known = tensor([[0.2, 3.0, 10.0]])
    X = tensor([[0.2, 3.001, 10.0], [0.2, 3.1, 10.0], [0.20001, 3.0, 10.0]])
    assert domain.is_repeat(X, known).tolist() == [True, False, True]
    with_levels = domain.restricted(levels={0: [0.2, 0.20001, 1.6]})
    assert with_levels.is_repeat(X, known).tolist() == [True, False, False]


def test_the_cheapest_row_is_the_nearest_allowed_to_the_centre():
    def cheapest(constraints):
        return Domain(DesignSpace.from_specs({"x": (0, 1)}, {"h": (0.25, 1)}, constraints)).cheapest_row().tolist()

    assert cheapest([]) == [0.5, 1.0]
    assert cheapest(["x >= 0.7"]) == pytest.approx([0.7, 1.0], abs=0.01)


def test_nearest_agrees_with_a_search():
    grid, values = torch.rand(9).sort().values, torch.rand(100)
    assert nearest(values, grid).equal((values[:, None] - grid).abs().argmin(1))


def test_a_vector_is_one_point_of_several_inputs_or_several_points_of_one(domain):
    assert domain.prediction_rows([3.0, 10.0], [0.4, 0.2]).tolist() == [[0.4, 3.0, 10.0], [0.2, 3.0, 10.0]]
    with pytest.raises(ValueError, match="must be n x 2"):
        domain.prediction_rows([3.0, 10.0, 0.4], None)


def test_a_search_follows_bounds_that_were_edited_in_place(domain):
    domain.bounds[0, 0] = 0.01
    assert domain.restricted().runs_at(tensor([[0.5, 0.5, 0.0]]))[0, 0].item() == pytest.approx(0.01)


def test_log_features_change_the_kernels_scale_but_not_a_described_distribution():
    bounds = np.array([[1.0, 0.25], [100.0, 1.0]])
    described = Domain(DesignSpace.from_bounds(bounds, log_features=[0], inputs={"a": (1, 100)}))
    plain = Domain(DesignSpace.from_bounds(bounds, log_features=[0]))
    assert described(tensor([[10.0, 1.0]]))[0, 0].item() == pytest.approx(0.5)
    assert [d.sample(1024).median().item() for d in (described, plain)] == pytest.approx([50.5, 10], rel=0.01)
