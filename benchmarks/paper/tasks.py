"""The paper's problems, with its budgets and its settings of the model."""

import dataclasses
import json
import time
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.task import Task
from gpy_mufi import PowerLawCost, Trend, load_problem
from gpy_mufi.problems import blade

GAMMAS = (0.05, 0.5, 0.95)
ROUGHNESSES = (1, 10, 100)  # the paper's φ₂², for the correlation exp(−φ₂² (x − x')²)
_QUADRATIC = Trend(degree=2, error_degree=0)


class Study(NamedTuple):
    """A task, the paper's options for its model, and the sizes of its single-fidelity designs: first, then final."""

    task: Task
    options: dict[str, Any]
    initial: int
    finals: tuple[int, ...]


def lengthscale(roughness: float) -> float:
    return (2 * roughness) ** -0.5


def sample_path(gamma: float, roughness: float, seed: int) -> Study:
    problem = load_problem("sample-path", gamma=gamma, error_lengthscale=lengthscale(roughness), seed=seed)
    return Study(Task(problem, PowerLawCost(2.0), 128.0, initial_share=0.5), {}, 4, (8,))


@cache
def case(name: str, out: Path, quick: bool) -> Study:
    share = 0.4 if quick else 1.0
    if name == "blade":
        return Study(_blade(out, 3 if quick else 13, share * 1500), {"trend": _QUADRATIC}, 10, (15, 20, 30))
    if name == "wave":  # the paper gives no budget; this one buys 100 of the cheapest runs
        cost = PowerLawCost((2.0, 1.0), scale=15 * 0.2**2 * 0.02)
        return Study(Task(load_problem("wave"), cost, share * 1500), {"order": (2.0, 1.0)}, 10, (15, 25, 40))
    problem = load_problem("poisson", response=name.removeprefix("poisson-"))
    return Study(Task(problem, PowerLawCost(2.0), share * 1500), {"trend": _QUADRATIC}, 4, (6, 8, 10))


def _blade(out: Path, levels: int, budget: float) -> Task:
    """The response is linear in the pressures, so each mesh is solved once. Its timings give the cost.

    They are stored, so that a resumed study has the same cost. Its unit makes the coarsest run cost 15.
    """
    load_cases = cache(blade.load_cases)
    problem = load_problem("blade")
    sizes = [round(h, 9) for h in np.geomspace(*problem.fidelities["h"], levels)]
    timings = out / f"blade-timings-{levels}.json"
    if not timings.exists():
        blade.load_cases(sizes[-1])  # the first call also loads the libraries
        seconds = []
        for h in sizes:
            start = time.process_time()
            load_cases(h)
            seconds.append(time.process_time() - start)
        timings.write_text(json.dumps(seconds), encoding="utf-8")
    cost = PowerLawCost.fit(sizes, json.loads(timings.read_text(encoding="utf-8")))
    unit = float(cost(sizes[-1])) / 15

    def solve(pressure: float, suction: float, h: float) -> float:
        return float(load_cases(round(h, 9)) @ [pressure, suction, 1.0])

    problem = dataclasses.replace(problem, solve=solve, fidelities={"h": {"values": sizes}})
    return Task(problem, PowerLawCost(cost.exponents, cost.scale / unit, cost.overhead / unit), budget)
