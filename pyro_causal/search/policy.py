"""The best policy of one scope by its trials so far, and its value."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pyro_causal.estimate import Estimate
from pyro_causal.gp.numerics import isolated
from pyro_causal.graph.scope import Stage
from pyro_causal.mechanisms.encoding import Rows
from pyro_causal.problem.values import Value
from pyro_causal.search.base import CAUTION, after_selection, first_trials
from pyro_causal.search.choice import exploit
from pyro_causal.search.induction import Induction
from pyro_causal.search.learner import Learner

_ROUNDS = 8
_MOST_CONTEXTS, _MOST_CONTEXTS_FOR_A_NETWORK = 500, 200


class Policy:
    """Fitted afresh, so that asking for it changes nothing in the search, and it never changes."""

    def __init__(
        self, learner: Learner, failed: Mapping[Stage, Rows], pooled_spread: float
    ) -> None:
        self.scope, self.stages, task = learner.scope, learner.stages, learner.task
        self.rows = learner.rows[-_MOST_CONTEXTS:]
        task = replace(task, settings=replace(task.settings, power_transform=False))
        induction = Induction(task, margin=CAUTION)
        induction.fit(learner.rows, learner.samples, learner.rewards, pooled_spread)
        if learner.guidance:
            guided = learner.guidance.for_good(induction.models, learner.rows, learner.told)
            induction.adopt(guided, learner.rows)
        self.models, self.limits = induction.models, induction.limits
        self.risks = {stage: model.risk(failed[stage]) for stage, model in self.models.items()}
        if self.stages:
            self.reward = self._modelled_reward(self.rows)
            self.means = induction.limits[self.stages[0]].means() if task.bounds else {}
        else:
            mean, variance = learner.sample_mean(learner.rewards)
            # The spread of all scopes stands in for the degree of freedom that the mean uses up.
            variance += pooled_spread**2 / len(learner.rows)
            self.reward = Estimate(mean, math.sqrt(variance / len(learner.rows)))
            self.means = learner.sample_means()
        if len(learner.rows) < first_trials(len(self.scope)):
            self.means = {name: replace(mean, stderr=math.inf) for name, mean in self.means.items()}

    def predict(self, row: Mapping[str, Value]) -> Estimate:
        """The reward of a trial with these contexts and actions."""
        if not self.stages:
            return self.reward
        model = self.models[self.stages[-1]]
        contexts, points = model.contexts.features([row]), model.actions.points([row])[None]
        return Estimate(*model.average(contexts, points, is_final=True)[:2])

    def choose(self, stage: Stage, known: Mapping[str, Value]) -> dict[str, Value]:
        model = self.models[stage]
        with isolated():
            points = self._best_points(stage, model.contexts.features([known]))
        return model.actions.values(points[0])

    def contrasts(self, stage: Stage, rows: Rows) -> np.ndarray:
        """By how many standard errors each row's mean reward differs from the first row's."""
        model = self.models[stage]
        with isolated():
            inputs = model.inputs_of(rows)
            means = model.mean(model.contexts.features(rows), model.actions.points(rows)[:, None])
            covariance = model.gp.posterior_covariance(inputs, inputs)
            own = covariance.diagonal() + covariance[0, 0] - 2 * covariance[0]
            variances = model.own_weight * own
            for guide in model.guides:
                slopes = guide.network.jacobian(guide.given(inputs), len(rows)) / model.scale.spread
                variances += guide.weight * np.square(slopes - slopes[0]).sum(1)
        return np.asarray(np.abs(means[:, 0] - means[0, 0]) / np.sqrt(variances.clip(1e-18)))

    def held_out(self) -> dict[int, np.ndarray]:
        """As `CachedGP.held_out`, in rewards, by the trials' positions in the scope."""
        if not self.stages:
            return {}
        model = self.models[self.stages[-1]]
        found = model.gp.held_out() * model.scale.spread
        return dict(enumerate(found))

    def _best_points(self, stage: Stage, contexts: np.ndarray) -> np.ndarray:
        return exploit(self.models[stage], contexts, _ROUNDS, risk=self.risks[stage])

    def _modelled_reward(self, rows: Rows) -> Estimate:
        """The first stage's best mean, averaged over the contexts that the trials met.

        Its error has three parts: which contexts were met, the first stage's model, and the
        credit that the later stages' models gave to it.
        """
        mean = sampling = variance = 0.0
        for stage in self.stages:
            model = self.models[stage]
            # Networks are slow to maximise.
            met = rows[-_MOST_CONTEXTS_FOR_A_NETWORK:] if model.guides else rows
            contexts = model.contexts.features(met)
            points = self._best_points(stage, contexts)[:, None]
            if stage == self.stages[0]:
                mean, error, sampling = model.average(contexts, points, is_final=True)
                variance += error**2
            elif self.models[self.stages[0]].guides:
                variance += model.average(contexts, points, is_final=True)[1] ** 2
            else:
                inputs = np.concatenate([model.inputs(contexts, points), model.inputs_of(met)])
                weights = np.repeat([1 / len(met), -1 / len(met)], len(met))
                variance += model.gp.variance_of_sum(inputs, weights) * model.scale.spread**2
        chosen = after_selection(Estimate(mean, math.sqrt(variance)))
        return Estimate(chosen.mean, math.hypot(chosen.stderr, sampling))
