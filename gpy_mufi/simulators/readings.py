"""Reading a run's results from its logs and files, which may be of any length."""

import json
import re
import statistics
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from gpy_mufi.checks import require_choice
from gpy_mufi.simulators.field import Field
from gpy_mufi.simulators.folders import Outputs, Written, require_inside
from gpy_mufi.simulators.meshes import read_field
from gpy_mufi.simulators.placeholders import Text, Value
from gpy_mufi.simulators.process import LOGS
from gpy_mufi.simulators.results import SimulatorError
from gpy_mufi.tables.decoding import BYTE_ORDER_MARKS, decode_text, without_colours
from gpy_mufi.tables.numerals import parse_number
from gpy_mufi.tables.solver_output import SolverOutput

_BLOCK = 1 << 23  # characters searched at a time, so that a log of gigabytes needs little memory
_OVERLAP = 1 << 16  # characters in the longest match that is certain to be found across two blocks
_TAIL_BYTES = 1 << 20  # read from a file's end at first: nearly always more than its last line
_MAX_QUOTED_LINES, _MAX_QUOTED_WIDTH = 5, 300  # how much of a log a message quotes

_KEYS = ("file", "column", "take", "pattern", "coordinates", "array", "component")
_NEEDS = {"coordinates": "column", "component": "array", "array": "file"}
_EXCLUDES = {"pattern": ("column", "coordinates", "array"), "array": ("column", "coordinates"), "coordinates": ["take"]}
# For each choice of `take`: the values that must be valid numbers, and how they are reduced to one.
_TAKES: dict[str, tuple[slice, Callable[[Sequence[float]], float]]] = {
    "last": (slice(-1, None), min),
    "first": (slice(1), min),
    "min": (slice(None), min),
    "max": (slice(None), max),
    "mean": (slice(None), statistics.fmean),
}


class ResultReader:
    """Reads one entry of `results`, such as `{"file": "forces.dat", "column": 2, "take": "max"}`."""

    def __init__(self, name: str, entry: object) -> None:
        self.name = name
        try:
            self._parse(entry)
        except ValueError as error:
            raise ValueError(f"results {name}: {error}") from None

    def _parse(self, entry: object) -> None:
        if not isinstance(entry, Mapping) or not entry:
            raise ValueError(f'it must be a table such as {{ file = "out.dat", column = 2 }}, not {entry!r}.')
        for key in entry:
            require_choice("key", key, _KEYS)
            if key in _NEEDS and _NEEDS[key] not in entry:
                raise ValueError(f"{key} needs {_NEEDS[key]} too. Add it.")
            for other in _EXCLUDES.get(key, ()):
                if other in entry:
                    raise ValueError(f"{key} and {other} do not go together. Keep one.")
        if "file" in entry:
            require_inside("file", entry["file"])
        elif "pattern" not in entry and "column" not in entry:
            raise ValueError("it needs a file, a column or a pattern. Add one.")
        self.entry = dict(sorted(entry.items()))
        self.file = Text(entry["file"], f"results {self.name}") if "file" in entry else None
        require_choice("take", entry.get("take", "last"), _TAKES)
        self._taken, self._reduce = _TAKES[entry.get("take", "last")]
        self._pattern = regex("pattern", entry["pattern"]) if "pattern" in entry else None
        if self._pattern and self._pattern.groups > 1:
            raise ValueError("pattern has several groups. Keep (...) around the number, and write the rest (?:...).")
        axes = entry.get("coordinates", 1)
        self._axes = list(axes) if isinstance(axes, list | tuple) else [axes]
        if not 1 <= len(self._axes) <= 3:
            raise ValueError(f"coordinates must be one to three columns, not {axes!r}.")
        for column in (entry.get("column", 1), *self._axes):
            if not (_is_count(column) or (isinstance(column, str) and column.strip())):
                raise ValueError(f"a column is a name, or a number counted from 1, not {column!r}.")
        if not _is_count(entry.get("component", 1)):
            raise ValueError(f"component is a number counted from 1, not {entry['component']!r}.")

    def read(self, outputs: Outputs, values: Mapping[str, Value]) -> float | Field:
        """Read the output, or raise a `SimulatorError` whose text completes the sentence "The command ..."."""
        logs = [Written(outputs.folder / name) for name in LOGS]
        sources = [outputs.find(self.file.fill(values))] if self.file else logs
        try:
            if self._pattern:
                return self._from_matches(self._pattern, sources)
            return self._from_mesh(sources[0]) if "array" in self.entry else self._from_table(sources[0])
        except ValueError as error:
            place = sources[0].path.relative_to(outputs.folder) if self.file else "what it printed"
            raise SimulatorError(f"gave no {self.name} in {place}: {str(error).rstrip('.')}") from None

    def _from_matches(self, pattern: re.Pattern[str], sources: Sequence[Written]) -> float:
        for source in sources:
            found = [match[pattern.groups] or "" for match in matches(pattern, *source)]
            if found:
                return self._reduce([parse_number(text.strip(" ,;()[]")) for text in found[self._taken]])
        raise ValueError(f"nothing matches '{pattern.pattern}'")

    def _from_table(self, source: Written) -> float | Field:
        text = read_text(source.path)
        old_lines = text.count("\n") - read_text(*source).count("\n") if source.start else 0  # the run only appended
        table = SolverOutput(text, skip=old_lines)
        if "column" not in self.entry and table.width > 1:
            raise ValueError(f"it has {table.width} columns. Set column to one of them")
        column = self.entry.get("column", 1)
        if "coordinates" in self.entry:
            return Field(table.read(column), np.transpose([table.read(axis) for axis in self._axes]))
        return self._reduce(table.read(column, self._taken))

    def _from_mesh(self, source: Written) -> float | Field:
        field = read_field(source.path, self.entry["array"], self.entry.get("component"))
        if not np.isfinite(field.values).all():
            raise ValueError(f"{self.entry['array']} holds NaN or infinity")
        return self._reduce(field.values[self._taken].tolist()) if "take" in self.entry else field


def _is_count(value: object) -> bool:
    return isinstance(value, int) and not isinstance(value, bool) and value >= 1


def regex(name: str, text: object) -> re.Pattern[str]:
    """Compile the regular expression given for the option `name`, so that ^ and $ match at each line."""
    if not isinstance(text, str) or not text:
        raise ValueError(f"{name} must be a regular expression, as a string that is not empty, not {text!r}.")
    try:
        return re.compile(text, re.MULTILINE)
    except re.error as error:
        raise ValueError(
            f"{name}: {text!r} is not a regular expression: {error}. Put \\ before a literal * + ? ( ) or [."
        ) from None


def read_text(path: Path, start: int = 0) -> str:
    """Read a file from the byte offset `start`, detect its encoding, and remove terminal colour codes."""
    with path.open("rb") as file:
        file.seek(start)
        data = file.read()
    try:
        return without_colours(decode_text(data))
    except ValueError:
        return data.decode("utf-8", "replace")


def _blocks(path: Path, start: int) -> Iterator[str]:
    if path.stat().st_size - start <= _BLOCK:
        yield read_text(path, start)
        return
    with path.open("rb") as raw:
        head = raw.read(4)
    encoding = next((name for mark, name in BYTE_ORDER_MARKS.items() if head.startswith(mark)), "utf-8")
    with path.open(encoding=encoding, errors="replace") as file:
        file.seek(start)
        while block := file.read(_BLOCK):
            yield without_colours(block + file.readline(_BLOCK))


def matches(pattern: re.Pattern[str], path: Path, start: int = 0) -> Iterator[re.Match[str]]:
    """Yield every match in a file from the byte offset `start`, once and in order."""
    text = ""
    position = 0
    for block in _blocks(path, start):
        text += block
        safe_end = max(0, len(text) - _OVERLAP)  # a match that starts later may run on into the next block
        for match in pattern.finditer(text, position):
            if match.start() >= safe_end:
                break
            position = match.end()
            yield match
        dropped = max(0, safe_end - _OVERLAP)  # the rest is kept as context for ^ and for lookbehinds
        text = text[dropped:]
        position = max(position, safe_end) - dropped
    yield from pattern.finditer(text, position)


def first_matching_line(pattern: re.Pattern[str], paths: Iterable[Path]) -> str | None:
    """Return the line on which the first match starts, shortened for a message, or None if nothing matches."""
    for path in paths:
        for match in matches(pattern, path):
            start = max(match.string.rfind("\n", 0, match.start()) + 1, match.start() - _MAX_QUOTED_WIDTH // 2)
            return match.string[start : start + _MAX_QUOTED_WIDTH].partition("\n")[0].strip()
    return None


def _tail(path: Path, start: int, length: int) -> str:
    skipped = max(0, path.stat().st_size - start - length) // 4 * 4  # to a character's boundary in any wide encoding
    return read_text(path, start + skipped).strip()


def last_log_lines(folder: Path) -> list[str]:
    """Return the last lines of a run's stderr for a message, or those of its stdout if stderr is empty."""
    for name in reversed(LOGS):
        if (folder / name).is_file() and (tail := _tail(folder / name, 0, _TAIL_BYTES)):
            return [line[:_MAX_QUOTED_WIDTH] for line in tail.splitlines()[-_MAX_QUOTED_LINES:]]
    return []


def read_answer(path: Path, start: int, whole_file: bool) -> object:
    """Parse the last line after the byte offset `start` as a number or as JSON.

    If that fails and `whole_file` is set, parse everything after `start` as JSON.
    """
    length = _TAIL_BYTES
    while "\n" not in (text := _tail(path, start, length)) and length < path.stat().st_size:
        length *= 8
    line = text.rpartition("\n")[2].strip()
    with suppress(ValueError):
        return parse_number(line)
    with suppress(ValueError, RecursionError):
        return json.loads(line)
    if whole_file and line.endswith(("}", "]")):
        try:
            return json.loads(read_text(path, start))
        except (ValueError, RecursionError) as error:
            raise SimulatorError(f"gave no readable result: {path.name} is not valid JSON. {error}") from None
    raise SimulatorError(f"gave no readable result: {line[:100]!r} is neither a finite number nor JSON")
