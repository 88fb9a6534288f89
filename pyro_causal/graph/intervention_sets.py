"""Sets of variables that are worth holding constant (Lee and Bareinboim, 2018 and 2019)."""

from collections.abc import Callable, Iterable, Iterator, Set

from pyro_causal.checks import as_count
from pyro_causal.errors import CausalError
from pyro_causal.graph.causal_graph import CausalGraph, diagram_of
from pyro_causal.graph.diagram import NOTHING, Diagram, Names, closure, step
from pyro_causal.graph.roles import check_roles

MOST_SETS = 10_000


def mis(
    graph: CausalGraph, target: str, actions: Iterable[str], *, limit: int = MOST_SETS
) -> list[Names]:
    """The minimal intervention sets: those in which every member can still affect the target.

    More than `limit` sets raise a `CausalError`.

    Example:
        >>> mis(CausalGraph([("X", "Z"), ("Z", "Y")]), "Y", ["X", "Z"])
        [frozenset(), frozenset({'X'}), frozenset({'Z'})]
    """
    diagram = _onto_actions(graph, target, actions)
    splits = split_from_target(target, diagram.parents.__getitem__, optional=diagram.parents.keys())
    return _collect((chosen for chosen, _ in splits), limit)


def pomis(
    graph: CausalGraph, target: str, actions: Iterable[str], *, limit: int = MOST_SETS
) -> list[Names]:
    """The possibly-optimal minimal intervention sets: each is the best in some model.

    This assumes that an action can be set to any value that it takes naturally. More than
    `limit` sets raise a `CausalError`.

    Example:
        >>> pomis(CausalGraph([("X", "Z"), ("Z", "Y")]), "Y", ["X", "Z"])
        [frozenset({'Z'})]
    """
    return _collect(borders(_onto_actions(graph, target, actions), target), limit)


def split_from_target(
    target: str,
    neighbours: Callable[[str], Names],
    optional: Set[str],
    forced: Names = NOTHING,
    max_actions: int | None = None,
) -> Iterator[tuple[Names, Names]]:
    """Every split into (actions, natural variables) that grows outward from the target.

    The `neighbours` of a natural variable must be decided next. A `forced` one becomes an
    action, an `optional` one goes both ways, and any other stays natural.
    """
    stack = [(NOTHING, frozenset([target]), neighbours(target) - {target})]
    while stack:
        actions, natural, frontier = stack.pop()
        if not frontier:
            yield actions, natural
            continue
        # Branching last keeps the work that both branches share from being done twice.
        node = min(frontier, key=lambda name: (name in optional and name not in forced, name))
        if node not in forced:
            grown = natural | {node}
            stack.append((actions, grown, (frontier | neighbours(node)) - grown - actions))
        if node in optional and len(actions) != max_actions:
            stack.append((actions | {node}, natural, frontier - {node}))


def _onto_actions(graph: CausalGraph, target: str, actions: Iterable[str]) -> Diagram:
    manipulable = check_roles(graph, target, actions).manipulable
    return diagram_of(graph).project(manipulable | {target})


def borders(diagram: Diagram, target: str) -> Iterator[Names]:
    """The POMIS of a graph of actions and the target. The first is found at once."""
    stack = [_territory_and_border(diagram, target)]
    found = {stack[0][1]}
    yield stack[0][1]
    while stack:
        territory, border = stack.pop()
        for node in territory - {target}:
            smaller, new_border = _territory_and_border(diagram.cut(border | {node}), target)
            if new_border not in found:
                found.add(new_border)
                stack.append((smaller, new_border))
                yield new_border


def _territory_and_border(diagram: Diagram, target: str) -> tuple[Names, Names]:
    upstream = diagram.ancestors([target])
    territory = closure([target], diagram.children, diagram.siblings, within=upstream)
    return territory, step(territory, diagram.parents) - territory


def _collect(sets: Iterator[Names], limit: int) -> list[Names]:
    limit = as_count(limit, "limit")
    found = []
    for members in sets:
        found.append(members)
        if len(found) > limit:
            raise CausalError(
                f"The graph has more intervention sets than the limit of {limit:,}. Allow fewer "
                "actions, or pass a larger limit."
            )
    return sorted(found, key=lambda members: (len(members), sorted(members)))
