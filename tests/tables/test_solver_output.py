"""A solver's result file and a table of runs are read alike."""

import pytest

from gpy_mufi.tables.solver_output import SolverOutput

pytestmark = pytest.mark.filterwarnings("error")

FORMS = {  # in each, y is 1.25 and then 2.125
    "end comment after commas": "x,y\n1,1.25 # coarse, fast\n2,2.125",
    "end comment after a tab": "x y\n1 1.25\t# coarse, fast\n2 2.125",
    "hash in a label": "x,note,y\n1,mesh 2 # fine,1.25\n2,ok,2.125",
    "spreadsheet error in the first cell": "note,x,y\n#NV,1,1.25\n7,2,2.125",
    "semicolon in a note": "x,note,y\n1,start; cold,1.25\n2,ok,2.125",
    "bar in a label": 'case,x,y\n"a | b",1,1.25\nc,2,2.125',
    "spaces between tabs": "x\tnote\ty\n1\tall well\t1.25\n2\tok\t2.125",
    "empty last cell between tabs": "x\ty\tz\n1\t1.25\t7\n2\t2.125\t",
    "quoted words": 'x note y\n1 "warm, then cold" 1.25\n2 ok 2.125',
    "remark under commas": "x,z,y\n# y includes friction\n1,0,1.25\n2,0,2.125",
    "remark under tabs": "x\tz\ty\n# y includes friction\n1\t0\t1.25\n2\t0\t2.125",
    "decimal commas beside text": "x note y\n0,5 ok 1,25\n1,5 ok 2,125",
    "trailing separators": "x,y\n4,1.25,\n8,2.125,",
    "Markdown": "| x | y |\n|---|---|\n| 1 | 1.25 |\n| 2 | 2.125 |",
}


@pytest.mark.parametrize("text", FORMS.values(), ids=FORMS)
def test_both_readers_give_the_same_column(read, text):
    assert read(text, fidelities=()).Y[:, 0].tolist() == [1.25, 2.125]
    assert SolverOutput(text).read("y") == [1.25, 2.125]


def test_a_point_before_three_digits_is_decimal_except_between_semicolons():
    assert SolverOutput("1 1.234").read(2) == [1.234]
    with pytest.raises(ValueError, match="ambiguous"):
        SolverOutput("1;1.234").read(2)


@pytest.mark.parametrize(
    "text",
    [
        "step 1 of 900\n" * 900 + "1,5\n2,6",
        "1 5\n10 iterations, converged\n2 6",
        "1,5\n10 iterations, converged\n2,6",
        '"2024, run"\n1;5\n2;6',
        "Re = 100, n = 3\nlift 5\ndrag 6",
        "\t1\t5\t\n\t2\t6",
    ],
    ids=["long log", "message among spaces", "message among commas", "quoted title", "labelled rows", "stray tabs"],
)
def test_what_is_around_the_rows_does_not_matter(text):
    assert SolverOutput(text).read(2) == [5, 6]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x z y\n# y neglects friction\n1 2 3", "lines 1 and 2 could each be the header"),
        ("# x z y\n# y neglects friction\n1 2 3", "lines 1 and 2 could each be the header"),
        ("x y\n1 2\n2 3\ntotal 7", "line 4, .* does not have the 2 columns"),
        ("x\ty\nabout 1.5\t2\n2\t3", "line 2, .* does not have the 2 columns"),
        ("x y\n1 2\n3 4\n5;6 7", "line 4, .* does not have the 2 columns"),
        ("x y y\n1 2 3", "2 columns are called 'y'"),
        ("dimensions [0 2 -2];\nnothing", "no row of numbers"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(ValueError, match=message):
        SolverOutput(text).read("y")


def test_an_empty_first_cell_between_tabs_keeps_its_place():
    assert SolverOutput("0\t1\t\t3\n\t5\t\t7").read(2) == [1, 5]


@pytest.mark.parametrize(
    ("text", "column", "expected"),
    [
        ("case | 83,7773\ncase | 660,281", 2, [83.7773, 660.281]),
        ("| 3,5 |", 1, [3.5]),
        ("Results\n\tCd: 0.31\n", 2, [0.31]),
        ("Results\n\tdrag = 1.5\n", 3, [1.5]),
        ("\tA\t1.5\t2.5\t\n\tB\t3.5\t4.5\t\n", 3, [1.5, 3.5]),
    ],
)
def test_labelled_rows_and_decimal_commas(text, column, expected):
    assert SolverOutput(text).read(column) == expected
