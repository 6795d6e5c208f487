"""The prior covariance of runs, as a function of one vector of unconstrained parameters.

Relative to the process variance it is, with `u_j = t_j^order_j`,

    R(x, x'; lengthscale) · g(t) g(t')                               the exact solution
    + R(x, x'; error_lengthscale) · K_γ(t, t')                       the rough error
    + (1 + R(x, x'; smooth_lengthscale)) / 2 · Σ_j smooth_scale_j u_j u'_j · exp(−bend |t^warp − t'^warp|² / 2)

The last line is the smooth error: the leading term of an error expansion, bent by the higher ones.
`g = 1 + Σ_j coupling_j u_j` carries an error in proportion to the solution. The paper's model has neither.
"""

import copy
import itertools
from collections.abc import Mapping
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gpy_mufi.kernels.correlation import correlation, distances
from gpy_mufi.kernels.fidelity import lifted_brownian, safe_log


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

    `theta` holds logarithms, except for the logit of gamma, log(1 + order), the coupling itself and the raw
    parameters of a plugged-in kernel.
    """

    def __init__(self, family: str, d: int, m: int, smooth: bool = False, plugged: Kernel | None = None) -> None:
        self.family, self.d, self.m = family, d, m
        self.smooth = smooth and m > 0
        self.plugged = None if plugged is None else PluggedKernel(plugged)
        sizes = {"variance": 1, "nugget": 1, "lengthscale": d}
        if plugged is not None:
            sizes |= {"error_lengthscale": d, "plugged": sum(value.numel() for value in plugged.parameters())}
        elif m:
            sizes |= {"error_lengthscale": d, "error_scale": m, "gamma": 1, "order": m}
        if self.smooth:
            sizes |= {"smooth_lengthscale": d, "smooth_scale": m, "bend": 1, "warp": 1, "coupling": m}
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
        inverse = {"gamma": torch.sigmoid, "order": torch.expm1, "coupling": torch.clone, "plugged": torch.clone}
        return {name: inverse.get(name, torch.exp)(theta[:, where]) for name, where in self.slices.items()}

    def gain(self, values: Mapping[str, Tensor], t: Tensor) -> Tensor:
        """`g(t)` at `n x m` fidelities, as `b x n`."""
        if not self.smooth:
            return t.new_ones(len(values["variance"]), len(t))
        return 1 + (values["coupling"][:, None] * torch.exp(values["order"][:, None] * safe_log(t))).sum(-1)

    def __call__(self, values: Mapping[str, Tensor], z1: Tensor, z2: Tensor) -> Tensor:
        """The `b x c x n1 x n2` covariance between scaled rows `c x n1 x (d + m)` and `c x n2 x (d + m)`.

        The batch shares the lengthscale of the exact solution.
        """
        h = distances(self.family, z1[..., : self.d], z2[..., : self.d])
        total = correlation(self.family, h, values["lengthscale"][:1, None])
        if not self.m:
            return total.expand(len(values["variance"]), -1, -1, -1)
        t1, t2 = z1[..., self.d :], z2[..., self.d :]
        shape = correlation(self.family, h, values["error_lengthscale"][:, None])
        if self.plugged is not None:
            return total + shape * self.plugged.at(values["plugged"][0], t1, t2)
        t1, t2 = t1.unsqueeze(-2), t2.unsqueeze(-3)
        p = {name: value[:, None, None, None] for name, value in values.items()}
        rough = shape * lifted_brownian(t1, t2, p["error_scale"], p["order"], p["gamma"])
        if not self.smooth:
            return total + rough
        log1, log2 = safe_log(t1), safe_log(t2)
        u1, u2 = torch.exp(p["order"] * log1), torch.exp(p["order"] * log2)
        gains = (1 + (p["coupling"] * u1).sum(-1)) * (1 + (p["coupling"] * u2).sum(-1))
        apart = (torch.exp(p["warp"] * log1) - torch.exp(p["warp"] * log2)).square()
        along = (p["smooth_scale"] / 2 * u1 * u2).sum(-1) * torch.exp((-p["bend"] / 2 * apart).sum(-1))
        return total * gains + rough + along * (1 + correlation(self.family, h, values["smooth_lengthscale"][:, None]))
