"""The best design of the exact solution, under limits on other outputs.

An evolution strategy finds the best designs of the models' means, whatever kinds the inputs are. The points that it
visits lie densely where the optimum may be, and joint draws over them give each one's chance of being it.
"""

import math

import numpy as np
import torch
from torch import Tensor
from torch.special import log_ndtr

from gpy_mufi.acquisition.answer import Answer
from gpy_mufi.acquisition.formulas import ExactOutputs, Formula, Linearised, Scaled, resample
from gpy_mufi.acquisition.weighted_variance import Target
from gpy_mufi.diagnostics import Diagnostic
from gpy_mufi.spaces.goal import Goal

_SPREAD, _BASINS, _APART = 1024, 4, 0.3  # points screened, and the best so many that lie this far apart in the box
_QUICK, _THOROUGH = (12, 48), (60, 96)  # generations, and the points of each for each basin
_FIRST_WIDTH, _ELITE, _MEMORY = 0.15, 0.2, 0.4  # of the strategy: a width in the box, and two shares
_MARGIN = 2.0  # a design is recommended only if it meets each limit by so many deviations
# The model may be wrong by so many times its deviation, and draws are stretched so much. That is what explores.
_DOUBT, _WIDTHS = 4.0, (1.0, 1.0, 2.0, 4.0)
_CLOSING_DOUBT, _CLOSING_WIDTHS = 1.5, (1.0,)
_CANDIDATES, _DRAWS = 384, 512
_UNUSUAL = 5.0  # times the upper quartile of the runs' discretisation errors
_FLATTER = 0.5  # a power of the chances. Visited points crowd around each basin's best, and this leaves room for others
_LEVEL = 0.05  # the weight of learning the optimum's value, beside that of learning where it is


class Optimum:
    """Its posterior, and the variance that runs should lower. A maximum is the minimum of the negative."""

    def __init__(self, outputs: ExactOutputs, goal: Goal, explore: bool = True) -> None:
        self.doubt = _DOUBT if explore else _CLOSING_DOUBT
        self.widths: tuple[float, ...] = _WIDTHS if explore else _CLOSING_WIDTHS
        self.outputs, self.goal, self.sign = outputs, goal, 1.0 if goal.kind == "minimize" else -1.0
        self.formulas: list[Formula] = [lambda named: self.sign * goal.formula(named)]
        self.formulas += [limit.slack for limit in goal.subject_to]
        self._spread = outputs.space.unit_sample(_SPREAD, uniform=True)
        self.hints = self._candidates(*_QUICK)

    def _ranks(self, cube: np.ndarray, margin: float) -> np.ndarray:
        """The order of `... x k` points by merit: those that meet the limits first, then those nearest to it."""
        outputs = self.outputs
        points = outputs.space.from_unit(cube.reshape(math.prod(cube.shape[:-1]), cube.shape[-1]))
        x, shortfall = outputs.tensor(points), np.where(outputs.space.allows(points), 0.0, math.inf)
        if self.goal.subject_to:
            objective, *slacks = outputs.linearised(self.formulas, x)
            values = objective.mean
            for slack in slacks:
                shortfall += (margin - slack.mean / slack.std).clamp_min(0).nan_to_num(math.inf).cpu().numpy()
        else:
            values = outputs.value(self.formulas[0], x, outputs.means(x))
        return np.lexsort((values.cpu().numpy().reshape(cube.shape[:-1]), shortfall.reshape(cube.shape[:-1])))

    def _evolve(self, generations: int, size: int, margin: float) -> tuple[np.ndarray, np.ndarray]:
        """The best point of the cube, and all that were visited. Each basin's normal law moves to its elite."""
        ranked = self._spread[self._ranks(self._spread, margin)]
        leaders: list[np.ndarray] = []
        while len(ranked) and len(leaders) < _BASINS:
            leaders.append(ranked[0])
            ranked = ranked[np.abs(ranked - ranked[0]).max(-1, initial=0.0) > _APART]
        best = centres = np.stack(leaders)
        (basins, d), random, visited = best.shape, np.random.default_rng(0), [self._spread]
        covariances = np.tile(_FIRST_WIDTH**2 * np.eye(d), (basins, 1, 1))
        for _ in range(generations if d else 0):
            roots = np.linalg.cholesky(covariances + 1e-14 * np.eye(d))
            points = np.clip(centres[:, None] + random.normal(size=(basins, size, d)) @ roots.mT, 0, 1)
            points[:, 0] = best
            elite = np.take_along_axis(points, self._ranks(points, margin)[:, : int(_ELITE * size), None], 1)
            steps = elite - centres[:, None]  # from the old centre, so that the law stretches along its way
            covariances = _MEMORY * covariances + (1 - _MEMORY) * steps.mT @ steps / steps.shape[1]
            best, centres = elite[:, 0], elite.mean(1)
            visited.append(points.reshape(-1, d))
        return best[self._ranks(best, margin)[0]], np.vstack(visited)

    def _candidates(self, generations: int, size: int, margins: tuple[float, ...] = (0.0,)) -> Tensor:
        """The best design at each margin, and then others that could be the optimum."""
        outputs, space = self.outputs, self.outputs.space
        bests, visited = zip(*(self._evolve(generations, size, margin) for margin in margins), strict=True)
        points = np.unique(space.from_unit(np.vstack(visited)), axis=0) if outputs.domain.d else visited[0]
        points = points[space.allows(points)]
        x = outputs.tensor(np.vstack([space.from_unit(np.stack(bests)), points[:: 1 + len(points) // (4 * _SPREAD)]]))
        objective, *slacks = outputs.linearised(self.formulas, x)
        log_chances = log_ndtr(
            (objective.mean[0] - objective.mean) / (self.doubt * objective.std.hypot(objective.std[0]))
        )
        if slacks and min(slack.mean[0] for slack in slacks) < 0:
            log_chances = torch.zeros_like(log_chances)  # nothing is known to meet the limits, so there is none to beat
        log_chances = log_chances + sum(log_ndtr(slack.mean / (self.doubt * slack.std)) for slack in slacks)
        return torch.cat([x[: len(margins)], x[resample(_FLATTER * log_chances, _CANDIDATES)[0]]])

    def _optima(self, x: Tensor, draws: Scaled) -> tuple[Tensor, Tensor]:
        """Each draw's values at the points, and the same with infinity where a limit is broken."""
        values, *slacks = (self.outputs.value(formula, x, draws) for formula in self.formulas)
        feasible = values.nan_to_num(math.inf)
        for slack in slacks:
            feasible = feasible.masked_fill(~(slack >= 0), math.inf)
        return values, feasible

    def targets(self) -> list[tuple[str, Target]]:
        """The regret is about the deviation of the candidates' differences, and of each limit times its price.

        A deviation falls by the fall in its variance over twice itself, which gives the weights.
        """
        outputs, x = self.outputs, self.hints
        objective, *slacks = at_hints = outputs.linearised(self.formulas, x)
        widths = x.new_tensor(self.widths).repeat(_DRAWS // len(self.widths))
        values, feasible = self._optima(x, outputs.draws(x, widths))
        least, winners = feasible.min(-1)
        chances = torch.bincount(winners[least.isfinite()], minlength=len(x)).to(x) / len(least)
        hopeless = 1 - float(chances.sum())  # the share of draws in which nothing meets the limits
        if hopeless > 0 and slacks:
            log_feasible = torch.stack([log_ndtr(s.mean / (self.doubt * s.std)) for s in slacks]).sum(0)
            chances += hopeless * log_feasible.softmax(0)
        (kept,) = chances.nonzero(as_tuple=True)
        x, chances, values, objective = x[kept], chances[kept], values[:, kept].nan_to_num(0.0), objective.select(kept)

        differences = (values - (values @ chances)[:, None]).std(0).clamp_min(1e-6 * objective.std)
        weights = chances / differences * (len(kept) > 1)
        total = float(weights.sum()) or 1.0
        unsettled = (chances @ differences) / (chances @ objective.std)
        level = _LEVEL * unsettled * chances / objective.std
        found = outputs.targets(x, objective, weights + level, weights / total, pooled=-total)
        for slack in slacks:
            near = slack.select(kept)
            binding = torch.exp(-0.5 * (near.mean / (self.doubt * near.std)).clamp_min(0) ** 2)
            price = self._price(at_hints, slack, hopeless) * binding
            found += outputs.targets(x, near, price * chances / near.std**2)
        return found

    def _price(self, at_hints: list[Linearised], slack: Linearised, hopeless: float) -> float:
        """What the objective loses for each deviation by which a limit must be cleared."""
        objective, *slacks = at_hints
        others = torch.stack([s.mean > -self.doubt * s.std for s in slacks]).all(0)
        strict, loose = (objective.mean[others & (slack.mean >= s * slack.std)] for s in (_MARGIN, -_MARGIN))
        if not len(strict) or hopeless > 0.5:
            return float((objective.mean.nan_to_num(0.0).std() + objective.std.max()).nan_to_num(1.0))
        return float(strict.min() - loose.min()) / 2

    def _contradiction(self, best: Linearised) -> list[Diagnostic]:
        """A warning if a run beats the optimum by far more than the mesh's error is elsewhere."""
        outputs, (first, *others) = self.outputs, self.outputs.models.values()
        X, kept = first.train_inputs[0].detach(), first.kept_rows().clone()
        if not all(model.train_inputs[0].equal(X) for model in others):
            return []
        for model in others:
            kept &= model.kept_rows()
        x = X[:, outputs.domain.input_columns]
        own = {name: (m.train_targets - m.output_offset) / m.output_scale for name, m in outputs.models.items()}
        values, feasible = self._optima(x, own)
        errors = (values - outputs.value(self.formulas[0], x, outputs.means(x))).abs()[kept]
        inside = (
            (x >= first.bounds[0, outputs.domain.input_columns]) & (x <= first.bounds[1, outputs.domain.input_columns])
        ).all(1)
        counted = kept & inside & torch.from_numpy(outputs.space.allows(x.cpu().numpy())).to(kept)
        least, row = feasible.masked_fill(~counted, math.inf).min(0)
        if not best.mean - least > _DOUBT * best.std + _UNUSUAL * errors.nanquantile(0.75):
            return []
        message = (
            f"In {first.run_name(int(row))} the value is {self.sign * float(least):.4g}, far past this optimum. The "
            "model takes that for an error of its mesh. Run the same inputs on a finer one."
        )
        return [Diagnostic("contradicted_optimum", message, (first.run_id(int(row)),), severity="unreliable")]

    def answer(self, thorough: bool) -> Answer:
        outputs, margins = self.outputs, (_MARGIN, 0.0, -_MARGIN) if self.goal.subject_to else (0.0,)
        x = self._candidates(*(_THOROUGH if thorough else _QUICK), margins)
        objective, *slacks = outputs.linearised(self.formulas, x[:1])
        values, feasible = self._optima(x, outputs.draws(x, x.new_ones(2 * _DRAWS)))
        least = feasible.amin(-1)
        draws = self.sign * torch.stack([torch.where(least.isfinite(), least, values[:, 0]), values[:, 0]])
        value = self.sign * float(objective.mean)
        diagnostics = []
        for limit, slack in zip(self.goal.subject_to, slacks, strict=True):
            if not slack.mean > 0.99 * _MARGIN * slack.std:
                message = (
                    f"No design is known to meet {limit.text}. The one given comes closest, with a chance of "
                    f"{float(log_ndtr(slack.mean / slack.std).exp()):.0%}. Run more, or ease the limit."
                )
                diagnostics.append(Diagnostic("infeasible", message, severity="unreliable"))
        diagnostics += self._contradiction(objective)
        for name, column in outputs.space.inputs.items():
            if column.distribution is not None:
                message = (
                    f"{name} has a distribution, but the optimum chooses it like any input, from "
                    f"{column.bounds[0]:.4g} to {column.bounds[1]:.4g}. If it is not yours to choose, fix it inside "
                    "the simulator."
                )
                diagnostics.append(Diagnostic("random_input_optimised", message))
        std = float((draws - value).square().nanmean(-1).max().sqrt())
        return Answer(str(self.goal), value, std, outputs.space.input_point(x[0]), [], draws).with_diagnostics(
            diagnostics
        )
