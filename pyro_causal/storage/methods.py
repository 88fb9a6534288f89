"""A method as plain data: its name, or the fields of its built-in parts.

Only the public names of `pyro_causal.methods` and Pyro's kernels are ever looked up, so stored
text cannot name code to run, and lasts as long as the public names and keywords do. Of a user's
own part, just the name is kept.
"""

import dataclasses
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

from pyro_causal.errors import CausalError, StorageError
from pyro_causal.graph.scope import Scope
from pyro_causal.problem.values import plain
from pyro_causal.storage.plain import scope_data, scope_from


def method_data(part: Any) -> Any:
    if part is None or isinstance(part, str):
        return part
    if isinstance(part, numbers.Real) or hasattr(part, "dtype"):
        return plain("a setting", part)
    if name := next((name for name, kind in _parts().items() if type(part) is kind), None):
        fields = {f.name: getattr(part, f.name) for f in dataclasses.fields(part) if f.init}
        if fields.get("scopes") is not None:
            fields["scopes"] = [Scope(scope) for scope in fields["scopes"]]
        return {"part": name, "fields": {key: method_data(v) for key, v in fields.items()}}
    if isinstance(part, Scope):
        return {"scope": scope_data(part)}
    if isinstance(part, list | tuple):
        return [method_data(item) for item in part]
    for kernel_name, kernel in _kernels().items():
        if part is kernel:
            return {"kernel": kernel_name}
    return {"own": getattr(part, "__name__", type(part).__name__)}


def method_from(data: Any) -> Any:
    if own := own_parts(data):
        raise needs_own(own)
    if isinstance(data, list):
        return [method_from(item) for item in data]
    if not isinstance(data, dict):
        return data
    if "scope" in data:
        return scope_from(data["scope"])
    try:
        if "kernel" in data:
            return _kernels()[data["kernel"]]
        return _parts()[data["part"]](**{key: method_from(v) for key, v in data["fields"].items()})
    except (KeyError, TypeError):
        raise StorageError(
            f"The study's method has {describe_method(data)}, which this release does not know. "
            "Upgrade pyro-causal."
        ) from None


def own_parts(data: Any) -> list[str]:
    if not isinstance(data, dict):
        return []
    if "own" in data:
        return [data["own"]]
    return [name for field in data.get("fields", {}).values() for name in own_parts(field)]


def needs_own(names: Iterable[str]) -> CausalError:
    return CausalError(
        f"The study's method has your own {', '.join(names)}, and code is never stored. Pass the "
        "method again, as in Study.load(storage, method=...)."
    )


def is_same_method(stored: Any, given: Any) -> bool:
    """A field that was added after the study was `stored` counts as having had its default."""
    if not (isinstance(stored, dict) and isinstance(given, dict) and "part" in stored):
        return bool(stored == given)
    if stored["part"] != given.get("part"):
        return False
    ours, theirs = method_data(_parts()[stored["part"]]())["fields"], given["fields"]
    ours |= stored["fields"]
    return ours.keys() == theirs.keys() and all(is_same_method(ours[k], theirs[k]) for k in ours)


def describe_method(data: Any) -> str:
    if not isinstance(data, dict):
        is_list = isinstance(data, list)
        return f"[{', '.join(map(describe_method, data))}]" if is_list else repr(data)
    if "part" in data:
        fields = (f"{key}={describe_method(value)}" for key, value in data["fields"].items())
        return f"{data['part']}({', '.join(fields)})"
    return str(scope_from(data["scope"]) if "scope" in data else data.get("own") or data["kernel"])


def _parts() -> Mapping[str, Any]:
    from pyro_causal import methods

    public = {name: getattr(methods, name) for name in methods.__all__}
    return {name: part for name, part in public.items() if dataclasses.is_dataclass(part)}


def _kernels() -> Mapping[str, object]:
    from pyro.contrib.gp import kernels

    from pyro_causal.gp.kernels import default_kernel

    return {"default": default_kernel} | {name: getattr(kernels, name) for name in kernels.__all__}
