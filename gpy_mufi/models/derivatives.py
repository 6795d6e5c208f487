"""The training covariance with its derivatives by every parameter, written by hand.

This repeats `Covariance` for speed: one pass shares all intermediate results, and it works on blocks of the lower
triangle that fit the processor's cache. The tests hold it to `Covariance` and to autograd.

Everything here has the shape `b x k x rows x columns`: a batch of parameter vectors, then a group's parameters.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from gpy_mufi.kernels.correlation import MATERN, MAX_DECAY, distances, polynomial
from gpy_mufi.kernels.fidelity import SAME_LEVEL, safe_log
from gpy_mufi.models.covariance import Covariance

Values = Mapping[str, Tensor]


class Slope(NamedTuple):
    """The derivatives by a group of parameters: `parts · common · scale`, left unmultiplied to save passes.

    `common` is the same for the whole group, and `scale` for all entries of the block.
    """

    parts: Tensor
    common: Tensor
    scale: Tensor | None = None


Slopes = Callable[[], dict[str, Slope]]  # put off until the factorisation has succeeded
Along = Callable[[Tensor], dict[str, Slope]]  # the same, once it is given the factor that all of them share


def _total(parts: Tensor) -> Tensor:
    return parts if parts.shape[1] == 1 else parts.sum(1, keepdim=True)


def _norm(logs: Tensor, gamma: Tensor) -> tuple[Tensor, Tensor, Tensor | float]:
    """`(Σ_j exp(logs_j / γ))^γ`, and its derivatives by the logs and by gamma."""
    if logs.shape[1] == 1:
        value = logs.exp()
        return value, value, 0.0
    top = logs.amax(1, keepdim=True)
    below = (logs - top).div_(gamma).clamp_min_(-MAX_DECAY)
    shares = below.exp()
    total = _total(shares)
    log_total = total.log()
    value = torch.addcmul(top, gamma, log_total).exp_()
    shares.mul_(value / total)
    return value, shares, value * log_total - _total(below.mul_(shares))


class Block:
    """Some rows of the training covariance, up to and including their square on the diagonal."""

    def __init__(self, form: Covariance, z: Tensor, rows: slice, keep_distances: bool) -> None:
        self.form, self.rows = form, rows
        x, self.t = z[: rows.stop, : form.d], z[: rows.stop, form.d :]
        self._measure = partial(distances, form.family, x[rows], x)
        self._kept = self._measure() if keep_distances else None
        self.log_t = safe_log(self.t).T.contiguous()[None, :, None, :]
        gap = (self._down(self.log_t) - self.log_t).abs()
        same = gap < SAME_LEVEL
        self.gap = gap.masked_fill_(same, 1.0)
        # Equal levels are at distance 0, which in logarithms is anything far enough below the rest.
        self.log_coarser = torch.maximum(self._down(self.log_t), self.log_t).masked_fill_(same, -1e4)
        if form.smooth:
            self.t_distance = distances("gaussian", self.t[rows], self.t).sum(0)

    def _down(self, across: Tensor) -> Tensor:
        """A quantity of each column's run, for each row's run."""
        return across[..., self.rows].mT

    def _distances(self) -> Tensor:
        return self._measure() if self._kept is None else self._kept

    def _correlation(self, lengthscale: Tensor) -> tuple[Tensor, Callable[[Tensor], Slope]]:
        """`R`, and a function from a term that is a multiple of `R` to its derivatives by the log lengthscales."""
        h, family = self._distances(), self.form.family
        if family == "gaussian":
            weights = lengthscale**-2
            exponent = (-0.5 * weights.flatten(1) @ h.flatten(1)).view(len(weights), 1, *h.shape[1:])
            return exponent.clamp_min_(-MAX_DECAY).exp_(), lambda term: Slope(self._distances(), term, weights)
        rate, coefficients = MATERN[family]
        rates = rate / lengthscale

        def slopes(term: Tensor) -> Slope:
            v = self._distances() * rates
            if family == "matern12":
                return Slope(v, term)
            ratio = 1 / (1 + v) if family == "matern32" else (v + 1).div_((v + 3).mul_(v).add_(3))
            return Slope(ratio.mul_(v).mul_(v), term)

        v = (h * rates).clamp_max_(MAX_DECAY)
        value = polynomial(coefficients, v).prod(1, keepdim=True).mul_(v.sum(1, keepdim=True).neg_().exp_())
        return value.clamp_min_(1e-65), slopes

    def _lifted_brownian(self, p: Values) -> tuple[Tensor, Along]:
        gamma, order = p["gamma"], p["error_order"]
        log_scale = (p["error_scale"] / 2).log()
        own, own_parts, own_gamma = _norm(torch.addcmul(log_scale, 2 * order, self.log_t), gamma)
        ratio = (self.gap * (-order / gamma)).clamp_min_(-MAX_DECAY).exp_()
        log_rest = ratio.neg().log1p_()
        logs = torch.addcmul(log_scale, 2 * order, self.log_coarser).addcmul_(2 * gamma, log_rest)
        apart, apart_parts, apart_gamma = _norm(logs.clamp_min_(-MAX_DECAY), gamma)

        def both(across: Tensor) -> Tensor:
            return self._down(across) + across

        def slopes(shape: Tensor) -> dict[str, Slope]:
            pull = ratio.div_(1 - ratio).mul_(self.gap)  # how log_rest moves with order / gamma
            by_gamma = _total(log_rest.addcmul_(-order / gamma, pull).mul_(apart_parts))
            if isinstance(own_gamma, Tensor):
                by_gamma.sub_(both(own_gamma).sub_(apart_gamma), alpha=0.5)
            by_order = both(2 * own_parts * self.log_t).addcmul_(apart_parts, pull.add_(self.log_coarser), value=-2)
            return {
                "error_scale": Slope(value if self.form.m == 1 else both(own_parts).sub_(apart_parts), shape),
                "gamma": Slope(by_gamma, shape, -2 * gamma * (1 - gamma)),
                "error_order": Slope(by_order, shape, 1 + order),
            }

        value = both(own).sub_(apart)
        return value, slopes

    def _plugged(self, p: Values) -> tuple[Tensor, Along]:
        assert self.form.plugged is not None
        kernel, raws = partial(self.form.plugged.at, t1=self.t[self.rows], t2=self.t), p["plugged"].flatten(1)

        def slopes(shape: Tensor) -> dict[str, Slope]:
            directions = torch.eye(raws.shape[1]).to(raws)
            jvp = torch.autograd.functional.jvp
            parts = [torch.stack([jvp(kernel, raw, direction)[1] for direction in directions]) for raw in raws]
            return {"plugged": Slope(torch.stack(parts), shape)}

        return torch.stack([kernel(raw) for raw in raws]).unsqueeze(1), slopes

    def _smooth(self, p: Values) -> tuple[Tensor, Slopes]:
        shape, shape_slopes = self._correlation(p["smooth_lengthscale"])
        own = torch.exp(p["order"] / 2 * self.log_t)
        root = self._down(own) * own
        half = self._down(own * p["smooth_scale"] / 2) * own
        exponent = self.t_distance * (-p["bend"] / 2)
        leading, slow = root.mul_(half).mul_(exponent.clamp_min(-MAX_DECAY).exp_()), half.mul_(p["slow"])
        along, both = leading + slow, shape + 1
        total = _total(along)

        def slopes() -> dict[str, Slope]:
            by_order = (self._down(self.log_t) + self.log_t).mul(leading.add(slow, alpha=0.5))
            return {
                "smooth_lengthscale": shape_slopes(shape.mul_(total)),
                "smooth_scale": Slope(along, both),
                "bend": Slope(exponent.mul_(_total(leading)), both),
                "slow": Slope(slow, both),
                "order": Slope(by_order, both, 1 + p["order"]),
            }

        return total * both, slopes

    def __call__(self, p: Values) -> tuple[Tensor, Slopes]:
        """The block without its nugget, and a function that gives its derivatives by the entries of `theta`."""
        solution, solution_slopes = self._correlation(p["lengthscale"])
        if not self.form.m:
            return solution, lambda: {"lengthscale": solution_slopes(solution)}
        shape, shape_slopes = self._correlation(p["error_lengthscale"])
        along, along_slopes = self._lifted_brownian(p) if self.form.plugged is None else self._plugged(p)
        rough = along * shape
        total, smooth_slopes = solution + rough, dict
        if self.form.smooth:
            smooth, smooth_slopes = self._smooth(p)  # type: ignore[assignment]
            total += smooth

        def slopes() -> dict[str, Slope]:
            found = along_slopes(shape) | smooth_slopes()
            return found | {"lengthscale": solution_slopes(solution), "error_lengthscale": shape_slopes(rough)}

        return total, slopes
