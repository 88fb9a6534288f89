"""Covariates whose adjustment removes confounding."""

from collections.abc import Iterable

from pyro_causal.checks import as_count, listing
from pyro_causal.errors import CausalError
from pyro_causal.graph.causal_graph import CausalGraph, diagram_of, known_names
from pyro_causal.graph.diagram import NOTHING, Adjacency, Diagram, Names, closure, step


def adjustment_sets(
    graph: CausalGraph, treatments: Iterable[str], outcome: Iterable[str], limit: int = 10_000
) -> list[frozenset[str]]:
    """The minimal sets Z with P(outcome | do(treatments)) = Σ_Z P(Z) P(outcome | treatments, Z).

    Smaller sets come first, and ties go by name. `[frozenset()]` means that nothing needs
    adjusting, and `[]` that no set will do, though `identify` may still find a formula.

    Args:
        treatments: A name or names.
        outcome: A name or names.
        limit: Raise if there are more sets than this.

    Example:
        >>> graph = CausalGraph([("A", "X"), ("A", "B"), ("B", "Y"), ("X", "Y")])
        >>> adjustment_sets(graph, "X", "Y")
        [frozenset({'A'}), frozenset({'B'})]
    """
    limit = as_count(limit, "limit")
    doors = BackDoors(diagram_of(graph), *read_query(graph, treatments, outcome))
    return sorted(doors.minimal_sets(limit), key=lambda found: (len(found), sorted(found)))


def read_query(
    graph: CausalGraph, treatments: Iterable[str], outcome: Iterable[str]
) -> tuple[Names, Names]:
    """The checked names of the treatments and of the outcomes."""
    causes = known_names(graph, treatments, "treatment")
    effects = known_names(graph, outcome, "outcome")
    if not effects:
        raise CausalError("No outcome is named; name at least one variable of the graph.")
    if both := causes & effects:
        raise CausalError(
            f"{listing(sorted(both))} cannot be both a treatment and an outcome; choose one role."
        )
    return causes, effects


class BackDoors:
    """The non-causal paths from treatments to outcomes, and the sets that block them.

    Attributes:
        candidates: The variables worth adjusting for. If any set that holds the `given` ones is
            valid, this one is.
    """

    def __init__(
        self, diagram: Diagram, treatments: Names, outcomes: Names, given: Names = NOTHING
    ) -> None:
        self._treatments, self._outcomes = treatments, outcomes
        cut = diagram.cut(treatments)
        on_causal_paths = (cut.descendants(treatments) & cut.ancestors(outcomes)) - treatments
        self._relevant = diagram.ancestors(treatments | outcomes | given)
        forbidden = diagram.descendants(on_causal_paths) | treatments | outcomes
        self.candidates = self._relevant - forbidden
        parents = {node: diagram.parents[node] - treatments for node in on_causal_paths}
        self._diagram = Diagram({**diagram.parents, **parents}, diagram.siblings)

    def blocked_by(self, covariates: Names) -> bool:
        """Whether `covariates`, taken from the candidates, are a valid adjustment set."""
        return self._diagram.connected(self._treatments, covariates).isdisjoint(self._outcomes)

    def minimal_sets(self, limit: int) -> set[Names]:
        """The minimal separators of the moral graph.

        Each is reached from the one nearest the treatments, by moving one member at a time over
        to their side. So the work grows with the number of answers, not of subsets.
        """
        neighbours = self._moral_graph()
        found: set[Names] = set()
        sides = [self._treatments]
        while sides:
            separator = self._nearest_separator(sides.pop(), neighbours)
            if separator is None or separator in found:
                continue
            found.add(separator)
            if len(found) > limit:
                raise CausalError(
                    f"The effect of {listing(sorted(self._treatments))} has more than {limit:,} "
                    "minimal adjustment sets. Raise limit, or use graph.project to keep only the "
                    "variables that you can measure."
                )
            side = closure(self._treatments, neighbours, within=self._relevant - separator)
            sides += [side | {member} for member in separator]
        return found

    def _nearest_separator(self, side: Names, neighbours: Adjacency) -> Names | None:
        side = closure(side, neighbours, within=self._relevant - self.candidates)
        if side & self._outcomes:
            return None
        border = step(side, neighbours) - side
        far_side = closure(self._outcomes, neighbours, within=self._relevant - border)
        return border & step(far_side, neighbours)

    def _moral_graph(self) -> Adjacency:
        """Joins the variables that a path of nothing but colliders links."""
        neighbours = dict.fromkeys(self._relevant, NOTHING)
        for district in districts(self._diagram, self._relevant):
            family = district | step(district, self._diagram.parents)
            for member in family:
                neighbours[member] |= family
        return neighbours


def districts(diagram: Diagram, nodes: Names) -> set[Names]:
    """The groups of `nodes` that hidden causes tie together."""
    return {closure([node], diagram.siblings, within=nodes) for node in nodes}
