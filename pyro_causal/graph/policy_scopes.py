"""Possibly-optimal mixed policy scopes (Lee and Bareinboim, 2020).

docs/scopes.md states the rules, numbered as here, and why each keeps an optimum.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from graphlib import TopologicalSorter
from itertools import islice

from pyro_causal.checks import as_count
from pyro_causal.errors import CausalError
from pyro_causal.graph.causal_graph import CausalGraph, diagram_of, known_names
from pyro_causal.graph.diagram import NOTHING, Diagram, Names
from pyro_causal.graph.dominance import drop_dominated
from pyro_causal.graph.intervention_sets import pomis, split_from_target
from pyro_causal.graph.roles import Roles, check_roles
from pyro_causal.graph.scope import Scope

MOST_CANDIDATES = 5_000

# Each block of actions with its past: all that can be known before it acts.
Schedule = tuple[tuple[Names, Names], ...]


def pomps(
    graph: CausalGraph,
    target: str,
    actions: Iterable[str],
    contexts: Iterable[str] | None = None,
    narrow: Iterable[str] = (),
    *,
    constrained: Iterable[str] = (),
    max_actions: int | None = None,
    limit: int = MOST_CANDIDATES,
) -> list[Scope]:
    """A short list of scopes that holds an optimal one in every model of `graph`.

    Args:
        graph: The causal graph.
        target: The variable whose mean is optimised.
        actions: The variables that may be set.
        contexts: The variables that a policy may read; by default all but the target.
        narrow: Actions that cannot be set to every value that they take naturally.
        constrained: Variables whose means must stay within bounds.
        max_actions: The most variables that a scope may set.
        limit: The most candidates to examine. More raise a `CausalError`, since a shortened
            list could miss the optimum.

    Example:
        >>> edges = [("X1", "X2"), ("C", "X2"), ("X2", "Y"), ("C", "Y")]
        >>> graph = CausalGraph(edges, confounded=[("X1", "C"), ("X2", "Y")])
        >>> pomps(graph, "Y", ["X1", "X2"])
        [<X1 | C>, <X2 | C>]
    """
    roles = check_roles(graph, target, actions, contexts, narrow)
    limit = as_count(limit, "limit")
    bounded = known_names(graph, constrained, "constrained variable")
    if max_actions is not None and as_count(max_actions, "max_actions") >= len(roles.manipulable):
        max_actions = None
    is_restricted = bool(bounded) or max_actions is not None
    if not roles.visible and not roles.narrow and not is_restricted:
        # The same list, without visiting the many sets that are not possibly optimal.
        sets = pomis(graph, target, roles.manipulable, limit=limit)
        return [Scope(dict.fromkeys(members, NOTHING)) for members in sets]
    diagram = diagram_of(graph).project(roles.manipulable | roles.visible | bounded | {target})
    forced = NOTHING if is_restricted else _forced(diagram, roles)
    joined, joined_roles = _with_joint_target(diagram, roles, bounded)
    # Action sets are cheap to count, so most graphs past the limit are refused at once.
    splits = list(islice(_action_sets(joined, joined_roles, forced, max_actions), limit + 1))
    plans = (plan for split in splits for plan in _schedules(diagram, roles, *split))
    if len(splits) > limit or len(schedules := list(islice(plans, limit + 1))) > limit:
        raise CausalError(
            f"The graph has more candidate scopes than the limit of {limit:,}. Allow fewer actions "
            "or contexts, or call pomps with a larger limit and pass its result as "
            "method=CoCa(scopes=...)."
        )
    candidates = {_scope_of(schedule, joined, joined_roles.target) for schedule in schedules}
    return _undominated(sorted(candidates, key=_smallest_first), diagram, roles, bounded)


def _with_joint_target(diagram: Diagram, roles: Roles, bounded: Names) -> tuple[Diagram, Roles]:
    """Under constraints, all that matters is a child of the target and the bounded variables."""
    if not bounded:
        return diagram, roles
    # No variable can have the empty name.
    parents = {**diagram.parents, "": bounded | {roles.target}}
    return Diagram(parents, {**diagram.siblings, "": NOTHING}), replace(roles, target="")


def _undominated(
    scopes: list[Scope], diagram: Diagram, roles: Roles, bounded: Names
) -> list[Scope]:
    """Rule 6, among scopes that can do the same to the bounded variables."""
    if bounded and roles.visible:
        return scopes
    upstream = diagram.ancestors(bounded)
    rivals: dict[Names, list[Scope]] = {}
    for scope in scopes:
        rivals.setdefault(upstream.intersection(scope), []).append(scope)
    kept = {scope for group in rivals.values() for scope in drop_dominated(group, diagram, roles)}
    return [scope for scope in scopes if scope in kept]


def _forced(diagram: Diagram, roles: Roles) -> Names:
    """Rule 1: variables whose mechanism a policy can imitate."""
    forced: set[str] = set()
    for node in TopologicalSorter(diagram.parents).static_order():
        free_to_set = node in roles.manipulable and node not in roles.narrow
        unseen_parents = diagram.parents[node] - roles.visible
        if free_to_set and not diagram.siblings[node] and unseen_parents <= forced:
            forced.add(node)
    return frozenset(forced)


def _action_sets(
    diagram: Diagram, roles: Roles, forced: Names, max_actions: int | None
) -> Iterator[tuple[Names, Names]]:
    """Rule 2: grow (actions, natural variables) from the target."""

    def neighbours(node: str) -> Names:
        seen_only_through_children = node not in roles.visible and node != roles.target
        children = diagram.children[node] if seen_only_through_children else NOTHING
        return diagram.parents[node] | diagram.siblings[node] | children

    return split_from_target(roles.target, neighbours, roles.manipulable, forced, max_actions)


def _schedules(
    diagram: Diagram, roles: Roles, actions: Names, natural: Names
) -> Iterator[Schedule]:
    """Rule 3: act as late as possible, having seen everything."""
    cut = diagram.cut(actions)
    usable = (natural & roles.visible) - cut.descendants([roles.target])
    needs = {context: cut.ancestors([context]) & actions for context in usable}
    stack: list[tuple[Names, Schedule]] = [(NOTHING, ())]
    while stack:
        placed, schedule = stack.pop()
        past = placed | {context for context, needed in needs.items() if needed <= placed}
        remainders = {needed - placed for needed in needs.values()} - {NOTHING}
        if not remainders:
            yield (*schedule, (actions - placed, past))
        for block in remainders:
            if not any(other < block for other in remainders):
                stack.append((placed | block, (*schedule, (block, past))))


def _scope_of(schedule: Schedule, diagram: Diagram, target: str) -> Scope:
    """Rules 4 and 5: trim what cannot matter, then replace actions by their contexts."""
    cut = diagram.cut(action for block, _ in schedule for action in block)
    trimmed: dict[str, Names] = {}
    for block, past in reversed(schedule):
        acted = cut.under(trimmed)
        if useful := block & acted.ancestors([target]):
            trimmed |= dict.fromkeys(useful, acted.connected([target], block | past) & past)
    contexts: dict[str, Names] = {}
    for action in reversed(trimmed):
        contexts[action] = NOTHING.union(*(contexts.get(name, {name}) for name in trimmed[action]))
    return Scope(contexts)


def _smallest_first(scope: Scope) -> tuple[int, int, str]:
    return len(scope), sum(map(len, scope.values())), repr(scope)
