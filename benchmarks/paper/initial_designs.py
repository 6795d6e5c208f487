"""The supplement's comparison of initial designs: `python -m benchmarks.paper.initial_designs`."""

import itertools
import math

from benchmarks import methods
from benchmarks.paper.tasks import GAMMAS, ROUGHNESSES, lengthscale, sample_path
from benchmarks.runner import Record, geometric_mean, parser, pick, print_table, run_jobs
from gpy_mufi import Hyperparameters, fisher_information
from gpy_mufi.designs import DESIGNS


def work(part: str, gamma: float, roughness: float, design: str, seed: int) -> Record:
    task = sample_path(gamma, roughness, seed).task
    if part == "learning":
        return {"rmse": methods.plain(task, seed, design=design)["rmse"]}
    X = task.design(task.initial_share, seed, design)
    model = methods.fit_plain(X, task.solve(X), bounds=task.bounds)
    fitted = model.hyperparameters
    model.hyperparameters = Hyperparameters(1.0, lengthscale(1), lengthscale(roughness), 1.0, gamma)
    information = fisher_information(model).diagonal()
    return {
        "roughness_information": float(information[2]) / 4,  # log φ₂² is −2 log(lengthscale), up to a constant
        "gamma_information": float(information[-1]),
        "roughness_error": abs(2 * math.log(float(fitted.error_lengthscale) / lengthscale(roughness))),
        "gamma_error": abs(float(fitted.gamma) - gamma),
    }


def main() -> None:
    options = parser(__doc__).parse_args()
    cells = [(0.5, 10)] if options.quick else list(itertools.product(GAMMAS, ROUGHNESSES))
    jobs = [
        {"part": part, "gamma": gamma, "roughness": roughness, "design": design, "seed": seed}
        for part in ("estimation", "learning")
        for seed in range(1 if options.quick else options.seeds)
        for gamma, roughness in cells
        for design in DESIGNS
    ]
    records = run_jobs("initial-designs", jobs, work, options)
    header = ["design", "information on log φ₂²", "on γ", "MAE of log φ₂²", "of γ", "final RMSE", "campaigns"]
    rows = []
    for design in DESIGNS:
        first, last = ({"part": part, "design": design} for part in ("estimation", "learning"))
        information = (geometric_mean(pick(records, f"{name}_information", **first)) for name in ("roughness", "gamma"))
        absolute_errors = (float(pick(records, f"{name}_error", **first).mean()) for name in ("roughness", "gamma"))
        errors = pick(records, "rmse", **last)
        rows.append([design, *information, *absolute_errors, geometric_mean(errors), len(errors)])
    print_table(header, rows)


if __name__ == "__main__":
    main()
