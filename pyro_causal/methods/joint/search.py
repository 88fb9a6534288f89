"""The decisions of a method that picks its set and its levels together."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import compress

import numpy as np
from scipy.special import log_ndtr

from pyro_causal.estimate import Estimate
from pyro_causal.graph.scope import Scope, Stage, contexts_of
from pyro_causal.methods.failures import SAME_PLACE, FailureRisk
from pyro_causal.methods.joint.method import JointMethod, Offers
from pyro_causal.methods.joint.outcome import Outcome
from pyro_causal.methods.prices import Prices
from pyro_causal.methods.search import CAUTION, Best, Search, Setup, first_trials
from pyro_causal.methods.variety import near, repeats
from pyro_causal.priors.knowledge import Knowledge
from pyro_causal.problem.background import Background
from pyro_causal.problem.history import Record
from pyro_causal.problem.streams import Purpose, stream
from pyro_causal.problem.values import Value
from pyro_causal.surrogates.action_space import ActionSpace
from pyro_causal.surrogates.maximiser import design_point, spread_points
from pyro_causal.surrogates.numerics import isolated
from pyro_causal.surrogates.set_maximiser import Settings, best_setting

_EXPLORING_ROUNDS, _FINAL_ROUNDS = 4, 9
_MOST_STARTS = 64
_MOST_SURVEYED, _INSET, _UNSURE = 8, 0.1, 0.3
# A recommendation has the best mean less this many standard deviations.
_DOUBT = 1.0
# Scores below these mean: a repeat, beyond the budget, or breaking a constraint.
_VETOED, _UNAFFORDABLE, _INFEASIBLE = -1e100, -1e200, -1e100


@dataclass(frozen=True)
class ConstantPolicy:
    scope: Scope
    stages: Sequence[Stage]
    levels: Mapping[str, Value]

    def choose(self, stage: Stage, known: Mapping[str, Value]) -> dict[str, Value]:
        return dict(self.levels)


class JointSearch(Search):
    """One surrogate covers every set, so the acquisition function picks the set too."""

    def __init__(self, setup: Setup, method: JointMethod) -> None:
        super().__init__(setup, method)
        problem, background = setup.problem, setup.background
        self._method, self._space = method, ActionSpace(problem.actions)
        self._prices = Prices(self._space, problem.costs)
        self._sets = np.array(
            [[name in scope for name in problem.actions] for scope in self.scopes]
        )
        self.observes = method.observes(background.rows)
        self.is_pruned = method.sets == "pomis"
        self._trials: list[Record] = []
        self._observed: list[Record] = []
        self._told = 0
        self._knowledge = lru_cache(2)(self._knowledge_after)
        knowledge = self._knowledge if background.rows else None
        self._target, *self._bounded = (
            Outcome(name, problem, method, background, self._sets, knowledge)
            for name in (problem.target, *problem.constraints)
        )

    def start(self, number: int) -> tuple[Scope, Mapping[str, Value]]:
        setup = self._setup
        sets = self._sets[setup.budget.affordable(self.scopes)]
        rng = stream(setup.seed, Purpose.SCOPE, number)
        self._sort_trials()
        if not sets.any() or rng.random() < self._chance_of_observing():
            return Scope(), {}
        if self.observes:
            sets = sets[sets.any(1)]
        needed = first_trials(int(sets.sum(1).max()))
        is_informed = setup.background.rows or any(setup.background.earlier)
        # A prior knows nothing of failures, and may point straight at them.
        has_failed = any(record.state == "failed" for record in setup.history.unfinished())
        with isolated():
            if (is_informed and not has_failed) or len(self._trials) >= needed:
                self._update()
                chosen = self._next_in_survey(sets) or self._most_promising(sets, rng)
            else:
                chosen = self._from_the_design(number, sets, rng)
        levels = chosen.levels(self._space, 0)
        return Scope(dict.fromkeys(levels, ())), levels

    def choose_actions(
        self, number: int, stage: Stage, known: Mapping[str, Value]
    ) -> dict[str, Value]:
        return dict(self._setup.history.records[number].plan)

    def candidates(self) -> list[Best]:
        with isolated():
            self._update()
            margins = (CAUTION, 0.0) if self._bounded else (0.0,)
            return [self._as_best(self._best_setting(margin)) for margin in margins]

    def predict(self, actions: Mapping[str, Value], seen: Mapping[str, Value]) -> Estimate:
        with isolated():
            self._update()
            return _estimate(self._target, Settings.of(self._space, [actions]))

    def diagnostics(self) -> dict[str, float]:
        with isolated():
            self._update()
            belief, prior = self._target.belief, self._target.prior
            found = {"information_gain": belief.regression.information_gain()}
            if prior is not None:
                masks = np.resize(self._sets, (max(1000, 2 * len(self._sets)), self._space.size))
                points = self._space.snap(
                    np.random.default_rng(0).random((len(masks), self._space.size))
                )
                slopes = prior.at(Settings(masks, points))["slopes"]
                found["rank"] = int(np.linalg.matrix_rank(slopes, rtol=1e-9)) if slopes.size else 0
                found["uses_observations"] = belief.prior is not None
            return found

    def state_under(self, actions: Mapping[str, Value]) -> dict[str, tuple[float, float]]:
        """The mean and standard deviation that the mechanisms give each numeric variable."""
        if not self._setup.background.rows:
            return {}
        with isolated():
            self._sort_trials()
            knowledge, setting = self._knowledge(0), Settings.of(self._space, [actions])
            network = knowledge.network([self._target.name, *knowledge.codings], self._trials)
            interventions = knowledge.interventions(self._space, setting.masks, setting.points)
            return knowledge.moments(network, interventions)

    def _sort_trials(self) -> None:
        """Set apart the new trials that count as observations."""
        for record in self._setup.history.completed[self._told :]:
            codings = self._knowledge(0).codings if self.observes and not record.scope else {}
            is_whole = all(coding.accepts(record.values.get(n)) for n, coding in codings.items())
            if codings and is_whole and record.samples == 1:
                self._observed.append(record)
            elif not contexts_of(record.scope):
                self._trials.append(record)
        self._told = len(self._setup.history.completed)

    def _update(self) -> None:
        self._sort_trials()
        for outcome in (self._target, *self._bounded):
            outcome.update(self._trials, len(self._observed))

    def _background_after(self, observed: int) -> Background:
        given, added = self._setup.background, self._observed[:observed]
        columns = {n: [*c, *(r.values[n] for r in added)] for n, c in given.observations.items()}
        return replace(given, observations=columns)

    def _knowledge_after(self, observed: int) -> Knowledge:
        codings = self._knowledge(0).codings if observed else None
        background = self._background_after(observed)
        return Knowledge(self._setup.problem, background, self._method.shape, codings)

    def _chance_of_observing(self) -> float:
        if not self.observes:
            return 0.0
        observed = self._background_after(len(self._observed))
        return self._method.chance_of_observing(self._space, self._setup.background.rows, observed)

    def _from_the_design(self, number: int, sets: np.ndarray, rng: np.random.Generator) -> Settings:
        """Evenly spread levels, in the largest sets first, since those show the most."""
        design = stream(self._setup.seed, Purpose.DESIGN)
        shift, order = design.random(self._space.size), design.permutation(len(sets))
        mask = sets[order[np.argsort(-sets[order].sum(1), kind="stable")][number % len(sets)]]
        point = self._space.snap(design_point(number, shift, rng))
        if self._prices.at(point) @ mask > self._setup.budget.left:
            point = self._prices.cheapest
        return Settings(mask[None], point[None])

    def _next_in_survey(self, sets: np.ndarray) -> Settings | None:
        """An inner point of the set nearest the target, of which the surrogate is still unsure.

        Left to itself it tries the bounds first, and can settle on what it finds there.
        """
        history, size = self._setup.history, self._space.size
        everything = Settings(np.ones((1, size), dtype=bool), np.zeros((1, size)))
        mask = self._target.inputs.effective(everything).masks[0]
        is_allowed = mask.any() and (sets == mask).all(1).any()
        # One trial shows how far the level has shifted since the last step.
        is_due = bool(history.records) or not any(self._setup.background.earlier)
        if not (self._method.surveys and is_allowed and is_due):
            return None
        count = min(_MOST_SURVEYED, 2 ** (mask.sum() + 1))
        shift = stream(self._setup.seed, Purpose.DESIGN).random(mask.sum())
        points = np.zeros((count, size))
        points[:, mask] = _INSET + (1 - 2 * _INSET) * (
            (spread_points(int(mask.sum()))[:count] + shift) % 1
        )
        survey = Settings(np.tile(mask, (count, 1)), self._space.snap(points))
        started = self._settings_of(history.records).flat()
        is_new = ~near(started, SAME_PLACE)(survey.flat())
        is_unsure = self._target.predict(survey)[:, 1] > _UNSURE * self._target.belief.spread
        return survey[is_new & is_unsure][:1]

    def _most_promising(self, sets: np.ndarray, rng: np.random.Generator) -> Settings:
        unfinished, left = self._setup.history.unfinished(), self._setup.budget.left
        tried = self._settings_of(self._trials)
        pending, failed = (
            self._settings_of([record for record in unfinished if record.state == state])
            for state in ("pending", "failed")
        )
        starts, incumbent = self._incumbents(tried)
        is_seeking_feasibility = bool(self._bounded) and incumbent is None
        spread, discount = self._target.belief.spread, self._discount(tried, failed)
        rules = repeats(pending.flat(), (tried + pending + failed).flat())
        least = self._prices.at(self._prices.cheapest) @ sets.T
        unit = least[least > 0].min() if least.any() else 1.0

        def score(settings: Settings) -> np.ndarray:
            belief = discount(settings, self._target.predict(settings, pending)) / spread
            cost = (self._prices.at(settings.points) * settings.masks).sum(1)
            offers = Offers(
                mean=belief[:, 0],
                sd=belief[:, 1],
                prior_sd=belief[:, 2],
                incumbent=(incumbent or 0.0) / spread,
                cost=np.maximum(cost / unit, 1.0),
                log_chance=self._log_chance(settings),
                trials=len(self._trials),
            )
            scores = offers.log_chance if is_seeking_feasibility else self._method.score(offers)
            vetoed = sum((veto(settings.flat()) for veto in rules), np.zeros(len(settings)))
            scores = np.where(vetoed, _VETOED * vetoed, scores.clip(-1e99, 1e99))
            return np.where(cost > left, _UNAFFORDABLE * (1 + cost / unit), scores)

        cheapest = Settings(sets, np.tile(self._prices.cheapest, (len(sets), 1)))
        starts += cheapest[np.argsort(least, kind="stable")[:_MOST_STARTS]]
        return best_setting(score, self._space, sets, starts, _EXPLORING_ROUNDS, rng)

    def _incumbents(self, tried: Settings) -> tuple[Settings, float | None]:
        """The best trials, and the best mean among the feasible ones."""
        if not tried:
            earlier = [record for step in self._setup.background.earlier for record in step]
            tried = self._settings_of(earlier) + Settings.of(self._space, [{}])
        elif self.observes and Scope() in self.scopes:
            tried += Settings.of(self._space, [{}])
        means = self._target.predict(tried)[:, 0]
        means = np.where(self._log_chance(tried) > math.log(0.5), means, -np.inf)
        best = np.argsort(-means, kind="stable")[:_MOST_STARTS]
        return tried[best], float(means.max()) if np.isfinite(means).any() else None

    def _discount(
        self, tried: Settings, failed: Settings
    ) -> Callable[[Settings, np.ndarray], np.ndarray]:
        """Moves beliefs towards a bad reward where trials tend to fail."""
        if not failed:
            return lambda settings, belief: belief
        places = self._target.inputs.places
        worst = self._target.predict(tried + failed)[:, 0].min() - self._target.belief.spread
        risk = FailureRisk(places(failed), places(tried), 0, float(worst))
        return lambda settings, belief: risk.discount(places(settings), belief)

    def _log_chance(self, settings: Settings) -> np.ndarray:
        total = np.zeros(len(settings))
        for outcome in self._bounded:
            low, high = self._setup.problem.constraints[outcome.name].ends
            mean, sd = outcome.in_own_units(settings)
            with np.errstate(over="ignore"):
                room = np.minimum(high - mean, mean - low) / sd.clip(1e-300)
            total += log_ndtr(room.clip(-1e30, 1e30))
        return total

    def _best_setting(self, margin: float) -> Settings:
        """The best that is feasible by `margin` standard deviations, or else the nearest to it."""
        rows = [record.actions for record in self._trials if record.scope in self.scopes]
        tried = Settings.of(self._space, rows + [{}] * (Scope() in self.scopes))
        tried = Settings(tried.masks, self._space.snap(tried.points))
        failed = [r for r in self._setup.history.unfinished() if r.state == "failed"]
        discount = self._discount(self._settings_of(self._trials), self._settings_of(failed))
        may_be_untried = self._method.recommends_untried or not tried

        def score(settings: Settings) -> np.ndarray:
            mean, sd, _ = discount(settings, self._target.predict(settings)).T
            excess = np.zeros(len(settings))
            for outcome in self._bounded:
                bounds = self._setup.problem.constraints[outcome.name]
                unit = outcome.scale.unit * outcome.belief.spread or 1.0
                excess += bounds.excess(*outcome.in_own_units(settings), margin) / unit
            value = mean - _DOUBT * sd if may_be_untried else mean
            return np.where(excess > 0, _INFEASIBLE * (1 + excess), value)

        starts = tried[np.argsort(-score(tried), kind="stable")[:_MOST_STARTS]] if tried else tried
        if not may_be_untried:
            return starts[:1]
        rng = np.random.default_rng(0)
        return best_setting(score, self._space, self._sets, starts, _FINAL_ROUNDS, rng)

    def _as_best(self, setting: Settings) -> Best:
        scope = Scope(dict.fromkeys(compress(self._space.domains, setting.masks[0]), ()))
        policy = ConstantPolicy(scope, self.stages(scope), setting.levels(self._space, 0))
        value = _estimate(self._target, setting)
        if len(self._trials) < 2 and not self._setup.background.rows:
            value = replace(value, stderr=math.inf)
        means = {outcome.name: _estimate(outcome, setting) for outcome in self._bounded}
        return Best(policy, value, means)

    def _settings_of(self, records: Sequence[Record]) -> Settings:
        return Settings.of(self._space, [record.actions for record in records])


def _estimate(outcome: Outcome, setting: Settings) -> Estimate:
    mean, sd = outcome.in_own_units(setting)
    return Estimate(float(mean[0]), float(sd[0]), name=outcome.name)
