"""The things that can happen to a study, and their stored form."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any, cast

from pyro_causal.estimate import Estimate
from pyro_causal.graph.scope import Scope
from pyro_causal.policies.policy import FrozenPolicy
from pyro_causal.problem.history import Record
from pyro_causal.problem.problem import Problem
from pyro_causal.problem.values import Value
from pyro_causal.storage import policy_file
from pyro_causal.storage.plain import (
    Data,
    estimate_data,
    estimate_from,
    scope_data,
    scope_from,
    values_from,
)
from pyro_causal.storage.problems import problem_data, problem_from, version_for
from pyro_causal.storage.versions import (
    DYNAMIC_POLICIES,
    MEASUREMENTS,
    REVISIONS,
    TooNew,
    upgraded_data,
    versioned_text,
)


@dataclass(frozen=True, kw_only=True)
class Entry:
    """`step` is that of a dynamic study, and otherwise 0."""

    step: int
    time: datetime = field(default_factory=lambda: datetime.now(UTC))


@dataclass(frozen=True)
class Progress(Entry):
    """A trial was asked for, acted, finished or was imported. `record` is all of it so far."""

    record: Record


@dataclass(frozen=True)
class Correction(Entry):
    """Some values of a trial were replaced. Earlier entries still hold the old one."""

    record: Record


@dataclass(frozen=True)
class NewBudget(Entry):
    total: float | None


@dataclass(frozen=True)
class Revision(Entry):
    """The study's problem changed.

    Attributes:
        past: The values that new variables had in the trials so far.
        scopes: Those that the method then searched, so that old trials find theirs without it.
    """

    problem: Problem
    past: Mapping[str, Value]
    scopes: Sequence[Scope]


@dataclass(frozen=True)
class Commitment(Entry):
    """All that a step hands on, by the variables' full names.

    Attributes:
        actions: The levels of the actions that are held constant.
        value: The target's mean under the decision; NaN if nothing is known of it.
        state: The mean and standard deviation of the step's variables under the decision.
        told: The number of the step's trials that were complete.
        policy: That of all the step's actions, if any of them reads a context.
    """

    actions: Mapping[str, Value]
    value: Estimate
    state: Mapping[str, tuple[float, float]]
    told: int
    policy: FrozenPolicy | None = None

    @property
    def scope(self) -> Scope:
        return Scope(dict.fromkeys(self.actions, ())) if self.policy is None else self.policy.scope


def text_of(entry: Entry) -> str:
    own: Data
    match entry:
        case Progress(record):
            own = {"kind": "trial", **_record_data(record)}
        case Correction(record):
            own = {"kind": "correction", **_record_data(record)}
        case NewBudget(total):
            own = {"kind": "budget", "total": total}
        case Revision(problem, past, scopes):
            own = {
                "kind": "revision",
                "problem": problem_data(problem),
                "past": dict(past),
                "scopes": [*map(scope_data, scopes)],
            }
        case Commitment(actions, value, state, told, policy):
            own = {
                "kind": "commitment",
                "actions": dict(actions),
                "value": estimate_data(value),
                "state": {name: [*map(float, moments)] for name, moments in state.items()},
                "told": told,
            }
            own |= {} if policy is None else {"policy": policy_data(policy)}
    shared = {"step": entry.step, "time": entry.time.isoformat()}
    if isinstance(entry, Revision):
        return versioned_text(own | shared, max(REVISIONS, version_for(entry.problem)))
    if "errors" in own or None in own.get("values", {}).values():
        return versioned_text(own | shared, MEASUREMENTS)
    return versioned_text(own | shared, DYNAMIC_POLICIES if "policy" in own else 1)


def entry_from(text: str) -> Entry:
    data = upgraded_data(text)
    shared: dict[str, Any] = {"step": data["step"], "time": datetime.fromisoformat(data["time"])}
    match data["kind"]:
        case "trial":
            return Progress(_record_from(data), **shared)
        case "correction":
            return Correction(_record_from(data), **shared)
        case "budget":
            return NewBudget(data["total"], **shared)
        case "revision":
            problem = cast(Problem, problem_from(data["problem"]))
            scopes = [*map(scope_from, data["scopes"])]
            return Revision(problem, values_from(data["past"]), scopes, **shared)
        case "commitment":
            state = {name: (mean, deviation) for name, (mean, deviation) in data["state"].items()}
            actions, value = values_from(data["actions"]), estimate_from(data["value"])
            policy = _policy_from(data["policy"]) if "policy" in data else None
            return Commitment(actions, value, state, data["told"], policy, **shared)
    raise ValueError(f"its kind, {data['kind']!r}, is unknown")


def policy_data(policy: FrozenPolicy) -> Data:
    """As in a policy's file, and with that file's version."""
    rules = policy_file._data(policy.rules)
    return {"version": policy_file._version_for(rules), "rules": rules}


def _policy_from(data: Data) -> FrozenPolicy:
    if data["version"] > policy_file.VERSION:
        raise TooNew(data["version"], policy_file.VERSION)
    return FrozenPolicy(policy_file._part(data["rules"]))


def _record_data(record: Record) -> Data:
    return {
        "number": record.number,
        "scope": scope_data(record.scope),
        "state": record.state,
        "values": dict(record.values),
        "plan": dict(record.plan),
        "samples": record.samples,
        "cost": float(record.cost),
    } | ({"errors": dict(record.errors)} if record.errors else {})


def _record_from(data: Data) -> Record:
    return Record(
        data["number"],
        scope_from(data["scope"]),
        data["state"],
        values_from(data["values"]),
        values_from(data["plan"]),
        data["samples"],
        data["cost"],
        data.get("errors", {}),
    )
