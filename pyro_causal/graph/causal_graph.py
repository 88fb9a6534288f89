"""The causal graph that users write or get from a model."""

from collections.abc import Iterable, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import TYPE_CHECKING

from pyro_causal.checks import as_names, require_known
from pyro_causal.errors import CausalError
from pyro_causal.graph.diagram import Adjacency, Diagram, Names

if TYPE_CHECKING:
    import networkx as nx

Pair = tuple[str, str]


class CausalGraph:
    """An immutable acyclic graph of causes, with pairs that share a hidden cause.

    Args:
        edges: Pairs `(cause, effect)`.
        confounded: Pairs of variables with a hidden common cause.
        nodes: Further variables, such as those that no edge touches.

    Example:
        >>> graph = CausalGraph([("X", "M"), ("M", "Y")], confounded=[("X", "Y")])
        >>> graph.project(["X", "Y"])
        CausalGraph([('X', 'Y')], confounded=[('X', 'Y')])
    """

    __slots__ = ("_diagram",)

    def __init__(
        self,
        edges: Iterable[Sequence[str]],
        confounded: Iterable[Sequence[str]] = (),
        nodes: Iterable[str] = (),
    ) -> None:
        directed, bidirected = _pairs(edges, "edges"), _pairs(confounded, "confounded")
        names = [*as_names(nodes, "nodes"), *(n for pair in directed + bidirected for n in pair)]
        parents: dict[str, set[str]] = {name: set() for name in names}
        siblings: dict[str, set[str]] = {name: set() for name in names}
        for cause, effect in directed:
            parents[effect].add(cause)
        for first, second in bidirected:
            if first == second:
                raise CausalError(f"{first!r} is confounded with itself; remove that pair.")
            siblings[first].add(second)
            siblings[second].add(first)
        self._diagram = Diagram(
            {name: frozenset(found) for name, found in parents.items()},
            {name: frozenset(found) for name, found in siblings.items()},
        )
        if cycle := find_cycle(self._diagram.parents):
            raise CausalError(
                f"The graph has a cycle: {cycle}. Remove one of these edges, or give a variable "
                "that feeds back one name for each time step."
            )

    @property
    def nodes(self) -> tuple[str, ...]:
        """The variables, in the order in which they were first named."""
        return tuple(self._diagram.parents)

    @property
    def edges(self) -> tuple[Pair, ...]:
        """The sorted pairs `(cause, effect)`."""
        return _sorted_pairs(self._diagram.parents)

    @property
    def confounded(self) -> tuple[Pair, ...]:
        """The sorted pairs that share a hidden cause, each listed once."""
        return tuple((a, b) for a, b in _sorted_pairs(self._diagram.siblings) if a < b)

    def project(self, keep: Iterable[str]) -> "CausalGraph":
        """The graph over `keep` alone, with every other variable treated as hidden."""
        return from_diagram(self._diagram.project(known_names(self, keep, "variable")))

    def separated(
        self, first: Iterable[str], second: Iterable[str], given: Iterable[str] = ()
    ) -> bool:
        """Whether `first` and `second` are m-separated, and so independent, given `given`."""
        left, right, seen = (known_names(self, part, "variable") for part in (first, second, given))
        return self._diagram.connected(left - seen, seen).isdisjoint(right - seen)

    def to_networkx(self) -> "nx.DiGraph":
        """A new `DiGraph` of the directed edges; `.graph["confounded"]` holds the other pairs."""
        import networkx as nx

        graph = nx.DiGraph(confounded=list(self.confounded))
        graph.add_nodes_from(self.nodes)
        graph.add_edges_from(self.edges)
        return graph

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CausalGraph) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def __repr__(self) -> str:
        touched = {name for pair in self.edges + self.confounded for name in pair}
        lone = [name for name in self.nodes if name not in touched]
        confounded = f", confounded={list(self.confounded)}" if self.confounded else ""
        return f"CausalGraph({list(self.edges)}{confounded}{f', nodes={lone}' if lone else ''})"

    def _repr_svg_(self) -> str | None:
        # Imported here, since the picture orders names as scopes do, and they need this module.
        from pyro_causal.graph.picture.svg import svg_of

        return svg_of(self._diagram)

    def _identity(self) -> tuple[object, ...]:
        return frozenset(self.nodes), self.edges, self.confounded


def diagram_of(graph: CausalGraph) -> Diagram:
    """The form of `graph` that the algorithms use."""
    if not isinstance(graph, CausalGraph):
        raise CausalError(
            f"Expected a CausalGraph, not {type(graph).__name__}. Pass CausalGraph(edges), "
            "or the .graph of an SCM."
        )
    return graph._diagram


def from_diagram(diagram: Diagram) -> CausalGraph:
    return CausalGraph(
        _sorted_pairs(diagram.parents), _sorted_pairs(diagram.siblings), diagram.parents
    )


def known_names(graph: CausalGraph, names: Iterable[str], role: str) -> Names:
    """Read names that must all be variables of `graph`."""
    found = as_names(names, f"The list of {role}s")
    for name in found:
        require_known(name, diagram_of(graph).parents, role)
    return frozenset(found)


def find_cycle(parents: Adjacency) -> str | None:
    """One directed cycle as `A -> B -> A`, if there is any."""
    try:
        TopologicalSorter({node: sorted(ups) for node, ups in parents.items()}).prepare()
    except CycleError as error:
        return " -> ".join(error.args[1])
    return None


def _sorted_pairs(adjacency: Adjacency) -> tuple[Pair, ...]:
    return tuple(sorted((other, node) for node, others in adjacency.items() for other in others))


def _pairs(pairs: Iterable[Sequence[str]], argument: str) -> list[Pair]:
    remedy = "write a list of pairs of names, such as [('X', 'Y')]"
    if not isinstance(pairs, Iterable):
        raise CausalError(f"{argument} is {pairs!r}; {remedy}.")
    found = []
    for pair in pairs:
        ends = tuple(pair) if isinstance(pair, Iterable) and not isinstance(pair, str) else ()
        if len(ends) != 2:
            raise CausalError(f"{argument} holds {pair!r}, which is not a pair; {remedy}.")
        as_names(ends, argument)
        found.append((str(ends[0]), str(ends[1])))
    return found
