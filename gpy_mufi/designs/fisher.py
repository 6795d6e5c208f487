"""How much a design says about the hyperparameters."""

from typing import Any

import torch
from torch import Tensor

from gpy_mufi.models.kriging import robust_cholesky
from gpy_mufi.models.mufigp import MuFiGP

_NAMES = ("variance", "lengthscale", "error_lengthscale", "error_scale", "gamma")


def fisher_information(model: MuFiGP, X: Any = None) -> Tensor:
    """The Fisher information `½ tr(K⁻¹ ∂_i K K⁻¹ ∂_j K)` of runs at `X`, at the model's hyperparameters.

    Args:
        model: A `MuFiGP` with the lifted Brownian kernel. Its outputs play no part.
        X: `n x (d + m)` rows, by default the model's own.

    Returns:
        A square matrix over the logarithms of the variance, the `d` lengthscales, the `d` error lengthscales and the
        `m` error scales, and last gamma itself. Without a fidelity, it ends after the lengthscales.
    """
    if not isinstance(model, MuFiGP) or model._form().plugged is not None:
        raise ValueError("fisher_information needs a MuFiGP with its own fidelity kernel.")
    form, theta = model._form(), model._theta().detach()
    z = model.domain(model.train_inputs[0] if X is None else model._rows("X", X)).detach()[None]
    if z.dim() != 3:
        raise ValueError(f"X must be one design of n x (d + m) rows, but has shape {tuple(z.shape[1:])}.")
    noise = model._runs().noise if X is None else model._candidate_noise()

    def covariance(theta: Tensor) -> Tensor:
        values = form.natural(theta)
        identity = torch.eye(z.shape[1]).to(z)
        return values["variance"] * (form(values, z, z)[0, 0] + values["nugget"] * identity) + noise * identity

    directions = torch.cat([torch.eye(form.size).to(z)[form.slices[name]] for name in _NAMES if name in form.slices])
    if form.m:
        gamma = form.natural(theta)["gamma"].squeeze()
        directions[-1] /= gamma * (1 - gamma)  # theta holds its logit
    slopes = torch.stack([torch.autograd.functional.jvp(covariance, theta, e[None])[1] for e in directions])
    products = torch.cholesky_solve(slopes, robust_cholesky(covariance(theta))[0])
    return 0.5 * torch.einsum("iab,jba->ij", products, products)
