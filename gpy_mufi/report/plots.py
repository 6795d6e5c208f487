"""Plots of the exact solution and of a campaign. Each draws on the axes given, or on new ones, and returns them.

`along` and `fidelity` choose an input and a fidelity, by name or by number from 0. `at` holds the inputs that the plot
keeps fixed, by default the centre of the box.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.ticker import LogFormatter

from gpy_mufi.acquisition import propose
from gpy_mufi.acquisition.cost import Cost, cost_of
from gpy_mufi.acquisition.goals import criterion_for
from gpy_mufi.campaign import Campaign
from gpy_mufi.models.domain import Levels
from gpy_mufi.models.sensitivity import sobol_indices
from gpy_mufi.report.canvas import ACCENT, GREY, LINE, View, array, axes_or_new, band, text
from gpy_mufi.report.results import kept_left_out

_MOST_ROWS, _STRIP = 120, 0.04  # of a map, and the height of a listed level's row as a share of it


def _runs(ax: Axes, view: View, x: Any, y: Any, label: str | None = None) -> None:
    """Coloured by fidelity, with the finest darkest."""
    if view.runs_t is None:
        ax.scatter(x, y, s=22, color=GREY, label=label, zorder=3)
        return
    dots = ax.scatter(
        x, y, s=22, c=array(view.runs_t), cmap="viridis", edgecolors="white", lw=0.4, label=label, zorder=3
    )
    ax.figure.colorbar(dots, ax=ax, label=view.t_label)


def plot_prediction(model: Any, ax: Axes | None = None, *, along: int | str = 0, at: Any = None) -> Axes:
    """The exact solution along one input, with its 95% band. With one input, the runs too, coloured by fidelity."""
    view = View(model, along, at=at)
    view.need(inputs=True)
    ax, x = axes_or_new(ax), view.line(200)
    allowed, label = view.allowed(x), "prediction, mesh size 0"
    if view.input.levels is None:
        band(ax, x[:, view.i].masked_fill(~allowed, math.nan), model.predict(x), label)
    else:
        prediction = model.predict(x[allowed])
        reach = np.abs([array(end - prediction.mean) for end in prediction.interval()])
        ax.errorbar(array(x[allowed, view.i]), array(prediction.mean), reach, fmt="D", color=LINE, label=label)
    if view.domain.d == 1:
        _runs(ax, view, array(view.runs_x[:, 0]), array(view.runs_y), "runs")
        ax.legend()
    else:  # runs lie off the slice, so only their positions are marked
        ax.plot(
            array(view.runs_x[:, view.i]),
            [0.02] * len(view.runs_y),
            "|",
            color=GREY,
            transform=ax.get_xaxis_transform(),
        )
    view.label_input(ax)
    ax.set_ylabel(view.y_label)
    if model.has_log_outputs:
        ax.set_yscale("log")
    return ax


def plot_slices(model: Any, axes: Sequence[Axes] | None = None, *, at: Any = None) -> list[Axes]:
    """`plot_prediction` along each input in turn."""
    view = View(model)
    view.need(inputs=True)
    d = view.domain.d
    if axes is None:
        import matplotlib.pyplot as plt

        columns, rows = min(d, 3), math.ceil(d / 3)
        figure = plt.figure(figsize=(3.5 * columns + 1, 3 * rows), layout="constrained")
        axes = [figure.add_subplot(rows, columns, i + 1) for i in range(d)]
    if len(panels := list(np.ravel(np.array(axes, dtype=object)))) < d:
        raise ValueError(f"Give one set of axes for each of the {d} inputs, not {len(panels)}.")
    for ax in panels[1:d]:
        if not ax.get_shared_y_axes().joined(ax, panels[0]):
            ax.sharey(panels[0])
    return [plot_prediction(model, ax, along=i, at=at) for i, ax in enumerate(panels[:d])]


def _strips(levels: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A map's rows with blank ones on either side, so that each is a thin strip at its level."""
    gaps = np.diff(levels, prepend=-np.inf, append=np.inf)
    margins = np.minimum(np.minimum(gaps[:-1], gaps[1:]) / 2.01, _STRIP * levels[-1])
    blank = np.full_like(rows, np.nan)
    heights = (levels[:, None] + margins[:, None] * [-1, 0, 1]).ravel()
    return heights, np.stack([blank, rows, blank], 1).reshape(len(heights), -1)


def plot_criterion(
    model: Any,
    cost: Cost,
    ax: Axes | None = None,
    *,
    along: int | str = 0,
    fidelity: int | str = 0,
    levels: Levels | None = None,
    goal: Mapping[str, Any] | None = None,
) -> Axes:
    """The gain per cost of the runs that can be made, relative to the next run's, in the slice through it."""
    view = View(model, along, fidelity)
    view.need(inputs=True, fidelities=True)
    ax, domain, best = axes_or_new(ax), view.domain, propose(model, cost, levels=levels, goal=goal)[0]
    view.at, column = best[domain.input_columns], domain.fidelity_columns[view.j]
    lower, upper = model.bounds[:, column].tolist()
    t = torch.from_numpy(np.geomspace(max(lower, upper / 1000), upper, 50)).to(best)
    t = torch.cat([t, best[column, None], view.all_t[:, view.j].unique()[:60].clamp(t[0], t[-1])]).unique()  # ridges
    t = t if (allowed := view.levels(levels)) is None else allowed[:: 1 + len(allowed) // _MOST_ROWS]
    x = view.line(80)
    X = domain.rows(x.expand(len(t), -1, -1), best[domain.fidelity_columns])
    X[..., column] = t[:, None]
    with torch.no_grad():
        criterion, rows = criterion_for(goal, model), torch.cat([best[None], X.flatten(0, 1)])
        log_gain = torch.cat([criterion(part[:, None]) for part in rows.split(512)]) - cost_of(cost, domain, rows).log()
        share = (log_gain[1:] - log_gain[0]).exp().view(X.shape[:2]).masked_fill(~view.allowed(x), math.nan)
    heights, shades = (array(t), array(share)) if allowed is None else _strips(array(t), array(share))
    mesh = ax.pcolormesh(array(x[:, view.i]), heights, shades, cmap="Blues", vmin=0, shading="nearest", rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label="gain per cost, relative to the next run")
    ax.scatter(
        array(view.runs_x[:, view.i]), array(view.all_t[:, view.j]), s=14, color="black", label="runs", clip_on=False
    )
    star = (float(view.at[view.i]), float(best[column]))
    ax.scatter(*star, s=200, marker="*", color=ACCENT, edgecolors="white", label="next run", zorder=4, clip_on=False)
    view.label_input(ax)
    ax.set_ylabel(view.t_label)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    return ax


def plot_residuals(model: Any, ax: Axes | None = None) -> Axes:
    """Leave-one-out errors in standard deviations. About 19 in 20 should lie in the band."""
    view = View(model)
    ax, check = axes_or_new(ax), kept_left_out(model)
    ax.axhspan(-1.96, 1.96, color=LINE, alpha=0.12, linewidth=0)
    ax.axhline(0, color=GREY, linewidth=0.8)
    _runs(ax, view, array(check.mean), array(check.residuals))
    ax.set(xlabel=f"{view.y_label}, predicted without the run", ylabel="error in standard deviations")
    ax.set_title(f"{check.coverage():.0%} inside the 95% interval", fontsize=10)
    return ax


def plot_sobol(model: Any, ax: Axes | None = None) -> Axes:
    """Each input's share of the exact solution's variance, alone and in total, with 95% intervals."""
    found, ax = sobol_indices(model), axes_or_new(ax)
    ranking = array(found.total.mean.argsort())
    rows = np.arange(len(ranking))
    for shift, index, colour, label in ((0.2, found.first, LINE, "alone"), (-0.2, found.total, GREY, "in total")):
        reach = array(index.interval()[1] - index.mean)[ranking]
        ax.barh(rows + shift, array(index.mean)[ranking], 0.38, xerr=reach, color=colour, label=label)
    ax.set_yticks(rows, [text(found.inputs[i]) for i in ranking])
    ax.set(xlabel=f"share of the variance of {text(model.output_name)}", xlim=(0, 1))
    ax.legend(loc="lower right")
    return ax


def plot_progress(campaign: Campaign, ax: Axes | None = None, *, output: int | str = 0) -> Axes:
    """One output's estimated RMSE against the cost spent."""
    history = campaign.history()
    name = output if isinstance(output, str) else campaign.outputs[output]
    if not history or name not in history[-1][1]:
        raise ValueError(f"The campaign has no estimate for {name!r}. Its outputs are {campaign.outputs}.")
    ax = axes_or_new(ax)
    ax.plot([spent for spent, _ in history], [rmse[name] for _, rmse in history], "o-", color=LINE, markersize=3)
    ax.set(xlabel="cost spent", ylabel=f"estimated RMSE of {text(name)}", yscale="log")
    ax.yaxis.set_minor_formatter(LogFormatter(minor_thresholds=(1.2, 0.4)))
    return ax
