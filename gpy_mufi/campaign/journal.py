"""The journal: an append-only file with one JSON event on each line. `docs/journal.md` describes the format."""

import contextlib
import json
import os
import re
import sys
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from filelock import FileLock

FORMAT = 1
FILE_NAME = "journal.jsonl"
_WHOLE = re.compile(rb'"time": "[^"]*".*}')  # how a line ends that was written in full, and damaged later

Event = dict[str, Any]


class Journal:
    """One folder's journal. Hold `lock` while reading and appending, and read before appending."""

    def __init__(self, folder: Path) -> None:
        self.file = folder / FILE_NAME
        self.lock = FileLock(folder / ".journal.lock")
        self._end, self._lines, self._open_line = 0, 0, False

    def read(self) -> list[tuple[int, Event]]:
        """The events since the last read, with their line numbers.

        A last line that is cut short was never acknowledged to anyone. It is ignored, and the next event replaces it.
        """
        if not self._end and not self.file.exists():
            return []
        with self.file.open("rb") as file:
            if os.fstat(file.fileno()).st_size < self._end:
                raise ValueError(f"{self.file} has shrunk since it was read. Open the campaign again.")
            file.seek(self._end)
            lines = file.read().splitlines(keepends=True)
        events = []
        end, number, open_line = self._end, self._lines, self._open_line
        for index, line in enumerate(lines, 1):
            number += not open_line
            if line.strip():
                try:
                    events.append((number, self._parse(line, number)))
                except _DamagedError:
                    if index == len(lines) and not _WHOLE.search(line) and (end or line.lstrip(b"\0")[:1] in b"{"):
                        number -= not open_line
                        break
                    raise ValueError(
                        f"{self.file}, line {number}: this is not a journal event in UTF-8. Mend the line, or restore "
                        "the file from a copy."
                    ) from None
            end, open_line = end + len(line), not line.endswith((b"\n", b"\r"))
        self._end, self._lines, self._open_line = end, number, open_line
        return events

    def _parse(self, line: bytes, number: int) -> Event:
        try:
            event = json.loads(line.decode("utf-8-sig"))
        except (ValueError, RecursionError):
            raise _DamagedError from None
        if isinstance(event, dict) and isinstance(event.get("format"), int) and event["format"] > FORMAT:
            raise ValueError(
                f"{self.file} has the newer format {event['format']}, and this version reads up to {FORMAT}. "
                "Upgrade gpy-mufi."
            )
        if not isinstance(event, dict) or "event" not in event:
            raise ValueError(f"{self.file}, line {number}: this is not a journal event. Remove or mend the line.")
        return event

    def append(self, event: Event) -> None:
        """Return only once the event is on the disk. If that fails, the journal is as it was."""
        text = json.dumps(event | {"time": datetime.now(UTC).isoformat(timespec="seconds")}, allow_nan=False)
        data = ("\n" * self._open_line + text + "\n").encode()
        with self.file.open("ab", buffering=0) as file:
            try:
                file.truncate(self._end)
                rest = data
                while rest:
                    rest = rest[file.write(rest) :]
                os.fsync(file.fileno())
            except OSError as error:
                with contextlib.suppress(OSError):
                    file.truncate(self._end)
                message = (
                    f"Cannot write to {self.file} ({error.strerror}). Make room and carry on. Not recorded: {text}"
                )
                raise OSError(error.errno, message[:1000]) from None
        if not self._end and sys.platform != "win32":  # a new file survives a power cut once its folder is synced too
            descriptor = os.open(self.file.parent, os.O_RDONLY)
            with contextlib.suppress(OSError):
                os.fsync(descriptor)
            os.close(descriptor)


class _DamagedError(Exception):
    pass
