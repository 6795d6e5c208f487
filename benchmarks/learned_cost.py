"""How well a campaign that learns its cost keeps to its budget: `python -m benchmarks.learned_cost`.

Each campaign has its own cost function: a range of mesh sizes from 10 to 10,000, an exponent from 1 to 4, and a
start-up time that hides the growth over much of the range. Times jitter by 10%, and the budget buys 15 to 60 start-ups.
"""

import math

import numpy as np

from benchmarks.runner import Record, parser, pick, print_table, run_jobs
from gpy_mufi import Campaign, PowerLawCost


def work(known: bool, seed: int) -> Record:
    random = np.random.default_rng(seed)
    finest, exponent, budget = 10 ** -random.uniform(1, 4), random.uniform(1, 4), random.uniform(15, 60)
    crossover = finest ** random.uniform(0.1, 0.9)  # where solving takes as long as starting up

    def simulate(x: float, h: float) -> dict[str, float]:
        seconds = (1 + (crossover / h) ** exponent) * random.lognormal(0, 0.1)
        return {"y": math.sin(3 * x) + h * math.cos(2 * x), "cost": seconds}

    cost = PowerLawCost(exponent, scale="learned") if known else None
    campaign = Campaign({"x": (0, 1)}, {"h": (finest, 1)}, cost=cost, budget=budget, seed=seed)
    campaign.run(simulate)
    return {"share": campaign.spent / budget}


def main() -> None:
    options = parser(__doc__, seeds=60).parse_args()
    seeds = range(1 if options.quick else options.seeds)
    records = run_jobs("learned_cost", ({"known": k, "seed": s} for s in seeds for k in (False, True)), work, options)
    shares = {name: pick(records, "share", known=known) for name, known in (("learned", False), ("given", True))}
    print_table(
        ["exponent", "campaigns", "within 1.1 budgets", "most budgets", "median"],
        [[name, len(s), float(np.mean(s <= 1.1)), s.max(), np.median(s)] for name, s in shares.items()],
    )


if __name__ == "__main__":
    main()
