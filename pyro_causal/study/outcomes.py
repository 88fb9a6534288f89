"""The record that a trial has once an outcome is told, added or corrected."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

from pyro_causal.checks import as_mapping, as_names, listing
from pyro_causal.errors import CausalError, Conflict
from pyro_causal.graph.scope import Scope, contexts_of, in_order
from pyro_causal.problem.formulas import sources
from pyro_causal.problem.history import Record
from pyro_causal.problem.problem import formulas_of
from pyro_causal.problem.values import Value, is_usable
from pyro_causal.study.ledger import Ledger
from pyro_causal.study.reading import Reader


def told(record: Record, outcome: object, reader: Reader, stderr: object = None) -> Record:
    """Complete, or failed if the target is not finite."""
    reported = reader.outcome(outcome, record.values)
    errors = {**record.errors, **reader.errors(stderr, {**record.values, **reported}, record.scope)}
    record = replace(record, errors=errors)
    if is_usable(reported[reader.problem.target]):
        return replace(record, state="complete", values=_checked(record, reported, reader))
    return failed(record, reported, reader)


def failed(record: Record, reported: Mapping[str, Value], reader: Reader) -> Record:
    """It keeps what was reported, except where that would spoil a context or an action."""
    values = dict(record.values)
    for name, value in reported.items():
        with suppress(CausalError):
            is_input = name in _needed(record.scope)
            read = reader.input(name, value, record.scope) if is_input else value
            values[name] = values.get(name) if read is None else read
    return replace(record, state="failed", values=values)


def added(
    record: Record, outcome: object, reader: Reader, scopes: Sequence[Scope], stderr: object
) -> Record:
    """A trial from before the study, under one of `scopes` if that could have run it."""
    reported, target = reader.outcome(outcome, {}), reader.problem.target
    if not is_usable(reported[target]):
        raise CausalError(f"The target {target!r} is {reported[target]}; leave this trial out.")
    scope = _widened(record.scope, reported, scopes)
    gaps = dict.fromkeys(in_order(contexts_of(scope) - scope.keys() - reported.keys()))
    return told(replace(record, scope=scope), reported | gaps, reader, stderr)


def corrected(record: Record, outcome: object, ledger: Ledger, stderr: object) -> Record:
    target = ledger.problem.target
    if record.state == "pending":
        raise Conflict(
            f"Trial {record.number} is pending, so it has no outcome to correct. Tell it."
        )
    if ledger.is_committed:
        raise Conflict(
            f"Step {ledger.step} is committed, and later steps build on its trials, so they "
            "cannot be corrected."
        )
    # The mistake may be what gave a context its kind.
    reader = ledger.reader_after(r for r in ledger.history.completed if r is not record)
    given, formulas = as_mapping(outcome, "outcome", target), formulas_of(ledger.problem)
    # A formula is computed again only if something that it reads has been corrected.
    stale = {name for name in formulas if not sources(formulas, name).isdisjoint(given)}
    stale = {name for name in stale if sources(formulas, name) <= {*record.values, *given}}
    kept = {n: record.values[n] for n in (target, *formulas) if n in record.values.keys() - stale}
    new = told(record, {**kept, **given}, reader, stderr)
    is_free = record.number not in ledger.asked
    return new if is_free or _set_alike(record, new) else ledger.budget.charged(new)


def as_scope(scope: Scope | Iterable[str]) -> Scope:
    if isinstance(scope, Mapping):
        return Scope(scope)
    return Scope(dict.fromkeys(as_names(scope, "scope"), ()))


def _set_alike(old: Record, new: Record) -> bool:
    return all(old.values.get(name) == new.values.get(name) for name in old.scope)


def _widened(scope: Scope, values: Mapping[str, Value], scopes: Sequence[Scope]) -> Scope:
    """A scope could have run the trial by ignoring some of its contexts."""
    wider = [
        own
        for own in ([scope] if scope in scopes else scopes)
        if own.keys() == scope.keys() and all(scope[name] <= own[name] for name in own)
    ]
    gaps = [sum(not is_usable(values.get(name)) for name in contexts_of(own)) for own in wider]
    return wider[gaps.index(min(gaps))] if wider else scope


def _checked(record: Record, reported: Mapping[str, Value], reader: Reader) -> dict[str, Value]:
    values = {**record.values, **reported}
    if missing := _needed(record.scope) - values.keys():
        raise CausalError(
            f"Trial {record.number} has the scope {record.scope}, but no value for "
            f"{listing(in_order(missing))}. Call act first, or add it to the outcome."
        )
    for name in in_order(_needed(record.scope)):
        values[name] = reader.input(name, values[name], record.scope)
    return values | reader.constrained(values)


def _needed(scope: Scope) -> frozenset[str]:
    return contexts_of(scope).union(scope)
