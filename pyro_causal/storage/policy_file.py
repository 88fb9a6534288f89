"""A recommendation as a JSON file. The fields of the classes in `_KINDS` are its format."""

import dataclasses
import json
from collections.abc import Mapping
from contextlib import suppress
from hashlib import sha256
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pyro_causal.errors import CausalError, StorageError
from pyro_causal.estimate import Estimate
from pyro_causal.graph.scope import Stage
from pyro_causal.policies.features import Axis, Labels, Quantity
from pyro_causal.policies.merit import Merit, Penalty, Risk
from pyro_causal.policies.policy import FrozenPolicy
from pyro_causal.policies.rules import Constant, Maximum
from pyro_causal.policies.surface import Bumps, Surface
from pyro_causal.problem.domains import Domain
from pyro_causal.storage.plain import (
    Data,
    as_text,
    domain_data,
    domain_from,
    estimate_data,
    estimate_from,
    scope_data,
)
from pyro_causal.tables.disk import as_path, read_bytes, replace_file

FORMAT, VERSION = "pyro-causal policy", 1
MOST_BYTES = 500_000_000

_KINDS: dict[str, Any] = {
    "stage": Stage,
    "constant": Constant,
    "maximum": Maximum,
    "quantity": Quantity,
    "labels": Labels,
    "axis": Axis,
    "merit": Merit,
    "penalty": Penalty,
    "risk": Risk,
    "surface": Surface,
    "bumps": Bumps,
}
_NAMES = {kind: name for name, kind in _KINDS.items()}


class Saved(NamedTuple):
    """`kinds` holds the kind that each context had in the trials."""

    policy: FrozenPolicy
    value: Estimate
    constraints: Mapping[str, Estimate]
    kinds: Mapping[str, str]


def write_policy(saved: Saved, path: object) -> None:
    content = {
        "scope": scope_data(saved.policy.scope),
        "value": estimate_data(saved.value),
        "constraints": {name: estimate_data(mean) for name, mean in saved.constraints.items()},
        "contexts": dict(saved.kinds),
        "rules": _data(saved.policy.rules),
    }
    document = {"format": FORMAT, "version": VERSION, "checksum": _checksum(content), **content}
    target = as_path(path, "path")
    with suppress(OSError, ValueError):
        if target.is_file() and _starts_with(target, b"SQLite format 3"):
            raise CausalError(f"{target} is a database, perhaps a study. Choose another file.")
    replace_file(target, f"{as_text(document)}\n".encode())


def read_policy(path: object) -> Saved:
    file = as_path(path, "path")
    text = read_bytes(file, MOST_BYTES)
    try:
        content = json.loads(text)
        if content.pop("format") != FORMAT:
            raise ValueError
        if (version := content.pop("version")) > VERSION:
            raise StorageError(
                f"{file} has format version {version}, which is newer than this release reads "
                f"({VERSION}). Upgrade pyro-causal."
            )
        if content.pop("checksum") != _checksum(content):
            raise ValueError
        constraints = {name: estimate_from(mean) for name, mean in content["constraints"].items()}
        policy = FrozenPolicy(_part(content["rules"]))
        return Saved(policy, estimate_from(content["value"]), constraints, content["contexts"])
    except StorageError:
        raise
    except (CausalError, ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise StorageError(
            f"{file} is damaged, or is not a saved policy. Check the path, or save the study's "
            "recommendation again."
        ) from None


def _starts_with(path: Path, mark: bytes) -> bool:
    with path.open("rb") as file:
        return file.read(len(mark)) == mark


def _checksum(content: Data) -> str:
    """Of the content and not of its layout, so that indenting the file does no harm."""
    return sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:16]


def _data(part: Any) -> Any:
    if isinstance(part, np.ndarray):
        return {"kind": "array", "numbers": part.astype(float).tolist()}
    if isinstance(part, tuple):
        return [_data(item) for item in part]
    if isinstance(part, Domain):
        return domain_data(part)
    if type(part) in _NAMES:
        fields = {
            field.name: _data(getattr(part, field.name)) for field in dataclasses.fields(part)
        }
        return {"kind": _NAMES[type(part)], **fields}
    return part


def _part(data: Any) -> Any:
    if isinstance(data, list):
        return tuple(map(_part, data))
    if not isinstance(data, dict):
        return data
    if data["kind"] == "array":
        return np.array(data["numbers"], dtype=float)
    if data["kind"] in _KINDS:
        return _KINDS[data["kind"]](**{key: _part(v) for key, v in data.items() if key != "kind"})
    return domain_from(data)
