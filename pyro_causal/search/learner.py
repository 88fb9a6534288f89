"""The trials of one scope, and what has been learned from them."""

import math
from bisect import bisect_right
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyro_causal.estimate import Estimate
from pyro_causal.gp.transforms import least_noise
from pyro_causal.graph.scope import Scope, Stage
from pyro_causal.mechanisms.encoding import Rows
from pyro_causal.problem.values import Value
from pyro_causal.search.base import CAUTION
from pyro_causal.search.induction import Induction, Task
from pyro_causal.search.surrogate import Borrowed, Imagined, RewardModel

_GROWTH_BETWEEN_FITS = 1.3
# How much the whole study may grow before a scope looks again at what it can borrow.
_GROWTH_BETWEEN_LOANS = 1.5
# In standard deviations. Without it an early action is dropped before its sequel is learned.
_OPTIMISM = 1.0
# The reward lost for missing a constraint, both in standard deviations.
_PRICE_OF_VIOLATION = 10.0


@dataclass(frozen=True)
class Start:
    """What a scope's first models rest on.

    Attributes:
        trials: How many of its own it needs if there is nothing else.
        imagine, borrow: Further trials, once a number of the study's have been told.
    """

    trials: int
    imagine: Callable[[int], Imagined | None] = lambda told: None
    borrow: Callable[[int], Borrowed | None] = lambda told: None


class Learner:
    """An arm of the bandit.

    Trials are absorbed one by one, in order, and only when a result is needed. So the state
    depends on the trials alone, and not on when it was asked for.
    """

    def __init__(self, scope: Scope, task: Task, has_rivals: bool, start: Start) -> None:
        self._has_rivals, self.start = has_rivals, start
        self.scope, self.task, self.stages = scope, task, task.stages
        self.started = 0
        self.rows: list[Mapping[str, Value]] = []
        self.rewards = np.empty(0)
        self._pooled_spreads: list[float] = []
        self._told: list[int] = []
        self._induction = Induction(task, _OPTIMISM)
        self._next_fit = start.trials
        self._absorbed = self._told_at_fit = 0
        self._interim: tuple[int, dict[Stage, RewardModel]] = 0, {}
        self._shortfalls: list[float] = []
        self._upper_bounds: list[float] = []

    def add(self, row: Mapping[str, Value], reward: float, pooled_spread: float, told: int) -> None:
        self.rows.append(row)
        self._told.append(told)
        self.rewards = np.append(self.rewards, reward)
        self._pooled_spreads.append(pooled_spread)

    def model(
        self, stage: Stage, may_guess: bool, told: int, pooled_spread: float
    ) -> RewardModel | None:
        """The stage's model after `told` trials of the study, if there is enough for one."""
        self._catch_up()
        models = self._induction.models or (self._first_guess if may_guess else {})
        # Other trials say nothing of constraints, which the scope's first ones must show.
        may_borrow = bool(self._induction.models) or (may_guess and not self.task.bounds)
        if may_borrow and self._is_behind(told):
            if self._interim[0] != told:
                self._interim = (
                    told,
                    self.fit(Induction(self.task, _OPTIMISM), told, pooled_spread).models,
                )
            models = self._interim[1]
        return models.get(stage)

    def fit(self, induction: Induction, told: int, pooled_spread: float) -> Induction:
        """Fit `induction` to what was known after `told` trials of the study."""
        count, start = bisect_right(self._told, told), self.start
        imagined, borrowed = start.imagine(told), start.borrow(told)
        # Without trials of its own, a scope cannot find out that a narrow guess is wrong.
        if not count and borrowed and imagined and not imagined.is_broad:
            imagined = None
        induction.fit(self.rows[:count], self.rewards[:count], pooled_spread, imagined, borrowed)
        return induction

    def _is_behind(self, told: int) -> bool:
        is_old = told > _GROWTH_BETWEEN_LOANS * self._told_at_fit
        return is_old and self.start.borrow(told) is not None

    @cached_property
    def _first_guess(self) -> dict[Stage, RewardModel]:
        induction = Induction(self.task)
        imagined = None if self.task.bounds else self.start.imagine(0)
        if imagined is not None and imagined.is_broad:
            induction.fit([], np.empty(0), 1.0, imagined)
        return induction.models

    def sample_means(self) -> dict[str, Estimate]:
        """Those of the constrained variables."""
        found = {}
        for name in self.task.bounds:
            values = np.array([row[name] for row in self.rows], dtype=float)
            variance = max(values.var(), least_noise(values.tolist()))
            stderr = math.sqrt(variance / (len(values) - 1)) if len(values) > 1 else math.inf
            found[name] = Estimate(float(values.mean()), float(stderr), name=name)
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
        bound = induction.extend(row, float(self.rewards[index])) if induction.models else math.nan
        told = self._told[index]
        is_behind = (bool(induction.models) or not self.task.bounds) and self._is_behind(told)
        if count >= self._next_fit or is_behind or not induction.has_room_for(row):
            self.fit(induction, told, self._pooled_spreads[index])
            self._shortfalls, self._told_at_fit = self._shortfalls_of(self.rows[:count]), told
            self._next_fit = math.ceil(count * _GROWTH_BETWEEN_FITS)
        else:
            self._shortfalls += self._shortfalls_of([row])
        self._upper_bounds.append(bound)

    def _shortfalls_of(self, rows: Rows) -> list[float]:
        # Only a bandit reads these, and they cost as much as choosing the actions.
        return list(self._induction.total_shortfall(rows)) if self._has_rivals else []
