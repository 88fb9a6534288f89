"""Values, scopes, domains and estimates as JSON.

The text is ASCII, so any database keeps any string. A variable's value that is not finite is
written `NaN`, `Infinity` or `-Infinity`.
"""

import json
import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, TypeAlias

from pyro_causal.estimate import Estimate
from pyro_causal.graph.scope import Scope, in_order
from pyro_causal.problem.domains import Categorical, Domain, Integer, Ordinal, Real
from pyro_causal.problem.values import Value

Data: TypeAlias = dict[str, Any]
# The kinds of domain that came with version 6 of studies and of policies.
LATER_DOMAINS = ("ordinal", "integer_grid", "real_grid")


def as_text(data: object) -> str:
    return json.dumps(data, separators=(",", ":"))


def values_from(data: Data) -> dict[str, Value]:
    return {name: tuple(v) if isinstance(v, list) else v for name, v in data.items()}


def scope_data(scope: Scope) -> dict[str, list[str]]:
    return {action: list(in_order(contexts)) for action, contexts in scope.items()}


def scope_from(data: Mapping[str, Sequence[str]]) -> Scope:
    return _scope(tuple((action, tuple(contexts)) for action, contexts in data.items()))


@lru_cache(1024)
def _scope(items: tuple[tuple[str, tuple[str, ...]], ...]) -> Scope:
    # Thousands of entries share a few scopes, and checking one costs more than parsing it.
    return Scope(dict(items))


def domain_data(domain: Domain) -> Data:
    if isinstance(domain, Categorical):
        kind = "ordinal" if isinstance(domain, Ordinal) else "categorical"
        return {"kind": kind, "choices": list(domain.choices)}
    bounds = {"low": domain.low, "high": domain.high}
    if isinstance(domain, Integer) and domain.step == 1 and not domain.log:
        return {"kind": "integer", **bounds}
    if domain.step is None:
        return {"kind": "real", **bounds, "log": bool(domain.log)}
    kind = "integer_grid" if isinstance(domain, Integer) else "real_grid"
    return {"kind": kind, **bounds, "log": bool(domain.log), "step": domain.step}


def domain_from(data: Data) -> Domain:
    if data["kind"] == "categorical":
        return Categorical(data["choices"])
    if data["kind"] == "ordinal":
        return Ordinal(data["choices"])
    if data["kind"] in ("integer", "integer_grid"):
        return Integer(
            data["low"], data["high"], log=data.get("log", False), step=data.get("step", 1)
        )
    return Real(data["low"], data["high"], data["log"], step=data.get("step"))


def estimate_data(estimate: Estimate) -> Data:
    """With "inf" and "nan" as text, so that a policy's file is JSON to any reader."""
    numbers = {"mean": float(estimate.mean), "stderr": float(estimate.stderr)}
    return {"name": estimate.name} | {
        key: number if math.isfinite(number) else str(number) for key, number in numbers.items()
    }


def estimate_from(data: Data) -> Estimate:
    return Estimate(float(data["mean"]), float(data["stderr"]), name=data["name"])
