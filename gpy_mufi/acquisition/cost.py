"""What a run costs."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import torch
from botorch.models.deterministic import GenericDeterministicModel
from botorch.models.model import Model
from scipy.optimize import least_squares
from torch import Tensor

from gpy_mufi.checks import number
from gpy_mufi.models.arrays import as_float64, column_names_of, select_columns
from gpy_mufi.models.domain import Domain

_MOST_EXPONENT = 8.0  # a direct solver in three dimensions, stepped in time, stays below this
_JITTER = 0.2  # a time further off than this share counts less, as an outlier
_FAINT = 1e-4


@dataclass(frozen=True, init=False)
class PowerLawCost:
    """The cost of a run from its fidelities: `overhead + scale · Π_j t_j^(−exponents_j)`.

    Args:
        exponents: One number for all fidelities, or one for each.
        scale: The cost at t = 1, without the overhead. `"learned"` has a campaign learn both from run times.
        overhead: What every run costs on top.
    """

    exponents: tuple[float, ...]
    scale: float | None
    overhead: float

    def __init__(self, exponents: Any, scale: float | Literal["learned"] | None = 1.0, overhead: float = 0.0) -> None:
        powers = as_float64("exponents", exponents).flatten()
        if (powers < 0).any():
            raise ValueError(f"exponents must be 0 or more, not {powers.tolist()}: a cost of t^-2 has the exponent 2.")
        size = None if scale in (None, "learned") else number("The cost's scale", scale)
        if size is None and overhead:
            raise ValueError("A learned scale comes with a learned overhead. Leave overhead out.")
        if not ((size is None or size > 0) and 0 <= overhead < math.inf):
            raise ValueError(f"A cost must be positive: scale above 0, overhead 0 or more, not {scale} and {overhead}.")
        for name, value in (
            ("exponents", tuple(powers.tolist())),
            ("scale", size),
            ("overhead", float(overhead)),
        ):
            object.__setattr__(self, name, value)

    def __call__(self, t: Any) -> Tensor:
        """The cost at `... x m` fidelities, without the inputs, of shape `...`.

        With one exponent, a vector is so many runs, as in `fit`.
        """
        if self.scale is None:
            raise ValueError("This cost's scale is to be learned. Give it to a campaign, or use PowerLawCost.fit.")
        t = as_float64("t", select_columns("t", t, vars(self).get("_names") or ()))
        t = t[..., None] if t.dim() == 0 or (t.dim() == 1 and len(self.exponents) == 1) else t
        if len(self.exponents) not in (1, t.shape[-1]):
            raise ValueError(f"The cost has {len(self.exponents)} exponents, but there are {t.shape[-1]} fidelities.")
        if (t < 0).any():
            raise ValueError("A fidelity is negative, so it has no cost. Fidelities are sizes such as a mesh width.")
        exponents = t.new_tensor(self.exponents)
        powers = (t.masked_fill(t == 0, 1.0) ** -exponents).prod(-1)  # at 0 itself the gradient would be NaN
        return self.overhead + self.scale * powers.masked_fill(((t == 0) & (exponents > 0)).any(-1), math.inf)

    def as_model(self, fidelity_features: Sequence[int] | None = None) -> Model:
        """A BoTorch cost model of whole rows. By default the fidelities are the last columns, one for each exponent."""
        columns = list(range(-len(self.exponents), 0) if fidelity_features is None else fidelity_features)
        return GenericDeterministicModel(lambda X: self(X[..., columns]).unsqueeze(-1))

    @property
    def num_outputs(self) -> int:
        return 1

    def posterior(self, X: Tensor, **options: Any) -> Any:
        """That of `as_model()`, so that it can stand wherever BoTorch wants a cost model."""
        return self.as_model().posterior(X, **options)

    @classmethod
    def fit(cls, t: Any, seconds: Any, *, exponents: Any = None) -> "PowerLawCost":
        """The law closest to measured run times in relative error, robust to outliers, with exponents up to 8.

        Args:
            t: `n x m` fidelities, or `n` of them for one fidelity. After a data frame, later ones go by name.
            seconds: `n` positive costs.
            exponents: If they are known, only the scale and the overhead are learned.
        """
        sizes, times = as_float64("t", t).cpu().numpy(), as_float64("seconds", seconds).cpu().numpy().ravel()
        sizes = sizes[:, None] if sizes.ndim == 1 else sizes
        if sizes.ndim != 2 or len(sizes) != len(times) or not len(times):
            raise ValueError(f"Give one time for each row of t, not {len(times)} for a t of shape {sizes.shape}.")
        if (sizes <= 0).any() or (times <= 0).any():
            raise ValueError("Fidelities and costs must be positive to fit a power law. Leave out untimed runs.")
        log_t, log_times = np.log(sizes), np.log(times)
        centre, level, m = log_t.mean(0), log_times.mean(), sizes.shape[1]

        known = np.zeros(0) if exponents is None else np.broadcast_to(cls(exponents).exponents, m)
        free = m - len(known)

        def misfit(p: np.ndarray) -> np.ndarray:
            """Of the log scale and the overhead, both relative to the typical run, and the free exponents."""
            predicted = np.log(p[1] + np.exp(p[0] - (log_t - centre) @ np.append(known, p[2:])))
            # Faint pulls to no overhead and to exponents of 2 settle whatever the timings leave open.
            return np.concatenate([predicted + level - log_times, [_FAINT * p[1]], _FAINT * (p[2:] - 2)])

        box = ([-30.0, 0.0] + [0.0] * free, [30.0, np.inf] + [_MOST_EXPONENT] * free)
        guesses = itertools.product((0.01, 0.7), (1, 3) if free else (0,))  # the overhead's share, and the exponents
        starts = ([math.log(1 - share), share] + [power] * free for share, power in guesses)
        fits = [least_squares(misfit, x, bounds=box, loss="soft_l1", f_scale=_JITTER, gtol=1e-12) for x in starts]
        p = min(fits, key=lambda found: found.cost).x
        powers = np.append(known, p[2:])
        law = cls(powers, math.exp(p[0] + level + centre @ powers), p[1] * math.exp(level))
        object.__setattr__(law, "_names", column_names_of(t))
        return law


Cost = PowerLawCost | Model | Callable[[Tensor], Tensor] | None


def cost_of(cost: Cost, domain: Domain, X: Tensor) -> Tensor:
    """The cost of each of `... x q x (d + m)` rows, as `... x q`. Without a cost, every run costs 1."""
    if cost is None or not X.shape[:-1].numel():
        return X.new_ones(X.shape[:-1])
    if isinstance(cost, PowerLawCost):
        values = cost(X[..., domain.fidelity_columns])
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


def affordable(cost: Any, budget: Any) -> Any:
    """Whether a cost is within a budget, but for rounding: 0.1^-2 must not be more than 100."""
    return cost <= budget * (1 + 1e-13)
