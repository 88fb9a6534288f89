"""The best policy of one scope by its trials so far, and its value."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pyro_causal.acquisition.failures import FailureRisk
from pyro_causal.estimate import Estimate
from pyro_causal.gp.numerics import isolated
from pyro_causal.graph.scope import Stage
from pyro_causal.mechanisms.encoding import Rows
from pyro_causal.problem.values import Value
from pyro_causal.search.base import CAUTION, first_trials
from pyro_causal.search.choice import exploit
from pyro_causal.search.induction import Induction
from pyro_causal.search.learner import Learner

_ROUNDS = 8
_MOST_CONTEXTS = 500


class Policy:
    """Fitted afresh, so that asking for it changes nothing in the search, and it never changes."""

    def __init__(
        self, learner: Learner, failed: Mapping[Stage, Rows], pooled_spread: float, told: int
    ) -> None:
        self.scope, self.stages, task = learner.scope, learner.stages, learner.task
        self.rows = learner.rows[-_MOST_CONTEXTS:]
        task = replace(task, settings=replace(task.settings, power_transform=False))
        induction = Induction(task, margin=CAUTION)
        self._induction = learner.fit(induction, told, pooled_spread)
        self._risks = {s: FailureRisk.of(model, failed[s]) for s, model in induction.models.items()}
        if self.stages:
            self.reward = self._modelled_reward(self.rows)
            self.means = induction.limits[self.stages[0]].means() if task.bounds else {}
        else:
            self.reward = _sample_mean(learner.rewards, pooled_spread)
            self.means = learner.sample_means()
        if len(learner.rows) < first_trials(len(self.scope)):
            self.means = {name: replace(mean, stderr=math.inf) for name, mean in self.means.items()}

    def predict(self, row: Mapping[str, Value]) -> Estimate:
        """The reward of a trial with these contexts and actions."""
        if not self.stages:
            return self.reward
        model = self._induction.models[self.stages[-1]]
        mean, variance = model.average(
            model.contexts.features([row]), model.actions.points([row])[None]
        )
        return Estimate(mean, math.sqrt(variance))

    def choose(self, stage: Stage, known: Mapping[str, Value]) -> dict[str, Value]:
        model = self._induction.models[stage]
        with isolated():
            points = self._best_points(stage, model.contexts.features([known]))
        return model.actions.values(points[0])

    def contrasts(self, stage: Stage, rows: Rows) -> np.ndarray:
        """By how many standard errors each row's mean reward differs from the first row's."""
        model = self._induction.models[stage]
        with isolated():
            mean, deviation = model.regression.differences(model.inputs_of(rows)).T
        return np.asarray(np.abs(mean) / deviation)

    def held_out(self) -> dict[int, np.ndarray]:
        """As `Regression.held_out`, in rewards, by the trials' positions in the scope."""
        if not self.stages:
            return {}
        model = self._induction.models[self.stages[-1]]
        found = model.regression.held_out()[model.first_real :] * model.scale.spread
        return dict(enumerate(found))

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
            if stage == self.stages[0]:
                mean, variance = model.average(contexts, points)
                continue
            inputs = np.concatenate([model.inputs(contexts, points), model.inputs_of(rows)])
            weights = np.concatenate([evenly, -evenly])
            variance += model.regression.variance_of_sum(inputs, weights) * model.scale.spread**2
        return Estimate(mean, math.sqrt(variance))


def _sample_mean(rewards: np.ndarray, pooled_spread: float) -> Estimate:
    # The spread of all scopes stands in for the degree of freedom that the mean uses up.
    variance = float(rewards.var()) + pooled_spread**2 / len(rewards)
    return Estimate(float(rewards.mean()), math.sqrt(variance / len(rewards)))
