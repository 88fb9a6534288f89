"""The decisions of a method whose bandit picks a scope, and whose scopes learn apart."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np

from pyro_causal.acquisition.design import design_point
from pyro_causal.acquisition.duplicates import Filter
from pyro_causal.acquisition.prices import Prices
from pyro_causal.acquisition.space import ActionSpace
from pyro_causal.checks import listing
from pyro_causal.errors import CausalError
from pyro_causal.estimate import Estimate
from pyro_causal.gp.numerics import isolated
from pyro_causal.gp.regression import CachedGP
from pyro_causal.gp.transforms import RewardScale
from pyro_causal.graph.causal_graph import diagram_of
from pyro_causal.graph.scope import Scope, Stage, contexts_of
from pyro_causal.mechanisms.encoding import Rows
from pyro_causal.problem.domains import Categorical
from pyro_causal.problem.history import first_read
from pyro_causal.problem.streams import Purpose, stream
from pyro_causal.problem.values import Value, kind_of
from pyro_causal.search.bandits import pooled_spread
from pyro_causal.search.base import CAUTION, Best, Residual, Search, Setup, first_trials
from pyro_causal.search.choice import Exploration, Unfinished, explore
from pyro_causal.search.guidance import Guidance
from pyro_causal.search.induction import Task
from pyro_causal.search.learner import Learner
from pyro_causal.search.method import Method
from pyro_causal.search.policy import Policy
from pyro_causal.search.surrogate import RewardModel


class BanditSearch(Search):
    """Subclasses may change how a scope starts, and how far it strays."""

    def __init__(self, setup: Setup, method: Method, scale: RewardScale | None = None) -> None:
        super().__init__(setup, method)
        problem = setup.problem
        self._target, self._domains = problem.target, problem.actions
        self._method, self._seed, self._history = method, setup.seed, setup.history
        self._scale = scale or RewardScale(problem.direction)
        self._rewards: list[float] = []
        self._learners = {scope: self._learner_of(scope) for scope in self.scopes}
        self._policies: tuple[object, dict[Scope, Policy]] = None, {}

    def start(self, number: int) -> tuple[Scope, Mapping[str, Value]]:
        scopes = [self.scopes[index] for index in self._setup.budget.affordable(self.scopes)]
        if len(scopes) == 1:
            return scopes[0], {}
        self._update_learners()
        arms = [self._learners[scope] for scope in scopes]
        with isolated():
            chosen = self._method.bandit.choose(arms, stream(self._seed, Purpose.SCOPE, number))
        if not isinstance(chosen, numbers.Integral) or not 0 <= chosen < len(arms):
            raise CausalError(
                f"The bandit returned {chosen!r}, not a position from 0 to {len(arms) - 1}."
            )
        return scopes[chosen], {}

    def choose_actions(
        self, number: int, stage: Stage, known: Mapping[str, Value]
    ) -> dict[str, Value]:
        self._update_learners()
        space, budget = (
            ActionSpace({n: self._domains[n] for n in stage.actions}),
            self._setup.budget,
        )
        if budget.total is None:
            return space.values(self._choose_point(number, stage, space, known, []))
        # The trial already holds the least that these actions can cost.
        prices = Prices(space, self._setup.problem.costs)
        allowance = budget.left + budget.least(stage.actions)

        def too_dear(points: np.ndarray) -> np.ndarray:
            return np.asarray(prices.at(points).sum(-1) > allowance)

        levels = space.values(self._choose_point(number, stage, space, known, [too_dear]))
        return budget.within(levels, held=budget.least(stage.actions))

    def candidates(self) -> list[Best]:
        self._update_learners()
        with isolated():
            policies = [self._policy(scope) for scope in self.scopes if self._learners[scope].rows]
        if not policies:
            raise CausalError(
                f"No complete trial is in a scope that is searched: {listing(self.scopes)}. "
                "Run one, or give earlier trials the contexts that those scopes read."
            )
        policies.sort(key=lambda policy: CAUTION * policy.reward.stderr - policy.reward.mean)
        return [
            Best(policy, self._in_own_units(policy.reward), policy.means) for policy in policies
        ]

    def predict(self, actions: Mapping[str, Value], seen: Mapping[str, Value]) -> Estimate:
        self._update_learners()
        row, tried = {**seen, **actions}, [s for s in self.scopes if self._learners[s].rows]
        for scope in sorted(tried, key=lambda scope: -len(contexts_of(scope))):
            if scope.keys() == actions.keys() and contexts_of(scope) <= row.keys():
                with isolated():
                    return self._in_own_units(self._policy(scope).predict(row))
        sight = f"after seeing {listing(seen)}" if seen else "without a context"
        raise CausalError(
            f"No trial has set just {listing(actions)} {sight}, and this "
            f"method knows only the scopes that it has tried: {listing(tried)}. Give the actions "
            "and the contexts of one of those."
        )

    def appraisals(self) -> list[Best]:
        return self.candidates()

    def residuals(self, scope: Scope) -> list[Residual]:
        self._update_learners()
        records, scale = [r for r in self._history.completed if r.scope == scope], self._scale
        with isolated():
            found = self._policy(scope).held_out().items()
        return [Residual(records[i], *scale.residual(*pair)) for i, pair in found]

    def gp(self, scope: Scope) -> CachedGP:
        self._update_learners()
        tried = [s for s in self.scopes if s and self._learners[s].rows]
        if scope not in tried:
            raise CausalError(
                f"The scope {scope} has no Gaussian process, since it sets nothing or has no "
                f"complete trial. Choose from: {listing(tried) or 'none yet'}."
            )
        with isolated():
            return self._last_model(scope).gp.detached()

    def own_weight(self, scope: Scope) -> float:
        with isolated():
            return self._last_model(scope).own_weight if scope else 1.0

    def quick_predictions(self, scope: Scope, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        with isolated():
            model = self._last_model(scope)
            points = model.actions.points(rows)[:, None]
            means, deviations = model.predict(model.contexts.features(rows), points)[:, 0].T
        return self._scale.outcomes(model.scale.decode(means), model.scale.spread * deviations)

    def _last_model(self, scope: Scope) -> RewardModel:
        self._update_learners()
        return self._policy(scope).models[self.stages(scope)[-1]]

    def _learner_of(self, scope: Scope) -> Learner:
        problem, stages = self._setup.problem, self.stages(scope)
        acted = diagram_of(problem.graph).under(scope)
        movable = {
            s: acted.descendants(s.actions).intersection(problem.constraints) for s in stages
        }
        task = Task(stages, self._domains, self._method.surrogate, problem.constraints, movable)
        first, guidance = self._start_of(scope, task)
        return Learner(scope, task, len(self.scopes) > 1, first, guidance)

    def _start_of(self, scope: Scope, task: Task) -> tuple[int, Guidance | None]:
        """The number of trials before the scope's first model, and what else it may go by."""
        return first_trials(len(scope)), None

    def _exploration(self, scope: Scope, space: ActionSpace, turn: int) -> Exploration | None:
        """For the scope's trial that comes after `turn` others."""
        return None

    def _first_point(
        self, turn: int, space: ActionSpace, design: np.random.Generator, rng: np.random.Generator
    ) -> np.ndarray:
        """`design` starts alike for every turn."""
        return design_point(turn, design.random(space.size), rng)

    def _choose_point(
        self,
        number: int,
        stage: Stage,
        space: ActionSpace,
        known: Mapping[str, Value],
        musts: list[Filter],
    ) -> np.ndarray:
        scope = self._history.records[number].scope
        learner, acquisition = self._learners[scope], self._method.acquisition
        position, turn = learner.stages.index(stage), self._history.numbers_in(scope).index(number)
        rng = stream(self._seed, Purpose.ACTIONS, number, position)
        if acquisition is None:
            return rng.random(space.size)
        with isolated():
            # A prior knows nothing of failures, and may point straight at them.
            has_failed = any(record.state == "failed" for record in self._history.unfinished())
            model = learner.model(stage, not has_failed)
            if model is not None:
                unfinished = Unfinished(
                    self._acted(scope, stage, "pending"), self._acted(scope, stage, "failed")
                )
                is_early = stage != learner.stages[-1]
                schedule = self._exploration(scope, space, turn)
                return explore(
                    model, known, unfinished, acquisition, rng, is_early, musts, schedule
                )
        design = stream(self._seed, Purpose.DESIGN, self.scopes.index(scope), position)
        return self._first_point(turn, space, design, rng)

    def _policy(self, scope: Scope) -> Policy:
        failed = [r.number for r in self._history.unfinished() if r.state == "failed"]
        if self._policies[0] != (state := (len(self._rewards), failed)):
            self._policies = state, {}
        if scope not in self._policies[1]:
            learners = list(self._learners.values())
            rows = {stage: self._acted(scope, stage, "failed") for stage in self.stages(scope)}
            self._policies[1][scope] = Policy(self._learners[scope], rows, pooled_spread(learners))
        return self._policies[1][scope]

    def _in_own_units(self, reward: Estimate) -> Estimate:
        reward = reward if len(self._rewards) > 1 else Estimate(reward.mean, math.inf)
        return replace(self._scale.outcome(reward), name=self._target)

    def _update_learners(self) -> None:
        for record in self._history.completed[len(self._rewards) :]:
            self._rewards.append(self._scale.reward(cast(float, record.values[self._target])))
            if record.scope in self._learners:
                spread, told = float(np.std(self._rewards)), len(self._rewards) - 1
                self._learners[record.scope].add(record, self._rewards[-1], spread, told)
        for scope, learner in self._learners.items():
            learner.started = len(self._history.numbers_in(scope))

    def _acted(self, scope: Scope, stage: Stage, state: str) -> Rows:
        """The values of the scope's trials in `state` that the stage's model can take as inputs."""
        history, observed = self._history, self._setup.background.observations
        if not (records := [r for r in history.unfinished() if r.scope == scope and r.has(stage)]):
            return []
        free_form = [n for n in stage.contexts if not isinstance(self._domains.get(n), Categorical)]
        example: dict[str, Any] = {
            n: observed[n][0] if n in observed else first_read(n, history.completed)
            for n in free_form
        }
        return [
            record.values
            for record in records
            if record.state == state
            if all(kind_of(record.values[name]) == kind_of(example[name]) for name in free_form)
        ]
