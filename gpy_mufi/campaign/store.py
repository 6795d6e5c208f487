"""A ledger that is kept in step with its journal, across threads and processes."""

import contextlib
import threading
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path

from gpy_mufi.campaign.journal import Event, Journal
from gpy_mufi.campaign.ledger import Ledger
from gpy_mufi.simulators.field_store import restored, stored


class Store:
    """The ledger of the journal in a folder, or without a folder a ledger in memory. `start` begins an empty one.

    Reading takes no lock, and writing holds one only to append. Each event also says how many events its writer had
    seen. So where locks fail, all readers agree on which of two conflicting events counts, and the other writer tries
    again.
    """

    def __init__(self, folder: Path | None, start: Event | None) -> None:
        self.folder, self._mutex = folder, threading.RLock()
        self._journal = None if folder is None else Journal(folder)
        self._token, self._accepted = uuid.uuid4().hex[:8], 0
        events = self._new_events()
        if not events:
            if start is None:
                raise ValueError(f"The journal in {folder} is empty. Start the campaign again with its settings.")
            with self._locked():
                events = self._new_events() or self._write(start, seen=0)
        with self._errors_at(events[0][0]):
            self._ledger = Ledger(events[0][1])
        self._replay(events[1:])

    @contextlib.contextmanager
    def synced(self) -> Iterator[Ledger]:
        """The ledger, with everything that other processes have recorded. Other threads wait, so be brief."""
        with self._mutex:
            self._replay(self._new_events())
            yield self._ledger

    def latest(self) -> Ledger:
        """The up-to-date ledger itself. Other threads may change it, so read just one value from it."""
        with self.synced() as ledger:
            return ledger

    def snapshot(self) -> Ledger:
        with self.synced() as ledger:
            return ledger.snapshot()

    def record(self, decide: Callable[[Ledger], Event | None]) -> Event | None:
        """Record and return the event, if any, that `decide` makes. It is called again if another event comes first."""
        with self.synced() as ledger:
            while (event := decide(ledger)) is not None:
                seen, accepted = ledger.events, self._accepted
                with self._locked():
                    self._replay(self._new_events())
                    if ledger.events == seen:
                        self._replay(self._write(event, seen))
                if self._accepted > accepted:
                    break
            return event

    def _new_events(self) -> list[tuple[int, Event]]:
        return self._journal.read() if self._journal else []

    def _write(self, event: Event, seen: int) -> list[tuple[int, Event]]:
        event = {**event, "seen": seen, "by": self._token}
        if self._journal is None:
            return [(0, event)]
        if "outputs" in event:
            event["outputs"] = stored(event["outputs"], self._journal.file.parent)
        self._journal.append(event)
        return self._new_events()  # read back, so that the ledger matches the file even after an interruption

    def _locked(self) -> contextlib.AbstractContextManager[None]:
        return self._journal.locked() if self._journal else contextlib.nullcontext()

    @contextlib.contextmanager
    def _errors_at(self, line: int) -> Iterator[None]:
        try:
            yield
        except (ValueError, KeyError, TypeError, IndexError) as error:
            cause = f"{error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
            file = self._journal and self._journal.file
            raise ValueError(f"{file}, line {line}: {cause}. Fix the line, or restore the file.") from None

    def _replay(self, events: list[tuple[int, Event]]) -> None:
        for line, event in events:
            with self._errors_at(line):
                is_stale = event.get("seen", self._ledger.events) < self._ledger.events
                if is_stale and not self._ledger.can_follow(event):
                    continue
                if self._journal and "outputs" in event:
                    event["outputs"] = restored(event["outputs"], self._journal.file.parent)
                self._ledger.apply(event)
                self._accepted += event.get("by") == self._token
