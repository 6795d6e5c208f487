"""The posterior of a formula of the exact outputs, such as `drag / lift`, and the sampling that all goals share."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpy_mufi.acquisition.weighted_variance import VarianceWeights
from gpy_mufi.kriging.factorisation import robust_cholesky
from gpy_mufi.models.base import KrigingModel

Formula = Callable[[Mapping[str, np.ndarray]], np.ndarray]
ByOutput = dict[str, Tensor]  # by the output's name, in its model's standardised units
OutputWeights = list[tuple[str, VarianceWeights]]  # the terms of a goal's criterion, each with its output's name


class Linearised(NamedTuple):
    """A formula at `k` points, to first order in the outputs (the delta method).

    Attributes:
        mean: Its value at the outputs' posterior means.
        std: Its standard deviation.
        gradients: Its derivative by each standardised output.
    """

    mean: Tensor
    std: Tensor
    gradients: ByOutput

    def select(self, index: Tensor) -> "Linearised":
        """The same at some of the points."""
        gradients = {name: gradient[index] for name, gradient in self.gradients.items()}
        return Linearised(self.mean[index], self.std[index], gradients)


class ExactOutputs:
    """Independent models of some outputs at t = 0. Points `x` are `k x d` inputs in the user's units."""

    def __init__(self, models: Sequence[KrigingModel]) -> None:
        self.models = {model.output_name: model for model in models}
        self.domain, self.space = models[0].domain, models[0].domain.space

    def tensor(self, values: np.ndarray | Tensor | list[float]) -> Tensor:
        """The values with the models' dtype and device."""
        return torch.as_tensor(values, dtype=self.domain.bounds.dtype, device=self.domain.bounds.device)

    def value(self, formula: Formula, x: Tensor, outputs: ByOutput | None = None) -> Tensor:
        """The formula at `... x k` values of each output, by default their means. It is NaN where it is undefined."""
        if outputs is None:
            outputs = {name: model.process().mean(model.domain.exact_rows(x)) for name, model in self.models.items()}
        named = self.space.named_inputs(x.cpu().numpy())
        for name, model in self.models.items():
            named[name] = model.in_users_units(model.output_offset + model.output_scale * outputs[name]).cpu().numpy()
        shape = next(iter(outputs.values())).shape
        return self.tensor(np.array(np.broadcast_to(formula(named), shape)))

    def linearised(self, formulas: Sequence[Formula], x: Tensor) -> list[Linearised]:
        """Linearise each formula, by central differences with a step of one posterior standard deviation."""
        moments = {name: model.process().moments(model.domain.exact_rows(x)) for name, model in self.models.items()}
        means = {name: mean for name, (mean, _) in moments.items()}
        stds = {name: variance.sqrt() for name, (_, variance) in moments.items()}
        results = []
        for formula in formulas:
            gradients = {}
            for name, std in stds.items():
                above = self.value(formula, x, means | {name: means[name] + std})
                below = self.value(formula, x, means | {name: means[name] - std})
                gradients[name] = ((above - below) / (2 * std)).nan_to_num(0.0, 0.0, 0.0)
            formula_std = torch.stack([gradients[name] * std for name, std in stds.items()]).norm(dim=0)
            results.append(Linearised(self.value(formula, x, means), formula_std.clamp_min(1e-150), gradients))
        return results

    def draws(self, x: Tensor, inflations: Tensor) -> ByOutput:
        """Joint posterior draws from a fixed seed: an antithetic pair for each factor on the standard deviation."""
        generator, draws = torch.Generator().manual_seed(0), {}
        for name, model in self.models.items():
            mean, covariance = model.process().moments(model.domain.exact_rows(x), joint=True)
            normals = self.tensor(torch.randn(len(inflations), len(x), dtype=torch.float64, generator=generator))
            errors = inflations[:, None] * normals @ robust_cholesky(covariance)[0].T
            draws[name] = mean + torch.cat([errors, -errors])
        return draws

    def weights_by_output(
        self,
        x: Tensor,
        formula: Linearised,
        pointwise: Tensor,
        coefficients: Tensor | None = None,
        sum_weight: float = 1.0,
    ) -> OutputWeights:
        """Turn `VarianceWeights` on a formula into weights on each output that it depends on."""
        terms = []
        for name, gradient in formula.gradients.items():
            if gradient.any():
                z = self.models[name].domain.exact_rows(x)
                scaled = None if coefficients is None else coefficients * gradient
                terms.append((name, VarianceWeights(z, pointwise * gradient**2, scaled, sum_weight)))
        return terms


def resample(log_weights: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Systematic resampling: the distinct indices among `count` draws, and the fraction of the draws that each got."""
    cumulative = log_weights.nan_to_num(-torch.inf).clamp_min(-1e300).softmax(0).cumsum(0)
    positions = (torch.arange(count).to(cumulative) + 0.5) / count
    drawn = torch.searchsorted(cumulative, positions).clamp_max(len(cumulative) - 1)
    chosen, repeats = drawn.unique(return_counts=True)
    return chosen, repeats.to(cumulative) / count


def with_integration_error(draws: Tensor, replicates: Tensor) -> Tensor:
    """Add normal noise to the draws, with the standard error of the mean of independent quasi-Monte Carlo estimates."""
    normals = torch.randn(len(draws) // 2, dtype=torch.float64, generator=torch.Generator().manual_seed(1)).to(draws)
    return draws + torch.cat([normals, -normals]) * replicates.std() / math.sqrt(len(replicates))
