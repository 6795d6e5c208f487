"""The covariance terms: their base class, the exact solution, the discretisation errors, and a user's kernels."""

import copy
import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gpy_mufi.kernels.correlation import MAX_DECAY
from gpy_mufi.kernels.fidelity import lifted_brownian, lifted_brownian_variance, log_decay, safe_log, sum_last
from gpy_mufi.kriging.blocks import Block, Derivative, LazyDerivatives, sum_entries
from gpy_mufi.kriging.pairs import KernelSpec, Pairs, Rows
from gpy_mufi.kriging.parameters import IDENTITY, LENGTHSCALE_BOUNDS, LOG1P, LOGIT, Parameter, Values

# The relative error on the coarsest mesh. Its prior is centred at 0 for the first part, and at the first part's value
# for the others. It stays above -1, where a run would contain nothing of the solution.
_RATIO = Parameter("fidelity", 0.0, 0.15, (-0.9, 10.0), link=IDENTITY)

_GAMMA_BOUNDS = (-math.log(99), math.log(99))  # gamma from 0.01 to 0.99
_ROUGH_ORDER_BOUNDS = (math.log1p(0.75), math.log1p(10.0))  # at lower orders it is confounded with the solution
_ROUGH_SCALE_STARTS = {"smooth": -3.0, "rough": 3.0, "first order": -3.0, "fourth order": -5.0, "mixed orders": -3.0}

_MIN_ORDER = 0.25  # of the smooth error. Only the divergence test, and fits that fail it, set lower orders
_ORDER_BOUNDS = (math.log1p(_MIN_ORDER), math.log1p(10.0))
_ORDER_STARTS = {"first order": math.log(2 / 3), "fourth order": math.log(5 / 3)}  # from the default start, order 2
# 95% of this prior lies between orders 0.4 and 4.9.
ORDER = Parameter("fidelity", math.log(2.9), 0.36, _ORDER_BOUNDS, link=LOG1P, starts=_ORDER_STARTS)

# The prior of `slow` is a mixture of two normal distributions, approximated by whichever has the higher density. In
# most solvers the half-order term is small. In the rest it is as large as the leading term ("mixed orders"), as when a
# first-order time step is refined together with a second-order mesh.
_SLOW = Parameter("fidelity", -4.5, 1.5, (-30.0, 5.0), starts={"mixed orders": 4.5})
_MIXED_LOG_ODDS = math.log((1 - 0.3) / 0.3)  # against mixed orders, which are expected of three solvers in ten
MIXED_THRESHOLD = _SLOW.centre / 2 - _MIXED_LOG_ODDS * _SLOW.width**2 / _SLOW.centre  # where the densities are equal

_EXPONENTIAL_LOG_ODDS = math.log((1 - 0.3) / 0.3)  # against an error that falls exponentially over the range run
_EXPONENTIAL_BEND_SHIFT = 1.0  # on the prior mean of log `bend`: such an error mostly has a power of t as a factor
# The log of the factor by which one side of the box needs a finer mesh than the other. Beyond the bounds the fit can
# take a narrow peak of the solution for an error, and predict the smooth rest with absurd confidence.
_TILT = Parameter("input", 0.0, 0.3, (-1.2, 1.2), link=IDENTITY)

_DIVERGING_SLOW_SHIFT = 10.0  # off the prior mean of log `slow`: a diverging error has no half-order term
_DIVERGING_BEND_SHIFT = 2.0  # off the prior mean of log `bend`: a diverging error is close to a pure power law


class Term:
    """One term of the covariance, divided by the process variance. A subclass defines `parameters` and `formula`.

    Attributes:
        parameters: Its parameters by name, each with its prior, bounds and starts.
        is_error: Whether it vanishes at t = 0.
    """

    parameters: Mapping[str, Parameter]
    is_error = True

    def __init__(self, spec: KernelSpec) -> None:
        self.spec = spec

    def formula(self, values: Values, pairs: Pairs) -> Tensor:
        """The term between pairs of rows, `b x c x n1 x n2`. It must be differentiable in the values and the rows."""
        raise NotImplementedError

    def with_gradients(self, values: Values, block: Block) -> tuple[Tensor, LazyDerivatives]:
        """The term on a block of the training covariance, and its derivatives. Values are `b x size x 1 x 1`.

        The derivatives come from autograd. A subclass may override this with analytic ones, for speed.
        """
        flat = {name: value.flatten(1) for name, value in values.items()}

        def formula(name: str, value: Tensor) -> Tensor:
            return self.formula(flat | {name: value}, block.pairs)

        def derivative(name: str) -> Derivative:
            value = flat[name]
            directions = torch.eye(value.shape[1]).to(value)[:, None] * self.parameters[name].link.derivative(value)
            parts = [torch.autograd.functional.jvp(partial(formula, name), value, step)[1] for step in directions]
            return Derivative(name, torch.cat(parts, 1), torch.ones_like(parts[0]))

        names = [name for name in self.parameters if flat[name].numel()]
        return self.formula(flat, block.pairs), lambda: [derivative(name) for name in names]

    def adapt_prior(self, theta: Values, centre: Values) -> Tensor | float:
        """For a prior that is a mixture: set `centre` in place to the mean at `theta`, and return a log penalty."""
        return 0.0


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
        return share * _gain(t, values[self.ratio][:, None], values["order"][:, None], values["exponential"][:, None])

    def formula(self, values: Values, pairs: Pairs) -> Tensor:
        value = pairs.correlation(values[self.lengthscale])
        if self.part:
            value = value * values[self.share][..., None, None]
        if not self.proportional:
            return value
        parameters = [values[name][:, None, None] for name in (self.ratio, "order", "exponential")]
        return value * _gain(pairs.first.t, *parameters)[..., None] * _gain(pairs.second.t, *parameters)[..., None, :]

    def with_gradients(self, values: Values, block: Block) -> tuple[Tensor, LazyDerivatives]:
        lengthscale = values[self.lengthscale]
        value = exact = block.correlation(lengthscale)
        if self.part:
            exact.mul_(values[self.share])
        if self.proportional:
            u = log_decay(block.log_t, values["exponential"])
            powers = torch.exp(values["order"] * u)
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
                result.append(Derivative("order", product_rule(powers * u), exact, order_scale))
            if self.part:
                result.append(Derivative(self.share, gains if self.proportional else torch.ones_like(exact), exact))
            return result

        return value, derivatives


def _gain(t: Tensor, ratio: Tensor, order: Tensor, exponential: Tensor) -> Tensor:
    return 1 + sum_last(ratio * torch.exp(order * log_decay(safe_log(t), exponential)) * (t > 0))


def _log_stretch(values: Values, rows: Rows) -> Tensor:
    """The log of the factor by which a mesh is in effect coarser at each row's inputs, `b x c x n x 1`."""
    return rows.offsets @ values["tilt"][:, None, :, None]


class RoughError(Term):
    """The paper's error term, `R(x, x'; error_lengthscale) · K(t, t'; error_scale, error_order, gamma)`.

    `K` is the lifted Brownian kernel. The recommended model uses this term for irregular errors, such as remeshing's.
    There it has the form of convergence of `SmoothError`, and its size is in proportion to that term's stretch.
    """

    def __init__(self, spec: KernelSpec) -> None:
        super().__init__(spec)
        # Irregular errors tend to decay more slowly than smooth ones. A few grids without inputs could not refute that.
        order_offset = -0.2 if spec.d else 0.0
        self.parameters = {
            "error_lengthscale": Parameter(
                "input", -0.7, 1.2, LENGTHSCALE_BOUNDS, "lengthscale", starts={"rough": -1.5}
            ),
            "error_scale": Parameter(
                "fidelity", -4.0, 4.0, (-45.0, 25.0), "smooth_scale", starts=_ROUGH_SCALE_STARTS, single_level=-30.0
            ),
            "gamma": Parameter(1, 0.0, 1.0 if spec.d else 1.5, _GAMMA_BOUNDS, link=LOGIT, starts={"rough": -1.0}),
            "error_order": Parameter("fidelity", order_offset, 0.25, _ROUGH_ORDER_BOUNDS, "order", LOG1P),
        }

    def formula(self, values: Values, pairs: Pairs) -> Tensor:
        def kernel(t1: Tensor, t2: Tensor, exponential: Tensor, *parameters: Tensor) -> Tensor:
            if exponential.any():
                t1, t2 = (log_decay(safe_log(t), exponential).exp() * (t > 0) for t in (t1, t2))
            if pairs.on_diagonal:
                return lifted_brownian_variance(t1, *parameters)
            return lifted_brownian(t1, t2, *parameters)

        exponential = values.get("exponential", torch.zeros_like(values["gamma"]))
        over_t = pairs.along(kernel, exponential, values["error_scale"], values["error_order"], values["gamma"])
        value = pairs.correlation(values["error_lengthscale"]) * over_t
        if "tilt" not in values:
            return value
        first, second = (_log_stretch(values, rows).exp() for rows in (pairs.first, pairs.second))
        return value * first * second.mT

    def with_gradients(self, values: Values, block: Block) -> tuple[Tensor, LazyDerivatives]:
        """`K` is `variance(t) + variance(t') − increment(t, t')`, where each is half a variance and is a `_norm`."""
        gamma, order = values["gamma"], values["error_order"]
        exponential = values.get("exponential", torch.zeros_like(gamma))
        u, (gap, log_coarser) = log_decay(block.log_t, exponential), block.level_gaps(exponential)
        log_scale = (values["error_scale"] / 2).log()
        variance, variance_by_logs, variance_by_gamma = _norm(torch.addcmul(log_scale, 2 * order, u), gamma)
        ratio = (gap * (-order / gamma)).clamp_min_(-MAX_DECAY).exp_()  # the finer run's s over the coarser run's
        log_complement = ratio.neg().log1p_()
        logs = torch.addcmul(log_scale, 2 * order, log_coarser).addcmul_(2 * gamma, log_complement)
        increment, increment_by_logs, increment_by_gamma = _norm(logs.clamp_min_(-MAX_DECAY), gamma)
        over_t = block.outer_sum(variance).sub_(increment)
        over_x = block.correlation(values["error_lengthscale"])
        if "tilt" in values:
            amplitude = block.log_stretch(values["tilt"]).exp()
            over_x.mul_(amplitude).mul_(block.for_rows(amplitude))
        value = over_t * over_x

        def derivatives() -> list[Derivative]:
            by_exponent = ratio.div_(1 - ratio).mul_(gap)  # of log_complement, with respect to order / gamma
            by_gamma = sum_entries(log_complement.addcmul_(-order / gamma, by_exponent).mul_(increment_by_logs))
            by_order = block.outer_sum(2 * variance_by_logs * u)
            by_order.addcmul_(increment_by_logs, by_exponent.add_(log_coarser), value=-2)
            by_scale = over_t
            if self.spec.m > 1:
                by_gamma.sub_(block.outer_sum(variance_by_gamma).sub_(increment_by_gamma), alpha=0.5)
                by_scale = block.outer_sum(variance_by_logs).sub_(increment_by_logs)
            result = [
                block.lengthscale_derivative("error_lengthscale", values["error_lengthscale"], value),
                Derivative("error_scale", by_scale, over_x),
                Derivative("gamma", by_gamma, over_x, -2 * gamma * (1 - gamma)),
                Derivative("error_order", by_order, over_x, 1 + order),
            ]
            if "tilt" in values:
                result.append(Derivative("tilt", block.offset_sums, value))
            return result

        return value, derivatives


def _norm(logs: Tensor, gamma: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """`(Σ_j exp(logs_j / γ))^γ` over the fidelities, and its derivatives with respect to the logs and to gamma."""
    if logs.shape[1] == 1:
        value = logs.exp()
        return value, value, value.new_zeros(())
    largest = logs.amax(1, keepdim=True)
    exponents = (logs - largest).div_(gamma).clamp_min_(-MAX_DECAY)
    terms = exponents.exp()
    total = sum_entries(terms)
    log_total = total.log()
    value = torch.addcmul(largest, gamma, log_total).exp_()
    by_logs = terms.mul_(value / total)
    return value, by_logs, value * log_total - sum_entries(exponents.mul_(by_logs))


class SmoothError(Term):
    """The leading term of an error expansion, and a small term of half its order, which coarse meshes hide.

    `bend` lets the leading term depart from a power law, as higher-order terms make it do. `slow` is the relative
    variance of the half-order term. With `w_j = (t_j t'_j)^order_j`, the covariance is

        (1 + R(x, x'; smooth_lengthscale)) / 2 · Σ_j smooth_scale_j · [w_j · exp(−bend |t − t'|² / 2) + slow_j · √w_j]

    In `w_j`, each `t_j` is first stretched by `exp(tilt · (x − ½))`, since some inputs need finer meshes than others.
    Where `exponential_j` is 1 and not 0, it is then replaced by `exp(1 − 1 / t_j)`.
    """

    def __init__(self, spec: KernelSpec) -> None:
        super().__init__(spec)
        # Without inputs only the error varies, so it is about as large as the outputs' spread.
        centre, width = (-4.0, 5.0) if spec.d else (2.0, 3.0)
        bend = -1.5 if spec.d else -2.2  # a series of a few grids cannot tell a larger bend from another order
        scale_starts = {"first order": 2.0, "fourth order": -4.0}
        self.parameters = {
            "smooth_lengthscale": Parameter(
                "input", 0.0, 0.6, LENGTHSCALE_BOUNDS, "lengthscale", starts={"first order": -0.7}
            ),
            "smooth_scale": Parameter("fidelity", centre, width, (-40, 25), starts=scale_starts, single_level=-30.0),
            "bend": Parameter(1, bend, 1.3, (-15.0, 6.0)),
            "slow": _SLOW,
            "order": ORDER,
            "exponential": Parameter("fidelity", 0.0, 1.0, (0.0, 1.0), link=IDENTITY),
            "tilt": _TILT,
        }

    def formula(self, values: Values, pairs: Pairs) -> Tensor:
        order, exponential, scale, slow = (
            values[name][:, None, None] for name in ("order", "exponential", "smooth_scale", "slow")
        )

        def half_power(rows: Rows) -> Tensor:
            return torch.exp(order / 2 * log_decay(safe_log(rows.t) + _log_stretch(values, rows), exponential))

        def decay(t1: Tensor, t2: Tensor, bend: Tensor) -> Tensor:
            return torch.exp(-bend[..., 0] / 2 * sum_last((t1 - t2).square()))

        first, second = half_power(pairs.first), half_power(pairs.second).mT
        leading = (scale / 2 * first.square()) @ second.square()
        over_t = torch.addcmul((scale / 2 * slow * first) @ second, leading, pairs.along(decay, values["bend"]))
        return (1 + pairs.correlation(values["smooth_lengthscale"])) * over_t

    def with_gradients(self, values: Values, block: Block) -> tuple[Tensor, LazyDerivatives]:
        correlation = block.correlation(values["smooth_lengthscale"])
        u = log_decay(block.log_t + block.log_stretch(values["tilt"]), values["exponential"])
        half_power = torch.exp(values["order"] / 2 * u)
        root_w = block.for_rows(half_power) * half_power
        scaled_root_w = block.for_rows(half_power * values["smooth_scale"] / 2) * half_power
        exponent = block.squared_t_distance * (-values["bend"] / 2)
        leading = root_w.mul_(scaled_root_w).mul_(exponent.clamp_min(-MAX_DECAY).exp_())
        slow = scaled_root_w.mul_(values["slow"])
        per_fidelity = leading + slow
        over_t, over_x = sum_entries(per_fidelity), correlation + 1

        def derivatives() -> list[Derivative]:
            by_exponent = leading.add(slow, alpha=0.5)
            by_order = block.outer_sum(u).mul(by_exponent)
            by_exponent.mul_(values["order"])
            if values["exponential"].any():
                local_orders = torch.where(values["exponential"] > 0, 1 - u, 1.0).unsqueeze(2)
                by_tilt = block.outer_sum(local_orders * block.offsets).mul_(by_exponent.unsqueeze(2)).sum(1)
                tilt = Derivative("tilt", by_tilt, over_x)
            else:
                tilt = Derivative("tilt", block.offset_sums, sum_entries(by_exponent) * over_x)
            correlated = correlation.mul_(over_t)
            return [
                block.lengthscale_derivative("smooth_lengthscale", values["smooth_lengthscale"], correlated),
                Derivative("smooth_scale", per_fidelity, over_x),
                Derivative("bend", exponent.mul_(sum_entries(leading)), over_x),
                Derivative("slow", slow, over_x),
                Derivative("order", by_order, over_x, 1 + values["order"]),
                tilt,
            ]

        return over_t * over_x, derivatives

    def adapt_prior(self, theta: Values, centre: Values) -> Tensor:
        """Switch to the prior for mixed orders, or an exponential or diverging error, where `theta` has one.

        A diverging error of order near 0 needs a large scale to grow at all. The prior means move so that neither this
        scale nor the order is penalised.
        """
        mixed = theta["slow"] > MIXED_THRESHOLD
        diverging = theta["order"] < math.log1p(_MIN_ORDER / 2)
        centre["slow"].masked_fill_(mixed & ~diverging, 0.0)
        if diverging.any():
            scale_shift = -2 * theta["order"].expm1().abs().log() * diverging
            centre["smooth_scale"].add_(scale_shift)
            centre["slow"].sub_(_DIVERGING_SLOW_SHIFT * diverging)
            centre["bend"].sub_((scale_shift + _DIVERGING_BEND_SHIFT * diverging).amax(-1, keepdim=True))
            centre["order"].copy_(torch.where(diverging, theta["order"], ORDER.centre))
        centre["bend"].add_(_EXPONENTIAL_BEND_SHIFT * theta["exponential"].amax(-1, keepdim=True))
        centre["exponential"].copy_(theta["exponential"])
        return (_MIXED_LOG_ODDS * mixed.to(theta["slow"]) + _EXPONENTIAL_LOG_ODDS * theta["exponential"]).sum(-1)


class KernelFunction(torch.nn.Module):
    """A copy of a kernel, as a function of its raw parameters."""

    def __init__(self, kernel: Kernel) -> None:
        super().__init__()
        self.kernel = copy.deepcopy(kernel)
        self.kernel.active_dims = None
        self.shapes = {name: value.shape for name, value in self.named_parameters()}
        self.size = sum(shape.numel() for shape in self.shapes.values())

    def forward(self, first: Tensor, second: Tensor) -> Tensor:
        return self.kernel(first, second).to_dense()

    def at(self, raws: Tensor, first: Tensor, second: Tensor) -> Tensor:
        """The kernel matrix at each of `b x size` vectors of raw parameters."""
        results = []
        for raw in raws:
            parts = raw.split([shape.numel() for shape in self.shapes.values()])
            values = {name: part.view(shape) for (name, shape), part in zip(self.shapes.items(), parts, strict=True)}
            results.append(torch.func.functional_call(self, values, (first, second)))
        return torch.stack(results)


class CustomError(Term):
    """`R(x, x'; error_lengthscale)` times a kernel over the fidelities, whose raw parameters are `custom`."""

    def __init__(self, spec: KernelSpec, kernel: Kernel) -> None:
        super().__init__(spec)
        self.function = KernelFunction(kernel)
        self.parameters = {
            "error_lengthscale": Parameter("input", -0.7, 1.2, LENGTHSCALE_BOUNDS, "lengthscale"),
            "custom": Parameter(self.function.size, 0.0, 10.0, (-35.0, 20.0), link=IDENTITY),
        }

    def formula(self, values: Values, pairs: Pairs) -> Tensor:
        over_t = self.function.at(values["custom"], pairs.first.t, pairs.second.t)
        return pairs.correlation(values["error_lengthscale"]) * over_t


class WholeKernel(Term):
    """Any kernel of whole rows, divided by `variance`. It is a frozen copy, so it has no parameters in `theta`."""

    is_error = False

    def __init__(self, spec: KernelSpec, kernel: Kernel, variance: Tensor) -> None:
        super().__init__(spec)
        self.kernel = copy.deepcopy(kernel).requires_grad_(False)
        self.variance = variance.detach()
        self.parameters = {}

    def formula(self, values: Values, pairs: Pairs) -> Tensor:
        return self.kernel(pairs.first.z, pairs.second.z).to_dense()[None] / self.variance
