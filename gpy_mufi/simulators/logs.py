"""Searching a run's logs and files, which may be of any length."""

import json
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from gpy_mufi.simulators.process import LOGS
from gpy_mufi.simulators.results import SimulatorError
from gpy_mufi.tables.decoding import BYTE_ORDER_MARKS, decode_text, without_colours
from gpy_mufi.tables.numerals import parse_number

_BLOCK = 1 << 23  # characters searched at a time, so that a log of gigabytes needs little memory
_OVERLAP = 1 << 16  # characters in the longest match that is certain to be found across two blocks
_TAIL_BYTES = 1 << 20  # read from a file's end at first: nearly always more than its last line
_MAX_QUOTED_LINES, _MAX_QUOTED_WIDTH = 5, 300  # how much of a log a message quotes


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
