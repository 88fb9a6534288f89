"""The journal of a study that workers share through a database."""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

from pyro_causal.errors import CausalError
from pyro_causal.storage import log
from pyro_causal.storage.address import address_of
from pyro_causal.storage.database import Database
from pyro_causal.storage.definition import Definition
from pyro_causal.storage.entries import Entry, entry_from, text_of
from pyro_causal.storage.faults import damaged, too_new
from pyro_causal.storage.journal import Journal, Kept
from pyro_causal.storage.schema import prepare
from pyro_causal.storage.versions import TooNew

_Read = TypeVar("_Read")

# A decision that took longer is made again without the lock, in case a refit is due.
_SECONDS_UNDER_LOCK, _MOST_REHEARSALS = 1.0, 3


class StoredJournal(Journal):
    """Opens the study at `storage`. If there is none, `new` and `first` start it.

    Nothing is applied until `follow` is called.
    """

    definition: Definition

    def __init__(
        self, storage: object, new: Definition | None = None, first: Sequence[Entry] = ()
    ) -> None:
        self.address = address_of(storage)
        bodies = [] if new is None else [new.to_text(), *map(text_of, first)]
        self._database = Database(self.address, may_create=new is not None)
        self._mutex, self._is_deciding = threading.RLock(), False
        prepare(self._database, may_create=new is not None)
        with self._database.transaction("read") as connection:
            is_wanted = new is not None and not log.exists(connection, self.address)
        if is_wanted:
            with self._database.transaction("restructure") as connection:
                log.create_if_absent(connection, self.address, bodies)
        with self._database.transaction("read") as connection:
            (body, checksum), *self._unapplied = log.read_after(
                connection, self.address, log.START, lock=False
            )
        self.definition = self._parsed(0, body, Definition.from_text)
        self._last = log.Mark(0, checksum)
        self.identity = self.definition.identity

    def follow(self, apply: Callable[[Entry], None]) -> None:
        self._apply = apply
        self._absorb(self._unapplied)
        self._unapplied = []

    def catch_up(self) -> None:
        with self._mutex:
            if not self._is_deciding:
                self._read()

    def change(self, decide: Callable[[], Sequence[Kept]], is_slow: bool = False) -> Sequence[Kept]:
        with self._deciding():
            entries = self._rehearsed(decide) if is_slow else None
            if entries is not None and not entries:
                return entries
            with self._database.transaction("write") as connection:
                news = log.read_after(connection, self.address, self._last, lock=True)
                self._absorb(news)
                if news or entries is None:
                    entries = decide()
                lines = log.append(connection, self.address, self._last, [*map(text_of, entries)])
            # Memory is fed from the stored text, so it cannot differ from a study that is loaded.
            self._absorb(lines)
            return entries

    def _rehearsed(self, decide: Callable[[], Sequence[Kept]]) -> Sequence[Kept]:
        self._read()
        for rehearsal in range(1, _MOST_REHEARSALS + 1):
            start, entries = time.monotonic(), decide()
            was_quick = time.monotonic() - start < _SECONDS_UNDER_LOCK
            if was_quick or rehearsal == _MOST_REHEARSALS or not self._read():
                break
        return entries

    def _read(self) -> bool:
        with self._database.transaction("read") as connection:
            news = log.read_after(connection, self.address, self._last, lock=False)
        self._absorb(news)
        return bool(news)

    def _absorb(self, lines: Sequence[log.Line]) -> None:
        for position, (body, checksum) in enumerate(lines, self._last.position + 1):
            self._apply(self._parsed(position, body, entry_from))
            self._last = log.Mark(position, checksum)

    def _parsed(self, position: int, body: str, parse: Callable[[str], _Read]) -> _Read:
        try:
            return parse(body)
        except TooNew as error:
            raise too_new(self.address.shown, *error.args) from None
        except (CausalError, ValueError, LookupError, TypeError) as error:
            raise damaged(self.address, f"entry {position} cannot be read: {error}") from None

    @contextmanager
    def _deciding(self) -> Iterator[None]:
        with self._mutex:
            self._is_deciding = True
            try:
                yield
            finally:
                self._is_deciding = False
