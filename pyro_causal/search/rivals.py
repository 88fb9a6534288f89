"""The decisions of a study whose problem has several graphs."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, lru_cache

import numpy as np

from pyro_causal.errors import BudgetExhausted, CausalError, warn
from pyro_causal.estimate import UNBOUNDED, Estimate, at_most
from pyro_causal.gp.fitting import checkpoint
from pyro_causal.gp.regression import CachedGP
from pyro_causal.graph.scope import Scope, Stage, contexts_of
from pyro_causal.mechanisms.encoding import Rows
from pyro_causal.mechanisms.evidence import graph_weights
from pyro_causal.problem.problem import SURE_OF_A_GRAPH, with_graph
from pyro_causal.problem.streams import Purpose, stream
from pyro_causal.problem.values import Value
from pyro_causal.search.base import CAUTION, Best, Residual, Search, Setup

_REWEIGHINGS = 4, 1.3
# This share of trials goes by weights raised to this power, in case the evidence is too sure.
_SHARE_OF_DOUBT, _FLATTENING = 0.2, 0.1
_PLAUSIBLE = 0.02


class RivalSearch(Search):
    """Each graph has its own search, which sees every trial.

    A trial follows a graph that is drawn by its weight (Thompson sampling). Where graphs differ on
    what is best, that tests them; where they agree, no trial is spent on telling them apart.
    """

    def __init__(self, setup: Setup, build: Callable[[Setup], Search]) -> None:
        problem, self._setup = setup.problem, setup
        self._searches = [
            build(replace(setup, problem=with_graph(problem, g))) for g in problem.graphs
        ]
        self.shortlist = next(filter(None, (search.shortlist for search in self._searches)), None)
        self.scopes = self._all_scopes()
        self.stages = cache(
            lambda scope: next(
                (s for s in self._searches if scope in s.scopes), self._searches[0]
            ).stages(scope)
        )
        self._weights = lru_cache(2)(self._weights_after)

    def weights(self) -> np.ndarray:
        return self._weights(len(self._setup.history.completed))

    def start(self, number: int) -> tuple[Scope, Mapping[str, Value]]:
        *searches, last = self._drawn(number)
        for search in searches:
            # Another graph's scopes may be cheaper.
            with suppress(BudgetExhausted):
                return search.start(number)
        return last.start(number)

    def choose_actions(
        self, number: int, stage: Stage, known: Mapping[str, Value]
    ) -> dict[str, Value]:
        scope = self._setup.history.records[number].scope
        search = next(search for search in self._drawn(number) if scope in search.scopes)
        return search.choose_actions(number, stage, known)

    def candidates(self) -> list[Best]:
        """Each plausible graph's own, as all of them would value it."""
        found, failure, plausible = [], None, self._plausible()
        # Otherwise the graph that allows the most would win, however unlikely.
        for _, search in plausible[: 1 if self._setup.problem.constraints else None]:
            try:
                found += search.candidates()
            except CausalError as error:
                failure = failure or error
        if failure and not found:
            raise failure
        sign = 1.0 if self._setup.problem.direction == "maximize" else -1.0
        valued = [replace(best, value=self._value_of(best)) for best in found]
        return sorted(valued, key=lambda best: CAUTION * best.value.stderr - sign * best.value.mean)

    def best(self) -> Best:
        found, weight = super().best(), self.weights().max()
        if self._setup.problem.constraints and weight < SURE_OF_A_GRAPH:
            warn(
                "The constraints are judged by the likeliest of the rival graphs, whose "
                f"probability is only {weight:.0%}. Under another they may be broken. Run more "
                "trials to tell the graphs apart."
            )
        return found

    def predict(self, actions: Mapping[str, Value], seen: Mapping[str, Value]) -> Estimate:
        found = []
        for weight, search in self._plausible():
            with suppress(CausalError):
                found.append((weight, search.predict(actions, seen)))
        return _mixed(found) if found else self._plausible()[0][1].predict(actions, seen)

    def remaining(self, best: Best) -> Estimate:
        """The most that any plausible graph still sees to gain."""
        sign, found = 1.0 if self._setup.problem.direction == "maximize" else -1.0, []
        for _, search in self._plausible():
            try:
                own = search.candidates()[0]
            except CausalError:
                return UNBOUNDED
            gain, lead = search.remaining(own), sign * (own.value.mean - best.value.mean)
            found.append(replace(gain, mean=gain.mean + max(0.0, lead)))
        return max(found, key=at_most)

    def appraisals(self) -> list[Best]:
        found: dict[Scope, Best] = {}
        for search in self._by_weight():
            with suppress(CausalError):
                found = {best.policy.scope: best for best in search.appraisals()} | found
            if found.keys() >= {record.scope for record in self._setup.history.completed}:
                break
        return list(found.values())

    def residuals(self, scope: Scope) -> list[Residual]:
        return self._for(scope).residuals(scope)

    def gp(self, scope: Scope) -> CachedGP:
        return self._for(scope).gp(scope)

    def own_weight(self, scope: Scope) -> float:
        return self._for(scope).own_weight(scope)

    def quick_predictions(self, scope: Scope, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        return self._for(scope).quick_predictions(scope, rows)

    def diagnostics(self) -> dict[str, float]:
        return self._by_weight()[0].diagnostics()

    def _all_scopes(self) -> list[Scope]:
        return list(dict.fromkeys(scope for search in self._searches for scope in search.scopes))

    def _value_of(self, best: Best) -> Estimate:
        """A policy with contexts keeps the value that its own scope's trials gave it."""
        scope = best.policy.scope
        if contexts_of(scope) or len(self._plausible()) == 1:
            return best.value
        levels = {
            n: v for stage in best.policy.stages for n, v in best.policy.choose(stage, {}).items()
        }
        with suppress(CausalError):
            value = self.predict(levels, {})
            return replace(value, stderr=max(value.stderr, best.value.stderr))
        return best.value

    def _weights_after(self, count: int) -> np.ndarray:
        setup, trials = self._setup, self._setup.history.completed[:count]
        return np.array(graph_weights(setup.problem.graphs, setup.background.records, trials))

    def _drawn(self, number: int) -> list[Search]:
        """In a random order that favours the likely."""
        weights = self._weights(checkpoint(len(self._setup.history.completed), *_REWEIGHINGS))
        flat = weights**_FLATTENING
        chances = (1 - _SHARE_OF_DOUBT) * weights + _SHARE_OF_DOUBT * flat / flat.sum()
        waits = stream(self._setup.seed, Purpose.GRAPH, number).exponential(size=len(chances))
        return [self._searches[index] for index in np.argsort(waits / chances.clip(1e-300))]

    def _by_weight(self) -> list[Search]:
        return [self._searches[index] for index in np.argsort(-self.weights(), kind="stable")]

    def _plausible(self) -> list[tuple[float, Search]]:
        weights = sorted(self.weights().tolist(), reverse=True)
        pairs = zip(weights, self._by_weight(), strict=True)
        return [(w, search) for w, search in pairs if w >= min(_PLAUSIBLE, weights[0])]

    def _for(self, scope: Scope) -> Search:
        searches = self._by_weight()
        return next((search for search in searches if scope in search.scopes), searches[0])


def _mixed(estimates: Sequence[tuple[float, Estimate]]) -> Estimate:
    """Disagreement adds to the error."""
    total = sum(weight for weight, _ in estimates)
    mean = sum(weight * each.mean for weight, each in estimates) / total
    squares = sum(w * (each.stderr**2 + (each.mean - mean) ** 2) for w, each in estimates)
    return Estimate(mean, math.sqrt(squares / total), name=estimates[0][1].name)
