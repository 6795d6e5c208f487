"""Learn a solver's exact solution from cheap and dear runs, and choose the next run.

Names are imported on first use, so that importing the package loads no torch and changes no setting.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gpy_mufi.acquisition import IMSPEReduction, LogIMSPEReduction, PowerLawCost, imspe, propose
    from gpy_mufi.campaign import Campaign, Command
    from gpy_mufi.designs import fisher_information, initial_design
    from gpy_mufi.kernels import LiftedBrownianKernel
    from gpy_mufi.models import (
        ConvergenceWarning,
        Hyperparameters,
        MuFiGP,
        RestrictedMarginalLogLikelihood,
        Surrogate,
        Trend,
        fit_surrogate,
    )
    from gpy_mufi.problems import load_problem
    from gpy_mufi.tables import read_table

__version__ = "0.1.0"

__all__ = [
    "Campaign",
    "Command",
    "ConvergenceWarning",
    "Hyperparameters",
    "IMSPEReduction",
    "LiftedBrownianKernel",
    "LogIMSPEReduction",
    "MuFiGP",
    "PowerLawCost",
    "RestrictedMarginalLogLikelihood",
    "Surrogate",
    "Trend",
    "fisher_information",
    "fit_surrogate",
    "imspe",
    "initial_design",
    "load_problem",
    "propose",
    "read_table",
]

_TORCH_FREE = {"load_problem": "problems", "read_table": "tables"}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    homes = [_TORCH_FREE[name]] if name in _TORCH_FREE else ["kernels", "models", "acquisition", "designs", "campaign"]
    modules = (import_module(f"{__name__}.{home}") for home in homes)
    return getattr(next(module for module in modules if name in module.__all__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
