import csv
import io

import numpy as np
import pytest

from gpy_mufi.tables import write_table


def written(columns):
    write_table(stream := io.StringIO(), columns)
    return stream.getvalue()


def test_floats_of_every_size_and_odd_names_read_back_exactly(read):
    values = np.random.default_rng(0).integers(2**64, size=500, dtype=np.uint64).view(np.float64)
    values = values[np.isfinite(values)]
    columns = {"=a": values, 'b, "c"': (-values).tolist()}
    table = read(written(columns), inputs=list(columns), fidelities=(), outputs=())
    np.testing.assert_array_equal(table.X, np.column_stack([values, -values]))


def test_formulas_stay_text_and_numbers_stay_numbers():
    text = written({"@a": ["=1+1", " +A1", "-2+3", "a\r=1", "-2.5", -2.5, np.int64(3), None]})
    cells = [cell for (cell,) in csv.reader(io.StringIO(text))]
    assert cells == ["'@a", "'=1+1", "' +A1", "'-2+3", "a\n=1", "-2.5", "-2.5", "3", ""]


def test_unequal_columns():
    with pytest.raises(ValueError, match="one length"):
        written({"a": [1, 2], "b": [1]})
