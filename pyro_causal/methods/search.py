"""The one optimisation loop's decisions, as functions of the trials and the seed."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from pyro_causal.errors import CausalError
from pyro_causal.estimate import Estimate
from pyro_causal.graph.causal_graph import diagram_of
from pyro_causal.graph.scope import Scope, Stage, stages_of
from pyro_causal.methods.bandits import pooled_spread
from pyro_causal.methods.choice import Unfinished, explore
from pyro_causal.methods.learner import Learner
from pyro_causal.methods.method import Method
from pyro_causal.methods.policy import Policy
from pyro_causal.methods.registry import scopes_of
from pyro_causal.methods.reward_scale import RewardScale
from pyro_causal.problem.domains import Categorical
from pyro_causal.problem.history import History
from pyro_causal.problem.problem import Problem
from pyro_causal.problem.streams import Purpose, stream
from pyro_causal.problem.values import Value, kind_of
from pyro_causal.surrogates.action_space import ActionSpace
from pyro_causal.surrogates.context_space import Rows
from pyro_causal.surrogates.maximiser import spread_points
from pyro_causal.surrogates.numerics import isolated

# A scope is recommended for its value less this many standard errors.
_CAUTION = 2.0


class Search:
    """Chooses scopes and actions. All that it keeps can be rebuilt from `history` and `seed`."""

    def __init__(self, problem: Problem, method: Method, seed: int, history: History) -> None:
        self._target, self._domains = problem.target, problem.actions
        self._method, self._seed, self._history = method, seed, history
        self.scopes = scopes_of(method, problem)
        diagram = diagram_of(problem.graph)
        self._learners = {
            scope: Learner(
                scope,
                stages_of(scope, diagram),
                self._domains,
                method.surrogate,
                len(self.scopes) > 1,
            )
            for scope in self.scopes
        }
        self._scale = RewardScale(problem.direction)
        self._rewards: list[float] = []

    def stages(self, scope: Scope) -> Sequence[Stage]:
        return self._learners[scope].stages

    def choose_scope(self, number: int) -> Scope:
        if len(self.scopes) == 1:
            return self.scopes[0]
        arms = self._updated_learners()
        with isolated():
            chosen = self._method.bandit.choose(arms, stream(self._seed, Purpose.SCOPE, number))
        if not isinstance(chosen, numbers.Integral) or not 0 <= chosen < len(arms):
            raise CausalError(
                f"The bandit returned {chosen!r}, not a position from 0 to {len(arms) - 1}."
            )
        return self.scopes[chosen]

    def choose_actions(
        self, number: int, stage: Stage, known: Mapping[str, Value]
    ) -> dict[str, Value]:
        """The actions of `stage` in trial `number`. `known` holds the stage's inputs alone."""
        self._updated_learners()
        scope = self._history.records[number].scope
        learner, acquisition = self._learners[scope], self._method.acquisition
        position = learner.stages.index(stage)
        space = ActionSpace({name: self._domains[name] for name in stage.actions})
        rng = stream(self._seed, Purpose.ACTIONS, number, position)
        if acquisition is None:
            return space.values(rng.random(space.size))
        with isolated():
            if (model := learner.model(stage)) is not None:
                unfinished = Unfinished(
                    self._acted(scope, stage, "pending"), self._acted(scope, stage, "failed")
                )
                is_early = stage != learner.stages[-1]
                return space.values(explore(model, known, unfinished, acquisition, rng, is_early))
        shift = stream(self._seed, Purpose.DESIGN, self.scopes.index(scope), position)
        design, turn = spread_points(space.size), self._history.numbers_in(scope).index(number)
        point = (
            design[turn] + shift.random(space.size)
            if turn < len(design)
            else rng.random(space.size)
        )
        return space.values(point % 1)

    def best_policy(self) -> tuple[Policy, Estimate]:
        """The policy to recommend, and its value in the target's units."""
        learners = [learner for learner in self._updated_learners() if learner.rows]
        if not learners:
            raise CausalError("No trial is complete yet; tell at least one outcome first.")
        spread = pooled_spread(learners)
        with isolated():
            policies = (
                Policy(
                    learner,
                    self._domains,
                    self._method.surrogate,
                    {
                        stage: self._acted(learner.scope, stage, "failed")
                        for stage in learner.stages
                    },
                    spread,
                )
                for learner in learners
            )
            best = max(policies, key=lambda p: p.reward.mean - _CAUTION * p.reward.stderr)
        reward = best.reward if len(self._rewards) > 1 else Estimate(best.reward.mean, math.inf)
        return best, replace(self._scale.outcome(reward), name=self._target)

    def _updated_learners(self) -> list[Learner]:
        for record in self._history.completed[len(self._rewards) :]:
            self._rewards.append(self._scale.reward(cast(float, record.values[self._target])))
            spread = float(np.std(self._rewards))
            self._learners[record.scope].add(record.values, self._rewards[-1], spread)
        for scope, learner in self._learners.items():
            learner.started = len(self._history.numbers_in(scope))
        return list(self._learners.values())

    def _acted(self, scope: Scope, stage: Stage, state: str) -> Rows:
        """The values of the scope's trials in `state` that the stage's model can take as inputs."""
        example = self._learners[scope].rows[0]
        free_form = [n for n in stage.contexts if not isinstance(self._domains.get(n), Categorical)]
        return [
            record.values
            for record in self._history.unfinished()
            if record.scope == scope and record.state == state and record.has(stage)
            if all(kind_of(record.values[name]) == kind_of(example[name]) for name in free_form)
        ]
