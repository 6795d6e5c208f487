"""What the plots share: their axes, their labels, and which slice of a model they show."""

from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor

from gpy_mufi.checks import require_choice
from gpy_mufi.models.base import KrigingModel
from gpy_mufi.models.distribution import Prediction
from gpy_mufi.models.domain import Domain, Levels
from gpy_mufi.report.results import typical_input
from gpy_mufi.spaces.columns import Column
from gpy_mufi.spaces.design_space import describe_point

LINE, ACCENT, GREY = "#1f5fa8", "#d1495b", "#6b7280"


def text(name: str) -> str:
    """A user's name as a label. Between dollar signs, Matplotlib would read it as mathematics."""
    shown = "".join(character if character.isprintable() else " " for character in name)
    return (shown if len(shown) <= 60 else shown[:59] + "…").replace("$", r"\$")


def array(values: Tensor) -> np.ndarray:
    return values.detach().cpu().numpy()


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # only here, so that a report never touches the user's backend

    return plt.subplots(layout="constrained")[1]


def band(ax: Axes, position: Tensor, prediction: Prediction, label: str) -> None:
    lower, upper = map(array, prediction.interval())
    ax.fill_between(array(position), lower, upper, color=LINE, alpha=0.2, linewidth=0, label="95% interval")
    ax.plot(array(position), array(prediction.mean), color=LINE, label=label)


def title_with_point(ax: Axes, domain: Domain, x: Tensor) -> None:
    if domain.d:
        names, values = [domain.space.names[i] for i in domain.input_columns], domain.space.input_point(x).values()
        ax.set_title(text("at " + describe_point(dict(zip(names, values, strict=True)))), fontsize=10)


class View:
    """One output's model, seen along one input and one fidelity, with the other inputs held at `at`.

    Attributes:
        at: `d` inputs, by default the centre of the box.
        runs_x, runs_t, runs_y: The inputs, the chosen fidelity and the outputs of the runs that the fit has kept.
    """

    def __init__(self, model: Any, along: int | str = 0, fidelity: int | str = 0, at: Any = None) -> None:
        if not isinstance(model, KrigingModel):
            raise ValueError("A plot shows the model of one output. Of a list of models, pass model.models[i].")
        self.model, self.domain = model, model.domain
        inputs, fidelities = model.input_names, model.fidelity_names
        self.i, self.j = _index("input", along, inputs), _index("fidelity", fidelity, fidelities)
        self.x_label, self.t_label = (
            text(group[k]) if group else "" for group, k in ((inputs, self.i), (fidelities, self.j))
        )
        self.y_label = text(model.output_name)
        self.at = typical_input(self.domain) if at is None else self.domain.checked_inputs(at)[0]
        self.kept = model.kept_rows()
        X = model.train_inputs[0].detach()[self.kept]
        self.runs_y = model.in_users_units(model.train_targets.detach())[self.kept]
        self.runs_x, self.all_t = X[:, self.domain.input_columns], X[:, self.domain.fidelity_columns]
        self.runs_t = self.all_t[:, self.j] if fidelities else None

    def need(self, inputs: bool = False, fidelities: bool = False) -> None:
        if inputs and not self.domain.d:
            raise ValueError("This plot needs a model with inputs. For a mesh study, use plot_convergence.")
        if fidelities and not self.domain.m:
            raise ValueError("This plot needs a model with a fidelity.")

    @property
    def input(self) -> Column:
        return list(self.domain.space.inputs.values())[self.i]

    def line(self, count: int) -> Tensor:
        """Up to `count x d` inputs across the box. An input that takes only some values gets those."""
        values = np.unique(self.input.from_unit(np.linspace(0, 1, count)))
        x = self.at.repeat(len(values), 1)
        x[:, self.i] = torch.from_numpy(values).to(x)
        return x

    def allowed(self, x: Tensor) -> Tensor:
        return torch.from_numpy(self.domain.space.allows(array(x))).to(x.device)

    def levels(self, levels: Levels | None) -> Tensor | None:
        """The sizes that the chosen fidelity may take, if it takes only some."""
        by_column = {column % len(self.domain.space.names): values for column, values in (levels or {}).items()}
        values = by_column.get(self.domain.fidelity_columns[self.j])
        return None if values is None else torch.as_tensor(values, dtype=torch.float64).to(self.at).unique()

    def label_input(self, ax: Axes) -> None:
        ax.set_xlabel(self.x_label)
        if self.input.labels:
            ax.set_xticks(range(len(self.input.labels)), map(text, self.input.labels))
        elif self.input.log:
            ax.set_xscale("log")
        else:
            ax.locator_params("x", nbins=5, integer=bool(self.input.spec.get("integer")))


def _index(kind: str, choice: int | str, names: list[str]) -> int:
    if isinstance(choice, str):
        require_choice(kind, choice, names)
        return names.index(choice)
    if not 0 <= choice < max(len(names), 1):
        raise ValueError(f"There is no {kind} number {choice}: the model has {len(names)}, counted from 0.")
    return choice
