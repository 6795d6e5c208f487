"""Tecplot's ASCII files, with data in point order."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from gpy_mufi.tables.delimited import refuse_ragged
from gpy_mufi.tables.layout import HEAD_ROWS, Grid, Row, choose

_VARIABLES = re.compile(r"\s*variables\s*=", re.IGNORECASE)
_ZONE = re.compile(r"\s*zone\b", re.IGNORECASE)
_RECORD = re.compile(r"[\s,]*(?:[a-z]\w*\s*=|(?:text|(?:dataset|var)?auxdata)\b)", re.IGNORECASE)
_TITLE = re.compile(r"""\bt\s*=\s*(?:"([^"]*)"|'([^']*)'|([^\s,]+))""", re.IGNORECASE)
_NAME = re.compile(r""""([^"]*)"|'([^']*)'|([^\s,]+)""")
_NOT_POINTS = re.compile(r"\b(?:f|datapacking|zonetype)\s*=\s*(?:block|fe)", re.IGNORECASE)


@dataclass
class _Zone:
    record: str = ""
    lines: list[int] = field(default_factory=list)

    @property
    def title(self) -> str:
        match = _TITLE.search(self.record)
        return "".join(match.groups("")) if match else ""


def is_tecplot(lines: Sequence[str]) -> bool:
    return any(map(_VARIABLES.match, lines[:HEAD_ROWS]))


def read_tecplot(lines: Sequence[str], choice: str | int | None) -> Grid:
    """The variables, and the rows of the chosen zone."""
    names: list[str] = []
    named_at = 0
    zones = [_Zone()]  # numbers may follow the variables with no ZONE record
    for number, line in enumerate(lines, 1):
        start = line.lstrip()[:1]
        if start in ("", "#"):
            continue
        if variables := _VARIABLES.match(line):
            again = _split_names(line[variables.end() :])
            if names and again != names:
                raise ValueError(f"row {number}: the variables differ from those in row {named_at}. Split the file.")
            names, named_at = again, named_at or number
        elif not named_at:
            continue
        elif _ZONE.match(line):
            zones.append(_Zone(line))
        elif _RECORD.match(line):
            zones[-1].record += " " + line
        elif len(zones) == 1 and not zones[0].lines and (start in "\"'," or not names):
            names += _split_names(line)
        else:
            zones[-1].lines.append(number)

    zones = [zone for zone in zones[:1] if zone.lines or len(zones) == 1] + zones[1:]
    zone = zones[choose("zone", [zone.title for zone in zones], choice)]
    if _NOT_POINTS.search(_TITLE.sub("", zone.record)):
        raise ValueError("the zone holds blocks or finite elements. Export an ordered zone with DATAPACKING=POINT.")
    header = Row(named_at, names)
    rows = (Row(number, lines[number - 1].replace(",", " ").split()) for number in zone.lines)
    return Grid(header, refuse_ragged(header, rows))


def _split_names(text: str) -> list[str]:
    return ["".join(groups).strip() for groups in _NAME.findall(text)]
