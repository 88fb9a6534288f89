"""Trials of a scope as the learned mechanisms would have them."""

from dataclasses import dataclass

import numpy as np

from pyro_causal.graph.scope import Scope, contexts_of
from pyro_causal.methods.search import Setup
from pyro_causal.priors.knowledge import Knowledge
from pyro_causal.surrogates.action_space import ActionSpace
from pyro_causal.surrogates.context_space import Rows
from pyro_causal.surrogates.maximiser import spread_points

_TRIALS = 160
# A reward whose error has this variance counts for half.
_TOLERATED_VARIANCE = 0.1


@dataclass(frozen=True)
class Imagined:
    """`shares` are the rewards' relative errors: large where the mechanisms extrapolate."""

    rows: Rows
    rewards: np.ndarray
    shares: np.ndarray


class Imagination:
    """Its rewards are the target in the observations' standard deviations, times `sign`."""

    def __init__(self, setup: Setup, sign: float) -> None:
        self._setup, self._sign = setup, sign
        self.knowledge = Knowledge(setup.problem, setup.background, "selected")

    def trials(self, scope: Scope, told: int) -> Imagined | None:
        """By the first `told` trials of all scopes; None if a context was never observed."""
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
        points = space.snap(spread_points(space.size, _TRIALS) + 0.5 / _TRIALS)
        masks = np.ones(points.shape, dtype=bool)
        values, response = network.units(
            problem.target, knowledge.interventions(space, masks, points)
        )
        seen = {name: knowledge.codings[name].decode(values[name]) for name in contexts}
        rows = [
            space.values(point) | {name: column[index] for name, column in seen.items()}
            for index, point in enumerate(points)
        ]
        errors = np.square(response.slopes).sum(1)
        return Imagined(rows, self._sign * response.mean, 1 + errors / _TOLERATED_VARIANCE)
