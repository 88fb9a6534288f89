"""The best policy of one scope by its trials so far, and its value."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pyro_causal.acquisition.failures import FINAL_LOSS, nearest_to
from pyro_causal.estimate import Estimate
from pyro_causal.gp.numerics import isolated
from pyro_causal.graph.scope import Stage
from pyro_causal.mechanisms.encoding import Rows
from pyro_causal.problem.values import Value
from pyro_causal.search.base import CAUTION, NEGLIGIBLE, after_selection, first_trials, safest
from pyro_causal.search.choice import exploit, on_average
from pyro_causal.search.induction import Induction
from pyro_causal.search.learner import Learner, sample_mean
from pyro_causal.search.remaining import DRAWS, around, contenders, gains

_ROUNDS, _CONTEXTS_FOR_GAINS = 8, 12
# In standard deviations: what a setting must promise over a trial that was measured without noise.
_MILD_CAUTION = 0.5
_MOST_CONTEXTS, _MOST_CONTEXTS_FOR_A_NETWORK = 500, 200


class Policy:
    """Fitted afresh, so that asking for it changes nothing in the search, and it never changes.

    Attributes:
        settled: The points of those stages that read nothing and keep to a setting that was tried.
        offsets: How far its mean reward in each context lies from their average.
    """

    def __init__(
        self,
        learner: Learner,
        failed: Mapping[Stage, Rows],
        pooled_spread: float,
        is_wary: bool,
        ominous: Rows,
    ) -> None:
        self.scope, self.stages, task = learner.scope, learner.stages, learner.task
        self.rows = learner.rows[-_MOST_CONTEXTS:]
        task = replace(task, settings=replace(task.settings, power_transform=False))
        induction = Induction(task, margin=CAUTION)
        readings = learner.readings(len(learner.rows), pooled_spread)
        induction.fit(learner.rows, readings, learner.errors)
        if learner.guidance:
            guided = learner.guidance.for_good(induction.models, learner.rows, learner.told)
            induction.adopt(guided, learner.rows)
        self.models, self.limits = induction.models, induction.limits
        self.risks = {s: model.risk(failed[s], FINAL_LOSS) for s, model in self.models.items()}
        self.settled: dict[Stage, np.ndarray] = {}
        self.offsets, self.noise = np.zeros(1), 0.0
        for stage, model in () if task.bounds else self.models.items():
            if stage.inputs:
                continue
            best = self._best_points(stage, np.empty((1, 0)))
            if nearest_to(model.actions.points(ominous), model.points, best)[0]:
                self.settled[stage] = self._safest(stage, best, math.inf)
            elif is_wary or model.noise < NEGLIGIBLE * model.scale.spread:
                self.settled[stage] = self._safest(
                    stage, best, CAUTION if is_wary else _MILD_CAUTION
                )
        if self.stages:
            self.reward, self.noise = self._modelled_reward(), self.models[self.stages[0]].noise
            self.means = induction.limits[self.stages[0]].means() if task.bounds else {}
        else:
            self.reward, self.means = sample_mean(readings), learner.sample_means()
        for name, mean in self.means.items():
            if sum(row[name] is not None for row in learner.rows) < first_trials(len(self.scope)):
                self.means[name] = replace(mean, stderr=math.inf)

    def predict(self, row: Mapping[str, Value]) -> Estimate:
        """The reward of a trial with these contexts and actions."""
        if not self.stages:
            return self.reward
        model = self.models[self.stages[-1]]
        contexts, weights = model.completions(row)
        if len(contexts) > 1:
            contexts = contexts.repeat(
                np.ceil(_MOST_CONTEXTS_FOR_A_NETWORK * weights).astype(int), 0
            )
        points = model.actions.points([row] * len(contexts))[:, None]
        return Estimate(*model.average(contexts, points, is_final=True)[:2])

    def choose(self, stage: Stage, known: Mapping[str, Value]) -> dict[str, Value]:
        model = self.models[stage]
        with isolated():
            contexts, weights = model.completions(known)
            space = model.actions.given(known)
            if len(contexts) > 1:
                return space.setting(on_average(model, contexts, weights, self.risks[stage]))
            return space.setting(self._best_points(stage, contexts)[0])

    def gains(self, rng: np.random.Generator) -> np.ndarray:
        """Sorted draws of the reward that better actions would add, in all stages together.

        The errors of different contexts and stages count as fully correlated.
        """
        total = np.zeros(DRAWS)
        for stage, model in self.models.items():
            contexts = model.contexts.features(self._whole(stage) if stage.inputs else [{}])
            contexts = contexts[rng.permutation(len(contexts))[:_CONTEXTS_FOR_GAINS]]
            cases = zip(contexts[:, None], self._best_points(stage, contexts), strict=True)
            each = [self._gains_in(stage, context, chosen, rng) for context, chosen in cases]
            total += model.scale.spread * np.mean(each, axis=0)
        return total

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
        if stage in self.settled:
            return np.tile(self.settled[stage], (len(contexts), 1))
        return exploit(self.models[stage], contexts, _ROUNDS, risk=self.risks[stage])

    def _safest(self, stage: Stage, untried: np.ndarray, caution: float) -> np.ndarray:
        model, risk, nothing = self.models[stage], self.risks[stage], np.empty((1, 0))
        points = np.vstack([model.actions.snap(model.points), untried])
        inputs, noise = model.inputs(nothing, points[None]), model.noise / model.scale.spread
        shares = risk.shares(inputs) if risk else np.zeros(len(points))
        # A level outside its domain has been drawn in, so its outcome is that of another setting.
        is_exact = np.allclose(points[:-1], model.points) and not model.gp.known.any()
        moments = model.predict(nothing, points[None])[0]
        position = safest(
            moments, model.gp.targets, noise if is_exact else math.inf, shares, caution
        )
        return np.asarray(points[position])

    def _gains_in(
        self, stage: Stage, context: np.ndarray, chosen: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        model, risk = self.models[stage], self.risks[stage]
        points = around(model.actions_in(context), chosen, rng)
        if risk:
            points = points[risk.shares(model.inputs(context, points[None])) < 0.5]
        points = np.vstack([chosen, points])[None]
        moments = model.predict(context, points)[0]
        if model.penalty:
            penalties = model.penalty(context, points, CAUTION)[0]
            moments[:, 0] -= penalties - penalties[0]
        kept = np.append(0, contenders(moments, moments[0, 0], rng))
        return gains(moments[kept, 0], model.beliefs(context, points[:, kept]), rng)

    def _whole(self, stage: Stage) -> Rows:
        """The rows that have all the stage's inputs, if any do."""
        return [row for row in self.rows if None not in map(row.get, stage.inputs)] or self.rows

    def _modelled_reward(self) -> Estimate:
        """The first stage's best mean, averaged over the contexts that the trials met.

        Its error has three parts: which contexts were met, the first stage's model, and the
        credit that the later stages' models gave to it.
        """
        mean = sampling = variance = 0.0
        for stage in self.stages:
            model, rows = self.models[stage], self._whole(stage)
            # Networks are slow to maximise.
            met = rows[-_MOST_CONTEXTS_FOR_A_NETWORK:] if model.guides else rows
            contexts = model.contexts.features(met)
            points = self._best_points(stage, contexts)[:, None]
            if stage == self.stages[0]:
                mean, error, sampling = model.average(contexts, points, is_final=True)
                variance += error**2
                means = model.scale.decode(model.mean(contexts, points))[:, 0]
                self.offsets = means - means.mean()
            elif self.models[self.stages[0]].guides:
                variance += model.average(contexts, points, is_final=True)[1] ** 2
            else:
                inputs = np.concatenate([model.inputs(contexts, points), model.inputs_of(met)])
                weights = np.repeat([1 / len(met), -1 / len(met)], len(met))
                variance += model.gp.variance_of_sum(inputs, weights) * model.scale.spread**2
        chosen = after_selection(Estimate(mean, math.sqrt(variance)))
        return Estimate(chosen.mean, math.hypot(chosen.stderr, sampling))
