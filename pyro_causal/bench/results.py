"""The file of finished runs: a line of JSON for the settings, then one for each run."""

import json
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pyro_causal.bench.catalogue import Source
from pyro_causal.bench.run import Record
from pyro_causal.errors import CausalError

_FORMAT = {"format": "pyro-causal bench 1"}
_FIELDS = {"problem", "method", "seed", "digest", "checkpoints"}


def resume(path: Path, settings: dict[str, Any], sources: Iterable[Source]) -> list[Record]:
    """The runs that the file holds. It is made if it is missing, and a torn last line is cut."""
    header = _line(_FORMAT | settings)
    with _faults(path):
        if path.exists() and not path.is_file():
            raise OSError("it is not an ordinary file")
        content = path.read_bytes() if path.exists() else b""
        if header.startswith(content):
            path.write_bytes(header)
            return []
        *lines, torn = content.split(b"\n")
        _require_settings(path, _parsed(lines[0] if lines else b""), settings)
        records = [_record(path, number, line) for number, line in enumerate(lines[1:], 2)]
        _require_sources(path, records, sources)
        os.truncate(path, len(content) - len(torn))
    return records


def append(path: Path, record: Record) -> None:
    with _faults(path), path.open("ab") as file:
        file.write(_line(record))
        file.flush()
        os.fsync(file.fileno())


def _line(data: dict[str, Any]) -> bytes:
    return json.dumps(data).encode() + b"\n"


def _parsed(line: bytes) -> dict[str, Any]:
    try:
        data = json.loads(line)
    except (ValueError, RecursionError):
        return {}
    return data if isinstance(data, dict) else {}


def _record(path: Path, number: int, line: bytes) -> Record:
    record = _parsed(line)
    if not record.keys() >= _FIELDS:
        raise CausalError(f"Line {number} of {path} is damaged. Delete it, and its run is redone.")
    return record


def _require_settings(path: Path, stored: dict[str, Any], settings: dict[str, Any]) -> None:
    if stored.get("format") != _FORMAT["format"]:
        raise CausalError(f"{path} does not hold benchmark results. Choose another --output.")
    if changes := [
        f"{name} {stored.get(name)}, not {value}"
        for name, value in settings.items()
        if stored.get(name) != value
    ]:
        raise CausalError(
            f"{path} holds runs with {'; '.join(changes)}. Use the same settings, or choose "
            "another --output."
        )


def _require_sources(path: Path, records: list[Record], sources: Iterable[Source]) -> None:
    digests = {source.name: source.digest for source in sources}
    for record in records:
        if digests.get(record["problem"], record["digest"]) != record["digest"]:
            raise CausalError(
                f"{record['problem']} has changed since the runs in {path}. Restore it, or choose "
                "another --output."
            )


@contextmanager
def _faults(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise CausalError(
            f"Cannot keep results in {path}: {error.strerror or error}. Choose a file in a folder "
            "that exists and has room."
        ) from None
