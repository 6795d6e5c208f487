"""A covariance term for outliers that may be right. Coarse runs cannot refute a finer one."""

import math

import torch
from torch import Tensor

from gpy_mufi.kernels.fidelity import sum_last
from gpy_mufi.kriging.pairs import KernelSpec, Pairs
from gpy_mufi.kriging.parameters import Values
from gpy_mufi.kriging.runs import SAME_MESH
from gpy_mufi.kriging.term import Term

_FEATURE_LENGTHSCALE = 0.25  # of a bump's radius, so that only a run close to its outlier can settle it


class UnrefutedFeatures(Term):
    """The features that outliers would show if they were right, as far as no run that is kept could have seen them.

    Each is a bump of unknown shape around its outlier's inputs. It exists on meshes at least as fine as the outlier's,
    and ends at the nearest run on such a mesh. So it is 0 at all the runs, and changes the variance but not the mean.

    Args:
        spec: What a row holds.
        outliers: `k` scaled rows.
        radii: The distance at which each bump ends.
        variances: Those of their heights, divided by the process variance.
    """

    is_error = False

    def __init__(self, spec: KernelSpec, outliers: Tensor, radii: Tensor, variances: Tensor) -> None:
        super().__init__(spec)
        self.outliers, self.radii, self.variances = outliers, radii, variances
        self.parameters = {}

    def bumps(self, z: Tensor) -> Tensor:
        """The `k` bumps at `... x n` scaled rows. Each is 1 at its outlier."""
        return (1 - squared_gaps(self.spec, z, self.outliers) / self.radii**2).clamp_min(0).square()

    def formula(self, values: Values, pairs: Pairs) -> Tensor:
        first, second = self.bumps(pairs.first.z), self.bumps(pairs.second.z)
        squares = _squared_distances(self.spec, pairs.first.x, pairs.second.x)[..., None]
        correlation = torch.exp(-0.5 * squares / (_FEATURE_LENGTHSCALE * self.radii) ** 2)
        return sum_last((first * self.variances).unsqueeze(-2) * correlation * second.unsqueeze(-3))[None]


def _squared_distances(spec: KernelSpec, x1: Tensor, x2: Tensor) -> Tensor:
    return spec._replace(family="gaussian").distances(x1, x2).sum(-3)


def squared_gaps(spec: KernelSpec, z: Tensor, others: Tensor) -> Tensor:
    """The squared distances in x of `... x n` rows from `k` others. They are infinite where a row is the coarser."""
    d = spec.d
    squares = _squared_distances(spec, z[..., :d], others[:, :d])
    return squares.masked_fill((z[..., None, d:] > SAME_MESH * others[:, d:]).any(-1), math.inf)
