"""One study's rows: texts that are only ever appended, each with a checksum of all so far."""

from collections.abc import Sequence
from hashlib import sha256
from pathlib import Path
from typing import NamedTuple

from sqlalchemy import Connection, bindparam, select

from pyro_causal.checks import listing
from pyro_causal.errors import StorageError
from pyro_causal.storage.address import Address
from pyro_causal.storage.faults import damaged
from pyro_causal.storage.schema import ENTRIES, STUDIES, require_current

_IS_OURS = STUDIES.c.name == bindparam("ours")
_LENGTH = select(STUDIES.c.entries).where(_IS_OURS)
_LOCKED_LENGTH = _LENGTH.with_for_update()
_LENGTHEN = STUDIES.update().where(_IS_OURS)
_APPEND = ENTRIES.insert()
_FROM = (
    select(ENTRIES.c.body, ENTRIES.c.checksum)
    .where(ENTRIES.c.study == bindparam("ours"))
    .where(ENTRIES.c.position >= bindparam("first"))
    .order_by(ENTRIES.c.position)
)


# A body and its checksum. As a bare tuple it costs the garbage collector nothing.
Line = tuple[str, str]


class Mark(NamedTuple):
    """The last line that a reader has taken in."""

    position: int
    checksum: str


START = Mark(-1, "")


def create_if_absent(connection: Connection, address: Address, bodies: Sequence[str]) -> None:
    """For a transaction that restructures, since an absent row cannot be locked."""
    require_current(connection, address, hold=True)
    if not exists(connection, address):
        connection.execute(STUDIES.insert().values(name=address.study, entries=0))
        append(connection, address, START, bodies)


def exists(connection: Connection, address: Address) -> bool:
    return connection.scalar(_LENGTH, {"ours": address.study}) is not None


def read_after(connection: Connection, address: Address, known: Mark, lock: bool) -> list[Line]:
    """The lines that follow `known`. With `lock`, none is added until the transaction ends."""
    require_current(connection, address, hold=lock)
    ours = {"ours": address.study}
    length = connection.scalar(_LOCKED_LENGTH if lock else _LENGTH, ours)
    if length is None:
        url = "sqlite:///FILE" if isinstance(address.database, Path) else "URL"
        raise StorageError(
            f"{address.shown} holds no study named {address.study!r}. Its studies are: "
            f"{listing(connection.scalars(select(STUDIES.c.name).order_by(STUDIES.c.name)))}. "
            f"Name one as {url}?study=name."
        )
    if not isinstance(length, int) or length < 1:
        raise damaged(address, "its count of entries is garbled")
    position, checksum, lines = *known, list[Line]()
    with connection.execute(_FROM, ours | {"first": position}) as rows:
        if known != START and (rows.fetchone() or [None])[-1] != checksum:
            raise StorageError(
                f"{address.shown} was replaced or damaged after this study was opened. Nothing "
                "was changed. Load it again."
            )
        for body, stored in rows:
            position, checksum = position + 1, _chained(checksum, str(body))
            if checksum != stored:
                raise damaged(address, f"entry {position} does not match its checksum")
            lines.append((body, checksum))
    # Without the lock, a server may show lines that were added after the count was read.
    if position < length - 1 or (lock and position >= length):
        raise damaged(address, f"it has {position + 1} entries in place of {length}")
    return lines


def append(
    connection: Connection, address: Address, last: Mark, bodies: Sequence[str]
) -> list[Line]:
    checksum = last.checksum
    lines = [(body, checksum := _chained(checksum, body)) for body in bodies]
    rows = [
        {"study": address.study, "position": position, "body": line[0], "checksum": line[1]}
        for position, line in enumerate(lines, last.position + 1)
    ]
    if rows:
        connection.execute(_APPEND, rows)
        length = last.position + 1 + len(rows)
        connection.execute(_LENGTHEN, {"ours": address.study, "entries": length})
    return lines


def _chained(checksum: str, body: str) -> str:
    return sha256((checksum + body).encode()).hexdigest()[:16]
