"""Arrays from mesh files, and fields written to them."""

import subprocess
from pathlib import Path

import numpy as np
import pytest

from gpy_mufi.simulators import Command, Field, SimulatorError, mesh_reader
from gpy_mufi.simulators.components import component_of
from gpy_mufi.simulators.mesh_reader import read_array
from gpy_mufi.simulators.meshes import _is_same_region, write_field
from tests.solvers import require_solver

meshio = pytest.importorskip("meshio", reason="needs the fields extra")
pyvista = pytest.importorskip("pyvista", reason="needs the fields extra")

pytestmark = pytest.mark.usefixtures("write")


def values_of(name, array, *block):
    return read_array(Path(name).absolute(), array, block).values[:, 0].tolist()


def from_command(pattern, **entry):
    copy = ["sh", "-c", 'cp "$MADE"/*.* .']
    return Command(copy, env={"MADE": Path.cwd()}, results={"y": {"file": pattern, **entry}})()["y"]


def square(x, value):
    grid = pyvista.ImageData(dimensions=(2, 2, 1), origin=(x, 0, 0)).cast_to_unstructured_grid()
    grid.cell_data["c"], grid.point_data["x"] = [value], grid.points[:, 0].copy()
    return grid


def two_pieces():
    texts = []
    for x, value in ((0, 9.0), (1, 2.0)):
        square(x, value).save(f"piece{x}.vtu", binary=False)
        texts.append(Path(f"piece{x}.vtu").read_text())
    second = texts[1][texts[1].index("<Piece") : texts[1].index("</UnstructuredGrid>")]
    Path("both.vtu").write_text(texts[0].replace("</UnstructuredGrid>", second + "</UnstructuredGrid>"))
    Path("both.pvtu").write_text(
        '<VTKFile type="PUnstructuredGrid"><PUnstructuredGrid>'
        '<PPointData><PDataArray type="Float64" Name="x"/></PPointData>'
        '<PCellData><PDataArray type="Float64" Name="c"/></PCellData>'
        '<PPoints><PDataArray type="Float64" NumberOfComponents="3"/></PPoints>'
        '<Piece Source="piece0.vtu"/><Piece Source="piece1.vtu"/></PUnstructuredGrid></VTKFile>'
    )
    pyvista.MultiBlock({"left": square(0, 9.0), "right": square(1, 2.0)}).save("both.vtm")


def test_every_piece_is_read_and_a_shared_node_once():
    two_pieces()
    assert [values_of(f"both.{kind}", "c") for kind in ("vtu", "pvtu", "vtm")] == [[9, 2]] * 3
    assert [sorted(values_of(f"both.{kind}", "x")) for kind in ("pvtu", "vtm")] == [[0, 0, 1, 1, 2, 2]] * 2
    assert values_of("both.vtm", "c", "right") == [2]


def test_a_lost_piece_or_half_a_file_is_refused():
    two_pieces()
    Path("piece1.vtu").unlink()
    pyvista.Sphere().sample(square(0, 1.0)).save("whole.vtk", binary=False)
    Path("half.vtk").write_bytes(Path("whole.vtk").read_bytes()[:-200])
    for name in ("both.pvtu", "half.vtk"):
        with pytest.raises(ValueError, match="VTK cannot read all of it"):
            values_of(name, "c")


def test_without_pyvista_meshio_reads_what_it_reads_whole(monkeypatch):
    two_pieces()
    monkeypatch.setattr(mesh_reader, "find_spec", lambda name: None)
    meshio.Mesh(np.eye(3), [("triangle", [[0, 1, 2]])], cell_data={"c": [[4.0]]}).write("one.vtu")
    assert values_of("one.vtu", "c") == [4]
    with pytest.raises(ValueError, match="only one of its pieces"):
        values_of("both.vtu", "c")
    types = [pyvista.CellType.TRIANGLE, pyvista.CellType.TRIANGLE_STRIP]
    grid = pyvista.UnstructuredGrid([3, 0, 1, 2, 4, 0, 1, 2, 3], types, square(0, 0).points)
    grid.cell_data["c"] = [1.0, 9.0]
    grid.save("strip.vtu")
    with pytest.raises(ValueError, match="meshio cannot read"):
        values_of("strip.vtu", "c")
    monkeypatch.setattr(mesh_reader, "find_spec", lambda name: True)
    assert values_of("strip.vtu", "c") == [1, 9]


def test_cells_on_the_boundary_are_left_out_but_a_beam_that_sticks_out_is_not():
    points = np.array([[0, 0, 0], [3, 0, 0], [0, 3, 0], [9, 0, 0]], dtype=float)
    for line, expected in (([0, 1], [1]), ([1, 3], [1, 7])):
        cells = [("line", [line]), ("triangle", [[0, 1, 2]])]
        meshio.Mesh(points, cells, cell_data={"c": [[7.0], [1.0]]}).write("out.vtu")
        assert sorted(values_of("out.vtu", "c")) == expected
        assert sorted(values_of("out.vtu", "c", "all")) == [1, 7]
    meshio.Mesh(points, [("line", [[0, 1]]), cells[1]], cell_data={"c": [[7.0], [0.0]]}).write("out.vtu")
    with pytest.raises(ValueError, match="values on the boundary"):
        values_of("out.vtu", "c")


def test_a_mesh_that_moves_or_grows_is_told_from_two_halves_of_one():
    points = np.random.default_rng(0).random((800, 3)) * [1, 1, 0]
    bent = points + 0.03 * np.sin(3 * points[:, :1]) * [0, 0, 1]
    assert all(_is_same_region(points, later) for later in (points + np.array([0.2, 0, 0]), 1.4 * points, bent))
    is_below = points[:, 0] > points[:, 1]
    assert not _is_same_region(points[is_below], points[~is_below])
    channel = points * [20, 1, 0]
    assert not _is_same_region(channel[channel[:, 1] < 0.5], channel[channel[:, 1] > 0.5])


def test_ghost_cells_are_left_out_and_a_series_gives_its_latest_time():
    grid = square(0, 1.0) + square(1, 50.0)
    grid.cell_data["vtkGhostType"] = (grid["c"] == 50).astype(np.uint8)
    grid.save("late.vtu")
    square(0, 7.0).save("early.vtu")
    entries = '<DataSet timestep="0" file="early.vtu"/><DataSet timestep="2" file="late.vtu"/>'
    Path("all.pvd").write_text(f'<VTKFile type="Collection"><Collection>{entries}</Collection></VTKFile>')
    assert values_of("all.pvd", "c") == [1]


def test_a_format_that_only_meshio_has():
    meshio.Mesh(np.eye(3), [("triangle", [[0, 1, 2]])], point_data={"T": [1.0, 2.0, 3.0]}).write("out.msh", "gmsh22")
    assert values_of("out.msh", "T") == [1, 2, 3]


def test_the_von_mises_stress_is_that_of_the_principal_stresses():
    tensor = np.random.default_rng(0).normal(size=(3, 3))
    tensor += tensor.T
    a, b, c = np.linalg.eigvalsh(tensor)
    expected = np.sqrt(((a - b) ** 2 + (b - c) ** 2 + (c - a) ** 2) / 2)
    for listed in (tensor.ravel(), tensor[[0, 1, 2, 0, 1, 0], [0, 1, 2, 1, 2, 2]]):
        assert component_of(listed[None], "mises", "S") == pytest.approx([expected])
    with pytest.raises(ValueError, match="tensor of 6 or 9"):
        component_of(tensor, "mises", "U")


@pytest.mark.slow
def test_a_command_reads_components_at_the_centres_of_cells():
    points = np.array([[0, 5, 0], [3, 5, 0], [0, 5, 3], [3, 5, 3]], dtype=float)
    meshio.Mesh(points, [("triangle", [[0, 1, 2], [1, 2, 3]])], cell_data={"U": [[[1, 2, 3], [4, 5, -6]]]}).write(
        "u.vtu"
    )
    assert from_command("u.vtu", array="U", component=2) == Field([2, 5], [[1, 1], [2, 2]])
    assert from_command("u.vtu", array="U", component=3, take="absmax") == 6
    Path("u.vtu").write_text("half a file")
    with pytest.raises(SimulatorError, match=r"gave no y in u\.vtu: VTK cannot read"):
        from_command("u.vtu", array="U")


@pytest.mark.slow
def test_numbered_files_are_times_only_if_they_cover_one_region():
    square(0, 9.0).save("out_0.vtu")
    square(0, 2.0).save("out_1.vtu")
    assert from_command("out_*.vtu", array="c", take="max") == 2
    square(1, 2.0).save("out_1.vtu")
    with pytest.raises(SimulatorError, match="pieces of one mesh"):
        from_command("out_*.vtu", array="c", take="max")


# One brick of unit section, pulled by 400 N and then by 200 N. Its displacement is F L / E.
BAR = "\n".join(
    [
        "*NODE, NSET=ALL",
        *(f"{i + 1}, {10 * (i % 4 in (1, 2))}, {int(i % 4 > 1)}, {i // 4}" for i in range(8)),
        "*ELEMENT, TYPE=C3D8, ELSET=E\n1,1,2,3,4,5,6,7,8\n*NSET, NSET=ROOT\n1,4,5,8\n*NSET, NSET=TIP\n2,3,6,7",
        "*MATERIAL, NAME=S\n*ELASTIC\n200000., 0.\n*DENSITY\n7.8e-9\n*SOLID SECTION, ELSET=E, MATERIAL=S",
        "*STEP\n*STATIC\n*BOUNDARY\nROOT,1,3\n*CLOAD\nTIP,1,100.\n*NODE FILE, NSET=TIP\nU\n*EL FILE\nS",
        "*NODE PRINT, NSET=TIP\nU, RF\n*END STEP\n*STEP\n*STATIC\n*CLOAD\nTIP,1,50.\n*END STEP\n",
    ]
)


def solve_bar(deck):
    require_solver("calculix")
    Path("bar.inp").write_text(deck)
    subprocess.run(["ccx", "bar"], check=True, capture_output=True)


@pytest.mark.slow
def test_calculix_gives_the_latest_step_at_the_nodes_that_have_results():
    solve_bar(BAR)
    assert values_of("bar.frd", "DISP") == pytest.approx([0.01] * 4)
    assert values_of("bar.frd", "DISP", "time 1") == pytest.approx([0.02] * 4)
    assert from_command("bar.frd", array="STRESS", component="mises", take="max") == pytest.approx(200, rel=1e-3)
    assert from_command("bar.dat", block="displacements", column="vx", take="mean", last=1) == pytest.approx(0.01)
    Path("bar.frd").write_bytes(Path("bar.frd").read_bytes()[:-300])
    with pytest.raises(ValueError, match="cut short"):
        values_of("bar.frd", "DISP")


def test_a_mode_shape_is_not_taken_for_the_latest_step():
    solve_bar(BAR + "*STEP\n*FREQUENCY\n2\n*END STEP\n")
    with pytest.raises(ValueError, match="3 tables, under 'time 1', 'mode 1', 'mode 2'"):
        values_of("bar.frd", "DISP")
    assert values_of("bar.frd", "DISP", "time") == pytest.approx([0.01] * 4)


@pytest.mark.parametrize(("dimension", "cells"), [(1, "line"), (2, "triangle"), (3, "vertex")])
@pytest.mark.parametrize("name", ["out.vtu", "out.vtk"])
def test_a_written_field_is_read_back(name, dimension, cells):
    points = np.random.default_rng(0).random((9, dimension))
    write_field(name, points, {"T": points.sum(axis=1), "T std": np.ones(9)})
    assert meshio.read(name).cells[0].type == cells
    found = read_array(Path(name), "T", ())
    assert Field(found.values, found.points[:, :dimension]) == Field(points.sum(axis=1), points)


def test_a_written_name_stays_itself():
    name = "<u'v'> & \"τ\" 5%"
    write_field("out.vtu", [0, 1], {name: [3, 4]})
    assert list(meshio.read("out.vtu").point_data) == [name]
    assert values_of("out.vtu", name) == [3, 4]
    with pytest.raises(ValueError, match="cannot tell the names"):
        write_field("out.vtk", [0, 1], {"a b": [0, 1], "a_b": [0, 1]})
    with pytest.raises(ValueError, match=r"End its name in \.vtu"):
        write_field("out.what", [0, 1], {"T": [0, 1]})
