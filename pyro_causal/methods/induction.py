"""A scope's reward models, one a stage, fitted by backward induction.

The last stage models the reward. Each earlier one models the reward plus what the later stages
would have gained by choosing their best actions, so an early action is credited with what later
ones can make of it.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from pyro_causal.graph.scope import Stage
from pyro_causal.methods.choice import exploit, hope
from pyro_causal.problem.domains import Domain
from pyro_causal.problem.values import Value
from pyro_causal.surrogates.acquisition import DEFAULT_WIDTH
from pyro_causal.surrogates.context_space import Rows
from pyro_causal.surrogates.surrogate import RewardModel, Surrogate

_CREDIT_ROUNDS = 2


@dataclass
class Induction:
    """The models of `stages`. With `optimism`, later stages count as better than known."""

    stages: Sequence[Stage]
    domains: Mapping[str, Domain]
    settings: Surrogate
    optimism: float = 0.0
    models: dict[Stage, RewardModel] = field(default_factory=dict)

    def fit(self, rows: Rows, rewards: np.ndarray, pooled_spread: float) -> None:
        for stage in reversed(self.stages):
            self.models[stage] = RewardModel(
                self.settings,
                stage,
                self.domains,
                rows,
                rewards,
                pooled_spread,
                self.models.get(stage),
            )
            if stage != self.stages[0]:
                rewards = rewards + _shortfall(self.models[stage], rows, self.optimism)

    def extend(self, row: Mapping[str, Value], reward: float) -> float:
        """Add a trial without refitting. Returns the last stage's prior upper bound for it."""
        last = self.models[self.stages[-1]]
        mean, deviation = last.extend(row, reward)
        for later, earlier in itertools.pairwise(reversed(self.stages)):
            reward += float(_shortfall(self.models[later], [row], self.optimism)[0])
            self.models[earlier].extend(row, reward)
        return float(last.scale.decode(np.array(mean + DEFAULT_WIDTH * deviation)))

    def total_shortfall(self, rows: Rows) -> np.ndarray:
        """How much more each trial would have earned, had no stage explored."""
        return sum((_shortfall(model, rows) for model in self.models.values()), np.zeros(len(rows)))

    def has_room_for(self, row: Mapping[str, Value]) -> bool:
        return all(model.contexts.has_room_for(row) for model in self.models.values())


def _shortfall(model: RewardModel, rows: Rows, optimism: float = 0.0) -> np.ndarray:
    """How far each row's action fell short of the best one for its context."""
    contexts = model.contexts.features(rows)
    best = exploit(model, contexts, _CREDIT_ROUNDS, optimism)
    hoped = hope(model, contexts, best[:, None], optimism)
    taken = model.mean(contexts, model.actions.points(rows)[:, None])
    return np.asarray(model.scale.decode(hoped) - model.scale.decode(taken))[:, 0]
