"""The models of a campaign's runs."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from gpy_mufi.acquisition import imspe
from gpy_mufi.acquisition.answer import Answer
from gpy_mufi.acquisition.criterion import VarianceReduction
from gpy_mufi.acquisition.goals import GoalReduction, criterion_for
from gpy_mufi.campaign.ledger import Ledger
from gpy_mufi.campaign.memory import Memory
from gpy_mufi.inference.structure import FitState
from gpy_mufi.models.field_fitting import on_common_points
from gpy_mufi.models.field_model import FieldModel, OutputList, fit_components
from gpy_mufi.models.surrogate import Surrogate
from gpy_mufi.models.surrogate_list import SurrogateList
from gpy_mufi.simulators.field import Field

_EXPLORING = 0.55  # of a campaign for an optimum. After that, what a far run found could not be followed up


class Fits:
    """Each output's model on one snapshot of the ledger, fitted when it is first needed."""

    def __init__(self, ledger: Ledger, memory: Memory) -> None:
        self.ledger, self._memory, self.done = ledger, memory, ledger.having("done")
        self._key = (len(self.done), ledger.revisions, ledger.fit_states, ledger.outputs)

    @property
    def possible(self) -> bool:
        return len({tuple(run.point.values()) for run in self.done}) >= 2

    @property
    def made(self) -> bool:
        """Whether the models have been needed."""
        return "models" in vars(self)

    @cached_property
    def models(self) -> dict[str, Any]:
        if not self.possible:
            raise ValueError(f"A model needs two distinct runs that are done, and the campaign has {len(self.done)}.")
        names = list(self.ledger.outputs or ())
        return self._memory.keep(
            "models", self._key, lambda: {name: self._fit(i, name) for i, name in enumerate(names)}
        )

    def _unfitted(self, name: str, y: Any) -> Surrogate:
        ledger, space, settings = self.ledger, self.ledger.space, self.ledger.settings
        options = {"order": settings["order"], "learn_noise": settings["learn_noise"], "robust": ledger.robust}
        options |= {"log_outputs": name in ledger.log_outputs, **space.features, **space.description}
        model = Surrogate(self._rows, y, bounds=space.bounds, **options)
        model.name_columns(space.names, name)
        model.run_ids = [run.id for run in self.done]
        model.trusted = [row for row, run in enumerate(self.done) if run.id in ledger.trusted]
        return model

    @cached_property
    def _rows(self) -> Tensor:
        return torch.from_numpy(self.ledger.space.rows([run.point for run in self.done]))

    def _fit(self, index: int, name: str) -> Surrogate | FieldModel:
        results: list[Any] = [run.outputs[name] for run in self.done]
        state = self.ledger.fit_states and self.ledger.fit_states[index]
        if not isinstance(results[0], Field):
            model = self._unfitted(name, results)
            model.refit(FitState.from_json(state) if state else None)
            return model
        if name in self.ledger.log_outputs:
            raise ValueError(f"{name} is a field, so it cannot be in log_outputs. Return its logarithm instead.")
        coordinates = None if results[0].coordinates is None else [field.coordinates for field in results]
        runs = [f"run {run.id}" for run in self.done]
        Y, points = on_common_points([field.values for field in results], coordinates, None, runs)
        earlier = [FitState.from_json(group) for group in state["groups"]] if state else []
        return fit_components(Y, points, lambda y: self._unfitted(name, y), earlier)

    @property
    def model(self) -> Any:
        first, *others = models = list(self.models.values())
        if not others:
            return first
        return (SurrogateList if all(isinstance(model, Surrogate) for model in models) else OutputList)(*models).eval()

    @cached_property
    def criterion(self) -> VarianceReduction:
        ledger, goal = self.ledger, self.ledger.settings.get("goal")
        progress = max(
            ledger.spent / ledger.limits["budget"], len(ledger.runs) / (ledger.limits["max_runs"] or math.inf)
        )
        explore = goal is None or progress < _EXPLORING
        return self._memory.keep("criterion", (self._key, explore), lambda: criterion_for(goal, self.model, explore))

    def answer(self, thorough: bool = True) -> Answer:
        criterion = self.criterion
        if not isinstance(criterion, GoalReduction):
            raise ValueError('The campaign has no goal. Give it one, such as goal={"minimize": "y"}, or use predict.')
        found = self._memory.keep(f"answer {thorough}", criterion, lambda: criterion.answer(thorough=thorough))
        return self._with_failures(found)

    def _with_failures(self, answer: Answer) -> Answer:
        """The model knows nothing of failed runs, and goes smoothly on where the solver does not."""
        ledger, design = self.ledger, self.ledger.space.design
        failed = [run for run in ledger.having("failed") if run.id not in ledger.excused]
        if not failed or not design.inputs:
            return answer
        if answer.point is None:
            notice = f"{len(failed)} runs failed. The answer takes the outputs to go smoothly on at their inputs."
            return replace(answer, warnings=[*answer.warnings, notice])
        runs, domain = [*self.done, *failed], next(iter(self.models.values())).domain
        rows = ledger.space.rows([*(run.point for run in runs), runs[0].point | answer.point])
        places = domain.unit_inputs(torch.from_numpy(rows))
        nearest = runs[int((places[:-1] - places[-1]).norm(dim=1).argmin())]
        if nearest.status == "done":
            return answer
        doubt = (
            f"The run nearest to this design, run {nearest.id}, failed, so the design is a guess. Make the solver work "
            "there, or keep the search away with constraints."
        )
        return replace(answer, warnings=[*answer.warnings, doubt], reliable=False)

    @cached_property
    def rmse(self) -> dict[str, float]:
        return {name: math.sqrt(imspe(model)) for name, model in self.models.items()}

    @property
    def warnings(self) -> list[str]:
        return [warning for model in self.models.values() for warning in model.warnings]

    @property
    def suspects(self) -> list[int]:
        """The ids of the runs that any output's fit has set aside."""
        return sorted({self.done[row].id for model in self.models.values() for row in model.outliers})

    @property
    def states(self) -> list[dict[str, Any]]:
        """For the journal, so that the next fits start where these ended."""

        def state(model: Any) -> dict[str, Any]:
            if isinstance(model, FieldModel):
                return {"groups": [state(group) for group in model.groups]}
            return model.fit_state().to_json()

        return [state(model) for model in self.models.values()]
