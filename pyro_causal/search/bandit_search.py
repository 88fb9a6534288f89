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
from pyro_causal.estimate import UNBOUNDED, Estimate
from pyro_causal.gp.numerics import isolated
from pyro_causal.gp.regression import CachedGP
from pyro_causal.gp.transforms import RewardScale
from pyro_causal.graph.causal_graph import diagram_of
from pyro_causal.graph.scope import Scope, Stage, contexts_of
from pyro_causal.mechanisms.encoding import Rows
from pyro_causal.problem.domains import Categorical
from pyro_causal.problem.history import first_read
from pyro_causal.problem.problem import regions_of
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
from pyro_causal.search.remaining import as_remaining
from pyro_causal.search.surrogate import RewardModel


class BanditSearch(Search):
    """Subclasses may change how a scope starts, and how far it strays."""

    def __init__(self, setup: Setup, method: Method, scale: RewardScale | None = None) -> None:
        super().__init__(setup, method)
        problem = setup.problem
        self._target, self._domains = problem.target, problem.actions
        self._method, self._seed, self._history = method, setup.seed, setup.history
        self._scale = scale or RewardScale(problem.direction, setup.warp)
        self.is_adaptive = method.acquisition is not None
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
        space = ActionSpace.of(self._setup.problem, stage.actions).given(known)
        if (budget := self._setup.budget).total is None:
            return space.setting(self._choose_point(number, stage, space, known, []))
        # The trial already holds the least that these actions can cost.
        prices = Prices(space, self._setup.problem.costs)
        allowance = budget.left + budget.least(stage.actions)

        def too_dear(points: np.ndarray) -> np.ndarray:
            return np.asarray(prices.at(points).sum(-1) > allowance)

        levels = space.setting(self._choose_point(number, stage, space, known, [too_dear]))
        return self._affordable(levels, known, held=budget.least(stage.actions))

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
        found = [
            Best(p, self._in_own_units(p.reward, p.noise, p.offsets), p.means) for p in policies
        ]
        if self._scale.warp:
            # The best mean on a logarithmic scale need not be the best mean.
            found.sort(key=lambda b: CAUTION * b.value.stderr - self._scale.sign * b.value.mean)
        return found

    def remaining(self, best: Best) -> Estimate:
        self._update_learners()
        counts = (len(self._learners[s].rows) - first_trials(len(s)) for s in self.scopes)
        if self._setup.is_flat or self.shortlist or min(counts) < 0:
            return UNBOUNDED
        rng, chosen = np.random.default_rng(0), cast(Policy, best.policy)
        with isolated():
            draws = chosen.gains(rng)
            for rival in (self._policy(s) for s in self.scopes if s != chosen.scope):
                if not self._broken(Best(rival, rival.reward, rival.means), -CAUTION):
                    error = math.hypot(rival.reward.stderr, chosen.reward.stderr)
                    lead = rng.normal(rival.reward.mean - chosen.reward.mean, error, len(draws))
                    draws = np.maximum(draws, lead + rng.permutation(rival.gains(rng)))
        return as_remaining(draws, chosen.reward.mean + chosen.offsets, self._scale)

    def predict(self, actions: Mapping[str, Value], seen: Mapping[str, Value]) -> Estimate:
        self._update_learners()
        row, tried = {**seen, **actions}, [s for s in self.scopes if self._learners[s].rows]
        for scope in sorted(tried, key=lambda scope: -len(contexts_of(scope))):
            if scope.keys() == actions.keys() and contexts_of(scope) <= row.keys():
                with isolated():
                    policy = self._policy(scope)
                    return self._in_own_units(policy.predict(row), policy.noise)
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
        records = [r for r in self._history.completed if r.scope == scope]
        with isolated():
            found = self._policy(scope).held_out().items()
        return [Residual.of(records[i], self._target, self._scale, *pair) for i, pair in found]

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
        settings = self._method.surrogate
        bounds, regions = problem.constraints, regions_of(problem)
        task = Task(self._target, stages, self._domains, settings, bounds, movable, regions)
        first, guidance = self._start_of(scope, task)
        return Learner(scope, task, len(self.scopes) > 1, first, guidance, self._scale)

    def _start_of(self, scope: Scope, task: Task) -> tuple[int, Guidance | None]:
        """The number of trials before the scope's first model, and what else it may go by."""
        return first_trials(len(scope)), None

    def _exploration(self, scope: Scope, space: ActionSpace, turn: int) -> Exploration | None:
        """For the scope's trial that comes after `turn` others."""
        return None

    def _first_point(
        self, turn: int, point: np.ndarray, space: ActionSpace, design: np.random.Generator
    ) -> np.ndarray:
        """In place of the evenly spread `point`. `design` starts alike for every turn."""
        return point

    def _has_signal(self, model: RewardModel) -> bool:
        """Whether the model has anything to go by. If not, trials go on filling the space."""
        return bool(model.guides or model.penalty or np.ptp(model.gp.targets))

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
            return (
                np.asarray(space.drawn(rng.random((1, space.size)), rng)[0])
                if space.regions
                else rng.random(space.size)
            )
        with isolated():
            # A prior knows nothing of failures, and may point straight at them.
            has_failed = any(record.state == "failed" for record in self._history.unfinished())
            model = learner.model(stage, not has_failed)
            if model is not None and self._has_signal(model):
                unfinished = Unfinished(
                    self._acted(scope, stage, "pending"), self._acted(scope, stage, "failed")
                )
                is_early = stage != learner.stages[-1]
                schedule = self._exploration(scope, space, turn)
                return explore(
                    model, known, unfinished, acquisition, rng, is_early, musts, schedule
                )
        design = stream(self._seed, Purpose.DESIGN, self.scopes.index(scope), position)
        point = design_point(
            turn, design.random(space.size), rng, space, self._started(scope, stage, space)
        )
        return point if model else self._first_point(turn, point, space, design)

    def _started(self, scope: Scope, stage: Stage, space: ActionSpace) -> np.ndarray:
        """The points of all the scope's trials in which the stage has acted."""
        records = self._history.records
        own = (records[number] for number in self._history.numbers_in(scope))
        return space.points([record.values for record in own if record.has(stage)])

    def _policy(self, scope: Scope) -> Policy:
        failed = [r.number for r in self._history.unfinished() if r.state == "failed"]
        if self._policies[0] != (state := (len(self._rewards), failed, self._history.ominous())):
            self._policies = state, {}
        if scope not in self._policies[1]:
            learners = list(self._learners.values())
            rows = {stage: self._acted(scope, stage, "failed") for stage in self.stages(scope)}
            spread, is_wary = pooled_spread(learners), self._setup.is_treacherous
            ominous = [record.values for record in self._history.ominous() if record.scope == scope]
            self._policies[1][scope] = Policy(self._learners[scope], rows, spread, is_wary, ominous)
        return self._policies[1][scope]

    def _in_own_units(
        self, reward: Estimate, noise: float, offsets: np.ndarray | float = 0.0
    ) -> Estimate:
        has_spread = len(self._rewards) > 1 and not self._setup.is_flat
        reward = reward if has_spread else Estimate(reward.mean, math.inf)
        return replace(self._scale.outcome(reward, noise, offsets), name=self._target)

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
        history, background = self._history, self._setup.background
        if not (records := [r for r in history.unfinished() if r.scope == scope and r.has(stage)]):
            return []
        free_form = [n for n in stage.contexts if not isinstance(self._domains.get(n), Categorical)]
        example: dict[str, Any] = {
            n: next(iter(background.readings(n)), first_read(n, history.completed))
            for n in free_form
        }
        return [
            record.values
            for record in records
            if record.state == state
            if all(
                record.values[name] is None
                or (
                    example[name] is not None
                    and kind_of(record.values[name]) == kind_of(example[name])
                )
                for name in free_form
            )
        ]
