"""What a graph's picture shows: a box for each variable or crowd of them, and the arrows."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from pyro_causal.graph.diagram import Diagram
from pyro_causal.graph.scope import in_order
from pyro_causal.wording import shortened

_MOST_UNGROUPED, _SMALLEST_CROWD, _LONGEST_NAME = 20, 4, 22


class Look(NamedTuple):
    fill: str
    line: str
    ink: str = "#1b1f24"


# The keys are the words of a legend. The hues are Okabe and Ito's, for colour-blind readers.
BOX_LOOKS = {
    "target": Look("#fbdcc0", "#d55e00"),
    "action": Look("#d3e8f7", "#0072b2"),
    "is set": Look("#0072b2", "#0072b2", "#ffffff"),
    "is seen first": Look("#cdeee3", "#009e73"),
    "may be seen": Look("#e9f7f2", "#6cc3a9"),
    "constrained": Look("#f5e1ec", "#cc79a7"),
    "variable": Look("#f4f5f7", "#8b929b"),
    "hidden": Look("#ffffff", "#8b929b"),
}
ARROW_COLOURS = {
    "cause": "#4a5058",
    "policy": "#009e73",
    "hidden": "#8b929b",
    "suspected": "#d55e00",
}


@dataclass(frozen=True)
class Part:
    """Variables that share a box. A hidden cause has none."""

    names: tuple[str, ...]
    role: str

    @property
    def lines(self) -> list[str]:
        shown = [shortened(name, _LONGEST_NAME) for name in self.names]
        return [f"{shown[0]} … {shown[-1]}", f"{len(shown)} variables"] if shown[1:] else shown


def parts_of(
    diagram: Diagram,
    roles: Mapping[str, str],
    decided: Collection[str],
    suspected: Collection[tuple[str, str]] = (),
    suspected_pairs: Collection[tuple[str, str]] = (),
) -> tuple[list[Part], dict[tuple[int, int], str]]:
    """The parts, and the kind of each arrow between them. A policy sets what is `decided`.

    The graph lacks the `suspected` edges and confounded pairs, which the data suggest.
    """
    # A variable that is under suspicion keeps its own box.
    kinds = {**roles, **{name: name for pair in (*suspected, *suspected_pairs) for name in pair}}
    parts = [Part(names, roles.get(names[0], "variable")) for names in _crowds(diagram, kinds)]
    index = {name: number for number, part in enumerate(parts) for name in part.names}
    arrows = {
        (index[parent], index[name]): "policy" if name in decided else "cause"
        for name, parents in diagram.parents.items()
        for parent in sorted(parents)
    }
    arrows |= {(index[cause], index[effect]): "suspected" for cause, effect in suspected}
    causes = [(clique, "hidden") for clique in _cliques(diagram)]
    for members, kind in (*causes, *(([*pair], "suspected") for pair in suspected_pairs)):
        arrows |= {(len(parts), index[name]): kind for name in members}
        parts.append(Part((), "hidden"))
    return parts, arrows


def _crowds(diagram: Diagram, roles: Mapping[str, str]) -> list[tuple[str, ...]]:
    """In a large graph, variables with the same role and the same neighbours go together."""
    if len(diagram.parents) <= _MOST_UNGROUPED:
        return [(name,) for name in diagram.parents]
    alike = defaultdict(list)
    for name, parents in diagram.parents.items():
        siblings = diagram.siblings[name] and diagram.siblings[name] | {name}
        alike[roles.get(name), parents, diagram.children[name], siblings].append(name)
    crowds: list[tuple[str, ...]] = []
    for names in alike.values():
        crowds += [in_order(names)] if len(names) >= _SMALLEST_CROWD else [(n,) for n in names]
    return crowds


def _cliques(diagram: Diagram) -> list[list[str]]:
    """Sets of pairwise confounded variables that cover all pairs. Each gets one hidden cause."""
    left, cliques = {name: set(others) for name, others in diagram.siblings.items()}, []
    for name, uncovered in left.items():
        while uncovered:
            members = [name]
            for other in [*sorted(uncovered), *sorted(diagram.siblings[name] - uncovered)]:
                if diagram.siblings[other].issuperset(members):
                    members.append(other)
            for member in members:
                left[member].difference_update(members)
            cliques.append(members)
    return cliques
