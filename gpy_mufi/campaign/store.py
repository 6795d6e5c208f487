"""A ledger that is kept in step with its journal, across threads and processes."""

import contextlib
import os
import threading
from collections.abc import Iterator
from pathlib import Path

from gpy_mufi.campaign.journal import Event, Journal
from gpy_mufi.campaign.ledger import Ledger


class Store:
    """The `ledger` of the journal in a folder, which `start` begins if it is empty. Without a folder, in memory."""

    def __init__(self, folder: Path | None, start: Event | None) -> None:
        self._journal, self._mutex = None if folder is None else Journal(folder), threading.RLock()
        with self._locked():
            events = self._news()
            if not events:
                if start is None:
                    raise ValueError(f"The journal in {folder} is empty. Start the campaign again with its settings.")
                events = self._write(start)
            with self._reading(events[0][0]):
                self.ledger = Ledger(events[0][1])
            self._replay(events[1:])

    @contextlib.contextmanager
    def synced(self) -> Iterator[Ledger]:
        """Sole access, with everything that other processes have recorded."""
        with self._locked():
            self._replay(self._news())
            yield self.ledger

    def record(self, event: Event) -> None:
        """Call this inside `synced`."""
        self._replay(self._write(event))

    def _news(self) -> list[tuple[int, Event]]:
        return self._journal.read() if self._journal else []

    def _write(self, event: Event) -> list[tuple[int, Event]]:
        if self._journal is None:
            return [(0, event)]
        self._journal.append(event)
        return self._news()  # read back, so that no interruption can part the state from the file

    def _locked(self) -> contextlib.ExitStack:
        stack = contextlib.ExitStack()
        stack.enter_context(self._mutex)
        if self._journal and os.access(self._journal.file.parent, os.W_OK):  # an archive can still be read
            stack.enter_context(self._journal.lock)
        return stack

    @contextlib.contextmanager
    def _reading(self, line: int) -> Iterator[None]:
        try:
            yield
        except (ValueError, KeyError, TypeError, IndexError) as error:
            cause = f"{error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
            file = self._journal and self._journal.file
            raise ValueError(f"{file}, line {line}: {cause}. Mend the line, or restore the file.") from None

    def _replay(self, events: list[tuple[int, Event]]) -> None:
        for line, event in events:
            with self._reading(line):
                self.ledger.apply(event)
