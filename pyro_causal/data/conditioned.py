"""A user's own SCM, following the posterior of its parameters."""

from collections.abc import Iterable, Mapping

import torch

from pyro_causal.data.support import warn_if_outside
from pyro_causal.data.table import Column
from pyro_causal.estimate import Posterior
from pyro_causal.graph.causal_graph import CausalGraph
from pyro_causal.scm.fitted import FittedSCM
from pyro_causal.scm.question import Question
from pyro_causal.scm.runs import Model


class ConditionedSCM(FittedSCM):
    """Warns, once for each variable, when a query sets it to a value outside the data."""

    def __init__(
        self,
        model: Model,
        hidden: Iterable[str],
        graph: CausalGraph,
        parameters: Posterior,
        columns: Mapping[str, Column],
    ) -> None:
        super().__init__(model, hidden, graph, parameters)
        self._watched = dict(columns)

    def _vet(self, question: Question) -> None:
        settings = [
            (name, rule.setting) for rules in question.worlds for name, rule in rules.items()
        ]
        for name, value in settings:
            if name not in self._watched or not isinstance(value, torch.Tensor):
                continue
            if any(warn_if_outside(self._watched[name], float(end)) for end in value.aminmax()):
                del self._watched[name]
