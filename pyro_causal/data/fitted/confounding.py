"""Whether hidden confounding leaves a fitted model able to answer a question."""

from collections.abc import Mapping

from pyro_causal.checks import listing
from pyro_causal.errors import CausalError, NotIdentifiable
from pyro_causal.graph.causal_graph import CausalGraph
from pyro_causal.graph.diagram import NOTHING, Names, step
from pyro_causal.graph.identification import identify
from pyro_causal.graph.layout import Layout

# The contexts of each variable that is set.
Actions = Mapping[str, Names]


class Confounding:
    """Judges questions by the graph alone."""

    def __init__(self, graph: CausalGraph, layout: Layout) -> None:
        self._graph, self._layout = graph, layout

    def check_draws(self, actions: Actions) -> str | None:
        """What is doubtful about draws of all variables under `actions`, if anything."""
        everything = frozenset(self._graph.nodes)
        misfits = self._layout.misfits(everything, actions)
        if not misfits:
            return None
        unidentified, unreached = [], []
        for name in sorted(everything):
            try:
                self._require_answer(frozenset([name]), NOTHING, actions)
            except NotIdentifiable:
                unidentified.append(name)
            except CausalError:
                unreached.append(name)
        faults = [
            f"{fault} the distribution of {listing(names)}"
            for fault, names in [
                ("the data do not identify", unidentified),
                ("the fitted model cannot represent", unreached),
            ]
            if names
        ] or [f"the fitted model cannot tell how {listing(sorted(misfits))} varies with the others"]
        return (
            f"Because of hidden confounding, when {listing(sorted(actions))} is set, "
            f"{' and '.join(faults)}. Do not rely on the draws for that; measure the confounder, "
            "or run an experiment."
        )

    def check_query(
        self, targets: Names, evidence: Names, actions: Actions, crosses_worlds: bool, alone: bool
    ) -> str | None:
        """Raise if one world of a query has no answer; else say what is doubtful, if anything.

        That world is `alone` if the query compares it with no other intervention.
        """
        if not crosses_worlds:
            self._require_answer(targets, evidence, actions)
            return None
        if self._changed(evidence, actions):
            self._require_answer(targets, NOTHING, actions)
            carried = self._layout.read_for(targets, actions)
        else:
            # This evidence is the same in every world. Only a mediator can still cross between two.
            self._require_answer(targets, evidence, actions)
            carried = NOTHING if alone else self._layout.read_for(targets, actions) - targets
        changed = self._changed(carried - actions.keys(), actions)
        confounded = frozenset(name for name in changed if self._layout.diagram.siblings[name])
        return rests_on_confounder(confounded) if confounded else None

    def _changed(self, names: Names, actions: Actions) -> Names:
        """Those of `names` that the model can give other values when `actions` are set."""
        read_for = self._layout.read_for
        return frozenset(n for n in names if read_for(frozenset([n]), {}) & actions.keys())

    def _require_answer(self, targets: Names, evidence: Names, actions: Actions) -> None:
        # Where the model is right, the answer is also identified.
        misfits = self._layout.misfits(targets | evidence, actions)
        if not misfits:
            return
        self._require_identified(targets, evidence, actions)
        raise CausalError(
            f"The effect of {listing(sorted(actions))} on {listing(sorted(targets))} is "
            f"identifiable, but the fitted model cannot represent the hidden confounding of "
            f"{listing(sorted(misfits))} under this intervention. Use estimate_effect, or fit a "
            "graph of fewer variables from CausalGraph.project."
        )

    def _require_identified(self, targets: Names, evidence: Names, actions: Actions) -> None:
        world = self._layout.diagram.under(actions)
        treatments = frozenset(actions)
        # Evidence that acts only along its outgoing edges might as well have been set.
        for name in sorted(evidence - treatments - targets):
            others = (evidence - {name}) | {a for a in treatments if not actions.get(a)}
            if world.connected([name], others, muted=frozenset([name])).isdisjoint(targets):
                world, treatments = world.cut([name]), treatments | {name}
        # A policy's effect needs the joint distribution of the targets and its contexts.
        wanted = targets | evidence
        contexts = step(world.ancestors(wanted) & actions.keys(), actions)
        if outcomes := (wanted | contexts) - treatments:
            identify(self._graph, sorted(treatments), sorted(outcomes))


def rests_on_confounder(names: Names) -> str:
    return (
        f"This answer compares worlds in which {listing(sorted(names))} differs, and so rests on "
        "how a hidden confounder acts on that, which the data cannot show. Treat it as one "
        "possibility, or measure the confounder."
    )
