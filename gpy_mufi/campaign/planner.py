"""Which run a campaign wants next."""

from typing import Any

import torch
from torch import Tensor

from gpy_mufi.acquisition import NothingToProposeError, propose
from gpy_mufi.acquisition.cost import affordable
from gpy_mufi.campaign.fits import Fits
from gpy_mufi.campaign.journal import Event
from gpy_mufi.campaign.ledger import Ledger, Run
from gpy_mufi.campaign.opening import Opening
from gpy_mufi.campaign.pricing import Pricing
from gpy_mufi.campaign.steering import Steering
from gpy_mufi.checks import MAX_RUNS

_SPARE_RUNS = 3  # a model is worth following once it has so many more runs than inputs
_TRUSTED_PER_INPUT, _TRUSTED_LEVELS = 4, 3  # and its error estimate once it has so many for each, on so many levels
_NUDGE = 0.01  # in the box: how far a check moves where no other mesh is to be had
_OTHER_MESHES = (1.0, 0.85, 0.7, 0.55, 0.4, 0.2, 0.0)  # where in the range a check looks for one, the coarsest first
_NEARBY_MESHES = (1.1, 1 / 1.1, 1.2, 1 / 1.2)  # without inputs, as factors on the suspect's


class Planner:
    """The next event, from one snapshot of a ledger and nothing else, so that a resumed campaign repeats it."""

    def __init__(self, ledger: Ledger, pricing: Pricing, fits: Fits) -> None:
        self.ledger, self.pricing, self.fits = ledger, pricing, fits
        self.space, self.search = ledger.space, pricing.space
        self.seed = (ledger.settings["seed"] * MAX_RUNS + len(ledger.runs)) % 2**62
        self.steering = Steering(ledger, self.search)
        self.opening = Opening(pricing, self.steering, self.seed)

    def should_wait(self) -> bool:
        """Whether the next run would be chosen blindly, so that it is better to wait for those under way."""
        if self.pricing.law is None:
            return True
        if self.ledger.plan is None and self.ledger.learns_cost:
            return self.opening.timing() is None  # the design is made once the timings are in
        return not self.ledger.plan and len(self.fits.done) < self.space.d + _SPARE_RUNS

    def next_event(self) -> Event:
        """A plan, an ask (without its holder), or a stop. Where the models have had a say, it names their suspects."""
        self.ledger.check_names(self.ledger.outputs)
        event = self._decide()
        if self.fits.made or (event["event"] == "stop" and self.fits.possible):
            return event | {"suspects": self.fits.suspects}
        return event

    def _decide(self) -> Event:
        ledger, pricing = self.ledger, self.pricing
        if len(ledger.runs) >= (ledger.limits["max_runs"] or MAX_RUNS):
            return {"event": "stop", "reason": "max_runs"}
        if not (pricing.left > 0 and affordable(pricing.cheapest, pricing.left)):
            return {"event": "stop", "reason": "budget"}
        if self._accurate_enough():
            return self._check_of_a_suspect() or {"event": "stop", "reason": "tolerance"}
        if ledger.plan is None:
            row = self.opening.timing()
            if row is not None or pricing.law is None:
                return self._ask(row, "a timing, to learn the cost")
            return {"event": "plan", "points": [self.space.point(row) for row in self.opening.design()]}
        if (row := self._first_open(torch.from_numpy(self.space.rows(ledger.plan)))) is not None:
            return self._ask(row, "part of the initial design")
        if not self.fits.possible:
            return self._ask(self.opening.far_run(), "far from all others, as too few are done to fit")
        return self._check_of_a_suspect() or self._best_run()

    def _first_open(self, X: Tensor) -> Tensor | None:
        """The first row that is new, affordable and not too coarse."""
        X = X[~self.steering.too_coarse(X) & self.pricing.allows(X)]
        return next((row for row in X if not self.search.is_repeat(row[None], self.steering.taken)), None)

    def _ask(self, row: Tensor | None, why: str) -> Event:
        if row is None:
            return self._stop()
        cost, meshing = float(self.pricing.price(row[None])), float(self.pricing.meshing(row[None]))
        event = {"event": "ask", "id": len(self.ledger.runs), "point": self.space.point(row), "why": why}
        return event | {"cost": cost + meshing} | ({"meshing_cost": meshing} if meshing else {})

    def _stop(self) -> Event:
        """No run is on offer: for want of money, or because even the dearest has been done."""
        dearest = self.search.runs_at(torch.zeros(1, len(self.space.names), dtype=torch.float64))
        done = not self.space.d and self.search.is_repeat(dearest, self.steering.taken)
        exhausted = done or self.pricing.price(dearest) + self.pricing.meshing(dearest) <= self.pricing.left
        return {"event": "stop", "reason": "exhausted" if exhausted else "budget"}

    def _accurate_enough(self) -> bool:
        tolerance, outputs = self.ledger.limits["tolerance"], self.ledger.outputs
        if tolerance is None or outputs is None or not self._estimate_is_trusted():
            return False
        if self.ledger.goal and not isinstance(tolerance, dict):
            return all(self._is_settled(self.fits.answer(thorough), tolerance) for thorough in (False, True))
        wanted: dict[str, Any] = tolerance if isinstance(tolerance, dict) else dict.fromkeys(outputs, tolerance)
        return all(
            self.fits.rmse[name] <= limit and not self.fits.models[name].convergence_diagnostics
            for name, limit in wanted.items()
        )

    @staticmethod
    def _is_settled(answer: Any, tolerance: float) -> bool:
        return answer.std <= tolerance and answer.reliable

    def _estimate_is_trusted(self) -> bool:
        X, d = self.pricing.rows(self.fits.done), self.space.d
        if len(X) < _TRUSTED_PER_INPUT * d + _SPARE_RUNS:
            return False
        available = [_TRUSTED_LEVELS if c.levels is None else len(c.levels) for c in self.space.fidelities.values()]
        return all(len(t.unique()) >= min(_TRUSTED_LEVELS, n) for t, n in zip(X.T[d:], available, strict=True))

    def _check_of_a_suspect(self) -> Event | None:
        """A cheap run that a true feature would show in too. Each suspect gets one, unless it is a check itself."""
        for run in (self.ledger.runs[i] for i in self.fits.suspects if i not in self.ledger.checked):
            if (row := self._first_open(self._near(run))) is not None:
                return self._ask(row, f"a check on run {run.id}, which seems wrong") | {"checks": run.id}
        return None

    def _near(self, run: Run) -> Tensor:
        """The same inputs on other meshes, the cheapest first, and then the same mesh at inputs close by."""
        search, d, row = self.search, self.space.d, self.pricing.rows([run])
        if not d:
            return search.runs_at(search.to_cube(row * row.new_tensor(_NEARBY_MESHES)[:, None]).clamp(0, 1))
        meshes = search.to_cube(row).repeat(len(_OTHER_MESHES), 1)
        meshes[:, d:] = row.new_tensor(_OTHER_MESHES)[:, None]
        X = torch.cat([search.runs_at(meshes), self.pricing.rows(self.fits.done)])
        X[:, :d] = row[:, :d]
        X = X[(self.pricing.price(X) + self.pricing.meshing(X)).argsort(stable=True)]
        directions = torch.eye(d, d + search.m).to(row)
        nudged = search.to_cube(row) + _NUDGE * torch.cat([directions, -directions])
        X = torch.cat([X, search.runs_at(nudged.clamp(0, 1), row)])
        return X[search.meets_constraints(X)]

    def _best_run(self) -> Event:
        steering, fits, pricing, pending = self.steering, self.fits, self.pricing, self.steering.pending()
        options: dict[str, Any] = {"levels": self.space.levels, "X_pending": pending, "seed": self.seed}
        options |= {"allowed": pricing.allows, "avoid": steering.avoided(), "success": steering.success()}
        try:
            X = propose(
                fits.model,
                pricing.law,
                goal=fits.criterion,
                meshing_cost=pricing.meshes,
                budget=pricing.left,
                **options,
            )
        except NothingToProposeError:
            return self._stop()
        if steering.ruled_out(X):  # nothing else is affordable
            return self._stop()
        with torch.no_grad():
            fits.criterion.set_X_pending(pending)
            share = min(1.0, float(fits.criterion.reduction(X[None]) / fits.criterion.total().clamp_min(1e-300)))
        what = (
            "the doubt on the answer" if self.ledger.goal else f"the mean squared error of {' and '.join(fits.models)}"
        )
        event = self._ask(X[0], f"the most gain for its cost: it should take {share:.1%} off {what}")
        return event | {"rmse": fits.rmse, "fits": fits.states}
