"""Reading a file within a limit, and replacing one atomically."""

import os
import re
import secrets
import shutil
from contextlib import suppress
from pathlib import Path

from pyro_causal.errors import CausalError
from pyro_causal.tables.limits import require_within

_URL = re.compile(r"\s*[a-z][\w+]+://", re.IGNORECASE)


def as_path(path: object, argument: str) -> Path:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise CausalError(f"{argument} must be the path of a file, not {path!r}.")
    if isinstance(path, str) and _URL.match(path):
        # It is not repeated, since it may hold a password.
        raise CausalError(f"{argument} must be the path of a file on this machine, not a URL.")
    return Path(os.path.expanduser(path))


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        with path.open("rb") as file:
            require_within(str(path), os.fstat(file.fileno()).st_size, limit, "bytes")
            # A pipe has no size until it has been read.
            content = file.read(limit + 1)
    except (OSError, ValueError) as error:
        raise CausalError(
            f"Cannot read {path}: {_cause(error)}. Give the path of a file that you may read."
        ) from None
    require_within(str(path), len(content), limit, "bytes")
    return content


def replace_file(path: Path, content: bytes) -> None:
    """Whatever happens, `path` holds either what it held before or all of `content`."""
    try:
        target = Path(os.path.realpath(path))
        if target.exists() and not target.is_file():
            raise OSError("it is not an ordinary file")
        _write_and_rename(target, content)
    except (OSError, ValueError) as error:
        raise CausalError(
            f"Cannot write {path}: {_cause(error)}. Nothing was changed. Close any program that "
            "has it open, or choose a file in a folder that exists and has room."
        ) from None


def _write_and_rename(target: Path, content: bytes) -> None:
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            with suppress(OSError):
                shutil.copymode(target, draft)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _cause(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error)
