"""What runs cost, given or learned, and which of them a campaign can afford."""

import math
from functools import cached_property, partial

import torch
from torch import Tensor

from gpy_mufi.acquisition.cost import Cost, PowerLawCost, affordable, cost_of
from gpy_mufi.acquisition.meshing import Meshes
from gpy_mufi.campaign.ledger import Ledger, Run
from gpy_mufi.campaign.memory import Memory
from gpy_mufi.models.domain import Domain

_TIMING_MARGIN = 1.25  # a learned cost must fit into the budget with this much to spare
_GROWN = 3.0  # a run that takes so many times the quickest shows the growth through any start-up time and jitter
_STEEPEST = 4.0  # until then a time may grow with this power, as in three dimensions and time
_DOUBT = 1.0  # and after that with this much more than the learned power
_RISK = 3.0  # a run's worst case may be so many times its expected cost,
_PETTY_SHARE = 0.03  # or else this share of the budget
_LEAST_LEVELS = 3  # with fewer meshes there is no answer, so the next listed one is worth any risk


class Pricing:
    """The prices on one snapshot of the ledger.

    A learned law is a guess beyond the meshes that have been timed. So a run there is allowed only if its worst case
    does no harm, which makes a campaign refine in steps.
    """

    def __init__(self, ledger: Ledger, space: Domain, function: Cost, memory: Memory) -> None:
        self.ledger, self.space, self._function, self._memory = ledger, space, function, memory
        self.timed = [run for run in ledger.having("done") if run.cost or run.seconds]

    def rows(self, runs: list[Run]) -> Tensor:
        return torch.from_numpy(self.ledger.space.rows([run.point for run in runs]))

    @cached_property
    def _timings(self) -> tuple[Tensor, Tensor]:
        """The timed runs' fidelities and costs."""
        t = self.rows(self.timed)[:, self.space.d :]
        return t, t.new_tensor([run.cost - run.meshing_cost or run.seconds for run in self.timed])

    @cached_property
    def law(self) -> Cost:
        """The given cost, or the law that fits the timings so far, or None before there are any."""
        stored = self.ledger.settings["cost"]
        if not self.ledger.learns_cost:
            return PowerLawCost(**stored) if isinstance(stored, dict) else self._function
        if not self.timed:
            return None
        key, exponents = (len(self.timed), self.ledger.revisions), stored and stored["exponents"]
        return self._memory.keep("cost", key, lambda: PowerLawCost.fit(*self._timings, exponents=exponents))

    @cached_property
    def meshes(self) -> Meshes | None:
        """Those made so far with the price of others, if they have one. A mesh counts from when it is asked for."""
        ledger, stored = self.ledger, self.ledger.settings.get("meshing_cost")
        if stored and stored["scale"] is not None:
            law = PowerLawCost(**stored)
        elif timed := [run for run in ledger.having("done") if run.meshing_cost]:
            t, exponents = self.rows(timed)[:, self.space.d :], stored and stored["exponents"]
            fit = partial(PowerLawCost.fit, t, [run.meshing_cost for run in timed], exponents=exponents)
            law = self._memory.keep("meshing", (len(timed), ledger.revisions), fit)
        else:
            return None
        axes = [j for j, name in enumerate(ledger.space.fidelities) if name in ledger.mesh_fidelities]
        return Meshes(law, self.space, torch.from_numpy(ledger.space.rows([run.asked for run in ledger.runs])), axes)

    def meshing(self, X: Tensor) -> Tensor:
        """What the meshes of `n` rows would add."""
        return X.new_zeros(len(X)) if self.meshes is None else self.meshes.price(X).detach()

    def price(self, X: Tensor) -> Tensor:
        """What solving `n` rows is expected to cost. Before the first timing, nothing."""
        return X.new_zeros(len(X)) if self.law is None else cost_of(self.law, self.space, X).detach()

    @cached_property
    def cheapest(self) -> float:
        return float(self.price(self.space.cheapest_row()[None]))

    @cached_property
    def left(self) -> float:
        """What a new run may be expected to cost."""
        budget = self.ledger.limits["budget"]
        left = budget - self.ledger.spent + 1e-14 * budget  # sums of costs are rounded
        if not self.ledger.learns_cost:
            return left
        unpriced = [run for run in self.ledger.having("pending") if not run.cost]  # asked for before any timing
        return (left - float(self.price(self.rows(unpriced)).sum())) / _TIMING_MARGIN

    @cached_property
    def finest_timed(self) -> Tensor:
        return self._timings[0].amin(0)

    @cached_property
    def growth_seen(self) -> Tensor:
        """For each fidelity, whether a run as fine as any in it has taken plainly longer than the quickest."""
        t, costs = self._timings
        slowest = torch.where(t <= self.finest_timed, costs[:, None], 0.0).amax(0)
        return (slowest >= _GROWN * costs.min()) & (self.finest_timed < t.amax(0))

    def allows(self, X: Tensor) -> Tensor:
        """Whether each of `n` rows is affordable, and safe to try."""
        meshing = self.meshing(X)
        price = self.price(X) + meshing
        if not self.ledger.learns_cost or self.law is None:
            return affordable(price, self.left)
        harmless = (_RISK * price).clamp_min(_PETTY_SHARE * self.ledger.limits["budget"])
        worst, within_reach = self._worst_case(X) + meshing, (X[:, self.space.d :] >= self._next_levels).all(-1)
        bearable = worst <= _TIMING_MARGIN * self.left
        if len(self._timings[0].unique(dim=0)) < _LEAST_LEVELS:
            bearable |= within_reach
        return (price <= self.left) & bearable & ((worst <= harmless) | within_reach)

    @cached_property
    def _next_levels(self) -> Tensor:
        """The finest timed sizes, each moved on to the next listed level, as there is no smaller step to take."""
        sizes = self.finest_timed.clone()
        for j, column in enumerate(self.ledger.space.fidelities.values()):
            ladder = None if column.levels is None else sizes.new_tensor(column.levels)
            if ladder is not None and ladder[0] < sizes[j]:
                sizes[j] = ladder[ladder < sizes[j]][-1]
        return sizes

    def _worst_case(self, X: Tensor) -> Tensor:
        """The cost if all the time of the nearest timed mesh grew, and as steeply as is credible."""
        assert isinstance(self.law, PowerLawCost)
        levels = self._timings[0].unique(dim=0)
        powers = levels.new_tensor(self.law.exponents).expand(self.space.m)
        if self.ledger.settings["cost"] is None:
            powers = torch.where(self.growth_seen, powers + _DOUBT, (powers + _DOUBT).clamp_min(_STEEPEST))
        refinement = (levels / X[:, None, self.space.d :]).clamp_min(1.0)
        return (self.law(levels) * (refinement**powers).prod(-1)).nan_to_num(math.inf).amin(-1)
