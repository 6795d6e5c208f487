"""The order to report."""

import math

import torch
from torch import Tensor

from gpy_mufi.kriging.pairs import Pairs
from gpy_mufi.kriging.posterior import Posterior
from gpy_mufi.kriging.smooth_error import SmoothError

_PROBES = 32  # the runs at which the term of half the order is compared with the rest of the error


def leading_orders(posterior: Posterior) -> Tensor:
    """Each member's `b x m` orders. Where its term of half the order carries the error, that half is the order."""
    covariance, values, z = posterior.covariance, posterior.values, posterior.runs.z
    if not covariance.m:
        return posterior.weights.new_zeros(len(posterior.weights), 0)
    term, probes = SmoothError(covariance.spec), z[:: math.ceil(len(z) / _PROBES)]
    pairs = Pairs(covariance.rows(probes[None]), covariance.rows(z[None]))
    halved = []
    for j, only in enumerate(torch.eye(covariance.m).to(z)):
        refined = probes.index_fill(1, torch.tensor(covariance.d + j, device=z.device), 0.0)
        error = (posterior.with_runs(probes) - posterior.with_runs(refined)) @ posterior.dual
        own = values | {"smooth_scale": values["smooth_scale"] * only}
        slow = (term.formula(own, pairs) - term.formula(own | {"slow": 0 * own["slow"]}, pairs))[:, 0] @ posterior.dual
        slow_leads = slow.abs() > (error - slow).abs()
        halved.append(slow_leads.double().mean((1, 2)) > 0.5)
    return values["order"] / (1 + torch.stack(halved, -1))
