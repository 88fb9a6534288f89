"""The best actions by a calibrated prior: for some contexts, and as a policy."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyro_causal.acquisition.maximiser import maximise
from pyro_causal.acquisition.set_maximiser import Interventions, best_setting
from pyro_causal.acquisition.space import ActionSpace
from pyro_causal.graph.scope import Scope, Stage
from pyro_causal.mechanisms.encoding import Rows
from pyro_causal.problem.background import Background
from pyro_causal.problem.budget import Budget
from pyro_causal.problem.history import History, Record
from pyro_causal.problem.problem import Problem
from pyro_causal.problem.values import Value
from pyro_causal.search.bandit_search import BanditSearch
from pyro_causal.search.base import CAUTION, Best, FixedPolicy, Setup
from pyro_causal.search.belief.calibrated import Calibrated
from pyro_causal.search.export import freeze
from pyro_causal.search.joint.search import ConstantPolicy
from pyro_causal.search.method import Parts, ScopeLike

_POINTS, _POINTS_FOR_MANY = 256, 32
_QUICK_ROUNDS, _ROUNDS, _STEPS, _EFFORT_TO_POLISH = 3, 6, 15, 0.2
# A recommendation has the best mean less this many standard deviations.
_PESSIMISM = 0.5
_PSEUDO_TRIALS, _FOR_THE_VALUE = 160, 256
# Pseudo-trials lie this far from the best actions in turn, as shares of each range.
_JITTERS = (0.0, 0.04, 0.12, 1.0)
INFEASIBLE, UNDEFINED = -1e100, -1e200

Row = dict[str, Value]


@dataclass(frozen=True, kw_only=True)
class _OneScope(Parts):
    scope: Scope

    def list_scopes(self, problem: Problem) -> Sequence[ScopeLike]:
        return [self.scope]


class Planner:
    """For one scope. `effort` is as in `PriorModel`."""

    def __init__(
        self, setup: Setup, model: Calibrated, scope: Scope, stages: Sequence[Stage], effort: float
    ) -> None:
        self._setup, self._model, self._effort = setup, model, effort
        self.scope, self._stages = scope, stages
        self.sign = 1.0 if setup.problem.direction == "maximize" else -1.0

    def first_contexts(self, count: int) -> Rows:
        names = self._stages[0].contexts if self._stages else ()
        return self._model.continued([{}] * count, names) if names else [{}]

    def space(self, known: Rows) -> ActionSpace:
        unset = [name for name in self.scope if name not in known[0]]
        return ActionSpace.of(self._setup.problem, unset).given(*known)

    def best(self, known: Rows, optimism: float) -> tuple[list[Row], np.ndarray]:
        """Each row with good levels of the actions that it lacks, and their scores.

        Later stages count as constants, which is the least that they can do. A score is the reward
        plus `optimism` standard deviations, if the constraints hold with as much optimism.
        """
        space = self.space(known)
        if not space.size:
            return [dict(row) for row in known], self.scores(known, optimism)

        def evaluate(points: np.ndarray) -> np.ndarray:
            pairs = zip(known, points, strict=True)
            rows = [{**row, **space.values(point)} for row, own in pairs for point in own]
            return self.scores(rows, optimism).reshape(points.shape[:2])

        most = max(8, int((_POINTS if len(known) == 1 else _POINTS_FOR_MANY) * self._effort))
        starts = np.full((len(known), 1, space.size), 0.5)
        points, scores = maximise(evaluate, space, starts, _QUICK_ROUNDS, most=most)
        return [{**row, **space.values(p)} for row, p in zip(known, points, strict=True)], scores

    def very_best(
        self, known: Mapping[str, Value], optimism: float, rng: np.random.Generator
    ) -> Row:
        """As `best`, for one row and with a thorough search, since models have narrow ridges."""
        space, rows = self.space([known]), self.best([known], optimism)[0]
        if not space.size or self._effort < _EFFORT_TO_POLISH:
            return rows[0]

        def score(settings: Interventions) -> np.ndarray:
            return self.scores([{**known, **space.values(p)} for p in settings.points], optimism)

        tried = [r.values for r in self._setup.history.completed if r.scope == self.scope]
        points = space.snap(space.points([*rows, *tried[-_POINTS_FOR_MANY:]]))
        starts = Interventions(np.ones(points.shape, dtype=bool), points)
        found = best_setting(score, space, starts.masks[:1], starts, _ROUNDS, rng, _STEPS)
        return {**known, **found.levels(space, 0)}

    def scores(self, rows: Rows, optimism: float) -> np.ndarray:
        means, deviations = self._model.predict(self.scope, rows, self._seen(rows))
        margin, excess = -1.0 if optimism > 0 else 1.5 * CAUTION, np.zeros(len(rows))
        for bounds, mean, deviation in zip(
            self._setup.problem.constraints.values(), means[1:], deviations[1:], strict=True
        ):
            excess += bounds.excess(mean, deviation, margin) / bounds.distance(0.0)
        scores = self.sign * means[0] + optimism * deviations[0]
        scores = np.where(excess > 0, INFEASIBLE * (1 + excess), scores)
        return np.where(np.isfinite(means).all(0) & np.isfinite(scores), scores, UNDEFINED)

    def recommendation(self) -> Best:
        """Its value is that of the very policy that is handed out."""
        if not any(stage.inputs for stage in self._stages):
            rows = [self.very_best({}, -_PESSIMISM, np.random.default_rng(0))]
            policy = ConstantPolicy(self.scope, self._stages, rows[0])
            return self._valued(policy, rows)
        distilled = self._distilled()
        frozen = freeze(distilled)
        count = max(16, int(_FOR_THE_VALUE * self._effort))
        return self._valued(distilled, self._played(count, frozen.choose_for_each))

    def _valued(self, policy: FixedPolicy, rows: Rows) -> Best:
        means = self._model.averages(self.scope, rows, self._seen(rows))
        return Best(policy, means.pop(self._setup.problem.target), means)

    def _distilled(self) -> FixedPolicy:
        """A surrogate of pseudo-trials, since a policy must be able to act without the model."""
        rng, problem = np.random.default_rng(0), self._setup.problem

        def near_the_best(stage: Stage, known: Rows) -> list[Row]:
            space = ActionSpace.of(problem, stage.actions).given(*known)
            points = space.points(self.best(known, 0.0)[0])
            jitters = np.resize(_JITTERS, (len(points), 1))
            moved = points + jitters * rng.normal(size=points.shape)
            moved = np.where(jitters < 1, moved, rng.random(points.shape))
            return [space.values(point) for point in space.snap(moved)]

        rows = self._played(max(48, int(_PSEUDO_TRIALS * self._effort)), near_the_best)
        means = self._model.predict(self.scope, rows, self._seen(rows))[0].T
        told = [
            row
            | dict(zip(self._model.names, own.tolist(), strict=True))
            | {n: row[n] for n in self.scope}
            for row, own in zip(rows, means, strict=True)
            if np.isfinite(own).all()
        ]
        history = History.of([Record(i, self.scope, "complete", row) for i, row in enumerate(told)])
        setup = replace(
            self._setup,
            background=Background(),
            history=history,
            budget=Budget(problem, history),
            warp=None,
        )
        return BanditSearch(setup, _OneScope(scope=self.scope)).candidates()[0].policy

    def _played(self, count: int, choose: Callable[[Stage, Rows], list[Row]]) -> list[Row]:
        rows: list[Row] = [{}] * count
        for stage in self._stages:
            rows = self._model.continued(rows, stage.contexts)
            rows = [row | levels for row, levels in zip(rows, choose(stage, rows), strict=True)]
        return rows

    def _seen(self, rows: Rows) -> frozenset[str]:
        return frozenset(rows[0]).difference(self.scope)
