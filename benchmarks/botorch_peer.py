"""BoTorch's multi-fidelity GP, choosing runs by variance reduction per cost."""

import torch
from botorch.exceptions import ModelFittingError
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskMultiFidelityGP
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from benchmarks.runner import Record
from benchmarks.task import Task, scores
from gpy_mufi.models.domain import Domain
from gpy_mufi.spaces.sampling import sobol, stretch_to_faces


def to_peer(domain: Domain, X: Tensor) -> Tensor:
    """Inputs on [0, 1], and BoTorch's fidelity `1 − t / t_max`, for which 1 is exact."""
    z = domain(X)
    return torch.cat([z[..., : domain.d], 1 - z[..., domain.d :]], -1)


def fit_peer(
    Z: Tensor, y: Tensor, m: int, earlier: SingleTaskMultiFidelityGP | None = None
) -> SingleTaskMultiFidelityGP:
    """The peer on rows whose last `m` columns are fidelities. Its default kernel can be indefinite, so is not used."""
    columns = list(range(Z.shape[1] - m, Z.shape[1]))
    model = SingleTaskMultiFidelityGP(Z, y[:, None], data_fidelities=columns, linear_truncated=False)
    options = {}
    if earlier is not None:
        for new, old in zip(model.parameters(), earlier.parameters(), strict=True):
            new.data.copy_(old.data)
        options = {"optimizer_kwargs": {"options": {"ftol": 1e-5}}}
    try:
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model), **options)
    except ModelFittingError:  # its parameters are back at their start, which is the best that is left
        model.eval()
    return model


@torch.no_grad()
def variance_reduction(model: SingleTaskMultiFidelityGP, candidates: Tensor, targets: Tensor) -> Tensor:
    """What `qNegIntegratedPosteriorVariance` gains from each candidate, for all of them in one posterior."""
    covariance = model.posterior(torch.cat([candidates, targets])).distribution.covariance_matrix
    noisy = model.posterior(candidates, observation_noise=True).variance.squeeze(-1)
    return covariance[: len(candidates), len(candidates) :].square().mean(-1) / noisy


def peer(task: Task, seed: int) -> Record:
    """From the same initial design as the other methods, taking the best of 512 fresh candidates at each step."""
    torch.manual_seed(seed)
    domain, X = Domain(task.space), task.design(task.initial_share, seed)
    targets = torch.cat([X.new_tensor(sobol(256, domain.d, seed)), X.new_ones(256, domain.m)], 1)
    y, model = task.solve(X), None
    while True:
        model = fit_peer(to_peer(domain, X), y, domain.m, model)
        candidates = domain.runs_at(X.new_tensor(stretch_to_faces(sobol(512, X.shape[1], seed + len(X)), 0.1)))
        costs = task.cost(candidates[:, domain.d :])
        allowed = (costs <= task.budget - task.price(X)) & ~domain.is_repeat(candidates, X)
        if not allowed.any():
            break
        gain = variance_reduction(model, to_peer(domain, candidates[allowed]), targets)
        new = candidates[allowed][(gain / costs[allowed]).argmax()][None]
        X, y = torch.cat([X, new]), torch.cat([y, task.solve(new)])
    with torch.no_grad():
        posterior = model.posterior(to_peer(domain, domain.rows(task.test_points, X.new_zeros(domain.m))))
    return scores(posterior.mean.flatten(), posterior.variance.flatten().sqrt(), task.truth) | {"runs": len(X)}
