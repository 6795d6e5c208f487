"""How release 0.1.0 stored whole models, so that `torch.load` still opens them."""

import sys
from types import ModuleType
from typing import Any

# A model stored its cache too. That is dropped on loading, so these need only exist.
_CACHED = {
    "gpy_mufi.models.covariance": ("Covariance", "PluggedKernel"),
    "gpy_mufi.models.derivatives": ("Block",),
    "gpy_mufi.models.kriging": ("Kriging",),
    "gpy_mufi.models.likelihood": ("RestrictedLikelihood", "Runs"),
    "gpy_mufi.models.posterior": ("Posterior", "PointFeatures", "Update"),
}


class _Dropped:
    """Takes any stored state, and keeps none."""

    def __new__(cls, *fields: Any) -> "_Dropped":
        return super().__new__(cls)

    def __setstate__(self, state: Any) -> None:
        pass


def upgraded_attributes(state: dict[str, Any]) -> dict[str, Any]:
    """A whole model's attributes as they are now."""
    state = state | {"_cache": {}}
    if "_names" in state:
        (names, state["output_name"]), domain = state.pop("_names"), state["_modules"]["domain"]
        domain.given_names = None if names == domain.names else names
    return state


def register_old_names(trend: type, surrogate_list: type) -> None:
    """The arguments are the public classes that have moved."""
    moved = {"gpy_mufi.models.trend": {"Trend": trend}, "gpy_mufi.models.surrogate": {"SurrogateList": surrogate_list}}
    names: dict[str, dict[str, Any]] = {module: dict.fromkeys(found, _Dropped) for module, found in _CACHED.items()}
    for module, members in (names | moved).items():
        vars(sys.modules.setdefault(module, ModuleType(module))).update(members)
