"""A user's own SCM, following the posterior of its parameters."""

from collections.abc import Iterable, Mapping

import torch
from pyro.poutine.messenger import Messenger

from pyro_causal.data.support import warn_if_outside
from pyro_causal.data.table import Column
from pyro_causal.estimate import Posterior
from pyro_causal.graph.causal_graph import CausalGraph
from pyro_causal.scm.fitted import FittedSCM
from pyro_causal.scm.messages import (
    Message,
    make_deterministic,
)
from pyro_causal.scm.posterior_draws import choose_draw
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


class _Drawn(Messenger):
    """Gives each parameter its value in the posterior draw at `position`."""

    def __init__(self, draws: Mapping[str, torch.Tensor], position: torch.Tensor) -> None:
        super().__init__()
        self._draws, self._position = draws, position

    def _pyro_sample(self, msg: Message) -> None:
        if msg["name"] in self._draws:
            fn, rows = msg["fn"], self._draws[msg["name"]]
            own_plates = rows.dim() - 1 - fn.event_dim
            batch = self._position.shape[: max(0, self._position.dim() - own_plates)]
            make_deterministic(
                msg, rows[self._position].reshape(batch + rows.shape[1:]), fn.event_dim
            )


def following_draws(model: Model, draws: Mapping[str, torch.Tensor]) -> Model:
    def fitted() -> object:
        with _Drawn(draws, choose_draw()):
            return model()

    return fitted
