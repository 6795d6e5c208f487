"""What a goal's campaign is compared with."""

from functools import partial
from typing import Any

import numpy as np
import torch
from botorch.acquisition import PosteriorMean, qMultiFidelityKnowledgeGradient
from botorch.acquisition.cost_aware import InverseCostWeightedUtility
from botorch.acquisition.fixed_feature import FixedFeatureAcquisitionFunction
from botorch.acquisition.utils import project_to_target_fidelity
from botorch.models.deterministic import GenericDeterministicModel
from botorch.optim import optimize_acqf

from benchmarks.botorch_peer import fit_peer
from benchmarks.goals.problems import FIDELITIES, Toy
from gpy_mufi import Campaign, PowerLawCost, initial_design

COST, (FINEST, COARSEST) = PowerLawCost(2.0), FIDELITIES["h"]


def knowledge_gradient(toy: Toy, seed: int) -> np.ndarray:
    """The best design of BoTorch's multi-fidelity knowledge gradient, with few fantasies and restarts to save time."""
    torch.manual_seed(seed)
    d, model = toy.d, None
    X = initial_design([[0] * d + [FINEST], [1] * d + [COARSEST]], COST, toy.budget / 3, seed=seed)
    box = X.new_tensor([[0] * d + [0], [1] * d + [1 - FINEST]])  # its fidelity is 1 - h
    utility = InverseCostWeightedUtility(GenericDeterministicModel(lambda Z: (1 - Z[..., -1:]) ** -2))
    project = partial(project_to_target_fidelity, target_fidelities={d: 1.0}, d=d + 1)
    while True:
        y = X.new_tensor([-toy.on_mesh(toy.exact, row[:d], row[d]) for row in X.numpy()])
        model = fit_peer(torch.cat([X[:, :d], 1 - X[:, d:]], 1), y, 1, model)
        mean = FixedFeatureAcquisitionFunction(PosteriorMean(model), d + 1, [d], [1.0])
        best, value = optimize_acqf(mean, box[:, :d], 1, 6, 256)
        left = toy.budget - float(COST(X[:, d:]).sum())
        if left < 1:
            return best[0].numpy()
        box[1, d] = 1 - max(FINEST, left**-0.5)
        gradient = qMultiFidelityKnowledgeGradient(
            model, 16, current_value=value, cost_aware_utility=utility, project=project
        )
        options = {"maxiter": 40, "num_inner_restarts": 4, "raw_inner_samples": 128}
        new, _ = optimize_acqf(gradient, box, 1, 4, 64, options=options, retry_on_optimization_warning=False)
        X = torch.cat([X, torch.cat([new[:, :d], 1 - new[:, d:]], 1)])


def one_mesh(toy: Toy, goal: dict[str, Any], h: float, seed: int) -> float:
    """The answer of the same criterion, with all runs on one mesh."""
    campaign = Campaign(toy.inputs, {}, cost=PowerLawCost(0.0, scale=h**-2), budget=toy.budget, goal=goal, seed=seed)
    campaign.run(partial(toy.solve, h))
    return campaign.answer().value


def multilevel_monte_carlo(toy: Toy, seed: int) -> float:
    """Giles's estimator on three meshes, with the best numbers of samples for variances that it is told for free."""
    random, sizes = np.random.default_rng(seed), (1.0, 0.5, 0.25)

    def corrections(level: int, count: int) -> np.ndarray:
        x = random.normal(size=(count, toy.d))
        return toy.on_mesh(toy.exact, x, sizes[level]) - (toy.on_mesh(toy.exact, x, sizes[level - 1]) if level else 0)

    costs = np.array([1.0, 5.0, 20.0])
    stds = np.array([corrections(level, 10_000).std() for level in range(3)])
    counts = np.maximum(1, toy.budget * stds / np.sqrt(costs) / (stds @ np.sqrt(costs))).astype(int)
    return float(sum(corrections(level, count).mean() for level, count in enumerate(counts)))
