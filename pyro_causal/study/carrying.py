"""What trials and observations from before a problem was posed can tell of it."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

from pyro_causal.checks import is_finite_number
from pyro_causal.errors import CausalError
from pyro_causal.graph.causal_graph import diagram_of, find_cycle
from pyro_causal.graph.diagram import Diagram
from pyro_causal.graph.scope import Scope, contexts_of, in_order
from pyro_causal.problem.domains import text_choices
from pyro_causal.problem.formulas import computed
from pyro_causal.problem.history import Record
from pyro_causal.problem.problem import Problem, formulas_of
from pyro_causal.problem.values import Value, is_usable
from pyro_causal.study.reading import Reader


def uncaused_actions(problem: Problem) -> frozenset[str]:
    """To see one of these at a level is as good as to set it there (rule 2 of do-calculus)."""
    diagrams = [*map(diagram_of, problem.graphs)]
    return frozenset(
        n for n in problem.actions if not any(d.parents[n] | d.siblings[n] for d in diagrams)
    )


def widened(
    scope: Scope, values: Mapping[str, Value], scopes: Sequence[Scope], held: Collection[str] = ()
) -> Scope:
    """One of `scopes` that could have run the trial by ignoring some contexts, or else its own.

    If none sets the same actions, those in `held` may count as set too.
    """
    if scope in scopes:
        return scope
    spare = {name for name in held if scope and is_usable(values.get(name))}
    wider = [
        own
        for own in scopes
        if scope.keys() <= own.keys() <= spare.union(scope)
        if all(scope[name] - (own.keys() - scope.keys()) <= own[name] for name in scope)
    ]

    def distance(own: Scope) -> tuple[int, int]:
        return len(own), sum(not is_usable(values.get(name)) for name in contexts_of(own))

    return min(wider, key=distance, default=scope)


def diagram_allowing(scope: Scope, problem: Problem) -> Diagram | None:
    """The first of its graphs that lets these variables be set after those are seen."""
    seen, target = contexts_of(scope), problem.target
    for diagram in map(diagram_of, problem.graphs):
        if seen.union(scope) <= diagram.parents.keys():
            acted = diagram.under(scope)
            if not find_cycle(acted.parents) and seen.isdisjoint(acted.descendants([target])):
                return diagram
    return None


def recomputed(
    values: Mapping[str, Value], old: Problem, new: Problem, changed: Collection[str] = ()
) -> dict[str, Value]:
    """The values of the formulas that are new, or that differ or read a `changed` variable.

    One that can no longer be computed is None. What was measured stays.
    """
    before, known, found = formulas_of(old), dict(values), dict[str, Value]()
    for name, formula in formulas_of(new).items():
        is_moved = not {*changed, *found}.isdisjoint(formula.names)
        is_stale = name in before and (before[name] != formula or is_moved)
        if is_stale or not is_usable(known.get(name)):
            value = None
            with suppress(CausalError):
                inputs = {n: known[n] for n in formula.names if n in known}
                value = computed({name: formula}, inputs).get(name)
            if is_usable(value) or is_usable(known.get(name)):
                known[name] = found[name] = value if is_usable(value) else None
    return found


class Carrier:
    """Gives trials the form that they would have had under `problem`, whose search has `scopes`.

    One that no model can take is withheld, and keeps only its number and its cost.
    """

    def __init__(self, problem: Problem, scopes: Sequence[Scope], reader: Reader) -> None:
        self._problem, self._scopes, self._reader = problem, scopes, reader
        self._nodes, self._domains = frozenset(problem.graph.nodes), problem.actions
        self._uncaused = uncaused_actions(problem)

    def carried(self, record: Record) -> Record:
        with suppress(CausalError):
            if (found := self._carried(record)) is not None:
                return found
        return Record(record.number, Scope(), "withheld", cost=record.cost)

    def _carried(self, record: Record) -> Record | None:
        nodes, reader, is_complete = self._nodes, self._reader, record.state == "complete"
        values = {name: value for name, value in record.values.items() if name in nodes}
        if is_complete and not is_usable(values[self._problem.target]):
            return None
        scope = Scope({name: seen & nodes for name, seen in record.scope.items() if name in nodes})
        if freed := scope.keys() - self._domains.keys():
            if not is_complete or len(freed) == len(scope):
                return None
            # No search can set those now. As a policy that read them, the trial still informs the
            # mechanisms, and is not mistaken for one that left them alone.
            scope = Scope({n: () if n in freed else seen | freed for n, seen in scope.items()})
        elif is_complete:
            held = [name for name in self._uncaused if reader.can_set(name, values.get(name))]
            scope = widened(scope, values, self._scopes, held)
        if diagram_allowing(scope, self._problem) is None:
            return None
        actions = scope.keys() - freed
        # Once a trial is complete, what was planned and not applied no longer matters.
        planned = ({} if is_complete else record.plan).items()
        plan = {name: reader.input(name, v, actions) for name, v in planned if name in actions}
        for name in filter(values.__contains__, actions):
            values[name] = reader.input(name, values[name], scope)
        for name in in_order(contexts_of(scope) - scope.keys()):
            if is_complete or name in values:
                values[name] = self._context(name, values.get(name))
        errors = {n: e for n, e in record.errors.items() if n in nodes and n not in scope}
        if is_complete:
            unread = (n for n in self._problem.constraints if not is_finite_number(values.get(n)))
            values |= dict.fromkeys(unread)
            reader.remember(values, contexts_of(scope))
        return replace(record, scope=scope, values=values, plan=plan, errors=errors)

    def _context(self, name: str, value: Value) -> Value:
        """Nothing checked a value while it was no context. One that does not fit is a gap."""
        with suppress(CausalError):
            return self._reader.context(name, value)
        return None


def carried_observations(
    columns: Mapping[str, Sequence[Value]], first: Problem, problem: Problem
) -> dict[str, Sequence[Value]]:
    """Of the columns that were read for the `first` problem, those that still fit."""
    labelled, numeric = text_choices(problem.actions), {*problem.actions, *problem.constraints}

    def fits(name: str) -> bool:
        if name in labelled:
            return not {*columns[name]}.isdisjoint(labelled[name])
        return name not in numeric or not any(isinstance(v, str) for v in columns[name])

    kept = {name: columns[name] for name in problem.graph.nodes if name in columns and fits(name)}
    if kept and problem.formulas:
        rows = (dict(zip(kept, row, strict=True)) for row in zip(*kept.values(), strict=True))
        news = [row | recomputed(row, first, problem) for row in rows]
        kept |= {name: [row.get(name) for row in news] for name in problem.formulas}
        kept = {name: column for name, column in kept.items() if any(map(is_usable, column))}
    return kept
