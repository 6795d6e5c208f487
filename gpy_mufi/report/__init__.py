"""Plots, and the HTML report. They are imported on first use, because Matplotlib is slow to load."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from gpy_mufi.report.convergence_plots import plot_convergence, plot_error, plot_increments
    from gpy_mufi.report.field_plots import plot_field, plot_field_error
    from gpy_mufi.report.page import write_report
    from gpy_mufi.report.plots import (
        plot_criterion,
        plot_prediction,
        plot_progress,
        plot_residuals,
        plot_slices,
        plot_sobol,
    )

__all__ = [
    "plot_convergence",
    "plot_criterion",
    "plot_error",
    "plot_field",
    "plot_field_error",
    "plot_increments",
    "plot_prediction",
    "plot_progress",
    "plot_residuals",
    "plot_slices",
    "plot_sobol",
    "write_report",
]

_HOMES = ("plots", "convergence_plots", "field_plots", "page")


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    modules = (import_module(f"{__name__}.{home}") for home in _HOMES)
    return getattr(next(module for module in modules if hasattr(module, name)), name)
