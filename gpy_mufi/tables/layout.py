"""Where a table lies among the rows of a file: its header, its units and its columns."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from gpy_mufi.tables.numerals import Cell, is_missing, is_number, shorten

MAX_BYTES = 256 * 2**20
MAX_ROWS = 2**20  # a spreadsheet's own limit
HEAD_ROWS = 500  # searched for the header

_WITH_UNIT = re.compile(r"(.*\S)(?:\s*\[([^\[\]]*)\]|\s+\(([^()]*)\))", re.DOTALL)


class Row(NamedTuple):
    """A row that is not blank. A comment's cells come without the comment mark."""

    number: int
    cells: Sequence[Cell]
    comment: bool = False

    @property
    def has_numbers(self) -> bool:
        return any(map(is_number, self.cells))


@dataclass(frozen=True)
class Grid:
    """What every format is reduced to: a header, and the rows below it."""

    header: Row
    rows: Iterator[Row]
    decimal: str | None = "."  # the mark to assume when no number shows it


def check_size(size: int, limit: int, what: str) -> None:
    if size > limit:
        raise ValueError(f"it has more than {limit:,} {what}, which is the limit. Split it, or drop unused columns.")


def choose(kind: str, titles: Sequence[str], choice: str | int | None) -> int:
    """The index of the zone or sheet that `choice` gives by title, or by number from 1."""
    if choice is None and len(titles) == 1:
        return 0
    listing = ", ".join(f"{number} ({shorten(title)})" for number, title in enumerate(titles, 1))
    if choice is None:
        raise ValueError(f"it has several {kind}s: {listing}. Set {kind} to the name or number of one.")
    found = [i for i, title in enumerate(titles) if isinstance(choice, str) and _fold(title) == _fold(choice)]
    found = found or [i for i in range(len(titles)) if str(i + 1) == str(choice)]
    if len(found) != 1:
        problem = "several" if found else "no"
        raise ValueError(f"it has {problem} {kind}s called {choice!r}. Set {kind} to one of {listing}.")
    return found[0]


def _text(label: Cell) -> str:
    return label if isinstance(label, str) else f"{label:.15g}"


def split_unit(label: Cell) -> tuple[str, str]:
    """Part "h [mm]" or "h (mm)" into name and unit. "log(h)" is all name."""
    text = _text(label)
    match = _WITH_UNIT.fullmatch(text) if len(text) < 200 else None
    return (match[1], (match[2] or match[3] or "").strip()) if match else (text, "")


def _fold(name: str) -> str:
    # The leading marks are those of a commented header, and the apostrophe with which `write_table` defuses formulas.
    return " ".join(unicodedata.normalize("NFKC", name).casefold().lstrip("#%!'").replace("_", " ").split())


def matching_columns(name: str, labels: Sequence[Cell]) -> list[int]:
    """The columns that go by this name. Exact spellings win, so that `t` and `T` can be two columns."""
    whole = [_text(label) for label in labels]
    bare = [split_unit(label)[0] for label in whole]
    for spell in (str.strip, _fold):
        wanted = spell(name)
        for candidates in (whole, bare):
            if wanted and (found := [i for i, label in enumerate(candidates) if spell(label) == wanted]):
                return found
    return []


def find_column(name: str, header: Row) -> int:
    found = matching_columns(name, header.cells)
    if len(found) == 1:
        return found[0]
    if found:
        places = " and ".join(str(i + 1) for i in found)
        raise ValueError(f"row {header.number}: duplicate name {name!r}, in columns {places}. Rename one of them.")
    labels = {_fold(_text(label)): _text(label) for label in header.cells if label != ""}
    nearest = difflib.get_close_matches(_fold(name), labels, n=1)
    nearest = nearest or [key for key in labels if re.split(r"[\s=(]", key)[0] == _fold(name)]
    hint = f"Did you mean {shorten(labels[nearest[0]])}? " if nearest else ""
    listing = ", ".join(map(shorten, list(labels.values())[:40]))
    raise ValueError(f"row {header.number}: there is no column {name!r}. {hint}Choose from {listing}.")


def is_units(row: Row, columns: Iterable[int]) -> bool:
    """Whether the row under a header gives units. A failed run or a mistyped number must not pass for that."""
    cells = [str(row.cells[i]) for i in columns if i < len(row.cells)]
    named = [cell for cell in cells if cell not in ("", "-")]
    failed = bool(named) and all(map(is_missing, named))
    mistyped = any(re.search(r"^[+-]?\d(?!/\D)|[.,]\d", cell) for cell in named)  # but 1/s is a unit
    return any(cells) and not (failed or mistyped or row.has_numbers)


class Score(NamedTuple):
    """The signs that a row is the header, weightiest first."""

    names_over_numbers: bool
    names_found: int
    fits_numbers: bool
    all_text: bool
    uncommented: bool


def find_header(head: Sequence[Row], names: Sequence[str], *, aligned: bool) -> tuple[Score, Row] | None:
    """The likeliest header among a file's first rows, with a score by which to compare ways of splitting them.

    A title can hold the very names that are asked for, so the shape of the rows below counts for more than names do.
    `aligned` says that cells keep their columns however long the rows are, as in a workbook.
    """
    runs = [row for row in head if not row.comment and row.has_numbers]
    best: tuple[Score, Row] | None = None
    for index, row in enumerate(head):
        found = sum(bool(matching_columns(name, row.cells)) for name in names)
        if row.has_numbers and not found:
            continue
        below = [run for run in runs if run.number > row.number][:3]
        # A comment is the header only if no other header stands between it and the numbers.
        following = next((later for later in head[index + 1 :] if not later.comment), None)
        if row.comment and following and not following.has_numbers and not all(map(is_missing, following.cells)):
            continue
        widths = range(named_width(row), len(row.cells) + 1)
        fits = aligned or any(len(run.cells) in widths for run in below) or is_indexed(row, below)
        score = Score(fits and found > 0, found, fits, not row.has_numbers, not row.comment)
        # Among equals the last before the numbers wins: earlier ones are titles, later ones repeat the header.
        adjacent = best is not None and not any(best[1].number < run.number < row.number for run in runs)
        wider = best is not None and named_width(row) > named_width(best[1])
        if best is None or score > best[0] or (score == best[0] and adjacent and (found or wider)):
            best = score, row
    return best


def named_width(header: Row) -> int:
    """The number of columns up to the last one with a name."""
    return max((i + 1 for i, cell in enumerate(header.cells) if cell != ""), default=0)


def is_indexed(header: Row, runs: Sequence[Row]) -> bool:
    """Whether the rows start with a running number for which the header has no cell, as R and pandas print them."""
    firsts = [run.cells[0] for run in runs if len(run.cells) == len(header.cells) + 1]
    return len(runs) > 1 and any(firsts == [str(start + i) for i in range(len(runs))] for start in (0, 1))
