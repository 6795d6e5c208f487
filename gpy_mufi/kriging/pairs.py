"""Pairs of scaled rows, with the geometry that all covariance terms share."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from gpy_mufi.kernels.correlation import correlation, distances

_FEW_ROWS = 32  # for fewer, finding the distinct levels takes longer than it saves
_SAME_LABEL = 1e-9  # a smaller distance between the scaled numbers of two labels is rounding


class KernelSpec(NamedTuple):
    """What a scaled row holds: `d` inputs, correlated by a kernel `family`, and then `m` fidelities.

    Any two different values of one of the `categories`, which are places among the inputs, are at distance 1.
    """

    family: str
    d: int
    m: int
    categories: tuple[int, ...] = ()

    def distances(self, x1: Tensor, x2: Tensor) -> Tensor:
        found = distances(self.family, x1, x2)
        if not self.categories:
            return found
        is_category = torch.tensor([i in self.categories for i in range(self.d)], device=found.device)
        return torch.where(is_category[:, None, None], (found > _SAME_LABEL).to(found), found)


class Rows:
    """A batch of `c x n` scaled rows `z`, which are inputs `x` and fidelities `t`."""

    def __init__(self, spec: KernelSpec, z: Tensor) -> None:
        self.spec, self.z = spec, z
        self.x, self.t = z[..., : spec.d], z[..., spec.d :]

    @property
    def exact(self) -> bool:
        """Whether all are at t = 0, where every error vanishes."""
        return not (self.t.requires_grad or self.t.any())

    @cached_property
    def levels(self) -> tuple[Tensor, Tensor | None]:
        """The distinct fidelities and each row's place among them, or all fidelities and None."""
        t = self.t
        if len(t) > 1 or t.shape[1] < _FEW_ROWS or t.requires_grad or torch.jit.is_tracing():
            return t, None
        place = t[0, :, 0].unique(return_inverse=True)[1]
        for column in t[0, :, 1:].T:
            combined = place * len(place) + column.unique(return_inverse=True)[1]
            place = combined.unique(return_inverse=True)[1]
        return t.new_empty(1, int(place.max()) + 1, t.shape[-1]).index_copy_(1, place, t), place


class Pairs:
    """Each of `c x n1` rows with each of `c x n2` rows. For `b` parameter sets, results are `b x c x n1 x n2`."""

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
        """`function(t, t', *parameters)`, worked out once for each pair of levels.

        Its arguments broadcast against each other, with the fidelities along their last axis.
        """
        (levels1, place1), (levels2, place2) = self.first.levels, self.second.levels
        values = function(levels1.unsqueeze(-2), levels2.unsqueeze(-3), *(p[:, None, None, None] for p in parameters))
        if place2 is not None:  # of torch's ways to pick along the last axis, this is by far the fastest
            values = values.gather(-1, place2.expand(*values.shape[:-1], -1))
        return values if place1 is None else values.index_select(-2, place1)
