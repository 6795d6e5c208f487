"""How much a design says about the hyperparameters."""

from typing import Any

import torch
from torch import Tensor

from gpy_mufi.kriging.factorisation import robust_cholesky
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
    if not isinstance(model, MuFiGP) or ("gamma" if model.domain.m else "lengthscale") not in model.covariance().layout:
        raise ValueError("fisher_information needs a MuFiGP with its own kernels.")
    prior, theta = model.covariance(), model.hyperparameter_samples().theta.detach()
    layout = prior.layout
    z = model.domain(model.train_inputs[0] if X is None else model.domain.checked("X", X)).detach()[None]
    if z.dim() != 3:
        raise ValueError(f"X must be one design of n x (d + m) rows, but has shape {tuple(z.shape[1:])}.")
    noise = model.scaled_runs().noise if X is None else model.process().known_noise

    def covariance(theta: Tensor) -> Tensor:
        values = layout.values(theta)
        identity = torch.eye(z.shape[1]).to(z)
        return (
            values["variance"] * (prior(values, prior.rows(z), prior.rows(z))[0, 0] + values["nugget"] * identity)
            + noise * identity
        )

    directions = torch.cat([torch.eye(layout.size).to(z)[layout[name]] for name in _NAMES if name in layout])
    if prior.m:
        gamma = layout.values(theta)["gamma"].squeeze()
        directions[-1] /= gamma * (1 - gamma)  # theta holds its logit
    slopes = torch.stack([torch.autograd.functional.jvp(covariance, theta, e[None])[1] for e in directions])
    products = torch.cholesky_solve(slopes, robust_cholesky(covariance(theta))[0])
    return 0.5 * torch.einsum("iab,jba->ij", products, products)
