"""Plots against the mesh size, at one set of inputs: `at`, by default those with the largest discretisation error.

`levels` holds the sizes that can be run, as for `propose`, and nothing is drawn between them. With `dimension`, the
size h is also shown as the cell count h^-dimension.
"""

import math
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter, NullLocator
from torch import Tensor

from gpy_mufi.models.domain import Levels
from gpy_mufi.report.canvas import ACCENT, GREY, LINE, View, array, axes_or_new, band, title_with_point
from gpy_mufi.report.results import classical, spread_of_inputs

_SERIES = 3  # so many runs at one input show its convergence without the model's help
_TICK_GAP = 0.11  # of the axis, between two cell counts


class _Series(View):
    """The runs as seen from one set of inputs.

    Attributes:
        here: The runs that are at those inputs, coarsest first.
        moved: Whether each run is elsewhere, or has error from other fidelities.
        values: Each run's output, moved here by the model where that is needed.
    """

    def __init__(self, model: Any, fidelity: int | str, at: Any) -> None:
        super().__init__(model, fidelity=fidelity, at=at)
        self.need(fidelities=True)
        self.sizes = self.all_t[:, self.j]
        if at is None and self.domain.d:
            points, counts = self.runs_x.unique(dim=0, return_counts=True)
            x = points[counts >= _SERIES] if counts.max() >= _SERIES else spread_of_inputs(model, 256)
            errors = model.predict(x, self.only(self.sizes.median()[None])).mean - model.predict(x).mean
            self.at = x[errors.abs().argmax()]
        here = (self.runs_x == self.at).all(-1).nonzero()[:, 0]
        self.here = here[self.sizes[here].argsort(descending=True)]
        self.moved = torch.ones_like(self.sizes, dtype=torch.bool)
        self.moved[here] = self.domain.m > 1
        shift = self.predict(self.sizes).mean - model.predict(self.runs_x, self.all_t).mean
        self.values = self.runs_y + shift * self.moved

    def only(self, sizes: Tensor) -> Tensor:
        """Fidelities with the chosen one at these sizes, and the others at 0."""
        t = sizes.new_zeros(len(sizes), self.domain.m)
        t[:, self.j] = sizes
        return t

    def predict(self, sizes: Tensor) -> Any:
        return self.model.predict(self.at[None], self.only(sizes))

    def drawn_sizes(self, levels: Levels | None) -> Tensor:
        """From 0 to the coarsest run."""
        sizes, allowed = torch.linspace(0, float(self.sizes.max()), 200).to(self.at), self.levels(levels)
        if allowed is not None:
            sizes = torch.cat([sizes[sizes < allowed.min()], allowed[allowed <= sizes[-1]]])
        return torch.cat([sizes, self.sizes]).unique()

    def draw_runs(self, ax: Axes, values: Tensor) -> None:
        hollow: dict[str, Any] = {"color": GREY, "fillstyle": "none", "markersize": 4, "label": "runs, moved here"}
        for which, style in ((self.moved, hollow), (~self.moved, {"color": "black", "markersize": 5, "label": "runs"})):
            if which.any():
                ax.plot(array(self.sizes[which]), array(values[which]), "o", **style)

    def finish(self, ax: Axes, y_label: str, dimension: float | None = None) -> Axes:
        ax.set(xlabel=self.t_label, ylabel=y_label)
        title_with_point(ax, self.domain, self.at)
        if dimension:
            self._count_cells(ax, dimension)
        return ax

    def _count_cells(self, ax: Axes, dimension: float) -> None:
        ticks: list[float] = []
        ax.autoscale_view()
        scale = math.log if ax.get_xscale() == "log" else float
        gap = _TICK_GAP * (scale(ax.get_xlim()[1]) - scale(ax.get_xlim()[0]))
        for size in self.sizes[self.sizes > 0].unique().tolist():
            if not ticks or scale(size) - scale(ticks[-1]) > gap:
                ticks.append(size)
        top = ax.secondary_xaxis("top")
        top.set_xticks(ticks, [f"{round(size**-dimension):,}" for size in ticks], fontsize=8)
        top.xaxis.set_minor_locator(NullLocator())
        top.set_xlabel("cells", fontsize=8)


def plot_convergence(
    model: Any,
    ax: Axes | None = None,
    *,
    fidelity: int | str = 0,
    at: Any = None,
    levels: Levels | None = None,
    dimension: float | None = None,
) -> Axes:
    """The output against mesh size at one point, down to the extrapolated value.

    Runs at other inputs, or with error from other fidelities, are moved there by the model, and drawn hollow.
    """
    series = _Series(model, fidelity, at)
    ax, sizes = axes_or_new(ax), series.drawn_sizes(levels)
    band(ax, sizes, series.predict(sizes), "model")
    series.draw_runs(ax, series.values)
    exact = model.predict(series.at[None])
    reach = np.abs([array(end - exact.mean) for end in exact.interval()])
    ax.errorbar([0], array(exact.mean), reach, fmt="D", color=ACCENT, capsize=4, label="extrapolated", zorder=4)
    if found := classical(model):
        ax.plot(0, found.value, "x", color="black", label="Richardson", zorder=5)
    ax.legend()
    return series.finish(ax, series.y_label, dimension)


def plot_error(
    model: Any, ax: Axes | None = None, *, fidelity: int | str = 0, at: Any = None, dimension: float | None = None
) -> Axes:
    """Each run's distance from the extrapolated value against its mesh size, on log scales, with the finer runs' slope.

    The shade is the extrapolated value's own 95% uncertainty. An error inside it cannot be told.
    """
    series = _Series(model, fidelity, at)
    exact = model.predict(series.at[None])
    ax, errors = axes_or_new(ax), (series.values - exact.mean).abs()
    shown = (series.sizes > 0) & (errors > 0)
    series.draw_runs(ax, errors.masked_fill(~shown, math.nan))
    if shown.any():
        ax.set(xscale="log", yscale="log")
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter(NullFormatter())
        _slope(ax, array(series.sizes[shown]), array(errors[shown]))
        doubt, (low, high) = float(exact.interval()[1] - exact.mean), ax.get_ylim()
        ax.axhspan(min(low, doubt / 2), doubt, color=ACCENT, alpha=0.12, linewidth=0, label="cannot be told")
        ax.set_ylim(max(min(low, doubt / 2), low / 30), max(high, doubt))
    ax.legend()
    return series.finish(ax, f"error of {series.y_label}", dimension)


def _slope(ax: Axes, sizes: np.ndarray, errors: np.ndarray) -> None:
    """A line through the finer half of the meshes, or the finest three."""
    levels = np.unique(sizes)
    finer = levels[: max(_SERIES, len(levels) // 2)]
    if len(finer) > 1:
        typical = [np.median(errors[sizes == size]) for size in finer]
        slope, height = np.polyfit(np.log(finer), np.log(typical), 1)
        ax.plot(finer, np.exp(height) * finer**slope, color=LINE, label=f"slope {slope:.2f}")


def plot_increments(model: Any, ax: Axes | None = None, *, fidelity: int | str = 0, at: Any = None) -> Axes:
    """The change in the output from each mesh to the next finer one. Bars of one sign mean smooth convergence.

    They are the runs' own where three or more share their inputs, and otherwise the model's between the levels run.
    """
    series = _Series(model, fidelity, at)
    ax, observed = axes_or_new(ax), len(series.here) >= _SERIES and series.domain.m == 1
    sizes = series.sizes[series.here] if observed else series.sizes.unique().flip(0)
    steps = array((series.runs_y[series.here] if observed else series.predict(sizes).mean).diff())
    ax.vlines(array(sizes[1:]), 0, steps, color=np.where(steps >= 0, LINE, ACCENT).tolist(), linewidth=3)
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.set_xlim(left=0)
    return series.finish(ax, f"{'change' if observed else 'modelled change'} in {series.y_label} on refining")
