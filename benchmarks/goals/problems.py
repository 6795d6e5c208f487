"""Formulas with known answers, behind a made-up discretisation error.

On a mesh of size h the inputs are shifted by `h^order`, as dispersion does, and an error of that order is added, with
a higher one and a little raggedness. The shift and the added error move the optimum, and may prefer the wrong basin.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import NonlinearConstraint, differential_evolution
from scipy.special import ndtri
from scipy.stats import qmc

Function = Callable[[np.ndarray], np.ndarray]
FIDELITIES = {"h": (0.25, 1.0)}  # a run costs h^-2


@dataclass(frozen=True)
class Toy:
    """`exact` and an optional `limit`, which must be 0 or more, on `... x d` inputs. `error` is that at h = 1."""

    d: int
    exact: Function
    error: Function
    order: float
    budget: float
    limit: Function | None = None
    chance: float = 0.0  # of the event whose threshold is sought. With it, the inputs are standard normal
    inputs: dict[str, Any] = field(init=False)

    def __post_init__(self) -> None:
        spec = {"distribution": "normal", "mean": 0.0, "std": 1.0} if self.chance else (0.0, 1.0)
        object.__setattr__(self, "inputs", {f"x{i + 1}": spec for i in range(self.d)})

    def on_mesh(self, function: Function, x: np.ndarray, h: float) -> np.ndarray:
        size, ragged = h**self.order, 0.01 * np.sin(23 * h + x.sum(-1))
        return function(x + 0.04 * size * (-1) ** np.arange(self.d)) + size * self.error(x) * (1 - 0.2 * h + ragged)

    def solve(self, h: float, **point: float) -> dict[str, float]:
        x = np.array([point[name] for name in self.inputs])
        functions = {"y": self.exact} | ({"g": self.limit} if self.limit else {})
        return {name: float(self.on_mesh(function, x, h)) for name, function in functions.items()}

    @cached_property
    def best(self) -> np.ndarray:
        limits = [NonlinearConstraint(lambda x: self.limit(x.T)[None], 0, np.inf)] if self.limit else []
        options = {"constraints": limits, "vectorized": True, "updating": "deferred", "tol": 1e-12, "polish": False}
        found = (
            differential_evolution(lambda x: self.exact(x.T), [(0, 1)] * self.d, seed=s, **options) for s in range(6)
        )
        return min(found, key=lambda result: result.fun).x

    @property
    def least(self) -> float:
        return float(self.exact(self.best))

    def regret(self, x: np.ndarray) -> float:
        """A design that breaks the limit pays ten times the breach on top of its distance from the optimum."""
        breach = max(0.0, -float(self.limit(x))) if self.limit else 0.0
        return abs(float(self.exact(x)) - self.least) + 10 * breach

    def _normals(self, power: int) -> np.ndarray:
        return ndtri(qmc.Sobol(self.d, seed=7).random_base2(power).clip(1e-12, 1 - 1e-12))

    @cached_property
    def mean(self) -> float:
        return float(self.exact(self._normals(22)).mean())

    @cached_property
    def threshold(self) -> float:
        """What the exact output exceeds with the given chance, by importance sampling from a wider distribution."""
        width = 1.0 + 0.2 * -np.log10(self.chance)
        x = width * self._normals(22)
        values, weights = self.exact(x), width**self.d * np.exp(-0.5 * (1 - width**-2) * (x**2).sum(-1)) / len(x)
        ranking = np.argsort(-values)
        return float(np.interp(self.chance, np.cumsum(weights[ranking]), values[ranking]))


def _well(x: np.ndarray, centre: list[float], width: float) -> np.ndarray:
    return np.exp(-0.5 * ((x - centre) ** 2).sum(-1) / width**2)


def _branin(x: np.ndarray) -> np.ndarray:
    a, b = 15 * x[..., 0] - 5, 15 * x[..., 1]
    return (
        (b - 5.1 / (4 * np.pi**2) * a**2 + 5 / np.pi * a - 6) ** 2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(a) + a / 2
    ) / 50


def _hartmann(x: np.ndarray) -> np.ndarray:
    rates = np.array([[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]])
    centres = 1e-4 * np.array([[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]])
    return -np.exp(-(rates * (x[..., None, :] - centres) ** 2).sum(-1)) @ np.array([1, 1.2, 3, 3.2]) / 3


def _valley(x: np.ndarray) -> np.ndarray:
    return (2 * (x[..., 1:] - 0.2 - 0.7 * x[..., :-1] ** 2) ** 2).sum(-1) + np.cosh(2 * (x[..., 0] - 0.7))


def _chain(x: np.ndarray) -> np.ndarray:
    return np.log(
        1 + ((x - np.linspace(0.3, 0.7, x.shape[-1])) ** 2).sum(-1) + 0.5 * np.sin(2 * x[..., 0] - x[..., 3]) ** 2
    )


OPTIMA = {
    "two-wells": Toy(
        2,
        lambda x: -_well(x, [0.25, 0.3], 0.17) - 0.85 * _well(x, [0.75, 0.7], 0.22),
        lambda x: 0.35 - 0.6 * x[..., 0],
        2,
        80,
    ),
    "branin": Toy(2, _branin, lambda x: 0.3 * np.cos(2 * x[..., 0]) * (1 + x[..., 1]) - 0.1, 2, 80),
    "hartmann": Toy(3, _hartmann, lambda x: 0.3 * x[..., 2] + 0.1 * np.sin(3 * x[..., 0]), 2, 100),
    "valley": Toy(4, _valley, lambda x: 0.3 * np.sin(x[..., 0] + 2 * x[..., 2]), 1, 110),
    "beam": Toy(
        3,
        lambda x: (1 + x[..., 0]) * (1 + x[..., 1]) + 0.6 * (x[..., 2] - 0.3) ** 2,
        lambda x: 0.15 * np.cos(x[..., 1] + x[..., 2]),
        2,
        80,
        limit=lambda x: np.sqrt(x[..., 0] + 0.3) * np.sin(1.5 * x[..., 1] + 0.3) + 0.3 * x[..., 2] - 0.9,
    ),
    "chain": Toy(6, _chain, lambda x: 0.2 * np.sin(x[..., 1] - x[..., 4]) + 0.1, 2, 130),
}

CHANCES = {
    "ripple": Toy(
        2,
        lambda x: x[..., 0] + 0.5 * np.sin(1.5 * x[..., 1]) + 0.1 * x[..., 1] ** 2,
        lambda x: 0.4 + 0.1 * x[..., 0],
        2,
        80,
        chance=0.1,
    ),
    "two-modes": Toy(
        2,
        lambda x: np.logaddexp(x[..., 0] + 0.4 * x[..., 1], -1.1 * x[..., 0] + 0.2 * np.cos(x[..., 1])),
        lambda x: 0.3 * np.cos(0.4 * x[..., 1]),
        1,
        80,
        chance=1e-3,
    ),
    "stress": Toy(
        3,
        lambda x: np.exp(0.2 * x[..., 0] - 0.15 * x[..., 1]) * np.sqrt(1 + (0.4 + 0.2 * x[..., 2]) ** 2),
        lambda x: -0.2 * np.exp(0.2 * x[..., 0]),
        2,
        80,
        chance=1e-4,
    ),
    "resonance": Toy(
        3,
        lambda x: (1 + 0.15 * x[..., 0]) / np.sqrt(0.3 + (0.8 - 0.2 * x[..., 1] + 0.1 * x[..., 2]) ** 2),
        lambda x: -0.15 + 0.03 * x[..., 1],
        2,
        80,
        chance=1e-2,
    ),
    "sum": Toy(
        4,
        lambda x: np.sinh(0.35 * x[..., :2].sum(-1)) + 0.5 * np.tanh(0.6 * x[..., 2]) * (1 + 0.2 * x[..., 3]),
        lambda x: 0.25 + 0.05 * x[..., 3],
        1,
        100,
        chance=1e-3,
    ),
    "loads": Toy(
        6,
        lambda x: np.exp(0.1 * x @ np.linspace(1.2, 0.3, 6)) + 0.1 * np.sin(0.7 * x[..., 0] - 0.5 * x[..., 5]),
        lambda x: 0.15 + 0.02 * x[..., 2],
        2,
        120,
        chance=1e-2,
    ),
}
