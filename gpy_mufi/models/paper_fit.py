"""Two ways to fit the paper's model: Newton steps on the analytic gradient, and L-BFGS-B on autograd."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from botorch.optim.core import scipy_minimize
from botorch.optim.utils import get_parameters_and_bounds
from torch import Tensor

from gpy_mufi.inference.optimiser import minimise
from gpy_mufi.kriging.factorisation import Kriging, robust_cholesky
from gpy_mufi.kriging.likelihood import Evaluation, RestrictedLikelihood
from gpy_mufi.kriging.runs import Runs

# With no priors to restrain them, these are searched in a narrower box than their terms allow.
_LENGTHS = (math.log(0.01), math.log(100.0))
_BOX = {"lengthscale": _LENGTHS, "error_lengthscale": _LENGTHS, "error_scale": (-35.0, 20.0)}
# Lengthscale, error lengthscale, error scale and gamma of the starts besides the model's present values.
_STARTS = ((1.0, 1.0, 1e-4, 0.9), (0.5, 0.15, 1e-3, 0.3), (0.2, 1.0, 0.1, 0.7), (2.0, 0.4, 1e-6, 0.5))
_RAW_BOUNDS = (-30.0, 30.0)  # a raw parameter beyond these only overflows


def newton_fit(likelihood: RestrictedLikelihood, present: Tensor, learned: Mapping[str, Any], nugget: float) -> Tensor:
    """The best `theta` from several starts. `learned` says by name which entries are optimised."""
    layout, root_d = likelihood.covariance.layout, likelihood.covariance.d**0.5
    free = layout.vector(learned, present).bool()
    box = {name: parameter.bounds for name, parameter in layout.parameters.items()}
    box |= _BOX | {"nugget": (math.log(max(nugget, 1e-14)), 10.0)}
    lower, upper = (layout.vector({name: ends[i] for name, ends in box.items()}, present) for i in (0, 1))
    bounds = lower.minimum(present), upper.maximum(present)  # so that a fit never ends below its start
    starts = [present]
    for length, error_length, scale, gamma in _STARTS:
        guess = {
            "lengthscale": length * root_d,
            "error_lengthscale": error_length * root_d,
            "error_scale": scale,
            "gamma": gamma / (1 - gamma),
            "nugget": scale,
        }
        start = layout.vector(guess, present, default=1.0).log()
        if "custom" in layout:
            start[layout["custom"].start] = math.log(scale)  # the output scale comes first
        starts.append(torch.where(free, start, present))

    def objective(theta: Tensor) -> Evaluation:
        return likelihood(theta, profile=bool(free[layout["variance"]]))

    found = minimise(objective, torch.stack(starts), free, bounds, tolerance=1e-5, max_steps=100, margin=5)
    if not found.loss.isfinite().any():
        raise ValueError("The covariance is singular at every start. Pass a larger nugget, such as 1e-8.")
    return found.theta[found.loss.argmin()]


def restricted_loss(covariance: Tensor, runs: Runs) -> Tensor:
    """The negative restricted log likelihood for an `n x n` covariance with its noise, for autograd to follow."""
    kriging = Kriging(robust_cholesky(covariance)[0], runs.basis, runs.y)
    degrees_of_freedom = len(runs.y) - runs.basis.shape[1]
    constant = degrees_of_freedom * math.log(2 * math.pi)
    return 0.5 * (kriging.residual.square().sum() + kriging.log_determinant() + constant)


def gradient_fit(
    model: torch.nn.Module, log_density: Callable[[], Tensor], restarts: Sequence[Callable[[], None]]
) -> None:
    """Maximise `log_density` by L-BFGS-B from the present parameters and after each restart, and keep the best."""
    parameters, bounds = get_parameters_and_bounds(model, requires_grad=True, default_bounds=_RAW_BOUNDS)
    if not parameters:
        return
    bounds = dict.fromkeys(parameters, _RAW_BOUNDS) | bounds

    def closure() -> tuple[Tensor, Sequence[Tensor]]:
        with torch.enable_grad():
            loss = -log_density()
            return loss, torch.autograd.grad(loss, list(parameters.values()), materialize_grads=True)

    optima = []
    for restart in (lambda: None, *restarts):
        restart()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a line search that fails from rounding has converged well enough
            result = scipy_minimize(closure, parameters, bounds)
        optima.append((result.fval, [parameter.detach().clone() for parameter in parameters.values()]))
    _, values = min(optima, key=lambda optimum: optimum[0] if math.isfinite(optimum[0]) else math.inf)
    for parameter, value in zip(parameters.values(), values, strict=True):
        parameter.data.copy_(value)
