"""The paper's error term, which the recommended model keeps for what is irregular, such as remeshing."""

import math

import torch
from torch import Tensor

from gpy_mufi.kernels.correlation import MAX_DECAY
from gpy_mufi.kernels.fidelity import NO_DISTANCE, SAME_LEVEL, lifted_brownian, lifted_brownian_variance
from gpy_mufi.kriging.blocks import Block, Slope, Slopes, total
from gpy_mufi.kriging.pairs import KernelSpec, Pairs
from gpy_mufi.kriging.parameters import LENGTHSCALE_BOUNDS, LOG1P, LOGIT, Parameter, Values
from gpy_mufi.kriging.term import Term

GAMMA_BOUNDS = (-math.log(99), math.log(99))  # from 0.01 to 0.99
_ORDER_BOUNDS = (math.log1p(0.75), math.log1p(10.0))  # any lower, and it could pose as part of the solution
_SCALE_STARTS = {"smooth": -3.0, "ragged": 3.0, "first order": -3.0, "fourth order": -5.0, "mixed orders": -3.0}


class RoughError(Term):
    """`R(x, x'; error_lengthscale) · K_γ(t, t'; error_scale, error_order)`, with the lifted Brownian kernel."""

    def __init__(self, spec: KernelSpec) -> None:
        super().__init__(spec)
        # What is irregular tends to fade more slowly, but a few grids alone cannot overrule a slower order.

        lag = -0.2 if spec.d else 0.0
        self.parameters = {
            "error_lengthscale": Parameter(
                "input", -0.7, 1.2, LENGTHSCALE_BOUNDS, "lengthscale", starts={"ragged": -1.5}
            ),
            "error_scale": Parameter(
                "fidelity", -4.0, 4.0, (-45.0, 25.0), "smooth_scale", starts=_SCALE_STARTS, unvaried=-30.0
            ),
            "gamma": Parameter(1, 0.0, 1.0 if spec.d else 1.5, GAMMA_BOUNDS, link=LOGIT, starts={"ragged": -1.0}),
            "error_order": Parameter("fidelity", lag, 0.25, _ORDER_BOUNDS, "order", LOG1P),
        }

    def formula(self, values: Values, pairs: Pairs) -> Tensor:
        kernel = _variance if pairs.on_diagonal else lifted_brownian
        along = pairs.along(kernel, values["error_scale"], values["error_order"], values["gamma"])
        return pairs.correlation(values["error_lengthscale"]) * along

    def with_gradients(self, values: Values, block: Block) -> tuple[Tensor, Slopes]:
        """`K_γ` is `own(t) + own(t') − apart(t, t')`, and each of the three is a `_norm` over the fidelities."""
        gamma, order = values["gamma"], values["error_order"]
        gap, log_coarser = _gaps(block)
        log_scale = (values["error_scale"] / 2).log()
        own, own_by_logs, own_by_gamma = _norm(torch.addcmul(log_scale, 2 * order, block.log_t), gamma)
        ratio = (gap * (-order / gamma)).clamp_min_(-MAX_DECAY).exp_()  # of the finer run's s to the coarser's
        log_rest = ratio.neg().log1p_()
        logs = torch.addcmul(log_scale, 2 * order, log_coarser).addcmul_(2 * gamma, log_rest)
        apart, apart_by_logs, apart_by_gamma = _norm(logs.clamp_min_(-MAX_DECAY), gamma)
        along = block.both(own).sub_(apart)
        shape, shape_slope = block.correlation("error_lengthscale", values["error_lengthscale"])
        value = along * shape

        def slopes() -> list[Slope]:
            pull = ratio.div_(1 - ratio).mul_(gap)  # how log_rest moves with order / gamma
            by_gamma = total(log_rest.addcmul_(-order / gamma, pull).mul_(apart_by_logs))
            if isinstance(own_by_gamma, Tensor):
                by_gamma.sub_(block.both(own_by_gamma).sub_(apart_by_gamma), alpha=0.5)
            by_order = block.both(2 * own_by_logs * block.log_t)
            by_order.addcmul_(apart_by_logs, pull.add_(log_coarser), value=-2)
            by_scale = along if self.spec.m == 1 else block.both(own_by_logs).sub_(apart_by_logs)
            return [
                shape_slope(value),
                Slope("error_scale", by_scale, shape),
                Slope("gamma", by_gamma, shape, -2 * gamma * (1 - gamma)),
                Slope("error_order", by_order, shape, 1 + order),
            ]

        return value, slopes


def _variance(t: Tensor, _: Tensor, *parameters: Tensor) -> Tensor:
    return lifted_brownian_variance(t, *parameters)


def _gaps(block: Block) -> tuple[Tensor, ...]:
    """The distance between two runs' log fidelities, and the larger of the two."""
    if "gaps" not in block.kept:
        down, across = block.down(block.log_t), block.log_t
        gap = (down - across).abs()
        same = gap < SAME_LEVEL
        block.kept["gaps"] = gap.masked_fill_(same, 1.0), torch.maximum(down, across).masked_fill_(same, NO_DISTANCE)
    return block.kept["gaps"]


def _norm(logs: Tensor, gamma: Tensor) -> tuple[Tensor, Tensor, Tensor | float]:
    """`(Σ_j exp(logs_j / γ))^γ`, and its derivatives by the logs and by gamma."""
    if logs.shape[1] == 1:
        value = logs.exp()
        return value, value, 0.0
    top = logs.amax(1, keepdim=True)
    below = (logs - top).div_(gamma).clamp_min_(-MAX_DECAY)
    shares = below.exp()
    whole = total(shares)
    log_whole = whole.log()
    value = torch.addcmul(top, gamma, log_whole).exp_()
    shares.mul_(value / whole)
    return value, shares, value * log_whole - total(below.mul_(shares))
