"""Writing tables as CSV."""

import csv
import re
from collections.abc import Mapping, Sequence
from typing import TextIO

import numpy as np

_FORMULA = re.compile(r"[\t\n]|\s*[=+\-@＝＋－＠]")
_SIGNED_NUMBER = re.compile(r"[+-]\d+(\.\d*)?([eE][+-]?\d+)?")
# A label such as +45/-45 or -30deg. With a digit first and no bracket, it can call no function and no program.
_SIGNED_LABEL = re.compile(r"[+-]\d[\w./+\-° ]*")


def write_table(
    file: TextIO, columns: Mapping[str, Sequence[object] | np.ndarray], *, keep_labels: bool = False
) -> None:
    """Write named columns of one length as CSV to an open text stream.

    Floats read back exactly, and None is an empty cell. Text that a spreadsheet would run as a formula gets a leading
    apostrophe, which `read_table` ignores in names and labels.

    Args:
        file: The stream, such as an open file or `sys.stdout`.
        columns: Each column's values, by its name.
        keep_labels: Whether a harmless label such as `+45/-45` stays as it is, for a script to read. A spreadsheet
            would work it out as a sum.

    Example:
        >>> import sys
        >>> from gpy_mufi.tables import write_table
        >>> write_table(sys.stdout, {"h": [0.5, 0.25], "drag": [1.5, None]})
        h,drag
        0.5,1.5
        0.25,
    """
    lengths = {name: len(column) for name, column in columns.items()}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"The columns must have one length, not {lengths}.")
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(map(_format, columns))
    writer.writerows([_format(value, keep_labels) for value in row] for row in zip(*columns.values(), strict=True))


def needs_apostrophe(value: object, keep_labels: bool = False) -> bool:
    if not isinstance(value, str) or _SIGNED_NUMBER.fullmatch(value):
        return False
    return bool(_FORMULA.match(value)) and not (keep_labels and _SIGNED_LABEL.fullmatch(value))


def _format(value: object, keep_labels: bool = False) -> str:
    if hasattr(value, "item"):  # an element of an array or a tensor
        value = value.item()
    if value is None:
        return ""
    if isinstance(value, int | float):
        return repr(value)
    text = re.sub(r"\r\n?", "\n", str(value))  # csv leaves a lone "\r" unquoted, where it would start a new row
    return "'" + text if needs_apostrophe(text, keep_labels) else text
