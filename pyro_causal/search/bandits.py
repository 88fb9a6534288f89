"""Rules for choosing which scope gets the next trial."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from pyro_causal.graph.scope import Scope

_FEWEST_TRIALS, _FLOOR_EXPONENT = 2, 0.4
_FORGOTTEN_SHARE = 0.25
# The surrogate flatters its own policy, so only this share of what it promises counts.
_TRUST = 0.5
_LUCK_BONUS, _POOLED_TRIALS = 0.3, 4
# For each action, up to this many: a policy for more of them takes longer to show its worth.
_LEARNING_BONUS, _MOST_ACTIONS = 2.0, 4


class Arm(Protocol):
    """What is known of one scope.

    The arrays have an entry for each completed trial, oldest first. Rewards are the target,
    shifted and scaled alike for all scopes, and negated if it is minimised.
    """

    @property
    def scope(self) -> Scope: ...

    @property
    def started(self) -> int:
        """The number of its trials, pending and failed ones included."""

    @property
    def rewards(self) -> np.ndarray: ...

    @property
    def greedy_rewards(self) -> np.ndarray:
        """What each trial would have earned without exploring, by the surrogate's estimate."""

    @property
    def upper_bounds(self) -> np.ndarray:
        """The surrogate's upper bound for each trial before its outcome; NaN at the start."""


@runtime_checkable
class Bandit(Protocol):
    """Chooses among scopes. It keeps no state, so that a study can be rebuilt from its trials."""

    def choose(self, arms: Sequence[Arm], rng: np.random.Generator) -> int:
        """The position in `arms` of the scope to try. All randomness must come from `rng`."""


@dataclass(frozen=True)
class Uniform:
    """Any scope, with equal chance."""

    def choose(self, arms: Sequence[Arm], rng: np.random.Generator) -> int:
        return int(rng.integers(len(arms)))


@dataclass(frozen=True)
class UCB1:
    """The mean reward plus sqrt(2 ln t / n) times half the range of all rewards.

    The paper adds that bonus in the target's own units, so its choices depend on them.
    """

    def choose(self, arms: Sequence[Arm], rng: np.random.Generator) -> int:
        return _by_mean_and_bonus(arms, [arm.rewards for arm in arms])


@dataclass(frozen=True)
class MovingAverage:
    """The running mean of each scope's upper bounds at its own trials, plus UCB1's bonus.

    This is the rule of the later version of CoCa-BO.
    """

    def choose(self, arms: Sequence[Arm], rng: np.random.Generator) -> int:
        bounds = [np.where(np.isnan(a.upper_bounds), a.rewards, a.upper_bounds) for a in arms]
        return _by_mean_and_bonus(arms, bounds)


@dataclass(frozen=True)
class Hindsight:
    """Ranks scopes by what their recent trials would have earned under their best policy so far.

    A scope is then not blamed for the trials that it spent on learning. Since a surrogate can
    be confidently wrong, every scope also keeps getting a share of trials that shrinks with time.
    """

    def choose(self, arms: Sequence[Arm], rng: np.random.Generator) -> int:
        started = np.array([arm.started for arm in arms])
        total = started.sum()
        # A scope that costs more is explored less.
        costs = np.array([getattr(arm, "cost", 1.0) for arm in arms])
        floors = np.maximum(_FEWEST_TRIALS, (total / len(arms) / costs) ** _FLOOR_EXPONENT)
        if (started < floors).any() or not any(len(arm.rewards) for arm in arms):
            return int((started / floors).argmin())
        pooled = pooled_spread(arms)
        return _best(
            [self._index(a, pooled, total, c) for a, c in zip(arms, costs, strict=True)], started
        )

    @staticmethod
    def _index(arm: Arm, pooled: float, total: int, cost: float) -> float:
        if not len(arm.rewards):
            return -math.inf
        earned = arm.rewards + _TRUST * (arm.greedy_rewards - arm.rewards)
        recent = earned[int(len(earned) * _FORGOTTEN_SHARE) :]
        # The spread of all scopes counts as some more trials, in case these few happen to agree.
        squares = len(recent) * recent.var() + _POOLED_TRIALS * pooled**2
        spread = math.sqrt(squares / (len(recent) + _POOLED_TRIALS))
        luck = _LUCK_BONUS * spread * math.sqrt(math.log(total) / arm.started)
        unknowns = 1 + min(len(arm.scope), _MOST_ACTIONS) if arm.scope else 0
        yet_to_learn = _LEARNING_BONUS * pooled * unknowns / arm.started
        return float(recent.mean() + luck / cost + yet_to_learn / cost)


def pooled_spread(arms: Sequence[Arm]) -> float:
    rewards = np.concatenate([arm.rewards for arm in arms])
    return float(rewards.std()) if len(rewards) else 0.0


def _by_mean_and_bonus(arms: Sequence[Arm], samples: Sequence[np.ndarray]) -> int:
    started = np.array([arm.started for arm in arms])
    # A scope with no outcome yet, perhaps because its trials fail, is retried ever more rarely.
    due = [not len(arm.rewards) and arm.started <= math.log(1 + started.sum()) for arm in arms]
    if any(due):
        return _best(due, started)
    rewards = np.concatenate([arm.rewards for arm in arms])
    half_range = np.ptp(rewards) / 2 if len(rewards) else 0.0
    bonus = half_range * np.sqrt(2 * math.log(started.sum()) / started)
    means = np.array([sample.mean() if len(sample) else -math.inf for sample in samples])
    return _best(list(means + bonus), started)


def _best(indices: Sequence[float], started: np.ndarray) -> int:
    """The arm with the highest index; among equals, the least tried."""
    return max(range(len(indices)), key=lambda arm: (indices[arm], -started[arm]))
