"""Recognising rows of totals and other summary statistics, which are not runs."""

import math
import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from decimal import Decimal

import numpy as np

from gpy_mufi.tables.layout import Row, list_rows
from gpy_mufi.tables.names import fold
from gpy_mufi.tables.numerals import Cell, is_missing
from gpy_mufi.tables.runs import RunCells

_ROUNDING = 0.01  # relative; a total that was worked out before its terms were rounded is off by less
_EXACT = 1e-6  # relative; for a sum without a label. It is tight, as 1 + 2 + 4 + ... is nearly the next term.
_PRINTED = 1e-3  # relative; Abaqus prints an extreme with four digits
_MIN_TERMS = 3  # of a sum without a label: 1, 2, 3 is an everyday series

_Statistic = Callable[[np.ndarray], float]
_SUMS = ("total", "totals", "subtotal", "sum", "summe", "gesamt", "somme", "totale", "suma")
_STATISTICS: dict[str, _Statistic] = {
    **dict.fromkeys(_SUMS, np.sum),
    **dict.fromkeys(("mean", "average", "avg", "mittelwert", "moyenne", "promedio"), np.mean),
    **dict.fromkeys(("min", "minimum"), np.min),
    **dict.fromkeys(("max", "maximum"), np.max),
    **dict.fromkeys(("std", "stdev", "stddev"), lambda values: float(np.std(values, ddof=1))),
    "median": np.median,
}
_WORD = re.compile(rf"\b({'|'.join(_STATISTICS)})\b")
_ALONE = re.compile(rf"(?:grand |overall |sub-)?{_WORD.pattern}[.:]?")
# Under a solver's table: a statistic with its values, or Ansys' heading for one. Then the places where it was found.
_NUMBERS = r"(?:[\s,;|]+[-+]?\.?\d[\d.,ed+-]*+)+[\s,;|]*"
_STATISTIC_LINE = re.compile(rf"\s*{_ALONE.pattern}{_NUMBERS}", re.IGNORECASE)
_SUMMARY_HEADING = re.compile(r"\s*(?:maximum|minimum|total)(?: absolute)? values\s*", re.IGNORECASE)
_PLACE_LINE = re.compile(rf"\s*(?:(?:at )?(?:node|elem|element|position)|at|int pt|value){_NUMBERS}", re.IGNORECASE)


def summary_lines(lines: Sequence[str], is_row: Sequence[bool]) -> set[int]:
    """The indices of the lines that summarise the rows above them."""
    found, above = set(), "text"
    for i, line in enumerate(lines):
        if is_row[i]:
            above = "row"
        elif above != "text" and line.strip(" \t-=_"):
            starts = _STATISTIC_LINE.fullmatch(line) or _SUMMARY_HEADING.fullmatch(line)
            above = "summary" if starts or (above == "summary" and _PLACE_LINE.fullmatch(line)) else "text"
            if above == "summary":
                found.add(i)
    return found


def statistic_of(line: str) -> str | None:
    """The statistic whose values a line gives, such as "total", if it does."""
    match = _STATISTIC_LINE.fullmatch(line)
    return match[1].lower() if match else None


def is_statistic(word: str, terms: Sequence[float], written: float) -> bool:
    """Whether a number is this statistic of the terms. Unless it is one of them, it may be off by their rounding."""
    exact, size = (float(_STATISTICS[word](values)) for values in (np.array(terms), np.abs(terms)))
    if _STATISTICS[word] in (np.min, np.max):
        return math.isclose(exact, written, rel_tol=_PRINTED)
    return abs(exact - written) <= _ROUNDING * size or _rounds_to(exact, written)


def _summary_label(row: Row) -> str:
    """Return the cell, if any, that holds a word such as "Total" or "Mean"."""
    texts = [cell for cell in row.cells if isinstance(cell, str) and len(cell) > 2 and not cell[-1].isdigit()]
    return next((fold(text) for text in texts if _WORD.search(text.lower())), "")


def without_totals(runs: RunCells, point_names: Sequence[str], requested: Collection[str]) -> RunCells:
    """Leave out the rows that summarise others.

    A label alone does not decide, because "total" and "max" also name quantities and load cases.

    Args:
        runs: All the rows.
        point_names: The inputs and fidelities.
        requested: The labels that the caller has asked for, which never mark a total.
    """
    labels = [_summary_label(row) for row in runs.rows]
    if not any(labels):
        return runs
    values = {name: runs.numbers_or_nan(name) for name in runs.cells}
    values = {name: column for name, column in values.items() if np.isfinite(column).any()}
    point_names = [name for name in point_names if name in values]
    unlabelled, counts = np.array([not label for label in labels]), Counter(labels)
    is_total, unsure = np.zeros(len(labels), dtype=bool), []
    start, last_run = 0, None  # of the block of runs above
    for i, label in enumerate(labels):
        word = _WORD.search(label)
        if word and label not in requested:
            is_bare = _ALONE.fullmatch(label) is not None
            is_unique = counts[label] == 1 and unlabelled.any()
            after_gap = last_run is not None and runs.rows[i].number > runs.rows[last_run].number + 1
            is_separate = after_gap and label not in labels[i + 1 : i + 2]
            blocks = [start + np.flatnonzero(unlabelled[start:i])]
            if is_unique:
                blocks.append(np.flatnonzero(unlabelled))
            is_total[i] = (
                any(_is_missing_or_label(runs.cells[name][i]) for name in point_names)
                or (is_bare and (is_separate or (is_unique and word[1] in _SUMS)))
                or any(_summarises(values, point_names, i, block, _STATISTICS[word[1]]) for block in blocks)
            )
            if is_bare and is_unique and not is_total[i]:
                unsure.append(runs.rows[i].number)
            start = i + 1
        if not is_total[i]:
            last_run = i
    runs.note_left_out(runs.row_numbers(is_total), "of totals", "If one is a run, give it another label.")
    if unsure:
        runs.notes.append(
            f"a label such as 'mean' or 'max' is taken to name a run, as the numbers do not summarise the others "
            f"({list_rows(unsure)}). If it is not a run, delete it."
        )
    return runs.subset(~is_total)


def unlabelled_total(rows: Sequence[Row], X: np.ndarray, Y: np.ndarray) -> list[str]:
    """Return a warning if the last run is the sum of the others, although it has no known label."""
    if len(rows) <= _MIN_TERMS or not (X.any() and Y.any()):
        return []
    values = np.hstack([X, Y])
    if not np.allclose(values[:-1].sum(0), values[-1], rtol=_EXACT, atol=0):
        return []
    last = rows[-1].number
    return [f"row {last} is read as a run, but holds the sums of the others. If it is their total, delete it."]


def _is_missing_or_label(cell: Cell) -> bool:
    return is_missing(cell) or (isinstance(cell, str) and _WORD.search(cell.lower()) is not None)


def _summarises(
    values: dict[str, np.ndarray], point_names: Sequence[str], i: int, block: np.ndarray, statistic: _Statistic
) -> bool:
    """Whether row i holds the statistic of the block's rows, in the columns in which those differ."""
    terms = {name: column[block][np.isfinite(column[block])] for name, column in values.items()}
    varying = [name for name in values if len(np.unique(terms[name])) > 1 and np.isfinite(values[name][i])]
    if not set(point_names) & set(varying):
        return False  # quantities of one run, such as pressure, viscous and total drag
    return all(_rounds_to(statistic(terms[name]), float(values[name][i])) for name in varying)


def _rounds_to(exact: float, written: float) -> bool:
    last_digit = 10.0 ** min(int(Decimal(repr(written)).normalize().as_tuple().exponent), 0)
    return abs(exact - written) <= last_digit / 2 + _ROUNDING * abs(exact)
