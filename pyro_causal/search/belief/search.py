"""The decisions of a study that has a prior."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, lru_cache
from typing import Any, cast

import numpy as np

from pyro_causal.acquisition.failures import nearest_to
from pyro_causal.acquisition.space import ActionSpace
from pyro_causal.checks import listing
from pyro_causal.errors import warn
from pyro_causal.estimate import UNBOUNDED, Estimate
from pyro_causal.gp.fitting import checkpoint
from pyro_causal.gp.numerics import isolated
from pyro_causal.gp.regression import CachedGP
from pyro_causal.gp.transforms import RewardScale
from pyro_causal.graph.scope import Scope, Stage, contexts_of
from pyro_causal.mechanisms.encoding import Rows
from pyro_causal.problem.prior_model import Draws, PriorModel
from pyro_causal.problem.problem import Problem
from pyro_causal.problem.streams import Purpose, stream
from pyro_causal.problem.values import Value, is_usable
from pyro_causal.search.base import CAUTION, Best, Residual, Search, Setup
from pyro_causal.search.belief.calibrated import Calibrated
from pyro_causal.search.belief.planning import INFEASIBLE, UNDEFINED, Planner
from pyro_causal.search.remaining import around, as_remaining

# The prior chooses this many first trials, and then every other one. Left to itself, a wrong model
# would keep to the one region where it fits.
_FIRST_TRIALS = 8
# After so many trials, enough have been chosen without the prior to rule out that much is left.
_TRIALS_TO_STOP = 16
_REFITS = 16, 1.2
_OPTIMISM = 2.0
_MOST_SCOPES, _MOST_RECOMMENDED, _CONTEXTS = 16, 3, 12
# As a share of each action's range.
_SAME = 0.02


class PriorSearch(Search):
    """Takes turns with the search that `build` gives without a prior, which sees every trial."""

    def __init__(self, setup: Setup, build: Callable[[Setup], Search]) -> None:
        self._plain = build(replace(setup, background=replace(setup.background, prior=None)))
        super().__init__(setup, self)
        self.shortlist = self._plain.shortlist
        self._prior, self.is_pruned = (
            cast(PriorModel, setup.background.prior),
            self._plain.is_pruned,
        )
        self._can_cover, self._observed = cache(self._prior.covers), setup.background.records
        self._warned: set[str] = set()
        self._draws, self._model = lru_cache(2)(self._draws_after), lru_cache(2)(self._model_after)
        if not any(map(self._can_cover, self.scopes)):
            warn(
                f"The prior is not used, since it cannot predict {listing(self.scopes)}. "
                "Give its model their contexts, or leave those out of the problem's contexts."
            )

    def list_scopes(self, problem: Problem) -> Sequence[Scope]:
        return self._plain.scopes

    def start(self, number: int) -> tuple[Scope, Mapping[str, Value]]:
        setup = self._setup
        if not self._steers(number):
            return self._plain.start(number)
        scopes = [self.scopes[index] for index in setup.budget.affordable(self.scopes)]
        if len(scopes) > 1 and not self._can_rank(scopes):
            scopes = [self._plain.start(number)[0]]
        scope = scopes[0] if len(scopes) == 1 else self._most_promising(scopes)
        if contexts_of(scope) or not scope:
            return scope, {}
        levels = self._levels(number, scope, {})
        return (scope, self._affordable(levels, {})) if levels else self._plain.start(number)

    def choose_actions(
        self, number: int, stage: Stage, known: Mapping[str, Value]
    ) -> dict[str, Value]:
        record, budget = self._setup.history.records[number], self._setup.budget
        earlier = {name: record.values[name] for name in record.scope if name in record.values}
        seen = {name: value for name, value in known.items() if value is not None}
        is_usable_now = self._covers(record.scope) and self._takes(seen)
        if (
            is_usable_now
            and self._steers(number)
            and (levels := self._levels(number, record.scope, seen | earlier))
        ):
            own = {name: levels[name] for name in stage.actions}
            return self._affordable(own, earlier, budget.least(stage.actions))
        return self._plain.choose_actions(number, stage, known)

    def best(self) -> Best:
        if doubt := self._setup.history.completed and self.contradiction():
            warn(doubt)
        return super().best()

    def contradiction(self) -> str | None:
        if not (model := self._final).wrong:
            return None
        course = "corrects the model by" if model.is_useful else "sets the model aside, and goes by"
        return (
            f"The trials contradict the prior's model of {listing(model.wrong)}, so the study "
            f"{course} what they show. Do not rely on the posterior of its parameters; check its "
            "equations, its noise and its priors."
        )

    def own_model(self) -> Any:
        """The prior's SCM with its posterior; or None if it is wrong, and has no parameter."""
        if doubt := self.contradiction():
            warn(doubt)
        if doubt and not self._prior.has_parameters:
            return None
        return self._draws(len(self._setup.history.completed)).as_scm()

    def candidates(self) -> list[Best]:
        tried = {record.scope for record in self._setup.history.completed}
        scopes = [scope for scope in self.scopes if scope in tried and self._covers(scope)]
        if not scopes or not (model := self._final).is_useful:
            return self._plain.candidates()
        with isolated():
            planners = [self._planner(model, scope) for scope in scopes]
            if len(planners) > _MOST_RECOMMENDED:
                planners.sort(key=lambda planner: -self._promise(planner, 0.0))
            found = [planner.recommendation() for planner in planners[:_MOST_RECOMMENDED]]
        found = [b for b in found if math.isfinite(b.value.mean) and not self._may_fail(b)]
        if len(found) < len(planners[:_MOST_RECOMMENDED]) or not all(map(self._covers, tried)):
            kept = {best.policy.scope for best in found}
            found += [best for best in self._plain.candidates() if best.policy.scope not in kept]
        return sorted(
            found, key=lambda b: CAUTION * b.value.stderr - planners[0].sign * b.value.mean
        )

    def predict(self, actions: Mapping[str, Value], seen: Mapping[str, Value]) -> Estimate:
        known = frozenset(name for name, value in seen.items() if value is not None)
        alike = [s for s in self.scopes if s.keys() == actions.keys() and contexts_of(s) <= known]
        scope = max(
            alike, key=lambda s: len(contexts_of(s)), default=Scope(dict.fromkeys(actions, known))
        )
        if not self._covers(scope) or not self._final.is_useful:
            return self._plain.predict(actions, seen)
        found = self._final.averages(
            scope, [{**seen, **actions}], contexts_of(scope) - actions.keys()
        )
        return found[self._setup.problem.target]

    def remaining(self, best: Best) -> Estimate:
        if len(self._setup.history.completed) < _TRIALS_TO_STOP:
            return UNBOUNDED
        model, scope, rng = self._final, best.policy.scope, np.random.default_rng(0)
        if (
            model.wrong
            or len(self.scopes) > 1
            or len(self.stages(scope)) != 1
            or not self._covers(scope)
        ):
            return self._plain.remaining(self._plain.candidates()[0])
        planner, gains = self._planner(model, scope), []
        for seen in planner.first_contexts(_CONTEXTS // 2):
            chosen, space = best.policy.choose(self.stages(scope)[0], seen), planner.space([seen])
            others = map(space.values, around(space, space.points([chosen])[0], rng))
            rows = [{**seen, **levels} for levels in (chosen, *others)]
            rewards = planner.sign * model.samples(scope, rows, frozenset(seen))[0][0]
            is_allowed = planner.scores(rows, _OPTIMISM) > INFEASIBLE
            gains.append((rewards[:, is_allowed] - rewards[:, :1]).max(1, initial=0.0))
        scale = RewardScale("maximize")
        scale.start_from(0.0, 1.0)
        return as_remaining(np.mean(gains, axis=0), np.zeros(1), scale)

    def appraisals(self) -> list[Best]:
        return self._plain.appraisals()

    def residuals(self, scope: Scope) -> list[Residual]:
        return self._plain.residuals(scope)

    def gp(self, scope: Scope) -> CachedGP:
        return self._plain.gp(scope)

    def own_weight(self, scope: Scope) -> float:
        return self._plain.own_weight(scope)

    def quick_predictions(self, scope: Scope, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        seen = contexts_of(scope).difference(scope)
        if not self._covers(scope) or not self._final.is_useful:
            return self._plain.quick_predictions(scope, rows)
        means, deviations = self._final.predict(scope, rows, seen)[:, 0]
        return means, deviations

    def diagnostics(self) -> dict[str, float]:
        return self._plain.diagnostics() | {"uses_prior": self._final.is_useful}

    @property
    def _final(self) -> Calibrated:
        return self._model(told := len(self._setup.history.completed), told)

    @property
    def _present(self) -> Calibrated:
        told = len(self._setup.history.completed)
        return self._model(checkpoint(told, *_REFITS), told)

    def _draws_after(self, count: int) -> Draws:
        rows = [*self._observed, *self._setup.history.completed[:count]]
        return self._prior.given(rows, self._setup.seed)

    def _model_after(self, fitted_to: int, told: int) -> Calibrated:
        """The parameters follow the first trials, and the discrepancy all that were `told`."""
        rows = [*self._observed, *self._setup.history.completed[:told]]
        covers = cache(self._covers)
        trials = [row for row in rows if covers(row.scope)]
        met = [
            {n: v for n, v in row.values.items() if n not in row.scope and is_usable(v)}
            for row in rows
        ]
        draws = self._draws(fitted_to)
        with isolated():
            return Calibrated(self._setup.problem, draws, trials, met)

    def _covers(self, scope: Scope) -> bool:
        history, seen = self._setup.history, contexts_of(scope).difference(scope)
        first = (
            history.records[number].values for number in history.numbers_in(scope)[:_FIRST_TRIALS]
        )
        return self._can_cover(scope) and all(
            self._takes({n: own.get(n) for n in seen}) for own in first
        )

    def _takes(self, seen: Mapping[str, Value]) -> bool:
        strays = [
            n for n, value in seen.items() if value is not None and not self._prior.takes(n, value)
        ]
        for name in {*strays} - self._warned:
            self._warned.add(name)
            warn(
                f"The context {name!r} is {seen[name]!r}, which the prior's model cannot take, so "
                "policies that read it go without the prior. Tell it as the model's own number."
            )
        return not strays

    def _steers(self, number: int) -> bool:
        return (number < _FIRST_TRIALS or number % 2 == 1) and self._present.is_useful

    def _planner(self, model: Calibrated, scope: Scope) -> Planner:
        return Planner(self._setup, model, scope, self.stages(scope), self._prior.effort)

    def _can_rank(self, scopes: Sequence[Scope]) -> bool:
        """A plan counts later stages as constants, and would wrong a scope that has some."""
        is_simple = (self._covers(scope) and len(self.stages(scope)) < 2 for scope in scopes)
        return len(scopes) <= _MOST_SCOPES and all(is_simple) and not self._setup.budget.costs_count

    def _most_promising(self, scopes: Sequence[Scope]) -> Scope:
        with isolated():
            return max(
                scopes, key=lambda s: self._promise(self._planner(self._present, s), _OPTIMISM)
            )

    def _promise(self, planner: Planner, optimism: float) -> float:
        return float(planner.best(planner.first_contexts(_CONTEXTS), optimism)[1].mean())

    def _levels(self, number: int, scope: Scope, known: Mapping[str, Value]) -> dict[str, Value]:
        """None if the prior would only repeat a trial, or go where trials fail."""
        if not self._covers(scope):
            return {}
        rng = stream(self._setup.seed, Purpose.ACTIONS, number)
        with isolated():
            planner = self._planner(self._present, scope)
            row = planner.very_best(known, _OPTIMISM, rng)
            score = planner.scores([row], _OPTIMISM)
        levels, seen = {name: row[name] for name in scope}, known.keys() - scope.keys()
        space, records = self._space(scope), self._setup.history.records
        alike = [
            record.actions
            for record in map(records.__getitem__, self._setup.history.numbers_in(scope))
            if record.actions.keys() == scope.keys()
            and all(record.values.get(n) == known[n] for n in seen)
        ]
        repeats = (np.abs(space.points(alike) - space.points([levels])).max(1) <= _SAME).sum()
        others = (r for r in self._setup.history.unfinished() if r.number != number)
        # A second look can be worth a trial, but not while the first may be pending, nor while
        # the model has yet to be tested elsewhere.
        may_repeat = number >= _FIRST_TRIALS and all(r.state != "pending" for r in others)
        is_idle = repeats > may_repeat
        return {} if is_idle or score[0] <= UNDEFINED or self._fails_near(scope, levels) else levels

    def _may_fail(self, best: Best) -> bool:
        scope = best.policy.scope
        if contexts_of(scope):
            return any(
                r.state == "failed" and r.scope == scope for r in self._setup.history.unfinished()
            )
        return bool(scope) and self._fails_near(
            scope, best.policy.choose(self.stages(scope)[0], {})
        )

    def _fails_near(self, scope: Scope, levels: Mapping[str, Value]) -> bool:
        """A model knows nothing of failures."""
        history, space = self._setup.history, self._space(scope)
        failed = [r for r in (*history.unfinished(), *history.ominous()) if r.state != "pending"]
        bad, good = (
            space.points(
                [r.actions for r in own if r.scope == scope and len(r.actions) == len(scope)]
            )
            for own in (failed, history.completed)
        )
        return bool(nearest_to(bad, good, space.points([levels]))[0])

    def _space(self, scope: Scope) -> ActionSpace:
        return ActionSpace({name: self._setup.problem.actions[name] for name in scope})
