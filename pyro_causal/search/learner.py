"""The trials of one scope, and what has been learned from them."""

import math
from collections.abc import Mapping
from typing import cast

import numpy as np

from pyro_causal.estimate import Estimate
from pyro_causal.gp.transforms import RewardScale, least_noise
from pyro_causal.graph.scope import Scope, Stage
from pyro_causal.mechanisms.encoding import Rows
from pyro_causal.problem.history import Record
from pyro_causal.problem.values import Value
from pyro_causal.search.base import CAUTION
from pyro_causal.search.guidance import Guidance
from pyro_causal.search.induction import Induction, Task
from pyro_causal.search.surrogate import Readings, RewardModel

_GROWTH_BETWEEN_FITS = 1.3
# In standard deviations. Without it an early action is dropped before its sequel is learned.
_OPTIMISM = 1.0
# The reward lost for missing a constraint, both in standard deviations.
_PRICE_OF_VIOLATION = 10.0
# At least this share of a yes-or-no target's variance is noise, however well its trials agree.
_OF_A_VERDICT = 0.25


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
        scale: RewardScale,
    ) -> None:
        self.scale = scale
        self._has_rivals, self.guidance = has_rivals, guidance
        self.scope, self.task, self.stages = scope, task, task.stages
        self.started, self.cost = 0, 1.0
        self.rows: list[Mapping[str, Value]] = []
        self.told: list[int] = []
        self.errors: list[Mapping[str, float]] = []
        self.rewards, self.samples = np.empty(0), np.empty(0)
        self._pooled_spreads: list[float] = []
        self._induction = Induction(task, _OPTIMISM)
        self._next_fit, self._absorbed = first_trials, 0
        self._shortfalls: list[float] = []
        self._upper_bounds: list[float] = []

    def add(self, record: Record, reward: float, pooled_spread: float, told: int) -> None:
        self.rows.append(record.values)
        self.told.append(told)
        self.errors.append(record.errors)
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

    def readings(self, count: int, pooled_spread: float) -> Readings:
        """The rewards of the first `count` trials."""
        errors = np.array([self._error(index, pooled_spread) for index in range(count)])
        pairs = zip(self.rows[:count], self.samples, strict=False)
        units = [row[self.task.target] for row, samples in pairs if samples == 1]
        least = _OF_A_VERDICT * least_noise(units) if units and pooled_spread else 0.0
        least = least and least / self.scale.unit**2
        return Readings(self.rewards[:count], self.samples[:count], errors, pooled_spread, least)

    def sample_means(self) -> dict[str, Estimate]:
        """Those of the constrained variables."""
        found = {}
        for name in self.task.bounds:
            values = np.array([row[name] for row in self.rows], dtype=float)
            errors = np.array([own.get(name, 0.0) for own in self.errors])
            least = least_noise([row[name] for row in self.rows])
            found[name] = sample_mean(Readings(values, self.samples, errors, 0.0, least), name)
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
        spread, given = self._pooled_spreads[index], self.errors[index]
        errors = [self._error(index, spread), *(given.get(name, 0.0) for name in self.task.bounds)]
        bound = induction.extend(row, reward, samples, errors) if induction.models else math.nan
        if count >= self._next_fit or not induction.has_room_for(row):
            rows = self.rows[:count]
            induction.fit(rows, self.readings(count, spread), self.errors[:count])
            self._shortfalls = self._shortfalls_of(rows)
            self._next_fit = math.ceil(count * _GROWTH_BETWEEN_FITS)
        else:
            self._shortfalls += self._shortfalls_of([row])
        self._upper_bounds.append(bound)

    def _error(self, index: int, pooled_spread: float) -> float:
        """A reward's. It has no unit while all rewards are equal."""
        target = self.task.target
        error = self.errors[index].get(target, 0.0) if pooled_spread else 0.0
        return self.scale.error(cast(float, self.rows[index][target]), error)

    def _shortfalls_of(self, rows: Rows) -> list[float]:
        # Only a bandit reads these, and they cost as much as choosing the actions.
        return list(self._induction.total_shortfall(rows)) if self._has_rivals else []


def sample_mean(readings: Readings, name: str = "value") -> Estimate:
    """Each reading is weighted by its precision."""
    is_read = np.isfinite(readings.values)
    values, samples = readings.values[is_read], readings.samples[is_read]
    known, count = np.square(readings.errors[is_read]), len(values)
    if not count:
        return Estimate(math.nan, math.inf, name=name)
    # The pooled spread stands in for the degree of freedom that the mean uses up.
    freedom = count if readings.pooled_spread else count - 1
    weights, variance = samples, 0.0
    for _ in range(1 + 2 * known.any()):
        squares = (values - np.average(values, weights=weights)) ** 2
        variance = np.average(samples * (squares - known), weights=(weights / samples) ** 2)
        variance = (
            max(variance, readings.least_noise) + readings.pooled_spread**2 * samples.mean() / count
        )
        weights = (
            samples / (variance + samples * known + 1e-9 * known.max()) if known.any() else weights
        )
    shares = weights / weights.sum()
    squared = shares**2 @ (variance / samples * count / max(1, freedom) + known)
    stderr = math.sqrt(squared) if freedom or known.any() else math.inf
    return Estimate(float(shares @ values), stderr, name=name)
