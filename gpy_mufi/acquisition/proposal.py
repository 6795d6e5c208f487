"""The next runs for a model."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from gpy_mufi.acquisition.cost import Cost, PowerLawCost, affordable, cost_of
from gpy_mufi.acquisition.criterion import VarianceReduction, components_of
from gpy_mufi.acquisition.goals import criterion_for
from gpy_mufi.acquisition.meshing import Meshes
from gpy_mufi.acquisition.search import CandidateSearch
from gpy_mufi.models.arrays import Data
from gpy_mufi.models.domain import Domain, Levels
from gpy_mufi.models.outputs import AnyModel


class NothingToProposeError(ValueError):
    """Every allowed run is either over the budget or has been done."""


@torch.inference_mode(False)
def propose(
    model: AnyModel,
    cost: Cost,
    *,
    q: int = 1,
    goal: Mapping[str, Any] | VarianceReduction | None = None,
    bounds: Data | None = None,
    levels: Levels | None = None,
    X_pending: Tensor | None = None,
    budget: float = math.inf,
    meshing_cost: PowerLawCost | Meshes | None = None,
    avoid: Tensor | None = None,
    allowed: Callable[[Tensor], Tensor] | None = None,
    success: Callable[[Tensor], Tensor] | None = None,
    seed: int = 0,
) -> Tensor:
    """The next runs: each lowers the error of the exact solution most for its cost, given those before it.

    A run of a deterministic solver is never proposed twice.

    Args:
        model: A `MuFiGP`, the result of `fit_surrogate` or `fit_field`, or a `ModelListGP`.
        cost: A `PowerLawCost`, a BoTorch cost model, or a function from full rows to their costs.
        q: How many runs.
        goal: As for a `Campaign`, or a goal's acquisition function. By default all of the exact solution is learned.
        bounds: `2 x (d + m)` limits of the search, by default the model's.
        levels: For fidelity columns that take only some values, those values by column index.
        X_pending: `p x (d + m)` runs under way.
        budget: What the runs may cost together.
        meshing_cost: Charged once for each mesh that no run has yet. A new mesh is taken only if it pays over all of
            `budget`, so give that as what is left to spend.
        avoid: Rows never to propose.
        allowed: A function from `n` full rows to whether each may be run.
        success: A function from full rows to the chance that they run without failing. It multiplies the criterion.
        seed: Of the search. Torch's global generator is left alone.

    Returns:
        `q x (d + m)` rows, or fewer if the budget or the allowed runs give out.

    Raises:
        ValueError: If there is not even one.
    """
    if not isinstance(q, Integral) or q < 1:
        raise ValueError(f"q must be a whole number, 1 or more, not {q!r}.")
    first = components_of(model)[0]
    domain, runs = first.domain.restricted(bounds, levels), first.train_rows.detach()
    criterion = goal if isinstance(goal, VarianceReduction) else criterion_for(goal, model)
    pending = runs[:0] if X_pending is None else first.domain.checked("X_pending", X_pending).detach().flatten(0, -2)
    avoid = runs[:0] if avoid is None else first.domain.checked("avoid", avoid)
    meshes = (
        meshing_cost
        if isinstance(meshing_cost, Meshes | None)
        else Meshes(meshing_cost, domain, torch.cat([runs, pending]))
    )
    choice = _Choice(domain, criterion, cost, allowed, success)
    chosen, before = runs[:0], criterion.X_pending
    for index in range(q):
        criterion.set_X_pending(torch.cat([pending, chosen]))
        known = torch.cat([runs, pending, chosen])
        taken = torch.cat([known, avoid]) if first.deterministic else avoid
        best = choice.best(known, taken, meshes, budget, seed + index)
        if best is None:
            break
        chosen, budget = torch.cat([chosen, best]), budget - float(choice.price(best, meshes))
        meshes = meshes and Meshes(meshes.law, domain, torch.cat([meshes.runs, best]), meshes.axes)
    criterion.set_X_pending(before)
    if not len(chosen):
        raise NothingToProposeError(
            f"No new run is possible: each allowed one has been done, or costs more than the budget of {budget:g}. "
            "Raise the budget, or allow other fidelities with bounds or levels."
        )
    return chosen


@dataclass(frozen=True)
class _Choice:
    """What stays the same for all runs of a batch."""

    domain: Domain
    criterion: VarianceReduction
    cost: Cost
    allowed: Callable[[Tensor], Tensor] | None
    success: Callable[[Tensor], Tensor] | None

    def price(self, X: Tensor, meshes: Meshes | None) -> Tensor:
        cost = cost_of(self.cost, self.domain, X)
        return cost if meshes is None else cost + meshes.price(X)

    def value(self, X: Tensor) -> Tensor:
        gain = (self.criterion.reduction(X[:, None]) + 1e-300).log() - self.price(X, None).clamp_max(1e300).log()
        return gain if self.success is None else gain + self.success(X[:, None]).clamp_min(1e-300).log().view_as(gain)

    def best(self, known: Tensor, taken: Tensor, meshes: Meshes | None, budget: float, seed: int) -> Tensor | None:
        """One row. If meshes have a price, it is on those worth using, and on any other only if they offer no run."""

        def permitted(X: Tensor) -> Tensor:
            within = affordable(self.price(X, meshes), budget) & self.domain.meets_constraints(X)
            return within if self.allowed is None else within & self.allowed(X)

        found, hints = None, self.criterion.hints()
        if meshes is not None and not meshes.is_slight(self.cost):
            worthy = meshes.worth_using(self.criterion, self.cost, budget, permitted, seed)
            if len(worthy):
                domain = self.domain.restricted(levels=meshes.levels(worthy))
                search = CandidateSearch(
                    domain, self.value, lambda X: permitted(X) & meshes.among(X, worthy), known, taken
                )
                found = search.best(seed, hints)
        if found is None:
            found = CandidateSearch(self.domain, self.value, permitted, known, taken).best(seed, hints)
        return None if found is None else found[None]
