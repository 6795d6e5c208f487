"""What is done without this package: a space-filling design and a Gaussian process, on one mesh or on pairs of meshes.

Both rivals try three meshes, and the best is taken in hindsight. Their Gaussian process is this package's with no
fidelity, which unlike BoTorch's has no floor on its noise.
"""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from benchmarks.runner import Record
from benchmarks.task import Task
from gpy_mufi import fit_surrogate, initial_design
from gpy_mufi.models.domain import Domain

_RUNS_PER_COLUMN = (2, 4, 10)  # each mesh is the finest that affords so many times d + 1 points
_PAIR_RATIO = 2.0  # of the sizes in a Richardson pair, where the range allows it
_MIN_PAIR_RATIO = 1.2


def _meshes(task: Task) -> Tensor:
    """The meshes on the diagonal of the fidelities' box, the finest first."""
    domain = Domain(task.space)
    cube = torch.linspace(0, 1, 200, dtype=torch.float64)[:, None].expand(-1, domain.d + domain.m)
    return domain.runs_at(cube)[:, domain.d :].unique(dim=0)


def _best_of_three(task: Task, seed: int, choices: Sequence[Tensor], combine: Callable[..., Tensor]) -> Record:
    """Each choice is the meshes that are run at every point. `combine` takes them and their outputs to one value."""
    d, records = task.space.d, []
    counts = [int(task.budget / task.cost(meshes).sum() + 1e-9) for meshes in choices]
    wanted = [min(per_column * (d + 1), counts[-1]) for per_column in _RUNS_PER_COLUMN]
    for index in {next(i for i, count in enumerate(counts) if count >= runs) for runs in wanted}:
        columns = {"bounds": task.bounds[:, :d], "fidelity_features": [], "log_features": task.space.log_columns}
        x = initial_design(cost=None, budget=counts[index], design="maxpro", seed=seed, **columns)
        outputs = [task.solve(torch.cat([x, t.expand(len(x), -1)], 1)) for t in choices[index]]
        model = fit_surrogate(x, combine(choices[index], *outputs), robust=False, **columns)
        records.append(task.score(model) | {"runs": len(x) * len(outputs)})
    return min(records, key=lambda record: record["rmse"])


def single_mesh(task: Task, seed: int) -> Record:
    """All runs are on one mesh, whose outputs are taken as exact."""
    return _best_of_three(task, seed, list(_meshes(task)[:, None]), lambda _, y: y)


def richardson_pairs(task: Task, seed: int, order: float) -> Record:
    """Each point is run on two meshes, and extrapolated at this order."""
    meshes = _meshes(task)
    ratios = (meshes / meshes[:, None]).log().mean(-1).exp()
    partners = (ratios - _PAIR_RATIO).abs().argmin(1)
    pairs = [meshes[[i, j]] for i, j in enumerate(partners.tolist()) if ratios[i, j] >= _MIN_PAIR_RATIO]
    return _best_of_three(task, seed, pairs, partial(_extrapolate, order))


def _extrapolate(order: float, meshes: Tensor, fine: Tensor, coarse: Tensor) -> Tensor:
    ratio = (meshes[1] / meshes[0]).log().mean().exp()
    return fine + (fine - coarse) / (ratio**order - 1)
