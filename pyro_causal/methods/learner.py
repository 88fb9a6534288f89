"""The trials of one scope, and what has been learned from them."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from pyro_causal.graph.scope import Scope, Stage
from pyro_causal.methods.induction import Induction
from pyro_causal.problem.domains import Domain
from pyro_causal.problem.values import Value
from pyro_causal.surrogates.context_space import Rows
from pyro_causal.surrogates.surrogate import RewardModel, Surrogate

_GROWTH_BETWEEN_FITS = 1.3
_MOST_FIRST_TRIALS = 10
# In standard deviations. Without it an early action is dropped before its sequel is learned.
_OPTIMISM = 1.0


class Learner:
    """An arm of the bandit.

    Trials are absorbed one by one, in order, and only when a result is needed. So the state
    depends on the trials alone, and not on when it was asked for.
    """

    def __init__(
        self,
        scope: Scope,
        stages: Sequence[Stage],
        domains: Mapping[str, Domain],
        settings: Surrogate,
        has_rivals: bool,
    ) -> None:
        self._has_rivals = has_rivals
        self.scope, self.stages = scope, stages
        self.started = 0
        self.rows: list[Mapping[str, Value]] = []
        self.rewards = np.empty(0)
        self._pooled_spreads: list[float] = []
        self._induction = Induction(stages, domains, settings, _OPTIMISM)
        self._next_fit = min(_MOST_FIRST_TRIALS, 2 + len(scope))
        self._absorbed = 0
        self._shortfalls: list[float] = []
        self._upper_bounds: list[float] = []

    def add(self, row: Mapping[str, Value], reward: float, pooled_spread: float) -> None:
        self.rows.append(row)
        self.rewards = np.append(self.rewards, reward)
        self._pooled_spreads.append(pooled_spread)

    def model(self, stage: Stage) -> RewardModel | None:
        """The stage's model, once there are enough trials for one."""
        self._catch_up()
        return self._induction.models.get(stage)

    @property
    def greedy_rewards(self) -> np.ndarray:
        self._catch_up()
        return self.rewards + self._shortfalls

    @property
    def upper_bounds(self) -> np.ndarray:
        self._catch_up()
        return np.array(self._upper_bounds)

    def _catch_up(self) -> None:
        while self._absorbed < len(self.rows):
            self._absorb(self._absorbed)
            self._absorbed += 1

    def _absorb(self, index: int) -> None:
        row, count, induction = self.rows[index], index + 1, self._induction
        bound = induction.extend(row, float(self.rewards[index])) if induction.models else math.nan
        if count >= self._next_fit or not induction.has_room_for(row):
            rows = self.rows[:count]
            induction.fit(rows, self.rewards[:count], self._pooled_spreads[index])
            self._shortfalls = self._shortfalls_of(rows)
            self._next_fit = math.ceil(count * _GROWTH_BETWEEN_FITS)
        else:
            self._shortfalls += self._shortfalls_of([row])
        self._upper_bounds.append(bound)

    def _shortfalls_of(self, rows: Rows) -> list[float]:
        # Only a bandit reads these, and they cost as much as choosing the actions.
        return list(self._induction.total_shortfall(rows)) if self._has_rivals else []
