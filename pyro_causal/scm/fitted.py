"""An SCM whose parameters are uncertain."""

from collections.abc import Iterable

import pyro
import pyro.distributions as dist
import torch

from pyro_causal.estimate import Posterior
from pyro_causal.graph.causal_graph import CausalGraph
from pyro_causal.scm.model import SCM
from pyro_causal.scm.runs import Model

DRAW_SITE = "_posterior_draw"
# Enough to tell the posterior's spread to 5%, while each still gets many simulated units.
DRAWS = 200


def choose_draw() -> torch.Tensor:
    """The position, below `DRAWS`, of the posterior draw that this unit follows."""
    return pyro.sample(DRAW_SITE, dist.Categorical(logits=torch.zeros(DRAWS)))


class FittedSCM(SCM):
    """An SCM learned from data. Its estimates' errors include the parameters' uncertainty.

    `model` calls `choose_draw` first. That site is hidden, and `graph` leaves it out, since a
    parameter is no confounder.
    """

    _draw_site = DRAW_SITE

    def __init__(
        self, model: Model, hidden: Iterable[str], graph: CausalGraph, parameters: Posterior
    ) -> None:
        super().__init__(model, [DRAW_SITE, *hidden], graph)
        self._parameters = parameters

    @property
    def parameters(self) -> Posterior:
        """The posterior of the parameters."""
        return self._parameters
