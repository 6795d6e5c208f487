"""A table in a solver's result file or log.

Lines are split, comments recognised, and numbers parsed as in a table of runs. What differs is that a file may hold
several tables with messages among their rows, and that a vector such as `(1 2 3)` has a column for each component.
"""

import bisect
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import pairwise

from gpy_mufi.tables import foam, tecplot
from gpy_mufi.tables.blocks import Block, choose_table, find_blocks, group_tables, is_snapshot
from gpy_mufi.tables.delimited import (
    BRACKETS,
    SPACE,
    best_separator,
    default_decimal_mark,
    is_sentence,
    split_lines,
    starts_with_number,
    words_of,
)
from gpy_mufi.tables.headers import Header, named_columns, possible_headers
from gpy_mufi.tables.layout import HEAD_ROWS, Row
from gpy_mufi.tables.names import Name
from gpy_mufi.tables.numerals import Cell, Notation, is_missing, is_number, is_value, shorten
from gpy_mufi.tables.totals import is_statistic, statistic_of

_EMPTY_TAB_CELL = re.compile(r"\S\t\t+\S|^\s*[^\W\d].*\t$")  # inside a row, or at the end of one with a label
_FUSED = re.compile(r"([eE][-+]\d{2,3})(-\d?\.\d)")  # a negative number that fills its fixed width


class SolverOutput:
    """One table of numbers in a text. A row starts with a number. If no line does, any line with a number is a row.

    Args:
        text: The file's contents.
        skip: The number of lines at the top that may hold the header, but whose rows do not count.
        block: Texts that the table's title holds. They are needed if there are several tables.

    Attributes:
        width: The number of columns.
        rows: All rows, in the order of the file.
        snapshots: If the table is written again for each time, the number of rows at each. Otherwise empty.
        has_total: Whether the last of the labelled rows is the total, or another statistic, of those above it.
    """

    def __init__(self, text: str, skip: int = 0, block: Sequence[str] = ()) -> None:
        self._lines = foam.list_lines(text) or _FUSED.sub(r"\1 \2", text).split("\n")
        self._separator, self._header, self.has_total = SPACE, None, False
        summaries: list[Row] = []
        if tecplot.has_zones(self._lines):
            blocks = self._read_zones(skip, block)
        else:
            blocks, summaries = self._read_blocks(skip, block)
        self.width = len(self.rows[0].cells)
        mark = default_decimal_mark(self._separator)
        self._notation = Notation.infer((cell for row in self.rows for cell in row.cells), mark)
        is_repeated = any(is_snapshot(*pair, self.width) for pair in pairwise(blocks))
        self.snapshots = [len(part.rows) for part in blocks] if is_repeated else []
        self._later_titles = {tuple(part.title) for part in blocks if part.key != blocks[0].key}
        self._check_summaries(summaries, blocks)
        if not is_value(self.rows[-1].cells[0]) and len(self.rows) > 2:
            self.has_total = self._summarises(self.rows[-1], self.rows[:-1])

    def _read_zones(self, skip: int, texts: Sequence[str]) -> list[Block]:
        reader = tecplot.open_zones(self._lines)
        zones = [Block([title], rows=[i]) for i, title in enumerate(_zone_titles(reader.zones))]
        blocks, self.rows = [], []
        for zone in choose_table(group_tables(zones), texts):
            if rows := [row for row in reader.rows(zone.rows[0]) if row.number > skip]:
                blocks.append(_block_of(zone.title, rows))
                self.rows += rows
        if not self.rows:
            raise ValueError("it holds no row of numbers")
        self._header = Header.plain(reader.header.number, list(map(str, reader.header.cells)))
        return blocks

    def _read_blocks(self, skip: int, texts: Sequence[str]) -> tuple[list[Block], list[Row]]:
        """Find the rows of the chosen table. Return its blocks, and the lines of statistics under them."""
        lines = self._lines
        old = [starts_with_number(line) for line in lines[:skip]]
        lines[:skip] = ["" if is_row else line for is_row, line in zip(old, lines, strict=False)]
        found, marked = find_blocks(lines)
        tables = group_tables(found, lines)
        interleaved = len(tables) == 1 and _interleaved_labels(lines, [i for part in tables[0] for i in part.rows])
        blocks = choose_table(tables, () if interleaved else texts)
        self._blank_other_tables(tables, blocks)
        summaries = self._split_rows([""] * skip + lines[skip:], marked)
        if interleaved:
            by_label: dict[str, list[Row]] = {}
            for row in self.rows:
                by_label.setdefault(interleaved.get(row.number - 1, ""), []).append(row)
            parts = choose_table([[_block_of([label], rows)] for label, rows in by_label.items()], texts)
            kept = {i for part in parts for i in part.rows}
            self.rows = [row for row in self.rows if row.number - 1 in kept]
            return [], summaries
        numbers = {row.number - 1 for row in self.rows}
        return [part for part in blocks if part.rows[0] in numbers], summaries

    def _blank_other_tables(self, tables: Sequence[Sequence[Block]], chosen: Sequence[Block]) -> None:
        """Leave only the chosen blocks, and the heading of the first of them."""
        blocks = sorted((block for table in tables for block in table), key=lambda block: block.rows[0])
        ends = [block.heading.start for block in blocks[1:]] + [len(self._lines)]
        kept = {id(block) for block in chosen}
        for block, end in zip(blocks, ends, strict=False):
            if block is not chosen[0]:
                stop = block.rows[0] if id(block) in kept else end
                self._lines[block.heading.start : stop] = [""] * (stop - block.heading.start)

    def _split_rows(self, body: list[str], marked: set[int]) -> list[Row]:
        """Split the lines into rows of one shape. Return the `marked` lines apart."""
        self._separator = _choose_separator(["" if i in marked else line for i, line in enumerate(body)])
        rows: list[Row] = []
        others: list[Row] = []
        summaries = []
        for row in _split(body, self._separator):
            if row.number - 1 in marked:
                summaries.append(row)
            else:
                (rows if _is_row(row.cells, rows) else others).append(row)
        self.rows = rows or [row for row in others if any(is_value(cell) for cell in row.cells[1:] if cell)]
        if not self.rows:
            raise ValueError("it holds no row of numbers")
        first = self.rows[0]
        shape = self._shape(first)
        irregular = [row for row in self.rows if self._shape(row) != shape]
        if rows:
            irregular += filter(self._is_damaged_row, others)
        if irregular:
            self._refuse(irregular[0])
        return summaries

    def _refuse(self, row: Row) -> None:
        first, cells = self.rows[0], shorten(" ".join(map(str, row.cells)))
        raise ValueError(
            f"line {row.number}, {cells}, does not have the {len(first.cells)} columns of line {first.number}. "
            "If the file is whole but not one table, use a pattern"
        )

    def _shape(self, row: Row) -> tuple[int, int]:
        """Count a row's cells, and between spaces also its words, which alone tell "3 warnings" from a row."""
        has_spaces = self._separator == SPACE and "\t" not in self._lines[row.number - 1]
        return len(row.cells), (sum(not (cell and is_value(cell)) for cell in row.cells) if has_spaces else 0)

    def _is_damaged_row(self, row: Row) -> bool:
        """Whether a line is not just a message: it has another separator, or a damaged first cell."""
        line, first = self._lines[row.number - 1], self.rows[0]
        if starts_with_number(line):
            return True
        if "\t" in line and self._separator == SPACE:  # a first cell such as "about 1.5" holds a space
            row = row._replace(cells=line.strip().split("\t"))
        if len(row.cells) != len(first.cells) or len(row.cells) == 1 or not all(map(is_number, row.cells[1:])):
            return False
        return row.number > first.number or any(map(is_number, str(row.cells[0]).split()))

    def _check_summaries(self, summaries: Sequence[Row], blocks: Sequence[Block]) -> None:
        """Refuse a line such as "Total 5" unless the rows above give that, since it may be a row with a label."""
        numbers, tops = [row.number for row in self.rows], [0, *(block.rows[0] for block in blocks)]
        for row in summaries:
            top = tops[bisect.bisect(tops, row.number - 1) - 1]
            above = self.rows[bisect.bisect(numbers, top) : bisect.bisect(numbers, row.number)]
            if statistic_of(self._lines[row.number - 1]) and not self._summarises(row, above):
                self._refuse(row)

    def _summarises(self, row: Row, above: Sequence[Row]) -> bool:
        word = statistic_of(self._lines[row.number - 1])
        cells = [cell for cell in row.cells if is_number(cell)]
        try:
            return bool(word and cells) and all(
                is_statistic(word or "", self._values(above, -i), self._notation.read(cell))
                for i, cell in enumerate(reversed(cells), 1)
            )
        except (ValueError, IndexError):
            return False

    @property
    def has_brackets(self) -> bool:
        """Whether the rows hold vectors or tensors in brackets, as OpenFOAM's do."""
        return "(" in self._lines[self.rows[0].number - 1]

    def columns(self, column: Name) -> tuple[int, ...]:
        """The index of a column that is given by its name or its number from 1. A vector's name gives several."""
        if isinstance(column, int):
            if column > self.width:
                raise ValueError(f"it has {self.width} columns, so no column {column}")
            return (column - 1,)
        if self._header:
            return named_columns(column, [self._header])
        first = self.rows[0]
        lines = ["" if starts_with_number(line) else line for line in self._lines[: first.number - 1]]
        row_text = self._lines[first.number - 1]
        found = named_columns(column, possible_headers(column, lines, first, row_text))
        for title in self._later_titles:
            others = [header.find(column) for header in possible_headers(column, title, first, row_text)]
            if any(others) and [found] not in others:
                raise ValueError(f"its tables have {column!r} in different columns. Set block to one of them")
        return found

    def read(self, column: Name, rows: slice = slice(None)) -> list[float]:
        """Read some rows of one column."""
        indices = self.columns(column)
        if len(indices) > 1:
            raise ValueError(f"{column} has {len(indices)} components. Name one of them, or give its number")
        chosen = self.rows[rows]
        if self.width == 1 and chosen[0] is self.rows[0] and _is_counted([str(row.cells[0]) for row in self.rows]):
            raise ValueError(f"line {chosen[0].number} seems to count the rows below it. Use a pattern, or set last")
        return self._values(chosen, indices[0])

    def _values(self, rows: Sequence[Row], index: int) -> list[float]:
        values = []
        for row in rows:
            try:
                values.append(self._notation.read(row.cells[index]))
            except ValueError as error:
                raise ValueError(f"line {row.number}: {error}") from None
        return values


def _zone_titles(zones: Sequence[tecplot.Zone]) -> list[str]:
    """Each zone's title and time. Where those do not tell it from the others, its number too."""
    times = [zone.setting("solutiontime") for zone in zones]
    titles = [
        f"{zone.title} time {time}".strip() if time else zone.title for zone, time in zip(zones, times, strict=True)
    ]
    counts = Counter(titles)
    return [title if title and counts[title] == 1 else f"{title} zone {i}".strip() for i, title in enumerate(titles, 1)]


def _block_of(title: list[str], rows: Sequence[Row]) -> Block:
    return Block(title, rows=[row.number - 1 for row in rows], firsts=[str(row.cells[0]) for row in rows])


def _is_counted(cells: Sequence[str]) -> bool:
    """Whether the first of a column's cells is the number of the others, and the only whole number."""
    return cells[0] == str(len(cells) - 1) and len(cells) > 2 and not all(cell.isdecimal() for cell in cells[1:])


def _interleaved_labels(lines: Sequence[str], rows: Sequence[int]) -> dict[int, str]:
    """Each row's label, if each time has a row for each label in the second column, as OpenFOAM's fieldMinMax has."""
    times, labels = [], []
    for i in rows:
        time, label, *_ = [*re.split(r"\s*[,;|]\s*|\s+", lines[i].strip(), maxsplit=2), ""]
        if not is_number(time) or is_value(label.strip("([")):
            return {}
        times.append(time)
        labels.append(label)
    cycle = labels[: times.count(times[0])]
    is_cyclic = 1 < len(cycle) == len(set(cycle)) and all(x == cycle[i % len(cycle)] for i, x in enumerate(labels))
    return dict(zip(rows, labels, strict=True)) if is_cyclic else {}


def _choose_separator(lines: Sequence[str]) -> str:
    """Choose from the lines that may be rows, since a log may have any number of messages among them."""
    rows = list(filter(starts_with_number, lines))
    rows = rows or [line for line in lines if any(map(is_value, words_of(line)))]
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
        rows = split_lines(["" if is_sentence(line) else line.translate(BRACKETS) for line in lines], SPACE)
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
