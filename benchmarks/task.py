"""A problem with a cost and a budget, and how predictions for it are scored."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from gpy_mufi import PowerLawCost, initial_design
from gpy_mufi.problems import Problem
from gpy_mufi.spaces.design_space import DesignSpace


def held_out_points(count: int, dimension: int, seed: int = 2**30) -> Tensor:
    """Points of the unit cube to score at. They come from torch's Sobol engine, which no method under test uses."""
    if not dimension:
        return torch.zeros(count, 0, dtype=torch.float64)
    return torch.quasirandom.SobolEngine(dimension, scramble=True, seed=seed).draw(count, dtype=torch.float64)


def scores(mean: Tensor, std: Tensor, truth: Tensor) -> dict[str, float]:
    """The RMSE, the share of truths inside the 95% interval, and the continuous ranked probability score."""
    z = (truth - mean) / std
    crps = std * (z * torch.erf(z / math.sqrt(2)) + math.sqrt(2 / math.pi) * torch.exp(-z * z / 2) - math.pi**-0.5)
    return {
        "rmse": float((truth - mean).square().mean().sqrt()),
        "coverage": float((z.abs() <= 1.959964).double().mean()),
        "crps": float(crps.mean()),
    }


@dataclass(frozen=True)
class Task:
    """What every method is given. The baselines spend `initial_share` of the budget on their initial design."""

    problem: Problem
    cost: PowerLawCost
    budget: float
    initial_share: float = 1 / 3

    @cached_property
    def space(self) -> DesignSpace:
        return DesignSpace.from_specs(self.problem.inputs, self.problem.fidelities)

    @cached_property
    def bounds(self) -> Tensor:
        return torch.from_numpy(self.space.bounds)

    @property
    def features(self) -> dict[str, Any]:
        """The arguments that tell a model or a design which column is what."""
        return {"fidelity_features": self.space.fidelity_columns, "log_features": self.space.log_columns}

    @cached_property
    def test_points(self) -> Tensor:
        lower, upper = self.bounds[:, : self.space.d]
        return lower + (upper - lower) * held_out_points(256, self.space.d)

    @cached_property
    def truth(self) -> Tensor:
        names, rows = self.problem.inputs, self.test_points.tolist()
        return self.test_points.new_tensor([self.problem.exact(**dict(zip(names, row, strict=True))) for row in rows])

    def solve(self, X: Tensor) -> Tensor:
        return X.new_tensor([self.problem.solve(**self.space.point(row)) for row in X])

    def price(self, X: Tensor) -> float:
        return float(self.cost(X[:, self.space.d :]).sum())

    def design(self, share: float, seed: int, design: str = "mmed") -> Tensor:
        options = self.features | {"levels": self.space.levels, "design": design, "seed": seed}
        return initial_design(self.space.bounds, self.cost, share * self.budget, **options)

    def score(self, model: Any) -> dict[str, float]:
        return scores(*model.predict(self.test_points), self.truth)
