"""Kernels, priors, constraints and transforms as plain data: the name of the class, and its constructor's arguments."""

import inspect
from importlib import import_module
from typing import Any

import torch
from botorch.models.transforms.input import InputTransform, Warp
from botorch.models.transforms.outcome import OutcomeTransform
from gpytorch.constraints import Interval
from gpytorch.kernels import AdditiveKernel, Kernel, ProductKernel
from gpytorch.priors import Prior
from gpytorch.utils.transforms import inv_sigmoid, inv_softplus
from torch import Tensor

# A file can name only classes of these kinds, from these modules, and these functions.
_KINDS = (Kernel, Prior, Interval, InputTransform, OutcomeTransform)
_MODULES = (
    "gpy_mufi.kernels.correlation",
    "gpy_mufi.kernels.fidelity",
    "gpytorch.kernels",
    "gpytorch.priors",
    "gpytorch.constraints",
    "botorch.models.transforms.input",
    "botorch.models.transforms.outcome",
)
_FUNCTIONS = {
    function.__name__: function for function in (torch.exp, torch.log, torch.sigmoid, inv_sigmoid, inv_softplus)
}


def _known_class(name: str) -> type | None:
    candidates = (getattr(import_module(module), name, None) for module in _MODULES)
    return next((cls for cls in candidates if isinstance(cls, type) and issubclass(cls, _KINDS)), None)


def describe(value: Any) -> Any:
    """The plain data from which `build` makes an equal object. Its parameters are left to the state dict."""
    if value is None or isinstance(value, bool | int | float | str | Tensor):
        return value
    if isinstance(value, list | tuple):
        return {"$size" if isinstance(value, torch.Size) else "$list": [describe(entry) for entry in value]}
    if value in _FUNCTIONS.values():
        return {"$function": value.__name__}
    if _known_class(type(value).__name__) is not type(value):
        raise TypeError(f"{type(value).__name__} is not a class of GPyTorch, BoTorch or this package")
    if isinstance(value, AdditiveKernel | ProductKernel):
        return {
            "$class": type(value).__name__,
            "kernels": [describe(kernel) for kernel in value.kernels],
            "options": {},
        }
    return {"$class": type(value).__name__, "options": {name: describe(v) for name, v in _arguments(value).items()}}


def _arguments(value: Any) -> dict[str, Any]:
    """The constructor arguments of a kernel, prior, constraint or transform, as read from its attributes."""
    if isinstance(value, torch.nn.ModuleDict):  # a chain of transforms
        return dict(value)
    names = list(inspect.signature(type(value).__init__).parameters)[1:]
    if isinstance(value, Kernel):
        names.append("active_dims")
        if value.has_lengthscale:
            names += ["ard_num_dims", "lengthscale_prior", "lengthscale_constraint"]
    arguments = {}
    for name in names:
        # These libraries keep an argument on its raw parameter, under its name, or privately.
        keys = [key for key in (f"raw_{name}", name, f"_{name}") if hasattr(value, key) and key != "raw_scale"]
        entries = [getattr(value, key) for key in keys if not inspect.ismethod(getattr(value, key))]
        if not entries or isinstance(entries[0], torch.nn.Softplus) or name == "initial_value":
            continue
        is_index = name in ("indices", "active_dims") and isinstance(entries[0], Tensor)
        arguments[name] = entries[0].tolist() if is_index else entries[0]
    if isinstance(value, Warp):  # which keeps its width in a transform of its own
        arguments["d"] = _arguments(next(part for part in value.children() if isinstance(part, InputTransform)))["d"]
    if isinstance(value, Interval) and not value.enforced:
        arguments["transform"] = None
    if hasattr(value, "raw_scale") and "num_fidelities" in names:
        arguments["num_fidelities"] = value.raw_scale.shape[-1]
    return arguments


def build(described: Any) -> Any:
    """The inverse of `describe`."""
    if not isinstance(described, dict):
        return described
    if "$size" in described or "$list" in described:
        return (
            torch.Size(described["$size"]) if "$size" in described else [build(entry) for entry in described["$list"]]
        )
    if "$function" in described:
        return _FUNCTIONS[described["$function"]]
    cls = _known_class(described["$class"])
    if cls is None:
        raise TypeError(f"{described['$class']} is not a class that a model may hold")
    return cls(
        *map(build, described.get("kernels", ())), **{name: build(v) for name, v in described["options"].items()}
    )
