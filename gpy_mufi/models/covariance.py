"""The prior covariance of runs, as a function of one vector of unconstrained parameters.

Relative to the process variance it is, with `w_j = (t_j t'_j)^order_j`,

    R(x, x'; lengthscale)                                                       the exact solution
    + R(x, x'; error_lengthscale) · K_γ(t, t'; error_order)                     the rough error
    + (1 + R(x, x'; smooth_lengthscale)) / 2                                    the smooth error
      · Σ_j smooth_scale_j · [w_j · exp(−bend |t − t'|² / 2) + slow_j · √w_j]

The paper's model ends after the second line. The smooth error is the leading term of an error expansion, bent by the
higher ones, plus a small term of half the order: the kind that coarse meshes hide and fine ones reveal.
"""

import copy
import itertools
from collections.abc import Callable, Mapping
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gpy_mufi.kernels.correlation import correlation, distances
from gpy_mufi.kernels.fidelity import lifted_brownian, safe_log, sum_last


class PluggedKernel(torch.nn.Module):
    """A copy of a user's fidelity kernel, as a function of its raw parameters."""

    def __init__(self, kernel: Kernel) -> None:
        super().__init__()
        self.kernel = copy.deepcopy(kernel)
        self.kernel.active_dims = None
        self.shapes = {name: value.shape for name, value in self.named_parameters()}

    def forward(self, t1: Tensor, t2: Tensor) -> Tensor:
        return self.kernel(t1, t2).to_dense()

    def at(self, raw: Tensor, t1: Tensor, t2: Tensor) -> Tensor:
        parts = raw.split([shape.numel() for shape in self.shapes.values()])
        values = {name: part.view(shape) for (name, shape), part in zip(self.shapes.items(), parts, strict=True)}
        return torch.func.functional_call(self, values, (t1, t2))


class Covariance:
    """A form of the covariance, and the layout of its parameter vector `theta`.

    `theta` holds logarithms, except for the logit of gamma, log(1 + order) and the raw parameters of a plugged-in
    kernel.
    """

    def __init__(self, family: str, d: int, m: int, smooth: bool = False, plugged: Kernel | None = None) -> None:
        self.family, self.d, self.m = family, d, m
        self.smooth = smooth and m > 0
        self.plugged = None if plugged is None else PluggedKernel(plugged)
        sizes = {"variance": 1, "nugget": 1, "lengthscale": d}
        if plugged is not None:
            sizes |= {"error_lengthscale": d, "plugged": sum(value.numel() for value in plugged.parameters())}
        elif m:
            sizes |= {"error_lengthscale": d, "error_scale": m, "gamma": 1, "error_order": m}
        if self.smooth:
            sizes |= {"smooth_lengthscale": d, "smooth_scale": m, "bend": 1, "slow": m, "order": m}
        self.sizes = sizes
        stops = itertools.accumulate(sizes.values())
        self.slices = {name: slice(stop - sizes[name], stop) for name, stop in zip(sizes, stops, strict=True)}
        self.size = sum(sizes.values())

    def vector(self, values: Mapping[str, Any], like: Tensor, default: float = 0.0) -> Tensor:
        """A vector in this layout from values by name. Names that this form lacks are ignored."""
        theta = like.new_full((self.size,), default)
        for name, where in self.slices.items():
            if name in values:
                theta[where] = torch.as_tensor(values[name], dtype=like.dtype, device=like.device).flatten()
        return theta

    def natural(self, theta: Tensor) -> dict[str, Tensor]:
        """The parameters themselves by name, from a `b x k` batch of vectors."""
        inverse: dict[str, Callable[[Tensor], Tensor]]
        inverse = {"gamma": torch.sigmoid, "order": torch.expm1, "error_order": torch.expm1, "plugged": torch.clone}
        return {name: inverse.get(name, torch.exp)(theta[:, where]) for name, where in self.slices.items()}

    def diagonal(self, values: Mapping[str, Tensor], t: Tensor) -> Tensor:
        """The variance at `n x m` fidelities, as `b x n`. It is the same for all inputs."""
        if not self.m:
            return t.new_ones(len(values["variance"]), len(t))
        if self.plugged is not None:
            return 1 + self.plugged.at(values["plugged"][0], t[:, None], t[:, None]).view(1, -1)
        p, log_t = {name: value[:, None] for name, value in values.items()}, safe_log(t)
        logs = p["error_scale"].log() + 2 * p["error_order"] * log_t
        total = (p["gamma"] * (logs / p["gamma"]).logsumexp(-1, keepdim=True)).exp().squeeze(-1)
        if not self.smooth:
            return 1 + total
        u = torch.exp(p["order"] * log_t)
        return 1 + total + sum_last(p["smooth_scale"] * u * (u + p["slow"]))

    def __call__(self, values: Mapping[str, Tensor], z1: Tensor, z2: Tensor) -> Tensor:
        """The `b x c x n1 x n2` covariance between scaled rows `c x n1 x (d + m)` and `c x n2 x (d + m)`.

        The batch shares the lengthscale of the exact solution.
        """
        h = distances(self.family, z1[..., : self.d], z2[..., : self.d])
        total = correlation(self.family, h, values["lengthscale"][:1, None])
        t1, t2 = z1[..., self.d :], z2[..., self.d :]
        if not self.m or not (t1.requires_grad or t1.any()):  # the exact solution has no error
            return total.expand(len(values["variance"]), -1, -1, -1)
        shape = correlation(self.family, h, values["error_lengthscale"][:, None])
        if self.plugged is not None:
            return total + shape * self.plugged.at(values["plugged"][0], t1, t2)
        (levels1, index1), (levels2, index2) = _levels(t1), _levels(t2)
        rough, *smooth = (
            _spread(_spread(part, -1, index2), -2, index1) for part in self._along(values, levels1, levels2)
        )
        total = total.addcmul(shape, rough)
        if not self.smooth:
            return total
        return total.addcmul(smooth[0], 1 + correlation(self.family, h, values["smooth_lengthscale"][:, None]))

    def smooth_error(self, values: Mapping[str, Tensor], z1: Tensor, z2: Tensor) -> Tensor:
        """The smooth error's part of the covariance alone, in the same shapes."""
        h = distances(self.family, z1[..., : self.d], z2[..., : self.d])
        along = self._along(values, z1[..., self.d :], z2[..., self.d :])[1]
        return along * (1 + correlation(self.family, h, values["smooth_lengthscale"][:, None]))

    def _along(self, values: Mapping[str, Tensor], t1: Tensor, t2: Tensor) -> list[Tensor]:
        """The factors that depend on fidelities alone: the rough error's, and the smooth error's if there is one."""
        t1, t2 = t1.unsqueeze(-2), t2.unsqueeze(-3)
        p = {name: value[:, None, None, None] for name, value in values.items()}
        rough = lifted_brownian(t1, t2, p["error_scale"], p["error_order"], p["gamma"])
        if not self.smooth:
            return [rough]
        root = torch.exp(p["order"] / 2 * safe_log(t1)) * torch.exp(p["order"] / 2 * safe_log(t2))
        bent = torch.exp(-p["bend"] / 2 * sum_last((t1 - t2).square()).unsqueeze(-1))
        return [rough, sum_last(p["smooth_scale"] / 2 * root * p["slow"].addcmul(root, bent))]


def _levels(t: Tensor) -> tuple[Tensor, Tensor | None]:
    """The distinct rows of `1 x n x m` fidelities and each row's place among them, where that saves work."""
    if len(t) > 1 or t.shape[1] < 32 or t.requires_grad:
        return t, None
    key = t[0, :, 0].unique(return_inverse=True)[1]
    for column in t[0, :, 1:].T:
        key = (key * len(key) + column.unique(return_inverse=True)[1]).unique(return_inverse=True)[1]
    return t.new_empty(1, int(key.max()) + 1, t.shape[-1]).index_copy_(1, key, t), key


def _spread(values: Tensor, axis: int, index: Tensor | None) -> Tensor:
    if index is None:
        return values
    # Of torch's ways to pick along the last axis, this is by far the fastest.
    return values.gather(-1, index.expand(*values.shape[:-1], -1)) if axis == -1 else values.index_select(axis, index)
