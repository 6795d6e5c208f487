"""The lower triangle of the training covariance, cut into blocks that fit the processor's cache.

The likelihood evaluates the covariance and its derivatives block by block. Tensors have the shape
`b x k x rows x columns`, for `b` hyperparameter vectors and the `k` entries of one parameter.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from gpy_mufi.kernels.correlation import MATERN, MAX_DECAY, MIN_CORRELATION, distances, polynomial
from gpy_mufi.kernels.fidelity import LOG_ZERO, SAME_LEVEL, log_decay, safe_log
from gpy_mufi.kriging.pairs import KernelSpec, Pairs, Rows

_BLOCK_ENTRIES = 24_000  # a dozen such blocks fit a second-level cache
_MAX_CACHED_DISTANCES = 50_000_000  # 400 MB. Larger sets of distances are recomputed at each use


class Derivative(NamedTuple):
    """A block's derivatives with respect to the entries of parameter `name` in `theta`: `parts * common * scale`.

    The factors are kept apart to save passes over memory. `common` is the same for all of the parameter's entries, and
    `scale` is the same over the whole block. `parts` has no batch axis if it is the same for all `b` vectors.
    """

    name: str
    parts: Tensor
    common: Tensor
    scale: Tensor | None = None


LazyDerivatives = Callable[[], list[Derivative]]  # called once, after the factorisation


def sum_entries(parts: Tensor) -> Tensor:
    """The sum over a parameter's entries, without a copy if there is only one."""
    return parts if parts.shape[1] == 1 else parts.sum(1, keepdim=True)


class Block:
    """Consecutive rows of the training covariance, with the columns up to and including their square on the diagonal.

    Attributes:
        rows: Which rows it holds.
        log_t: The log fidelities of each column's run, `1 x m x 1 x columns`.
        offsets: Its inputs relative to the centre of the box, `1 x d x 1 x columns`.
    """

    def __init__(self, spec: KernelSpec, z: Tensor, rows: slice, cache_distances: bool) -> None:
        self.spec, self.rows = spec, rows
        self._z = z[: rows.stop]
        self.log_t = safe_log(self._z[:, spec.d :]).T.contiguous()[None, :, None, :]
        self.offsets = Rows(spec, self._z).offsets.T.contiguous()[None, :, None, :]
        self._distances: Tensor | None = None
        if cache_distances:
            self._distances = self.distances()

    @property
    def pairs(self) -> Pairs:
        """The block's entries, in the form that `Term.formula` takes."""
        return Pairs(Rows(self.spec, self._z[None, self.rows]), Rows(self.spec, self._z[None]))

    @cached_property
    def squared_t_distance(self) -> Tensor:
        """`|t − t'|²`."""
        t = self._z[:, self.spec.d :]
        return distances("gaussian", t[self.rows], t).sum(0)

    @cached_property
    def offset_sums(self) -> Tensor:
        """The row's `offsets` plus the column's, `d x rows x columns`."""
        return self.outer_sum(self.offsets)[0]

    def log_stretch(self, tilt: Tensor) -> Tensor:
        """`tilt · offsets` for each column's run."""
        return (self.offsets * tilt).sum(1, keepdim=True)

    def level_gaps(self, exponential: Tensor) -> tuple[Tensor, Tensor]:
        """`|u − u'|` and `max(u, u')`, where `u` is `log_decay`. For equal levels they are 1 and `LOG_ZERO`."""
        return self._gaps(log_decay(self.log_t, exponential)) if exponential.any() else self._power_law_gaps

    @cached_property
    def _power_law_gaps(self) -> tuple[Tensor, Tensor]:
        return self._gaps(self.log_t)

    def _gaps(self, u: Tensor) -> tuple[Tensor, Tensor]:
        gap = (self.for_rows(u) - u).abs()
        same = gap < SAME_LEVEL
        return gap.masked_fill_(same, 1.0), torch.maximum(self.for_rows(u), u).masked_fill_(same, LOG_ZERO)

    def for_rows(self, per_column: Tensor) -> Tensor:
        """Take a value for each column's run, and return the value for each row's run."""
        return per_column[..., self.rows].mT

    def outer_sum(self, per_column: Tensor) -> Tensor:
        """Take a value for each column's run, and return the row's value plus the column's for every entry."""
        return self.for_rows(per_column) + per_column

    def distances(self) -> Tensor:
        """The distances along each input, `d x rows x columns`."""
        x = self._z[:, : self.spec.d]
        return self.spec.distances(x[self.rows], x) if self._distances is None else self._distances

    def correlation(self, lengthscale: Tensor) -> Tensor:
        """The correlation `R(x, x')`. This is `kernels.correlation.correlation`, computed in place for speed."""
        h = self.distances()
        if self.spec.family == "gaussian":
            exponent = -0.5 * (lengthscale**-2).flatten(1) @ h.flatten(1)
            return exponent.view(len(lengthscale), 1, *h.shape[1:]).clamp_min_(-MAX_DECAY).exp_()
        rate, coefficients = MATERN[self.spec.family]
        v = (h * (rate / lengthscale)).clamp_max_(MAX_DECAY)
        value = polynomial(coefficients, v).prod(1, keepdim=True).mul_(v.sum(1, keepdim=True).neg_().exp_())
        return value.clamp_min_(MIN_CORRELATION)

    def lengthscale_derivative(self, name: str, lengthscale: Tensor, term: Tensor) -> Derivative:
        """The derivative of a `term` that is a multiple of `R`, with respect to the log lengthscales of `R`."""
        family = self.spec.family
        if family == "gaussian":
            return Derivative(name, self.distances(), term, lengthscale**-2)
        v = self.distances() * (MATERN[family][0] / lengthscale)
        if family == "matern12":
            return Derivative(name, v, term)
        ratio = 1 / (1 + v) if family == "matern32" else (v + 1).div_((v + 3).mul_(v).add_(3))
        return Derivative(name, ratio.mul_(v).mul_(v), term)


@torch.no_grad()
def lower_triangle(spec: KernelSpec, z: Tensor) -> list[Block]:
    """Blocks of about equal size that cover the lower triangle for `n` scaled rows."""
    n = len(z)
    cache_distances = n * n * spec.d / 2 < _MAX_CACHED_DISTANCES
    blocks, start = [], 0
    while start < n:
        stop = min(n, math.ceil((start + math.sqrt(start**2 + 4 * _BLOCK_ENTRIES)) / 2))
        blocks.append(Block(spec, z, slice(start, stop), cache_distances))
        start = stop
    return blocks
