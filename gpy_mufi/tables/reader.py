"""From a user's file to arrays of runs."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gpy_mufi.tables.columns import Columns
from gpy_mufi.tables.decoding import decode_with_hints, without_colours
from gpy_mufi.tables.delimited import read_delimited
from gpy_mufi.tables.layout import MAX_BYTES, MAX_ROWS, Grid, check_size
from gpy_mufi.tables.tecplot import is_tecplot, read_tecplot
from gpy_mufi.tables.workbook import read_workbook


@dataclass(frozen=True)
class Table:
    """Runs read from a file. Names are spelled as the caller gave them."""

    inputs: tuple[str, ...]
    fidelities: tuple[str, ...]
    outputs: tuple[str, ...]
    X: np.ndarray  # n × (d + m): inputs, then fidelities
    Y: np.ndarray  # n × k
    cost: np.ndarray | None  # n, NaN where it is missing
    units: dict[str, str]
    failed: np.ndarray  # the rows of X that were left out for want of an output


def read_table(
    path: str | os.PathLike[str],
    *,
    inputs: str | Sequence[str] = (),
    fidelities: str | Sequence[str] = (),
    outputs: str | Sequence[str] = (),
    cost: str | None = None,
    dimension: int | None = None,
    keep_repeats: bool = False,
    zone: str | int | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Table:
    """Read runs from a CSV, TSV, whitespace-separated, Tecplot or xlsx file.

    Rows with an empty or failed output are left out with a warning, and identical runs are merged. Without `outputs`
    the rows are points to predict at, and all are kept in order.

    Args:
        path: The file. Its content decides the format, not its name.
        inputs, fidelities, outputs: The name of a column, or several.
        cost: The column of run times or other costs. An empty cell or 0 means unknown.
        dimension: Says that the first fidelity is a cell count N, to be turned into the mesh size N^(-1/dimension).
        keep_repeats: Whether runs at one point are kept apart, as those of a noisy solver must be.
        zone, sheet: The Tecplot zone or the worksheet, by name or by number from 1, where there are several.
        decimal: "." or ",", where the numbers do not show it.
        encoding: That of a text file, where it is not detected.

    Raises:
        ValueError: For anything that cannot be read with certainty, with its place, cause and remedy.
    """
    inputs, fidelities, outputs = ((n,) if isinstance(n, str) else tuple(n) for n in (inputs, fidelities, outputs))
    names = [*inputs, *fidelities, *outputs, *([] if cost is None else [cost])]
    try:
        _check_options(names, fidelities, dimension, decimal)
        columns = Columns(_open_grid(Path(path), names, zone, sheet, encoding), names, decimal)
        failed = columns.leave_out_failures(outputs, inputs + fidelities)
        X, Y = columns.matrix(inputs + fidelities), columns.matrix(outputs)
        for j, name in enumerate(fidelities, len(inputs)):
            columns.require(X[:, j] >= 0, name, "is negative. A fidelity is a mesh size or a step, 0 when exact.")
        if dimension is not None:
            counts = X[:, len(inputs)]
            columns.require(counts >= 1, fidelities[0], "is not a cell count. For mesh sizes, leave dimension out.")
            counts **= -1 / dimension
            failed = failed[failed[:, len(inputs)] >= 1]
            failed[:, len(inputs)] **= -1 / dimension
            columns.units.pop(fidelities[0], None)
        costs = None if cost is None else columns.costs(cost)
        if outputs and X.size and not keep_repeats:
            X, Y, costs = _merge_repeats(X, Y, costs, columns.rows, outputs)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    for note in columns.notes:
        warnings.warn(f"{path}: {note}", UserWarning, stacklevel=2)
    return Table(inputs, fidelities, outputs, X, Y, costs, columns.units, failed)


def _check_options(names: list[str], fidelities: Sequence[str], dimension: int | None, decimal: str | None) -> None:
    if not names:
        raise ValueError("no columns were asked for. Name the inputs, fidelities or outputs.")
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    if dimension is not None and not (dimension >= 1 and dimension % 1 == 0):
        raise ValueError(f"dimension must be a whole number from 1, such as 2 or 3, not {dimension!r}.")
    if dimension is not None and not fidelities:
        raise ValueError("dimension needs a column of cell counts. Name it first in fidelities.")


def _open_grid(
    path: Path, names: list[str], zone: str | int | None, sheet: str | int | None, encoding: str | None
) -> Grid:
    with path.open("rb") as file:
        check_size(os.fstat(file.fileno()).st_size, MAX_BYTES, "bytes")
        data = file.read(MAX_BYTES + 1)  # a pipe does not tell its size
    check_size(len(data), MAX_BYTES, "bytes")
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("it is an old .xls workbook, or one with a password. Save it as plain xlsx or CSV.")
    if data.startswith(b"PK\x03\x04"):
        _refuse_choice("zone", zone)
        return read_workbook(data, names, sheet)
    _refuse_choice("sheet", sheet)
    text = decode_with_hints(data, encoding, names).rstrip("\n\0")
    if "\0" in text:
        row = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(f"it is binary, with a zero byte in row {row}. Save it as CSV or xlsx, or set encoding.")
    if not text.strip():
        raise ValueError("it is empty. A table needs a row of column names, and rows of numbers.")
    check_size(text.count("\n") + 1, MAX_ROWS, "rows")
    lines = without_colours(text).split("\n")
    if is_tecplot(lines):
        return read_tecplot(lines, zone)
    _refuse_choice("zone", zone)
    return read_delimited(lines, names)


def _refuse_choice(kind: str, choice: str | int | None) -> None:
    if choice is not None:
        raise ValueError(f"{kind} is set to {choice!r}, but this kind of file has no {kind}s. Leave {kind} out.")


def _merge_repeats(
    X: np.ndarray, Y: np.ndarray, costs: np.ndarray | None, rows: Sequence[int], outputs: Sequence[str]
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Keep the first of identical runs, at the mean of their known costs."""
    _, first, run = np.unique(X, axis=0, return_index=True, return_inverse=True)
    original = first[run.ravel()]
    for i, j in np.argwhere(Y[original] != Y)[:1]:
        raise ValueError(
            f"rows {rows[original[i]]} and {rows[i]}, column {outputs[j]!r}: one run has two conflicting outputs, "
            f"{Y[original[i], j]} and {Y[i, j]}. Delete one row, add the column in which they differ to inputs, or "
            "say that the outputs are noisy."
        )
    kept = np.sort(first)
    if costs is not None:
        total, known = (np.bincount(original, weights)[kept] for weights in (np.nan_to_num(costs), costs > 0))
        costs = total / np.where(known > 0, known, np.nan)
    return X[kept], Y[kept], costs
