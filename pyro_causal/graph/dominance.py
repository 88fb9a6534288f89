"""Rule 6 of docs/scopes.md: drop a scope when another is at least as good in every model."""

from functools import cached_property

from pyro_causal.graph.diagram import Adjacency, Diagram, Names
from pyro_causal.graph.roles import Roles
from pyro_causal.graph.scope import Scope, Stage, stages_of


def drop_dominated(smallest_first: list[Scope], diagram: Diagram, roles: Roles) -> list[Scope]:
    """Remove scopes one at a time, largest first, so that one of any equivalent pair stays."""
    rivals = [_Candidate(scope, diagram, roles) for scope in smallest_first]
    for candidate in rivals[::-1]:
        winner = next((r for r in rivals if r is not candidate and r.dominates(candidate)), None)
        if winner is not None:
            rivals.remove(candidate)
            # A scope that beats one tends to beat many, so it is tried first from now on.
            rivals.remove(winner)
            rivals.insert(0, winner)
    kept = {rival.scope for rival in rivals}
    return [scope for scope in smallest_first if scope in kept]


class _Candidate:
    def __init__(self, scope: Scope, diagram: Diagram, roles: Roles) -> None:
        self.scope, self.diagram, self.roles = scope, diagram, roles
        self.actions = frozenset(scope)
        self.cut = diagram.cut(scope)
        self.natural_causes = self.cut.ancestors([roles.target]) - self.actions

    @cached_property
    def stages(self) -> tuple[Stage, ...]:
        return stages_of(self.scope, self.diagram)

    @cached_property
    def acted(self) -> Diagram:
        return self.diagram.under(self.scope)

    @cached_property
    def splits_a_group(self) -> bool:
        """Stages take over one at a time, which keeps a rule only if its actions share a stage."""
        return any(len({self.scope.get(n) for n in group}) > 1 for group in self.roles.linked)

    def dominates(self, other: "_Candidate") -> bool:
        """Whether any policy of `other` can be turned, stage by stage, into one of ours."""
        if not self.natural_causes.isdisjoint(other.actions) or self.splits_a_group:
            return False
        target = self.roles.target
        spoiled = self.cut.descendants(other.actions - self.actions)
        hybrid, acted = dict(other.scope), other.acted
        for stage in reversed(self.stages):
            members = frozenset(stage.actions)
            causes = acted.ancestors([target])
            live = members & causes
            if (live & self.roles.narrow) - other.actions:
                return False
            seen = (causes - spoiled - acted.descendants(members)).intersection(stage.inputs)
            known = _with_determined(seen, hybrid, members)
            if live and not acted.connected([target], known, muted=live).isdisjoint(live):
                return False
            hybrid |= dict.fromkeys(members, seen)
            acted = self.diagram.under(hybrid)
        return True


def _with_determined(seen: Names, scope: Adjacency, excluded: Names) -> Names:
    """`seen`, and the actions outside `excluded` that it determines."""
    while more := {a for a in scope.keys() - seen - excluded if scope[a] <= seen}:
        seen |= more
    return seen
