"""Accuracy and calibration of whole campaigns on the yardstick: `python -m benchmarks.accuracy`."""

import math
from functools import cache, partial

import numpy as np

from benchmarks import methods
from benchmarks.botorch_peer import peer
from benchmarks.runner import Record, geometric_mean, parser, pick, print_table, run_jobs
from benchmarks.single_mesh import richardson_pairs, single_mesh
from benchmarks.task import Task
from benchmarks.yardstick import CASES, FRESH
from gpy_mufi import PowerLawCost

METHODS = {
    "default": partial(methods.default, traced=False),
    "single": single_mesh,
    "richardson": richardson_pairs,
    "paper": methods.plain,
    "botorch": peer,
    "one-shot": methods.default_one_shot,
}
PROBLEMS = CASES | FRESH
RIVALS = list(METHODS)[1:]
_USUAL_ORDER = 2.0


@cache
def task_of(problem: str, share: float) -> Task:
    case = PROBLEMS[problem]
    return Task(case.problem, PowerLawCost(case.problem.cost_exponents), share * case.budget)


def work(problem: str, method: str, seed: int, share: float) -> Record:
    order = min(PROBLEMS[problem].order)  # only Richardson's extrapolation is told it
    options = {"order": order if math.isfinite(order) else _USUAL_ORDER} if method == "richardson" else {}
    return METHODS[method](task_of(problem, share), seed, **options)


def report(records: list[Record]) -> None:
    def typical(field: str, problem: str, method: str) -> float:
        return geometric_mean(pick(records, field, problem=problem, method=method))

    def own(field: str, problem: str) -> np.ndarray:
        return pick(records, field, problem=problem, method="default")

    def ratios(field: str, problems: list[str]) -> list[float]:
        return [geometric_mean([typical(field, p, m) / typical(field, p, "default") for p in problems]) for m in RIVALS]

    def coverage(problems: list[str], method: str) -> float:
        return float(np.mean([pick(records, "coverage", problem=p, method=method).mean() for p in problems]))

    present = [p for p in PROBLEMS if len(pick(records, "rmse", problem=p, method="default"))]
    groups = {
        PROBLEMS[first].group: [p for p in present if PROBLEMS[p].group == PROBLEMS[first].group] for first in present
    }
    groups["all"] = present
    print_table(
        [
            "problem",
            "seeds",
            "order",
            "learned",
            "RMSE",
            *(f"{m} / ours" for m in RIVALS),
            "coverage",
            "CRPS",
            "estimated / true",
            "warned",
            "with outliers",
        ],
        [
            [
                p,
                len(pick(records, "rmse", problem=p, method="default")),
                ", ".join(f"{order:.2g}" for order in PROBLEMS[p].order),
                ", ".join(
                    f"{order:.2g}" for order in np.median(pick(records, "order", problem=p, method="default"), 0)
                ),
                typical("rmse", p, "default"),
                *ratios("rmse", [p]),
                coverage([p], "default"),
                typical("crps", p, "default"),
                math.hypot(*own("estimate", p)) / math.hypot(*own("rmse", p)),
                int(own("warned", p).sum()),
                int(np.count_nonzero(own("outliers", p))),
            ]
            for p in present
        ],
    )
    for field in ("rmse", "crps"):
        header = [f"{field.upper()} over ours", *RIVALS]
        print_table(header, [[name, *ratios(field, group)] for name, group in groups.items()])
    print_table(
        ["coverage", *METHODS], [[name, *(coverage(group, m) for m in METHODS)] for name, group in groups.items()]
    )


def main() -> None:
    options = parser(__doc__).parse_args()
    problems, seeds, share = (["poisson-quadratic"], 1, 0.3) if options.quick else (PROBLEMS, options.seeds, 1.0)
    jobs = [
        {"problem": problem, "method": method, "seed": seed, "share": share}
        for seed in range(seeds)
        for problem in problems
        for method in METHODS
    ]
    report(run_jobs("accuracy", jobs, work, options))


if __name__ == "__main__":
    main()
