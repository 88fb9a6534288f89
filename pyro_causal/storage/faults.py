"""What went wrong in a database, in words that say what to do."""

from pyro_causal.errors import StorageError
from pyro_causal.storage.address import Address

SECONDS_TO_WAIT = 120

_FULL = "cannot be written", "Free some space on its disk, and try again."
_BUSY = (
    f"was locked for {SECONDS_TO_WAIT} seconds",
    "Close the program that holds it, or try again.",
)
_FORBIDDEN = "may not be written", "Check its permissions, or work on a copy."
_ABSENT = "cannot be opened", "Check that it is a file that you may use, in a folder that exists."
_UNREACHABLE = "cannot be reached", "Check the URL, the server and the network, and try again."
_ENCODING = "cannot hold this text", "Use a database whose encoding is UTF8."
_DAMAGED = "is damaged, or is not a study", "Check the path, or restore a backup."

# By the start of SQLite's name for the error, or of PostgreSQL's SQLSTATE.
_FAULTS = {
    ("SQLITE_FULL", "SQLITE_IOERR", "53100", "58"): _FULL,
    ("SQLITE_BUSY", "SQLITE_LOCKED", "55P03"): _BUSY,
    ("SQLITE_READONLY", "SQLITE_PERM", "42501", "25006"): _FORBIDDEN,
    ("SQLITE_CANTOPEN",): _ABSENT,
    ("22021", "22P05"): _ENCODING,
    ("08", "25P03", "28", "3D", "53", "57"): _UNREACHABLE,
}


def explained(error: BaseException, address: Address, while_committing: bool) -> StorageError:
    """`error` is the driver's own."""
    code = next(
        filter(None, (getattr(error, n, "") for n in ("sqlite_errorname", "sqlstate", "pgcode"))),
        "",
    )
    # A driver that gets no answer from its server has no code to report.
    is_silence = not code and type(error).__module__.startswith("psycopg")
    otherwise = _UNREACHABLE if is_silence else _DAMAGED
    fault = next((fault for codes, fault in _FAULTS.items() if code.startswith(codes)), otherwise)
    detail = _detail(error, address)
    if while_committing and fault is _UNREACHABLE:
        return StorageError(
            f"The connection to {address.shown} was lost ({detail}) as a change was being "
            "confirmed. It is stored wholly or not at all: look at the study before you repeat it."
        )
    return _error(address, fault, detail)


def unusable(error: Exception, address: Address) -> StorageError:
    """For a URL that SQLAlchemy or the driver rejects before it tries the server."""
    return _error(address, _UNREACHABLE, _detail(error, address))


def damaged(address: Address, detail: str) -> StorageError:
    return _error(address, _DAMAGED, detail)


def too_new(place: object, found: object, known: int) -> StorageError:
    return StorageError(
        f"{place} has format version {found}, which is newer than this release reads ({known}). "
        "Nothing was changed. Upgrade pyro-causal."
    )


def _detail(error: BaseException, address: Address) -> str:
    return address.without_secrets(str(error)).strip().partition("\n")[0][:300]


def _error(address: Address, fault: tuple[str, str], detail: str) -> StorageError:
    return StorageError(f"{address.shown} {fault[0]} ({detail}). Nothing was changed. {fault[1]}")
