"""Ways to judge a fit."""

import copy
import math
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from gpy_mufi.kernels.fidelity import safe_log
from gpy_mufi.models.distribution import Prediction
from gpy_mufi.models.domain import LEAST_REFINEMENT
from gpy_mufi.models.posterior import Posterior

if TYPE_CHECKING:
    from gpy_mufi.models.base import KrigingModel

_HIDDEN_SHARE = 0.15


class Validation(NamedTuple):
    """Runs at rows `X`, their `observed` outputs, and the `mean` and `std` predicted for them without them."""

    X: Tensor
    observed: Tensor
    mean: Tensor
    std: Tensor

    @property
    def residuals(self) -> Tensor:
        """The errors in standard deviations. For an honest model, 19 in 20 lie between -2 and 2."""
        return (self.observed - self.mean) / self.std

    @property
    def rmse(self) -> float:
        return float((self.observed - self.mean).square().mean().sqrt())

    def coverage(self, level: float = 0.95) -> float:
        """The share of the runs inside their intervals."""
        lower, upper = Prediction(self.mean, self.std).interval(level)
        return float(((lower <= self.observed) & (self.observed <= upper)).double().mean())


def convergence_warnings(model: "KrigingModel") -> list[str]:
    X, (names, output), found = model.train_inputs[0].flatten(0, -2), model._names, []
    for column, diverging in zip(model.domain.fidelities, model._diverging(), strict=True):
        guess = f"so the exact value of {output} is a guess"
        if 0 < X[:, column].max() <= X[:, column].min() * LEAST_REFINEMENT:
            found.append(
                f"All runs have only one level of {names[column]}, or nearly, {guess}. Add runs at two more levels."
            )
        elif diverging:
            found.append(
                f"The runs show no convergence as {names[column]} shrinks, {guess}. Look for a singularity, such as "
                "a stress at a sharp corner, or add finer runs."
            )
    return found


@torch.no_grad()
def leave_one_out(model: "KrigingModel") -> Validation:
    """With `P` the precision, run i misses by `(P y)_i / P_ii`, with variance `1 / P_ii` (Dubrule, 1983)."""
    posterior, update = model._process()
    if update is not None:
        posterior = Posterior(model._form(), model._members(), model._runs(), model.trend, model._trend_order())
    kriging, weights = posterior.kriging, posterior.weights
    diagonal = kriging.precision().diagonal(dim1=1, dim2=2).clamp_min(1e-300)
    misses = kriging.back_substitute(kriging.residual).squeeze(-1) / diagonal
    miss = weights @ misses
    variance = weights @ (posterior.variances[:, None] / diagonal + (misses - miss) ** 2)
    y, scale = model.train_targets, model.output_scale
    return Validation(model.train_inputs[0], y, y - scale * miss, scale * variance.sqrt())


@torch.no_grad()
def hold_out_finest(model: "KrigingModel") -> Validation:
    """Fit a copy from scratch without the finest level, or without the finest 15% of runs, and predict those."""
    X, y, domain = model.train_inputs[0].detach(), model.train_targets, model.domain
    size = safe_log(X[:, domain.fidelities]).sum(-1)
    hidden = size <= size.sort().values[math.ceil(_HIDDEN_SHARE * len(y)) - 1]
    if len(size[~hidden].unique()) < 2:
        hidden = size == size.min()
    if len(size[~hidden].unique()) < 2:
        raise ValueError("Hiding the finest runs needs at least three fidelity levels. Add runs at other levels.")
    rest = copy.deepcopy(model, {id(part): part.detach() for part in (model.train_inputs[0], model.train_targets)})
    if model._known_noise.any():
        rest.likelihood.noise_covar.noise = model._known_noise[~hidden]
    rest.set_train_data(X[~hidden], y[~hidden], strict=False)
    rest._forget()
    rest._fit()
    mean, std = rest.predict(X[hidden][:, domain.inputs], X[hidden][:, domain.fidelities])
    noise = rest._process()[0].nugget * rest.output_scale**2 + model._known_noise[hidden]
    return Validation(X[hidden], y[hidden], mean, (std**2 + noise).sqrt())
