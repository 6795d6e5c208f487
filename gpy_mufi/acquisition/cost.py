"""What a run costs."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from botorch.models.model import Model
from scipy.optimize import least_squares
from torch import Tensor

from gpy_mufi.models.domain import Domain, as_float64


@dataclass(frozen=True, init=False)
class PowerLawCost:
    """The cost of a run from its fidelities: `overhead + scale · Π_j t_j^(−exponents_j)`.

    Args:
        exponents: One number for all fidelities, or one for each.
        scale: The cost at t = 1, without the overhead.
        overhead: What every run costs on top.
    """

    exponents: tuple[float, ...]
    scale: float
    overhead: float

    def __init__(self, exponents: Any, scale: float = 1.0, overhead: float = 0.0) -> None:
        powers = as_float64("exponents", exponents).flatten()
        if (powers < 0).any():
            raise ValueError(f"exponents must be 0 or more, not {powers.tolist()}: a cost of t^-2 has the exponent 2.")
        if not (0 < scale < math.inf and 0 <= overhead < math.inf):
            raise ValueError(f"A cost must be positive: scale above 0, overhead 0 or more, not {scale} and {overhead}.")
        for name, value in (
            ("exponents", tuple(powers.tolist())),
            ("scale", float(scale)),
            ("overhead", float(overhead)),
        ):
            object.__setattr__(self, name, value)

    def __call__(self, t: Any) -> Tensor:
        """The cost at `... x m` fidelities, without the inputs, of shape `...`.

        With one exponent, a vector is so many runs, as in `fit`.
        """
        t = as_float64("t", t)
        t = t[..., None] if t.dim() == 0 or (t.dim() == 1 and len(self.exponents) == 1) else t
        if len(self.exponents) not in (1, t.shape[-1]):
            raise ValueError(f"The cost has {len(self.exponents)} exponents, but there are {t.shape[-1]} fidelities.")
        if (t < 0).any():
            raise ValueError("A fidelity is negative, so it has no cost. Fidelities are sizes such as a mesh width.")
        exponents = t.new_tensor(self.exponents)
        powers = (t.masked_fill(t == 0, 1.0) ** -exponents).prod(-1)  # at 0 itself the gradient would be NaN
        return self.overhead + self.scale * powers.masked_fill(((t == 0) & (exponents > 0)).any(-1), math.inf)

    @classmethod
    def fit(cls, t: Any, seconds: Any) -> "PowerLawCost":
        """The law closest to measured run times in relative error, robust to outliers, with exponents up to 8.

        Args:
            t: `n x m` fidelities, or `n` of them for one fidelity.
            seconds: `n` positive costs.
        """
        sizes, times = as_float64("t", t).cpu().numpy(), as_float64("seconds", seconds).cpu().numpy().ravel()
        sizes = sizes[:, None] if sizes.ndim == 1 else sizes
        if sizes.ndim != 2 or len(sizes) != len(times) or not len(times):
            raise ValueError(f"Give one time for each row of t, not {len(times)} for a t of shape {sizes.shape}.")
        if (sizes <= 0).any() or (times <= 0).any():
            raise ValueError("Fidelities and costs must be positive to fit a power law. Leave out untimed runs.")
        log_t, log_times = np.log(sizes), np.log(times)
        centre, level, m = log_t.mean(0), log_times.mean(), sizes.shape[1]

        def misfit(p: np.ndarray) -> np.ndarray:
            predicted = np.log(p[1] + np.exp(p[0] - (log_t - centre) @ p[2:]))
            # Faint pulls to no overhead and to exponents of 2 settle whatever the timings leave open.
            return np.concatenate([predicted + level - log_times, [1e-4 * p[1]], 1e-4 * (p[2:] - 2)])

        box = ([-30.0, 0.0] + [0.0] * m, [30.0, np.inf] + [8.0] * m)
        starts = ([math.log(1 - share), share] + [power] * m for share, power in itertools.product((0.01, 0.7), (1, 3)))
        fits = [least_squares(misfit, start, bounds=box, loss="soft_l1", f_scale=0.2, gtol=1e-12) for start in starts]
        p = min(fits, key=lambda found: found.cost).x
        return cls(p[2:], math.exp(p[0] + level + centre @ p[2:]), p[1] * math.exp(level))


Cost = PowerLawCost | Model | Callable[[Tensor], Tensor] | None


def cost_of(cost: Cost, domain: Domain, X: Tensor) -> Tensor:
    """The cost of each of `... x q x (d + m)` rows, as `... x q`. Without a cost, every run costs 1."""
    if cost is None or not X.shape[:-1].numel():
        return X.new_ones(X.shape[:-1])
    if isinstance(cost, PowerLawCost):
        values = cost(X[..., domain.fidelities])
    elif isinstance(cost, Model):
        values = cost.posterior(X).mean  # type: ignore[attr-defined]
    elif callable(cost):
        values = _call(cost, rows := X.reshape(-1, X.shape[-1]))
        if values.dim() == 0:  # written for one row at a time
            values = torch.stack([_call(cost, row) for row in rows.split(1)])
    else:
        raise ValueError(f"cost must be a PowerLawCost, a BoTorch cost model or a function of rows, not {cost!r}.")
    if values.numel() != X.shape[:-1].numel():
        raise ValueError(f"The cost of rows of shape {tuple(X.shape)} has shape {tuple(values.shape)}. Give one a row.")
    values = values.reshape(X.shape[:-1])
    if not (values > 0).all():
        row = X[~(values > 0)][0].tolist()
        raise ValueError(f"A cost must be positive, but is {values[~(values > 0)][0].item()} at {row}.")
    return values


def _call(cost: Callable[[Tensor], Any], rows: Tensor) -> Tensor:
    try:
        found = cost(rows)
    except RuntimeError:  # a function written with NumPy takes no tensor with a gradient
        found = cost(rows.detach())
    return torch.as_tensor(found, dtype=rows.dtype, device=rows.device)


def affordable(cost: Any, budget: float) -> Any:
    """Whether a cost is within a budget, but for rounding: 0.1^-2 must not be more than 100."""
    return cost <= budget * (1 + 1e-13)
