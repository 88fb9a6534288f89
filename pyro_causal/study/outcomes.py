"""The record that a trial has once an outcome is told, added or corrected."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

from pyro_causal.checks import as_mapping, as_names, listing
from pyro_causal.errors import CausalError, Conflict
from pyro_causal.graph.scope import Scope, contexts_of, in_order
from pyro_causal.problem.formulas import sources
from pyro_causal.problem.history import Record
from pyro_causal.problem.problem import formulas_of
from pyro_causal.problem.values import Value, is_usable
from pyro_causal.study.carrying import widened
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
    record: Record,
    outcome: object,
    reader: Reader,
    scopes: Sequence[Scope],
    stderr: object,
    held: Collection[str] = (),
) -> Record:
    """A trial from before the study, under one of `scopes` if that could have run it."""
    reported, target = reader.outcome(outcome, {}), reader.problem.target
    if not is_usable(reported[target]):
        raise CausalError(f"The target {target!r} is {reported[target]}; leave this trial out.")
    scope = widened(record.scope, reported, scopes, held)
    gaps = dict.fromkeys(in_order(contexts_of(scope) - scope.keys() - reported.keys()))
    return told(replace(record, scope=scope), reported | gaps, reader, stderr)


def corrected(record: Record, outcome: object, ledger: Ledger, stderr: object) -> Record:
    target = ledger.problem.target
    if ledger.is_committed:
        raise Conflict(
            f"Step {ledger.step} is committed, and later steps build on its trials, so they "
            "cannot be corrected."
        )
    # The mistake may be what gave a context its kind.
    reader = ledger.reader_after(r for r in ledger.usable.completed if r.number != record.number)
    given, formulas = as_mapping(outcome, "outcome", target), formulas_of(ledger.problem)
    # A formula is computed again only if something that it reads has been corrected.
    stale = {name for name in formulas if not sources(formulas, name).isdisjoint(given)}
    stale = {name for name in stale if sources(formulas, name) <= {*record.values, *given}}
    kept = {n: record.values[n] for n in (target, *formulas) if n in record.values.keys() - stale}
    new = told(record, {**kept, **given}, reader, stderr)
    is_free = record.number not in ledger.asked
    return new if is_free or _set_alike(record, new) else ledger.budget.charged(new)


def true_contexts(record: Record, outcome: object, reader: Reader) -> dict[str, Value]:
    """Those of a pending trial that were mistyped."""
    given = as_mapping(outcome, "outcome", reader.problem.target)
    seen = (contexts_of(record.scope) - record.scope.keys()) & record.values.keys()
    if not given or not given.keys() <= seen:
        contexts = f" Until then, only {listing(in_order(seen))} can be corrected." * bool(seen)
        raise Conflict(
            f"Trial {record.number} is pending, so it has no outcome to correct. Tell it.{contexts}"
        )
    true = {name: reader.context(name, value) for name, value in given.items()}
    return {name: value for name, value in true.items() if value != record.values[name]}


def open_levels(record: Record, changed: Collection[str], ledger: Ledger) -> set[str]:
    """The actions that were chosen from these contexts, unless their effects have been measured."""
    acted = ledger.diagram_for(record.scope).under(record.scope)
    measured, found = record.values.keys() - record.scope.keys(), set[str]()
    for stage in filter(record.has, ledger.stages(record.scope)):
        is_misled = not found.union(changed).isdisjoint(stage.inputs)
        if is_misled and acted.descendants(stage.actions).isdisjoint(measured):
            found.update(stage.actions)
    return found


def reopened(record: Record, contexts: Mapping[str, Value], ledger: Ledger) -> Record:
    """A pending trial with its true contexts, and without the levels for the wrong ones."""
    withdrawn = open_levels(record, contexts, ledger)
    values = {n: v for n, v in {**record.values, **contexts}.items() if n not in withdrawn}
    return ledger.budget.charged(replace(record, values=values))


def as_scope(scope: Scope | Iterable[str]) -> Scope:
    if isinstance(scope, Mapping):
        return Scope(scope)
    return Scope(dict.fromkeys(as_names(scope, "scope"), ()))


def _set_alike(old: Record, new: Record) -> bool:
    return all(old.values.get(name) == new.values.get(name) for name in old.scope)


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
