"""The runs that are chosen without a model: timings, the initial design, and runs far from all others."""

import math

import torch
from torch import Tensor

from gpy_mufi.acquisition.cost import affordable, cost_of
from gpy_mufi.campaign.pricing import Pricing
from gpy_mufi.campaign.steering import Steering
from gpy_mufi.checks import MAX_RUNS
from gpy_mufi.designs.adapting import first_meshes, into_design_space
from gpy_mufi.designs.initial import design_in
from gpy_mufi.spaces.sampling import sobol, stretch_to_faces

_LEAST_SHARE, _MOST_SHARE = 1 / 6, 1 / 3  # of the budget, for the design. The criterion spends the rest better
_RUNS_PER_COLUMN, _LEAST_RUNS = 4, 3  # of the cheapest runs, what the design should buy and what it must
_MOST_PER_COLUMN, _MOST_BESIDES = 20, 10  # past a few dozen runs, so it does for any budget
_COARSE_TIMINGS, _FIRST_STEPS = 2, 2  # the first run of all may be slow from a cold start, so it has a twin
_FIRST_STEP, _FIRST_STEP_SHARE = 0.4, 0.3  # in the logarithm of the size, and at most this share of its range
_LATER_STEP = math.log(2)
_CANDIDATES = 256
_COARSE_BIAS = 0.3  # stretches the cube, so that a quarter of the candidates have the coarsest mesh


class Opening:
    """Chooses such runs on one snapshot of the ledger."""

    def __init__(self, pricing: Pricing, steering: Steering, seed: int) -> None:
        self.pricing, self.steering, self.seed = pricing, steering, seed
        self.ledger, self.search = pricing.ledger, pricing.space

    def budget(self) -> float:
        """What the initial design may still cost. Existing runs count at what they would cost now."""
        ledger, pricing = self.ledger, self.pricing
        whole, cheapest = ledger.limits["budget"], pricing.cheapest
        enough = max(_LEAST_SHARE * whole, _RUNS_PER_COLUMN * len(ledger.space.names) * cheapest)
        usual = max(min(enough, _MOST_SHARE * whole), _LEAST_RUNS * cheapest)
        existing = pricing.rows([run for run in ledger.having("done") if not run.cost])
        spent = ledger.spent - sum(run.meshing_cost for run in ledger.runs) + float(pricing.price(existing).sum())
        return min((ledger.settings["initial_budget"] or usual) - spent, pricing.left)

    def timing(self) -> Tensor | None:
        """The next run for learning the cost: the coarsest mesh, then finer in each fidelity until the time grows."""
        if not self.ledger.learns_cost:
            return None
        position = self._timing_position()
        row = None if position is None else self.far_run(position)
        if row is None or self.pricing.law is None:
            return row
        return row if float(self.pricing.price(row[None])) <= self.budget() else None

    def _timing_position(self) -> Tensor | None:
        """In the cube of the fidelities, where 1 is the coarsest."""
        pricing, m, span = self.pricing, self.search.m, self.search.log_ranges.clamp_min(1e-9)
        pending = self.ledger.having("pending")
        index, position = len(pricing.timed) + len(pending) - _COARSE_TIMINGS, torch.ones_like(span)
        if index < 0 or pricing.law is None:
            return position
        if index < _FIRST_STEPS * m:
            steps, j = divmod(index, m)
            position[j] -= (steps + 1) * min(_FIRST_STEP_SHARE, _FIRST_STEP / float(span[j]))
            return position
        reached = self.search.to_cube(pricing.rows(self.ledger.runs))[:, self.search.d :].amin(0)
        unseen = ~pricing.growth_seen & (reached * span > _LATER_STEP)
        if pending or not unseen.any():
            return None
        j = int(torch.where(unseen, (1 - reached) * span, math.inf).argmin())
        position[j] = reached[j] - _LATER_STEP / span[j]
        row = self.search.runs_at(torch.cat([span.new_full((self.search.d,), 0.5), position])[None])
        return (
            position if self.search.to_cube(row)[0, self.search.d + j] < reached[j] else None
        )  # listed levels may not

    def design(self) -> Tensor:
        ledger, (d, m), budget = self.ledger, (self.search.d, self.search.m), self.budget()
        if not affordable(self.pricing.cheapest, budget):
            return self.pricing.rows([])
        usual = _MOST_PER_COLUMN * (d + m) + _MOST_BESIDES if d else _RUNS_PER_COLUMN * m
        most = MAX_RUNS if ledger.settings["initial_budget"] else usual
        if ledger.limits["max_runs"]:
            most = min(most, max(_LEAST_RUNS, int(_MOST_SHARE * ledger.limits["max_runs"])))
        meshes, law, on_meshes = self.pricing.meshes, self.pricing.law, None
        if meshes is not None and not meshes.is_negligible(law):
            on_meshes = meshes, first_meshes(meshes, self.pricing.left)
        return design_in(self.search, law, budget, ledger.settings["design"], most, ledger.settings["seed"], on_meshes)

    def far_run(self, position: Tensor | None = None) -> Tensor | None:
        """The allowed run, with fidelities at `position` in the cube if given, most distant for its cost."""
        search, taken, d = self.search, self.steering.taken, self.search.d
        points = sobol(_CANDIDATES, d + search.m, self.seed)
        points[:, d:] = stretch_to_faces(points[:, d:], 0.0, _COARSE_BIAS)
        cube = into_design_space(search, taken.new_tensor(points))
        if position is not None and (d or not search.is_repeat(search.from_cube(position[None]), taken)):
            cube[:, d:] = position
        X = search.runs_at(cube)
        if position is not None and self.steering.too_coarse(X).all():
            cube[:, d:] = torch.linspace(1, 0, len(cube), dtype=torch.float64)[:, None]
            X = self._promising(search.runs_at(cube))
            X = X[~search.is_repeat(X, taken)][:1]  # the first mesh along the diagonal that may run
        X = X[self.pricing.allows(X) & search.meets_constraints(X) & ~search.is_repeat(X, taken)]
        if not len(X):
            return None
        X = self._promising(X)
        room = torch.cdist(search.to_cube(X), search.to_cube(taken)).amin(-1) if len(taken) else X.new_ones(len(X))
        return X[(room / (cost_of(self.pricing.law, search, X) + self.pricing.meshing(X))).argmax()]

    def _promising(self, X: Tensor) -> Tensor:
        doubtful = self.steering.too_coarse(X)
        return X if doubtful.all() else X[~doubtful]
