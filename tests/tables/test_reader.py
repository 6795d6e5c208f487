"""What the reader makes of the cells, and what it refuses."""

import numpy as np
import pytest

from gpy_mufi.tables import read_table
from gpy_mufi.tables.layout import MAX_BYTES, MAX_ROWS


def test_columns_come_in_the_callers_order_and_spelling(read):
    table = read("y,T,t,b,a,z\n1,2,3,4,5,6", inputs=["A", "b"], fidelities=("t", "T"), outputs=["z", "y"])
    assert (table.inputs, table.fidelities, table.outputs) == (("A", "b"), ("t", "T"), ("z", "y"))
    assert (table.X.tolist(), table.Y.tolist(), table.cost) == ([[5, 4, 3, 2]], [[6, 1]], None)


def test_points_keep_their_order_and_repeats(read):
    table = read("x\n2\n0,5\n2\n", fidelities=(), outputs=())
    assert table.X.tolist() == [[2], [0.5], [2]]
    assert table.Y.shape == (3, 0)


def test_cell_counts_become_mesh_sizes(read):
    table = read("x,N [cells],dt,y\n8,1000,8,1", fidelities=["N", "dt"], dimension=3)
    np.testing.assert_allclose(table.X, [[8, 0.1, 8]])
    assert table.units == {}


def test_repeats_merge_and_unknown_costs_are_nan(read):
    table = read("x,h,y,s\n3,1,5,2\n2,1,6,0\n3,1,5,4\n1,1,7,\n3,1,5,0", cost="s")
    assert table.Y.tolist() == [[5], [6], [7]]
    np.testing.assert_array_equal(table.cost, [3, np.nan, np.nan])


@pytest.mark.parametrize("mark", ["", "NaN", "-inf", "NA", "#N/A", "#DIV/0!", "FAILED", "diverged", "*****", "-1.#IND"])
def test_failed_runs_are_left_out_and_counted(read, mark):
    with pytest.warns(UserWarning, match=r"left out 2 rows .* 'y' \(rows 2, 4\)"):
        table = read(f"y,x,h\n{mark},1,1\n5,2,1\n{mark},3,")
    assert table.X.tolist() == [[2, 1]]


def test_a_run_that_looks_like_a_comment_is_counted(read):
    with pytest.warns(UserWarning, match="left out 1 row marked as a comment"):
        assert read("run,x,h,y\n#1,1,1,5\n2,2,1,6").Y.tolist() == [[6]]


@pytest.mark.parametrize(
    ("row", "decimal", "y"),
    [
        ("1;1;1,234", ",", 1.234),
        ("1;1;1,234", ".", 1234),
        ("1;1;1.234", ",", 1234),
        ("1;0,5;1,234", None, 1.234),
        ("1;0.5;1.234", None, 1.234),
        ("1;1;1.234,5", None, 1234.5),
        ("1;1;1 234", None, 1234),
        ("1;1;1,234,567", None, 1234567),
    ],
)
def test_decimal_marks_and_thousands(read, row, decimal, y):
    assert read("x;h;y\n" + row, decimal=decimal).Y[0, 0] == y


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ('x,h,y\n1,0.5,"1,234"', {}, "row 2, column 'y': '1,234' is ambiguous. Set decimal"),
        ("x;h;y\n1;1;1.234", {}, "'1.234' is ambiguous"),
        ("x;h;y\n1;0,5;1.234", {}, "'1.234' is ambiguous"),
        ("x;h;y\n1;0,5;2.5", {}, "'2.5' does not have the decimal mark ',' that '0,5' has"),
        ("x;h;y\n1;1;2,5", {"decimal": "."}, "decimal is set"),
        ("x,h,y\n\n1,1,1.2.3", {}, "row 3, column 'y': '1.2.3' is not a number"),
        ("x\nO.5\n1", {"fidelities": (), "outputs": ()}, "row 2, column 'x': 'O.5' is not a number"),
        ("x\nNaN\n1", {"fidelities": (), "outputs": ()}, "row 2, column 'x': 'NaN' is empty or not finite"),
        ("x,h,y\n1,1,01.02.2024", {}, "is a date"),
        ("x,h,y\n1,-0.5,2", {}, "row 2, column 'h': '-0.5' is negative"),
        ("x,h,y,s\n1,1,2,-3", {"cost": "s"}, "column 's': '-3' is negative"),
        ("x,h,y\n1,0.5,2", {"dimension": 2}, "not a cell count"),
        ("x,h,drag\n1,1,2", {"outputs": "darg"}, "no column 'darg'. Did you mean 'drag'"),
        ("x h y\nx h drag\n1 1 2", {}, "row 2: there is no column 'y'"),
        ("# x h y\na b c\n1 1 2", {}, "row 2: there is no column 'x'"),
        ("x,h,y,y\n1,1,2,3", {}, "duplicate name 'y', in columns 3 and 4"),
        ("x,h,y\n1,1,2", {"outputs": "X"}, "asked for twice"),
        ("x,h,y\n1,1,2\n1,0,5,2", {}, "row 3: the header in row 1 has 3 cells, this row 4"),
        ("x,h,y\n1,0,5,2\n3,0,5,2", {}, "row 2: the header in row 1 has 3 cells, this row 4"),
        ("x h y z\n1 1 2 3\n2 1 3", {}, "row 3: the header in row 1 has 4 cells, this row 3"),
        ("x,h,y\n1,1,2\n2,1,2\n1,1,3", {}, "rows 2 and 4, column 'y': .* conflicting outputs, 2.0 and 3.0"),
        ("x,h,y\n1,1,failed", {}, "no runs are left"),
        ("x,h,y\n", {}, "no rows"),
        ("1,2,3\n4,5,6", {}, "no header"),
        (" \n", {}, "empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), {}, "binary"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", {}, "old .xls"),
        ("x", {"decimal": ";"}, "decimal must be"),
        ("x", {"dimension": 0}, "dimension must be"),
        ("x", {"dimension": 2, "fidelities": ()}, "dimension needs"),
        ("x", {"sheet": 1}, "has no sheets"),
    ],
)
def test_refusals_name_the_file_and_the_cause(read, content, options, message):
    with pytest.raises(ValueError, match=r"runs\.txt: .*" + message):
        read(content, **options)


def test_size_limits(read, tmp_path):
    with pytest.raises(ValueError, match="more than 1,048,576 rows"):
        read("x\n" + "1\n" * MAX_ROWS)
    with (tmp_path / "large.csv").open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    with pytest.raises(ValueError, match="bytes, which is the limit"):
        read_table(file.name, inputs="x")


def test_missing_file(tmp_path):
    with pytest.raises(FileNotFoundError):
        read_table(tmp_path / "absent.csv", inputs="x")


def test_titled_blocks_are_not_joined_in_silence(read):
    blocks = "SA,,\nx,h,y\n1,0.5,2\n\n{}k-omega,,\nx,h,y\n1,0.25,3\n"
    with pytest.raises(ValueError, match="row 5: 'k-omega' stands above a repeat"):
        read(blocks.format(""))
    with pytest.warns(UserWarning, match="All blocks are read as one"):
        assert read(blocks.format("# ")).Y.tolist() == [[2], [3]]
