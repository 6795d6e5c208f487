"""The optimum of the exact solution, under constraints on other outputs.

An evolution strategy optimises the posterior mean, over inputs of any kind. The points that it visits are dense where
the optimum may be, and joint posterior draws at those candidates give each one's probability of being the optimum.

A constraint's *slack* is positive where it is met, and a *margin* is a slack in posterior standard deviations.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor
from torch.special import log_ndtr

from gpy_mufi.acquisition.answer import Answer
from gpy_mufi.acquisition.formulas import ByOutput, ExactOutputs, Formula, Linearised, OutputWeights, resample
from gpy_mufi.diagnostics import Diagnostic
from gpy_mufi.spaces.goal import Goal

# The evolution strategy. Lengths are in the unit cube.
_SCREENED = 1024  # Sobol points, from which the populations start
_POPULATIONS, _SEPARATION = 4, 0.3  # the best points that are this far apart each start one, to cover several basins
_INITIAL_STD = 0.15  # half of that separation
_ELITE = 0.2  # the fraction of a generation to which the next one's distribution is fitted
_SMOOTHING = 0.4  # the weight of the previous covariance, without which it collapses too early
_QUICK, _THOROUGH = (12, 48), (60, 96)  # generations and population size, for each step and for the final answer

# An early model is often overconfident. Inflating its standard deviation is what makes the runs explore.
_EXPLORING_INFLATION, _EXPLORING_DRAWS = 4.0, (1.0, 1.0, 2.0, 4.0)  # in normal probabilities, and in turn on draws
_REFINING_INFLATION, _REFINING_DRAWS = 1.5, (1.0,)
_CANDIDATES, _ANTITHETIC_PAIRS = 384, 512  # joint draws cost the cube of the number of candidates
# A power on the candidates' probabilities. Visited points crowd at each basin's best, so this spreads them.
_TEMPERING = 0.5
_VALUE_WEIGHT = 0.05  # of learning the optimal value, relative to learning its location
_MARGIN = 2.0  # a recommended design meets each constraint with a probability of about 98%
_UNUSUAL_ERROR = 5.0  # times the upper quartile of the runs' discretisation errors is more than a mesh explains


def evolve(
    order: Callable[[np.ndarray], np.ndarray], screened: np.ndarray, generations: int, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Optimise over the unit cube by the cross-entropy method, with several normal populations in one batch.

    SciPy's vectorised `differential_evolution` was measured in its place, on 12 models of the problems in
    `benchmarks/goals`, with the same starts and number of evaluations. It took 2.0 times as long at the `_QUICK` size
    and 3.2 times at the `_THOROUGH` one. At the quick size it also ended further from the optimum: by a median of
    0.006 posterior standard deviations against 0.0002, and at worst 0.6 against 0.08. With a quarter of the population
    it was as inaccurate, and still took 1.2 times as long.

    Args:
        order: Gives the indices that sort `... x k x d` points from best to worst, along `k`.
        screened: `n x d` points to start from.
        generations, size: The number of generations, and of points in each population.

    Returns:
        The best point, and all the points that were visited.
    """
    ranked = screened[order(screened)]
    starts: list[np.ndarray] = []
    while len(ranked) and len(starts) < _POPULATIONS:
        starts.append(ranked[0])
        ranked = ranked[np.abs(ranked - ranked[0]).max(-1, initial=0.0) > _SEPARATION]
    best = centres = np.stack(starts)
    populations, d = best.shape
    covariances = np.tile(_INITIAL_STD**2 * np.eye(d), (populations, 1, 1))
    random, visited = np.random.default_rng(0), [screened]
    for _ in range(generations if d else 0):
        roots = np.linalg.cholesky(covariances + 1e-14 * np.eye(d))
        points = np.clip(centres[:, None] + random.normal(size=(populations, size, d)) @ roots.mT, 0, 1)
        points[:, 0] = best
        elite = np.take_along_axis(points, order(points)[:, : int(_ELITE * size), None], 1)
        steps = elite - centres[:, None]  # from the old centre, so that the distribution stretches along its path
        covariances = _SMOOTHING * covariances + (1 - _SMOOTHING) * steps.mT @ steps / steps.shape[1]
        best, centres = elite[:, 0], elite.mean(1)
        visited.append(points.reshape(-1, d))
    return best[order(best)[0]], np.vstack(visited)


class OptimumPosterior:
    """The posterior of the optimum. `GoalReduction` says what its members are for.

    Attributes:
        formulas: The objective, negated for a maximum so that it is always minimised, and then each slack.
    """

    def __init__(self, outputs: ExactOutputs, goal: Goal, explore: bool = True) -> None:
        self.outputs, self.goal = outputs, goal
        self.inflation = _EXPLORING_INFLATION if explore else _REFINING_INFLATION
        self.draw_inflations = _EXPLORING_DRAWS if explore else _REFINING_DRAWS
        self.sign = 1.0 if goal.kind == "minimize" else -1.0
        self.formulas: list[Formula] = [lambda named: self.sign * goal.formula(named)]
        self.formulas += [constraint.slack for constraint in goal.subject_to]
        self._screened = outputs.space.unit_sample(_SCREENED, uniform=True)
        self.points = self._candidates(*_QUICK)

    def _order(self, cube: np.ndarray, margin: float) -> np.ndarray:
        """Sort `... x k x d` points by how far they fall short of the margin on the constraints, then by value."""
        outputs, shape = self.outputs, cube.shape[:-1]
        points = outputs.space.from_unit(cube.reshape(math.prod(shape), cube.shape[-1]))
        violation = np.where(outputs.space.allows(points), 0.0, math.inf)
        if self.goal.subject_to:
            objective, *slacks = outputs.linearised(self.formulas, outputs.tensor(points))
            values = objective.mean
            for slack in slacks:
                violation += (margin - slack.mean / slack.std).clamp_min(0).nan_to_num(math.inf).cpu().numpy()
        else:  # means alone are much cheaper
            values = outputs.value(self.formulas[0], outputs.tensor(points))
        return np.lexsort((values.cpu().numpy().reshape(shape), violation.reshape(shape)))

    def _candidates(self, generations: int, size: int, margins: tuple[float, ...] = (0.0,)) -> Tensor:
        """The best design at each margin, and then visited points sampled by their probability of improving on it."""
        outputs, space = self.outputs, self.outputs.space
        searches = [
            evolve(partial(self._order, margin=margin), self._screened, generations, size) for margin in margins
        ]
        bests, visited = zip(*searches, strict=True)
        points = np.unique(space.from_unit(np.vstack(visited)), axis=0) if space.d else visited[0]
        points = points[space.allows(points)]
        points = points[:: 1 + len(points) // (4 * _SCREENED)]  # variances are too expensive for all of them
        x = outputs.tensor(np.vstack([space.from_unit(np.stack(bests)), points]))
        objective, *slacks = outputs.linearised(self.formulas, x)
        log_probabilities = self._log_feasibility(slacks)
        if not any(slack.mean[0] < 0 for slack in slacks):  # otherwise there is no feasible design to improve on
            std = self.inflation * objective.std.hypot(objective.std[0])
            log_probabilities = log_probabilities + log_ndtr((objective.mean[0] - objective.mean) / std)
        chosen, _ = resample(_TEMPERING * log_probabilities, _CANDIDATES)
        return torch.cat([x[: len(margins)], x[chosen]])

    def _log_feasibility(self, slacks: list[Linearised]) -> Tensor:
        """The log probability that each point meets all constraints."""
        return sum((log_ndtr(s.mean / (self.inflation * s.std)) for s in slacks), self.outputs.tensor([0.0]))

    def _objective_values(self, x: Tensor, outputs: ByOutput) -> tuple[Tensor, Tensor]:
        """The objective for given values of the outputs, and the same with infinity where a constraint is violated."""
        values, *slacks = (self.outputs.value(formula, x, outputs) for formula in self.formulas)
        feasible = values.nan_to_num(math.inf)
        for slack in slacks:
            feasible = feasible.masked_fill(~(slack >= 0), math.inf)
        return values, feasible

    @cached_property
    def weights(self) -> OutputWeights:
        """The regret is about the standard deviation of the candidates' differences, and of each slack times its price.

        A standard deviation `s` falls by the reduction in its variance over `2 s`, which gives the weights `1 / s`.
        """
        outputs, x = self.outputs, self.points
        objective, *slacks = outputs.linearised(self.formulas, x)
        inflations = x.new_tensor(self.draw_inflations).repeat(_ANTITHETIC_PAIRS // len(self.draw_inflations))
        values, feasible = self._objective_values(x, outputs.draws(x, inflations))
        minima, minimisers = feasible.min(-1)
        probabilities = torch.bincount(minimisers[minima.isfinite()], minlength=len(x)).to(x) / len(minima)
        infeasible = 1 - float(probabilities.sum())  # the fraction of draws in which no candidate is feasible
        if infeasible > 0 and slacks:
            probabilities += infeasible * self._log_feasibility(slacks).softmax(0)
        (kept,) = probabilities.nonzero(as_tuple=True)
        x, probabilities, values = x[kept], probabilities[kept], values[:, kept].nan_to_num(0.0)

        std = objective.std[kept]
        difference_std = (values - (values @ probabilities)[:, None]).std(0).clamp_min(1e-6 * std)
        for_location = probabilities / difference_std * (len(kept) > 1)
        # The value's weight shrinks as the differences become known, so that it never takes over.
        ratio = (probabilities @ difference_std) / (probabilities @ std)
        for_value = _VALUE_WEIGHT * ratio * probabilities / std
        # With W = Σ w_j and the mean m = Σ w_j f_j / W, Σ w_j Var(f_j − m) equals Σ w_j Var f_j − W Var m.
        total = float(for_location.sum()) or 1.0
        pointwise, coefficients = for_location + for_value, for_location / total
        terms = outputs.weights_by_output(x, objective.select(kept), pointwise, coefficients, -total)
        for slack in slacks:
            price = self._shadow_price(objective, slacks, slack, infeasible)
            at_kept = slack.select(kept)
            activity = torch.exp(-0.5 * (at_kept.mean / (self.inflation * at_kept.std)).clamp_min(0) ** 2)
            terms += outputs.weights_by_output(x, at_kept, price * activity * probabilities / at_kept.std**2)
        return terms

    def _shadow_price(
        self, objective: Linearised, slacks: list[Linearised], slack: Linearised, infeasible: float
    ) -> float:
        """What the objective loses to the uncertainty in one slack: half the change from `-_MARGIN` to `_MARGIN`."""
        plausible = torch.stack([s.mean > -self.inflation * s.std for s in slacks]).all(0)
        strict = objective.mean[plausible & (slack.mean >= _MARGIN * slack.std)]
        loose = objective.mean[plausible & (slack.mean >= -_MARGIN * slack.std)]
        if not len(strict) or infeasible > 0.5:  # finding any feasible design is worth the objective's whole scale
            return float((objective.mean.nan_to_num(0.0).std() + objective.std.max()).nan_to_num(1.0))
        return float(strict.min() - loose.min()) / 2

    def answer(self, thorough: bool) -> Answer:
        """The best design that meets the constraints by `_MARGIN`, with draws of its value and of the true optimum."""
        outputs = self.outputs
        margins = (_MARGIN, 0.0, -_MARGIN) if self.goal.subject_to else (0.0,)  # the true optimum can be at any of them
        x = self._candidates(*(_THOROUGH if thorough else _QUICK), margins)
        objective, *slacks = outputs.linearised(self.formulas, x[:1])
        values, feasible = self._objective_values(x, outputs.draws(x, x.new_ones(2 * _ANTITHETIC_PAIRS)))
        minima, at_design = feasible.amin(-1), values[:, 0]
        draws = self.sign * torch.stack([torch.where(minima.isfinite(), minima, at_design), at_design])
        value = self.sign * float(objective.mean)
        std = float((draws - value).square().nanmean(-1).max().sqrt())
        answer = Answer(str(self.goal), value, std, outputs.space.input_point(x[0]), [], draws)
        return answer.with_diagnostics(
            [*self._infeasible(slacks), *self._contradicted(objective), *self._random_inputs()]
        )

    def _infeasible(self, slacks: list[Linearised]) -> Iterator[Diagnostic]:
        """A diagnostic for each constraint that the design does not meet by the margin."""
        for constraint, slack in zip(self.goal.subject_to, slacks, strict=True):
            if not slack.mean > 0.99 * _MARGIN * slack.std:  # an active constraint is at the margin up to rounding
                message = (
                    f"No design is known to meet {constraint.text}. The one given comes closest, with a probability of "
                    f"{float(log_ndtr(slack.mean / slack.std).exp()):.0%}. Run more, or relax the constraint."
                )
                yield Diagnostic("infeasible", message, severity="unreliable")

    def _contradicted(self, best: Linearised) -> Iterator[Diagnostic]:
        """A diagnostic if a run is better than the optimum by far more than the other runs' discretisation errors."""
        outputs, models = self.outputs, self.outputs.models
        first = next(iter(models.values()))
        X = first.train_inputs[0].detach()
        rows = {name: _rows_of(X, model.train_inputs[0]) for name, model in models.items()}
        kept = torch.stack([(rows[name] >= 0) & m.kept_rows()[rows[name]] for name, m in models.items()]).all(0)
        x, (lower, upper) = X[:, first.domain.input_columns], first.bounds[:, first.domain.input_columns]
        observed = {
            name: (m.train_targets[rows[name]] - m.output_offset) / m.output_scale for name, m in models.items()
        }
        if not kept.any():
            return
        values, feasible = self._objective_values(x, observed)
        errors = (values - outputs.value(self.formulas[0], x)).abs()[kept]
        allowed = ((x >= lower) & (x <= upper)).all(1) & first.domain.meets_constraints(X)
        best_run, row = feasible.masked_fill(~(kept & allowed), math.inf).min(0)
        if best.mean - best_run > _EXPLORING_INFLATION * best.std + _UNUSUAL_ERROR * errors.nanquantile(0.75):
            message = (
                f"In {first.run_name(int(row))} the value is {self.sign * float(best_run):.4g}, far better than this "
                "optimum. The model attributes that to discretisation error. Run the same inputs on a finer mesh."
            )
            yield Diagnostic("contradicted_optimum", message, (first.run_id(int(row)),), severity="unreliable")

    def _random_inputs(self) -> Iterator[Diagnostic]:
        """A diagnostic for each input that has a distribution."""
        for name, column in self.outputs.space.inputs.items():
            if column.distribution is not None:
                message = (
                    f"{name} has a distribution, but it is optimised like any other input, from {column.bounds[0]:.4g} "
                    f"to {column.bounds[1]:.4g}. If you cannot choose it, hold it fixed inside the simulator."
                )
                yield Diagnostic("random_input_optimised", message)


def _rows_of(X: Tensor, runs: Tensor) -> Tensor:
    """The index of each row of `X` among another output's runs, or -1 where it lacks that run."""
    if runs.equal(X):  # which may hold repeats
        return torch.arange(len(X), device=X.device)
    indices = {tuple(row): i for i, row in enumerate(runs.tolist())}
    return torch.tensor([indices.get(tuple(row), -1) for row in X.tolist()], device=X.device)
