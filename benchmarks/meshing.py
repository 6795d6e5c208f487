"""Campaigns in which a mesh costs as much as 1, 5 or 25 runs on it: `python -m benchmarks.meshing`.

They are on the yardstick's problems with one fidelity, with twice the usual budget so that three meshes can be had.
"""

import numpy as np
import torch
from torch import Tensor

from benchmarks.accuracy import task_of
from benchmarks.runner import Record, geometric_mean, parser, pick, print_table, run_jobs
from benchmarks.task import Task
from benchmarks.yardstick import CASES
from gpy_mufi import Campaign, PowerLawCost, fit_surrogate

_PRICES = (1, 5, 25)
_FIXED_SHARE = 0.5  # of the budget, which three fixed meshes may cost


def _campaign(task: Task, seed: int, price: float, fidelities: Record | None = None) -> Campaign:
    meshing = PowerLawCost(task.cost.exponents, price) if price else None
    options = {"cost": task.cost, "budget": task.budget, "seed": seed, "meshing_cost": meshing}
    return Campaign(task.problem.inputs, fidelities or task.problem.fidelities, **options)


def _spent(task: Task, X: Tensor, price: float) -> float:
    return task.price(X) + price * float(task.cost(X[:, -1].unique()).sum())


def ours(task: Task, seed: int, price: float, fidelities: Record | None = None) -> Tensor:
    campaign = _campaign(task, seed, price, fidelities)
    campaign.run(task.problem.solve)
    return campaign.model.train_inputs[0]


def blind(task: Task, seed: int, price: float) -> Tensor:
    """A campaign that is not told of the price, up to its first run that the budget cannot pay for."""
    campaign, X = _campaign(task, seed, 0), task.bounds[:0]
    while run := campaign.ask():
        more = torch.cat([X, torch.from_numpy(task.space.rows([run.point]))])
        if _spent(task, more, price) > task.budget and len(X) >= 2:
            break
        X = more
        campaign.tell(run, task.problem.solve(**run.point))
    return X


def three_fixed(task: Task, seed: int, price: float) -> Tensor:
    """The coarsest mesh, the finest that leaves half the budget for runs, and one halfway between."""
    finest, coarsest = task.bounds[:, -1].tolist()
    allowed = task.space.levels.get(task.space.d, np.geomspace(finest, coarsest, 41))
    for fine in allowed[:-2]:
        sizes = [fine, allowed[np.abs(np.log(allowed**2 / (fine * coarsest))).argmin()], coarsest]
        if price * float(task.cost(sizes).sum()) <= _FIXED_SHARE * task.budget:
            break
    return ours(task, seed, price, {task.space.names[-1]: {"values": [float(size) for size in sizes]}})


METHODS = {"ours": ours, "blind": blind, "three fixed": three_fixed}


def work(problem: str, method: str, price: float, seed: int, share: float) -> Record:
    task = task_of(problem, share)
    X = METHODS[method](task, seed, price)
    model = fit_surrogate(X, task.solve(X), bounds=task.bounds, **task.features)
    return task.score(model) | {"meshes": len(X[:, -1].unique()), "runs": len(X)}


def main() -> None:
    options = parser(__doc__).parse_args()
    problems = [name for name, case in CASES.items() if len(case.problem.fidelities) == 1]
    problems, prices, seeds, share = (
        (["shaft"], [5], 1, 0.5) if options.quick else (problems, _PRICES, options.seeds, 2.0)
    )
    jobs = [
        {"problem": problem, "method": method, "price": price, "seed": seed, "share": share}
        for seed in range(seeds)
        for problem in problems
        for price in prices
        for method in METHODS
    ]
    records, rows = run_jobs("meshing", jobs, work, options), []
    for price in prices:
        cases = [r for r in records if r["price"] == price and r["method"] == "ours"]
        ratios = [
            [
                rmse / r["rmse"]
                for r in cases
                for rmse in pick(records, "rmse", **{k: r[k] for k in ("problem", "price", "seed")}, method=m)
            ]
            for m in list(METHODS)[1:]
        ]
        typical = (float(pick(cases, name).mean()) for name in ("meshes", "coverage"))
        rows.append([price, len(cases), *map(geometric_mean, ratios), *typical])
    print_table(["price", "campaigns", *(f"{m} / ours" for m in list(METHODS)[1:]), "meshes", "coverage"], rows)


if __name__ == "__main__":
    main()
