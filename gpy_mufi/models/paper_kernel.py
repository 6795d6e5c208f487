"""The paper's covariance as a GPyTorch kernel, and the reading of one that a user may have changed."""

import copy
import math
from typing import Any, NamedTuple

import torch
from gpytorch.kernels import AdditiveKernel, Kernel, ProductKernel, ScaleKernel
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from gpy_mufi.kernels.correlation import GaussianKernel, ProductMaternKernel, input_kernel, log_constraint
from gpy_mufi.kernels.fidelity import LiftedBrownianKernel

_FIRST_LENGTHSCALE, _FIRST_ERROR_SCALE = 0.5, 0.01  # in the model's units, until a fit
_INSIDE = 1e-6  # a value is kept this share inside its constraint, whose ends have no raw value


def paper_kernel(
    family: str, d: int, order: Tensor, gamma: float | None, own_input: Kernel | None, own_fidelity: Kernel | None
) -> Kernel:
    """`variance · (R + R · K)` on scaled rows."""

    def over_inputs() -> Kernel:
        if own_input is None:
            kernel = input_kernel(family, d).double()
            kernel.raw_lengthscale.data.fill_(math.log(_FIRST_LENGTHSCALE))
            return kernel
        if own_input.active_dims is not None or own_input.batch_shape:
            raise ValueError("input_kernel sees all the inputs, so it can have neither active_dims nor a batch shape.")
        kernel = copy.deepcopy(own_input)
        kernel.active_dims = torch.arange(d)
        return kernel

    covariance, columns = over_inputs(), torch.arange(d, d + len(order))
    if own_fidelity is not None:
        _check_fidelity_kernel(own_fidelity, order, gamma)
        along: Kernel = ScaleKernel(own_fidelity, outputscale_constraint=log_constraint(), active_dims=columns)
    elif len(order):
        along = LiftedBrownianKernel(order, active_dims=columns)
        along.scale, along.gamma = _FIRST_ERROR_SCALE, 0.5 if gamma is None else gamma
        along.raw_gamma.requires_grad_(gamma is None)
    if len(order):
        covariance = AdditiveKernel(covariance, ProductKernel(over_inputs(), along))
    return ScaleKernel(covariance, outputscale_constraint=log_constraint())


def _check_fidelity_kernel(kernel: Kernel, order: Tensor, gamma: float | None) -> None:
    if not len(order) or gamma is not None or kernel.active_dims is not None:
        raise ValueError("fidelity_kernel needs a fidelity column, and goes with neither gamma nor active_dims.")
    t = torch.linspace(0, 1, 5).to(order)[:, None].expand(-1, len(order))
    values = kernel.to(t)(t, t).to_dense()
    if values.dim() != 2 or values[0].abs().max() > 1e-12 * values.abs().max():
        raise ValueError("fidelity_kernel must vanish at t = 0, where there is no error, and have no batch shape.")


class Handle(NamedTuple):
    """A positive hyperparameter, as an attribute of a module that keeps it as `raw_<name>`."""

    module: Any
    name: str

    @property
    def raw(self) -> Tensor:
        return getattr(self.module, f"raw_{self.name}")

    def get(self) -> Tensor:
        return getattr(self.module, self.name).flatten()

    def set(self, value: Tensor, clamp: bool = False) -> None:
        constraint = self.module.constraint_for_parameter_name(f"raw_{self.name}")
        if constraint is None:
            self.raw.data.copy_(value.log().view_as(self.raw))
            return
        inside = value.clamp(constraint.lower_bound * (1 + _INSIDE), constraint.upper_bound * (1 - _INSIDE))
        if not clamp and not ((constraint.lower_bound <= value) & (value <= constraint.upper_bound)).all():
            raise ValueError(f"The {self.name} {value.tolist()}, in the model's units, breaks its constraint.")
        self.raw.data.copy_(constraint.inverse_transform(inside).view_as(self.raw))

    @property
    def is_free(self) -> bool:
        """Whether no more than positivity constrains it."""
        constraint = self.module.constraint_for_parameter_name(f"raw_{self.name}")
        return constraint is None or bool((constraint.lower_bound == 0).all() and constraint.upper_bound.isinf().all())


class Reading:
    """What a `covar_module` holds of the paper's form.

    Attributes:
        handles: Those of the paper's positive hyperparameters that it has.
        along: The kernel over the fidelities, if it has one.
        family: Of its kernels over the inputs. It is None unless the fast algebra gives just what the module does.
    """

    def __init__(self, module: Kernel, d: int, m: int) -> None:
        self.handles: dict[str, Handle] = {}
        self.along: Any = None
        self.family: str | None = None
        if type(module) is not ScaleKernel or module.batch_shape:
            return
        self.handles["variance"], base = Handle(module, "outputscale"), module.base_kernel
        over_inputs = {"lengthscale": base}
        if m:
            error = base.kernels[1] if _is_pair(base, AdditiveKernel) else None
            if not _is_pair(error, ProductKernel) or not _acts_on(error.kernels[1], range(d, d + m)):  # type: ignore[union-attr]
                return
            over_inputs = {"lengthscale": base.kernels[0], "error_lengthscale": error.kernels[0]}  # type: ignore[union-attr]
            self.along = error.kernels[1]  # type: ignore[union-attr]
        self.handles |= {name: Handle(k, "lengthscale") for name, k in over_inputs.items() if k.has_lengthscale}
        if self.is_lifted_brownian:
            self.handles["error_scale"] = Handle(self.along, "scale")
        families = {_family(kernel, d) for kernel in over_inputs.values()}
        plugged = (
            type(self.along) is ScaleKernel and self.along(torch.zeros(1, d + m).to(module.outputscale)).to_dense() == 0
        )
        if len(families) == 1 and (not m or self.is_lifted_brownian or plugged):
            self.family = families.pop()

    @property
    def is_lifted_brownian(self) -> bool:
        return type(self.along) is LiftedBrownianKernel

    def entries(self) -> dict[str, Tensor]:
        """Of `theta`, by name."""
        entries = {name: handle.get().log() for name, handle in self.handles.items()}
        if self.is_lifted_brownian:
            return entries | {"gamma": self.along.raw_gamma, "error_order": self.along.order.log1p()}
        return entries if self.along is None else entries | {"custom": parameters_to_vector(self.along.parameters())}

    def learned(self) -> dict[str, Any]:
        """Whether each of those entries may move."""
        flags: dict[str, Any] = {name: handle.raw.requires_grad for name, handle in self.handles.items()}
        if self.is_lifted_brownian:
            return flags | {"gamma": self.along.raw_gamma.requires_grad}
        parameters = () if self.along is None else self.along.parameters()
        return flags | {"custom": [p.requires_grad for p in parameters for _ in range(p.numel())]}

    def assign(self, entries: dict[str, Tensor]) -> None:
        """Set the module from entries of `theta`, as nearly as its constraints allow."""
        for name, handle in self.handles.items():
            if handle.raw.requires_grad:
                handle.set(entries[name].exp(), clamp=True)
        if self.is_lifted_brownian:
            self.along.raw_gamma.data.copy_(entries["gamma"].squeeze())
        elif self.along is not None:
            parameters = list(self.along.parameters())
            for parameter, value in zip(
                parameters, entries["custom"].split([p.numel() for p in parameters]), strict=True
            ):
                parameter.data.copy_(value.view_as(parameter))


def _is_pair(kernel: Any, kind: type[Any]) -> bool:
    return type(kernel) is kind and len(kernel.kernels) == 2 and kernel.active_dims is None


def _acts_on(kernel: Any, columns: range) -> bool:
    return kernel.active_dims is not None and kernel.active_dims.tolist() == list(columns)


def _family(kernel: Any, d: int) -> str | None:
    if type(kernel) not in (GaussianKernel, ProductMaternKernel) or not _acts_on(kernel, range(d)):
        return None
    if kernel.lengthscale.numel() != d:
        return None
    return "gaussian" if type(kernel) is GaussianKernel else f"matern{round(2 * kernel.nu)}2"
