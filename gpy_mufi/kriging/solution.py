"""The covariance terms of the exact solution."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from gpy_mufi.kernels.fidelity import safe_log, sum_last
from gpy_mufi.kriging.blocks import Block, Derivative, LazyDerivatives, sum_entries
from gpy_mufi.kriging.pairs import KernelSpec, Pairs
from gpy_mufi.kriging.parameters import IDENTITY, LENGTHSCALE_BOUNDS, Parameter, Values
from gpy_mufi.kriging.term import Term

# The relative error on the coarsest mesh. Its prior is centred at 0 for the first part, and at the first part's value
# for the others. It stays above -1, where a run would contain nothing of the solution.
_RATIO = Parameter("fidelity", 0.0, 0.15, (-0.9, 10.0), link=IDENTITY)


class Solution(Term):
    """One additive part of the exact solution: `share · R(x, x'; lengthscale)`. The first part's share is 1.

    If it is `proportional`, a run observes the part times the gain `1 + Σ_j ratio_j · t_j^order_j`.

    Attributes:
        part: Its index among the solution's `parts`, from 0.
        lengthscale, share, ratio: The names of its parameters in `theta`.
    """

    is_error = False

    def __init__(self, spec: KernelSpec, part: int = 0, parts: int = 1, proportional: bool = False) -> None:
        super().__init__(spec)
        self.part, self.proportional = part, proportional
        suffix = f"_{part + 1}" if part else ""
        self.lengthscale, self.share, self.ratio = f"lengthscale{suffix}", f"share{suffix}", f"ratio{suffix}"
        centre = 0.5 * math.log(max(spec.d, 1))  # distances grow with the square root of d
        centre, width = (centre, 1.2) if parts == 1 else (centre + 0.5, 1.8)  # one of several parts ignores some inputs
        lengthscale = Parameter("input", centre, width, LENGTHSCALE_BOUNDS, starts={"first order": -0.7}, shared=True)
        parameters = {self.lengthscale: lengthscale}
        if part:
            parameters[self.share] = Parameter(1, -2.0, 3.0, (-25.0, 10.0), shared=True)
        if proportional:
            parameters[self.ratio] = replace(_RATIO, anchor="ratio" if part else None)
        self.parameters = parameters

    def loading(self, values: Values, t: Tensor) -> Tensor:
        """The factor on `R` between t = 0 and each of `n x m` fidelities, as `b x n`."""
        share = values[self.share] if self.part else t.new_ones(1, 1)
        if not self.proportional:
            return share.expand(-1, len(t))
        return share * _gain(t, values[self.ratio][:, None], values["order"][:, None])

    def formula(self, values: Values, pairs: Pairs) -> Tensor:
        value = pairs.correlation(values[self.lengthscale])
        if self.part:
            value = value * values[self.share][..., None, None]
        if not self.proportional:
            return value
        ratio, order = values[self.ratio][:, None, None], values["order"][:, None, None]
        return value * _gain(pairs.first.t, ratio, order)[..., None] * _gain(pairs.second.t, ratio, order)[..., None, :]

    def with_gradients(self, values: Values, block: Block) -> tuple[Tensor, LazyDerivatives]:
        lengthscale = values[self.lengthscale]
        value = exact = block.correlation(lengthscale)
        if self.part:
            exact.mul_(values[self.share])
        if self.proportional:
            powers = torch.exp(values["order"] * block.log_t)
            gain = 1 + sum_entries(values[self.ratio] * powers)
            gains = block.for_rows(gain) * gain
            value = exact * gains

        def product_rule(gain_derivative: Tensor) -> Tensor:
            return torch.addcmul(block.for_rows(gain_derivative) * gain, block.for_rows(gain), gain_derivative)

        def derivatives() -> list[Derivative]:
            result = [block.lengthscale_derivative(self.lengthscale, lengthscale, value)]
            if self.proportional:
                order_scale = values[self.ratio] * (1 + values["order"])
                result.append(Derivative(self.ratio, product_rule(powers), exact))
                result.append(Derivative("order", product_rule(powers * block.log_t), exact, order_scale))
            if self.part:
                result.append(Derivative(self.share, gains if self.proportional else torch.ones_like(exact), exact))
            return result

        return value, derivatives


def _gain(t: Tensor, ratio: Tensor, order: Tensor) -> Tensor:
    return 1 + sum_last(ratio * torch.exp(order * safe_log(t)) * (t > 0))
