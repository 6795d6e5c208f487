"""Plots, and the HTML report. They are imported on first use, because Matplotlib is slow to load."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gpy_mufi.report.page import write_report
    from gpy_mufi.report.plots import (
        plot_convergence,
        plot_criterion,
        plot_increments,
        plot_prediction,
        plot_progress,
        plot_residuals,
        plot_slices,
    )

__all__ = [
    "plot_convergence",
    "plot_criterion",
    "plot_increments",
    "plot_prediction",
    "plot_progress",
    "plot_residuals",
    "plot_slices",
    "write_report",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{'page' if name == 'write_report' else 'plots'}"), name)
