"""Pairs of scaled rows, with the distances and fidelity levels that all covariance terms share."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from gpy_mufi.kernels.correlation import correlation, distances

_MIN_ROWS_TO_GROUP = 32  # with fewer, finding the distinct levels takes longer than it saves
_SAME_LABEL = 1e-9  # a smaller distance between the scaled codes of two categories is rounding


class KernelSpec(NamedTuple):
    """What a scaled row holds: `d` inputs, correlated by a kernel `family`, and then `m` fidelities.

    `categories` lists the columns of the categorical inputs. Any two different values of such an input are 1 apart.
    """

    family: str
    d: int
    m: int
    categories: tuple[int, ...] = ()

    def distances(self, x1: Tensor, x2: Tensor) -> Tensor:
        """The `... x d x n1 x n2` distances along each input, which are squared for the Gaussian family."""
        h = distances(self.family, x1, x2)
        if not self.categories:
            return h
        is_category = torch.tensor([i in self.categories for i in range(self.d)], device=h.device)
        return torch.where(is_category[:, None, None], (h > _SAME_LABEL).to(h), h)


class Rows:
    """A batch of `c x n` scaled rows `z`, which are inputs `x` and fidelities `t`."""

    def __init__(self, spec: KernelSpec, z: Tensor) -> None:
        self.spec, self.z = spec, z
        self.x, self.t = z[..., : spec.d], z[..., spec.d :]

    @property
    def exact(self) -> bool:
        """Whether all rows are at t = 0, where every error vanishes."""
        return not (self.t.requires_grad or self.t.any())

    @cached_property
    def offsets(self) -> Tensor:
        """The inputs relative to the centre of the box. Beyond the box, they are those of its nearest point."""
        return self.x.clamp(0, 1) - 0.5

    @cached_property
    def levels(self) -> tuple[Tensor, Tensor | None]:
        """The distinct fidelities and each row's index among them. If rows are not grouped, all of `t` and None."""
        t = self.t
        if len(t) > 1 or t.shape[1] < _MIN_ROWS_TO_GROUP or t.requires_grad or torch.jit.is_tracing():
            return t, None
        index = t[0, :, 0].unique(return_inverse=True)[1]
        for column in t[0, :, 1:].T:
            combined = index * len(index) + column.unique(return_inverse=True)[1]
            index = combined.unique(return_inverse=True)[1]
        return t.new_empty(1, int(index.max()) + 1, t.shape[-1]).index_copy_(1, index, t), index


class Pairs:
    """All pairs of `c x n1` rows with `c x n2` rows. For `b` vectors `theta`, results are `b x c x n1 x n2`."""

    def __init__(self, first: Rows, second: Rows) -> None:
        self.first, self.second, self.spec = first, second, first.spec
        self.on_diagonal = first is second and first.z.shape[1] == 1

    @cached_property
    def _distances(self) -> Tensor:
        return self.spec.distances(self.first.x, self.second.x)

    def correlation(self, lengthscale: Tensor) -> Tensor:
        """`R(x, x')` at `b x d` lengthscales."""
        if self.on_diagonal:
            return lengthscale.new_ones(1, self.first.z.shape[0], 1, 1)
        return correlation(self.spec.family, self._distances, lengthscale[:, None])

    def along(self, function: Callable[..., Tensor], *parameters: Tensor) -> Tensor:
        """`function(t, t', *parameters)`, evaluated once for each pair of levels.

        Its arguments broadcast against each other, with the fidelities along their last axis.
        """
        levels1, index1 = self.first.levels
        levels2, index2 = self.second.levels
        values = function(levels1.unsqueeze(-2), levels2.unsqueeze(-3), *(p[:, None, None, None] for p in parameters))
        if index2 is not None:  # `gather` is by far torch's fastest way to index the last axis
            values = values.gather(-1, index2.expand(*values.shape[:-1], -1))
        return values if index1 is None else values.index_select(-2, index1)
