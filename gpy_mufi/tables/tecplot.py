"""Reading Tecplot's ASCII files, with data in point order."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from gpy_mufi.tables.layout import (
    HEAD_ROWS,
    MAX_ROWS,
    RawTable,
    Row,
    check_size,
    choose,
    numbered_header,
    refuse_ragged,
)
from gpy_mufi.tables.names import fold, matching_columns
from gpy_mufi.tables.numerals import Cell, parse_number

MAX_VALUES = 2**25  # in a zone, as for a worksheet: "n*value" makes many from a few bytes
_VARIANCE_RATIO = 4  # a variable's values vary at least this many times less than those of a point

_VARIABLES = re.compile(r"\s*variables\s*=", re.IGNORECASE)
_QUOTED = r""""((?:\\"(?=[^"]*")|[^"])*)"|'([^']*)'"""
_NAME = re.compile(rf"{_QUOTED}|([^\s,]+)")
_TITLE = re.compile(rf"\bt\s*=\s*(?:{_NAME.pattern})", re.IGNORECASE)
_ZONE = re.compile(r"\s*zone\b", re.IGNORECASE)
_OTHER_RECORD = re.compile(r"\s*(text|geometry|customlabels|datasetauxdata|varauxdata)\b", re.IGNORECASE)
_SETTING = re.compile(r"[\s,]*(?:[a-z]\w*\s*=|auxdata\b)", re.IGNORECASE)
_SHARED = re.compile(r"\[([^\]]*)\](?:\s*=\s*(\d+))?")
_ZONE_RECORD = re.compile(r"\s*zone\s+(?:[tijkf]|datapacking|zonetype)\s*=", re.IGNORECASE)
_REPEAT = re.compile(r"(\d+)\*([^*]+)")


def is_tecplot(lines: Sequence[str]) -> bool:
    return any(map(_VARIABLES.match, lines[:HEAD_ROWS]))


def zone_records(lines: Sequence[str]) -> list[int]:
    """Find the line numbers of ZONE records, which identify a Tecplot file whose VARIABLES line is missing."""
    return [number for number, line in enumerate(lines[:HEAD_ROWS], 1) if _ZONE_RECORD.match(line)]


def has_zones(lines: Sequence[str]) -> bool:
    return bool(zone_records(lines)) or (is_tecplot(lines) and any(map(_ZONE.match, lines[:HEAD_ROWS])))


def declared_variables(lines: Sequence[str]) -> Row | None:
    """The names in the VARIABLES record, if there is one."""
    return _read_records(lines)[0] if is_tecplot(lines) else None


def open_zones(lines: Sequence[str]) -> "ZoneReader":
    header, zones = _read_records(lines)
    if header is None:
        header = numbered_header(next((len(_values(lines[n - 1])) for zone in zones for n in zone.lines), 0))
    if not header.cells:
        raise ValueError('the VARIABLES line is damaged: it has no names. Write it like VARIABLES = "h" "drag".')
    return ZoneReader(lines, header, zones)


def read_tecplot(lines: Sequence[str], choice: str | int | None) -> RawTable:
    """Read the chosen zone. "all" joins the zones, with their titles as a further column."""
    reader = open_zones(lines)
    header, titles = reader.header, [zone.title for zone in reader.zones]
    if fold(str(choice)) != "all" or "all" in map(fold, titles):
        return RawTable(header, iter(reader.rows(choose("zone", titles, choice))), notes=reader.notes)
    rows = [
        row._replace(cells=[*row.cells, title or str(index + 1)])
        for index, title in enumerate(titles)
        for row in reader.rows(index)
    ]
    label = "" if matching_columns("zone", header.cells) else "zone"
    return RawTable(header._replace(cells=[*header.cells, label]), iter(rows), notes=reader.notes)


@dataclass
class Zone:
    """A ZONE record, and the numbers of the lines that hold its values."""

    number: int  # of the line at which it starts
    record: str = ""
    lines: list[int] = field(default_factory=list)

    @property
    def title(self) -> str:
        match = _TITLE.search(self.record)
        return _unquote(match.groups("")) if match else ""

    @property
    def _settings(self) -> str:
        """The record in lower case, without its title and other quoted text."""
        return re.sub(_QUOTED, '""', _TITLE.sub("", self.record)).lower()

    @property
    def is_open(self) -> bool:
        """Whether the record ends inside a list, which the next line continues."""
        return not self.lines and sum(map(self._settings.count, "([")) > sum(map(self._settings.count, ")]"))

    def setting(self, keys: str) -> str:
        """The value, in lower case, of the setting whose key matches the pattern. Empty if there is none."""
        match = re.search(rf"\b(?:{keys})\s*=\s*(\([^)]*\)|\[[^\]]*\]|[^\s,]+)", self._settings)
        return match[1] if match else ""

    @property
    def points(self) -> int | None:
        """I × J × K, if the record gives them."""
        sizes = [int(size) for size in map(self.setting, "ijk") if size.isdecimal()]
        return math.prod(sizes) if sizes else None

    def passive(self, count: int) -> list[int]:
        """The indices of the variables that have no values here."""
        return self._variables(self.setting("passivevarlist"), count)

    def shared(self, count: int, previous: int) -> dict[int, int]:
        """For each variable whose values are another zone's, the index of that zone."""
        sources = dict.fromkeys(self._variables(self.setting("d"), count), 0)  # the old form copies the first zone
        for listing, source in _SHARED.findall(self.setting("varsharelist")):
            sources |= dict.fromkeys(self._variables(listing, count), int(source) - 1 if source else previous)
        return sources

    def _variables(self, listing: str, count: int) -> list[int]:
        ranges = [(int(low), int(high or low)) for low, high in re.findall(r"(\d+)(?:\s*-\s*(\d+))?", listing)]
        if not all(1 <= low <= high <= count for low, high in ranges):
            raise ValueError(f"row {self.number}: the zone lists variables beyond 1 to {count}. Correct the list.")
        return [index for low, high in ranges for index in range(low - 1, high)]


def _read_records(lines: Sequence[str]) -> tuple[Row | None, list[Zone]]:
    """The names of the variables, if the file gives them, and its zones."""
    declared: list[tuple[int, list[str]]] = []
    zones = [Zone(0)]  # numbers may follow the variables with no ZONE record
    zoned = any(map(_ZONE.match, lines))
    record, previous = "", ""
    for number, line in enumerate(lines, 1):
        start = line.lstrip()[:1]
        if start in ("", "#"):
            continue
        if variables := _VARIABLES.match(line):
            record = "variables"
            declared.append((number, _split_names(line[variables.end() :])))
        elif _ZONE.match(line):
            record = "zone"
            zones.append(Zone(number, line))
        elif not record:
            continue
        elif other := _OTHER_RECORD.match(line):
            record = other[1].lower()
        elif _SETTING.match(line) or (record == "zone" and zones[-1].is_open):
            zones[-1].record += f" {line}" if record in ("zone", "variables") else ""
        elif record == "variables" and _holds_names(line, zoned or previous.rstrip().endswith((",", "="))):
            declared[-1][1].extend(_split_names(line))
        elif record != "geometry" and not (record == "customlabels" and start in "\"',"):
            record = "values"
            zones[-1].lines.append(number)
        previous = line

    for number, names in declared[1:]:
        if names != declared[0][1]:
            raise ValueError(f"row {number}: the variables differ from those in row {declared[0][0]}. Split the file.")
    if len(zones) > 1 and not zones[0].lines:
        del zones[0]
    return (Row(*declared[0]) if declared else None), zones


def _holds_names(line: str, expected: bool) -> bool:
    """Whether a line continues the variables. Where none are `expected`, bare words are units or failed values."""
    return line.lstrip()[0] in "\"'," or (expected and not Row(0, line.replace(",", " ").split()).has_numbers)


def _split_names(text: str) -> list[str]:
    return [_unquote(groups).strip() for groups in _NAME.findall(text)]


def _unquote(groups: Sequence[str]) -> str:
    return "".join(groups).replace('\\"', '"')


class ZoneReader:
    """Reads a zone's points, including the variables that it shares with earlier zones."""

    def __init__(self, lines: Sequence[str], header: Row, zones: Sequence[Zone]) -> None:
        self.lines, self.header, self.zones = lines, header, zones
        self.notes: list[str] = []
        self._read: dict[int, list[Row]] = {}

    def rows(self, index: int) -> list[Row]:
        needed = {index}
        for later in range(index, -1, -1):  # sharing can form a chain through thousands of zones, too deep to recurse
            if later in needed and later not in self._read:
                needed.update(self._sources(later).values())
        for earlier in sorted(needed - self._read.keys()):
            self._read[earlier] = self._complete(earlier)
        return self._read[index]

    def _sources(self, index: int) -> dict[int, int]:
        zone = self.zones[index]
        sources = zone.shared(len(self.header.cells), previous=index - 1)
        if not all(0 <= source < index for source in sources.values()):
            raise ValueError(f"row {zone.number}: the zone shares variables with no earlier zone. Fix VARSHARELIST.")
        return sources

    def _complete(self, index: int) -> list[Row]:
        zone, sources, count = self.zones[index], self._sources(index), len(self.header.cells)
        absent = {*zone.passive(count), *sources}
        stored = [variable for variable in range(count) if variable not in absent]
        points = self._points(zone, self.header._replace(cells=[self.header.cells[i] for i in stored]))
        if any(len(self._read[source]) != len(points) for source in sources.values()):
            raise ValueError(
                f"row {zone.number}: the zone shares variables with one of another length. Give both all their points."
            )
        rows = []
        for i, point in enumerate(points):
            cells = dict(zip(stored, point.cells, strict=True))
            cells |= {variable: self._read[source][i].cells[variable] for variable, source in sources.items()}
            rows.append(Row(point.number, [cells.get(variable, "") for variable in range(count)]))
        return rows

    def _points(self, zone: Zone, stored: Row) -> list[Row]:
        """The values that the zone itself holds, point by point."""
        packing, declared, width = zone.setting("f|datapacking"), zone.points, len(stored.cells)
        if packing.startswith(("block", "fe")) or zone.setting("zonetype").startswith("fe"):
            raise ValueError("the zone holds blocks or finite elements. Export an ordered zone with DATAPACKING=POINT.")
        rows, size = [], 0
        for number in zone.lines:
            rows.append(Row(number, _values(self.lines[number - 1])))
            size += len(rows[-1].cells)
            check_size(size, MAX_VALUES, "values in a zone")
        if declared is None or not width:
            return list(refuse_ragged(stored, iter(rows)))
        if size < declared * width and (len(rows) != declared or len(rows[-1].cells) < len(rows[0].cells)):
            raise ValueError(
                f"row {zone.number}: the zone is cut short, with {size} of the {declared * width} values of its "
                f"{declared} points, and the last may be incomplete. Get the whole file, or correct I=."
            )
        if size == declared * width and any(len(row.cells) != width for row in rows):
            if not packing:
                raise _unknown_packing(zone)
            if len(rows) != declared:  # otherwise each point has its own line, and one value is on the wrong line
                return _rewrapped(rows, width)
        rows = list(refuse_ragged(stored, iter(rows)))
        if len(rows) > declared:
            self.notes.append(f"row {zone.number}: the zone declares {declared} points. All its {len(rows)} are read.")
        elif not packing and declared == width > 1:
            self._check_square(zone, rows)
        return rows

    def _check_square(self, zone: Zone, rows: Sequence[Row]) -> None:
        """With as many points as variables, use the values' magnitudes to tell if a line is a point or a variable."""
        sizes = np.ma.masked_invalid([[_log_size(cell) for cell in row.cells] for row in rows])
        down, along = (np.ma.filled(sizes.var(axis), 0).sum() for axis in (0, 1))
        if down > _VARIANCE_RATIO * along:
            raise _unknown_packing(zone)
        if along < _VARIANCE_RATIO * down:
            self.notes.append(
                f"row {zone.number}: each line is read as a point, but could be a variable's block. "
                "If it is a point, add DATAPACKING=POINT to the zone."
            )


def _unknown_packing(zone: Zone) -> ValueError:
    return ValueError(
        f"row {zone.number}: the zone has no DATAPACKING, and its values look like blocks, one for each variable. "
        "Export it with DATAPACKING=POINT, or add that to the zone if the values do go point by point."
    )


def _log_size(cell: Cell) -> float:
    try:
        return math.log(abs(parse_number(str(cell))))
    except ValueError:  # 0, or no number
        return math.nan


def _values(line: str) -> list[str]:
    """The values in a line, where "3*0.5" stands for three, and "#" after a space starts a comment."""
    words = re.sub(r"\s#(?:\s.*)?$", "", line).replace(",", " ").split()
    if "*" not in line:
        return words
    values: list[str] = []
    for word in words:
        repeat = _REPEAT.fullmatch(word)
        times, value = (int(repeat[1]), repeat[2]) if repeat else (1, word)
        check_size(len(values) + times, MAX_ROWS, "values in a line")
        values += [value] * times
    return values


def _rewrapped(rows: Sequence[Row], width: int) -> list[Row]:
    """Group the values into points, ignoring line breaks. Each gets the number of the line on which it starts."""
    numbers = [row.number for row in rows for _ in row.cells]
    values = [cell for row in rows for cell in row.cells]
    return [Row(numbers[start], values[start : start + width]) for start in range(0, len(values), width)]
