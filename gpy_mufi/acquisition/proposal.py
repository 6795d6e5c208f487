"""Choosing the next runs for a model."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from numbers import Integral

import torch
from torch import Tensor

from gpy_mufi.acquisition.cost import Cost, PowerLawCost, affordable, cost_of
from gpy_mufi.acquisition.criterion import VarianceReduction, components_of, log_ratio
from gpy_mufi.acquisition.goals import criterion_for
from gpy_mufi.acquisition.meshing import Meshes
from gpy_mufi.acquisition.search import CandidateSearch, RowFunction
from gpy_mufi.models.arrays import Data
from gpy_mufi.models.domain import Domain, Levels
from gpy_mufi.models.outputs import AnyModel, output_models


class NothingToProposeError(ValueError):
    """Raised by `propose` when every allowed run is over the budget or has been done.

    Example:
        >>> from gpy_mufi import MuFiGP, PowerLawCost, propose
        >>> model = MuFiGP([[0.0, 1.0], [0.5, 0.5], [1.0, 0.25]], [1.0, 1.4, 1.1])
        >>> propose(model, PowerLawCost(2.0), budget=0.5)  # the cheapest run costs 1
        Traceback (most recent call last):
        gpy_mufi.acquisition.proposal.NothingToProposeError: No new run is possible: ...
    """


@torch.inference_mode(False)
def propose(
    model: AnyModel,
    cost: Cost,
    *,
    q: int = 1,
    goal: Mapping[str, object] | VarianceReduction | None = None,
    bounds: Data | None = None,
    levels: Levels | None = None,
    X_pending: Tensor | None = None,
    budget: float = math.inf,
    meshing_cost: PowerLawCost | Meshes | None = None,
    avoid: Tensor | None = None,
    allowed: RowFunction | None = None,
    success: RowFunction | None = None,
    seed: int = 0,
) -> Tensor:
    """Choose the next runs greedily: each maximises the criterion per unit cost, given those before it.

        z = argmax  success(z) · reduction(z) / (cost(z) + the cost of its mesh, if that is new)

    The reduction is that of `IMSPEReduction`, or of the goal's acquisition function. Without the two extra factors this
    is the rule of Section 3.1 of Boutelet and Sung, arXiv:2503.23158. Unlike `optimize_acqf`, the search handles
    discrete columns, constraints, a budget, and the criterion's sharp ridges along the fidelities that have been run.
    A run of a deterministic solver is never proposed twice.

    Args:
        model: A `MuFiGP`, the result of `fit_surrogate` or `fit_field`, or a `ModelListGP`.
        cost: A `PowerLawCost`, a BoTorch cost model, or a function from full rows to their costs.
        q: How many runs.
        goal: As for a `Campaign`, or a goal's acquisition function. By default the IMSPE is reduced. An acquisition
            function's `X_pending` count too, and its cost stands in if `cost` is None.
        bounds: `2 x (d + m)` limits of the search, by default the model's.
        levels: For fidelity columns that take only some values, those values by column index.
        X_pending: `p x (d + m)` runs under way.
        budget: What the runs may cost together.
        meshing_cost: Added to the cost of a run whose mesh no other run has.
        avoid: Rows never to propose.
        allowed: A function from `n` full rows to whether each may be run.
        success: A function from full rows to the probability that they run without failing.
        seed: The seed of the search. Torch's global generator is not used.

    Returns:
        `q x (d + m)` rows, or fewer if the budget or the allowed runs are used up.

    Raises:
        NothingToProposeError: If there is not even one. It is a `ValueError`.

    Example:
        >>> from gpy_mufi import MuFiGP, PowerLawCost, propose
        >>> model = MuFiGP([[0.0, 1.0], [0.5, 0.5], [1.0, 0.25]], [1.0, 1.4, 1.1])  # columns x and h
        >>> cost = PowerLawCost(2.0)
        >>> X = propose(model, cost, q=2, levels={1: [0.25, 0.5]}, budget=10)
        >>> X[:, 1], cost(X[:, 1]).sum().item()
        (tensor([0.5000, 0.5000], dtype=torch.float64), 8.0)
    """
    if not isinstance(q, Integral) or q < 1:
        raise ValueError(f"q must be a whole number, 1 or more, not {q!r}.")
    first = components_of(model)[0]
    domain, runs = first.domain.restricted(bounds, levels), first.train_rows.detach()
    criterion = goal if isinstance(goal, VarianceReduction) else criterion_for(goal, model)
    if cost is None:
        cost = criterion.cost
    elif criterion.cost is not None and criterion.cost != cost:
        warnings.warn("The goal's acquisition function has another cost, which is not used.", stacklevel=3)
    pending = runs[:0] if X_pending is None else first.domain.checked("X_pending", X_pending).detach().flatten(0, -2)
    if (own := criterion.X_pending) is not None:
        pending = torch.cat([pending, own[~(own[:, None] == pending).all(-1).any(-1)]])
    avoid = runs[:0] if avoid is None else first.domain.checked("avoid", avoid)
    meshes = meshing_cost
    if not isinstance(meshes, Meshes | None):
        meshes = Meshes(meshes, domain, torch.cat([runs, pending]))

    chosen = runs[:0]
    try:
        for index in range(q):
            criterion.set_X_pending(torch.cat([pending, chosen]))
            known = torch.cat([runs, pending, chosen])
            excluded = torch.cat([known, avoid]) if output_models(model)[0].deterministic else avoid
            choice = _RunChoice(domain, criterion, cost, meshes, budget, allowed, success)
            best = choice.best_run(known, excluded, seed + index)
            if best is None:
                break
            chosen = torch.cat([chosen, best])
            budget -= float(choice.price(best))
            if meshes is not None:
                meshes = meshes.with_runs(best)
    finally:
        criterion.set_X_pending(own)
    if not len(chosen):
        raise NothingToProposeError(
            f"No new run is possible: each allowed one has been done, or costs more than the budget of {budget:g}. "
            "Raise the budget, or allow other fidelities with bounds or levels."
        )
    return chosen


@dataclass(frozen=True)
class _RunChoice:
    """The choice of one run. Its methods take `n` full rows, and return `n` values."""

    domain: Domain
    criterion: VarianceReduction
    cost: Cost
    meshes: Meshes | None
    budget: float
    allowed: RowFunction | None
    success: RowFunction | None

    def price(self, X: Tensor) -> Tensor:
        """The cost of each run, and of its mesh if that is new."""
        cost = cost_of(self.cost, self.domain, X)
        return cost if self.meshes is None else cost + self.meshes.price(X)

    def is_allowed(self, X: Tensor) -> Tensor:
        feasible = affordable(self.price(X), self.budget) & self.domain.meets_constraints(X)
        return feasible if self.allowed is None else feasible & self.allowed(X)

    def log_value(self, X: Tensor, meshing_cost: PowerLawCost | None = None) -> Tensor:
        """The log of the expected reduction per unit cost. A `meshing_cost` is charged to every row."""
        cost = cost_of(self.cost, self.domain, X)
        if meshing_cost is not None:
            cost = cost + cost_of(meshing_cost, self.domain, X)
        value = log_ratio(self.criterion.reduction(X[:, None]), cost)
        if self.success is not None:
            value = value + self.success(X[:, None]).clamp_min(1e-300).log().view_as(value)
        return value

    def best_run(self, known: Tensor, excluded: Tensor, seed: int) -> Tensor | None:
        """The best `1 x (d + m)` row, or None if no run is allowed.

        The price of a mesh drops to 0 exactly at the existing meshes, which no gradient shows. So there are two
        searches: one anywhere with the price of a new mesh, and one on the existing meshes without it.
        """
        meshes, hints = self.meshes, self.criterion.hints()
        value = partial(self.log_value, meshing_cost=meshes.cost if meshes else None)
        searches = [CandidateSearch(self.domain, value, self.is_allowed, known, excluded)]
        if meshes is not None and not meshes.is_negligible(self.cost) and len(meshes.usable()):

            def is_allowed(X: Tensor) -> Tensor:  # levels of several fidelities can combine into a new mesh
                return self.is_allowed(X) & meshes.is_made(X)

            domain = self.domain.restricted(levels=meshes.levels(meshes.usable()))
            searches.append(CandidateSearch(domain, self.log_value, is_allowed, known, excluded))
        for search in searches:
            search.run(seed, hints)
        rows = torch.cat([search.rows[:1] for search in searches])
        values = torch.cat([search.values[:1] for search in searches])
        return rows[values.argmax(), None] if len(rows) else None
