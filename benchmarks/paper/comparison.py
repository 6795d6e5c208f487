"""The methods that the paper compares, and how their results are set side by side."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks import methods
from benchmarks.paper.stacking import stacking
from benchmarks.paper.tasks import Study
from benchmarks.runner import Record, geometric_mean, pick

# AL is active learning, OS a one-shot design, LBM the lifted Brownian kernel and BM the plain one.
MULTI_FIDELITY = ("AL LBM", "AL BM", "OS LBM", "OS BM")


def run_method(study: Study, method: str, seed: int) -> Record:
    """`method` is one of `MULTI_FIDELITY`, `SF n` for one mesh and n runs, `stacking` or `default`."""
    if method in MULTI_FIDELITY:
        gamma = None if method.endswith("LBM") else 0.5
        return methods.plain(study.task, seed, active=method.startswith("AL"), gamma=gamma, **study.options)
    if method.startswith("SF"):
        trend = study.options.get("trend")
        return methods.single_fidelity(
            study.task, seed, int(method[3:]), study.initial, **{"trend": trend} if trend else {}
        )
    return {"stacking": stacking, "default": methods.default}[method](study.task, seed)


def rmse(records: list[Record], method: str, **match: Any) -> float:
    return geometric_mean(pick(records, "rmse", method=method, **match))


def plot_spread(ax: Axes, records: list[Record], names: list[str], key: str = "method", **match: Any) -> None:
    ax.boxplot([pick(records, "rmse", **{key: name}, **match) for name in names], tick_labels=names, showfliers=True)
    ax.set_yscale("log")
    ax.tick_params("x", labelrotation=60, labelsize=8)


def plot_progress(ax: Axes, records: list[Record], names: list[str], **match: Any) -> None:
    """The geometric mean over the repetitions, with their range."""
    for name in names:
        traces = [np.array(r["trace"]) for r in records if r["method"] == name and match.items() <= r.items()]
        if not traces or max(map(len, traces)) < 2:
            continue
        costs = np.linspace(max(trace[0, 0] for trace in traces), max(trace[-1, 0] for trace in traces), 60)
        errors = np.array([trace[np.searchsorted(trace[:, 0], costs, "right") - 1, 1] for trace in traces])
        (line,) = ax.plot(costs, np.exp(np.log(errors).mean(0)), label=name)
        ax.fill_between(costs, errors.min(0), errors.max(0), color=line.get_color(), alpha=0.1, linewidth=0)
    ax.set(yscale="log", xlabel="cost")
    if ax.lines:
        ax.legend(fontsize=7, ncols=2)


def save(figure: Figure, path: Path) -> None:
    figure.savefig(path, dpi=90)
    print(f"Figure: {path}\n")
