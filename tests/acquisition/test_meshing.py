"""The price of a new mesh."""

import pytest
import torch

from gpy_mufi import Campaign, IMSPEReduction, MuFiGP, PowerLawCost, propose
from gpy_mufi.acquisition.meshing import Meshes
from tests.toys import preset, small_campaign, solver, tensor

COST = PowerLawCost(2.0)


def on_two_meshes():
    X = torch.cartesian_prod(tensor([0.1, 0.4, 0.6, 0.9]), tensor([0.8, 1.0]))
    model = MuFiGP(X, X[:, :1].sin(), bounds=[[0, 0.25], [1, 1]], nugget=1e-6)
    model.hyperparameters = preset().hyperparameters
    return model.eval()


@pytest.mark.parametrize(("price", "is_new"), [(0.01, True), (0.2, True), (30.0, False)])
def test_the_run_with_the_best_gain_for_its_cost_and_any_new_mesh_is_chosen(price, is_new):
    model = on_two_meshes()

    def value(X):
        h = X[:, 1]
        return IMSPEReduction(model)(X[:, None]) * h**2 / (1 + price * ((h != 0.8) & (h != 1.0)))

    grid = torch.cartesian_prod(torch.linspace(0, 1, 41).double(), torch.arange(5, 21).double() / 20)
    new = propose(model, COST, meshing_cost=PowerLawCost(2.0, price))
    assert value(new) >= 0.999 * value(grid).max()
    assert (new[0, 1].item() not in (0.8, 1.0)) == is_new


def test_a_batch_pays_for_a_new_mesh_once():
    options = {"bounds": [[0, 0.25], [1, 0.5]], "levels": {1: [0.5]}, "meshing_cost": PowerLawCost(2.0, 5.0)}
    assert len(propose(on_two_meshes(), COST, q=5, budget=20 + 3 * 4, **options)) == 3


@pytest.mark.slow
def test_each_mesh_is_charged_once_and_an_expensive_one_is_used_again(tmp_path):
    options = {"meshing_cost": PowerLawCost(2.0, scale=5.0), "path": tmp_path}
    small_campaign(budget=100, **options).run(solver)
    small_campaign(budget=160, **options).run(solver, workers=2)
    campaign = Campaign.open(tmp_path)
    sizes = [run.point["h"] for run in campaign.runs]
    assert campaign.spent == pytest.approx(sum(h**-2 for h in sizes) + 5 * sum(h**-2 for h in set(sizes)))
    assert 150 < campaign.spent <= 160
    assert 3 <= len(set(sizes)) <= 6 < len(sizes) / 3
    assert float(campaign.predict({"x": 0.5}).mean) == pytest.approx(solver(0.5, 0), abs=0.01)


def test_a_budget_that_buys_no_mesh_is_refused():
    with pytest.raises(ValueError, match="budget"):
        small_campaign(meshing_cost=PowerLawCost(2.0, scale=100.0))


def test_a_mesh_is_defined_by_the_fidelities_that_its_cost_grows_with():
    meshes = Meshes(PowerLawCost([2, 0], 3.0), preset(m=2).domain, tensor([[0.1, 0.5, 0.5]]))
    assert meshes.price(tensor([[0.9, 0.5, 0.3], [0.1, 0.25, 0.5]])).tolist() == [0, 48]


def test_meshes_outside_the_bounds_or_off_the_levels_are_not_usable():
    domain, runs = preset().domain, tensor([[0.1, 0.1], [0.1, 0.4], [0.1, 0.5]])
    assert Meshes(COST, domain, runs).usable().tolist() == [[0.4], [0.5]]
    assert Meshes(COST, domain.restricted(levels={1: [0.5, 1]}), runs).usable().tolist() == [[0.5]]


def test_a_mesh_is_negligible_only_if_it_is_so_at_both_ends_of_the_range():
    costs = [PowerLawCost(2, 0.01), PowerLawCost(4, 0.01), PowerLawCost(0, 0.1)]
    assert [Meshes(cost, preset().domain, tensor([[0, 1]])).is_negligible(COST) for cost in costs] == [
        True,
        False,
        False,
    ]
