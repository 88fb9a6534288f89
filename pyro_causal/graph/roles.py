"""Which variable is the target, and which may be set or seen."""

from collections.abc import Iterable
from dataclasses import dataclass

from pyro_causal.checks import listing, require_known
from pyro_causal.errors import CausalError
from pyro_causal.graph.causal_graph import CausalGraph, diagram_of, known_names
from pyro_causal.graph.diagram import NOTHING, Names


@dataclass(frozen=True)
class Roles:
    """The parts that variables play in a question.

    Attributes:
        required: Actions that every scope sets.
        linked: Groups of actions whose levels are tied by rules. A scope sets all of one, or none.
        knobs: Actions that are set wherever they can matter, whether or not that is provably best.
    """

    target: str
    manipulable: Names
    visible: Names
    narrow: Names
    required: Names = NOTHING
    linked: tuple[Names, ...] = ()
    knobs: Names = NOTHING


def check_roles(
    graph: CausalGraph,
    target: str,
    actions: Iterable[str],
    contexts: Iterable[str] | None = None,
    narrow: Iterable[str] = (),
) -> Roles:
    """Check the names of a question against its graph."""
    nodes = diagram_of(graph).parents
    require_known(target, nodes, "target")
    roles = Roles(
        target,
        manipulable=known_names(graph, actions, "action"),
        visible=known_names(
            graph, nodes.keys() - {target} if contexts is None else contexts, "context"
        ),
        narrow=known_names(graph, narrow, "narrow action"),
    )
    if target in roles.manipulable:
        raise CausalError(f"The target {target!r} cannot be an action; remove it from actions.")
    if target in roles.visible:
        raise CausalError(
            f"The target {target!r} cannot be a context, since it is seen only after acting; "
            "remove it from contexts."
        )
    if strays := roles.narrow - roles.manipulable:
        raise CausalError(
            f"Only actions can be narrow; remove {listing(sorted(strays))} from narrow, or add "
            "it to actions."
        )
    return roles
