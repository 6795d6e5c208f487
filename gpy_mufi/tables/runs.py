"""The cells of the requested columns: collecting them, selecting cases, encoding categories, and converting numbers."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from gpy_mufi.tables.layout import RawTable, Row, list_rows
from gpy_mufi.tables.missing_codes import classify_values, is_certain_code
from gpy_mufi.tables.names import cell_text, fold, list_choices, split_unit
from gpy_mufi.tables.numerals import (
    UNCOMPUTED,
    Cell,
    Notation,
    is_missing,
    is_number,
    is_value,
    parse_duration,
    parse_number,
    shorten,
)
from gpy_mufi.tables.writer import needs_apostrophe

_SAME_NUMBER = 1e-12  # relative; a spreadsheet's 0.1 + 0.2 is 0.3
_PRODUCT = re.compile(r"\d{1,9}(?:\s*[x×*]\s*\d{1,9}){1,3}", re.IGNORECASE)
_BLANK = re.compile(r"|[-–—]+|nan|#?n/?a|null|none", re.IGNORECASE)
_REFERENCE = re.compile(r"\b(?:exp(?:eriment|t?\b)|measure|ref(?:erence|\b)|paper|literature|extrap|richardson)", re.I)
_IF_NOT_A_CODE = "If it is a true value, change a late digit."


class NoRunsError(ValueError):
    """Every row lacks an output."""


@dataclass
class RunCells:
    """The cells of the runs, in the requested columns.

    Attributes:
        rows: The runs' whole rows.
        cells: The columns of inputs, fidelities, outputs and costs, by name.
        keys: The columns that tell cases apart, by name.
        notation: How the numbers are written.
        units: The units of the columns that have one.
        notes: The warnings so far. A subset appends to the same list.
    """

    rows: list[Row]
    cells: dict[str, list[Cell]]
    keys: dict[str, list[Cell]]
    notation: Notation
    units: dict[str, str]
    notes: list[str]

    def subset(self, chosen: np.ndarray) -> "RunCells":
        """Take the rows that a mask or a list of indices picks."""
        kept = np.flatnonzero(chosen).tolist() if chosen.dtype == bool else chosen.tolist()
        cells = {name: [column[i] for i in kept] for name, column in self.cells.items()}
        keys = {name: [column[i] for i in kept] for name, column in self.keys.items()}
        return replace(self, rows=[self.rows[i] for i in kept], cells=cells, keys=keys, units=dict(self.units))

    def row_numbers(self, mask: np.ndarray | Sequence[bool]) -> list[int]:
        return [self.rows[i].number for i in np.flatnonzero(mask)]

    def note_left_out(self, rows: Sequence[int], reason: str, remedy: str = "") -> None:
        if rows:
            noun = "row" if len(rows) == 1 else "rows"
            self.notes.append(f"left out {len(rows)} {noun} {reason} ({list_rows(rows)}). {remedy}".strip())

    def require(self, valid: np.ndarray, name: str, problem: str) -> None:
        """Refuse the first row that is not `valid`, and quote its cell in the column `name`."""
        if not valid.all():
            row = self.rows[valid.argmin()]
            raise ValueError(f"row {row.number}, column {name!r}: {self._first(name, ~valid)} {problem}")

    def _first(self, name: str, mask: np.ndarray) -> str:
        return shorten(cell_text(self.cells[name][mask.argmax()]))

    def numbers_or_nan(self, name: str) -> np.ndarray:
        """Convert a column, with NaN for every cell that is not a number."""
        return np.array([_number_or_nan(cell, self.notation) for cell in self.cells[name]])

    def _numbers(self, name: str) -> np.ndarray:
        """Convert a column, with NaN for missing values. Refuse any other text."""
        values = np.full(len(self.rows), np.nan)
        for i, cell in enumerate(self.cells[name]):
            try:
                values[i] = self.notation.read(cell)
            except ValueError as error:
                if not is_missing(cell):
                    formula = "the formula has no stored value. Recalculate and save the file in a spreadsheet program."
                    cause = formula if cell == UNCOMPUTED else error
                    raise ValueError(f"row {self.rows[i].number}, column {name!r}: {cause}") from None
        return values

    def matrix(self, names: Sequence[str], allow_missing: bool = False) -> np.ndarray:
        """Convert columns that must hold finite numbers, or if that is allowed give NaN for missing ones."""
        matrix = np.empty((len(self.rows), len(names)))
        for j, name in enumerate(names):
            matrix[:, j] = self._numbers(name)
            is_valid = np.isfinite(matrix[:, j]) | allow_missing
            self.require(is_valid, name, "is empty or not finite. Give a number, or delete the row.")
        return np.where(np.isfinite(matrix), matrix, np.nan)

    def complete_rows(self, names: Sequence[str]) -> np.ndarray:
        """Convert columns, and drop the rows that lack a number."""
        found = np.array([self.numbers_or_nan(name) for name in names]).reshape(len(names), len(self.rows)).T
        return found[np.isfinite(found).all(1)]

    def refuse_missing_codes(self, matrix: np.ndarray, names: Sequence[str]) -> None:
        problem = f"stands for a missing value. Give a number, or delete the row. {_IF_NOT_A_CODE}"
        for values, name in zip(matrix.T, names, strict=True):
            self.require(~is_certain_code(values), name, problem)

    def partial_rows(self, point_names: Sequence[str], outputs: Sequence[str]) -> np.ndarray:
        """Find the runs in which some outputs are just blank, not "diverged", and that no fuller row repeats."""
        points = list(zip(*(self.numbers_or_nan(name).tolist() for name in point_names), strict=True))
        rows = list(zip(*(self.cells[name] for name in outputs), strict=True))
        lacking = [[cell_text(cell) for cell in row if is_missing(cell)] for row in rows]
        fewest: dict[tuple[float, ...], int] = {}
        for point, cells in zip(points, lacking, strict=False):
            fewest[point] = min(len(cells), fewest.get(point, len(outputs)))
        found = np.zeros(len(self.rows), dtype=bool)
        for i, (point, cells) in enumerate(zip(points, lacking, strict=False)):
            is_blank = all(map(_BLANK.fullmatch, cells)) and not any(map(math.isnan, point))
            found[i] = is_blank and 0 < len(cells) == fewest[point] < len(outputs)
        return found

    def failures(self, outputs: Sequence[str], kept: np.ndarray) -> np.ndarray:
        """Find the rows in which an output is a missing-value code or, unless they are `kept`, empty or failed."""
        missing = {name: np.array([is_missing(cell) for cell in self.cells[name]]) for name in outputs}
        failed = np.zeros(len(self.rows), dtype=bool)
        for mask in missing.values():
            failed |= mask
        failed &= ~kept
        incomplete = " or ".join(repr(name) for name in outputs if missing[name].any())
        reasons = {f"with an empty or failed output in {incomplete}": (failed.copy(), "")} if incomplete else {}
        for name in outputs:
            labels = classify_values(self.numbers_or_nan(name))
            is_code, is_unsure = labels == "code", labels == "unsure"
            if is_code.any():
                reason = f"in which {self._first(name, is_code)} stands for a missing value in {name!r}"
                reasons[reason] = is_code, _IF_NOT_A_CODE
                failed |= is_code
            if is_unsure.any():
                self.notes.append(
                    f"{self._first(name, is_unsure)} in {name!r} is read as a value "
                    f"({list_rows(self.row_numbers(is_unsure))}). If it stands for a missing one, write NaN."
                )
        if failed.all():
            raise NoRunsError(f"no runs are left without the rows {' or '.join(reasons)}. Check the choice of outputs.")
        for reason, (mask, remedy) in reasons.items():
            self.note_left_out(self.row_numbers(mask), reason, remedy)
        return failed

    def costs(self, name: str) -> np.ndarray:
        """Convert a column of numbers, or of durations such as 1:02:03. An unknown cost is NaN."""
        costs = np.array([parse_duration(cell) for cell in self.cells[name]], dtype=float)
        if np.isnan(costs).all():
            costs = self._numbers(name)
        else:
            unknown = np.array([is_missing(cell) for cell in self.cells[name]]) | (self.numbers_or_nan(name) == 0)
            valid = np.isfinite(costs) | unknown
            self.require(valid, name, "is no duration, as other cells are. Write it like 1:02:03.")
            self.units[name] = "s"
        is_code = is_certain_code(costs)
        if is_code.any():
            rows = list_rows(self.row_numbers(is_code))
            self.notes.append(f"{self._first(name, is_code)} in {name!r} is taken for an unknown cost ({rows}).")
        self.require(is_code | ~(costs < 0), name, "is negative. Leave a cost empty, or 0, if it is unknown.")
        return np.where((costs > 0) & np.isfinite(costs) & ~is_code, costs, np.nan)

    def select(self, where: Mapping[str, Sequence[str]]) -> "RunCells":
        """Take the rows that have one of the wanted values in each of these columns."""
        runs = self
        for name, wanted in where.items():
            numbers = self._label_numbers(runs.keys[name])
            runs._note_near_twins(name, runs.keys[name])
            chosen: set[Cell] = set()
            for label in wanted:
                found = _matching_cells(label, numbers)
                if not found:
                    among = "" if runs is self else " among those that meet the conditions before it"
                    choices = list_choices([cell_text(cell) for cell in numbers])
                    raise ValueError(f"no row has {label!r} in column {name!r}{among}. Choose from {choices}.")
                chosen |= found
            if "" not in chosen:
                runs._note_unlabelled(name, "are left out")
            runs = runs.subset(np.array([cell in chosen for cell in runs.keys[name]]))
        return runs

    def split(self, by: Sequence[str]) -> dict[tuple[str, ...], "RunCells"]:
        """Split the rows into cases, in order of appearance. Equal numbers are one case, under the first spelling."""
        columns = []
        for name in by:
            self._note_unlabelled(name, "form a case of their own")
            self._note_near_twins(name, self.keys[name])
            first: dict[float, str] = {}
            spellings = {
                cell: cell_text(cell) if math.isnan(number) else first.setdefault(number, cell_text(cell))
                for cell, number in self._label_numbers(self.keys[name]).items()
            }
            columns.append([spellings[cell] for cell in self.keys[name]])
        cases: dict[tuple[str, ...], list[int]] = {}
        for i, key in enumerate(zip(*columns, strict=True)):
            cases.setdefault(key, []).append(i)
        return {key: self.subset(np.array(rows)) for key, rows in cases.items()} if by else {(): self}

    def _note_unlabelled(self, name: str, consequence: str) -> None:
        """Warn of rows without a label, since people often label only the first row of a block."""
        if rows := self.row_numbers([cell == "" for cell in self.keys[name]]):
            self.notes.append(
                f"rows with no {name!r} {consequence} ({list_rows(rows)}). If they belong to another, fill it in."
            )

    def _note_near_twins(self, name: str, cells: Sequence[Cell]) -> None:
        """Warn of labels that differ only in case, spacing or a full stop. They stay apart, as t and T must."""
        first: dict[str, str] = {}
        for label in dict.fromkeys(cell for cell in cells if isinstance(cell, str) and not is_value(cell)):
            if (twin := first.setdefault(fold(label).rstrip("."), label)) != label:
                self.notes.append(
                    f"{twin!r} and {label!r} in column {name!r} differ only in case or the like, and are taken as "
                    "two labels. If they are one, spell them alike."
                )

    def multiply_out(self, name: str, dimension: int | None) -> None:
        """Replace a mesh such as 20x10 by its number of cells."""
        for i, cell in enumerate(self.cells[name]):
            if isinstance(cell, str) and _PRODUCT.fullmatch(cell):
                factors = [int(factor) for factor in re.findall(r"\d+", cell)]
                directions = sum(factor > 1 for factor in factors)
                if dimension is None or not directions <= dimension <= len(factors):
                    raise ValueError(
                        f"row {self.rows[i].number}, column {name!r}: {shorten(cell)} counts the cells of a mesh. Name "
                        f"it as the first fidelity, and set dimension to {directions or 1}."
                    )
                self.cells[name][i] = float(math.prod(factors))

    def without_references(
        self, inputs: Sequence[str], fidelities: Sequence[str], outputs: Sequence[str]
    ) -> "RunCells":
        """Leave out rows of mesh size 0 that quote a reference, and warn that any others are taken as exact.

        A reference has a label such as "experiment", or any word in a column of numbers, or in a plain series of grids
        it conflicts with another such row.
        """
        is_zero = (self.matrix(fidelities) == 0).all(1)
        if is_zero.all() or not is_zero.any():
            return self
        others = [row for row, zero in zip(self.rows, is_zero, strict=True) if not zero]
        numeric = [j for j in range(others[0].width) if all(is_number(row.cell(j)) for row in others)]
        is_reference = is_zero & [
            zero and (not all(is_value(row.cell(j)) for j in numeric) or _is_labelled_reference(row, others))
            for row, zero in zip(self.rows, is_zero, strict=True)
        ]
        if not inputs and len(np.unique(self.matrix(outputs, allow_missing=True)[is_zero], axis=0)) > 1:
            is_reference = is_zero
        at = " and ".join(f"{name} = 0" for name in fidelities)
        self.note_left_out(self.row_numbers(is_reference), f"at {at}, as a reference value and not an exact run")
        if rows := self.row_numbers(is_zero & ~is_reference):
            self.notes.append(
                f"a row at {at} is taken as the exact solution, whatever the other rows say ({list_rows(rows)}). If it "
                "is an experiment or an extrapolation, delete it."
            )
        return self.subset(~is_reference)

    def _label_numbers(self, cells: Sequence[Cell]) -> dict[Cell, float]:
        """Map a column's distinct labels, in order, to their values as numbers, or to NaN."""
        notation = self.notation if self.notation.stated else Notation.infer(dict.fromkeys(cells), self.notation.mark)
        return {cell: _number_or_nan(cell, notation) for cell in dict.fromkeys(cells)}

    def holds_text(self, name: str) -> bool:
        """Whether a column has only words, so that none of them can be a mistyped number among good ones."""
        distinct = set(self.cells[name])
        return UNCOMPUTED not in distinct and not any(map(is_number, distinct)) and any(map(_is_label, distinct))

    def encode(self, name: str, known: Sequence[str] | None) -> tuple[str, ...]:
        """Replace a column's labels by their indices, and return the labels. Missing ones stay missing."""
        cells = [cell if cell in (known or ()) else _without_apostrophe(cell) for cell in self.cells[name]]
        indices: dict[Cell, float] = {}
        if known is None:
            self._note_near_twins(name, cells)
            indices = {cell: float(i) for i, cell in enumerate(filter(_is_label, dict.fromkeys(cells)))}
            known = [cell_text(cell) for cell in indices]
        else:
            numbers = self._label_numbers(cells)
            folded = [fold(label) for label in known]
            for cell in numbers:
                if cell_text(cell) in known:
                    indices[cell] = float(known.index(cell_text(cell)))
                elif folded.count(fold(cell_text(cell))) == 1:
                    indices[cell] = float(folded.index(fold(cell_text(cell))))
            for label in filter(is_number, known):
                for cell in _matching_cells(label, numbers):
                    indices.setdefault(cell, float(known.index(label)))
            valid = np.array([cell in indices or not _is_label(cell) for cell in cells])
            self.require(valid, name, f"is not a known category. Choose from {list_choices(known)}.")
        self.cells[name] = [indices.get(cell, cell) for cell in cells]
        return tuple(known)


def _number_or_nan(cell: Cell, notation: Notation) -> float:
    try:
        return notation.read(cell)
    except ValueError:
        return math.nan


def _is_labelled_reference(row: Row, runs: Sequence[Row]) -> bool:
    labels = [(j, cell) for j, cell in enumerate(row.cells) if _REFERENCE.search(str(cell))]
    return any(all(run.cell(j) != label for run in runs) for j, label in labels)


def _without_apostrophe(cell: Cell) -> Cell:
    """Undo what `write_table` does to a label that looks like a formula."""
    return cell[1:] if isinstance(cell, str) and cell[:1] == "'" and needs_apostrophe(cell[1:]) else cell


def _is_label(cell: Cell) -> bool:
    return not is_missing(cell) or fold(cell_text(cell)) == "none"  # a choice, such as no turbulence model


def _matching_cells(label: str, numbers: Mapping[Cell, float]) -> set[Cell]:
    """Find the cells with the label's text or value. If there are none, ignore letter case and extra spaces."""
    found = {cell for cell in numbers if cell_text(cell) == label}
    with suppress(ValueError), np.errstate(over="ignore"):
        wanted = parse_number(label)
        single = float(np.float32(wanted))  # as a data frame may hold it
        for cell, number in numbers.items():
            if math.isclose(number, wanted, rel_tol=_SAME_NUMBER) or (wanted % 1 != 0 and number == single):
                found.add(cell)
    return found or {cell for cell in numbers if fold(cell_text(cell)) == fold(label)}


def collect_runs(
    raw: RawTable, columns: Mapping[str, int], keys: Mapping[str, int], decimal: str | None, categorical: Sequence[str]
) -> RunCells:
    """Collect the runs' cells, without comments, the row of units, and repeats of the header.

    Args:
        raw: The header and the rows.
        columns: The index of each input, fidelity, output and cost.
        keys: The index of each column that tells cases apart.
        decimal: The decimal mark, if the user has stated it.
        categorical: The names among `columns` that may hold text.
    """
    notes = list(raw.notes)
    units = {name: split_unit(raw.header.cells[index])[1] for name, index in columns.items()}
    numeric = [index for name, index in columns.items() if name not in categorical]
    rows: list[Row] = []
    commented, units_row = [], None
    for row in _without_repeated_headers(raw, notes):
        if row.cells == units_row:
            continue
        if row.comment:
            if numeric and all(is_number(row.cell(index)) for index in numeric):
                commented.append(row.number)  # perhaps a run labelled "#3", so it must not go unnoticed
        elif raw.header.number and not rows and units_row is None and _is_units(row, columns, numeric):
            units_row = row.cells
            units = {name: _bare_unit(str(row.cell(index))) or units[name] for name, index in columns.items()}
        else:
            rows.append(row)
    if not rows:
        below = f", under the header in row {raw.header.number}" if raw.header.number else ""
        raise ValueError(f"there are no rows, other than comments{below}.")
    cells = {name: [row.cell(index) for row in rows] for name, index in columns.items()}
    key_cells = {name: [row.cell(index) for row in rows] for name, index in keys.items()}
    notation = Notation(decimal, stated=True) if decimal else Notation.infer(chain(*cells.values()), raw.decimal)
    units = {name: unit for name, unit in units.items() if unit not in ("", "-")}
    runs = RunCells(rows, cells, key_cells, notation, units, notes)
    runs.note_left_out(commented, "marked as a comment")
    return runs


def _is_units(row: Row, columns: Mapping[str, int], numeric: Sequence[int]) -> bool:
    """Whether the row under the header gives units, and is not a failed run or a mistyped number."""
    texts = {index: str(row.cell(index)) for index in columns.values()}
    cells = [text for index, text in texts.items() if index in numeric or text.startswith(("[", "("))]
    named = [cell for cell in cells if cell not in ("", "-")]
    failed = bool(named) and all(map(is_missing, named))
    mistyped = any(re.search(r"^[+-]?\d(?!/\D)|[.,]\d", cell) for cell in named)  # but 1/s is a unit
    return any(cells) and not (failed or mistyped or row.has_numbers or UNCOMPUTED in texts.values())


def _bare_unit(text: str) -> str:
    return text[1:-1].strip() if text[:1] + text[-1:] in ("[]", "()") else text


def _without_repeated_headers(raw: RawTable, notes: list[str]) -> Iterator[Row]:
    """Skip the headers of files that were joined end to end. A title above one may mean a different case."""
    above, started, noted = None, False, False
    for row in raw.rows:
        if row.cells != raw.header.cells:
            above = row if started else None
            started = started or row.is_data
            yield row
        elif above is not None and not noted and (above.comment or above.is_text):
            text = shorten(" ".join(str(cell) for cell in above.cells if cell != ""))
            finding = f"row {above.number}: {text} stands above a repeat of the header, and may start another case."
            if not above.comment:
                raise ValueError(f"{finding} Give each case its own file or sheet, or delete the title to join them.")
            notes.append(f"{finding} All blocks are read as one.")
            noted = True
