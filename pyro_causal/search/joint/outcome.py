"""What a joint search believes about one variable's mean."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from itertools import compress
from typing import cast

import numpy as np
from scipy.spatial.distance import cdist

from pyro_causal.acquisition.duplicates import Replicates
from pyro_causal.acquisition.set_maximiser import Interventions
from pyro_causal.acquisition.space import ActionSpace
from pyro_causal.estimate import Estimate
from pyro_causal.gp.fitting import checkpoint
from pyro_causal.gp.regression import CachedGP
from pyro_causal.gp.transforms import RewardScale, least_noise
from pyro_causal.graph.causal_graph import diagram_of
from pyro_causal.mechanisms.encoding import Encoder
from pyro_causal.mechanisms.model import LearnedModel
from pyro_causal.problem.history import Record
from pyro_causal.problem.values import is_usable
from pyro_causal.search.base import Residual, Setup, after_selection
from pyro_causal.search.joint.inputs import Inputs
from pyro_causal.search.joint.method import JointMethod, KernelSpec
from pyro_causal.search.joint.prior import CausalPrior, SetNetworks
from pyro_causal.search.joint.surrogate import SetModel, Trials
from pyro_causal.search.mixture import FEWEST_TO_JUDGE, blocks, mixed, no_surer_than, weights_of
from pyro_causal.search.remaining import Belief
from pyro_causal.search.tabulated import tabulate

_REFIT_AT_EVERY_TRIAL, _GROWTH_BETWEEN_FITS = 24, 1.2
# As a share of each action's range.
_NEAR_A_TRIAL = 0.1
# A standard deviation, as a share of the rewards' spread.
_PRECISE = 0.03


class Outcome:
    """The target, or a constrained variable.

    Args:
        scale: The target's, which the learned model shares.
        learned: Gives the mechanisms, after a number of extra observations.

    Attributes:
        surrogate: Its own Gaussian process.
        rivals, weights: Networks that predictions are mixed with. The surrogate's weight is first.
    """

    def __init__(
        self,
        name: str,
        setup: Setup,
        method: JointMethod,
        sets: np.ndarray,
        scale: RewardScale,
        learned: Callable[[int], LearnedModel],
    ) -> None:
        problem, background = setup.problem, setup.background
        self.name, self._method, self._background = name, method, background
        self._space, self._learned = ActionSpace(problem.actions), learned
        self._is_target = name == problem.target
        self.inputs = Inputs(name, self._space, diagram_of(problem.graph))
        self._sets = self.inputs.effective(Interventions(sets, np.zeros(sets.shape))).masks
        self.scale = scale if self._is_target else RewardScale("maximize")
        if background.rows and not self._is_target:
            encoder = Encoder.of(background.readings(name))
            self.scale.start_from(float(encoder.centre[0]), float(encoder.spread[0]))
        # The papers' surrogates are too sure of themselves to be trusted with a constraint.
        self._is_mixed = method.learns_mechanisms or not self._is_target
        self.rivals: list[SetNetworks] = []
        self._networks: list[SetNetworks] = []
        self.weights = self._earned = np.ones(1)
        self._bounds = problem.constraints.get(name)
        steps = reversed(list(enumerate(background.earlier, 1)))
        earlier = [
            (lag, record) for lag, step in steps for record in step if self._measures(record)
        ]
        self._lags = [lag for lag, _ in earlier]
        self._records = [record for _, record in earlier]
        self._rewards = [self._reward(record) for record in self._records]
        self._told = self._absorbed = 0
        self._has_means = False
        self._fitted_to: tuple[int, ...] = ()
        self._weighed_at: tuple[int, ...] = ()
        self._tables = cache(self._table)

    def update(self, trials: Sequence[Record], observed: int) -> None:
        """Catch up with the complete trials, which only ever grow, and the extra observations."""
        for record in filter(self._measures, trials[self._told :]):
            self._records.append(record)
            self._rewards.append(self._reward(record))
            self._has_means |= record.samples > 1
        self._told, count = len(trials), len(self._records) - len(self._lags)
        last = checkpoint(count, _REFIT_AT_EVERY_TRIAL, _GROWTH_BETWEEN_FITS)
        if self._fitted_to != (last, observed):
            self._absorbed = len(self._lags) + last
            self._fit(observed)
            self._fitted_to = last, observed
        for index in range(self._absorbed, len(self._records)):
            record = self._records[index]
            reward, error = self._rewards[index], self._error(record, index + 1)
            self.surrogate.extend(self._settings([record]), reward, record.samples, error)
        self._absorbed, learned = len(self._records), self._learned(observed)
        if self._is_mixed and self._weighed_at != (last, observed, learned.fitted_to):
            self._weigh(learned, last)
            self._weighed_at = last, observed, learned.fitted_to
        if self._is_mixed:
            self._trust(learned.has_gaps)

    def predict(self, settings: Interventions, pending: Interventions | None = None) -> np.ndarray:
        """As `SetModel.predict`, in rewards."""
        settings, pending = (
            self.inputs.effective(settings),
            pending and self.inputs.effective(pending),
        )
        rivals = [rival.predict(settings, pending) for rival in self.rivals]
        if not self.weights[0] and not self._has_means and not np.isnan(rivals).any():
            own = np.zeros((len(settings), 3))
        else:
            own = self.surrogate.predict(settings, pending)
        if rivals:
            own[:, :2] = self._mixed(own[:, :2], rivals)
        return own

    @property
    def noise(self) -> float:
        """The standard deviation of a reward like the last one, as far as nothing explains it."""
        if len(self._records) == len(self._lags):
            return 0.0
        own = self.surrogate.spread, self.surrogate.gp
        # A formula has no noise of its own, and passes on that of what it reads.
        curves = [rival.networks[0].nodes[-1].mechanism.curves for rival in self.rivals]
        scaled = [own, *((c[0].spread, c[0].gp) if c else own for c in curves)]
        noises = [size * math.sqrt(gp.noise_variance * gp.multipliers[-1]) for size, gp in scaled]
        return float(self.weights @ noises)

    def beliefs(self, settings: Interventions) -> list[Belief]:
        settings = self.inputs.effective(settings)
        own, pairs = (
            self.surrogate.beliefs(settings, self.weights[0]),
            zip(self.rivals, self.weights[1:], strict=True),
        )
        return own + [rival.belief(settings, weight, own[0]) for rival, weight in pairs]

    def replicates(self) -> Replicates:
        settings = self._settings(self._records[len(self._lags) :]).flat()
        return Replicates.of(settings, np.array(self._rewards[len(self._lags) :]), self.noise**2)

    def in_own_units(self, settings: Interventions) -> tuple[np.ndarray, np.ndarray]:
        """The mean and its standard deviation. An action that is set is known exactly."""
        return self._in_own_units(settings, self.predict(settings))

    def _in_own_units(
        self, settings: Interventions, rewards: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        mean, sd = self.scale.outcomes(
            rewards[:, 0], rewards[:, 1], self.noise if self.scale.warp else 0.0
        )
        if self.name in self._space.domains:
            axis = list(self._space.domains).index(self.name)
            level = self._space.numbers(self.name, settings.points[:, axis])
            is_set = settings.masks[:, axis]
            return np.where(is_set, level, mean), np.where(is_set, 0.0, sd)
        return mean, sd

    def estimate(self, setting: Interventions, is_winner: bool = False) -> Estimate:
        """For one setting, allowing for uncertain hyperparameters and for its being chosen."""
        effective = self.inputs.effective(setting)
        rivals = [rival.estimate(effective) for rival in self.rivals]
        own, units = self.surrogate.estimate(effective), sum(r.samples for r in self._records)
        if self.weights[0] and units:
            spreads = [each.spread(effective) for each in self._networks]
            own = no_surer_than(own, spreads, self.surrogate.spread, units)
        reward = Estimate(*self._mixed(own, rivals))
        reward = after_selection(reward) if is_winner else reward
        mean, sd = self._in_own_units(setting, np.array([[reward.mean, reward.stderr]]))
        # No model vouches for a constraint far from where it was measured.
        is_remote = self._bounds and self.remoteness(setting)[0]
        return Estimate(float(mean[0]), math.inf if is_remote else float(sd[0]), name=self.name)

    def residuals(self) -> list[Residual]:
        pairs = zip(self._records[len(self._lags) :], self.surrogate.held_out(), strict=False)
        return [Residual.of(record, self.name, self.scale, *pair) for record, pair in pairs]

    def remoteness(self, settings: Interventions) -> np.ndarray:
        """How far each setting lies beyond those near which the variable has been measured."""
        effective, places = self.inputs.effective(settings), self.inputs.places
        tried = self._settings(self._records[len(self._lags) :])
        if self._background.rows:
            tried += Interventions.of(self._space, [{}])
        distances = np.ones(len(settings))
        if len(tried) >= FEWEST_TO_JUDGE or self._background.rows:
            distances = cdist(places(effective), places(tried), "chebyshev").min(1)
        if self.name in self._space.domains:
            distances[settings.masks[:, list(self._space.domains).index(self.name)]] = 0.0
        return np.asarray((distances - _NEAR_A_TRIAL).clip(0))

    def _fit(self, observed: int) -> None:
        records = self._records[: self._absorbed]
        trials = Trials(
            self._settings(records),
            np.array(self._rewards[: self._absorbed]),
            np.array([record.samples for record in records], dtype=float),
            np.pad(np.array(self._lags, dtype=int), (0, len(records) - len(self._lags))),
            np.array([self._error(record, len(records)) for record in records]),
            self._least_noise(records),
        )
        prior, specs = None, [KernelSpec()]
        if self._is_target:
            prior = None if self._is_mixed else self.causal_prior(observed)
            is_identified = prior is not None and all(map(prior.identifies, self._sets))
            specs = self._method.kernels(prior is not None, is_identified)
        if prior:
            prior.with_spread = any(t.gate == "deviation" for spec in specs for t in spec.terms)
        specs = [spec for spec in specs if self._lags or not spec.remembers] or specs
        # A surrogate with a free level would fit the first trials at no cost, and beat any other.
        specs = specs if len(records) - len(self._lags) >= FEWEST_TO_JUDGE else specs[:1]
        models = (SetModel(spec, self.inputs, prior, trials) for spec in specs)
        self.surrogate = max(models, key=lambda model: model.score)

    def _weigh(self, learned: LearnedModel, count: int) -> None:
        """By the forecasts of the first `count` trials."""
        plans = (
            SetNetworks(learned, self.name, self._space, self._sets, i, self._as_rewards)
            for i in (0, 1)
        )
        rivals, first = [rival for rival in plans if rival.networks], len(self._lags)
        trials, rewards = self._records[first:], np.array(self._rewards[first:])
        weights = np.append(0.0, np.full(len(rivals), 1 / len(rivals))) if rivals else np.ones(1)
        if rivals and (runs := blocks(count)):
            own, multipliers = map(
                np.concatenate, zip(*map(self.surrogate.forecast, runs), strict=True)
            )
            cases = [
                (self._settings(trials[r]), trials[r], learned.position(trials[r.start]))
                for r in runs
            ]
            forecasts = [
                np.concatenate([rival.forecast(*case) for case in cases]) for rival in rivals
            ]
            advantages, judged = (
                [rival.has_advantage(count) for rival in rivals],
                slice(runs[0].start, count),
            )
            weights = weights_of(own, forecasts, advantages, rewards[judged], multipliers)
        self._networks, self._earned = rivals, weights

    def _trust(self, has_gaps: bool) -> None:
        """The surrogate gets the weight of networks that trials with gaps contradict."""
        weights, trials = self._earned[1:].copy(), self._records[len(self._lags) :]
        for position in np.flatnonzero(weights) if has_gaps and trials else ():
            own = [record.values[self.name] for record in trials]
            outcomes = np.array(self._rewards[len(self._lags) :] if self._is_target else own, float)
            weights[position] *= self._networks[position].fits_gaps(
                self._settings(trials), trials, outcomes
            )
        self.rivals = [*compress(self._networks, weights)]
        self.weights = np.append(
            self._earned[0] + (self._earned[1:] - weights).sum(), weights[weights > 0]
        )

    def _mixed(self, own: np.ndarray, rivals: Sequence[np.ndarray]) -> np.ndarray:
        """Where a rival has nothing to say, another speaks for it, or else the surrogate."""
        spare = own
        for rival in rivals:
            spare = np.where(np.isnan(rival), spare, rival)
        found = mixed(self.weights, [own, *(np.where(np.isnan(r), spare, r) for r in rivals)])
        if not self._has_means:
            return found
        # Mechanisms fit means of many units only roughly, and must not overrule a precise one.
        is_measured = own[..., 1:] < np.minimum(found[..., 1:], _PRECISE * self.surrogate.spread)
        return np.where(is_measured, own, found)

    def _as_rewards(self, moments: np.ndarray) -> np.ndarray:
        return moments if self._is_target else self.scale.rewards(moments)

    def _least_noise(self, records: Sequence[Record]) -> float:
        units = [record.values[self.name] for record in records if record.samples == 1]
        observed = self._background.readings(self.name)
        is_binary = units and {*observed} <= {0, 1} and self.scale.unit
        return least_noise(units) / self.scale.unit**2 if is_binary else 0.0

    def causal_prior(self, observed: int) -> CausalPrior | None:
        if not self._background.rows:
            return None
        prior = CausalPrior(self._learned(observed), self.name, self._space, self._as_rewards)
        prior.tables = self._tables
        if self._method.has_fixed_kernel and observed:
            prior.reference = self.causal_prior(0) or prior
        return prior

    def _table(self, actions: tuple[str, ...]) -> CachedGP | None:
        observations = self._background.whole
        diagram = self._learned(0).diagram.project(observations.keys())
        return tabulate(diagram, observations, self.name, self._space.only(actions), self.scale)

    def _measures(self, record: Record) -> bool:
        return self.name not in record.scope and is_usable(record.values.get(self.name))

    def _error(self, record: Record, count: int) -> float:
        """That of its reward. It has no unit while the first `count` rewards are equal."""
        error = record.errors.get(self.name, 0.0)
        has_unit = error and (self._bounds or self._background.rows or any(self._rewards[:count]))
        return self.scale.error(cast(float, record.values[self.name]), error) if has_unit else 0.0

    def _reward(self, record: Record) -> float:
        value = cast(float, record.values[self.name])
        if self._bounds and not self.scale.unit:
            self.scale.start_from(value, self._bounds.distance(value))
        return self.scale.reward(value)

    def _settings(self, records: Sequence[Record]) -> Interventions:
        return self.inputs.effective(Interventions.of(self._space, [r.actions for r in records]))
