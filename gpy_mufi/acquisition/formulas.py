"""What the models believe of a formula of the exact outputs, such as `drag / lift`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpy_mufi.acquisition.weighted_variance import Target
from gpy_mufi.kriging.factorisation import robust_cholesky
from gpy_mufi.models.base import KrigingModel

Formula = Callable[[Mapping[str, Any]], Any]
Scaled = dict[str, Tensor]  # by output, in its model's units


class Linearised(NamedTuple):
    """A formula at `k` points: its value at the outputs' means, its deviation, and its slope in each scaled output."""

    mean: Tensor
    std: Tensor
    slopes: Scaled

    def select(self, points: Tensor) -> "Linearised":
        return Linearised(self.mean[points], self.std[points], {name: s[points] for name, s in self.slopes.items()})


class ExactOutputs:
    """Some independent models at t = 0. Points are `k x d` inputs in the user's units."""

    def __init__(self, models: Sequence[KrigingModel]) -> None:
        self.models = {model.output_name: model for model in models}
        self.domain, self.space, self.like = models[0].domain, models[0].domain.space, models[0].bounds

    def tensor(self, values: Any) -> Tensor:
        return torch.as_tensor(values).to(self.like)

    def value(self, formula: Formula, x: Tensor, outputs: Scaled) -> Tensor:
        """For `... x k` values of each output. It is NaN where the formula has none."""
        named: dict[str, Any] = self.space.named_inputs(x.cpu().numpy())
        for name, model in self.models.items():
            named[name] = model.in_users_units(model.output_offset + model.output_scale * outputs[name]).cpu().numpy()
        shape = next(iter(outputs.values())).shape
        return self.tensor(np.array(np.broadcast_to(formula(named), shape)))

    def means(self, x: Tensor) -> Scaled:
        return {name: model.process().mean(model.domain.exact_rows(x)) for name, model in self.models.items()}

    def linearised(self, formulas: Sequence[Formula], x: Tensor) -> list[Linearised]:
        """Each slope is the secant over a deviation to either side."""
        moments = {name: model.process().moments(model.domain.exact_rows(x)) for name, model in self.models.items()}
        means = {name: mean for name, (mean, _) in moments.items()}
        stds = {name: variance.sqrt() for name, (_, variance) in moments.items()}
        found = []
        for formula in formulas:
            slopes = {}
            for name, std in stds.items():
                above, below = (self.value(formula, x, means | {name: means[name] + s * std}) for s in (1, -1))
                slopes[name] = ((above - below) / (2 * std)).nan_to_num(0.0, 0.0, 0.0)
            spread = torch.stack([slopes[name] * std for name, std in stds.items()]).norm(dim=0).clamp_min(1e-150)
            found.append(Linearised(self.value(formula, x, means), spread, slopes))
        return found

    def draws(self, x: Tensor, widths: Tensor) -> Scaled:
        """Joint draws, one pair of opposites for each of the `widths`, by which it is stretched. They never vary."""
        generator, found = torch.Generator().manual_seed(0), {}
        for name, model in self.models.items():
            process = model.process()
            mean, covariance = process.moments(model.domain.exact_rows(x), joint=True)
            normals = self.tensor(torch.randn(len(widths), len(x), dtype=torch.float64, generator=generator))
            departures = widths[:, None] * normals @ robust_cholesky(covariance)[0].T
            found[name] = mean + torch.cat([departures, -departures])
        return found

    def targets(
        self, x: Tensor, formula: Linearised, weights: Tensor, coefficients: Tensor | None = None, pooled: float = 1.0
    ) -> list[tuple[str, Target]]:
        """A `Target` on the formula, as one on each output that it depends on."""
        return [
            (
                name,
                Target(
                    self.models[name].domain.exact_rows(x),
                    weights * slope**2,
                    None if coefficients is None else coefficients * slope,
                    pooled,
                ),
            )
            for name, slope in formula.slopes.items()
            if slope.any()
        ]


def resample(log_weights: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Systematic resampling: the distinct points chosen, and the share of the draws that each one got."""
    cumulative = log_weights.nan_to_num(-torch.inf).clamp_min(-1e300).softmax(0).cumsum(0)
    marks = (torch.arange(count).to(cumulative) + 0.5) / count
    chosen, repeats = torch.searchsorted(cumulative, marks).clamp_max(len(cumulative) - 1).unique(return_counts=True)
    return chosen, repeats.to(cumulative) / count
