"""Cross-validation of a fit."""

import math
from typing import NamedTuple

from torch import Tensor

from gpy_mufi.kernels.fidelity import safe_log
from gpy_mufi.models.distribution import Prediction

_HELD_OUT_FRACTION = 0.15  # enough runs to judge by, and few enough to leave the fit much as it was


class Validation(NamedTuple):
    """Runs beside their predictions by a model that has not seen them, from `leave_one_out` or `hold_out_finest`.

    Attributes:
        X: The `n x (d + m)` runs.
        observed: Their `n` outputs, or `n x k` for a field.
        mean, std: The predictions, of the same shape.

    Example:
        >>> import torch
        >>> from gpy_mufi import PowerLawCost, fit_surrogate, initial_design
        >>> X = initial_design([[0.0, 0.25], [1.0, 1.0]], PowerLawCost(2.0), budget=50)
        >>> check = fit_surrogate(X, torch.sin(3 * X[:, :1]) + 0.3 * X[:, 1:] ** 2).leave_one_out()
        >>> check.rmse < 0.01, check.coverage(0.95) > 0.8
        (True, True)
    """

    X: Tensor
    observed: Tensor
    mean: Tensor
    std: Tensor

    @property
    def residuals(self) -> Tensor:
        """The standardised residuals. For a calibrated model, 19 in 20 lie between -2 and 2."""
        return (self.observed - self.mean) / self.std

    @property
    def rmse(self) -> float:
        """The root mean squared error of the predictions."""
        return float((self.observed - self.mean).square().mean().sqrt())

    def coverage(self, level: float = 0.95) -> float:
        """The fraction of the outputs inside their intervals."""
        lower, upper = Prediction(self.mean, self.std).interval(level)
        return float(((lower <= self.observed) & (self.observed <= upper)).double().mean())


def finest_runs(t: Tensor) -> Tensor:
    """A mask of the runs to hold out: the finest 15%, or else the finest level, so that two levels are left."""
    size = safe_log(t).sum(-1)
    cutoff = size.sort().values[math.ceil(_HELD_OUT_FRACTION * len(t)) - 1]
    for held_out in (size <= cutoff, size == size.min()):
        if len(size[~held_out].unique()) >= 2:
            return held_out
    raise ValueError("Holding out the finest runs needs at least three fidelity levels. Add runs at other levels.")
