"""Tables that hold several cases, and inputs that are categories."""

import pytest

from gpy_mufi.tables import read_tables, richardson

pytestmark = pytest.mark.filterwarnings("error")

RIGS = "rig,x,h,y\nA,1,0.4,3.32\nA,1.0,0.2,3.08\nA,1,0.1,3.02\nB,2,0.4,9.64\nB,2,0.2,9.16\nB,2e0,0.1,9.04\n"


@pytest.fixture
def cases(tmp_path):
    def cases(text, by, **options):
        (path := tmp_path / "runs.txt").write_text(text)
        return read_tables(path, by=by, **{"fidelities": "h", "outputs": "y", **options})

    return cases


def limit(table):
    return round(richardson(table.X[:, -1], table.Y[:, 0]).value, 9)


@pytest.mark.parametrize(
    "where", [{"rig": "A"}, {"Rig": "a"}, {"x": 1}, {"x": "1.00"}, {1: "A"}, {"rig": ["A", "B"], "x": [1]}]
)
def test_where(read, where):
    assert limit(read(RIGS, inputs=(), where=where)) == 3


def test_where_reads_decimal_commas_and_spares_other_cases(read):
    assert read("x;h;y\n0,5;1;2\n1,5;1;typo", where={"x": 0.5}).Y.tolist() == [[2]]


def test_rows_without_a_label_are_not_lost_in_silence(read):
    with pytest.warns(UserWarning, match=r"rows with no 'rig' are left out \(row 3\)"):
        read("rig,x,h,y\nA,1,1,2\n,1,0.5,3", where={"rig": "A"})


def test_by(cases):
    assert {key: limit(table) for key, table in cases(RIGS, ["rig", "x"]).items()} == {("A", "1"): 3, ("B", "2"): 9}
    assert list(cases(RIGS, "rig", where={"x": 2})) == [("B",)]


def test_by_leaves_out_a_case_without_runs_and_names_the_case_at_fault(cases):
    with pytest.warns(UserWarning, match="rig=C: no runs are left") as caught:
        assert list(cases(RIGS + "C,3,0.4,failed", "rig")) == [("A",), ("B",)]
    assert caught[0].filename == __file__
    with pytest.raises(ValueError, match="rig=C: row 8, column 'y'"):
        cases(RIGS + "C,3,0.4,1.2.3", "rig")


def test_a_total_is_no_case(cases):
    with pytest.warns(UserWarning, match="of totals"):
        assert list(cases(RIGS + "Total,9,1.4,37.26", "rig")) == [("A",), ("B",)]


def test_joined_zones_are_told_apart_by_title(cases):
    text = 'variables="h","y"\nzone t="old"\n1 2\nzone\n1 3'
    assert {key: table.Y[0, 0] for key, table in cases(text, "zone", zone="all").items()} == {("old",): 2, ("2",): 3}


def test_text_becomes_a_category(read):
    with pytest.warns(UserWarning, match="failed output"):
        table = read("m,x,h,y\nSST,1,1,2\nnone,1,1,3\nSST,2,1,4\nnone,2,1,", inputs=["m", "x"], categories=True)
    assert table.categories == {"m": ("SST", "none")}
    assert (table.X.tolist(), table.failed.tolist()) == ([[0, 1, 1], [1, 1, 1], [0, 2, 1]], [[1, 2, 1]])
    assert read(RIGS).categories == {}


def test_known_labels_keep_their_order_and_may_be_numbers(read):
    table = read("x,h,y\n304.0,1,2\n316l,1,3", categories={"x": ["316L", "Ti", 304]})
    assert (table.categories, table.X[:, 0].tolist()) == ({"x": ("316L", "Ti", "304")}, [2, 0])


@pytest.mark.parametrize("categories", [True, {"x": ["steel", "oak"]}])
def test_points_of_nothing_but_labels(read, categories):
    assert read("x\nsteel\noak\nsteel", fidelities=(), outputs=(), categories=categories).X.tolist() == [[0], [1], [0]]


def test_cases_share_their_categories(cases):
    tables = cases(RIGS, "x", inputs="rig", categories=True)
    assert [(table.categories["rig"], table.X[0, 0]) for table in tables.values()] == [(("A", "B"), 0), (("A", "B"), 1)]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (RIGS, {"inputs": ()}, "conflicting outputs.* where or by"),
        (RIGS, {"where": {"rig": ["A", "C"]}}, "no row has 'C' in column 'rig'. Choose from 'A', 'B'"),
        (RIGS, {"where": {"rig": "A", "x": 2}}, "no row has '2' in column 'x' among"),
        (RIGS, {"where": {"rigg": "A"}}, "Did you mean 'rig'"),
        (RIGS, {"where": {"rig": []}}, "no value for 'rig'"),
        (RIGS, {"where": "rig=A"}, "where must map"),
        (RIGS, {"inputs": "rig"}, "'A' is not a number"),
        (RIGS, {"inputs": "rig", "categories": {"rig": ["A", "C"]}}, "row 5, column 'rig': 'B' .* from 'A', 'C'"),
        (RIGS, {"inputs": "rig", "categories": {"rig": ["A", "A"]}}, "each of them once"),
        (RIGS, {"categories": {"rig": ["A"]}}, "not an input"),
        (RIGS, {"categories": ["rig"]}, "categories must be"),
        ("x,h,y\n1,1,2\nO.5,1,3", {"categories": True}, "row 3, column 'x': 'O.5' is not a number"),
        ("x,h,y\noak,1,2\n,1,3", {"categories": True}, "row 3, column 'x': '' is empty"),
        ("x,h,y\n1,fine,2", {"categories": True}, "'fine' is not a number"),
    ],
)
def test_refusals(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)


def test_a_hash_in_a_label_is_text(read):
    table = read('h,y,rig\n0.1,1,pump 1 # A\n0.2,2,"1 # B"\n', inputs="rig", categories=True)
    assert set(table.categories["rig"]) == {"pump 1 # A", "1 # B"}


SERIES = "cells h y\n5 0.2 3.32\n10 0.1 3.08\n20 0.05 3.02\n"


@pytest.mark.parametrize("rows", ["experiment 0 3.05", "0 0 3.0001\n0 0 3.05"])
def test_a_reference_at_mesh_size_0_is_left_out(read, rows):
    with pytest.warns(UserWarning, match="at h = 0, as a reference"):
        assert read(SERIES + rows, inputs=()).Y[:, 0].tolist() == [3.32, 3.08, 3.02]


def test_a_reference_is_known_by_its_label(read):
    with pytest.warns(UserWarning, match="as a reference"):
        assert len(read("grid,h,y\ncoarse,0.4,3.3\nfine,0.2,3.1\nExperiment,0,3.05", inputs=()).Y) == 2


def test_a_product_in_a_row_that_is_not_chosen_does_not_matter(read):
    assert len(read("c,h,y\na,0.4,3.3\na,0.2,3.1\nb,8x8,3", inputs=(), where={"c": "a"}).Y) == 2


def test_any_other_row_at_mesh_size_0_is_exact_with_a_warning(read):
    with pytest.warns(UserWarning, match=r"taken as the exact solution.*row 5"):
        assert read(SERIES + "0 0 3.05", inputs=()).X[-1].tolist() == [0]


def test_a_mesh_as_a_product_is_its_number_of_cells(read):
    text = "h,y\n20x10,3.32\n40 × 20 × 1,3.08\n3200,3.02"
    assert read(text, inputs=(), dimension=2).X[:, 0] ** -2 == pytest.approx([200, 800, 3200])
    for dimension in (None, 1, 3):
        with pytest.raises(ValueError, match="set dimension to 2"):
            read(text, inputs=(), dimension=dimension)


@pytest.mark.parametrize("options", [{"inputs": "rig", "categories": True}, {"where": {"rig": "north"}}])
def test_labels_that_differ_only_in_case_are_warned_of(read, options):
    with pytest.warns(UserWarning, match="'North' and 'north'.*differ only in case"):
        read("rig,h,y\nNorth,0.4,3.32\nnorth,0.2,3.08\nnorth,0.1,3.02", **{"inputs": ()} | options)


def test_a_separator_after_each_row_is_no_sign_of_an_index(read):
    assert read("h,y\n1,1.25,\n2,2.125,", inputs=()).Y[:, 0].tolist() == [1.25, 2.125]
