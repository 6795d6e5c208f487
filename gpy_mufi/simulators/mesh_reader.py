"""Reading one array of a mesh file, with the format's own library. `meshes.read_latest` runs this as a program.

VTK's formats, Exodus, EnSight and OpenFOAM's cases go through pyvista, CalculiX's through pyvista-frd-reader, and the
others through meshio.
"""

import contextlib
import io
import json
import re
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpy_mufi.checks import require_choice
from gpy_mufi.tables.blocks import ALL, Block, choose_table

_VTK_SUFFIX = re.compile(r"\.(p?vt[ikprsu]|vtmb?|vtpd|vtkhdf|pvd|series|e|exo|ex2|case|foam|frd)")
_ALSO_MESHIO = (".vtu", ".vtk")
# The head of a result in a .frd file: its time, number of nodes, kind of analysis, number of the step, and name.
_FRD_RESULT = re.compile(rb"  100C.{6}(.{12})(.{12}).{20}(..)(.{5}).{10}(..)\s*\n -4  (\S+)")
_FRD_MODES = (2, 4)  # the kinds of analysis whose "times" are frequencies and buckling factors
_DUPLICATE_OR_HIDDEN = {"point": 1 | 2, "cell": 1 | 8 | 32}  # bits of vtkGhostType; 8 is a cell that is refined


class MeshArray(NamedTuple):
    """The `k x components` values at `k x 3` points."""

    points: np.ndarray
    values: np.ndarray


class _Piece(NamedTuple):
    """A part of a mesh. `points` are the nodes, or the centres of cells of one dimension, and `nodes` their corners."""

    points: np.ndarray
    values: np.ndarray
    nodes: np.ndarray
    dimension: int


def libraries(suffix: str) -> list[str]:
    """The modules that read files with this ending. Without pyvista, meshio still reads the plainest of VTK's."""
    suffix = suffix.lower()
    if not _VTK_SUFFIX.fullmatch(suffix) or (suffix in _ALSO_MESHIO and not find_spec("pyvista")):
        return ["meshio"]
    return ["pyvista", "pyvista_frd"] if suffix == ".frd" else ["pyvista"]


def is_foam_field(path: Path) -> bool:
    if path.suffix.lower() == ".gz":
        return any((folder / "system" / "controlDict").is_file() for folder in path.parents[1:3])
    with path.open("rb") as file:
        return b"FoamFile" in file.read(2000)  # after a banner of about 700 bytes


def read_array(path: Path, array: str, block: Sequence[str]) -> MeshArray:
    """Read point data, or else cell data at the cells' centres, from all pieces at the latest time."""
    if path.suffix.lower() == ".foam" or is_foam_field(path):
        pieces = _read_with_vtk(lambda: _open_foam(path, array, block), array, block)
        if not block and not any(piece.values.any() for piece in pieces):  # as for a field that lives on walls
            pieces = _read_with_vtk(lambda: _open_foam(path, array, [ALL]), array, ())
    elif libraries(path.suffix) == ["meshio"]:
        if block and list(block) != [ALL]:
            raise ValueError("this kind of file has no blocks. Leave block out")
        pieces = _read_with_meshio(path, array)
    elif path.suffix.lower() == ".frd":
        return _read_frd(path, array, block)
    else:
        pieces = _read_with_vtk(lambda: _open_latest(path), array, block)
    return _joined(pieces, has_overlaps=path.suffix.lower() not in _ALSO_MESHIO, with_boundary=list(block) == [ALL])


def _joined(pieces: Sequence[_Piece], has_overlaps: bool, with_boundary: bool) -> MeshArray:
    """Join the pieces. Those that only bound others, as a patch does a volume, are the boundary."""
    pieces = [piece for piece in pieces if len(piece.points)]
    if not pieces:
        raise ValueError("its mesh is empty")
    top = max(piece.dimension for piece in pieces)
    if not with_boundary and any(piece.dimension < top for piece in pieces):
        has_values = any(piece.values.any() for piece in pieces)
        inner = _as_records(np.concatenate([piece.nodes for piece in pieces if piece.dimension == top]))
        pieces = [p for p in pieces if p.dimension == top or not np.isin(_as_records(p.nodes), inner).all()]
        if has_values and not any(piece.values.any() for piece in pieces):
            raise ValueError("it is 0 inside, and has its values on the boundary. Set block to a patch")
    if len({piece.values.shape[1] for piece in pieces}) > 1:
        raise ValueError("its blocks give the array different numbers of components. Set block to one of them")
    points, values = (np.concatenate([piece[i] for piece in pieces]) for i in (0, 1))
    if has_overlaps:  # each of two neighbouring pieces has the nodes between them
        first = np.sort(np.unique(_as_records(np.hstack([points, values])), return_index=True)[1])
        points, values = points[first], values[first]
    return MeshArray(points, values)


def _as_records(rows: np.ndarray) -> np.ndarray:
    rows = np.ascontiguousarray(rows, dtype=float) + 0.0  # which turns -0 into 0
    return rows.view(f"V{rows.itemsize * rows.shape[1]}").ravel()


def _columns(values: Any, count: int) -> np.ndarray:
    return np.asarray(values, dtype=float).reshape(count, -1) if count else np.empty((0, 1))


# VTK


def _read_with_vtk(read: Callable[[], Any], array: str, block: Sequence[str]) -> list[_Piece]:
    """VTK reports a damaged file to its log, and returns what it could read."""
    import pyvista

    with pyvista.VtkErrorCatcher(send_to_logging=False) as log, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pyvista's repeat the log
        try:
            leaves = list(_leaves(read(), []))
        except Exception:
            if not log.events:
                raise
    if log.events:
        raise ValueError(f"VTK cannot read all of it: {' '.join(log.events[0].alert.split())[:300]}")
    if block and list(block) != [ALL]:
        if not any(names for names, _ in leaves):
            raise ValueError("it has no blocks. Leave block out")
        named = [Block(names[-1:], names[:-1], rows=[i]) for i, (names, _) in enumerate(leaves)]
        leaves = [leaves[chosen.rows[0]] for chosen in choose_table([named], block)]
    meshes = [mesh for _, mesh in leaves]
    require_choice("array", array, list(dict.fromkeys(name for m in meshes for name in (*m.point_data, *m.cell_data))))
    return [piece for mesh in meshes for piece in _pieces(mesh, array)]


def _leaves(data: Any, names: list[str]) -> Iterator[tuple[list[str], Any]]:
    import pyvista

    if isinstance(data, pyvista.MultiBlock):
        for i, child in enumerate(data):
            yield from _leaves(child, [*names, data.get_block_name(i) or f"block {i + 1}"])
    elif isinstance(data, pyvista.PartitionedDataSet):
        for child in data:
            yield from _leaves(child, names)
    elif data is not None:
        yield names, data


def _pieces(mesh: Any, array: str) -> Iterator[_Piece]:
    import pyvista

    kind, data = ("point", mesh.point_data) if array in mesh.point_data else ("cell", mesh.cell_data)
    if array not in data:
        return
    nodes, count = np.asarray(mesh.points, dtype=float), mesh.n_points if kind == "point" else mesh.n_cells
    if len(data[array]) != count:
        raise ValueError(f"{array} has {len(data[array])} values for {count} {kind}s. The file is damaged")
    values = _columns(data[array], count)
    is_real = np.ones(count, dtype=bool)
    if "vtkGhostType" in data:
        is_real = (np.asarray(data["vtkGhostType"]) & _DUPLICATE_OR_HIDDEN[kind]) == 0
    grid = mesh.cast_to_unstructured_grid()
    types, inverse = np.unique(grid.celltypes, return_inverse=True)
    dimensions = np.array([pyvista.CellType(code).dimension for code in types], dtype=int)[inverse]
    if kind == "point":
        yield _Piece(nodes[is_real], values[is_real], nodes, dimensions.max(initial=0))
        return
    sizes = np.diff(pyvista.convert_array(grid.GetCells().GetOffsetsArray()))
    cells = np.repeat(np.arange(count), sizes)
    corners = nodes[grid.cell_connectivity]
    centres = np.column_stack([np.bincount(cells, axis, count) for axis in corners.T]) / np.maximum(sizes, 1)[:, None]
    for dimension in np.unique(dimensions):
        chosen = is_real & (sizes > 0) & (dimensions == dimension)
        yield _Piece(centres[chosen], values[chosen], corners[chosen[cells]], dimension)


def _open_latest(path: Path) -> Any:
    import pyvista

    reader = pyvista.get_reader(path)
    if isinstance(reader, pyvista.TimeReader) and reader.number_time_points > 1:
        reader.set_active_time_value(max(reader.time_values))
    if isinstance(reader, pyvista.ExodusIIReader):
        reader.apply_displacements = False
    return reader.read()


def _open_foam(path: Path, array: str, block: Sequence[str]) -> Any:
    """Read a case at its latest time, or at that of a field's file. Without `block`, the boundary is left out."""
    import pyvista

    is_case = path.suffix.lower() == ".foam"
    case = next((folder for folder in path.parents[:4] if (folder / "system").is_dir()), None)
    if case is None:
        raise ValueError("it is not inside a case of OpenFOAM, which has its mesh. Set column in place of array")
    if not is_case and path.parents[1] != case:
        raise ValueError('it belongs to one process or one region. Set file = "case.foam" to read the whole case')
    (marker := case / "case.foam").touch()
    readers = [pyvista.POpenFOAMReader(marker)]
    if is_case and any(case.glob("processor*")):
        readers.append(pyvista.POpenFOAMReader(marker))
        readers[-1].case_type = "decomposed"
    reader = max(readers, key=lambda candidate: max(candidate.time_values, default=-np.inf))
    time = max(reader.time_values, default=0.0) if is_case else float(path.parent.name)
    if is_case and time <= 0:
        raise ValueError("the case has only its initial fields. Make the solver write its results")
    reader.set_active_time_value(time)
    reader.cell_to_point_creation = False
    require_choice("array", array, [*reader.cell_array_names, *reader.point_array_names])
    reader.disable_all_cell_arrays()  # so that it does not matter whether VTK understands the others
    if array in reader.cell_array_names:
        reader.enable_cell_array(array)
    for name in reader.patch_array_names:
        is_read = name.endswith("internalMesh") or (block and "group/" not in name)
        (reader.enable_patch_array if is_read else reader.disable_patch_array)(name)
    return reader.read()


# CalculiX


def _read_frd(path: Path, array: str, block: Sequence[str]) -> MeshArray:
    """The reader merges results of one time, and fills in 0 where a node has none. So look at their heads too."""
    import pyvista_frd

    data = path.read_bytes()
    if not data.rstrip().endswith(b"9999"):
        raise ValueError("it is cut short, as it lacks its last line, 9999")
    heads = list(_FRD_RESULT.finditer(data))
    names = list(dict.fromkeys(head[6].decode(errors="replace") for head in heads))
    name = array.rpartition("_")[0] if array not in names and array.rpartition("_")[0] in names else array
    require_choice("array", name, names)
    heads = [head for head in heads if head[6].decode(errors="replace") == name]
    modes = [head for head in heads if int(head[3]) in _FRD_MODES and float(head[1])]  # buckling starts with a factor 0
    titles = [f"mode {modes.index(head) + 1}" if head in modes else f"time {float(head[1]):g}" for head in heads]
    blocks = [Block([title], rows=[i]) for i, title in enumerate(titles)]
    tables = [[b for b in blocks if heads[b.rows[0]] not in modes], *([b] for b in blocks if heads[b.rows[0]] in modes)]
    head = heads[choose_table([table for table in tables if table], block)[-1].rows[0]]
    if sum(float(other[1]) == float(head[1]) for other in heads) > 1:
        raise ValueError(
            f"it has several results {name} for {float(head[1]):g}. Print the one that you need to the .dat"
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of elements, which nodal results do not need
        reader = pyvista_frd.FRDReader(path)
        reader.set_active_time_point(int(np.abs(np.array(reader.time_values) - float(head[1])).argmin()))
        mesh = reader.read()
    require_choice("array", array, list(mesh.point_data))
    has_result = np.ones(mesh.n_points, dtype=bool)
    if int(head[2]) < mesh.n_points:
        if int(head[5]) > 1:
            raise ValueError(f"it is binary, and has {name} for only some nodes. Write it as text, with *NODE FILE")
        digits = 10 if int(head[5]) else 5
        records = data[head.end() : data.index(b"\n -3", head.end())]
        numbers = [int(number) for number in re.findall(rb"\n -1(.{%d})" % digits, records)]
        has_result = np.isin(mesh.point_data["original_node_ids"], numbers)
    return MeshArray(np.asarray(mesh.points)[has_result], _columns(mesh.point_data[array], mesh.n_points)[has_result])


# meshio


def _read_with_meshio(path: Path, array: str) -> list[_Piece]:
    import meshio

    parts = {".vtu": rb"<Piece\b", ".dat": rb"(?im)^\s*zone\b", ".tec": rb"(?im)^\s*zone\b"}.get(path.suffix.lower())
    if parts and len(re.findall(parts, path.read_bytes())) > 1:
        raise ValueError("meshio would read only one of its pieces. Write a .vtu file, and install pyvista")
    try:
        with contextlib.redirect_stderr(io.StringIO()) as log:
            mesh = meshio.read(path)
    except (Exception, SystemExit) as error:  # its readers fail in many ways, and it exits if they all do
        cause = "" if isinstance(error, SystemExit) else f" ({error})"
        raise ValueError(f"meshio cannot read it{cause}. Write one of VTK's formats, such as .vtu") from None
    if re.search(r"skip|cannot\s+handle", log.getvalue(), re.IGNORECASE):
        raise ValueError(f"meshio cannot read all of it: {' '.join(log.getvalue().split())[:300]}")
    require_choice("array", array, list({**mesh.point_data, **mesh.cell_data}))
    nodes = np.pad(np.asarray(mesh.points, dtype=float), ((0, 0), (0, 3 - mesh.points.shape[1])))
    if array in mesh.point_data:
        return [_Piece(nodes, _columns(mesh.point_data[array], len(nodes)), nodes, 0)]
    pieces = []
    for cells, values in zip(mesh.cells, mesh.cell_data[array], strict=True):
        if isinstance(cells.data, np.ndarray) and cells.data.ndim == 2 and cells.data.dtype != object:
            centres, corners = nodes[cells.data].mean(axis=1), cells.data.ravel()
        else:  # a polyhedron is a list of faces
            each = [np.unique(np.hstack(cell)) for cell in cells.data]
            centres, corners = np.array([nodes[cell].mean(axis=0) for cell in each]), np.hstack(each)
        pieces.append(_Piece(centres, _columns(values, len(centres)), nodes[corners], cells.dim))
    return pieces


def main() -> None:
    """Read the array in each file of a request on standard input. Save the arrays, or else the reason for failing."""
    request = json.load(sys.stdin)
    *earlier, latest = map(Path, request["paths"])
    try:
        arrays = [read_array(latest, request["array"], request["block"])]
        with contextlib.suppress(ValueError):  # an initial frame may lack the array
            arrays[:0] = [read_array(path, request["array"], request["block"]) for path in earlier]
    except Exception as error:
        message = str(error) if isinstance(error, ValueError) else f"it cannot be read: {type(error).__name__}: {error}"
        Path(request["folder"], "error").write_text(message, encoding="utf-8", errors="replace")
        raise SystemExit(1) from None
    np.savez(Path(request["folder"], "arrays.npz"), *(part for found in arrays for part in found))


if __name__ == "__main__":
    main()
