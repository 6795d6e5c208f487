"""The Gaussian process models and their fitting."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gpy_mufi.kriging.trend import Trend
from gpy_mufi.models.diagnostics import ConvergenceWarning
from gpy_mufi.models.distribution import Prediction
from gpy_mufi.models.fitting import fit_surrogate
from gpy_mufi.models.likelihood import RestrictedMarginalLogLikelihood
from gpy_mufi.models.mufigp import Hyperparameters, MuFiGP
from gpy_mufi.models.outputs import SurrogateList
from gpy_mufi.models.sensitivity import SobolIndices, sobol_indices
from gpy_mufi.models.summary import Summary
from gpy_mufi.models.surrogate import Surrogate
from gpy_mufi.models.validation import Validation
from gpy_mufi.serialisation.legacy import register_moved_names
from gpy_mufi.serialisation.saving import load_model

if TYPE_CHECKING:
    from gpy_mufi.fields.fitting import fit_field
    from gpy_mufi.fields.model import FieldModel

__all__ = [
    "ConvergenceWarning",
    "FieldModel",
    "Hyperparameters",
    "MuFiGP",
    "Prediction",
    "RestrictedMarginalLogLikelihood",
    "SobolIndices",
    "Summary",
    "Surrogate",
    "SurrogateList",
    "Trend",
    "Validation",
    "fit_field",
    "fit_surrogate",
    "load_model",
    "sobol_indices",
]

# Fields are built on these models, so their public names are imported on first use.
_FIELDS = {"FieldModel": "gpy_mufi.fields.model", "fit_field": "gpy_mufi.fields.fitting"}


def __getattr__(name: str) -> Any:
    if name not in _FIELDS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_FIELDS[name]), name)


register_moved_names()
