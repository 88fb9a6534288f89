"""The decisions of a method that picks its set and its levels together."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import cast

import numpy as np

from pyro_causal.acquisition.design import design_point, has_signal
from pyro_causal.acquisition.duplicates import neglected, repeats, same_as
from pyro_causal.acquisition.failures import nearest_to
from pyro_causal.acquisition.maximiser import MOST_LISTED
from pyro_causal.acquisition.prices import Prices
from pyro_causal.acquisition.set_maximiser import Interventions, best_setting
from pyro_causal.acquisition.space import ActionSpace
from pyro_causal.checks import listing
from pyro_causal.errors import CausalError
from pyro_causal.estimate import UNBOUNDED, Estimate
from pyro_causal.gp.numerics import isolated
from pyro_causal.gp.regression import CachedGP
from pyro_causal.graph.scope import Scope, Stage, contexts_of
from pyro_causal.mechanisms.encoding import Rows
from pyro_causal.mechanisms.mechanism import FEWEST_ROWS
from pyro_causal.problem.history import Record
from pyro_causal.problem.problem import always_set
from pyro_causal.problem.streams import Purpose, stream
from pyro_causal.problem.values import Value
from pyro_causal.search.base import CAUTION, Best, Residual, Search, Setup, first_trials, safest
from pyro_causal.search.joint.method import Candidates, JointMethod
from pyro_causal.search.joint.models import ModelList
from pyro_causal.search.joint.space_filling import SpaceFilling
from pyro_causal.search.remaining import around, as_remaining, contenders, gains
from pyro_causal.search.shortlist import BY_ONE_MODEL

_EXPLORING_ROUNDS, _FINAL_ROUNDS = 4, 9
_FINAL_STEPS = 50
# Networks can have narrow, false peaks. What a recommendation would find, trials must find first.
_TRIALS_BETWEEN_THOROUGH_SEARCHES = 3
_MOST_STARTS, _NETWORKS_ARE_SLOWER = 64, 2
# A setting with less chance than this of meeting the constraints counts as breaking them.
_PLAUSIBLE = 0.025
# A recommendation has the best mean less this many standard deviations.
_PESSIMISM = 1.0
# More than the caution that it must pass, since the search picks whatever looks most feasible.
_MARGIN = 1.5 * CAUTION
# Multiples of these rank below all true scores: a repeat, beyond the budget, or infeasible.
_FILTERED, _UNAFFORDABLE, _INFEASIBLE = -1e3, -1e200, -1e100


@dataclass(frozen=True)
class ConstantPolicy:
    scope: Scope
    stages: Sequence[Stage]
    levels: Mapping[str, Value]

    def choose(self, stage: Stage, known: Mapping[str, Value]) -> dict[str, Value]:
        return dict(self.levels)


class JointSearch(Search):
    """One surrogate covers every set, so the acquisition function picks the set too."""

    _turnover = BY_ONE_MODEL

    def __init__(self, setup: Setup, method: JointMethod) -> None:
        super().__init__(setup, method)
        sets = np.array(
            [[name in scope for name in setup.problem.actions] for scope in self.scopes]
        )
        self._method, self._models = method, ModelList(setup, method, sets)
        self._space = self._models.space
        self._prices = Prices(self._space, setup.problem.costs)
        self.observes = method.observes(setup.background.rows) and not always_set(setup.problem)
        self.is_pruned = method.sets == "pomis"

    def start(self, number: int) -> tuple[Scope, Mapping[str, Value]]:
        setup, models = self._setup, self._models
        sets = models.sets[setup.budget.affordable(self.scopes)]
        rng = stream(setup.seed, Purpose.SCOPE, number)
        with isolated():
            models.take_in_trials()
        if not sets.any() or rng.random() < self._chance_of_observing():
            return Scope(), {}
        if self.observes:
            sets = sets[sets.any(1)]
        levels = self._levels_among(sets, number, rng)
        return Scope(dict.fromkeys(levels, ())), levels

    def choose_actions(
        self, number: int, stage: Stage, known: Mapping[str, Value]
    ) -> dict[str, Value]:
        """Only a trial that another search started comes without its levels."""
        with isolated():
            self._models.take_in_trials()
        mask = np.array([[name in stage.actions for name in self._space.domains]])
        return self._levels_among(mask, number, stream(self._setup.seed, Purpose.SCOPE, number))

    def _levels_among(
        self, sets: np.ndarray, number: int, rng: np.random.Generator
    ) -> dict[str, Value]:
        setup, models = self._setup, self._models
        # A prior knows nothing of failures, and may point straight at them.
        is_guided = setup.background.has_data and not models.unfinished("failed")
        with isolated():
            is_spanned = len(models.trials) >= first_trials(int(sets.sum(1).max()))
            is_ready = is_guided or is_spanned or self._spans_the_mechanisms()
            if is_ready and self._has_signal(sets):
                chosen = self._by_the_surrogate(sets, rng)
            else:
                chosen = self._from_the_design(number, sets, rng)
        return self._affordable(chosen.levels(self._space, 0), {})

    def candidates(self) -> list[Best]:
        with isolated():
            margins = (_MARGIN, 0.0) if self._updated().bounded else (0.0,)
            return [self._as_best(self._best_setting(margin)) for margin in margins]

    def predict(self, actions: Mapping[str, Value], seen: Mapping[str, Value]) -> Estimate:
        with isolated():
            self._models.update()
            return self._value_of(Interventions.of(self._space, [actions]))

    def remaining(self, best: Best) -> Estimate:
        if self.shortlist:
            return UNBOUNDED
        with isolated():
            models, rng = self._updated(), np.random.default_rng(0)
            if self._setup.is_flat or len(models.trials) < first_trials(
                int(models.sets.sum(1).max())
            ):
                return UNBOUNDED
            chosen = Interventions.of(self._space, [best.policy.choose(Stage((), (), ()), {})])
            points = around(self._space, chosen.points[0], rng)
            masks = models.sets[rng.integers(len(models.sets), size=len(points))]
            others = Interventions(
                np.vstack([masks, chosen.masks.repeat(len(points), 0)]), np.tile(points, (2, 1))
            )
            others += models.settings_of([r for r in models.trials if r.scope in self.scopes])
            is_possible = models.log_chance(others) > math.log(_PLAUSIBLE)
            settings = chosen + others[is_possible & (models.failure_shares(others) < 0.5)]
            moments = models.target.predict(settings)
            kept = np.append(0, contenders(moments, moments[0, 0], rng))
            draws = gains(moments[kept, 0], models.target.beliefs(settings[kept]), rng)
        return as_remaining(draws, moments[:1, 0], models.target.scale)

    def appraisals(self) -> list[Best]:
        """The best levels that were tried in each set, feasible ones first."""
        records = [r for r in self._setup.history.completed if not contexts_of(r.scope)]
        if not records:
            return []
        with isolated():
            models, tried = self._updated(), self._models.settings_of(records)
            order = np.lexsort((models.target.predict(tried)[:, 0], -models.excess(tried, 0.0)))
            leaders = {records[index].scope: index for index in order}
            return [self._as_best(tried[index : index + 1]) for index in leaders.values()]

    def residuals(self, scope: Scope) -> list[Residual]:
        with isolated():
            return self._updated().target.residuals()

    def gp(self, scope: Scope) -> CachedGP:
        """The one that covers all sets."""
        if contexts_of(scope):
            raise CausalError(
                f"The scope {scope} reads a context, and this search tries only constants. "
                f"Choose from: {listing(self.scopes)}."
            )
        with isolated():
            return self._updated().target.surrogate.gp.detached()

    def own_weight(self, scope: Scope) -> float:
        with isolated():
            return float(self._updated().target.weights[0])

    def quick_predictions(self, scope: Scope, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        levels = [{name: row[name] for name in scope} for row in rows]
        with isolated():
            return self._updated().target.in_own_units(Interventions.of(self._space, levels))

    def diagnostics(self) -> dict[str, float]:
        with isolated():
            return self._updated().diagnostics()

    def state_under(self, actions: Mapping[str, Value]) -> dict[str, tuple[float, float]]:
        with isolated():
            return self._models.state_under(actions)

    def _updated(self) -> ModelList:
        self._models.update()
        return self._models

    def _chance_of_observing(self) -> float:
        if not self.observes:
            return 0.0
        given = self._setup.background.rows
        return self._method.chance_of_observing(self._space, given, self._models.background)

    def _spans_the_mechanisms(self) -> bool:
        """Mechanisms have fewer inputs than a large set has actions, so need fewer first trials."""
        if not self._method.learns_mechanisms or len(self._models.trials) <= FEWEST_ROWS:
            return False
        networks = [each for rival in self._updated().target.rivals for each in rival.networks]
        return any(len(each.nodes) > 1 and each.has_spare_rows(1) for each in networks)

    def _has_signal(self, sets: np.ndarray) -> bool:
        """Whether the models have anything to go by. If not, trials go on filling the space."""
        setup, target = self._setup, self._updated().target
        if setup.background.has_data or setup.problem.constraints:
            return True
        is_plain = (
            self._method.learns_mechanisms and len(sets) == 1 and self._space.count == math.inf
        )
        is_plain &= all(tariff.is_flat for tariff in setup.problem.costs.values())
        if setup.is_flat or not is_plain:
            return not setup.is_flat
        # A mediator may already lead the way to outcomes that differ.
        networks = [each for rival in target.rivals for each in rival.networks]
        if any(each.nodes[-1].mechanism.formula for each in networks):
            return True
        curves = (curve for each in networks for curve in each.outcome_curves)
        return any(map(has_signal, [target.surrogate.gp, *(curve.gp for curve in curves)]))

    def _from_the_design(
        self, number: int, sets: np.ndarray, rng: np.random.Generator
    ) -> Interventions:
        """Evenly spread levels, in the largest sets first, since those show the most."""
        design = stream(self._setup.seed, Purpose.DESIGN)
        shift, order = design.random(self._space.size), design.permutation(len(sets))
        mask = sets[order[np.argsort(-sets[order].sum(1), kind="stable")][number % len(sets)]]
        started = self._models.settings_of(self._setup.history.records).flat()
        point = design_point(number, shift, rng, self._space, started)
        if mask.any() and not mask.all() and self._space.cell_widths[mask].any():
            own = started[((started >= 0) == mask).all(1)][:, mask]
            point[mask] = design_point(number, shift[mask], rng, self._part(mask), own)
        return Interventions(mask[None], self._space.snap(point)[None])

    def _part(self, mask: np.ndarray) -> ActionSpace:
        return self._space.only(compress(self._space.domains, mask))

    def _listed(self, sets: np.ndarray) -> Interventions:
        """All the settings of the discrete sets, as long as they are few."""
        found = Interventions.of(self._space, [])
        room = MOST_LISTED // (_NETWORKS_ARE_SLOWER if self._models.target.rivals else 1)
        for mask in sets[sets.any(1) & (sets <= (self._space.cell_widths > 0)).all(1)]:
            if len(found) + (part := self._part(mask)).count <= room:
                points = np.zeros((int(part.count), len(mask)))
                points[:, mask] = part.grid()
                found += Interventions(np.tile(mask, (len(points), 1)), points)
        return found

    def _by_the_surrogate(self, sets: np.ndarray, rng: np.random.Generator) -> Interventions:
        self._models.update()
        if not self._method.fills_space:
            return self._most_promising(sets, rng)
        filling = SpaceFilling(self._models, sets)
        if first := filling.first_look():
            return first
        if any(self._setup.background.earlier) and not self._models.trials:
            # A step's first trial shows how far the level has shifted, which needs known levels.
            sets = sets[sets.any(1)]
        chosen = self._most_promising(sets, rng)
        return filling.instead_of(chosen) or chosen

    def _most_promising(self, sets: np.ndarray, rng: np.random.Generator) -> Interventions:
        models, left = self._models, self._setup.budget.left
        tried, pending = models.settings_of(models.trials), models.unfinished("pending")
        starts, incumbent = self._incumbents(tried)
        spread, predict = models.target.surrogate.spread, models.predictor(pending)
        noise = models.target.noise / spread
        is_early = (tried.masks == models.nearest).all(1).sum() < self._method.favoured_trials
        started = (tried + pending + models.unfinished("failed")).flat()
        rules = repeats(pending.flat(), started)
        least = self._prices.at(self._prices.cheapest) @ sets.T
        unit = least[least > 0].min() if least.any() else 1.0

        def score(settings: Interventions) -> np.ndarray:
            cost = (self._prices.at(settings.points) * settings.masks).sum(1)
            scores = models.log_chance(settings)
            # Until something is feasible, nothing else counts.
            if incumbent is not None:
                mean, sd, prior_sd = predict(settings).T / spread
                relative, count = np.maximum(cost / unit, 1.0), len(models.trials)
                if not self._method.weighs_costs(self._setup.budget):
                    relative = np.ones(len(settings))
                favoured = (settings.masks == models.nearest).all(1) & is_early
                candidates = Candidates(
                    mean,
                    sd,
                    prior_sd,
                    noise,
                    incumbent / spread,
                    relative,
                    scores,
                    count,
                    favoured,
                )
                scores = self._method.score(candidates)
            filtered = sum((rule(settings.flat()) for rule in rules), np.zeros(len(settings)))
            # The order stays, in case every setting is filtered.
            scores = np.arcsinh(scores.clip(-1e99, 1e99)) + _FILTERED * filtered
            return np.where(cost > left, _UNAFFORDABLE * (1 + cost / unit), scores)

        cheapest = Interventions(sets, np.tile(self._prices.cheapest, (len(sets), 1)))
        starts += cheapest[np.argsort(least, kind="stable")[:_MOST_STARTS]]
        starts += self._listed(sets)
        turn = len(tried) + len(pending)
        is_thorough = models.target.rivals and turn % _TRIALS_BETWEEN_THOROUGH_SEARCHES == 0
        rounds, steps = (_FINAL_ROUNDS, _FINAL_STEPS) if is_thorough else (_EXPLORING_ROUNDS, 0)
        best = best_setting(score, self._space, sets, starts, rounds, rng, steps)
        is_discrete = best.masks.any() and self._space.cell_widths[best.masks[0]].all()
        if not (is_discrete and tried and same_as(started)(best.flat())[0]):
            return best
        rules.append(same_as(started))
        new = best_setting(score, self._space, sets, starts, rounds, rng, steps)
        if np.arcsinh(-1e99) <= score(new)[0] and self._is_worth_more(new, incumbent):
            return new
        return self._owed(best, started, pending) or best

    def _is_worth_more(self, new: Interventions, incumbent: float | None) -> bool:
        """Than a repeat."""
        models = self._models
        if incumbent is None:
            return True
        replicates, moments = models.target.replicates(), models.predictor()(new)
        is_possible = replicates.are_exact or models.log_chance(new)[0] > math.log(_PLAUSIBLE)
        return bool(is_possible and replicates.teach_less_than(moments, incumbent))

    def _owed(
        self, repeat: Interventions, started: np.ndarray, pending: Interventions
    ) -> Interventions | None:
        """In place of a repeat, a neglected setting of the same set, unless trials have prices."""
        mask, points = repeat.masks[0], repeat.points.copy()
        point = neglected(self._part(mask), started[((started >= 0) == mask).all(1)][:, mask])
        if point is None or pending or self._method.weighs_costs(self._setup.budget):
            return None
        points[0, mask] = point
        return Interventions(repeat.masks, points)

    def _incumbents(self, tried: Interventions) -> tuple[Interventions, float | None]:
        """The best trials, and the best mean among the feasible ones."""
        models, nothing = self._models, Interventions.of(self._space, [{}])
        if not tried:
            earlier = [record for step in self._setup.background.earlier for record in step]
            tried = models.settings_of(earlier) + nothing
        elif self.observes and Scope() in self.scopes:
            tried += nothing
        means = models.target.predict(tried)[:, 0]
        means = np.where(models.log_chance(tried) > math.log(0.5), means, -np.inf)
        best = np.argsort(-means, kind="stable")[:_MOST_STARTS]
        return tried[best], float(means.max()) if np.isfinite(means).any() else None

    def _best_setting(self, margin: float) -> Interventions:
        """The best that is feasible by `margin` standard deviations, or else the nearest to it."""
        models, listed = self._models, frozenset(self.scopes)
        ominous = {record.number: record for record in self._setup.history.ominous()}
        records = [r for r in models.trials if r.scope in listed and r.number not in ominous]
        rows = [record.actions for record in records]
        tried = Interventions.of(self._space, rows + [{}] * (self.observes and Scope() in listed))
        tried, predict = (
            Interventions(tried.masks, self._space.snap(tried.points)),
            models.predictor(),
        )
        may_be_untried = self._method.recommends_untried or not tried
        suspects = models.settings_of([*ominous.values()]).flat()

        def score(settings: Interventions) -> np.ndarray:
            (mean, sd, _), excess = predict(settings).T, models.excess(settings, margin)
            value = mean - _PESSIMISM * sd if may_be_untried else mean
            if len(suspects):
                excess = excess + nearest_to(suspects, tried.flat(), settings.flat())
            return np.where(excess > 0, _INFEASIBLE * (1 + excess), value)

        starts = tried[np.argsort(-score(tried), kind="stable")[:_MOST_STARTS]] if tried else tried
        if not may_be_untried:
            return starts[:1]
        rng, sets = np.random.default_rng(0), models.sets
        best = best_setting(
            score, self._space, sets, starts + self._listed(sets), _FINAL_ROUNDS, rng, _FINAL_STEPS
        )
        is_feasible = models.excess(tried[: len(rows)], margin) <= 0 if rows else np.zeros(0, bool)
        if not (is_feasible.any() and self._setup.is_treacherous):
            return best
        return self._safest([*compress(records, is_feasible)], best)

    def _safest(self, records: Sequence[Record], untried: Interventions) -> Interventions:
        models, target = self._models, self._models.target
        tried = models.settings_of(records)
        settings = Interventions(tried.masks, self._space.snap(tried.points)) + untried
        # A level outside its domain has been drawn in, so its outcome is that of another setting.
        is_exact = np.allclose(settings[:-1].flat(), tried.flat()) and not any(
            r.errors for r in records
        )
        # What the mechanisms explain is still luck to a single outcome.
        noise = math.sqrt(target.surrogate.gp.noise_variance) if is_exact else math.inf
        outcomes = np.array(
            [target.scale.reward(cast(float, r.values[target.name])) for r in records]
        )
        spread, shares = target.surrogate.spread, models.failure_shares(settings)
        best = safest(target.predict(settings) / spread, outcomes / spread, noise, shares)
        return settings[best : best + 1]

    def _as_best(self, setting: Interventions) -> Best:
        levels = setting.levels(self._space, 0)
        scope = Scope(dict.fromkeys(levels, ()))
        means = {outcome.name: outcome.estimate(setting) for outcome in self._models.bounded}
        return Best(
            ConstantPolicy(scope, self.stages(scope), levels), self._value_of(setting, True), means
        )

    def _value_of(self, setting: Interventions, is_winner: bool = False) -> Estimate:
        value = self._models.target.estimate(setting, is_winner and bool(setting.masks.any()))
        has_spread = len(self._models.trials) > 1 or self._setup.background.rows
        return value if has_spread and not self._setup.is_flat else replace(value, stderr=math.inf)
