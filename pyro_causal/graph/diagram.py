"""The unchecked mixed graph on which the algorithms run."""

from collections.abc import Iterable, Mapping, Set
from functools import cached_property
from itertools import combinations

Names = frozenset[str]
Adjacency = Mapping[str, Names]

NOTHING: Names = frozenset()


def step(nodes: Iterable[str], relation: Adjacency) -> Names:
    """All that `relation` reaches from `nodes` in one step."""
    return NOTHING.union(*map(relation.__getitem__, nodes))


def closure(start: Iterable[str], *relations: Adjacency, within: Set[str] | None = None) -> Names:
    """`start` and all that the relations reach from it, stepping only onto `within`."""
    reached = set(start)
    stack = list(reached)
    while stack:
        node = stack.pop()
        for relation in relations:
            for other in relation[node]:
                if other not in reached and (within is None or other in within):
                    reached.add(other)
                    stack.append(other)
    return frozenset(reached)


class Diagram:
    """Parents and siblings of each node. Siblings share a hidden common cause."""

    def __init__(self, parents: Adjacency, siblings: Adjacency | None = None) -> None:
        self.parents = parents
        self.siblings = dict.fromkeys(parents, NOTHING) if siblings is None else siblings

    @cached_property
    def children(self) -> Adjacency:
        found: dict[str, list[str]] = {node: [] for node in self.parents}
        for node, parents in self.parents.items():
            for parent in parents:
                found[parent].append(node)
        return {node: frozenset(children) for node, children in found.items()}

    def ancestors(self, nodes: Iterable[str]) -> Names:
        """The ancestors of `nodes`, themselves included."""
        return closure(nodes, self.parents)

    def descendants(self, nodes: Iterable[str]) -> Names:
        """The descendants of `nodes`, themselves included."""
        return closure(nodes, self.children)

    def under(self, scope: Adjacency) -> "Diagram":
        """Replace every arrowhead into an action by edges from its contexts."""
        siblings = dict(self.siblings)
        for action in scope:
            for sibling in siblings[action]:
                siblings[sibling] -= {action}
            siblings[action] = NOTHING
        return Diagram({**self.parents, **scope}, siblings)

    def cut(self, nodes: Iterable[str]) -> "Diagram":
        """Delete every arrowhead into `nodes`."""
        return self.under(dict.fromkeys(nodes, NOTHING))

    def project(self, keep: Set[str]) -> "Diagram":
        """The latent projection onto `keep`."""
        dropped = self.parents.keys() - keep
        if not dropped:
            return self
        kept = [node for node in self.parents if node in keep]
        behind = {node: closure([node], self.parents, within=dropped) for node in kept}
        beside = {node: ways | step(ways, self.siblings) for node, ways in behind.items()}
        parents = {node: step(ways, self.parents) - dropped for node, ways in behind.items()}
        siblings = dict.fromkeys(kept, NOTHING)
        for first, second in combinations(kept, 2):
            if not beside[first].isdisjoint(behind[second]):
                siblings[first] |= {second}
                siblings[second] |= {first}
        return Diagram(parents, siblings)

    def connected(self, sources: Iterable[str], given: Set[str], muted: Names = NOTHING) -> Names:
        """Every node that is m-connected to `sources` given the rest of `given` (Bayes ball).

        The directed edges that leave `muted` nodes count as deleted.
        """
        # The walk goes on differently from a node that it entered through an arrowhead.
        by_tail, by_head = frozenset(sources), NOTHING
        new_by_tail, new_by_head = by_tail, by_head
        while new_by_tail or new_by_head:
            downward = (new_by_tail | new_by_head) - given - muted
            upward = (new_by_tail - given) | (new_by_head & given)
            new_by_tail = step(upward, self.parents) - muted - by_tail
            new_by_head = (step(downward, self.children) | step(upward, self.siblings)) - by_head
            by_tail, by_head = by_tail | new_by_tail, by_head | new_by_head
        return by_tail | by_head
