"""Covariance terms made from a user's GPyTorch kernels. Their derivatives come from autograd."""

import copy

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gpy_mufi.kriging.pairs import KernelSpec, Pairs
from gpy_mufi.kriging.parameters import IDENTITY, LENGTHSCALE_BOUNDS, Parameter, Values
from gpy_mufi.kriging.term import Term


class KernelFunction(torch.nn.Module):
    """A copy of a kernel, as a function of its raw parameters."""

    def __init__(self, kernel: Kernel) -> None:
        super().__init__()
        self.kernel = copy.deepcopy(kernel)
        self.kernel.active_dims = None
        self.shapes = {name: value.shape for name, value in self.named_parameters()}
        self.size = sum(shape.numel() for shape in self.shapes.values())

    def forward(self, first: Tensor, second: Tensor) -> Tensor:
        return self.kernel(first, second).to_dense()

    def at(self, raws: Tensor, first: Tensor, second: Tensor) -> Tensor:
        """The kernel matrix at each of `b x size` vectors of raw parameters."""
        results = []
        for raw in raws:
            parts = raw.split([shape.numel() for shape in self.shapes.values()])
            values = {name: part.view(shape) for (name, shape), part in zip(self.shapes.items(), parts, strict=True)}
            results.append(torch.func.functional_call(self, values, (first, second)))
        return torch.stack(results)


class CustomError(Term):
    """`R(x, x'; error_lengthscale)` times a kernel over the fidelities, whose raw parameters are `custom`."""

    def __init__(self, spec: KernelSpec, kernel: Kernel) -> None:
        super().__init__(spec)
        self.function = KernelFunction(kernel)
        self.parameters = {
            "error_lengthscale": Parameter("input", -0.7, 1.2, LENGTHSCALE_BOUNDS, "lengthscale"),
            "custom": Parameter(self.function.size, 0.0, 10.0, (-35.0, 20.0), link=IDENTITY),
        }

    def formula(self, values: Values, pairs: Pairs) -> Tensor:
        over_t = self.function.at(values["custom"], pairs.first.t, pairs.second.t)
        return pairs.correlation(values["error_lengthscale"]) * over_t


class WholeKernel(Term):
    """Any kernel of whole rows, divided by `variance`. It is a frozen copy, so it has no parameters in `theta`."""

    is_error = False

    def __init__(self, spec: KernelSpec, kernel: Kernel, variance: Tensor) -> None:
        super().__init__(spec)
        self.kernel = copy.deepcopy(kernel).requires_grad_(False)
        self.variance = variance.detach()
        self.parameters = {}

    def formula(self, values: Values, pairs: Pairs) -> Tensor:
        return self.kernel(pairs.first.z, pairs.second.z).to_dense()[None] / self.variance
