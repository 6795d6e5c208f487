"""The ways of spending a task's budget with this package's models.

Each returns the final scores, the number of runs, and a `trace` of pairs (cost so far, RMSE).
"""

from typing import Any

import torch
from botorch.fit import fit_gpytorch_mll
from torch import Tensor

from benchmarks.runner import Record
from benchmarks.task import Task
from gpy_mufi import Campaign, MuFiGP, RestrictedMarginalLogLikelihood, fit_surrogate, initial_design, propose
from gpy_mufi.acquisition.proposal import NothingToProposeError


def fit_plain(X: Tensor, y: Tensor, earlier: MuFiGP | None = None, **options: Any) -> MuFiGP:
    """The paper's model, fitted. An earlier fit is one of the starts."""
    model = MuFiGP(X, y, **options)
    if earlier is not None:
        model.hyperparameters = earlier.hyperparameters
    fit_gpytorch_mll(RestrictedMarginalLogLikelihood(model.likelihood, model))
    return model


def default(task: Task, seed: int, traced: bool = True) -> Record:
    """A `Campaign` with no options."""
    problem = task.problem
    campaign, trace = Campaign(problem.inputs, problem.fidelities, cost=task.cost, budget=task.budget, seed=seed), []
    while run := campaign.ask():
        campaign.tell(run, problem.solve(**run.point))
        if traced and campaign.spent >= task.initial_share * task.budget:  # where the other methods begin
            trace.append((campaign.spent, task.score(campaign.model)["rmse"]))
    found = {"order": campaign.model.order.tolist(), "warned": bool(campaign.model.convergence_diagnostics)}
    found |= {"outliers": len(campaign.model.outliers), "estimate": campaign.status().rmse["y"]}
    found |= {"X": campaign.model.train_inputs[0].tolist(), "y": campaign.model.train_targets.tolist()}
    return task.score(campaign.model) | found | {"runs": len(campaign.runs), "trace": trace}


def default_one_shot(task: Task, seed: int) -> Record:
    """The recommended model on an MMED design that takes the whole budget."""
    X = task.design(1.0, seed)
    score = task.score(fit_surrogate(X, task.solve(X), bounds=task.bounds, **task.features))
    return score | {"runs": len(X), "trace": [(task.price(X), score["rmse"])]}


def plain(task: Task, seed: int, active: bool = True, design: str = "mmed", **options: Any) -> Record:
    """The paper's model with these options, learning actively or on a design that takes the whole budget."""
    X = task.design(task.initial_share if active else 1.0, seed, design)
    y, model, trace = task.solve(X), None, []
    while True:
        model = fit_plain(X, y, model, bounds=task.bounds, **task.features, **options)
        trace.append((task.price(X), task.score(model)["rmse"]))
        try:
            left = task.budget - task.price(X) if active else 0.0
            new = propose(model, task.cost, levels=task.space.levels, budget=left, seed=seed + len(X))
        except NothingToProposeError:
            return task.score(model) | {"runs": len(X), "trace": trace}
        X, y = torch.cat([X, new]), torch.cat([y, task.solve(new)])


def single_fidelity(task: Task, seed: int, runs: int, initial: int, **options: Any) -> Record:
    """Active learning on one mesh: the finest, on the diagonal of the fidelities' box, that allows so many runs."""
    d, bounds = task.space.d, task.bounds[:, : task.space.d]
    finest, coarsest = task.bounds[:, d:]
    diagonal = coarsest * (finest / coarsest) ** torch.linspace(0, 2, 2001, dtype=torch.float64)[:, None]
    t = diagonal[task.cost(diagonal) * runs <= task.budget * (1 + 1e-9)][-1]

    def solve(x: Tensor) -> Tensor:
        return task.solve(torch.cat([x, t.expand(len(x), -1)], 1))

    x = initial_design(bounds, None, initial, design="maxpro", fidelity_features=[], seed=seed)
    y, model, trace = solve(x), None, []
    while True:
        model = fit_plain(x, y, model, bounds=bounds, fidelity_features=[], **options)
        trace.append((len(x) * float(task.cost(t)), task.score(model)["rmse"]))
        if len(x) >= runs:
            return task.score(model) | {"runs": len(x), "trace": trace}
        new = propose(model, None, seed=seed + len(x))
        x, y = torch.cat([x, new]), torch.cat([y, solve(new)])
