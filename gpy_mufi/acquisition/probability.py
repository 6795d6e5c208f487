"""The chance that an inequality holds for the exact solution.

A chance of 1e-4 needs importance sampling. It is done in the space where the inputs are standard normal: first from a
wide law, then from a mixture of normal laws around the points at which the event may happen.
"""

import math

import torch
from torch import Tensor
from torch.special import log_ndtr, ndtr, ndtri

from gpy_mufi.acquisition.answer import Answer, with_integration_error
from gpy_mufi.acquisition.formulas import ExactOutputs, resample
from gpy_mufi.acquisition.weighted_variance import Target
from gpy_mufi.diagnostics import Diagnostic
from gpy_mufi.spaces.goal import Goal
from gpy_mufi.spaces.sampling import sobol

_POINTS = 2048  # of each of the two stages
_CENTRES, _WIDE_CENTRES, _WIDE = 48, 16, 2.2  # of the mixture, whose wide part finds what the centres have missed
_DOUBT = 2.0  # the model's deviations are stretched so much in looking for the limit, so that it explores
_BAND = 0.1  # the limit is blurred until this share of the rarer side lies on it, so that enough points do
_TARGETS, _DRAWS = 512, 1000
_REPLICATES, _QUICK_POINTS, _THOROUGH_POINTS = 8, 2**12, 2**15
_POINTWISE = 0.05  # the weight of placing the limit at each point, beside that of the chance itself
_CERTAIN = 1e-12  # a chance with a smaller deviation has no points in doubt behind it
_NO_LIMIT_FOUND = Diagnostic(
    "no_limit_state",
    "No input was found at which the event is in doubt, so its chance is only known to be within about 1e-6 of this. "
    "Check the goal's limit and its units.",
    severity="unreliable",
)


class Probability:
    """Its posterior, and the variance that runs should lower."""

    def __init__(self, outputs: ExactOutputs, goal: Goal) -> None:
        self.outputs, self.goal, self.slack = outputs, goal, goal.formula.slack
        d = outputs.domain.d
        self.centres, self.widths = outputs.like.new_zeros(2, d), outputs.like.new_tensor([1.0, _WIDE])
        normals, x, log_weights = self._points(_POINTS, seed=0)
        (slack,) = outputs.linearised([self.slack], x)
        scores = slack.mean / (_DOUBT * slack.std)
        log_chance = (log_weights + log_ndtr(scores)).logsumexp(0) - log_weights.logsumexp(0)
        self.side = 1.0 if log_chance < -math.log(2) else -1.0  # the rarer one is sampled
        chosen, shares = resample(log_weights + log_ndtr(self.side * scores), _CENTRES)
        centres = normals[chosen].repeat_interleave((shares * _CENTRES).round().long(), 0)
        self.centres = torch.cat([centres, normals.new_zeros(_WIDE_CENTRES, d)])
        self.widths = normals.new_tensor([1.0] * _CENTRES + [_WIDE] * _WIDE_CENTRES)
        self._find_the_limit()

    def _find_the_limit(self) -> None:
        """Keep weighted points at which the event is in doubt."""
        _, x, log_weights = self._points(_POINTS, seed=1)
        (slack,) = self.outputs.linearised([self.slack], x)
        rare = int((self.side * slack.mean > 0).sum())
        self.blur = float(slack.mean.abs().nanquantile(min(1.0, _BAND * rare / len(x)))) * (rare > 0) + 1e-150
        reach = (_DOUBT * slack.std).hypot(slack.std.new_tensor(self.blur))
        log_density = -0.5 * (slack.mean / reach) ** 2 - (math.sqrt(2 * math.pi) * reach).log()
        log_chances = log_weights + log_density + reach.log()
        chosen, shares = resample(log_chances, _TARGETS)
        self.hints, self.at_limit = x[chosen], slack.select(chosen)
        log_drawn = log_chances[chosen] - log_chances.nan_to_num(-math.inf).logsumexp(0)
        log_kept = log_weights[chosen] + shares.log() - log_drawn
        self.log_weights, self.log_densities = log_kept, log_kept + log_density[chosen]

    def _points(self, count: int, seed: int) -> tuple[Tensor, Tensor, Tensor]:
        """From the present mixture, the allowed points: as normals, as inputs, and the logarithms of their weights."""
        outputs, (parts, d) = self.outputs, self.centres.shape
        part = torch.arange(count, device=self.centres.device) * parts // count  # each gets a Sobol set of its own
        unit = self.centres.new_tensor(sobol(count, d, seed)).clamp(1e-12, 1 - 1e-12)
        normals = self.centres[part] + self.widths[part, None] * ndtri(unit)
        squares = torch.cdist(normals, self.centres) ** 2 if d else normals.new_zeros(count, parts)
        log_mixture = (-0.5 * squares / self.widths**2 - d * self.widths.log()).logsumexp(-1) - math.log(parts)
        log_weights = -0.5 * normals.square().sum(-1) - log_mixture - math.log(count * outputs.space.feasible_fraction)
        x = outputs.space.quantiles(ndtr(normals).cpu().numpy())
        allowed = torch.as_tensor(outputs.space.allows(x), device=normals.device)
        return normals[allowed], outputs.tensor(x)[allowed], log_weights[allowed]

    def targets(self) -> list[tuple[str, Target]]:
        """To first order the chance moves by the slack's error, averaged over the limit."""
        densities, std = self.log_densities.softmax(0), self.at_limit.std  # only their shares matter
        weights = _POINTWISE * (densities @ std) * densities / std
        return self.outputs.targets(self.hints, self.at_limit, weights, densities)

    def answer(self, thorough: bool) -> Answer:
        outputs, estimates = self.outputs, []
        for seed in range(2, 2 + _REPLICATES):
            _, x, log_weights = self._points(_THOROUGH_POINTS if thorough else _QUICK_POINTS, seed)
            holds = outputs.value(self.goal.formula.holds, x, outputs.means(x)) > 0
            rare = log_weights.exp() @ (holds == (self.side > 0)).to(x)
            estimates.append(rare if self.side > 0 else 1 - rare)
        replicates = torch.stack(estimates)

        drawn = outputs.value(self.slack, self.hints, outputs.draws(self.hints, replicates.new_ones(_DRAWS)))
        changes = (ndtr(drawn / self.blur) - ndtr(self.at_limit.mean / self.blur)).nan_to_num(0.0)
        draws = with_integration_error(replicates.mean() + changes @ self.log_weights.exp(), replicates).clamp(0, 1)
        in_doubt = bool(draws.std() > _CERTAIN)
        value, std = float(draws.median()), float(draws.std())
        return Answer(str(self.goal), value, std, None, [], draws).with_diagnostics(
            [] if in_doubt else [_NO_LIMIT_FOUND]
        )
