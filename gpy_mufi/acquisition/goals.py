"""An acquisition function for each goal. All are logarithms of a fall in variance per unit of cost."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Protocol

import torch
from torch import Tensor

from gpy_mufi.acquisition.answer import Answer
from gpy_mufi.acquisition.cost import Cost
from gpy_mufi.acquisition.criterion import LogIMSPEReduction, VarianceReduction, WeightedOutput
from gpy_mufi.acquisition.formulas import ExactOutputs
from gpy_mufi.acquisition.mean import Mean
from gpy_mufi.acquisition.optimum import Optimum
from gpy_mufi.acquisition.probability import Probability
from gpy_mufi.acquisition.weighted_variance import Target, WeightedVariance
from gpy_mufi.fields.model import FieldModel
from gpy_mufi.kriging.process import Process
from gpy_mufi.models.outputs import AnyModel, output_models
from gpy_mufi.spaces.goal import Goal


class Question(Protocol):
    """What the present models say of a goal."""

    hints: Tensor

    def targets(self) -> list[tuple[str, Target]]: ...

    def answer(self, thorough: bool) -> Answer: ...


class GoalReduction(VarianceReduction):
    """The part that all goals share. Formulas use the models' `output_name` and `input_names`."""

    _log = True

    def __init__(
        self, model: AnyModel, cost: Cost, X_pending: Tensor | None, goal: Mapping[str, Any], explore: bool = True
    ) -> None:
        super().__init__(model, cost, X_pending)
        self.goal, space = Goal(goal), self._outputs[0].domain.space
        names = [part.output_name for part in self._outputs]
        self.goal.check(space, names)
        fields = {part.output_name for part in output_models(model) if isinstance(part, FieldModel)}
        for name in fields.intersection(self.goal.outputs(space)):
            raise ValueError(
                f"A goal needs numbers, and {name} is a field. Return its maximum or mean as an output too."
            )
        if repeated := [name for name in self.goal.outputs(space) if names.count(name) > 1]:
            raise ValueError(f"Several outputs are called {repeated[0]}. Name them apart with name_columns.")
        self._needed = [self._outputs[names.index(name)] for name in self.goal.outputs(space)]
        kinds: dict[str, Any] = {"mean": Mean, "probability": Probability}
        self._kind = kinds.get(self.goal.kind, partial(Optimum, explore=explore))
        self._asked: tuple[list[Process], Question] | None = None
        self._targets: list[tuple[str, Target]] | None = None

    @torch.inference_mode(False)
    @torch.no_grad()
    def _question(self) -> Question:
        processes = [model.process() for model in self._needed]
        if self._asked is None or self._asked[0] != processes:
            self._asked, self._targets = (processes, self._kind(ExactOutputs(self._needed), self.goal)), None
        return self._asked[1]

    def _terms(self, processes: list[Process]) -> list[WeightedOutput]:
        question, names = self._question(), [model.output_name for model in self._outputs]
        self._targets = question.targets() if self._targets is None else self._targets
        pairs = dict(zip(names, zip(self._outputs, processes, strict=True), strict=True))
        return [
            WeightedOutput(pairs[name][0], WeightedVariance(pairs[name][1], target), 1.0)
            for name, target in self._targets
        ]

    def hints(self) -> Tensor:
        domain = self._outputs[0].domain
        return self._question().hints.clamp(*domain.bounds[:, domain.input_columns])

    @torch.no_grad()
    def answer(self, *, thorough: bool = True) -> Answer:
        """What the model says of the goal now. One that is not `thorough` averages over fewer points."""
        found = self._question().answer(thorough)
        of_models = [diagnostic for model in self._needed for diagnostic in model.convergence_diagnostics]
        return found.with_diagnostics(of_models + found.diagnostics)


class LogOptimumReduction(GoalReduction):
    """For the best design of the exact solution: how much runs lower the doubt on where it is, over their cost.

    Args:
        model, cost, X_pending: As for `IMSPEReduction`.
        minimize, maximize: One of the two: an output's name, or arithmetic on outputs and inputs.
        subject_to: Inequalities on outputs that the design must meet, such as `"lift >= 0.8"`.
        explore: Whether the model may be much more wrong than it says. Turn it off for the last runs, to close in.
    """

    def __init__(
        self,
        model: AnyModel,
        cost: Cost = None,
        X_pending: Tensor | None = None,
        *,
        minimize: str | None = None,
        maximize: str | None = None,
        subject_to: Sequence[str] = (),
        explore: bool = True,
    ) -> None:
        senses = {name: text for name, text in (("minimize", minimize), ("maximize", maximize)) if text is not None}
        super().__init__(model, cost, X_pending, {**senses, "subject_to": subject_to}, explore)


class LogProbabilityReduction(GoalReduction):
    """For the chance of an event over the inputs' laws: how much runs lower its variance, over their cost.

    Args:
        model, cost, X_pending: As for `IMSPEReduction`.
        probability: An inequality on the exact outputs, such as `"stress > 250"`.
    """

    def __init__(
        self, model: AnyModel, cost: Cost = None, X_pending: Tensor | None = None, *, probability: str
    ) -> None:
        super().__init__(model, cost, X_pending, {"probability": probability})


class LogMeanReduction(GoalReduction):
    """For a mean over the inputs' laws: how much runs lower its variance, over their cost.

    Args:
        model, cost, X_pending: As for `IMSPEReduction`.
        mean: An output's name, or arithmetic on outputs and inputs.
    """

    def __init__(self, model: AnyModel, cost: Cost = None, X_pending: Tensor | None = None, *, mean: str = "y") -> None:
        super().__init__(model, cost, X_pending, {"mean": mean})


def criterion_for(goal: Mapping[str, Any] | None, model: AnyModel, explore: bool = True) -> VarianceReduction:
    return LogIMSPEReduction(model) if goal is None else GoalReduction(model, None, None, goal, explore)
