"""Reading and writing fields in VTK and similar files."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from importlib.util import find_spec
from pathlib import Path
from xml.sax.saxutils import escape

import numpy as np
from numpy.typing import ArrayLike

from gpy_mufi.simulators.field import checked_coordinates

_FLAT_RATIO = 1e-6  # an axis whose extent is a smaller fraction of the widest varies only by single-precision rounding
# Of a mesh's widest extent. A plate that bends by less from one time to the next is still in the same place.
_NEAR = 0.05
_THIN_RATIO = 1e-3  # of the widest extent. Few meshes are split along an axis that is thinner
_MAX_COMPARED = 2000  # points of an earlier file


def require_modules(modules: Iterable[str]) -> None:
    """Raise an `ImportError` that says how to install these, if one is missing."""
    for module in modules:
        if not find_spec(module):
            raise ImportError(f"VTK and similar files need {module}: pip install 'gpy-mufi[fields]'")


def read_latest(paths: Sequence[Path], array: str, block: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """Read the points and the `k x components` values of an array, in the last file of a series.

    That is done in another process, because VTK can crash on a damaged file and keeps one log for all threads. Axes
    along which the mesh is flat are dropped.
    """
    with tempfile.TemporaryDirectory(prefix="gpy-mufi-mesh-") as folder:
        request = {"paths": [str(path) for path in paths[-2:]], "array": array, "block": list(block), "folder": folder}
        reader = subprocess.run(
            [sys.executable, "-P", "-m", "gpy_mufi.simulators.mesh_reader"],
            input=json.dumps(request).encode(),
            capture_output=True,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
            check=False,
        )
        if Path(folder, "error").is_file():
            raise ValueError(Path(folder, "error").read_text(encoding="utf-8"))
        if reader.returncode:
            cause = reader.stderr.decode(errors="replace").strip().rpartition("\n")[2][:300]
            raise ValueError(f"its reader crashed with status {reader.returncode}, so it may be damaged. {cause}")
        with np.load(Path(folder, "arrays.npz"), allow_pickle=False) as saved:
            *earlier, points, values = (saved[f"arr_{i}"] for i in range(len(saved)))
    if earlier and not _is_same_region(earlier[0], points):
        raise ValueError(
            f"{paths[-2].name} covers another region, so these are pieces of one mesh and not times. Name the file "
            "that lists the pieces, such as a .pvtu"
        )
    extent = np.ptp(points, axis=0)
    varying = extent > _FLAT_RATIO * extent.max()
    return points[:, varying] if varying.any() else points[:, :1], values


def _is_same_region(earlier: np.ndarray, later: np.ndarray) -> bool:
    """Whether the boxes overlap, and most earlier points lie among the later ones. Pieces of a mesh only touch."""
    from scipy.spatial import KDTree

    lows, highs = np.array([earlier.min(0), later.min(0)]), np.array([earlier.max(0), later.max(0)])
    union, overlap = highs.max(0) - lows.min(0), highs.min(0) - lows.max(0)
    near, are_both_wide = _NEAR * union.max(), (highs - lows).min(0) > union / 4
    only_touch = (overlap < -_NEAR * union) | (are_both_wide & (overlap <= _NEAR * union))
    if (only_touch & (union > _THIN_RATIO * union.max())).any():
        return False
    points = np.unique(later, axis=0)
    tree = KDTree(points)
    distances, nearest = tree.query(earlier[:: len(earlier) // _MAX_COMPARED + 1])
    spacings = tree.query(points[nearest], 2)[0][:, 1]
    return bool(np.mean(distances <= np.maximum(spacings, near)) > 0.5)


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


def _written_name(name: str, suffix: str) -> str:
    """An array's name in the form that the format needs, since meshio writes it as it is."""
    if suffix == ".vtk":  # it allows no spaces, and % starts a character's code
        return "_".join(name.replace("%", "%25").split())
    if suffix != ".vtu":
        return name
    if not name.isprintable():
        raise ValueError(f"The name {name!r} holds a control character, which a .vtu file cannot hold. Rename it.")
    return escape(name, {'"': "&quot;"}).encode("ascii", "xmlcharrefreplace").decode()


def write_field(path: str | os.PathLike[str], coordinates: ArrayLike, columns: Mapping[str, ArrayLike]) -> None:
    """Write named values at points, in the format given by the file's extension, such as `.vtu` or `.vtk`.

    The points are joined by lines in one dimension, and by Delaunay triangles in two. In three they stay vertices.

    Args:
        path: The file to write.
        coordinates: The points, of shape `k`, `k x 1`, `k x 2` or `k x 3`.
        columns: Arrays of shape `k`, by name.
    """
    require_modules(["meshio"])
    import meshio

    points = checked_coordinates(coordinates)
    data = {name: np.asarray(values, dtype=float) for name, values in columns.items()}
    for name, values in data.items():
        if values.shape != (len(points),):
            raise ValueError(
                f"{name} must be one number for each of {len(points)} points, not of shape {values.shape}."
            )
    data = {_written_name(name, Path(path).suffix.lower()): values for name, values in data.items()}
    if len(data) < len(columns):
        raise ValueError(f"{path} cannot tell the names {list(columns)} apart. End its name in .vtu.")
    mesh = meshio.Mesh(np.pad(points, ((0, 0), (0, 3 - points.shape[1]))), [_cells(points)], point_data=data)
    try:
        meshio.write(path, mesh)
    except (meshio.ReadError, meshio.WriteError, ImportError) as error:
        raise ValueError(f"{path} cannot be written: {error}. End its name in .vtu or .vtk.") from None
