"""The probability that an inequality holds for the exact solution.

The inequality's *slack* is positive where it holds, and the *limit state* is the surface where the slack is 0.

A probability of 1e-4 needs importance sampling. It is done in the space where the inputs are standard normal, in two
stages: first from a wide distribution, then from a normal mixture around the points where the event may happen.
"""

import math
from functools import cached_property

import torch
from torch import Tensor
from torch.special import log_ndtr, ndtr, ndtri

from gpy_mufi.acquisition.answer import Answer
from gpy_mufi.acquisition.formulas import ExactOutputs, OutputWeights, resample, with_integration_error
from gpy_mufi.diagnostics import Diagnostic
from gpy_mufi.spaces.goal import Goal
from gpy_mufi.spaces.sampling import sobol

_POINTS = 2048  # in each of the two stages
_COMPONENTS, _WIDE_COMPONENTS = 48, 16  # of the mixture. The wide ones cover regions that the first stage missed
_WIDE_STD = 2.2  # puts an event of probability 1e-6 about two standard deviations out
_STD_INFLATION = 2.0  # on the model's standard deviation when looking for the limit state, so that runs explore
_BAND = 0.1  # the limit state is smoothed to a band with this fraction of the rarer side's points, so that it has some
_LIMIT_POINTS = 512  # stand for the limit state. Joint draws cost the cube of this
_ANTITHETIC_PAIRS = 1000
_REPLICATES = 8  # independent Sobol sets, whose scatter gives the integration error
_QUICK_POINTS, _THOROUGH_POINTS = 2**12, 2**15  # in each set
_POINTWISE = 0.05  # the weight of locating the limit state at each point, as errors there can cancel in the probability
_MIN_STD = 1e-12  # a smaller standard deviation of the probability means that no point was near the limit state
_NO_LIMIT_STATE = Diagnostic(
    "no_limit_state",
    "No input was found at which the event is uncertain, so its probability is only known to be within about 1e-6 of "
    "this. Check the goal's limit and its units.",
    severity="unreliable",
)


class ProbabilityPosterior:
    """The posterior of the probability. `GoalReduction` says what its members are for.

    Attributes:
        centres, stds: Of the equally weighted components of the importance distribution.
        rare_sign: The sign of the slack on the rarer side of the limit state, which is the one that is sampled.
        points: Inputs near the limit state.
        slack: The slack at those points.
        bandwidth: The standard deviation by which the step in the event's indicator is smoothed.
        log_weights: The points' importance weights.
        log_sensitivities: The derivative of the probability by the slack at each point.
    """

    def __init__(self, outputs: ExactOutputs, goal: Goal) -> None:
        self.outputs, self.goal = outputs, goal
        self.stds = outputs.tensor([1.0, _WIDE_STD])
        self.centres = self.stds.new_zeros(2, outputs.domain.d)
        self._adapt_mixture()
        self._sample_limit_state()

    def _adapt_mixture(self) -> None:
        """The first stage: centre the components on points of the rarer side."""
        normals, x, log_weights = self._importance_sample(_POINTS, seed=0)
        (slack,) = self.outputs.linearised([self.goal.formula.slack], x)
        scores = slack.mean / (_STD_INFLATION * slack.std)
        log_probability = (log_weights + log_ndtr(scores)).logsumexp(0) - log_weights.logsumexp(0)
        self.rare_sign = 1.0 if log_probability < math.log(0.5) else -1.0
        chosen, fractions = resample(log_weights + log_ndtr(self.rare_sign * scores), _COMPONENTS)
        centres = normals[chosen].repeat_interleave((fractions * _COMPONENTS).round().long(), 0)
        self.centres = torch.cat([centres, normals.new_zeros(_WIDE_COMPONENTS, normals.shape[1])])
        self.stds = normals.new_tensor([1.0] * _COMPONENTS + [_WIDE_STD] * _WIDE_COMPONENTS)

    def _sample_limit_state(self) -> None:
        """The second stage: keep weighted points at which the sign of the slack is uncertain."""
        _, x, log_weights = self._importance_sample(_POINTS, seed=1)
        (slack,) = self.outputs.linearised([self.goal.formula.slack], x)
        rare = int((self.rare_sign * slack.mean > 0).sum())
        self.bandwidth = float(slack.mean.abs().nanquantile(_BAND * rare / len(x))) if rare else 0.0
        self.bandwidth += 1e-150  # it is divided by
        std = (_STD_INFLATION * slack.std).hypot(slack.std.new_tensor(self.bandwidth))
        log_nearness = log_weights - 0.5 * (slack.mean / std) ** 2
        chosen, fractions = resample(log_nearness, _LIMIT_POINTS)
        self.points, self.slack = x[chosen], slack.select(chosen)
        log_selection = log_nearness[chosen] - log_nearness.nan_to_num(-math.inf).logsumexp(0)
        self.log_weights = log_weights[chosen] + fractions.log() - log_selection
        log_density_at_zero = -0.5 * (slack.mean / std) ** 2 - (math.sqrt(2 * math.pi) * std).log()
        self.log_sensitivities = self.log_weights + log_density_at_zero[chosen]

    def _importance_sample(self, count: int, seed: int) -> tuple[Tensor, Tensor, Tensor]:
        """Points of the mixture that meet the constraints: as standard normals, as inputs, and their log weights."""
        space, (components, d) = self.outputs.space, self.centres.shape
        # Each component gets a consecutive block of the Sobol sequence, which is itself evenly spread.
        component = torch.arange(count, device=self.centres.device) * components // count
        unit = self.centres.new_tensor(sobol(count, d, seed)).clamp(1e-12, 1 - 1e-12)
        normals = self.centres[component] + self.stds[component, None] * ndtri(unit)
        squares = torch.cdist(normals, self.centres) ** 2 if d else normals.new_zeros(count, components)
        log_mixture = (-0.5 * squares / self.stds**2 - d * self.stds.log()).logsumexp(-1) - math.log(components)
        log_weights = -0.5 * normals.square().sum(-1) - log_mixture - math.log(count * space.feasible_fraction)
        x = space.quantiles(ndtr(normals).cpu().numpy())
        allowed = torch.as_tensor(space.allows(x), device=normals.device)
        return normals[allowed], self.outputs.tensor(x)[allowed], log_weights[allowed]

    @cached_property
    def weights(self) -> OutputWeights:
        """To first order, the probability's error is the slack's error averaged over the limit state."""
        sensitivities, std = self.log_sensitivities.softmax(0), self.slack.std  # a common factor changes no choice
        pointwise = _POINTWISE * (sensitivities @ std) * sensitivities / std
        return self.outputs.weights_by_output(self.points, self.slack, pointwise, sensitivities)

    def answer(self, thorough: bool) -> Answer:
        """The probability under the posterior mean, plus its change under posterior draws near the limit state."""
        outputs, event, estimates = self.outputs, self.goal.formula, []
        for seed in range(2, 2 + _REPLICATES):
            _, x, log_weights = self._importance_sample(_THOROUGH_POINTS if thorough else _QUICK_POINTS, seed)
            holds = outputs.value(event.holds, x)
            if self.rare_sign > 0:
                estimates.append(log_weights.exp() @ holds)
            else:
                estimates.append(1 - log_weights.exp() @ (1 - holds))
        replicates = torch.stack(estimates)

        drawn_outputs = outputs.draws(self.points, replicates.new_ones(_ANTITHETIC_PAIRS))
        slacks = outputs.value(event.slack, self.points, drawn_outputs)
        changes = (ndtr(slacks / self.bandwidth) - ndtr(self.slack.mean / self.bandwidth)).nan_to_num(0.0)
        estimate = replicates.mean() + changes @ self.log_weights.exp()
        draws = with_integration_error(estimate, replicates).clamp(0, 1)
        answer = Answer(str(self.goal), float(draws.median()), float(draws.std()), None, [], draws)
        return answer if answer.std > _MIN_STD else answer.with_diagnostics([_NO_LIMIT_STATE])
