"""Possibly-optimal mixed policy scopes (Lee and Bareinboim, 2020).

docs/scopes.md states the rules, numbered as here, and why each keeps an optimum.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from graphlib import TopologicalSorter
from itertools import islice, product

from pyro_causal.checks import as_count
from pyro_causal.errors import CausalError
from pyro_causal.graph.causal_graph import CausalGraph, diagram_of, known_names
from pyro_causal.graph.diagram import NOTHING, Diagram, Names
from pyro_causal.graph.dominance import drop_dominated
from pyro_causal.graph.intervention_sets import borders, pomis, split_from_target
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
    if not roles.visible and not roles.narrow and not bounded and max_actions is None:
        sets = pomis(graph, target, roles.manipulable, limit=limit)
        return [Scope(dict.fromkeys(members, NOTHING)) for members in sets]
    space = ScopeSpace(diagram_of(graph), roles, bounded, max_actions)
    if (scopes := space.listed(limit)) is None:
        raise TooManyScopes(space, limit)
    return scopes


class TooManyScopes(CausalError):
    """A search can go on in the `space` without a list."""

    def __init__(self, space: "ScopeSpace", limit: int) -> None:
        super().__init__(
            f"The graph has more candidate scopes than the limit of {limit:,}, so they are not "
            "listed. A study needs no list, and can start as it is. For a list, allow fewer "
            "actions or contexts, or call pomps with a larger limit."
        )
        self.space, self._limit = space, limit

    def __reduce__(self) -> tuple[object, ...]:
        return TooManyScopes, (self.space, self._limit)


class ScopeSpace:
    """The candidate scopes of one question: all of them, or one at a time."""

    def __init__(
        self, diagram: Diagram, roles: Roles, bounded: Names, max_actions: int | None
    ) -> None:
        # A rule may forbid a value that its action takes naturally.
        self.roles = replace(roles, narrow=roles.narrow.union(*roles.linked))
        self.bounded, self.max_actions = bounded, max_actions
        self.diagram = diagram.project(roles.manipulable | roles.visible | bounded | {roles.target})
        self._optional = [g for g in roles.linked if len(g) > 1 and not g <= roles.required]
        is_restricted = bool(bounded) or max_actions is not None
        # Then the list is the POMIS, which is found without visiting the many other sets.
        self._is_plain = not (roles.visible or self.roles.narrow - roles.required or is_restricted)

    def listed(self, limit: int) -> list[Scope] | None:
        """None if there are more than `limit` candidates."""
        if self._is_plain:
            sets = islice(
                borders(self.diagram.cut(self.roles.required), self.roles.target), limit + 1
            )
            ordered = sorted(sets, key=lambda members: (len(members), sorted(members)))
            return None if len(ordered) > limit else [*map(self._constants, ordered)]
        choices = product(*((NOTHING, group) for group in self._optional))
        every = self.roles.manipulable
        # Action sets are cheap to count, so most graphs past the limit are refused at once.
        splits = (
            s for off in islice(choices, limit + 1) for s in self._splits(every.difference(*off))
        )
        if 2 ** len(self._optional) > limit or len(found := [*islice(splits, limit + 1)]) > limit:
            return None
        plans = (plan for split in found for plan in _schedules(self.diagram, self.roles, *split))
        if len(schedules := list(islice(plans, limit + 1))) > limit:
            return None
        return self.undominated(s for s in map(self._scope_of, schedules) if self._fits(s))

    def setting(self, wanted: Names) -> Scope | None:
        """The candidate that sets those of `wanted` that matter, unless it would set too many."""
        wanted = wanted.union(self.roles.required, *(g for g in self._optional if g & wanted))
        if self._is_plain:
            return self._constants(next(borders(self.diagram.cut(wanted), self.roles.target)))
        allowed = self.roles.manipulable.difference(*(g for g in self._optional if not g & wanted))
        split = next(self._splits(allowed, wanted))
        scope = self._scope_of(next(_schedules(self.diagram, self.roles, *split)))
        return scope if self._fits(scope) else None

    def undominated(self, candidates: Iterable[Scope]) -> list[Scope]:
        """Rule 6, among scopes that can do the same to the bounded variables."""
        scopes = sorted({*candidates}, key=smallest_first)
        if self._is_plain or (self.bounded and self.roles.visible):
            return scopes
        upstream = self.diagram.ancestors(self.bounded)
        rivals: dict[Names, list[Scope]] = {}
        for scope in scopes:
            rivals.setdefault(upstream.intersection(scope), []).append(scope)
        kept = {
            s for group in rivals.values() for s in drop_dominated(group, self.diagram, self.roles)
        }
        return [scope for scope in scopes if scope in kept]

    def _constants(self, members: Names) -> Scope:
        return Scope(dict.fromkeys(members | self.roles.required, NOTHING))

    def _fits(self, scope: Scope) -> bool:
        return self.max_actions is None or len(scope) <= self.max_actions

    def _splits(self, allowed: Names, wanted: Names | None = None) -> Iterator[tuple[Names, Names]]:
        """Rule 2, among the `allowed` actions. With `wanted`, just the split that sets those."""
        sure = self.roles.required.union(*(group for group in self._optional if group <= allowed))
        diagram, roles = self.diagram.cut(sure), replace(self.roles, manipulable=allowed)
        if self.bounded or self.max_actions is not None:
            forced = sure | (roles.knobs & allowed) - roles.narrow
        else:
            forced = _forced(diagram, roles, sure)
        diagram, roles = _with_joint_target(diagram, roles, self.bounded)
        if wanted is None:
            splits = _action_sets(diagram, roles, forced, self.max_actions)
        else:
            chosen = forced | wanted
            splits = _action_sets(diagram, replace(roles, manipulable=chosen), chosen, None)
        return ((actions | sure, natural) for actions, natural in splits)

    def _scope_of(self, schedule: Schedule) -> Scope:
        """Rules 4 and 5: trim what cannot matter, then replace actions by their contexts."""
        diagram, roles = _with_joint_target(self.diagram, self.roles, self.bounded)
        cut = diagram.cut(action for block, _ in schedule for action in block)
        trimmed: dict[str, Names] = {}
        for block, past in reversed(schedule):
            acted = cut.under(trimmed)
            if useful := block & acted.ancestors([roles.target]):
                partners = NOTHING.union(*(group for group in roles.linked if group & useful))
                # Earlier partners limit the levels. The others that nothing needs are set now.
                seen = (acted.connected([roles.target], block | past) | partners) & past
                trimmed |= dict.fromkeys(useful | partners - past - trimmed.keys(), seen)
        contexts = dict.fromkeys(roles.required, NOTHING)
        for action in reversed(trimmed):
            read = (contexts[name] if name in trimmed else {name} for name in trimmed[action])
            contexts[action] = NOTHING.union(*read)
        return Scope(contexts)


def _with_joint_target(diagram: Diagram, roles: Roles, bounded: Names) -> tuple[Diagram, Roles]:
    """Under constraints, all that matters is a child of the target and the bounded variables."""
    if not bounded:
        return diagram, roles
    # No variable can have the empty name.
    parents = {**diagram.parents, "": bounded | {roles.target}}
    return Diagram(parents, {**diagram.siblings, "": NOTHING}), replace(roles, target="")


def _forced(diagram: Diagram, roles: Roles, sure: Names) -> Names:
    """Rule 1: variables whose mechanism a policy can imitate, beside those `sure` to be set."""
    forced = set(sure)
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


def smallest_first(scope: Scope) -> tuple[int, int, str]:
    return len(scope), sum(map(len, scope.values())), repr(scope)
