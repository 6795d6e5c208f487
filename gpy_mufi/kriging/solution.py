"""The exact solution's terms."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from gpy_mufi.kernels.fidelity import safe_log, sum_last
from gpy_mufi.kriging.blocks import Block, Slope, Slopes, total
from gpy_mufi.kriging.pairs import KernelSpec, Pairs
from gpy_mufi.kriging.parameters import IDENTITY, LENGTHSCALE_BOUNDS, Parameter, Values
from gpy_mufi.kriging.term import Term

# The relative error on the coarsest mesh. Its prior holds it near 0 unless the runs ask for it, and further parts near
# the first. At -1 a run would hold nothing of the solution.
_RATIO = Parameter("fidelity", 0.0, 0.15, (-0.9, 10.0), link=IDENTITY)


def part_name(name: str, part: int) -> str:
    """Of a parameter of the solution's part number `part`, counted from 0."""
    return f"{name}_{part + 1}" if part else name


class Solution(Term):
    """One additive part of the exact solution: `share · R(x, x'; lengthscale)`. The first part's share is 1.

    If it is `proportional`, a run gives the part times `1 + Σ_j ratio_j · t_j^order_j`.
    """

    is_error = False

    def __init__(self, spec: KernelSpec, part: int = 0, parts: int = 1, proportional: bool = False) -> None:
        super().__init__(spec)
        self.part, self.proportional = part, proportional
        self.lengthscale, self.share, self.ratio = (part_name(name, part) for name in ("lengthscale", "share", "ratio"))
        centre = 0.5 * math.log(max(spec.d, 1))  # distances grow with the root of d
        centre, width = (centre, 1.2) if parts == 1 else (centre + 0.5, 1.8)  # each of several ignores some inputs
        starts = {"first order": -0.7}
        parameters = {
            self.lengthscale: Parameter("input", centre, width, LENGTHSCALE_BOUNDS, starts=starts, shared=True)
        }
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

    def with_gradients(self, values: Values, block: Block) -> tuple[Tensor, Slopes]:
        exact, slope = block.correlation(self.lengthscale, values[self.lengthscale])
        if self.part:
            exact.mul_(values[self.share])
        if not self.proportional:
            return exact, lambda: [slope(exact)] + [Slope(self.share, exact, torch.ones_like(exact))] * (self.part > 0)
        ratio, order = values[self.ratio], values["order"]
        powers = torch.exp(order * block.log_t)
        gain = 1 + total(ratio * powers)
        gains = block.down(gain) * gain
        value = exact * gains

        def through_gain(change: Tensor) -> Tensor:
            return torch.addcmul(block.down(change) * gain, block.down(gain), change)

        def slopes() -> list[Slope]:
            by_order = Slope("order", through_gain(powers * block.log_t), exact, ratio * (1 + order))
            found = [slope(value), Slope(self.ratio, through_gain(powers), exact), by_order]
            return found + [Slope(self.share, gains, exact)] * (self.part > 0)

        return value, slopes


def _gain(t: Tensor, ratio: Tensor, order: Tensor) -> Tensor:
    return 1 + sum_last(ratio * torch.exp(order * safe_log(t)) * (t > 0))
