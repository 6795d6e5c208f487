"""Missing-value codes and totals, and true runs that resemble them."""

import numpy as np
import pytest

pytestmark = pytest.mark.filterwarnings("error")

RUNS = "case,x,h,y\na,1,0.4,10.96\na,1,0.2,10.24\na,2,0.4,19.73\na,2,0.1,18.11\n"


def series(*values):
    return "x,h,y\n" + "".join(f"1,{2.0**-i},{value}\n" for i, value in enumerate(values))


@pytest.mark.parametrize(
    "mark", ["-999", "-9999.0", "-999.9", "-99", "99999", "9.99e30", "-1.0E+30", "1e20", "9.96921e36", "3.4028235e38"]
)
def test_missing_codes_are_left_out(read, mark):
    with pytest.warns(UserWarning, match=r"left out 1 row .* stands for a missing value in 'y' \(row 3\)"):
        table = read(series(3.32, mark, 3.02))
    assert (table.Y.tolist(), table.failed.tolist()) == ([[3.32], [3.02]], [[1, 0.5]])


@pytest.mark.parametrize("values", [(2000, -999, 5000), (-999, -9999, 3.1, 3.2), (-999, -999, -999, 3.1, 3.2)])
def test_missing_codes_hide_neither_among_large_values_nor_behind_each_other(read, values):
    with pytest.warns(UserWarning, match="stands for a missing value"):
        assert read(series(*values)).Y.ravel().tolist() == [value for value in values if value > 0]


@pytest.mark.parametrize(
    "values",
    [(-990, -999, -1001), (-1200, -999), (999, 999.9, 999.99), (100, 999, 5000), (1e18, 1e20), (3, 99), (3, -998)],
)
def test_values_near_their_neighbours_stay(read, values):
    assert read(series(*values)).Y.ravel().tolist() == list(values)


def test_a_possible_code_stays_with_a_warning(read):
    with pytest.warns(UserWarning, match="'999' in 'y' is read as a value"):
        assert len(read(series(10, 200, 999)).Y) == 3


def test_a_column_of_missing_codes_matters_only_if_it_is_asked_for(read):
    text = "x h y torque\n1 0.4 3.32 -999\n1 0.2 3.08 -999"
    assert len(read(text).Y) == 2
    with pytest.raises(ValueError, match=r"no runs are left .* '-999' stands for a missing value in 'torque'"):
        read(text, outputs="torque")


def test_missing_codes_among_inputs_and_costs(read):
    with pytest.raises(ValueError, match="row 3, column 'x': '-999' stands for a missing value"):
        read("x,h,y\n1,1,5\n-999,1,6")
    assert read("x,h,y\n1,1,5\n999,1,6").X[1, 0] == 999
    with pytest.warns(UserWarning, match="unknown cost"):
        np.testing.assert_array_equal(read("x,h,y,s\n1,1,5,2\n2,1,6,-999", cost="s").cost, [2, np.nan])


@pytest.mark.parametrize(
    "below",
    [
        "Total,6,1.1,59.04",
        "SUM:,7,1.5,70",
        "Grand total,,,59.04",
        "a Total,6,1.1,59.04",
        ",Total,1.1,59.04",
        "Mean,1.5,0.28,14.76",
        "\nAverage,1,1,1",
        "mean,1.5,0.275,14.76\nstd,0.577,0.15,4.86\nmin,1,0.1,10.24\nmax,2,0.4,19.73",
    ],
)
def test_totals_are_left_out(read, below):
    with pytest.warns(UserWarning, match="of totals"):
        assert read(RUNS + below).Y.ravel().tolist() == [10.96, 10.24, 19.73, 18.11]


def test_subtotals_are_left_out(read):
    text = "case,x,h,y\na,1,0.4,1\na,1,0.2,2\nTotal,2,0.6,3\nb,2,0.4,4\nb,2,0.2,5\nTotal,4,0.6,9"
    with pytest.warns(UserWarning, match=r"2 rows of totals \(rows 4, 7\)"):
        assert read(text).Y.ravel().tolist() == [1, 2, 4, 5]


def test_a_quantity_may_be_called_total(read):
    text = "part,x,h,y\nform,1,0.4,1\nskin,1,0.4,2\ntotal,1,0.4,3\nform,1,0.2,2\nskin,1,0.2,3\ntotal,1,0.2,5"
    assert read(text, where={"part": "total"}).Y.tolist() == [[3], [5]]
    assert len(read(text, inputs="part", categories=True).Y) == 6


def test_a_load_case_may_be_called_max(read):
    assert len(read(RUNS + "max,3,0.4,30\nmax,3,0.2,29").Y) == 6
    with pytest.warns(UserWarning, match="is taken to name a run"):
        assert len(read(RUNS + "max,3,0.4,30").Y) == 5


@pytest.mark.parametrize("label", ["", "Итого"])
def test_a_total_without_a_known_label_is_pointed_out(read, label):
    with pytest.warns(UserWarning, match="row 6 is read as a run, but holds the sums"):
        assert len(read(RUNS + label + ",6,1.1,59.04").Y) == 5
