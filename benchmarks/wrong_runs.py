"""What wrong runs do to fits and campaigns on the yardstick: `python -m benchmarks.wrong_runs`.

A run is moved by so many spreads, which are standard deviations of the exact solution. It reads the clean campaigns
that `benchmarks.accuracy` has stored in the same folder, and makes any that are missing.
"""

from functools import partial

import numpy as np
import torch

from benchmarks import accuracy
from benchmarks.runner import Record, geometric_mean, parser, pick, print_table, run_jobs
from benchmarks.yardstick import CASES
from gpy_mufi import Campaign, fit_surrogate

_MOVES = (0.3, 3.0, 1e6)
_SHARE_WRONG = 1 / 15


def moved_fits(clean: Record, random: np.random.Generator) -> Record:
    task = accuracy.task_of(clean["problem"], clean["share"])
    X, y = (torch.tensor(clean[name], dtype=torch.float64) for name in "Xy")
    fit = partial(fit_surrogate, X, bounds=task.bounds, **task.features)
    row = torch.from_numpy(np.eye(len(y))[random.integers(len(y))] * random.choice([-1, 1]))
    rmse = task.score(fit(y))["rmse"]
    return {"ratios": [task.score(fit(y + move * task.truth.std() * row))["rmse"] / rmse for move in _MOVES]}


def spoilt_campaign(clean: Record, random: np.random.Generator) -> Record:
    task, wrong = accuracy.task_of(clean["problem"], clean["share"]), []
    problem = task.problem
    campaign = Campaign(problem.inputs, problem.fidelities, cost=task.cost, budget=task.budget, seed=clean["seed"])
    while run := campaign.ask():
        y = problem.solve(**run.point)
        if random.random() < _SHARE_WRONG:
            y += random.choice(_MOVES) * random.choice([-1, 1]) * float(task.truth.std())
            wrong.append(run.id)
        campaign.tell(run, y)
    score, named = task.score(campaign.model), {run.id for run in campaign.runs if run.suspect}
    counts = {"wrong": len(wrong), "named": len(named & set(wrong)), "blamed": len(named - set(wrong))}
    return counts | {"ratio": score["rmse"] / clean["rmse"], "coverage": score["coverage"]}


def main() -> None:
    options = parser(__doc__).parse_args()
    problems, seeds, share = (["poisson-quadratic"], 1, 0.3) if options.quick else (list(CASES), options.seeds, 1.0)

    def work(problem: str, kind: str, seed: int) -> Record:
        job = {"problem": problem, "method": "default", "seed": seed, "share": share}
        (clean,) = run_jobs("accuracy", [job], accuracy.work, type(options)(**vars(options) | {"only": ""}))
        random = np.random.default_rng([seed, list(CASES).index(problem)])
        return (moved_fits if kind == "fit" else spoilt_campaign)(clean, random)

    jobs = [
        {"problem": p, "kind": k, "seed": seed} for seed in range(seeds) for p in problems for k in ("fit", "campaign")
    ]
    records = run_jobs("wrong_runs", jobs, work, options)
    ratios = pick(records, "ratios", kind="fit").reshape(-1, len(_MOVES))
    rows = [[move, len(r), geometric_mean(r), float(np.mean(r > 2))] for move, r in zip(_MOVES, ratios.T, strict=True)]
    print_table(["one run moved by", "fits", "RMSE over the clean one", "share over 2"], rows)
    ratio, coverage, *counts = (
        pick(records, n, kind="campaign") for n in ("ratio", "coverage", "wrong", "named", "blamed")
    )
    print_table(
        ["campaigns", "RMSE over the clean one", "coverage", "wrong runs", "of them named", "right runs blamed"],
        [[len(ratio), geometric_mean(ratio), float(coverage.mean()), *(int(count.sum()) for count in counts)]],
    )


if __name__ == "__main__":
    main()
