"""Campaigns on exact fields, NASA's fields if `--data` names their folder, and the cost of a large field."""

import math
import resource
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from scipy.interpolate import CubicSpline

from benchmarks.fields.problems import PROBLEMS, FieldProblem
from benchmarks.real_data import groups
from benchmarks.runner import Record, geometric_mean, parser, pick, print_table, run_jobs
from benchmarks.task import held_out_points, scores
from gpy_mufi import Campaign, PowerLawCost, fit_field, fit_surrogate, initial_design
from gpy_mufi.fields.model import FieldModel
from gpy_mufi.spaces.sampling import sobol

_SINGLE_MESH_RUNS = (6, 10, 16, 25)  # the best of these counts for each problem
_NASA = {"nasa_bump_cp.csv": ("cp", 0.05, 1.45), "nasa_flatplate_cf.csv": ("cf", 0.02, 1.95)}


def score(problem: FieldProblem, model: FieldModel) -> Record:
    """As for a number, and the coverage in the tenth of the points where it is lowest."""
    x = held_out_points(64, 2)
    truth = torch.from_numpy(np.stack([problem.exact(a, b, model.points.numpy()) for a, b in x.tolist()]))
    mean, std = model.predict(x)
    std = std.clamp_min(1e-12 * truth.abs().max())  # a boundary value is exact but for rounding
    by_point = ((truth - mean).abs() <= 1.96 * std).double().mean(0).sort().values
    worst = float(by_point[: math.ceil(len(by_point) / 10)].mean())
    return scores(mean, std, truth) | {"estimate": model.rmse, "worst": worst}


def run_campaign(case: FieldProblem, seed: int) -> Campaign:
    fidelities, cost = {name: {"cells": cells} for name, cells in case.cells.items()}, PowerLawCost(case.exponents)
    campaign = Campaign({"a": (0, 1), "b": (0, 1)}, fidelities, cost=cost, budget=case.budget, seed=seed)
    campaign.run(lambda a, b, **sizes: {"u": case.solve(a, b, *(round(1 / sizes[name]) for name in case.cells))})
    return campaign


def single_mesh(case: FieldProblem, runs: int, seed: int) -> FieldModel:
    """The finest mesh that affords so many runs, with all its counts in proportion to the campaign's finest."""
    box, finest = [[0, 0], [1, 1]], np.array([high for _, high in case.cells.values()])
    factor = (case.budget / runs / np.prod(finest ** np.array(case.exponents))) ** (1 / sum(case.exponents))
    x = initial_design(box, None, runs, design="maxpro", fidelity_features=[], seed=seed)
    values = [case.solve(a, b, *(int(count) for count in factor * finest + 1e-9)) for a, b in x.tolist()]
    arrays = [field.values for field in values], [field.coordinates for field in values]
    return fit_field(x, *arrays, bounds=box, fidelity_features=[], robust=False)


def work(problem: str, method: str, seed: int) -> Record:
    case = PROBLEMS[problem]
    if method != "campaign":
        return score(case, single_mesh(case, int(method.removesuffix(" runs")), seed))
    campaign = run_campaign(case, seed)
    return score(case, campaign.model) | {"runs": len(campaign.runs)}


def report(records: list[Record], rivals: list[str]) -> None:
    rows = []
    for problem in (problem for problem in PROBLEMS if len(pick(records, "rmse", problem=problem, method="campaign"))):
        names = ("rmse", "estimate", "coverage", "worst")
        rmse, estimate, *shares = (pick(records, name, problem=problem, method="campaign") for name in names)
        best = min(geometric_mean(pick(records, "rmse", problem=problem, method=method)) for method in rivals)
        ours, coverages = geometric_mean(rmse), [float(share.mean()) for share in shares]
        rows.append([problem, len(rmse), ours, best / ours, *coverages, geometric_mean(estimate / rmse)])
    means = [float(np.mean([row[i] for row in rows])) for i in (4, 5)]
    rows.append(["all", "", "", geometric_mean([row[3] for row in rows]), *means, ""])
    header = ["field", "seeds", "RMSE", "best single mesh / ours", "coverage", "in the worst tenth", "estimated / true"]
    print_table(header, rows)


def nasa(folder: Path) -> None:
    """The finest grid is predicted from the others. Errors are over that of the finest visible grid."""
    rows = []
    for file, (quantity, low, high) in _NASA.items():
        for number, table in enumerate(groups(folder / file, ["code"], ["h", "x", quantity]), 1):
            sizes, at = table[:, 0].unique().tolist(), np.linspace(low, high, 60)
            grids = [table[table[:, 0] == h].numpy() for h in sizes]
            truth, fine, coarse = (CubicSpline(*_rising(grid))(at) for grid in grids[:3])
            values, places = ([grid[:, column] for grid in grids[1:]] for column in (2, 1))
            mean, std = fit_field([[h] for h in sizes[1:]], values, places, at=at).predict(t=sizes[0])
            found, unit = scores(mean[0], std[0], torch.from_numpy(truth)), np.sqrt(np.mean((fine - truth) ** 2))
            richardson = fine + (fine - coarse) * (sizes[1] ** 2 - sizes[0] ** 2) / (sizes[2] ** 2 - sizes[1] ** 2)
            errors = found["rmse"] / unit, np.sqrt(np.mean((richardson - truth) ** 2)) / unit
            rows.append(
                [f"{quantity} {number}", *errors, found["coverage"], float(std.square().mean().sqrt()) / found["rmse"]]
            )
    means = [geometric_mean([row[i] for row in rows]) for i in (1, 2, 4)]
    rows.append(["all", *means[:2], float(np.mean([row[3] for row in rows])), means[2]])
    print_table(["NASA", "ours", "Richardson", "coverage", "estimated / true"], rows)


def _rising(grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    x, first = np.unique(grid[:, 1], return_index=True)
    return x, grid[first, 2]


def scale(runs: int, points: list[int]) -> None:
    X = sobol(runs, 3) * [1, 1, 0.75] + [0, 0, 0.25]

    def values(count: int) -> np.ndarray:
        place = np.linspace(0, 1, count)
        return np.stack([np.sin((3 + 2 * a) * place + 0.2 * h**2) * np.exp(-b * place) for a, b, h in X])

    def seconds(fit: Callable[..., object], Y: np.ndarray) -> float:
        start = time.process_time()
        fit(X, Y)
        return time.process_time() - start

    scalar = float(np.median([seconds(fit_surrogate, y) for y in values(4).T[1:]]))
    rows = []
    for count in points:
        ratio = seconds(fit_field, values(count)) / scalar
        rows.append([runs, count, ratio, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20])
    print_table(["runs", "points", "time over a scalar fit's", "peak GB of the process"], rows)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--data", type=Path, help="the folder of " + " and ".join(_NASA))
    options, rivals = arguments.parse_args(), [f"{runs} runs" for runs in _SINGLE_MESH_RUNS]
    jobs = [
        {"problem": problem, "method": method, "seed": seed}
        for seed in range(1 if options.quick else options.seeds)
        for problem in (["history"] if options.quick else PROBLEMS)
        for method in ["campaign", *rivals]
    ]
    report(run_jobs("fields", jobs, work, options), rivals)
    if options.data:
        nasa(options.data)
    if not (options.only or options.no_run):
        scale(*((20, [100]) if options.quick else (200, [10_000, 100_000])))


if __name__ == "__main__":
    main()
