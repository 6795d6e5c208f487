"""What each rule of the fit is worth: `python -m benchmarks.ablation FOLDER`.

Each rule is switched off in turn, and the runs that it could affect are refitted. FOLDER is that of
`benchmarks.real_data`, with `grid_series.csv`. The campaigns are those that `benchmarks.accuracy` has stored.
"""

import contextlib
import itertools
import math
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch

from benchmarks import accuracy, grid_studies, random_problems, real_data
from benchmarks.runner import Record, geometric_mean, parser, print_table, run_jobs
from benchmarks.task import Task, held_out_points, scores
from benchmarks.yardstick import CASES, DIVERGENT
from gpy_mufi import PowerLawCost, Surrogate, fit_surrogate, initial_design
from gpy_mufi.kriging.parameters import IDENTITY, Parameter

_SEARCH = ("campaigns", "random")
_FIT = ("campaigns", "grids", "polars")
_OUTLIERS = ("campaigns", "wrong runs")
_DIVERGENCE = ("campaigns", "divergent")

# For each rule, the suites that it could affect, and the values that switch it off.
RULES: dict[str, tuple[tuple[str, ...], dict[str, Any]]] = {
    "all rules": (("campaigns", "random", "grids", "polars", "wrong runs", "divergent"), {}),
    "additive parts": (_SEARCH, {"inference.search._MAX_PARTS": 1}),
    "a new part resets the errors": (
        _SEARCH,
        {"inference.search._CONFOUNDED_ORDER": math.inf, "inference.search._ROUGH_SCALE_SHIFT": -math.inf},
    ),
    "rougher families": (("campaigns", "polars"), {"inference.search._FAMILY_PENALTY": 1e6}),
    "starts of fourth and mixed order": (_SEARCH, {"inference.search._STARTS": ("smooth", "rough", "first order")}),
    "tilt": (
        ("campaigns", "random", "polars"),
        {"kriging.term._TILT": Parameter("input", 0, 1, (0, 0), link=IDENTITY)},
    ),
    "exponential convergence": (_FIT, {"inference.search._compare_forms": lambda fit: fit}),
    "a power law keeps a tenth": (("campaigns", "grids"), {"inference.averaging._MIN_POWER_LAW_WEIGHT": 0.0}),
    "integer orders": (_FIT, {"inference.averaging._MAX_INTEGER_DISTANCE": 0.0}),
    "a larger error": (_FIT, {"inference.averaging._TAIL_WEIGHT": 0.0}),
    "constant factors": (
        _FIT,
        {f"inference.calibration._{name}_FACTOR": 1.0 for name in ("EXTRAPOLATION", "SERIES", "PARTS")},
    ),
    "Student-t factor": (("campaigns", "grids"), {"inference.calibration._student_factor": lambda *_: 1.0}),
    "factor for few meshes": (("campaigns", "polars"), {"inference.calibration._MAX_MESH_FACTOR": 0.0}),
    "outliers": (_OUTLIERS, {"inference.outliers._MAX_OUTLIER_SHARE": 0.0}),
    "several outliers at once": (
        ("wrong runs",),
        {"inference.outliers._REPEAT_DISCOUNT": 0.0, "inference.outliers._STRONG_SUSPECT": 0.0},
    ),
    "an outlier exceeds the mesh's error": (_OUTLIERS, {"inference.outliers._MIN_ERROR_SHARE": 0.0}),
    "a diverging fit may level off": (_DIVERGENCE, {"inference.divergence._levels_off": lambda *_: False}),
    "a nearly logarithmic fit diverges": (
        ("divergent",),
        {"inference.divergence._is_nearly_logarithmic": lambda *_, **__: False},
    ),
    "steps between few levels": (
        ("grids", "divergent"),
        {f"inference.divergence._{name}": lambda *_: False for name in ("steps_grow", "fitted_steps_grow")},
    ),
}


def _result(model: Surrogate, score: Record) -> Record:
    return score | {"outliers": len(model.outliers), "warned": bool(model.diverging.any())}


def campaigns(stored: list[Record], move: float = 0.0) -> Iterator[Record]:
    """Refits of finished campaigns. With a `move`, three runs are wrong by 1, 10 and -10 times so many spreads."""
    for index, record in enumerate(stored):
        task, random = accuracy.task_of(record["problem"], 1.0), np.random.default_rng(index)
        X, y = (torch.tensor(record[name], dtype=torch.float64) for name in "Xy")
        y[random.choice(len(y), 3, replace=False)] += move * task.truth.std() * y.new_tensor([1, 10, -10])
        model = fit_surrogate(X, y, bounds=task.bounds, **task.features)
        yield _result(model, task.score(model))


def grids(folder: Path) -> Iterator[Record]:
    """Every twelfth task of `benchmarks.grid_studies`. Errors under a twentieth of the finest grid's count alike."""
    for visible, (size, truth) in itertools.islice(grid_studies.tasks(folder / "grid_series.csv"), 0, None, 12):
        model = fit_surrogate(visible[:, :1], visible[:, 1])
        score = scores(*model.predict(t=size), torch.tensor([truth]))
        yield _result(model, score | {"rmse": score["rmse"] / abs(visible[0, 1] - truth) + 0.05})


def polars(folder: Path) -> Iterator[Record]:
    """The polars, which are the hardest of the real data with inputs."""
    yield dict(zip(("rmse", "coverage"), real_data.polars(folder), strict=True))


def divergent() -> Iterator[Record]:
    """Runs that do not converge, the last kind because a fidelity is given in reverse."""
    for problem, seed in itertools.product(DIVERGENT.values(), range(2)):
        task = Task(problem, PowerLawCost(2.0), 800.0)
        X = task.design(1.0, seed)
        yield _result(fit_surrogate(X, task.solve(X)), {})
    for d, budget, is_grid in ((0, 0, True), (1, 20, True), (1, 60, False), (1, 200, False), (2, 150, False)):
        if not is_grid:
            X = initial_design([[0.0] * d + [0.2], [1.0] * (d + 1)], PowerLawCost(2.0), budget)
        else:
            levels = 0.5 ** torch.arange(4.0, dtype=torch.float64).repeat(budget // 4 or 1)
            X = torch.column_stack([held_out_points(len(levels), d), levels])
        x, h = X[:, :-1].sum(1), X[:, -1]
        for t, error in ((h, h**-0.5), (h, h.log()), (h, 0.3 / h), (1 / h, h**2)):
            yield _result(fit_surrogate(torch.column_stack([X[:, :-1], t]), (3 * x).sin() + 0.3 * (1 + x) * error), {})


def main() -> None:
    options = parser(__doc__, seeds=1)
    options.add_argument("folder", type=Path)
    chosen = options.parse_args()

    @cache
    def stored() -> list[Record]:
        jobs = [
            {"problem": p, "method": "default", "seed": s, "share": 1.0} for s in range(chosen.seeds) for p in CASES
        ]
        return run_jobs("accuracy", jobs, accuracy.work, type(chosen)(**vars(chosen) | {"only": ""}))

    suites = {
        "campaigns": lambda: campaigns(stored()),
        "random": lambda: (random_problems.work("default", seed) for seed in range(12)),
        "grids": lambda: grids(chosen.folder),
        "polars": lambda: polars(chosen.folder),
        "wrong runs": lambda: campaigns(stored()[::2], move=0.3),
        "divergent": divergent,
    }

    def work(rule: str, suite: str) -> Record:
        stored()  # with all rules on
        with contextlib.ExitStack() as stack:
            for name, value in RULES[rule][1].items():
                stack.enter_context(mock.patch(f"gpy_mufi.{name}", value))
            return {"fits": list(suites[suite]())}

    jobs = [{"rule": rule, "suite": suite} for rule, (affected, _) in RULES.items() for suite in affected]
    records = {(record["rule"], record["suite"]): record for record in run_jobs("ablation", jobs, work, chosen)}

    def cell(rule: str, suite: str) -> str:
        if (rule, suite) not in records:
            return ""
        fits, usual = (records[name, suite]["fits"] for name in (rule, "all rules"))
        if suite == "divergent":
            return f"{sum(fit['warned'] for fit in fits)} of {len(fits)}"
        ratio = geometric_mean([fit["rmse"] / other["rmse"] for fit, other in zip(fits, usual, strict=True)])
        text = f"{ratio:.2f}, {np.mean([fit['coverage'] for fit in fits]):.2f}"
        alarms = sum(fit.get("warned", False) + fit.get("outliers", 0) for fit in fits)
        return text if suite in ("random", "polars", "wrong runs") else f"{text}, {alarms}"

    print_table(["without", *suites], [[rule, *(cell(rule, s) for s in suites)] for rule in RULES])


if __name__ == "__main__":
    main()
