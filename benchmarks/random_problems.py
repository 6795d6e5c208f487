"""Random sums of waves with a plain error, on one-shot designs: `python -m benchmarks.random_problems`.

Inputs differ in how fast they act, as real ones do. The error is partly in proportion to the solution. This shows how
often a fit goes badly wrong.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from benchmarks.methods import fit_plain
from benchmarks.runner import Record, geometric_mean, parser, pick, print_table, run_jobs
from benchmarks.task import scores
from gpy_mufi import PowerLawCost, fit_surrogate, initial_design


def problem(seed: int) -> tuple[int, Callable[[Tensor, Tensor], Tensor]]:
    """The number of inputs, and the solver as a function of rows of inputs and their mesh sizes."""
    random = np.random.default_rng(seed)
    d, order = int(random.integers(2, 6)), float(random.choice([1, 2, 2]))
    waves = random.normal(size=(3, d)) * (random.random((3, d)) < 0.6) * 2
    waves[2, random.integers(d)] = random.uniform(5, 10)
    phase, size, tilt = random.uniform(0, 6.3, 3), np.array([1, 0.6, 0.4]), random.normal(size=d) * 1.5
    relative, absolute = random.uniform(-0.25, 0.25, 2)

    def solve(x: Tensor, h: Tensor) -> Tensor:
        exact = np.sin(x.numpy() @ waves.T + phase) @ size
        return torch.from_numpy(exact + h.numpy() ** order * (relative * exact + absolute * np.cos(x.numpy() @ tilt)))

    return d, solve


def work(method: str, seed: int) -> Record:
    d, solve = problem(seed)
    bounds, test = [[0] * d + [0.25], [1] * (d + 1)], torch.from_numpy(np.random.default_rng(0).random((512, d)))
    X = initial_design(bounds, PowerLawCost(2.0), 70 * d, seed=seed)
    model = {"default": fit_surrogate, "paper": fit_plain}[method](X, solve(X[:, :d], X[:, d]), bounds=bounds)
    return scores(*model.predict(test), solve(test, test.new_zeros(())))


def main() -> None:
    options = parser(__doc__, seeds=150).parse_args()
    seeds = range(1000, 1000 + (2 if options.quick else options.seeds))  # lower ones were used during development
    jobs = ({"method": method, "seed": seed} for seed in seeds for method in ("default", "paper"))
    records = run_jobs("random_problems", jobs, work, options)
    gains = pick(records, "rmse", method="paper") / pick(records, "rmse", method="default")
    coverage = pick(records, "coverage", method="default")
    row = [len(gains), geometric_mean(gains), np.mean(gains < 0.5), coverage.mean(), np.mean(coverage < 0.8)]
    print_table(["problems", "paper / ours", "twice worse than the paper's", "coverage", "coverage under 0.8"], [row])


if __name__ == "__main__":
    main()
