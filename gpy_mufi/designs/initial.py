"""Initial designs that fill a budget.

A design first settles its fidelities, which decide the cost, and takes the most runs that the budget allows. Then it
gives each run its inputs. All of this happens in the unit cube of `Domain`.
"""

import bisect
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpy_mufi.acquisition.cost import Cost, PowerLawCost, affordable, cost_of
from gpy_mufi.acquisition.meshing import Meshes
from gpy_mufi.checks import MAX_RUNS
from gpy_mufi.designs.adapting import first_meshes, into_design_space, onto_meshes
from gpy_mufi.designs.maxpro import farthest_first, latin_hypercube, maxpro, spread_out
from gpy_mufi.models.arrays import as_float64
from gpy_mufi.models.domain import Domain, Levels
from gpy_mufi.spaces.design_space import DesignSpace
from gpy_mufi.spaces.sampling import sobol, stretch_to_faces

DESIGNS = ("mmed", "maxpro", "repetitive", "nested", "coupled-nested")

_NESTED_LEVELS = 4
_COUPLED_STEPS = 4
_REPEATS = 2


def initial_design(
    bounds: Any,
    cost: Cost,
    budget: float,
    *,
    design: str = "mmed",
    fidelity_features: Sequence[int] | None = None,
    log_features: Sequence[int] = (),
    levels: Levels | None = None,
    max_runs: int = MAX_RUNS,
    seed: int = 0,
    inputs: Mapping[str, Any] | None = None,
    constraints: Sequence[str] | None = None,
    meshing_cost: PowerLawCost | None = None,
) -> Tensor:
    """First runs that together cost at most `budget`.

    They take nearly all of it, unless the distinct runs give out or the cost depends on the inputs.

    Args:
        bounds: `2 x (d + m)` limits of the inputs and fidelities.
        cost: A `PowerLawCost`, a BoTorch cost model, or a function from full rows to their costs.
        budget: What the runs may cost together.
        design: `mmed`, `maxpro`, `repetitive`, `nested` or `coupled-nested`.
        fidelity_features: The fidelities' columns, by default the last.
        log_features: The columns of inputs to spread on a log scale.
        levels: For fidelity columns that take only some values, those values by column index.
        max_runs: The most runs, whatever the budget.
        seed: The same seed gives the same design.
        inputs, constraints: The design space, as for `fit_surrogate`.
        meshing_cost: Charged once for each mesh. The design then keeps to a few, and `budget` pays for them too.

    Returns:
        `n x (d + m)` distinct rows, the cheapest first.
    """
    if design not in DESIGNS:
        raise ValueError(f"design must be one of {', '.join(DESIGNS)}, not {design!r}.")
    if max_runs < 1:
        raise ValueError(f"max_runs must be 1 or more, not {max_runs!r}.")
    box = as_float64("bounds", bounds).detach()
    described = DesignSpace.from_bounds(box.cpu().numpy(), fidelity_features, log_features, inputs, constraints)
    domain = Domain(described, box.device).restricted(levels=levels)
    if meshing_cost is None or (meshes := Meshes(meshing_cost, domain, box[:0])).is_negligible(cost):
        return design_in(domain, cost, budget, design, max_runs, seed)
    chosen = first_meshes(meshes, budget)
    price = float(meshes.price(meshes.rows_on(chosen)).sum())
    return design_in(domain, cost, budget - price, design, max_runs, seed, (meshes, chosen))


def design_in(
    domain: Domain,
    cost: Cost,
    budget: float,
    design: str,
    max_runs: int,
    seed: int,
    on_meshes: tuple[Meshes, Tensor] | None = None,
) -> Tensor:
    """`initial_design` for checked arguments. It may be held to some chosen meshes, whose price is not in `budget`."""
    if on_meshes is not None:
        domain = domain.restricted(levels=on_meshes[0].levels(on_meshes[1]))
    plan = _Plan(domain, cost, np.random.default_rng(seed))
    cheapest = plan.price(np.ones((1, domain.m)))
    if not affordable(cheapest, budget):
        raise ValueError(f"The budget, {budget:g}, is below the cost of the cheapest run, {cheapest:g}. Raise it.")
    most = int(min(max_runs, MAX_RUNS, budget / cheapest * (1 + 1e-13)))
    cube = torch.as_tensor(getattr(plan, design.replace("-", "_"))(budget, most)).to(domain.log_ranges)
    X = domain.runs_at(into_design_space(domain, cube))
    X = (X if on_meshes is None else onto_meshes(X, *on_meshes)).unique(dim=0)
    X = X[domain.meets_constraints(X)]
    costs, order = cost_of(cost, domain, X).sort(stable=True)
    return X[order][affordable(costs.cumsum(0), budget)]  # this cuts only if runs are dearer than planned


class _Plan:
    """The constructions. Each takes the budget and the most runs, and returns points of the cube."""

    def __init__(self, domain: Domain, cost: Cost, random: np.random.Generator) -> None:
        self.domain, self.cost, self.random, self.d, self.m = domain, cost, random, domain.d, domain.m
        self.seed = int(random.integers(2**31))

    def _rows(self, t: np.ndarray) -> Tensor:
        cube = np.hstack([np.full((len(t), self.d), 0.5), t])
        return self.domain.runs_at(torch.as_tensor(cube).to(self.domain.log_ranges))

    def _costs(self, t: np.ndarray) -> np.ndarray:
        return cost_of(self.cost, self.domain, self._rows(t)).detach().cpu().numpy()

    def price(self, t: np.ndarray) -> float:
        return float(self._costs(t).sum())

    def _from_even(self, share: np.ndarray) -> np.ndarray:
        """Cube coordinates of the fidelities that lie these shares of the way from finest to coarsest."""
        span = self.domain.log_ranges.cpu().numpy()
        return np.log1p(share * np.expm1(span)) / np.where(span > 0, span, 1.0)

    def _largest(self, build: Callable[[int], np.ndarray], budget: float, most: int) -> int:
        """The largest size from 1 whose fidelities, `build(size)`, are within the budget and the number; else 0."""

        def too_much(size: int) -> bool:
            t = build(size)
            return len(t) > most or not affordable(self.price(t), budget)

        return bisect.bisect_left(range(1, most + 1), True, key=too_much)

    def _fill(self, t: np.ndarray, budget: float, most: int) -> np.ndarray:
        """Spend what is left on the cheapest runs."""
        cheapest = np.ones((1, self.m))
        extra = min(most - len(t), (budget - self.price(t)) / self.price(cheapest) * (1 + 1e-13))
        return np.vstack([t, cheapest.repeat(max(0, int(extra)), 0)])

    def _with_inputs(self, t: np.ndarray) -> np.ndarray:
        points = np.hstack([latin_hypercube(len(t), self.d, self.random), t])
        return spread_out(points, range(self.d), self.random)

    def _even(self, n: int) -> np.ndarray:
        """`n` fidelities that are evenly spread over the range of each."""
        return self._from_even(latin_hypercube(n, self.m, np.random.default_rng(self.seed)))

    def _most_even(self, budget: float, most: int) -> np.ndarray:
        return self._fill(self._even(self._largest(self._even, budget, most)), budget, most)

    def maxpro(self, budget: float, most: int) -> np.ndarray:
        return self._with_inputs(self._most_even(budget, most))

    def mmed(self, budget: float, most: int) -> np.ndarray:
        """Fidelities by greedy weighted maximin, which makes their density inversely proportional to their cost."""
        if not self.m:
            return self._with_inputs(np.zeros((most, 0)))
        size = max(10, math.ceil(math.log2(8 * most)))
        shares = stretch_to_faces(sobol(2**size, self.m, self.seed), 0.01)
        shares = np.vstack([np.ones(self.m), shares])
        t = self._from_even(shares)
        costs = self._costs(t)
        weights, room = (costs / costs[0]) ** (-0.5 / self.m), np.full(len(t), np.inf)
        chosen, left = [0], budget - costs[0]
        while len(chosen) < most:
            distance = np.linalg.norm(shares - shares[chosen[-1]], axis=1)
            room = np.minimum(room, distance * weights * weights[chosen[-1]])
            # No run takes over half of what is left, so that a small budget still buys several.
            within = affordable(costs, left) & (costs <= max(left / 2, costs[0]))
            if not within.any():
                break
            chosen.append(int(np.where(within, room, -1.0).argmax()))
            left -= costs[chosen[-1]]
        return self._with_inputs(t[chosen])

    def repetitive(self, budget: float, most: int) -> np.ndarray:
        """MaxPro's fidelities, with each input used at two of them: one from the finer half, one from the coarser."""
        t = self._most_even(budget, most)
        t = t[np.argsort(-self._costs(t), kind="stable")]
        rows, sizes = np.arange(len(t)), self._rows(t)
        partner = rows % math.ceil(len(t) / _REPEATS)
        partner = np.where((sizes == sizes[partner]).all(1).cpu(), rows, partner)  # it would be the same run twice
        firsts, index = np.unique(partner, return_inverse=True)
        return np.hstack([self._with_inputs(t[firsts])[index, : self.d], t])

    def nested(self, budget: float, most: int, coupled: bool = False) -> np.ndarray:
        """Evenly spaced levels, each with half the inputs of the coarser one before it."""

        def counts(size: int, depth: int) -> list[int]:
            return [size >> level for level in range(depth)]

        def steps(depth: int) -> np.ndarray:
            """Between the two coarsest levels. Several fidelities take turns to lead, so that each has an effect."""
            turns = (np.arange(_COUPLED_STEPS)[:, None] + np.arange(self.m)) % _COUPLED_STEPS + 1
            return self._from_even(1 - turns / (_COUPLED_STEPS + 1) / max(depth - 1, 1))[: _COUPLED_STEPS * coupled]

        def build(size: int, depth: int) -> np.ndarray:
            ladder = self._from_even(np.linspace(np.ones(self.m), np.zeros(self.m), depth))
            return np.vstack([ladder.repeat(counts(size, depth), 0), steps(depth)])

        for depth in range(_NESTED_LEVELS if self.m else 1, 0, -1):
            size = self._largest(lambda size, depth=depth: build(size, depth), budget, most)  # type: ignore[misc]
            if size >= 2 ** (depth - 1):
                break
        else:
            return self.nested(budget, most)  # the budget does not reach to the coupled runs
        t = self._fill(build(size, depth), budget, most)
        extra = len(t) - len(build(size, depth))
        inputs = maxpro(size + extra, self.d, self.random)
        inputs = farthest_first(inputs, int(self.random.integers(len(inputs))))
        rows = [*(i for count in counts(size, depth) for i in range(count)), *[0] * len(steps(depth))]
        return np.hstack([inputs[[*rows, *range(size, size + extra)]], t])

    def coupled_nested(self, budget: float, most: int) -> np.ndarray:
        """Nested, with a close sequence of coarse fidelities at the input that every level shares."""
        return self.nested(budget, most, coupled=self.m > 0)
