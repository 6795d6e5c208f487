"""Unstructured triangle meshes of the unit square, for any mesh size."""

import math

import numpy as np
from scipy.sparse import coo_array
from scipy.spatial import Delaunay
from skfem import MeshTri

# The lattice lines up with neither the sides nor the diagonals, where symmetry would cancel errors.
_LATTICE_ANGLE = 0.3
_SMOOTHING_SWEEPS = 4


def unit_square(h: float) -> MeshTri:
    """Mesh the unit square with edges of about `h`. The same `h` always gives the same mesh.

    As with an advancing-front mesher, the triangles are nearly equilateral inside, and irregular only at the boundary.
    """
    boundary = _boundary_nodes(h)
    nodes = np.vstack([boundary, _interior_nodes(h)])
    start, neighbours = Delaunay(nodes).vertex_neighbor_vertices
    degree = np.diff(start)
    rows = np.repeat(np.arange(len(nodes)), degree)
    average = coo_array((1 / degree[rows], (rows, neighbours)), shape=(len(nodes), len(nodes))).tocsr()
    for _ in range(_SMOOTHING_SWEEPS):
        nodes[len(boundary) :] = (average @ nodes)[len(boundary) :]
    return MeshTri(np.ascontiguousarray(nodes.T), np.ascontiguousarray(Delaunay(nodes).simplices.T))


def _boundary_nodes(h: float) -> np.ndarray:
    segments = max(1, round(1 / h))
    along = np.arange(segments) / segments
    sides = np.concatenate([along, 1 + 1j * along, 1 + 1j - along, 1j - 1j * along])
    return np.column_stack([sides.real, sides.imag])


def _interior_nodes(h: float) -> np.ndarray:
    extent = math.ceil(2 / h)
    steps = np.arange(-extent, extent + 1)
    lattice = (h * np.exp(1j * _LATTICE_ANGLE) * (steps[:, None] + steps * np.exp(1j * np.pi / 3))).ravel()
    nodes = np.column_stack([lattice.real, lattice.imag])
    # Nodes nearer to the boundary than this would make slivers.
    nodes = nodes[np.abs(nodes - 0.5).max(axis=1) < 0.5 - 0.45 * h]
    return nodes if len(nodes) else np.array([[0.5, 0.5]])
