"""From the cells of the chosen columns to checked numbers."""

import contextlib
import re
from collections.abc import Iterator, Sequence
from itertools import chain, compress

import numpy as np

from gpy_mufi.tables.layout import Grid, Row, find_column, is_units, split_unit
from gpy_mufi.tables.numerals import Cell, Notation, is_missing, is_number, shorten
from gpy_mufi.tables.workbook import UNCOMPUTED

_TOTAL = re.compile(r"(average|avg|mean|median|total|sum|min|max)(imum)?[.:]?", re.IGNORECASE)


class Columns:
    """The cells of the columns that were asked for, with the row numbers that messages need."""

    def __init__(self, grid: Grid, names: Sequence[str], decimal: str | None) -> None:
        header = grid.header
        places = [find_column(name, header) for name in names]
        for name, place in zip(names, places, strict=True):
            if places.count(place) > 1:
                raise ValueError(f"column {name!r} is asked for twice. Give each column one role.")
        units = [split_unit(header.cells[place])[1] for place in places]
        self.rows: list[int] = []
        self.cells: dict[str, list[Cell]] = {name: [] for name in names}
        self.notes: list[str] = []

        commented, totals, units_row = [], [], None
        for row in self._without_repeated_headers(grid):
            if row.cells == units_row:
                continue
            cells = [row.cells[place] if place < len(row.cells) else "" for place in places]
            if row.comment:
                if all(map(is_number, cells)):  # perhaps a run labelled "#3", so it must not go unnoticed
                    commented.append(row.number)
            elif self.rows and row.number > self.rows[-1] + 1 and _TOTAL.fullmatch(str(row.cells[0])):
                totals.append(row.number)
            elif not self.rows and units_row is None and UNCOMPUTED not in cells and is_units(row, places):
                units_row = row.cells
                units = [_bare_unit(str(cell)) or unit for cell, unit in zip(cells, units, strict=True)]
            else:
                self.rows.append(row.number)
                for column, cell in zip(self.cells.values(), cells, strict=True):
                    column.append(cell)
        self._note_left_out(commented, "marked as a comment")
        self._note_left_out(totals, "of totals below the runs")
        if not self.rows:
            raise ValueError(f"there are no rows, other than comments, under the header in row {header.number}.")
        self.units = {name: unit for name, unit in zip(names, units, strict=True) if unit not in ("", "-")}
        everything = chain.from_iterable(self.cells.values())
        self.notation = Notation(decimal, stated=True) if decimal else Notation.infer(everything, grid.decimal)

    def _without_repeated_headers(self, grid: Grid) -> Iterator[Row]:
        """Files joined end to end repeat the header. So do separate cases, and only a title tells them apart."""
        above, noted = None, False
        for row in grid.rows:
            if row.cells != grid.header.cells:
                above = row if self.rows else None
                yield row
            elif above is not None and not noted and _is_title(above):
                text = shorten(" ".join(str(cell) for cell in above.cells if cell != ""))
                doubt = f"row {above.number}: {text} stands above a repeat of the header, and may start another case."
                if not above.comment:
                    raise ValueError(f"{doubt} Give each case its own file or sheet, or delete the title to join them.")
                self.notes.append(f"{doubt} All blocks are read as one.")
                noted = True

    def leave_out_failures(self, outputs: Sequence[str], place: Sequence[str]) -> np.ndarray:
        """Drop the rows that lack an output, and return their `place` columns where those are readable."""
        failed = np.zeros(len(self.rows), dtype=bool)
        culprits = []
        for name in outputs:
            if any(missing := [is_missing(cell) for cell in self.cells[name]]):
                failed |= missing
                culprits.append(repr(name))
        reason = f"with an empty or failed output in {' or '.join(culprits)}"
        if failed.all():
            raise ValueError(f"no runs are left without the rows {reason}. Check the choice of outputs.")
        self._note_left_out(list(compress(self.rows, failed)), reason)
        places = []
        for i in np.flatnonzero(failed):
            with contextlib.suppress(ValueError):
                places.append([self.notation.read(self.cells[name][i]) for name in place])
        self.rows = list(compress(self.rows, ~failed))
        self.cells = {name: list(compress(column, ~failed)) for name, column in self.cells.items()}
        found = np.array(places).reshape(len(places), len(place))
        return found[np.isfinite(found).all(1)]

    def matrix(self, names: Sequence[str]) -> np.ndarray:
        matrix = np.empty((len(self.rows), len(names)))
        for j, name in enumerate(names):
            matrix[:, j] = self._numbers(name)
            self.require(np.isfinite(matrix[:, j]), name, "is empty or not finite. Give a number, or delete the row.")
        return matrix

    def costs(self, name: str) -> np.ndarray:
        costs = self._numbers(name)
        self.require(~(costs < 0), name, "is negative. Leave a cost empty, or 0, if it is unknown.")
        return np.where((costs > 0) & np.isfinite(costs), costs, np.nan)

    def require(self, valid: np.ndarray, name: str, complaint: str) -> None:
        if not valid.all():
            i = int(valid.argmin())
            raise ValueError(f"row {self.rows[i]}, column {name!r}: {shorten(str(self.cells[name][i]))} {complaint}")

    def _numbers(self, name: str) -> np.ndarray:
        values = np.full(len(self.rows), np.nan)
        for i, cell in enumerate(self.cells[name]):
            try:
                values[i] = self.notation.read(cell)
            except ValueError as error:
                if not is_missing(cell):
                    formula = "the formula has no stored value. Recalculate and save the file in a spreadsheet program."
                    cause = formula if cell == UNCOMPUTED else error
                    raise ValueError(f"row {self.rows[i]}, column {name!r}: {cause}") from None
        return values

    def _note_left_out(self, rows: Sequence[int], reason: str) -> None:
        if rows:
            noun = "row" if len(rows) == 1 else "rows"
            listing = ", ".join(map(str, rows[:10])) + (", ..." if len(rows) > 10 else "")
            self.notes.append(f"left out {len(rows)} {noun} {reason} ({noun} {listing}).")


def _is_title(row: Row) -> bool:
    return row.comment or not (row.has_numbers or all(map(is_missing, row.cells)))


def _bare_unit(text: str) -> str:
    return text[1:-1].strip() if text[:1] + text[-1:] in ("[]", "()") else text
