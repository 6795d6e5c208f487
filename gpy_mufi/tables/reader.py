"""Reading a user's table of runs, from a file or a data frame, into arrays."""

import os
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Protocol, TypeGuard

import numpy as np

from gpy_mufi.tables.decoding import decode_with_hints, without_colours
from gpy_mufi.tables.delimited import read_delimited
from gpy_mufi.tables.layout import MAX_BYTES, MAX_ROWS, RawTable, Row, check_size
from gpy_mufi.tables.names import Name, Request, cell_text, find_column, fold, join_names
from gpy_mufi.tables.numerals import Cell
from gpy_mufi.tables.runs import NoRunsError, RunCells, collect_runs
from gpy_mufi.tables.tecplot import is_tecplot, read_tecplot, zone_records
from gpy_mufi.tables.totals import unlabelled_total, without_totals
from gpy_mufi.tables.workbook import read_workbook


class Frame(Protocol):
    """A pandas DataFrame, or anything else that lists its `columns` and gives each by name. pandas is not imported."""

    @property
    def columns(self) -> Iterable[object]: ...

    def __getitem__(self, name: Any, /) -> Iterable[object]: ...


Source = str | os.PathLike[str] | Frame
Label = str | float
Names = Name | Sequence[Name]
Where = Mapping[str, Label | Sequence[Label]] | Mapping[Name, Label | Sequence[Label]]
Categories = bool | Mapping[str, Sequence[Label]] | Mapping[Name, Sequence[Label]]


@dataclass(frozen=True)
class Table:
    """The `n` runs that were read from a table.

    Attributes:
        inputs, fidelities, outputs: The names of the `d` inputs, `m` fidelities and `k` outputs, spelled as the caller
            gave them. A column that was picked by number has that number as its name.
        X: The inputs and then the fidelities, of shape `n x (d + m)`.
        Y: The outputs, of shape `n x k`.
        cost: The costs, of shape `n`, with NaN where one is unknown. None if no column of costs was named.
        units: The unit of each column that states one.
        failed: The inputs and fidelities of the `f` runs that lack an output, of shape `f x (d + m)`.
        categories: The labels of each categorical input. `X` holds their indices.

    Example:
        >>> from pathlib import Path
        >>> from gpy_mufi.tables import read_table
        >>> _ = Path("runs.csv").write_text("alloy,h [mm],sag\\nsoft,0.5,2.1\\nhard,0.25,1.2\\n")
        >>> table = read_table("runs.csv", inputs="alloy", fidelities="h", outputs="sag", categories=True)
        >>> table.X.tolist(), table.categories, table.units
        ([[0.0, 0.5], [1.0, 0.25]], {'alloy': ('soft', 'hard')}, {'h': 'mm'})
    """

    inputs: tuple[str, ...]
    fidelities: tuple[str, ...]
    outputs: tuple[str, ...]
    X: np.ndarray
    Y: np.ndarray
    cost: np.ndarray | None
    units: dict[str, str]
    failed: np.ndarray
    categories: dict[str, tuple[str, ...]] = field(default_factory=dict)


def read_table(
    path: Source,
    *,
    inputs: Names = (),
    fidelities: Names = (),
    outputs: Names = (),
    cost: Name | None = None,
    dimension: int | None = None,
    keep_repeats: bool = False,
    keep_partial: bool = False,
    where: Where | None = None,
    categories: Categories = False,
    zone: str | int | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Table:
    """Read runs from a CSV, TSV, whitespace-separated, Tecplot or xlsx file, or from a data frame.

    Rows of totals are left out with a warning. So are rows whose output is empty, marked as failed, or a missing-value
    code such as -999. Identical runs are merged. Without `outputs` the rows are points to predict at, and all are kept.

    Args:
        path: The file, or a pandas DataFrame. A file's contents decide its format, not its name.
        inputs, fidelities, outputs: A column's name or its number from 1, or several.
        cost: The column of run times or other costs. An empty cell or 0 means unknown.
        dimension: If given, the first fidelity is a cell count `N`, or a product such as `20x10`. It becomes the
            mesh size `N^(-1/dimension)`.
        keep_repeats: Whether to keep repeated runs at one point separate, as those of a noisy solver must be.
        keep_partial: Whether to keep a run in which only some outputs are empty or NaN. `Y` has NaN there.
        where: Keeps the rows that have, in each of these columns, the value or one of the values given.
        categories: True makes each input that holds only text a category. A mapping gives inputs their labels.
        zone, sheet: The Tecplot zone or the worksheet, by name or by number from 1. `zone="all"` joins the zones.
        decimal: The decimal mark, "." or ",", if the numbers do not show it.
        encoding: The encoding of a text file, if it is not detected.

    Returns:
        The `n` runs, with `X` of shape `n x (inputs + fidelities)` and `Y` of shape `n x outputs`.

    Raises:
        ValueError: For anything that cannot be read with certainty. The message gives the place, cause and remedy.

    Example:
        >>> from pathlib import Path
        >>> from gpy_mufi.tables import read_table
        >>> _ = Path("study.csv").write_text("Wing study\\ncells;Drag [N]\\n16;2,5\\n64;2,125\\n")
        >>> table = read_table("study.csv", fidelities="cells", dimension=2, outputs="drag")
        >>> table.X.tolist(), table.Y.tolist(), table.units
        ([[0.25], [0.125]], [[2.5], [2.125]], {'drag': 'N'})
    """
    with _reporting(path) as notes:
        x, t, y, costs = map(_as_names, (inputs, fidelities, outputs, cost))
        options = _Options(
            x, t, y, costs, [], _as_conditions(where), categories, dimension, keep_repeats, keep_partial, decimal
        )
        return _read_cases(_open_table(path, options.request(), zone, sheet, encoding), options, notes)[()]


def read_tables(
    path: Source,
    *,
    by: Names,
    inputs: Names = (),
    fidelities: Names = (),
    outputs: Names = (),
    cost: Name | None = None,
    dimension: int | None = None,
    keep_repeats: bool = False,
    keep_partial: bool = False,
    where: Where | None = None,
    categories: Categories = False,
    zone: str | int | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> dict[tuple[str, ...], Table]:
    """Read a table that holds several cases, such as one series of grids for each solver.

    Args:
        path: The file, or a pandas DataFrame.
        by: The column or columns that tell the cases apart.
        inputs, fidelities, outputs, cost, dimension, keep_repeats, keep_partial: As in `read_table`.
        where, categories, zone, sheet, decimal, encoding: As in `read_table`.

    Returns:
        A `Table` for each case, in the order of the file, under the texts of its cells in `by`. All have the same
        `categories`. A case in which every run failed is left out with a warning.

    Example:
        >>> from pathlib import Path
        >>> from gpy_mufi.tables import read_tables
        >>> _ = Path("rigs.txt").write_text("rig h flux\\nA 0.4 3.32\\nA 0.2 3.08\\nB 0.4 9.64\\n")
        >>> tables = read_tables("rigs.txt", by="rig", fidelities="h", outputs="flux")
        >>> {case: table.Y[:, 0].tolist() for case, table in tables.items()}
        {('A',): [3.32, 3.08], ('B',): [9.64]}
    """
    with _reporting(path) as notes:
        x, t, y, costs, keys = map(_as_names, (inputs, fidelities, outputs, cost, by))
        options = _Options(
            x, t, y, costs, keys, _as_conditions(where), categories, dimension, keep_repeats, keep_partial, decimal
        )
        return _read_cases(_open_table(path, options.request(), zone, sheet, encoding), options, notes)


@contextmanager
def _reporting(source: Source) -> Iterator[list[str]]:
    """Name the source in errors. Yield a list of notes, which become warnings if reading succeeds."""
    is_file = isinstance(source, str | os.PathLike)
    if not is_file and not hasattr(source, "columns"):
        raise TypeError(f"A table is read from a file's path or a data frame, not from a {type(source).__name__}.")
    name = str(source) if is_file else "the data frame"
    notes: list[str] = []
    try:
        yield notes
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
    for note in notes:
        warnings.warn(f"{name}: {note}", UserWarning, stacklevel=4)  # past contextlib and the public function


@dataclass
class _Options:
    """The arguments of `read_tables` that apply to every format, checked."""

    inputs: list[Name]
    fidelities: list[Name]
    outputs: list[Name]
    cost: list[Name]  # none or one
    by: list[Name]
    where: dict[Name, list[str]]
    categories: Categories
    dimension: int | None
    keep_repeats: bool
    keep_partial: bool
    decimal: str | None

    def __post_init__(self) -> None:
        if not (self.inputs or self.fidelities or self.outputs or self.cost):
            raise ValueError("no columns were asked for. Name the inputs, fidelities or outputs.")
        if len(self.cost) > 1:
            raise ValueError(f"cost is one column, not {self.cost}.")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        if self.dimension is not None and not (self.dimension >= 1 and self.dimension % 1 == 0):
            raise ValueError(f"dimension must be a whole number from 1, such as 2 or 3, not {self.dimension!r}.")
        if self.dimension is not None and not self.fidelities:
            raise ValueError("dimension needs a column of cell counts. Name it first in fidelities.")

    def request(self) -> Request:
        return Request([self.inputs, self.fidelities, self.outputs, self.cost, self.by, *([n] for n in self.where)])


def _as_names(names: Names | None) -> list[Name]:
    if names is None:
        return []
    several = [names] if isinstance(names, str) or not isinstance(names, Iterable) else list(names)
    for name in several:
        if isinstance(name, bool) or not isinstance(name, str | Integral):
            raise ValueError(f"a column is given by its name or its number from 1, not by {name!r}.")
    return [name if isinstance(name, str) else int(name) for name in several]


def _as_conditions(where: Where | None) -> dict[Name, list[str]]:
    if where is None:
        return {}
    if not isinstance(where, Mapping):
        raise ValueError(f"where must map columns to values, such as {{'rig': 'A'}}, not be {where!r}.")
    conditions = dict(zip(_as_names(list(where)), map(_as_labels, where.values()), strict=True))
    for name, labels in conditions.items():
        if not labels:
            raise ValueError(f"where gives no value for {name!r}. Give one or more, or leave the column out.")
    return conditions


def _known_categories(categories: Categories, inputs: Sequence[str]) -> dict[str, list[str]]:
    if isinstance(categories, bool):
        return {}
    if not isinstance(categories, Mapping):
        raise ValueError(f"categories must be True, False, or a mapping from inputs to labels, not {categories!r}.")
    known = {str(name): _as_labels(labels) for name, labels in categories.items()}
    for name, labels in known.items():
        if name not in inputs:
            raise ValueError(f"categories names {name!r}, which is not an input. Add it to inputs, spelled the same.")
        if not labels or len(set(labels)) < len(labels):
            raise ValueError(f"the categories of {name!r} are {labels}. List one or more, each of them once.")
    return known


def _as_labels(values: Label | Iterable[Label]) -> list[str]:
    """Convert one label, or several, to text."""
    several = [values] if isinstance(values, str) or not isinstance(values, Iterable) else values
    return [cell_text(float(value)) if _is_real(value) else str(value).strip() for value in several]


def _is_real(value: object) -> TypeGuard[Real]:
    return isinstance(value, Real) and not isinstance(value, bool)


def _open_table(
    source: Source, request: Request, zone: str | int | None, sheet: str | int | None, encoding: str | None
) -> RawTable:
    """Read the header and the rows, in the format that the contents show."""
    if not isinstance(source, str | os.PathLike):
        _refuse_choice("zone", zone)
        _refuse_choice("sheet", sheet)
        return _read_frame(source)
    with Path(source).open("rb") as file:
        check_size(os.fstat(file.fileno()).st_size, MAX_BYTES, "bytes")
        data = file.read(MAX_BYTES + 1)  # a pipe does not tell its size
    check_size(len(data), MAX_BYTES, "bytes")
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("it is an old .xls workbook, or one with a password. Save it as plain xlsx or CSV.")
    if data.startswith(b"PK\x03\x04"):
        _refuse_choice("zone", zone)
        return read_workbook(data, request, sheet)
    _refuse_choice("sheet", sheet)
    text = decode_with_hints(data, encoding, request.words).rstrip("\n\0")
    if "\0" in text:
        row = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(f"it is binary, with a zero byte in row {row}. Save it as CSV or xlsx, or set encoding.")
    if not text.strip():
        raise ValueError("it is empty. A table needs a row of column names, and rows of numbers.")
    check_size(text.count("\n") + 1, MAX_ROWS, "rows")
    lines = without_colours(text).split("\n")
    if is_tecplot(lines):
        return read_tecplot(lines, zone)
    records = zone_records(lines)
    if not records:
        _refuse_choice("zone", zone)
        return read_delimited(lines, request)
    # A file with ZONE records but no VARIABLES is Tecplot's, unless the records are only titles above a header.
    if request.by_number:
        return read_tecplot(lines, zone)
    with suppress(ValueError):
        raw = read_delimited(lines, request)
        if zone is None and raw.header.number > records[-1]:
            return raw
    raise ValueError(
        f"row {records[0]} starts a Tecplot zone, but the VARIABLES line above it is damaged or missing. "
        'Write it like VARIABLES = "h" "drag", or pick the columns by number.'
    )


def _refuse_choice(kind: str, choice: str | int | None) -> None:
    if choice is not None:
        raise ValueError(f"{kind} is set to {choice!r}, but this kind of table has no {kind}s. Leave {kind} out.")


def _read_frame(frame: Any) -> RawTable:
    """Read the columns, and after them the levels of the index. Rows count from 1."""
    labels = list(frame.columns)
    columns = [frame.iloc[:, j] if hasattr(frame, "iloc") else frame[label] for j, label in enumerate(labels)]
    names = [str(label).strip() for label in labels]
    for level, name in enumerate(getattr(getattr(frame, "index", None), "names", ())):
        columns.append(frame.index.get_level_values(level))
        names.append("" if name is None or str(name) in names else str(name))
    rows = (Row(number, list(map(_cell, values))) for number, values in enumerate(zip(*columns, strict=True), 1))
    # Where pandas has named the columns 0, 1, 2, a number means the name, as it does in frame[1].
    return RawTable(Row(0, names), rows, numbered=not any(isinstance(label, Integral) for label in labels))


def _cell(value: object) -> Cell:
    if _is_real(value):
        return float(value) if value == value else ""
    text = "" if value is None else str(value).strip()
    return "" if text in ("<NA>", "NaT") else text


def _locate(names: Sequence[Name], raw: RawTable, *, once: bool) -> dict[str, int]:
    """Find the index of each column. `once` refuses a column that is asked for twice."""
    try:
        indices = [find_column(name, raw.header.cells, numbered=raw.numbered) for name in names]
    except ValueError as error:
        raise ValueError(f"row {raw.header.number}: {error}" if raw.header.number else str(error)) from None
    texts = [str(name) for name in names]
    for text, index in zip(texts, indices, strict=True):
        if once and (indices.count(index) > 1 or texts.count(text) > 1):
            raise ValueError(f"column {text!r} is asked for twice. Give each column one role.")
    return dict(zip(texts, indices, strict=True))


def _read_cases(raw: RawTable, options: _Options, notes: list[str]) -> dict[tuple[str, ...], Table]:
    for names in (options.inputs, options.fidelities, options.outputs, options.by):
        names[:] = join_names(names, raw.header.cells)  # a flag splits a name at its commas
    runs, labels = _select_runs(raw, options)
    cases = runs.split(_texts(options.by))
    notes += runs.notes
    tables, empty_cases = {}, []
    for key, case in cases.items():
        prefix = "".join(f"{name}={text}: " for name, text in zip(options.by, key, strict=True))
        case.notes = []
        try:
            tables[key] = _to_table(case, options, dict(labels))
        except NoRunsError as error:
            empty_cases.append(f"{prefix}{error}")
        except ValueError as error:
            raise ValueError(f"{prefix}{error}") from None
        notes += [prefix + note for note in case.notes]
    if not tables:
        raise ValueError(empty_cases[0])
    notes += [f"{message} The case is left out." for message in empty_cases]
    return tables


def _select_runs(raw: RawTable, options: _Options) -> tuple[RunCells, dict[str, tuple[str, ...]]]:
    """Return the cells of the runs that meet `where`, with indices for categories, and the categories' labels."""
    inputs = _texts(options.inputs)
    known = _known_categories(options.categories, inputs)
    columns = _locate([*options.inputs, *options.fidelities, *options.outputs, *options.cost], raw, once=True)
    keys = _locate([*options.by, *options.where], raw, once=False)
    candidates = [name for name in inputs if name in known or options.categories is True]
    runs = collect_runs(raw, columns, keys, options.decimal, candidates)
    requested = {fold(label) for labels in (*options.where.values(), *known.values()) for label in labels}
    runs = without_totals(runs, inputs + _texts(options.fidelities), requested)
    if not runs.rows:
        raise ValueError("there are no rows other than totals. If they are runs, give each its inputs and fidelities.")
    runs = runs.select({str(name): labels for name, labels in options.where.items()})
    for i, name in enumerate(_texts(options.fidelities)):
        runs.multiply_out(name, None if i else options.dimension)
    categorical = [name for name in candidates if name in known or runs.holds_text(name)]
    return runs, {name: runs.encode(name, known.get(name)) for name in categorical}


def _to_table(runs: RunCells, options: _Options, categories: dict[str, tuple[str, ...]]) -> Table:
    inputs, fidelities, outputs = _texts(options.inputs), _texts(options.fidelities), _texts(options.outputs)
    kept = runs.partial_rows(inputs + fidelities, outputs) if options.keep_partial else np.zeros(len(runs.rows), bool)
    is_failed = runs.failures(outputs, kept)
    failed = runs.subset(is_failed).complete_rows(inputs + fidelities)
    runs = runs.subset(~is_failed)
    if outputs and fidelities:
        runs = runs.without_references(inputs, fidelities, outputs)
    X, Y = runs.matrix(inputs + fidelities), runs.matrix(outputs, allow_missing=True)
    if outputs:
        runs.refuse_missing_codes(X, inputs + fidelities)
        runs.notes += unlabelled_total(runs.rows, X, Y)
    for j, name in enumerate(fidelities, len(inputs)):
        runs.require(X[:, j] >= 0, name, "is negative. A fidelity is a mesh size or a step, 0 when exact.")
    if options.dimension is not None:
        j = len(inputs)
        runs.require(X[:, j] >= 1, fidelities[0], "is not a cell count. For mesh sizes, leave dimension out.")
        failed = failed[failed[:, j] >= 1]
        X[:, j] **= -1 / options.dimension
        failed[:, j] **= -1 / options.dimension
        runs.units.pop(fidelities[0], None)
    costs = runs.costs(str(options.cost[0])) if options.cost else None
    if outputs and X.size and not options.keep_repeats:
        X, Y, costs = _merge_repeats(X, Y, costs, runs.rows, outputs)
    return Table(inputs, fidelities, outputs, X, Y, costs, runs.units, failed, categories)


def _texts(names: Sequence[Name]) -> tuple[str, ...]:
    return tuple(map(str, names))


def _merge_repeats(
    X: np.ndarray, Y: np.ndarray, costs: np.ndarray | None, rows: Sequence[Row], outputs: Sequence[str]
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Keep the first of identical runs, at the mean of their known costs."""
    _, first, run = np.unique(X, axis=0, return_index=True, return_inverse=True)
    original = first[run.ravel()]
    for i, j in np.argwhere((Y[original] != Y) & ~(np.isnan(Y[original]) & np.isnan(Y)))[:1]:
        raise ValueError(
            f"rows {rows[original[i]].number} and {rows[i].number}, column {outputs[j]!r}: one run has two conflicting "
            f"outputs, {Y[original[i], j]} and {Y[i, j]}. Delete one row, add the column in which they differ to "
            "inputs, tell cases apart with where or by, or say that the outputs are noisy."
        )
    kept = np.sort(first)
    if costs is not None:
        total, known = (np.bincount(original, weights)[kept] for weights in (np.nan_to_num(costs), costs > 0))
        costs = total / np.where(known > 0, known, np.nan)
    return X[kept], Y[kept], costs
