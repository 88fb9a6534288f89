"""A recommendation as a JSON file."""

import json
import re
from collections.abc import Mapping
from contextlib import suppress
from hashlib import sha256
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pyro_causal.errors import CausalError, Conflict, StorageError
from pyro_causal.estimate import UNBOUNDED, Estimate
from pyro_causal.graph.scope import Stage
from pyro_causal.policies.features import Axis, GridAxis, Labels, OrdinalAxis, Quantity, RankedAxis
from pyro_causal.policies.merit import Merit, Penalty, Risk
from pyro_causal.policies.network import Coding, Curve, Formula, Input, Network, Node
from pyro_causal.policies.policy import FrozenPolicy
from pyro_causal.policies.rules import Constant, Maximum, RestrictedMaximum
from pyro_causal.policies.surface import Bumps, Surface, Trend
from pyro_causal.problem.domains import Domain
from pyro_causal.problem.region import Region
from pyro_causal.problem.values import kind_of
from pyro_causal.storage.faults import too_new
from pyro_causal.storage.plain import (
    LATER_DOMAINS,
    Data,
    as_text,
    domain_data,
    domain_from,
    estimate_data,
    estimate_from,
    scope_data,
)
from pyro_causal.tables.disk import as_path, read_bytes, replace_file

# A new kind of part, or a change that an older release would misread, needs the next version.
FORMAT, VERSION = "pyro-causal policy", 6
MOST_BYTES = 500_000_000

# The keys are listed, so that a field that is added to a class does not change the format.
_KINDS: dict[str, tuple[type, tuple[str, ...]]] = {
    "stage": (Stage, ("actions", "contexts", "earlier")),
    "constant": (Constant, ("stage", "levels")),
    "maximum": (
        Maximum,
        ("stage", "inputs", "axes", "merit", "starts", "taken", "radius", "rounds"),
    ),
    "quantity": (Quantity, ("centre", "spread")),
    "labels": (Labels, ("labels",)),
    "axis": (Axis, ("domain",)),
    "ranked_axis": (RankedAxis, ("domain",)),
    "merit": (Merit, ("reward", "penalties", "risk")),
    "penalty": (Penalty, ("excess", "threshold", "stiffness")),
    "risk": (Risk, ("places", "failed", "reward", "same_place", "reach")),
    "surface": (Surface, ("level", "parts")),
    "bumps": (Bumps, ("profile", "lengthscales", "warp", "centres", "weights")),
    "trend": (Trend, ("lines", "weights")),
    "network": (Network, ("inputs", "nodes", "weights")),
    "input": (
        Input,
        ("start", "is_drawn_in", "matrix", "offset", "link", "centre", "spread"),
    ),
    "node": (Node, ("reads", "curves", "noise", "codes")),
    "curve": (Curve, ("level", "slopes", "square", "lengthscales", "centres", "weights")),
    "formula": (Formula, ("text", "names", "inputs", "output", "worst")),
    "coding": (Coding, ("labels", "centre", "spread", "is_log")),
    "ordinal_axis": (OrdinalAxis, ("domain",)),
    "grid_axis": (GridAxis, ("domain",)),
    "restricted_maximum": (
        RestrictedMaximum,
        ("stage", "inputs", "axes", "merit", "starts", "taken", "radius", "rounds", "regions"),
    ),
    "region": (Region, ("names", "domains", "rules", "anchors", "is_listed")),
}
# A file gets the first version that has all its kinds, so that older releases read what they can.
_FIRST_VERSIONS = {"trend": 2, "network": 3, "ranked_axis": 4, "formula": 5}
_FIRST_VERSIONS |= dict.fromkeys(("region", *LATER_DOMAINS), 6)
_NAMES = {kind: name for name, (kind, _) in _KINDS.items()}


class Saved(NamedTuple):
    """`kinds` holds the kind that each context had in the trials."""

    policy: FrozenPolicy
    value: Estimate
    constraints: Mapping[str, Estimate]
    kinds: Mapping[str, str]
    remaining: Estimate
    gain: Estimate | None = None


def write_policy(saved: Saved, path: object) -> None:
    content = {
        "scope": scope_data(saved.policy.scope),
        "value": estimate_data(saved.value),
        "constraints": {name: estimate_data(mean) for name, mean in saved.constraints.items()},
        "contexts": {name: _context_data(kind) for name, kind in saved.kinds.items()},
        "rules": _data(saved.policy.rules),
    }
    content |= {} if saved.remaining == UNBOUNDED else {"remaining": estimate_data(saved.remaining)}
    content |= {} if saved.gain is None else {"gain": estimate_data(saved.gain)}
    version = _version_for(content["rules"])
    document = {"format": FORMAT, "version": version, "checksum": _checksum(content), **content}
    target = as_path(path, "path")
    if _holds_something_else(target):
        raise Conflict(f"{target} exists, and is not a policy. Choose another file, or remove it.")
    if len(text := f"{as_text(document)}\n".encode()) > MOST_BYTES:
        raise StorageError(
            f"The policy takes {len(text):,} bytes, and at most {MOST_BYTES:,} can be loaded, so "
            f"{target} was left as it is. Keep the study instead, or use narrower contexts."
        )
    replace_file(target, text)


def read_policy(path: object) -> Saved:
    file = as_path(path, "path")
    try:
        text = read_bytes(file, MOST_BYTES)
    except CausalError as error:
        raise StorageError(str(error)) from None
    try:
        content = json.loads(text)
        if content.pop("format") != FORMAT:
            raise ValueError
        if (version := content.pop("version")) > VERSION:
            raise too_new(file, version, VERSION)
        if content.pop("checksum") != _checksum(content):
            raise ValueError
        constraints = {name: estimate_from(mean) for name, mean in content["constraints"].items()}
        policy = FrozenPolicy(_part(content["rules"]))
        kinds = {name: _context_from(data) for name, data in content["contexts"].items()}
        remaining = estimate_from(content["remaining"]) if "remaining" in content else UNBOUNDED
        gain = estimate_from(content["gain"]) if "gain" in content else None
        return Saved(policy, estimate_from(content["value"]), constraints, kinds, remaining, gain)
    except StorageError:
        raise
    except (CausalError, ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise StorageError(
            f"{file} is damaged, or is not a saved policy. Check the path, or save the study's "
            "recommendation again."
        ) from None


def _version_for(data: Any) -> int:
    if isinstance(data, dict) and data["kind"] != "array":
        return max(_FIRST_VERSIONS.get(data["kind"], 1), _version_for([*data.values()]))
    return max(map(_version_for, data), default=1) if isinstance(data, list) else 1


def _holds_something_else(path: Path) -> bool:
    """Such as the study itself, or the only copy of a spreadsheet."""
    with suppress(OSError, ValueError):
        if path.is_file():
            with path.open("rb") as file:
                start = file.read(1000)
            return bool(start) and f'"{FORMAT}"'.encode() not in start
    return False


def _context_data(kind: str) -> Data:
    """`kind` is worded for messages, and those words are free to change."""
    if length := re.search(r"\d+", kind):
        return {"kind": "vector", "length": int(length[0])}
    return {"kind": "text" if kind == kind_of("") else "number"}


def _context_from(data: Data) -> str:
    if data["kind"] == "vector":
        return kind_of((0.0,) * data["length"])
    return kind_of("" if data["kind"] == "text" else 0.0)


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
        name = _NAMES[type(part)]
        return {"kind": name} | {key: _data(getattr(part, key)) for key in _KINDS[name][1]}
    return part


def _part(data: Any) -> Any:
    if isinstance(data, list):
        return tuple(map(_part, data))
    if not isinstance(data, dict):
        return data
    if data["kind"] == "array":
        return np.array(data["numbers"], dtype=float)
    if data["kind"] in _KINDS:
        kind, keys = _KINDS[data["kind"]]
        return kind(**{key: _part(data[key]) for key in keys})
    return domain_from(data)
