"""The trials of one scope, and what has been learned from them."""

import math
from collections.abc import Mapping

import numpy as np

from pyro_causal.estimate import Estimate
from pyro_causal.gp.transforms import least_noise
from pyro_causal.graph.scope import Scope, Stage
from pyro_causal.mechanisms.encoding import Rows
from pyro_causal.problem.history import Record
from pyro_causal.problem.values import Value
from pyro_causal.search.base import CAUTION
from pyro_causal.search.guidance import Guidance
from pyro_causal.search.induction import Induction, Task
from pyro_causal.search.surrogate import RewardModel

_GROWTH_BETWEEN_FITS = 1.3
# In standard deviations. Without it an early action is dropped before its sequel is learned.
_OPTIMISM = 1.0
# The reward lost for missing a constraint, both in standard deviations.
_PRICE_OF_VIOLATION = 10.0


class Learner:
    """An arm of the bandit.

    Trials are absorbed one by one, in order, and only when a result is needed. So the state
    depends on the trials alone, and not on when it was asked for.

    Attributes:
        told: Each trial's position among the study's complete ones.
        cost: That of its cheapest trial over the cheapest scope's, if costs are to count.
    """

    def __init__(
        self,
        scope: Scope,
        task: Task,
        has_rivals: bool,
        first_trials: int,
        guidance: Guidance | None,
    ) -> None:
        self._has_rivals, self.guidance = has_rivals, guidance
        self.scope, self.task, self.stages = scope, task, task.stages
        self.started, self.cost = 0, 1.0
        self.rows: list[Mapping[str, Value]] = []
        self.told: list[int] = []
        self.rewards, self.samples = np.empty(0), np.empty(0)
        self._pooled_spreads: list[float] = []
        self._induction = Induction(task, _OPTIMISM)
        self._next_fit, self._absorbed = first_trials, 0
        self._shortfalls: list[float] = []
        self._upper_bounds: list[float] = []

    def add(self, record: Record, reward: float, pooled_spread: float, told: int) -> None:
        self.rows.append(record.values)
        self.told.append(told)
        self.rewards = np.append(self.rewards, reward)
        self.samples = np.append(self.samples, record.samples)
        self._pooled_spreads.append(pooled_spread)

    def model(self, stage: Stage, may_guess: bool) -> RewardModel | None:
        """The stage's model, if there is enough for one."""
        self._catch_up()
        models = self._induction.models
        # Other trials say nothing of constraints, which the scope's first ones must show.
        if self.guidance and (models or (may_guess and not self.task.bounds)):
            return self.guidance.while_searching(models, self.rows, self.told, _OPTIMISM).get(stage)
        return models.get(stage)

    def sample_mean(self, values: np.ndarray, least_variance: float = 0.0) -> tuple[float, float]:
        """The mean of one value a trial, weighted by units, and a typical trial's variance."""
        mean = float(np.average(values, weights=self.samples))
        variance = max(float(np.mean(self.samples * (values - mean) ** 2)), least_variance)
        return mean, variance / float(self.samples.mean())

    def sample_means(self) -> dict[str, Estimate]:
        """Those of the constrained variables."""
        found = {}
        for name in self.task.bounds:
            values = np.array([row[name] for row in self.rows], dtype=float)
            mean, variance = self.sample_mean(values, least_noise(values.tolist()))
            stderr = math.sqrt(variance / (len(values) - 1)) if len(values) > 1 else math.inf
            found[name] = Estimate(mean, stderr, name=name)
        return found

    @property
    def greedy_rewards(self) -> np.ndarray:
        self._catch_up()
        lost = (
            _PRICE_OF_VIOLATION * self._violation() * self._pooled_spreads[-1] if self.rows else 0
        )
        return self.rewards + self._shortfalls - lost

    def _violation(self) -> float:
        if self.stages:
            limits = self._induction.limits.get(self.stages[0])
            return limits.violation if limits else 0.0
        return sum(
            float(self.task.bounds[name].excess(mean.mean, mean.stderr, -CAUTION))
            / (mean.stderr * math.sqrt(len(self.rows)) or 1e-9)
            for name, mean in self.sample_means().items()
            if math.isfinite(mean.stderr)
        )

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
        reward, samples = float(self.rewards[index]), int(self.samples[index])
        bound = induction.extend(row, reward, samples) if induction.models else math.nan
        if count >= self._next_fit or not induction.has_room_for(row):
            rows, spread = self.rows[:count], self._pooled_spreads[index]
            induction.fit(rows, self.samples[:count], self.rewards[:count], spread)
            self._shortfalls = self._shortfalls_of(rows)
            self._next_fit = math.ceil(count * _GROWTH_BETWEEN_FITS)
        else:
            self._shortfalls += self._shortfalls_of([row])
        self._upper_bounds.append(bound)

    def _shortfalls_of(self, rows: Rows) -> list[float]:
        # Only a bandit reads these, and they cost as much as choosing the actions.
        return list(self._induction.total_shortfall(rows)) if self._has_rivals else []
