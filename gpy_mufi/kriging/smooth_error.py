"""The error of an expansion in powers of the mesh size."""

import math

import torch
from torch import Tensor

from gpy_mufi.kernels.correlation import MAX_DECAY
from gpy_mufi.kernels.fidelity import safe_log, sum_last
from gpy_mufi.kriging.blocks import Block, Slope, Slopes, total
from gpy_mufi.kriging.pairs import KernelSpec, Pairs
from gpy_mufi.kriging.parameters import LENGTHSCALE_BOUNDS, LOG1P, Parameter, Values
from gpy_mufi.kriging.term import Term

LEAST_ORDER = 0.25
# 95% of this prior lies between orders 0.4 and 4.9. The usual start is order 2.
ORDER = Parameter(
    "fidelity",
    math.log(2.9),
    0.36,
    (math.log1p(LEAST_ORDER), math.log1p(10.0)),
    link=LOG1P,
    starts={"first order": math.log(2 / 3), "fourth order": math.log(5 / 3)},
)

# The term of half the order is mostly slight. In a share of solvers it is as large as the leading term, as when a
# first-order time step is refined together with a second-order mesh. The likelier of the two laws stands for both.
_SLOW = Parameter("fidelity", -4.5, 1.5, (-30.0, 5.0), starts={"mixed orders": 4.5})
_MIXED_SHARE = 0.3
_MIXED_COST = math.log((1 - _MIXED_SHARE) / _MIXED_SHARE)
MIXED_FROM = _SLOW.centre / 2 - _MIXED_COST * _SLOW.width**2 / _SLOW.centre  # where the two laws are equally likely

# An error that diverges has no term of half its order, and little bend. These come off the centres of their logarithms.
_DIVERGING_SLOW, _DIVERGING_BEND = 10.0, 2.0


class SmoothError(Term):
    """The leading error term, bent by the higher ones, and a small term of half the order, which coarse meshes hide.

    With `w_j = (t_j t'_j)^order_j`:

        (1 + R(x, x'; smooth_lengthscale)) / 2 · Σ_j smooth_scale_j · [w_j · exp(−bend |t − t'|² / 2) + slow_j · √w_j]
    """

    def __init__(self, spec: KernelSpec) -> None:
        super().__init__(spec)
        # Without inputs nothing varies but the error, so the outputs' spread is the error's.
        centre, width = (-4.0, 5.0) if spec.d else (2.0, 3.0)
        bend = -1.5 if spec.d else -2.2  # a series of a few grids cannot tell a larger one from another order
        scale_starts = {"first order": 2.0, "fourth order": -4.0}
        self.parameters = {
            "smooth_lengthscale": Parameter(
                "input", 0.0, 0.6, LENGTHSCALE_BOUNDS, "lengthscale", starts={"first order": -0.7}
            ),
            "smooth_scale": Parameter("fidelity", centre, width, (-40.0, 25.0), starts=scale_starts, unvaried=-30.0),
            "bend": Parameter(1, bend, 1.3, (-15.0, 6.0)),
            "slow": _SLOW,
            "order": ORDER,
        }

    def formula(self, values: Values, pairs: Pairs) -> Tensor:
        along = pairs.along(_along, values["smooth_scale"], values["order"], values["bend"], values["slow"])
        return (1 + pairs.correlation(values["smooth_lengthscale"])) * along

    def with_gradients(self, values: Values, block: Block) -> tuple[Tensor, Slopes]:
        shape, shape_slope = block.correlation("smooth_lengthscale", values["smooth_lengthscale"])
        own = torch.exp(values["order"] / 2 * block.log_t)
        root = block.down(own) * own
        scaled_root = block.down(own * values["smooth_scale"] / 2) * own
        exponent = block.t_distance * (-values["bend"] / 2)
        leading = root.mul_(scaled_root).mul_(exponent.clamp_min(-MAX_DECAY).exp_())
        slow = scaled_root.mul_(values["slow"])
        each, shifted = leading + slow, shape + 1
        along = total(each)

        def slopes() -> list[Slope]:
            by_order = block.both(block.log_t).mul(leading.add(slow, alpha=0.5))
            return [
                shape_slope(shape.mul_(along)),
                Slope("smooth_scale", each, shifted),
                Slope("bend", exponent.mul_(total(leading)), shifted),
                Slope("slow", slow, shifted),
                Slope("order", by_order, shifted, 1 + values["order"]),
            ]

        return along * shifted, slopes

    def adapt_prior(self, theta: Values, centre: Values) -> Tensor:
        """Mixed orders have a law of their own, and so has an order that does not converge.

        A diverging error needs a large scale to grow at all, which says nothing of its other parts. Nor does its order.
        """
        mixed = theta["slow"] > MIXED_FROM
        diverging = theta["order"] < math.log1p(LEAST_ORDER / 2)
        centre["slow"].masked_fill_(mixed & ~diverging, 0.0)
        if diverging.any():
            boost = -2 * theta["order"].expm1().abs().log() * diverging
            centre["smooth_scale"].add_(boost)
            centre["slow"].sub_(_DIVERGING_SLOW * diverging)
            centre["bend"].sub_((boost + _DIVERGING_BEND * diverging).amax(-1, keepdim=True))
            centre["order"].copy_(torch.where(diverging, theta["order"], ORDER.centre))
        return _MIXED_COST * mixed.to(theta["slow"]).sum(-1)


def _along(t1: Tensor, t2: Tensor, scale: Tensor, order: Tensor, bend: Tensor, slow: Tensor) -> Tensor:
    root = torch.exp(order / 2 * safe_log(t1)) * torch.exp(order / 2 * safe_log(t2))
    bent = torch.exp(-bend / 2 * sum_last((t1 - t2).square()).unsqueeze(-1))
    return sum_last(scale / 2 * root * slow.addcmul(root, bent))
