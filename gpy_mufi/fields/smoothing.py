"""Smoothing away the nodal noise of unstructured meshes.

Each such mesh has an irregular error of its own at every node. The fit takes that for an error that shrinks with the
mesh, but only an average over many fine meshes could remove it. An average over neighbouring points can too. So a
field is moved towards its moving least-squares fit, as far as its roughness is not the same on different meshes.
"""

import numpy as np
import torch
from scipy.sparse import csr_array
from scipy.spatial import KDTree
from torch import Tensor

from gpy_mufi.fields.interpolation import CHUNK, NEIGHBOURS, RIDGE, axis_units, monomials


class Roughness:
    """The map from fields at `k x dim` points to their residuals from a local polynomial of the fourth degree."""

    def __init__(self, points: Tensor) -> None:
        scaled = points.cpu().numpy() / axis_units(points.cpu().numpy())
        distances, neighbours = KDTree(scaled).query(scaled, NEIGHBOURS[points.shape[1]])
        weights = np.empty(neighbours.shape)
        for start in range(0, len(scaled), CHUNK):
            rows = slice(start, start + CHUNK)
            offsets = (scaled[neighbours[rows]] - scaled[rows, None]) / distances[rows, -1:, None].clip(1e-300)
            weights[rows] = _fitting_weights(torch.from_numpy(offsets)).numpy()
        starts = np.arange(len(scaled) + 1) * neighbours.shape[1]
        self._smoother = csr_array((weights.ravel(), neighbours.ravel(), starts), shape=(len(scaled),) * 2)

    def __call__(self, fields: Tensor) -> Tensor:
        return fields - torch.from_numpy(self._smoother @ fields.cpu().numpy().T).to(fields).t()


def _fitting_weights(offsets: Tensor) -> Tensor:
    """The `c x k` weights of the least-squares fit at the origin, from `c x k x dim` neighbours in the unit ball."""
    basis = monomials(offsets)
    weighted = basis * (1.02 - offsets.square().sum(-1, keepdim=True)) ** 2  # the furthest counts next to nothing
    normal = basis.mT @ weighted
    normal.diagonal(dim1=1, dim2=2)[:, 1:] += RIDGE
    constant = torch.eye(basis.shape[-1], 1).to(basis).expand(len(basis), -1, -1)
    return (weighted @ torch.linalg.solve(normal, constant)).squeeze(-1)


def noise_shares(finest: Tensor, coarser: Tensor, exact: Tensor, variance: Tensor) -> Tensor:
    """How much of its roughness each of `k` points should lose. On average none moves by over half its `std`.

    Args:
        finest, coarser, exact: The `c x k` roughness of the fit on the finest mesh, on a coarser one, and at t = 0.
        variance: The `k` variances of the last.
    """
    repeated = (finest * coarser).sum() / finest.square().sum()
    return ((1 - repeated).clamp(0, 1) * variance / (variance + exact.square().mean(0))).nan_to_num(0.0)
