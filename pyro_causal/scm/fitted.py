"""An SCM whose parameters are uncertain."""

from collections.abc import Iterable

from pyro_causal.estimate import Posterior
from pyro_causal.graph.causal_graph import CausalGraph
from pyro_causal.scm.model import SCM
from pyro_causal.scm.posterior_draws import DRAW_SITE
from pyro_causal.scm.runs import Model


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
