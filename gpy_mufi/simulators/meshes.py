"""Reading and writing fields in VTK and similar files, with meshio."""

import contextlib
import os
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType

import numpy as np
from numpy.typing import ArrayLike

from gpy_mufi.checks import require_choice
from gpy_mufi.simulators.field import Field, checked_coordinates

_FLAT_RATIO = 1e-6  # an axis whose extent is a smaller fraction of the widest varies only by single-precision rounding


def import_meshio() -> ModuleType:
    """Import meshio, or raise an `ImportError` that says how to install it."""
    try:
        import meshio
    except ImportError as error:
        raise ImportError("VTK and similar files need meshio: pip install 'gpy-mufi[fields]'") from error
    return meshio


def read_field(path: Path, array: str, component: int | None = None) -> Field:
    """Read an array of point data, or else one of cell data, which is placed at the cells' centres.

    `component` is counted from 1. Axes along which the mesh is flat are dropped from the coordinates.
    """
    meshio = import_meshio()
    try:
        mesh = meshio.read(path)
    except (Exception, SystemExit) as error:  # its readers fail in many ways, and it exits if they all do
        cause = "" if isinstance(error, SystemExit) else f" ({error})"
        raise ValueError(f"meshio cannot read it{cause}. Write an unstructured grid, such as a .vtu file") from None
    require_choice("array", array, list({**mesh.point_data, **mesh.cell_data}))
    if array in mesh.point_data:
        points = mesh.points
        values = mesh.point_data[array]
    else:  # cells of a lower dimension belong to the boundary
        dimension = max(block.dim for block in mesh.cells)
        blocks = [pair for pair in zip(mesh.cells, mesh.cell_data[array], strict=True) if pair[0].dim == dimension]
        points = np.concatenate([_centres(mesh.points, block.data) for block, _ in blocks])
        values = np.concatenate([data for _, data in blocks])
    values = np.reshape(values, (len(points), -1))
    if (component is None and values.shape[1] > 1) or (component or 1) > values.shape[1]:
        raise ValueError(f"{array} has {values.shape[1]} components. Set component to one of them, counted from 1")
    extent = np.ptp(points, axis=0)
    varying = extent > _FLAT_RATIO * extent.max()
    return Field(values[:, (component or 1) - 1], points[:, varying] if varying.any() else points[:, :1])


def _centres(points: np.ndarray, cells: np.ndarray | list) -> np.ndarray:
    """Compute the mean of each cell's corners. meshio gives a polyhedron as a list of faces."""
    if isinstance(cells, np.ndarray) and cells.ndim == 2 and cells.dtype != object:
        return points[cells].mean(axis=1, dtype=float)
    return np.array([points[np.unique(np.hstack(cell))].mean(axis=0, dtype=float) for cell in cells])


def _cells(points: np.ndarray) -> tuple[str, np.ndarray]:
    """Connect the points. Return meshio's name for the type of cell, and the indices of each cell's points."""
    from scipy.spatial import Delaunay, QhullError

    if points.shape[1] == 1 and len(points) > 1:
        order = np.argsort(points[:, 0])
        return "line", np.column_stack([order[:-1], order[1:]])
    if points.shape[1] == 2:
        with contextlib.suppress(QhullError):  # too few points, or all on a line
            return "triangle", Delaunay(points - points.mean(axis=0)).simplices
    return "vertex", np.arange(len(points))[:, None]


def write_field(path: str | os.PathLike[str], coordinates: ArrayLike, columns: Mapping[str, ArrayLike]) -> None:
    """Write named values at points, in the format given by the file's extension, such as `.vtu` or `.vtk`.

    The points are joined by lines in one dimension, and by Delaunay triangles in two. In three they stay vertices.

    Args:
        path: The file to write.
        coordinates: The points, of shape `k`, `k x 1`, `k x 2` or `k x 3`.
        columns: Arrays of shape `k`, by name.
    """
    meshio = import_meshio()
    points = checked_coordinates(coordinates)
    data = {name: np.asarray(values, dtype=float) for name, values in columns.items()}
    for name, values in data.items():
        if values.shape != (len(points),):
            raise ValueError(
                f"{name} must be one number for each of {len(points)} points, not of shape {values.shape}."
            )
    if Path(path).suffix.lower() == ".vtk":  # this format allows no spaces in names
        data = {"_".join(name.split()): values for name, values in data.items()}
    mesh = meshio.Mesh(np.pad(points, ((0, 0), (0, 3 - points.shape[1]))), [_cells(points)], point_data=data)
    try:
        meshio.write(path, mesh)
    except (meshio.ReadError, meshio.WriteError, ImportError) as error:
        raise ValueError(f"{path} cannot be written: {error}. End its name in .vtu or .vtk.") from None
