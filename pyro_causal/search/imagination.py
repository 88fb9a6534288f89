"""Trials of a scope as the learned mechanisms would have them."""

import numpy as np

from pyro_causal.acquisition.maximiser import spread_points
from pyro_causal.acquisition.space import ActionSpace
from pyro_causal.graph.scope import Scope, contexts_of
from pyro_causal.mechanisms.model import Knowledge
from pyro_causal.problem.domains import holds
from pyro_causal.search.base import Setup
from pyro_causal.search.surrogate import Imagined

_OFFERED, _MOST_KEPT = 256, 128
# The rewards' errors come from a few shared parameters, so they do not average out.
_ERRORS_SHARED_BY = 8.0
# As variances of the target: the least noise assumed, and the bias where nothing is identified.
_LEAST_NOISE, _CONFOUNDING = 0.02, 0.1
_RELIABLE_SHARE, _LARGEST_SHARE = 10.0, 100.0


class Imagination:
    """Its rewards are the target in the observations' standard deviations, times `sign`."""

    def __init__(self, setup: Setup, sign: float) -> None:
        self._setup, self._sign = setup, sign
        self.knowledge = Knowledge(setup.problem, setup.background, "curved")

    def trials(self, scope: Scope, told: int) -> Imagined | None:
        """By the first `told` trials of all scopes; None if nothing reliable is known."""
        knowledge, problem = self.knowledge, self._setup.problem
        contexts = contexts_of(scope) - scope.keys()
        if not scope or not {*scope, *contexts} <= knowledge.codings.keys():
            return None
        # The scope's surrogate learns from its own targets, which must not be counted twice.
        records = [
            record.without(problem.target) if record.scope == scope else record
            for record in self._setup.history.completed[:told]
        ]
        network = knowledge.network([problem.target, *contexts], records)
        space = ActionSpace({name: problem.actions[name] for name in scope})
        points = self._points(space)
        interventions = knowledge.interventions(space, np.ones(points.shape, dtype=bool), points)
        values, response = network.units(problem.target, interventions)
        errors = np.square(response.slopes).sum(1) + np.square(response.levels).sum(1)
        if network.layout.misfits(contexts | {problem.target}, scope):
            errors += _CONFOUNDING
        noise = max(_LEAST_NOISE, float(network.mechanisms[problem.target].noise[0]))
        shares = 1 + _ERRORS_SHARED_BY * errors / noise
        if not len(kept := np.flatnonzero(shares < _LARGEST_SHARE)[:_MOST_KEPT]):
            return None
        seen = {name: knowledge.codings[name].decode(values[name]) for name in contexts}
        rows = [
            space.values(points[i]) | {n: column[i] for n, column in seen.items()} for i in kept
        ]
        is_broad = bool(np.median(shares[1::2]) < _RELIABLE_SHARE)
        return Imagined(rows, self._sign * response.mean[kept], shares[kept], is_broad)

    def _points(self, space: ActionSpace) -> np.ndarray:
        """Every other one has levels that were observed, where the mechanisms are best known."""
        points = spread_points(space.size, _OFFERED) + 0.5 / _OFFERED
        background, rng = self._setup.background, np.random.default_rng(0)
        for axis, (name, domain) in enumerate(space.domains.items()):
            column = background.observations[name]
            for row, source in zip(
                range(0, _OFFERED, 2), rng.integers(len(column), size=_OFFERED), strict=False
            ):
                if holds(domain, column[source]):
                    points[row, axis] = space.only([name]).points([{name: column[source]}])[0, 0]
        return space.snap(points)
