"""Changing a study's problem, and saying what that does to its trials."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from pyro_causal.checks import as_mapping, listing, require_known
from pyro_causal.errors import CausalError, Conflict, warn
from pyro_causal.graph.causal_graph import diagram_of
from pyro_causal.graph.scope import Scope, contexts_of, in_order
from pyro_causal.problem.domains import holds
from pyro_causal.problem.formulas import sources
from pyro_causal.problem.history import Record
from pyro_causal.problem.problem import Problem, formulas_of, regions_of, slips_in
from pyro_causal.problem.region import broken_rules
from pyro_causal.problem.values import Value, is_usable, plain
from pyro_causal.storage.entries import Entry, Progress, Revision
from pyro_causal.storage.problems import differences
from pyro_causal.study.ledger import Ledger
from pyro_causal.study.loop import Loop
from pyro_causal.study.oddities import numbered, withheld_words
from pyro_causal.study.reading import Reader
from pyro_causal.wording import and_list, counted

_MOST_NAMED = 5


def revise(loop: Loop, problem: object, past: object) -> None:
    if not isinstance(problem, Problem):
        raise CausalError(f"A revision needs a Problem without steps, not {problem!r}.")
    ledger = loop.latest
    if ledger.aliases:
        raise CausalError("A study with steps cannot be revised. Start a new one.")
    if problem.target != ledger.problem.target:
        raise Conflict(
            f"The study's target is {ledger.problem.target!r}, and a revision cannot change it to "
            f"{problem.target!r}. Start a new study, and import this one's trials into it."
        )
    values = _past_values(past, problem)
    # This refuses a problem that the method cannot search, before anything is stored.
    scopes, repairs = loop.scopes_for(problem), loop.repairs

    def decide() -> list[Entry]:
        news = {name: value for name, value in values.items() if _is_news(name, value, ledger)}
        if not news and not differences(ledger.problem, problem):
            return []
        revision = Revision(problem, news, scopes, step=ledger.step)
        _require_targets(ledger, revision)
        waiting = (record for record in ledger.history.records if not record.has_begun)
        replanned = ((old, _replanned(old, problem, scopes)) for old in waiting)
        return [
            revision,
            *(Progress(new, step=ledger.step) for old, new in replanned if new != old),
        ]

    ledger.originals.append(problem)
    if loop.journal.change(decide):
        of_trials = *_of_dropped_causes(ledger), *_of_idle_data(ledger, scopes)
        for warning in (*slips_in(problem), *loop.safeguards.doubts(problem), *of_trials):
            warn(warning)
        loop.warn_of_repairs(known=repairs)


def changes_between(old: Problem, new: Problem) -> list[str]:
    """In words."""
    found: list[str] = []
    for argument in differences(old, new):
        if argument == "graph" and len(old.graphs) + len(new.graphs) > 2:
            found.append(f"changed the rival graphs, and now has {len(new.graphs)}")
        elif argument == "graph":
            found += _added_and_dropped("variable", old.graph.nodes, new.graph.nodes)
            found += _added_and_dropped("edge", _edges(old), _edges(new))
        elif argument == "actions":
            before, after = old.actions, new.actions
            found += _added_and_dropped("action", [*before], [*after])
            moved = (name for name in after if before.get(name, after[name]) != after[name])
            found += [f"{name} was {before[name]}, and is now {after[name]}" for name in moved]
        else:
            found.append(f"changed {argument}")
    return found


def _edges(problem: Problem) -> list[str]:
    hidden = (" <-> ".join(sorted(pair)) for pair in problem.graph.confounded)
    return [*map(" -> ".join, problem.graph.edges), *hidden]


def _added_and_dropped(noun: str, old: Sequence[str], new: Sequence[str]) -> Iterator[str]:
    for verb, having, lacking in (("added", new, {*old}), ("dropped", old, {*new})):
        if own := [item for item in having if item not in lacking]:
            yield f"{verb} the {noun}{'s' * (len(own) > 1)} {and_list(own, 2 * _MOST_NAMED)}"


def _past_values(past: object, problem: Problem) -> dict[str, Value]:
    reader, found = Reader(problem), {}
    example = next(iter(problem.actions))
    for name, given in as_mapping({} if past is None else past, "past", example).items():
        require_known(name, problem.graph.nodes, "variable in past")
        if name == problem.target or not is_usable(value := plain(name, given)):
            raise CausalError(
                f"{name!r} cannot have been {given!r} in all earlier trials. Give the level at "
                "which a new variable stood, or leave it out if that is unknown."
            )
        found[name] = reader.input(name, value, problem.actions)
    reader.constrained(found)
    return found


def _is_news(name: str, value: Value, ledger: Ledger) -> bool:
    """Whether some trial would get that value. A reading of its own is never replaced."""
    begun = [record for record in ledger.history.records if record.has_begun]
    open_to_it = [record for record in begun if ledger.takes_past(record, name)]
    if not open_to_it and any(record.values.get(name) != value for record in begun):
        raise Conflict(
            f"Every earlier trial has its own value of {name!r}, so it cannot be given one for "
            "all. Leave it out; to replace a trial's value, correct that trial."
        )
    return any(record.values.get(name) != value for record in open_to_it)


def _require_targets(ledger: Ledger, revision: Revision) -> None:
    """A target under its old formula cannot be compared with one under the new."""
    target, formulas = ledger.problem.target, formulas_of(revision.problem)
    for record in ledger.history.completed if target in formulas else ():
        if (values := ledger.revised(record, revision).values)[target] is None:
            lacking = [
                n for n in in_order(sources(formulas, target)) if not is_usable(values.get(n))
            ]
            cause = f"it has no value for {listing(lacking)}" if lacking else "it is not finite"
            raise CausalError(
                f"The new formula for {target!r} fails in trial {record.number}: {cause}. Give "
                "the level that it had in the earlier trials, or correct or withdraw that trial."
            )


def _replanned(record: Record, problem: Problem, scopes: Sequence[Scope]) -> Record:
    """A trial without levels moves to the nearest scope, and gets them under the new problem."""
    actions, seen = {*record.scope}, contexts_of(record.scope)
    scope = min(
        scopes, key=lambda s: (s != record.scope, len(actions ^ {*s}), len(seen ^ contexts_of(s)))
    )
    values = {name: value for name, value in record.values.items() if name in contexts_of(scope)}
    return replace(record, scope=scope, values=values, plan={})


def _of_dropped_causes(ledger: Ledger) -> Iterator[str]:
    old, new = ledger.revisions[-1].before, ledger.problem
    causes = diagram_of(old.graph).ancestors([old.target, *old.constraints]) - {*new.graph.nodes}
    inputs = [
        (name, record.values[name])
        for record in ledger.history.completed
        for name in causes & contexts_of(record.scope).union(record.scope)
    ]
    levels: Mapping[str, set[Value]] = {name: set() for name, _ in inputs}
    for name, value in inputs:
        levels[name].add(value)
    if varied := in_order(name for name, own in levels.items() if len(own) > 1):
        yield (
            f"{listing(varied)} varied in the earlier trials, and the graph no longer has "
            f"{'it' if len(varied) == 1 else 'them'}. Those trials are used as if that made no "
            "difference. If it did, they will mislead: revise again, and keep it in the graph."
        )


def _of_idle_data(ledger: Ledger, scopes: Sequence[Scope]) -> Iterator[str]:
    problem, usable = ledger.problem, ledger.usable
    yield from withheld_words([usable.records[r.number] for r in ledger.history.completed])
    if others := [ledger.record(r.number).scope for r in usable.completed if r.scope not in scopes]:
        tried = {name for record in usable.completed for name in record.scope}
        untried = [name for name in problem.actions if name not in tried]
        remedy = (
            f" If they all had one level of {listing(untried)}, revise again and give it, as in "
            f"past={{{untried[0]!r}: VALUE}}."
            if untried
            else ""
        )
        yield (
            f"The method no longer searches {listing(dict.fromkeys(others))}, which had "
            f"{counted(len(others), 'trial')}. Those are kept, but may tell it little.{remedy}"
        )
    domains, pending = problem.actions, (r for r in ledger.history.records if r.state == "pending")
    if strays := [
        record.number
        for record in pending
        if not all(holds(domains[n], v) for n, v in record.actions.items() if n in domains)
        or broken_rules(regions_of(problem), record.actions)
    ]:
        yield (
            f"Pending levels are outside the new domains or rules, in {numbered('trial', strays)}. "
            "They stay as they were given. Fail any trial that should no longer be run."
        )
    if ledger.first_observations and not ledger.observations:
        yield (
            f"The observations lack one of {listing([problem.target, *problem.constraints])}, so "
            "they are set aside while the problem needs that, except to test the graph."
        )
