"""The convergence order to report, which is that of the error's dominant term."""

import math

import torch
from torch import Tensor

from gpy_mufi.kriging.error_terms import SmoothError
from gpy_mufi.kriging.pairs import Pairs
from gpy_mufi.kriging.posterior import Posterior

_PROBES = 32  # the runs at which the half-order term is compared with the rest of the error: enough for a vote


def leading_orders(posterior: Posterior) -> Tensor:
    """Each sample's orders, `b x m`. An order is halved where the half-order term is most of the error at most runs."""
    covariance, values, z = posterior.covariance, posterior.values, posterior.runs.z
    if not covariance.m:
        return posterior.weights.new_zeros(len(posterior.weights), 0)
    term = SmoothError(covariance.spec)
    probes = z[:: math.ceil(len(z) / _PROBES)]
    pairs = Pairs(covariance.rows(probes[None]), covariance.rows(z[None]))
    halved = []
    for j, one_hot in enumerate(torch.eye(covariance.m).to(z)):
        refined = probes.index_fill(1, torch.tensor(covariance.d + j, device=z.device), 0.0)
        error = (posterior.prior_with_runs(probes) - posterior.prior_with_runs(refined)) @ posterior.dual
        with_slow = values | {"smooth_scale": values["smooth_scale"] * one_hot}
        without_slow = with_slow | {"slow": 0 * values["slow"]}
        slow = (term.formula(with_slow, pairs) - term.formula(without_slow, pairs))[:, 0] @ posterior.dual
        slow_dominates = slow.abs() > (error - slow).abs()
        halved.append(slow_dominates.double().mean((1, 2)) > 0.5)
    return values["order"] / (1 + torch.stack(halved, -1))
