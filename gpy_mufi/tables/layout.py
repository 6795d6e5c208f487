"""What all formats share: rows of cells, size limits, and finding the header among a file's first rows."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import dropwhile
from typing import NamedTuple

from gpy_mufi.tables.names import Request, cell_text, fold
from gpy_mufi.tables.numerals import Cell, is_missing, is_number, shorten

MAX_BYTES = 256 * 2**20
MAX_ROWS = 2**20  # a spreadsheet's own limit
HEAD_ROWS = 500  # searched for the header
MAX_ROWS_LISTED = 10  # in a warning, to keep it to a line or two


class Row(NamedTuple):
    """A row that is not blank. A comment's cells come without the comment mark."""

    number: int
    cells: Sequence[Cell]
    comment: bool = False

    def cell(self, index: int) -> Cell:
        return self.cells[index] if index < len(self.cells) else ""

    @property
    def has_numbers(self) -> bool:
        return any(map(is_number, self.cells))

    @property
    def is_data(self) -> bool:
        return not self.comment and self.has_numbers

    @property
    def is_text(self) -> bool:
        """Whether the row is words, such as a title or a header, and neither a run nor a failed run."""
        return not (self.has_numbers or all(map(is_missing, self.cells)))

    @property
    def width(self) -> int:
        """The number of cells up to the last one that is not empty."""
        return max((i + 1 for i, cell in enumerate(self.cells) if cell != ""), default=0)


@dataclass(frozen=True)
class RawTable:
    """A header and the rows below it, as read from any format. A header that is not in the file has the number 0."""

    header: Row
    rows: Iterator[Row]
    decimal: str | None = "."  # the mark to assume when no number shows it
    notes: list[str] = field(default_factory=list)  # to be given as warnings
    numbered: bool = True  # whether columns can be picked by number


def check_size(size: int, limit: int, what: str) -> None:
    if size > limit:
        raise ValueError(f"it has more than {limit:,} {what}, which is the limit. Split it, or drop unused columns.")


def choose(kind: str, titles: Sequence[str], choice: str | int | None) -> int:
    """Return the index of the zone or sheet that `choice` gives by title, or by number from 1."""
    if choice is None and len(titles) == 1:
        return 0
    listing = ", ".join(f"{number} ({shorten(title)})" for number, title in enumerate(titles, 1))
    if choice is None:
        raise ValueError(f"it has several {kind}s: {listing}. Set {kind} to the name or number of one.")
    found = [i for i, title in enumerate(titles) if isinstance(choice, str) and fold(title) == fold(choice)]
    found = found or [i for i in range(len(titles)) if str(i + 1) == str(choice)]
    if len(found) != 1:
        problem = "several" if found else "no"
        raise ValueError(f"it has {problem} {kind}s called {choice!r}. Set {kind} to one of {listing}.")
    return found[0]


def list_rows(rows: Sequence[int], noun: str = "row") -> str:
    listing = ", ".join(map(str, rows[:MAX_ROWS_LISTED])) + (", ..." if len(rows) > MAX_ROWS_LISTED else "")
    return f"{noun} {listing}" if len(rows) == 1 else f"{noun}s {listing}"


class HeaderScore(NamedTuple):
    """The evidence that a row is the header, the strongest first."""

    names_over_numbers: bool
    names_found: int
    fits_numbers: bool
    all_text: bool
    uncommented: bool


def find_header(head: Sequence[Row], request: Request, *, aligned: bool) -> tuple[HeaderScore, Row] | None:
    """Find the most likely header among a file's first rows, with a score by which to compare separators.

    A title can contain the requested names too, so it matters more that a row is as wide as the rows below it.
    `aligned` says that cells keep their columns however long the rows are, as in a workbook.
    """
    runs = [row for row in head if row.is_data]
    best: tuple[HeaderScore, Row] | None = None
    for index, row in enumerate(head):
        found = request.count_in(row.cells)
        if row.has_numbers and not found:
            continue
        below = [run for run in runs if run.number > row.number][:3]
        # A comment is the header only if no other header stands between it and the numbers.
        following = next((later for later in head[index + 1 :] if not later.comment), None)
        if row.comment and following and following.is_text:
            continue
        widths = range(row.width, len(row.cells) + 1)
        fits = aligned or any(len(run.cells) in widths for run in below) or is_indexed(row, below)
        score = HeaderScore(fits and found > 0, found, fits, not row.has_numbers, not row.comment)
        # Among equals the last before the numbers wins: earlier ones are titles, later ones repeat the header.
        adjacent = best is not None and not any(best[1].number < run.number < row.number for run in runs)
        wider = best is not None and row.width > best[1].width
        if best is None or score > best[0] or (score == best[0] and adjacent and (found or wider)):
            best = score, row
    return best


def header_for_numbers(head: Sequence[Row], request: Request, *, aligned: bool) -> tuple[Row | None, list[str]]:
    """Find the header, if there is one, when all columns are requested by number. Also return any warnings."""
    runs = [row for row in head if row.is_data]
    best = find_header(head, request, aligned=aligned)
    header = best[1] if best and best[0].fits_numbers and not all(map(is_missing, best[1].cells)) else None
    if header is not None:
        shapes = [[is_number(cell) for cell in run.cells] for run in runs]
        above = sum(run.number < header.number for run in runs)
        if above == len(runs) or shapes[above] in shapes[:above]:
            header = None  # it stands among the runs, or below them
    first = next((run for run in runs if header is None or run.number > header.number), None)
    if first is None or (header is not None and not header.comment and header.width >= first.width):
        return header, []
    if not all(name in [cell_text(cell) for cell in first.cells] for name in request.names):
        return header, []
    if not all(1 <= int(name) <= len(first.cells) for name in request.names):
        return first, []
    note = f"row {first.number} is taken for the header, as it holds the numbers that are asked for as columns."
    return first, [f"{note} If it is a run, put a row of names above it."]


def numbered_header(width: int) -> Row:
    """Make a header for a table that has none."""
    return Row(0, [f"column {number}" for number in range(1, width + 1)])


def without_titles(rows: Iterable[Row]) -> Iterator[Row]:
    """Skip the rows above the first run, in a table that has no header."""
    return dropwhile(lambda row: row.is_text, rows)


def refuse_ragged(header: Row, rows: Iterator[Row]) -> Iterator[Row]:
    """Yield the rows, but refuse one whose cells cannot be matched to the header's names."""
    least, most = header.width, len(header.cells)
    reference = f"the header in row {header.number}" if header.number else "the first run"
    for row in rows:
        if not row.comment and (len(row.cells) < least or any(row.cells[most:])):
            raise ValueError(
                f"row {row.number}: {reference} has {least} cells, this row {len(row.cells)}. "
                "Give each column a name and a cell (NaN if there is no value), quote cells that hold the separator, "
                "and start notes with #."
            )
        yield row


def is_indexed(header: Row, runs: Sequence[Row]) -> bool:
    """Whether the rows start with a running number for which the header has no cell, as R and pandas print them."""
    firsts = [run.cells[0] for run in runs if len(run.cells) == len(header.cells) + 1]
    if not any(run.cells[-1] for run in runs):  # a separator at the end of each row makes no cell
        return False
    return len(runs) > 1 and any(firsts == [str(start + i) for i in range(len(runs))] for start in (0, 1))
