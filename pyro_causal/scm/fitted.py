"""An SCM whose parameters are uncertain."""

from collections.abc import Iterable

from pyro_causal.estimate import Posterior
from pyro_causal.graph.causal_graph import CausalGraph
from pyro_causal.scm.inference.gradients import CHAINS
from pyro_causal.scm.messages import Values
from pyro_causal.scm.model import SCM
from pyro_causal.scm.posterior_draws import DRAW_SITE, at_positions, following_draws
from pyro_causal.scm.question import Question
from pyro_causal.scm.runs import Model
from pyro_causal.scm.structure import Structure
from pyro_causal.scm.training import constants, flattened


class FittedSCM(SCM):
    """An SCM learned from data. Its estimates' errors include the parameters' uncertainty.

    `model` calls `choose_draw` first. That site is hidden, and `graph` leaves it out, since a
    parameter is no confounder.
    """

    def __init__(
        self, model: Model, hidden: Iterable[str], graph: CausalGraph, parameters: Posterior
    ) -> None:
        super().__init__(model, [DRAW_SITE, *hidden], graph)
        self._parameters = parameters


class Redrawn(SCM):
    """`scm` under other draws of its parameters. For a fitted one they are positions of its own."""

    def __init__(self, scm: SCM, draws: Values) -> None:
        source, self._source = scm._structure, scm
        if DRAW_SITE in draws:
            positions, shared = draws[DRAW_SITE], scm._shared
            model = at_positions(source.model, positions)
            draws = {name: own[positions] for name, own in flattened(scm.parameters).items()}
        else:
            shared = scm._shared | constants(source, draws) | {DRAW_SITE}
            model = following_draws(source.model, draws)
        self._structure, self._shared = Structure(model, source.units, source.sandbox), shared
        self._hidden = tuple(dict.fromkeys([*scm.hidden, *sorted(shared)]))
        self._observed = tuple(name for name in scm._observed if name not in shared)
        self._graph = scm.graph if self._observed == scm._observed else None
        by_chain = {name: own.unflatten(0, (CHAINS, -1)).numpy() for name, own in draws.items()}
        self._parameters = Posterior(by_chain)

    @property
    def labels(self) -> dict[str, tuple[str, ...]]:
        return self._source.labels

    def _vet(self, question: Question) -> None:
        self._source._vet(question)
