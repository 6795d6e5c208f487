"""Plots of a field: a curve in one dimension, and a map in two. In three, the points are seen along the last axis."""

from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor

from gpy_mufi.fields.model import FieldModel
from gpy_mufi.models.distribution import Prediction
from gpy_mufi.report.canvas import ACCENT, LINE, array, axes_or_new, band, text, title_with_point
from gpy_mufi.report.results import typical_input

_INK = 60_000  # square points that the dots of a map share


def _places(model: Any) -> Tensor:
    if not isinstance(model, FieldModel):
        raise ValueError("This plot needs the result of fit_field, or a campaign's model of a field.")
    return torch.arange(len(model.centre)).to(model.centre)[:, None] if model.points is None else model.points


def _label_place(ax: Axes, model: FieldModel) -> None:
    ax.set_xlabel("point" if model.points is None else "coordinate")


def _map(ax: Axes, points: Tensor, values: Tensor, colours: str, label: str) -> None:
    """Dots, because triangles would fill the geometry's holes. The largest values lie on top."""
    ranking, size = values.abs().argsort(), float(np.clip(_INK / len(points), 1, 120))
    x, y = array(points[ranking, :2].T)
    dots = ax.scatter(x, y, s=size, c=array(values[ranking]), cmap=colours, linewidths=0, rasterized=True)
    ax.figure.colorbar(dots, ax=ax, label=label)
    ax.set(xlabel="x", ylabel="y")
    if 0.2 * np.ptp(x) <= np.ptp(y) <= 5 * np.ptp(x):
        ax.set_aspect("equal")


def plot_field(model: Any, ax: Axes | None = None, *, at: Any = None, uncertainty: bool = False) -> Axes:
    """The exact field at the inputs `at`, with its 95% band. With `uncertainty`, the band's half-width alone."""
    points, ax, name = _places(model), axes_or_new(ax), text(model.output_name)
    x = typical_input(model.domain) if at is None else model.domain.checked_inputs(at)[0]
    prediction = Prediction(*(part[0] for part in model.predict(x[None])))
    half_width = prediction.interval()[1] - prediction.mean
    label = f"95% half-width of {name}" if uncertainty else name
    if points.shape[1] > 1:
        _map(ax, points, half_width if uncertainty else prediction.mean, "Blues" if uncertainty else "viridis", label)
    else:
        along, ranking = points[:, 0].sort()
        if uncertainty:
            ax.plot(array(along), array(half_width[ranking]), color=LINE)
        else:
            band(ax, along, Prediction(*(part[ranking] for part in prediction)), "prediction, mesh size 0")
            ax.legend()
        ax.set_ylabel(label)
        _label_place(ax, model)
    title_with_point(ax, model.domain, x)
    return ax


def plot_field_error(model: Any, ax: Axes | None = None, *, t: Any = None) -> Axes:
    """The discretisation error at each point, at fidelities `t` or on the finest run's mesh. Refine at the star."""
    points, ax = _places(model), axes_or_new(ax)
    errors, label = model.discretisation_error(t), f"discretisation error of {text(model.output_name)}"
    worst = points[errors.argmax()].tolist()
    if points.shape[1] > 1:
        _map(ax, points, errors, "Oranges", label)
    else:
        along, ranking = points[:, 0].sort()
        ax.plot(array(along), array(errors[ranking]), color=LINE)
        ax.set_ylabel(label)
        _label_place(ax, model)
        worst.append(float(errors.max()))
    ax.scatter(worst[0], worst[1], s=200, marker="*", color=ACCENT, edgecolors="white", zorder=4, clip_on=False)
    return ax
