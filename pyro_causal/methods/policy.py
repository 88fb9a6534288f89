"""The best policy of one scope by its trials so far, and its value."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pyro_causal.estimate import Estimate
from pyro_causal.graph.scope import Stage
from pyro_causal.methods.choice import exploit
from pyro_causal.methods.failures import FailureRisk
from pyro_causal.methods.induction import Induction
from pyro_causal.methods.learner import Learner
from pyro_causal.problem.domains import Domain
from pyro_causal.problem.values import Value
from pyro_causal.surrogates.context_space import Rows
from pyro_causal.surrogates.numerics import isolated
from pyro_causal.surrogates.surrogate import Surrogate

_ROUNDS = 8
_MOST_CONTEXTS = 500


class Policy:
    """Fitted afresh, so that asking for it changes nothing in the search, and it never changes."""

    def __init__(
        self,
        learner: Learner,
        domains: Mapping[str, Domain],
        settings: Surrogate,
        failed: Mapping[Stage, Rows],
        pooled_spread: float,
    ) -> None:
        self.scope, self.stages = learner.scope, learner.stages
        self._induction = Induction(self.stages, domains, replace(settings, power_transform=False))
        self._induction.fit(learner.rows, learner.rewards, pooled_spread)
        self._risks = {
            s: FailureRisk(model, failed[s]) for s, model in self._induction.models.items()
        }
        if self.stages:
            self.reward = self._modelled_reward(learner.rows[-_MOST_CONTEXTS:])
        else:
            self.reward = _sample_mean(learner.rewards, pooled_spread)

    def choose(self, stage: Stage, known: Mapping[str, Value]) -> dict[str, Value]:
        model = self._induction.models[stage]
        with isolated():
            points = self._best_points(stage, model.contexts.features([known]))
        return model.actions.values(points[0])

    def _best_points(self, stage: Stage, contexts: np.ndarray) -> np.ndarray:
        return exploit(self._induction.models[stage], contexts, _ROUNDS, risk=self._risks[stage])

    def _modelled_reward(self, rows: Rows) -> Estimate:
        """The first stage's best mean, averaged over the contexts that the trials met.

        Its error has three parts: which contexts were met, the first stage's model, and the
        credit that the later stages' models gave to it.
        """
        mean = variance = 0.0
        evenly = np.full(len(rows), 1 / len(rows))
        for stage in self.stages:
            model = self._induction.models[stage]
            contexts = model.contexts.features(rows)
            points = self._best_points(stage, contexts)[:, None]
            inputs, weights = model.inputs(contexts, points), evenly
            if stage == self.stages[0]:
                best = model.scale.decode(model.mean(contexts, points))
                mean = float(best.mean())
                variance += float(best.var()) / max(1, len(rows) - 1)
            else:
                inputs = np.concatenate([inputs, model.inputs_of(rows)])
                weights = np.concatenate([evenly, -evenly])
            variance += model.regression.variance_of_sum(inputs, weights) * model.scale.spread**2
        return Estimate(mean, math.sqrt(variance))


def _sample_mean(rewards: np.ndarray, pooled_spread: float) -> Estimate:
    # The spread of all scopes stands in for the degree of freedom that the mean uses up.
    variance = float(rewards.var()) + pooled_spread**2 / len(rewards)
    return Estimate(float(rewards.mean()), math.sqrt(variance / len(rewards)))
