"""Parsing the text of a cell as a number. Ambiguous text is refused."""

import math
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass

Cell = str | float  # only workbooks and data frames hold floats
UNCOMPUTED = "<formula with no stored value>"  # a cell of a workbook that has not been recalculated

_NUMBER = re.compile(
    r"(?P<mantissa>[+-]?(?:\d+(?P<point>\.\d*)?|(?P<fraction>\.\d+)))"
    r"(?:[edq](?P<exponent>[+-]?\d+)|(?P<bare>[+-]\d{3}))?",  # Fortran drops the letter to fit a third digit
    re.ASCII | re.IGNORECASE,
)
_PLAIN_NUMBER = re.compile(r"[+-]?\d{1,99}(?:\.\d*)?(?:[eE][+-]?\d\d?)?", re.ASCII)  # most cells; always finite
_LOOKALIKES = str.maketrans("−－＋．０１２３４５６７８９", "--+.0123456789")
_SWAP_MARKS = str.maketrans(",.", ".,")
_THOUSANDS = re.compile(r"[+\-−]?[1-9]\d{0,2}([.,'’\s])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d*)?")
_MISSING = re.compile(
    r"|[-–—?.]+|\*+|[+-]?(?:[qs]?nan[qs]?(?:\(\w*\))?|inf(?:inity)?|∞|1[.,]#(?:inf|ind|[qs]nan)\d*)"
    r"|#?n[/.]?a\.?|<na>|#nv|#[\w/]+[!?]|null|none|missing"
    r"|fail(?:ed|ure)?|error|diverged|crash(?:ed)?|aborted|killed|timeout|timed out|(?:not |un)converged",
    re.IGNORECASE,
)
_DATE = re.compile(r"\d+([-/.])\d\d?\1\d{4}|\d{4}([-/.])\d\d?\2\d|\d+/\d+/\d|\d+:\d\d|\d+[-. ]+[A-Z][a-z]{2}$")
_DURATION = re.compile(r"(?:(\d+)(?:-| days?,? ))?(\d+):([0-5]\d):([0-5]\d(?:\.\d+)?)")


def parse_number(text: str) -> float:
    """Read one finite number with a decimal point, such as `-1.5`, `2e-3`, or Fortran's `1.0D-03` and `1.0-103`.

    Args:
        text: The number. White space around it is ignored.

    Returns:
        Its value.

    Raises:
        ValueError: For any other text, including some that `float` accepts: `nan`, `inf` and `1_000`.

    Example:
        >>> from gpy_mufi.tables import parse_number
        >>> parse_number("2.5D-03")
        0.0025
    """
    match = _NUMBER.fullmatch(text.strip() if text.isascii() else text.strip().translate(_LOOKALIKES))
    if not match or (match["bare"] and not (match["point"] or match["fraction"])):
        raise ValueError(f"{shorten(text)} is not a number. Write it like 1.5 or 2e-3.")
    value = float(f"{match['mantissa']}e{match['exponent'] or match['bare'] or 0}")
    if math.isinf(value):
        raise ValueError(f"{shorten(text)} is too large for a float. Correct it, or change its unit.")
    return value


def parse_duration(cell: Cell) -> float | None:
    """Convert "1:02:03" to seconds, or return None. Days may come first, as Python, pandas or Slurm write them."""
    match = _DURATION.fullmatch(cell) if isinstance(cell, str) else None
    if match is None:
        return None
    days, hours, minutes, seconds = map(float, match.groups("0"))
    return ((24 * days + hours) * 60 + minutes) * 60 + seconds


def shorten(text: str) -> str:
    """Quote a user's text for a message, and shorten it if it is long."""
    return repr(text if len(text) <= 60 else text[:60] + "...")


def is_missing(cell: Cell) -> bool:
    """Whether the cell is empty, or is one of the ways in which programs and people mark a failed run."""
    return _MISSING.fullmatch(cell) is not None if isinstance(cell, str) else not math.isfinite(cell)


def is_number(cell: Cell) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return not isinstance(cell, str) or bool(_PLAIN_NUMBER.fullmatch(cell) or _values_by_mark(cell))


def is_value(cell: Cell) -> bool:
    """Whether the cell is a number, or marks a missing one."""
    return is_number(cell) or is_missing(cell)


def _values_by_mark(text: str) -> dict[str, float]:
    """Parse the text with each decimal mark, and return the values for the marks that make it a number."""
    values = {}
    grouped = _THOUSANDS.fullmatch(text)
    for mark in ".,":
        digits = text.replace(grouped[1], "") if grouped and grouped[1] != mark else text
        with suppress(ValueError):
            values[mark] = parse_number(digits.translate(_SWAP_MARKS) if mark == "," else digits)
    return values


@dataclass(frozen=True)
class Notation:
    """How one table writes its numbers."""

    mark: str | None  # the decimal mark, if it is known
    example: str | None = None  # the cell that shows it
    stated: bool = False  # by the user, so that the other mark can be trusted to group thousands

    @classmethod
    def infer(cls, cells: Iterable[Cell], default: str | None) -> "Notation":
        """Take the decimal mark from the first cell that is a number with only one of the two marks."""
        for cell in cells:
            if isinstance(cell, str) and ("." in cell or "," in cell):
                marks = list(_values_by_mark(cell))
                if len(marks) == 1:
                    return cls(marks[0], example=cell)
        return cls(default)

    def read(self, cell: Cell) -> float:
        """Return the cell's value, or raise a `ValueError` that says what is wrong with it."""
        if not isinstance(cell, str):
            return cell
        if self.mark == "." and _PLAIN_NUMBER.fullmatch(cell):
            return float(cell)
        values = _values_by_mark(cell)
        if not values:
            if _DATE.match(cell):
                raise ValueError(f"{shorten(cell)} is a date or a time. Format the column as numbers and retype it.")
            return parse_number(cell)
        if len(set(values.values())) == 2 and not (self.stated or (self.mark and self.mark in cell)):
            raise ValueError(
                f"{cell!r} is ambiguous. Set decimal to '.' if it means {values['.']:g}, "
                f"or to ',' if it means {values[',']:g}."
            )
        if self.mark and self.mark not in values:
            other = f"{shorten(self.example)} has" if self.example else "decimal is set to"
            raise ValueError(
                f"{shorten(cell)} does not have the decimal mark {self.mark!r} that {other}. Use one mark."
            )
        return values[self.mark or "."]
