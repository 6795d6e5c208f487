"""Whether a new mesh is worth its price.

One step ahead it never is, because it pays off over many runs. So the rest of the budget is spent in thought, once on
the meshes at hand and once with each possible new one, as Binois and others (2019) look ahead for replicates. Variances
do not depend on the results, so no run is needed for that.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from gpy_mufi.acquisition.cost import Cost, PowerLawCost, affordable, cost_of
from gpy_mufi.acquisition.criterion import VarianceReduction, WeightedOutput
from gpy_mufi.acquisition.weighted_variance import Target
from gpy_mufi.models.domain import Domain
from gpy_mufi.spaces.sampling import sobol, stretch_to_faces

_SAME_MESH = 1e-9  # in the logarithm of the size
_SLIGHT = 0.05  # a price below this share of a run's is charged, but needs no looking ahead
_NEW_MESHES, _OLD_MESHES = 7, 6  # how many of each are thought through
_INPUTS, _TARGETS = 40, 128
_INPUT_MARGIN, _MESH_MARGIN = 0.05, 0.15  # good runs often lie on the bounds, and good meshes more so
_LEAST_NOISE, _SPENT = 1e-14, 1e-6  # shares of the prior variance, and of a run's own, that are rounding
_STEPS = 32  # a longer future is shortened to so many runs, each of which stands for several
_OPEN_HORIZON = 50  # the typical runs that an endless budget counts as
_WORTHWHILE = 0.95  # a new mesh must lower the final variance to this share, as a later choice is better informed


class Meshes:
    """The meshes that have been made, and the price of others.

    Attributes:
        axes: The fidelities that define a mesh: those that its price grows with, or all if it is flat.
        made: Their values in each mesh so far.
    """

    def __init__(self, price: PowerLawCost, domain: Domain, runs: Tensor, axes: list[int] | None = None) -> None:
        if not isinstance(price, PowerLawCost):
            raise ValueError(f"meshing_cost must be a PowerLawCost, not {price!r}.")
        self.law, self.domain, self.runs = price, domain, runs
        exponents = price.exponents * (domain.m if len(price.exponents) == 1 else 1)
        self.axes = axes or [j for j, exponent in enumerate(exponents) if exponent] or list(range(domain.m))
        self.columns = [domain.fidelity_columns[j] for j in self.axes]
        self.made = runs[:, self.columns].unique(dim=0)

    def among(self, X: Tensor, meshes: Tensor) -> Tensor:
        """Whether each row's mesh is one of these."""
        gaps = X.detach()[:, None, self.columns].log() - meshes.log()
        return (gaps.abs().amax(-1) < _SAME_MESH).any(-1)

    def price(self, X: Tensor) -> Tensor:
        """What each row's mesh would add to its cost."""
        return cost_of(self.law, self.domain, X) * ~self.among(X, self.made)

    def is_slight(self, cost: Cost) -> bool:
        ends = self.domain.runs_at(
            self.domain.log_ranges.new_tensor([[0.5] * self.domain.d + [end] * self.domain.m for end in (0, 1)])
        )
        return bool((cost_of(self.law, self.domain, ends) < _SLIGHT * cost_of(cost, self.domain, ends)).all())

    def levels(self, meshes: Tensor) -> dict[int, Tensor]:
        return {column: values.unique() for column, values in zip(self.columns, meshes.T, strict=True)}

    def on(self, X: Tensor, meshes: Tensor) -> Tensor:
        """Each of `n` rows on each of `k` meshes, `k x n x (d + m)`."""
        X = X.repeat(len(meshes), 1, 1)
        X[..., self.columns] = meshes[:, None]
        return X

    def usable(self) -> Tensor:
        """The meshes made that lie within the bounds, and on any listed levels."""
        X = self.on(self.domain.cheapest_row()[None], self.made)[:, 0]
        return self.made[self.among(self.domain.runs_at(self.domain.to_cube(X).clamp(0, 1), X), self.made)]

    @torch.no_grad()
    def worth_using(
        self, criterion: VarianceReduction, cost: Cost, budget: float, allowed: Callable[[Tensor], Tensor], seed: int
    ) -> Tensor:
        """The best new mesh if the remaining budget would do better with it, or else the usable ones.

        A new one is made at once, or cheap runs would put it off until it could not be paid for.
        """
        domain, usable, rows = self.domain, self.usable(), self._pool(criterion, seed)
        old = usable[torch.linspace(0, len(usable) - 1, min(len(usable), _OLD_MESHES)).round().long()]
        new = self._possible(rows[:1], seed)
        X = self.on(rows, torch.cat([old, new]))
        costs = cost_of(cost, domain, X).masked_fill(~allowed(X.flatten(0, 1)).view(X.shape[:2]), math.inf)
        if not costs[len(old) :].isfinite().any():
            return usable
        if not math.isfinite(budget):
            budget = _OPEN_HORIZON * float(costs[costs.isfinite()].median())

        # Plan 0 keeps to the old meshes, and each other plan adds one.
        budgets = budget - torch.cat([costs.new_zeros(1), self.price(X[len(old) :, 0])])
        opened = torch.cat([torch.ones(len(budgets), len(old)), torch.eye(len(budgets))[:, 1:]], 1).to(costs.device) > 0
        typical = float(costs[: len(old)].amin(1).clamp_max(budget).log().mean().exp()) if len(old) else budget
        costs = costs * max(1.0, budget / (_STEPS * typical))
        futures = [_Future(term, X.flatten(0, 1), len(budgets)) for term in criterion.terms()]
        left = _spend(futures, torch.where(opened[..., None], costs, math.inf).flatten(1), budgets)
        best = int(left[1:].argmin())
        return new[best, None] if left[1 + best] < _WORTHWHILE * left[0] else usable

    def _pool(self, criterion: VarianceReduction, seed: int) -> Tensor:
        """Rows whose inputs, and whose fidelities beside the mesh, are spread as later runs' may be."""
        domain, hints = self.domain, criterion.hints()
        cube = domain.bounds.new_tensor(stretch_to_faces(sobol(_INPUTS, domain.d + domain.m, seed), _INPUT_MARGIN))
        if hints is not None:
            cube = domain.cube_at(hints[torch.arange(_INPUTS) * len(hints) // _INPUTS], cube[:, domain.d :])
        return domain.runs_at(cube)

    def _possible(self, row: Tensor, seed: int) -> Tensor:
        """New meshes that are spread over the range."""
        domain, k = self.domain, len(self.axes)
        cube = domain.to_cube(row).repeat(_NEW_MESHES * k, 1)
        evenly = torch.linspace(0, 1, len(cube)).to(cube)[:, None]
        cube[:, [domain.d + j for j in self.axes]] = (
            evenly if k == 1 else cube.new_tensor(stretch_to_faces(sobol(len(cube), k, seed), _MESH_MARGIN))
        )
        X = domain.runs_at(cube)
        return X[~self.among(X, self.made)][:, self.columns].unique(dim=0)


class _Future:
    """One term of a criterion under several plans, each of which conditions on its own choice among `c` runs."""

    def __init__(self, term: WeightedOutput, X: Tensor, plans: int) -> None:
        model, process = term.model, term.variance.process
        z, target = model.domain(X), getattr(term.variance, "target", None)
        if target is None:
            points = model.domain.exact_rows(model.domain.sample(_TARGETS))
            target = Target(points, points.new_full((len(points),), 1 / len(points)))
        self.target, self.weight = target.thinned(_TARGETS), term.weight
        noise = process.run_noise.clamp_min(_LEAST_NOISE * process.posterior.weighted_variances.sum())
        self.among = process.between(z, z) + noise * torch.eye(len(z)).to(z)
        self.crossed = process.between(z, self.target.z).repeat(plans, 1, 1)
        self.variances, self.floor = self.among.diagonal().repeat(plans, 1), _SPENT * self.among.diagonal().abs()
        self.factors = z.new_zeros(plans, len(z), 0)
        self.total = self.weight * self.target.total(process)

    def gains(self) -> Tensor:
        fresh = self.variances > self.floor  # a run that a plan has made has nothing more to give
        return torch.where(fresh, self.weight * self.target.reduction(self.crossed[:, :, None]) / self.variances, 0.0)

    def take(self, choice: Tensor, active: Tensor) -> None:
        plans = torch.arange(len(choice))
        variance = self.variances[plans, choice]
        scale = (active & (variance > self.floor[choice])) / variance.clamp_min(1e-300).sqrt()
        explained = (self.factors @ self.factors[plans, choice, :, None]).squeeze(-1)
        column = (self.among[choice] - explained) * scale[:, None]
        self.crossed.baddbmm_(column[..., None], (self.crossed[plans, choice] * scale[:, None])[:, None], alpha=-1)
        self.variances -= column**2
        self.factors = torch.cat([self.factors, column[..., None]], -1)


def _spend(futures: list[_Future], costs: Tensor, budgets: Tensor) -> Tensor:
    """What is left of the criterion's total once each plan has spent its budget greedily."""
    left = sum((future.total for future in futures), torch.zeros_like(budgets))
    for _ in range(2 * _STEPS):
        gains = sum((future.gains() for future in futures), torch.zeros_like(costs))
        worth, choice = (gains / costs).masked_fill(~affordable(costs, budgets[:, None]), -1.0).max(1)
        if not (active := worth > 0).any():
            break
        left = left - active * gains.gather(1, choice[:, None])[:, 0]
        budgets = budgets - torch.where(active, costs.gather(1, choice[:, None])[:, 0], 0.0)
        for future in futures:
            future.take(choice, active)
    return left
