"""Eight workers against one on a solver that sleeps, and avoiding failures: `python -m benchmarks.parallel`."""

import math
import time

import numpy as np
import torch

from benchmarks.runner import Record, geometric_mean, parser, pick, print_table, run_jobs
from gpy_mufi import Campaign, PowerLawCost

# The regions where runs fail, each a fifth of the box.
FAILING = {
    "side": lambda a, b, h: a > 0.8,
    "corner": lambda a, b, h: min(a, b) > 1 - math.sqrt(0.2),
    "centre": lambda a, b, h: math.hypot(a - 0.5, b - 0.5) < math.sqrt(0.2 / math.pi),
}


def response(a: float, b: float, h: float) -> float:
    return (
        math.sin(4 * a) + math.sin(4 * b) + 0.3 * h**2 * math.cos(3 * (a + b)) + 0.02 * h**2 * math.sin(40 * h + 9 * a)
    )


def study(budget: float, seed: int) -> Campaign:
    return Campaign({"a": (0, 1), "b": (0, 1)}, {"h": (0.4, 1)}, cost=PowerLawCost(2.0), budget=budget, seed=seed)


def rmse(campaign: Campaign) -> float:
    x = torch.rand(1000, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    return float((campaign.model.predict(x).mean - (4 * x).sin().sum(1)).square().mean().sqrt())


def work(part: str, seed: int, budget: float, pause: float) -> Record:
    """A run sleeps for `pause` seconds for each unit of its cost."""
    campaign, start = study(budget, seed), time.perf_counter()
    if part in FAILING:
        campaign.run(lambda **point: math.nan if FAILING[part](**point) else response(**point))
        return {"share": sum(run.cost for run in campaign.runs if run.status == "failed") / budget}
    if part == "serial":  # nothing overlaps a serial run's sleep, so it is added up instead of slept
        campaign.run(response)
        return {"seconds": time.perf_counter() - start + pause * campaign.spent, "rmse": rmse(campaign)}

    def sleeper(a: float, b: float, h: float) -> float:
        time.sleep(pause / h**2)
        return response(a, b, h)

    campaign.run(sleeper, workers=8)
    return {"seconds": time.perf_counter() - start, "rmse": rmse(campaign)}


def main() -> None:
    options = parser(__doc__, seeds=5).parse_args()
    seeds, budget, pause = (1, 30.0, 0.05) if options.quick else (options.seeds, 150.0, 3.0)
    parts = ("serial", "parallel", *FAILING)
    jobs = [{"part": part, "seed": seed, "budget": budget, "pause": pause} for seed in range(seeds) for part in parts]
    records = run_jobs("parallel", jobs, work, options)
    one, eight = ([geometric_mean(pick(records, f, part=part)) for f in ("seconds", "rmse")] for part in parts[:2])
    rows = [["1 worker", *one], ["8 workers", *eight], ["ratio", one[0] / eight[0], one[1] / eight[1]]]
    print_table(["", "wall time, s", "RMSE"], rows)
    shares = {part: pick(records, "share", part=part) for part in FAILING}
    rows = [[part, float(np.mean(share)), float(np.max(share))] for part, share in shares.items() if len(share)]
    print_table(["failing fifth", "mean share of the budget", "largest"], rows)


if __name__ == "__main__":
    main()
