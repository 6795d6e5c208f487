"""The table in a solver's result file or log.

Lines are split, comments and headers recognised, and numbers parsed as in a table of runs. What differs is that
messages may stand anywhere among the rows, and that a vector such as `(1 2 3)` counts as one column for each component.
"""

import re
from collections.abc import Iterator, Sequence

from gpy_mufi.checks import require_choice
from gpy_mufi.tables.delimited import SEPARATORS, SPACE, best_separator, default_decimal_mark, split_lines
from gpy_mufi.tables.layout import HEAD_ROWS, Row, find_header
from gpy_mufi.tables.names import Name, Request, matching_columns
from gpy_mufi.tables.numerals import Cell, Notation, is_missing, is_number, is_value, shorten

_BRACKETS = str.maketrans("()[]{}", "      ")
_GROUP = re.compile(r"(?<![^\s,;])[(\[]([^()\[\]]*)[)\]]")  # "(Fx Fy Fz)" or "[mm]", but not the end of "Cd(f)"
_FIRST_WORD = re.compile(r'"[^"]*"|[^\s,;|()\[\]{}]+')
_CLAUSE = re.compile(r'([^,;|"#]*)[,;|](?!\d)')  # up to the first punctuation, unless that is quoted or in a comment
_EMPTY_TAB_CELL = re.compile(r"\S\t\t+\S|^\s*[^\W\d].*\t$")  # inside a row, or at the end of one with a label


class SolverOutput:
    """The rows of numbers in a text. A row starts with a number. If no line does, any line with a number is a row.

    Args:
        text: The file's contents.
        skip: The number of lines at the top that may hold the header, but whose rows do not count.

    Attributes:
        width: The number of columns.
    """

    def __init__(self, text: str, skip: int = 0) -> None:
        self._lines = text.split("\n")
        body = [""] * skip + self._lines[skip:]
        self._separator = _choose_separator(body)
        rows: list[Row] = []
        others: list[Row] = []
        for row in _split(body, self._separator):
            (rows if _is_row(row.cells, rows) else others).append(row)
        self._rows = rows or [row for row in others if any(is_value(cell) for cell in row.cells[1:] if cell)]
        if not self._rows:
            raise ValueError("it holds no row of numbers")
        first = self._rows[0]
        self.width = len(first.cells)
        shape = self._shape(first)
        irregular = [row for row in self._rows if self._shape(row) != shape]
        if rows:
            irregular += filter(self._is_damaged_row, others)
        if irregular:
            cells = shorten(" ".join(map(str, irregular[0].cells)))
            raise ValueError(
                f"line {irregular[0].number}, {cells}, does not have the {self.width} columns of line {first.number}. "
                "If the file is whole but not one table, use a pattern"
            )
        mark = default_decimal_mark(self._separator)
        self._notation = Notation.infer((cell for row in self._rows for cell in row.cells), mark)

    def _shape(self, row: Row) -> tuple[int, int]:
        """Count a row's cells, and between spaces also its words, which alone tell "3 warnings" from a row."""
        has_spaces = self._separator == SPACE and "\t" not in self._lines[row.number - 1]
        return len(row.cells), (len(row.cells) - sum(map(is_value, row.cells)) if has_spaces else 0)

    def _is_damaged_row(self, row: Row) -> bool:
        """Whether a line is not just a message: it has another separator, is a total, or has a damaged first cell."""
        if _starts_with_number(self._lines[row.number - 1]):
            return True
        if len(row.cells) != self.width or self.width == 1 or not all(map(is_number, row.cells[1:])):
            return False
        return row.number > self._rows[0].number or any(map(is_number, str(row.cells[0]).split()))

    def read(self, column: Name, rows: slice = slice(None)) -> list[float]:
        """Read some rows of a column, which is given by its name or its number from 1."""
        if isinstance(column, int) and column > self.width:
            raise ValueError(f"it has {self.width} columns, so no column {column}")
        index = column - 1 if isinstance(column, int) else self._find(column)
        values = []
        for row in self._rows[rows]:
            try:
                values.append(self._notation.read(row.cells[index]))
            except ValueError as error:
                raise ValueError(f"line {row.number}: {error}") from None
        return values

    def _find(self, name: str) -> int:
        """Find the index of a named column."""
        first = self._rows[0]
        lines = ["" if _starts_with_number(line) else line for line in self._lines[: first.number]]
        # A remark may have as many words as there are columns, but hardly as many commas or tabs. So try those first.
        own = [separator for separator in "\t;,|" if separator in self._lines[first.number - 1]]
        headers = _possible_headers(lines, own, first)
        if not any(matching_columns(name, row.cells) for row in headers):
            headers = _possible_headers(lines, SEPARATORS, first)
        named = [row for row in headers if matching_columns(name, row.cells)]
        if not named:
            if headers:
                require_choice("column", name, [str(cell) for cell in headers[-1].cells])
            raise ValueError(f"no line names its {self.width} columns one by one. Give the number of {name!r}")
        nearest = named[-1]
        found = matching_columns(name, nearest.cells)
        if len(found) > 1:
            raise ValueError(f"{len(found)} columns are called {name!r}. Give the number of one")
        best = find_header(named, Request([[name]]), aligned=True)
        if best and matching_columns(name, best[1].cells) != found:  # a header and a remark, or a title and a header
            raise ValueError(
                f"lines {best[1].number} and {nearest.number} could each be the header. Give the number of {name!r}"
            )
        return found[0]


def _possible_headers(lines: Sequence[str], separators: Sequence[str], first: Row) -> list[Row]:
    """List the ways to split a line into a name for each cell of `first`. The most likely comes last."""
    splittings = [(separator, lines) for separator in separators]
    if SPACE in separators:  # a group in brackets holds the names of a vector's components, or else a unit
        splittings.append((SPACE, [_GROUP.sub(r" \1 ", line).replace(",", " ") for line in lines]))
        splittings.append((SPACE, [_GROUP.sub(" ", line) for line in lines]))
    headers = []
    for separator, texts in reversed(splittings):
        for row in split_lines(texts, separator):
            names = [str(cell) for cell in row.cells if cell or separator not in "\t|"]
            if first.width <= len(names) <= len(first.cells) and all(n.count("(") == n.count(")") for n in names):
                headers.append(row._replace(cells=names))
    return sorted(headers, key=lambda row: row.number)


def _is_sentence(line: str) -> bool:
    """Whether a line is a message such as "10 iterations, converged", although it may start with a number."""
    clause = _CLAUSE.match(line)
    return (
        clause is not None and "\t" not in line and not all(map(is_value, clause[1].translate(_BRACKETS).split()[:2]))
    )


def _starts_with_number(line: str) -> bool:
    """Whether the line starts like a row, whatever its separator."""
    word = _FIRST_WORD.search(line)
    return word is not None and is_number(word[0].strip('"')) and not _is_sentence(line)


def _choose_separator(lines: Sequence[str]) -> str:
    """Choose from the lines that may be rows, since a log may have any number of messages among them."""
    rows = list(filter(_starts_with_number, lines))
    rows = rows or [line for line in lines if any(map(is_value, _FIRST_WORD.findall(line)))]
    sample = rows[:HEAD_ROWS]
    text = "\n".join(line.strip() for line in sample)
    present = [separator for separator in (";", ",", "|", SPACE, "\t") if separator in text or separator == SPACE]
    heads = {separator: list(_split(sample, separator)) for separator in present}
    has_other_separator = sum(";" in line or "|" in line for line in sample) > len(sample) / 2
    if "," in heads and (has_other_separator or _has_decimal_commas(heads[SPACE], text)):
        del heads[","]
    separator = best_separator(heads)
    if separator == SPACE and any("\t" in line for line in sample):  # the two differ in whether a cell can be empty
        is_ragged = len({len(row.cells) for row in _split(rows, SPACE)}) > 1
        if is_ragged or any(map(_EMPTY_TAB_CELL.search, rows)):
            return "\t"
    return separator


def _has_decimal_commas(rows: Sequence[Row], text: str) -> bool:
    """Whether the commas in rows that were split at spaces are decimal marks, as in "0,5 1,25"."""
    rows = [row for row in rows if row.has_numbers]
    cells = [str(cell) for row in rows for cell in row.cells]
    if any(sum(map(is_value, row.cells)) < 2 for row in rows) or re.search(r"[(\[]\S*,", text) or "." in "".join(cells):
        return False
    with_comma = [cell for cell in cells if "," in cell]
    return bool(with_comma) and all(is_number(cell) and not cell.endswith(",") for cell in with_comma)


def _split(lines: Sequence[str], separator: str) -> Iterator[Row]:
    """Split the lines that are not comments, with a cell for each component of a vector."""
    if separator == SPACE:
        rows = split_lines(["" if _is_sentence(line) else line.translate(_BRACKETS) for line in lines], SPACE)
    else:
        # A tab at the start only indents a line, unless other tabs in it mark an empty cell.
        lines = [line if _EMPTY_TAB_CELL.search(line) else line.lstrip() for line in lines]
        rows = split_lines([line.strip("| ") for line in lines], separator)
        rows = (row._replace(cells=[part for cell in row.cells for part in _components(str(cell))]) for row in rows)
    return (row for row in rows if not row.comment)


def _components(cell: str) -> Sequence[Cell]:
    vector = None if is_number(cell) else next(_split([cell], SPACE), None)
    return vector.cells if vector and all(map(is_value, vector.cells)) else [cell]


def _is_row(cells: Sequence[Cell], above: Sequence[Row]) -> bool:
    """Whether a line is a row. One of NaN or of Fortran's stars is, or the row above would be taken for the last."""
    filled = [str(cell) for cell in cells if cell]
    if is_number(filled[0]):
        return True
    if not any(character.isalnum() for cell in filled for character in cell):
        return "*" in filled[0] and bool(above) and len(cells) == len(above[0].cells)
    return is_missing(filled[0]) and (bool(above) or any(map(is_number, filled)))
