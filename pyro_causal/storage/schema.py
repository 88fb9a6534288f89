"""The tables, their format version, and the way from each version to the next."""

from collections.abc import Callable
from pathlib import Path

from sqlalchemy import Column, Connection, Integer, MetaData, Table, Text, inspect, select

from pyro_causal.checks import listing
from pyro_causal.errors import Conflict, StorageError
from pyro_causal.storage.address import Address
from pyro_causal.storage.database import Database
from pyro_causal.storage.faults import damaged, too_new

_TABLES = MetaData()
# This one table keeps its shape in every version.
FORMAT = Table("pyro_causal_format", _TABLES, Column("version", Integer, nullable=False))
STUDIES = Table(
    "pyro_causal_studies",
    _TABLES,
    Column("name", Text, primary_key=True),
    Column("entries", Integer, nullable=False),
)
ENTRIES = Table(
    "pyro_causal_entries",
    _TABLES,
    Column("study", Text, primary_key=True),
    Column("position", Integer, primary_key=True, autoincrement=False),
    Column("body", Text, nullable=False),
    Column("checksum", Text, nullable=False),
)

# The first takes version 1 to 2, and so on. Any change to the tables adds one, and none is ever
# edited. Entries have versions of their own, in versions.py.
MIGRATIONS: list[Callable[[Connection], None]] = []

_VERSION = select(FORMAT.c.version)
_HELD_VERSION = _VERSION.with_for_update(read=True)


def current_version() -> int:
    return 1 + len(MIGRATIONS)


def prepare(database: Database, may_create: bool) -> None:
    """Make the tables or bring them up to date, in one transaction."""
    with database.transaction("read") as connection:
        version = _stored_version(connection, database.address)
    if version == current_version():
        return
    if version is None and not may_create:
        raise StorageError(f"{database.address.shown} holds no study. Check the path or the URL.")
    with database.transaction("restructure") as connection:
        # Another worker may have got here first.
        version = _stored_version(connection, database.address)
        if version is None:
            _refuse_foreign(connection, database.address)
            _TABLES.create_all(connection, checkfirst=False)
            connection.execute(FORMAT.insert().values(version=current_version()))
            return
        # This waits for the writers, which hold the row, and keeps new ones out.
        connection.execute(FORMAT.update().values(version=current_version()))
        for migrate in MIGRATIONS[version - 1 :]:
            migrate(connection)


def require_current(connection: Connection, address: Address, hold: bool) -> None:
    """A later release may migrate the database while this one still works on it."""
    if _version(connection, address, hold) != current_version():
        raise damaged(address, "it was replaced by one of an older format; load it again")


def _refuse_foreign(connection: Connection, address: Address) -> None:
    """A server's database is meant to be shared, but a file with other tables is a wrong path."""
    if isinstance(address.database, Path) and (tables := inspect(connection).get_table_names()):
        raise Conflict(
            f"{address.shown} is a database that holds no study, with the tables "
            f"{listing(tables)}. Nothing was changed. Choose another file."
        )


def _stored_version(connection: Connection, address: Address) -> int | None:
    return _version(connection, address) if inspect(connection).has_table(FORMAT.name) else None


def _version(connection: Connection, address: Address, hold: bool = False) -> int:
    found = connection.scalars(_HELD_VERSION if hold else _VERSION).all()
    if len(found) != 1 or not isinstance(found[0], int) or found[0] < 1:
        raise damaged(address, "it has no format version")
    if found[0] > current_version():
        raise too_new(address.shown, found[0], current_version())
    return found[0]
