"""Keeping a stage's policy within bounds on other variables' means.

The bounds hold on average over contexts, not in each. So each context pays a penalty,
`stiffness * max(0, excess - threshold)**2`, whose threshold is lowered until the average fits. A
soft penalty lets some contexts use the room that others leave; a stiff one suits a reward that
is not concave.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from pyro_causal.acquisition.maximiser import candidate_points
from pyro_causal.estimate import Estimate
from pyro_causal.mechanisms.encoding import Rows
from pyro_causal.problem.constraints import Bounds
from pyro_causal.search.choice import exploit
from pyro_causal.search.surrogate import RewardModel

_STIFFNESSES = (0.1, 3.0, 300.0)
_LOWEST_THRESHOLD, _HALVINGS = -20.0, 13
_CONTEXTS_WHILE_SEARCHING, _CONTEXTS_AT_THE_END = 32, 100
_FINAL_ROUNDS = 4


@dataclass(frozen=True)
class _Side:
    """One end of a constraint. Its excess is in the variable's standard deviations."""

    name: str
    sign: float
    bound: float


@dataclass(frozen=True)
class _Result:
    reward: float
    excesses: np.ndarray
    points: np.ndarray

    @property
    def rank(self) -> tuple[float, float]:
        return -float(self.excesses.clip(0).sum()), self.reward


class Limits:
    """Sets the penalty of `model`, from `gauges`: the same stage's models of the bounded variables.

    Args:
        movable: The bounded variables that the stage can affect.
        margin: The standard errors to keep from each bound. A search that keeps none is optimistic,
            and settles for a coarse grid of actions.

    Attributes:
        violation: How far the tuned policy still is from feasible.
    """

    def __init__(
        self,
        model: RewardModel,
        gauges: Mapping[str, RewardModel],
        bounds: Mapping[str, Bounds],
        movable: frozenset[str],
        rows: Rows,
        margin: float,
    ) -> None:
        self._model, self.gauges, self._margin = model, gauges, margin
        self.sides = [
            _Side(name, sign, bound)
            for name in gauges
            for sign, bound in zip((-1.0, 1.0), bounds[name], strict=True)
            if bound is not None
        ]
        most = _CONTEXTS_AT_THE_END if margin else _CONTEXTS_WHILE_SEARCHING
        self._contexts = model.contexts.features(rows[-most:] if model.contexts.names else rows[:1])
        self.stiffness, self.thresholds = np.zeros((2, len(self.sides)))
        model.penalty = self.penalty
        judge = self._exactly if margin else self._on_a_grid()
        free = [index for index, side in enumerate(self.sides) if side.name in movable]
        self._result = judge()
        for index in free * min(2, len({self.sides[i].name for i in free})):
            if self._result.excesses[index] > 0 or self.stiffness[index]:
                self._result = self._tune(index, judge)
        self.violation = -self._result.rank[0]

    def penalty(self, contexts: np.ndarray, points: np.ndarray, optimism: float) -> np.ndarray:
        if not self.stiffness.any():
            return np.zeros(points.shape[:2])
        return self._penalty_for(self._excesses(contexts, points, optimism))

    def means(self) -> dict[str, Estimate]:
        """Those of the bounded variables, under the tuned policy."""
        return {name: self._mean(name, self._result.points) for name in self.gauges}

    def _tune(self, index: int, judge: Callable[[], _Result]) -> _Result:
        found = []
        for stiffness in _STIFFNESSES:
            self.stiffness[index], low, high = stiffness, _LOWEST_THRESHOLD, -_LOWEST_THRESHOLD / 4
            for _ in range(_HALVINGS):
                threshold = self.thresholds[index] = (low + high) / 2
                found.append((result := judge(), stiffness, threshold))
                low, high = (low, threshold) if result.excesses[index] > 0 else (threshold, high)
        best, *penalty = max(found, key=lambda entry: entry[0].rank)
        self.stiffness[index], self.thresholds[index] = penalty
        return best

    def _on_a_grid(self) -> Callable[[], _Result]:
        grid = candidate_points(self._model.actions)
        points = np.broadcast_to(grid, (len(self._contexts), *grid.shape))
        points = self._model.actions_in(self._contexts).snap(points)
        rewards = self._model.mean(self._contexts, points)
        return partial(self._best_of, points, rewards, self._excesses(self._contexts, points, 1.0))

    def _best_of(self, points: np.ndarray, rewards: np.ndarray, excesses: np.ndarray) -> _Result:
        best = np.arange(len(points)), (rewards - self._penalty_for(excesses)).argmax(1)
        return _Result(rewards[best].mean(), excesses[best].mean(0), points[best][:, None])

    def _exactly(self) -> _Result:
        points = exploit(self._model, self._contexts, _FINAL_ROUNDS)[:, None]
        means = {name: self._mean(name, points) for name in self.gauges}
        # A little more than the margin, since the policy will be maximised more finely.
        excesses = [
            (s.sign * (means[s.name].mean - s.bound) + 1.1 * self._margin * means[s.name].stderr)
            / self.gauges[s.name].scale.spread
            for s in self.sides
        ]
        return _Result(self._model.mean(self._contexts, points).mean(), np.array(excesses), points)

    def _mean(self, name: str, points: np.ndarray) -> Estimate:
        mean, *errors = self.gauges[name].average(self._contexts, points)
        return Estimate(mean, math.hypot(*errors), name=name)

    def _excesses(self, contexts: np.ndarray, points: np.ndarray, optimism: float) -> np.ndarray:
        """The shape is (contexts, points, sides)."""
        beliefs = {
            name: gauge.predict(contexts, points).transpose(2, 0, 1)
            if optimism
            else (gauge.mean(contexts, points), 0.0)
            for name, gauge in self.gauges.items()
        }
        columns = []
        for side in self.sides:
            mean, sd = beliefs[side.name]
            bound = self.gauges[side.name].scale.encode(np.array(side.bound))
            columns.append(side.sign * (mean - bound) - optimism * sd)
        return np.stack(columns, axis=-1).clip(-1e6, 1e6)

    def _penalty_for(self, excesses: np.ndarray) -> np.ndarray:
        return np.asarray(np.square((excesses - self.thresholds).clip(0)) @ self.stiffness)
