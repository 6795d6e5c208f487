"""Blocks of the training covariance's lower triangle, small enough for the processor's cache.

The likelihood works on these. All tensors have the shape `b x k x rows x columns`: a batch of parameter sets, then the
entries of one parameter.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from gpy_mufi.kernels.correlation import LEAST_CORRELATION, MATERN, MAX_DECAY, distances, polynomial
from gpy_mufi.kernels.fidelity import safe_log
from gpy_mufi.kriging.pairs import KernelSpec, Pairs, Rows

_BLOCK_ENTRIES = 24_000  # a dozen such blocks fit a second-level cache
_KEPT_DISTANCES = 50_000_000  # 400 MB; past that they are worked out again at each use


class Slope(NamedTuple):
    """A block's derivatives by a parameter's entries in `theta`: `parts · common · scale`, unmultiplied to save passes.

    `common` is the same for all of the parameter's entries, and `scale` for the whole block.
    """

    name: str
    parts: Tensor
    common: Tensor
    scale: Tensor | None = None


Slopes = Callable[[], list[Slope]]  # put off until the factorisation has succeeded


def total(parts: Tensor) -> Tensor:
    """The sum over a parameter's entries."""
    return parts if parts.shape[1] == 1 else parts.sum(1, keepdim=True)


class Block:
    """Some rows of the training covariance, up to and including their square on the diagonal.

    Attributes:
        rows: Which rows.
        log_t: The log fidelities of each column's run.
        kept: Whatever a term has worked out from the runs alone, and wants again.
    """

    def __init__(self, spec: KernelSpec, z: Tensor, rows: slice, keep_distances: bool) -> None:
        self.spec, self.rows, self._z = spec, rows, z[: rows.stop]
        self.log_t = safe_log(self._z[:, spec.d :]).T.contiguous()[None, :, None, :]
        self.kept: dict[str, tuple[Tensor, ...]] = {}
        self._distances: Tensor | None = None
        if keep_distances:
            self._distances = self.distances()

    @property
    def pairs(self) -> Pairs:
        """The same entries, as a term's formula takes them."""
        return Pairs(Rows(self.spec, self._z[None, self.rows]), Rows(self.spec, self._z[None]))

    @cached_property
    def t_distance(self) -> Tensor:
        """`|t − t'|²`."""
        t = self._z[:, self.spec.d :]
        return distances("gaussian", t[self.rows], t).sum(0)

    def down(self, across: Tensor) -> Tensor:
        """A quantity of each column's run, for each row's run."""
        return across[..., self.rows].mT

    def both(self, across: Tensor) -> Tensor:
        """A quantity of the row's run, plus that of the column's run."""
        return self.down(across) + across

    def distances(self) -> Tensor:
        x = self._z[:, : self.spec.d]
        return self.spec.distances(x[self.rows], x) if self._distances is None else self._distances

    def correlation(self, name: str, lengthscale: Tensor) -> tuple[Tensor, Callable[[Tensor], Slope]]:
        """`R`, and a function from a term that is a multiple of `R` to its derivatives by the log lengthscales."""
        h, family = self.distances(), self.spec.family
        if family == "gaussian":
            weights = lengthscale**-2
            exponent = (-0.5 * weights.flatten(1) @ h.flatten(1)).view(len(weights), 1, *h.shape[1:])
            return exponent.clamp_min_(-MAX_DECAY).exp_(), lambda term: Slope(name, self.distances(), term, weights)
        rate, coefficients = MATERN[family]
        rates = rate / lengthscale

        def slope(term: Tensor) -> Slope:
            v = self.distances() * rates
            if family == "matern12":
                return Slope(name, v, term)
            ratio = 1 / (1 + v) if family == "matern32" else (v + 1).div_((v + 3).mul_(v).add_(3))
            return Slope(name, ratio.mul_(v).mul_(v), term)

        v = (h * rates).clamp_max_(MAX_DECAY)
        value = polynomial(coefficients, v).prod(1, keepdim=True).mul_(v.sum(1, keepdim=True).neg_().exp_())
        return value.clamp_min_(LEAST_CORRELATION), slope


def lower_triangle(spec: KernelSpec, z: Tensor) -> list[Block]:
    """Blocks of about equal size that cover the lower triangle for `n` scaled rows."""
    n, blocks, start = len(z), [], 0
    keep_distances = n * n * spec.d / 2 < _KEPT_DISTANCES
    while start < n:
        stop = min(n, math.ceil((start + math.sqrt(start**2 + 4 * _BLOCK_ENTRIES)) / 2))
        with torch.no_grad():
            blocks.append(Block(spec, z, slice(start, stop), keep_distances))
        start = stop
    return blocks
