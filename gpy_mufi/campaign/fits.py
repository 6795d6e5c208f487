"""The models of a campaign's runs."""

import math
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
from gpy_mufi.diagnostics import Diagnostic
from gpy_mufi.fields.fitting import fit_components
from gpy_mufi.fields.interpolation import on_common_points
from gpy_mufi.fields.model import FieldModel
from gpy_mufi.inference.structure import FitState
from gpy_mufi.models.outputs import MultiOutputModel, OutputModel, combine
from gpy_mufi.models.surrogate import FitOptions, Surrogate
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
    def models(self) -> dict[str, Surrogate | FieldModel]:
        if not self.possible:
            raise ValueError(f"A model needs two distinct runs that are done, and the campaign has {len(self.done)}.")
        names = list(self.ledger.outputs or ())
        return self._memory.keep(
            "models", self._key, lambda: {name: self._fit(i, name) for i, name in enumerate(names)}
        )

    def _unfitted(self, name: str, y: Any) -> Surrogate:
        ledger, space, settings = self.ledger, self.ledger.space, self.ledger.settings
        options = FitOptions(
            bounds=space.bounds,
            fidelity_features=space.fidelity_columns,
            inputs=space.input_specs,
            constraints=settings.get("constraints"),
            order=settings["order"],
            learn_noise=settings["learn_noise"],
            robust=ledger.robust,
        )
        model = options.model(self._rows, y, log_outputs=name in ledger.log_outputs)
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
    def model(self) -> OutputModel | MultiOutputModel:
        return combine(list(self.models.values()))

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
        ledger, design = self.ledger, self.ledger.space
        failed = [run for run in ledger.having("failed") if run.id not in ledger.excused]
        if not failed or not design.inputs:
            return answer
        if answer.point is None:
            notice = f"{len(failed)} runs failed. The answer takes the outputs to go smoothly on at their inputs."
            diagnostic = Diagnostic("failed_runs", notice, tuple(run.id for run in failed))
            return answer.with_diagnostics([*answer.diagnostics, diagnostic])
        runs, domain = [*self.done, *failed], next(iter(self.models.values())).domain
        rows = ledger.space.rows([*(run.point for run in runs), runs[0].point | answer.point])
        places = domain.to_cube(torch.from_numpy(rows))[:, : domain.d]
        nearest = runs[int((places[:-1] - places[-1]).norm(dim=1).argmin())]
        if nearest.status == "done":
            return answer
        message = (
            f"The run nearest to this design, run {nearest.id}, failed, so the design is a guess. Make the solver work "
            "there, or keep the search away with constraints."
        )
        diagnostic = Diagnostic("failed_runs", message, (nearest.id,), severity="unreliable")
        return answer.with_diagnostics([*answer.diagnostics, diagnostic])

    @cached_property
    def rmse(self) -> dict[str, float]:
        return {name: math.sqrt(imspe(model)) for name, model in self.models.items()}

    @property
    def diagnostics(self) -> list[Diagnostic]:
        return [diagnostic for model in self.models.values() for diagnostic in model.diagnostics]

    @property
    def suspects(self) -> list[int]:
        """The ids of the runs that any output's fit has set aside."""
        return sorted({self.done[row].id for model in self.models.values() for row in model.outliers})

    @property
    def states(self) -> list[dict[str, Any]]:
        """For the journal, so that the next fits start where these ended."""
        return [model.fit_state_json() for model in self.models.values()]
