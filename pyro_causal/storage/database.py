"""Transactions on a SQLite file or a PostgreSQL server."""

import os
import sqlite3
import time
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Literal

from sqlalchemy import URL, Connection, Engine, NullPool, create_engine, event, func, select
from sqlalchemy.exc import DBAPIError, SQLAlchemyError

from pyro_causal.errors import StorageError
from pyro_causal.storage.address import Address
from pyro_causal.storage.faults import SECONDS_TO_WAIT, damaged, explained, unusable

Access = Literal["read", "write", "restructure"]

# Any number that every release agrees on; this one spells "pyrocaus".
_STRUCTURE_LOCK = 0x7079726F63617573
# Python cannot see Ctrl-C while SQLite waits for a lock, so SQLite waits only this long at a time.
_SECONDS_AT_A_TIME = 0.1
_URL_FAULTS = (SQLAlchemyError, TypeError, ValueError)
_INSTALL = "Run pip install 'pyro-causal[postgresql]', and start the URL with postgresql://."
# Without these, a server that has gone silent is awaited for hours.
_NETWORK = {"connect_timeout": "15", "keepalives_idle": "30", "tcp_user_timeout": "60000"}
_SESSION = (
    f"SET lock_timeout = '{SECONDS_TO_WAIT}s'; "
    # A worker whose machine has vanished must not keep its lock.
    "SET idle_in_transaction_session_timeout = '10min'"
)


class Database:
    """With `may_create`, a missing file is made by the first transaction that restructures."""

    def __init__(self, address: Address, may_create: bool) -> None:
        self.address, place = address, address.database
        self._is_file = isinstance(place, Path)
        if isinstance(place, Path):
            _require_file(place, address, may_create)
            self._engine = _file_engine(place)
        else:
            self._engine = _server_engine(place, address)
        self._process = os.getpid()
        weakref.finalize(self, _close, self._engine, self._process)

    @contextmanager
    def transaction(self, access: Access) -> Iterator[Connection]:
        """All or nothing. On a server, a writer must still lock the rows that it depends on."""
        if self._process != os.getpid():
            # A forked worker must not talk over its parent's connection.
            self._engine.dispose(close=False)
            self._process = os.getpid()
        is_committing = False
        try:
            with self._connection() as connection, connection.begin():
                if self._is_file:
                    connection.exec_driver_sql("BEGIN" if access == "read" else "BEGIN IMMEDIATE")
                elif access == "restructure":
                    connection.execute(select(func.pg_advisory_xact_lock(_STRUCTURE_LOCK)))
                yield connection
                is_committing = access != "read"
        except DBAPIError as error:
            raise explained(error.orig or error, self.address, is_committing) from None
        except UnicodeDecodeError:
            raise damaged(self.address, "its tables are garbled") from None

    def _connection(self) -> Connection:
        try:
            return self._engine.connect()
        except _URL_FAULTS as error:
            if self._is_file or isinstance(error, DBAPIError):
                raise
            raise unusable(error, self.address) from None


def _require_file(path: Path, address: Address, may_create: bool) -> None:
    try:
        # In this order, since another worker may make the file at any moment.
        if path.exists():
            if not path.is_file():
                raise OSError("it is not an ordinary file")
            return
        if not may_create:
            raise StorageError(f"There is no study at {address.shown}. Check the path.")
        # SQLite makes it: closing a file of our own would drop another thread's lock on it.
        path.parent.stat()
        sqlite3.connect(path).close()
    except (OSError, sqlite3.Error) as error:
        raise StorageError(
            f"{address.shown} cannot be opened ({getattr(error, 'strerror', None) or error}). "
            "Give the path of a file, in a folder that exists and that you may write to."
        ) from None


def _patiently(step: Callable[..., Any], *arguments: object) -> Any:
    """Repeat a step of SQLite's until it gets its lock. One that finds it taken does nothing."""
    deadline = time.monotonic() + SECONDS_TO_WAIT
    while True:
        try:
            return step(*arguments)
        except sqlite3.OperationalError as error:
            is_busy = getattr(error, "sqlite_errorname", "").startswith("SQLITE_BUSY")
            if not is_busy or time.monotonic() > deadline:
                raise
        # SQLite does not always wait before it gives up.
        time.sleep(0.001)


class _PatientCursor(sqlite3.Cursor):
    def execute(self, *arguments: Any) -> Any:
        return _patiently(super().execute, *arguments)


class _PatientConnection(sqlite3.Connection):
    def cursor(self, factory: Any = _PatientCursor) -> Any:
        return super().cursor(factory)

    def commit(self) -> None:
        _patiently(super().commit)


def _file_engine(path: Path) -> Engine:
    def connect() -> sqlite3.Connection:
        return sqlite3.connect(
            # mode=rw keeps a file that was moved away from coming back empty.
            f"{path.as_uri()}?mode=rw",
            timeout=_SECONDS_AT_A_TIME,
            isolation_level=None,
            factory=_PatientConnection,
            uri=True,
        )

    # With no pool and the default journal, a study at rest is one closed file, safe to copy.
    engine = create_engine("sqlite://", creator=connect, poolclass=NullPool)

    @event.listens_for(engine, "connect")
    def configure(connection: sqlite3.Connection, _: object) -> None:
        # The first two survive power cuts. Without the third, a large change would wait for the
        # readers at every page, and not once, as it is committed.
        for setting in ("synchronous = EXTRA", "fullfsync = ON", "cache_spill = OFF"):
            connection.cursor().execute(f"PRAGMA {setting}")

    return engine


def _server_engine(url: URL, address: Address) -> Engine:
    driver = url.get_driver_name()
    if driver not in ("psycopg", "psycopg2"):
        raise StorageError(f"A study cannot be stored through the driver {driver!r}. {_INSTALL}")
    # The two take the same URLs, but psycopg2 ignores Ctrl-C while it waits for a lock.
    if find_spec("psycopg"):
        url = url.set(drivername="postgresql+psycopg")
    try:
        engine = create_engine(
            # Left to choose, a SQL_ASCII database would send bytes in place of text.
            url.set(query={**_NETWORK, **url.query, "client_encoding": "utf8"}),
            # A trial may take weeks, and no connection lasts that long.
            pool_pre_ping=True,
            pool_size=1,
            isolation_level="READ COMMITTED",
        )
    except ImportError:
        raise StorageError(f"The driver {driver!r} is not installed. {_INSTALL}") from None
    except _URL_FAULTS as error:
        raise unusable(error, address) from None

    @event.listens_for(engine, "connect")
    def limit_waiting(connection: Any, _: object) -> None:
        connection.cursor().execute(_SESSION)
        connection.commit()

    return engine


def _close(engine: Engine, process: int) -> None:
    engine.dispose(close=process == os.getpid())
