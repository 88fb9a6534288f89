"""What a joint search believes about one variable's mean."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import cast

import numpy as np
from scipy.spatial.distance import cdist

from pyro_causal.acquisition.set_maximiser import Settings
from pyro_causal.acquisition.space import ActionSpace
from pyro_causal.estimate import Estimate
from pyro_causal.gp.regression import Regression
from pyro_causal.gp.set_covariance import Base
from pyro_causal.gp.transforms import least_noise
from pyro_causal.graph.causal_graph import diagram_of
from pyro_causal.mechanisms.model import Knowledge
from pyro_causal.problem.background import Background
from pyro_causal.problem.history import Record
from pyro_causal.problem.problem import Problem
from pyro_causal.search.base import Miss
from pyro_causal.search.joint.blueprints import open_minded
from pyro_causal.search.joint.hypothesis import Hypothesis, Trials
from pyro_causal.search.joint.inputs import Inputs
from pyro_causal.search.joint.method import JointMethod
from pyro_causal.search.joint.prior import CausalPrior
from pyro_causal.search.reward_scale import RewardScale
from pyro_causal.search.tabulated import tabulate

_REFIT_AT_EVERY_TRIAL, _GROWTH_BETWEEN_FITS = 24, 1.2
_FEWEST_TO_JUDGE = 3
# As a share of each action's range.
_NEAR_A_TRIAL = 0.1


class Outcome:
    """The target, or a constrained variable.

    The surrogate is fitted from cold at set numbers of trials, and extended in between. So it
    depends on the trials alone, and a reloaded study need not replay earlier fits.

    Args:
        knowledge: Gives what is known after a number of extra observations; None without any.
    """

    def __init__(
        self,
        name: str,
        problem: Problem,
        method: JointMethod,
        background: Background,
        sets: np.ndarray,
        knowledge: Callable[[int], Knowledge] | None,
    ) -> None:
        self.name, self._method, self._background, self._sets = name, method, background, sets
        self._space, self._knowledge = ActionSpace(problem.actions), knowledge
        # The papers' surrogates are too sure of themselves to be trusted with a constraint.
        self._blueprints = method.blueprints if name == problem.target else open_minded
        diagram = diagram_of(problem.graph)
        self.inputs = Inputs(name, self._space, diagram)
        self.scale = RewardScale(problem.direction if name == problem.target else "maximize")
        if knowledge is not None:
            coding = knowledge(0).codings[name]
            self.scale.start_from(coding.centre, coding.spread)
        self._bounds = problem.constraints.get(name)
        steps = reversed(list(enumerate(background.earlier, 1)))
        earlier = [
            (lag, record) for lag, step in steps for record in step if self._measures(record)
        ]
        self._lags = [lag for lag, _ in earlier]
        self._records = [record for _, record in earlier]
        self._rewards = [self._reward(record) for record in self._records]
        self._told = self._absorbed = 0
        self._fitted_to: tuple[int, int] | None = None
        self._tables = cache(self._table)

    def update(self, trials: Sequence[Record], observed: int) -> None:
        """Catch up with the complete trials, which only ever grow, and the extra observations."""
        for record in filter(self._measures, trials[self._told :]):
            self._records.append(record)
            self._rewards.append(self._reward(record))
        self._told, count = len(trials), len(self._records) - len(self._lags)
        checkpoint = _checkpoint(count)
        if self._fitted_to != (checkpoint, observed):
            self._absorbed = len(self._lags) + checkpoint
            self._fit(observed)
            self._fitted_to = checkpoint, observed
        for index in range(self._absorbed, len(self._records)):
            record = self._records[index]
            self.belief.extend(self._settings([record]), self._rewards[index], record.samples)
        self._absorbed = len(self._records)

    def predict(self, settings: Settings, pending: Settings | None = None) -> np.ndarray:
        """As `Hypothesis.predict`, in rewards."""
        effective = self.inputs.effective
        return self.belief.predict(effective(settings), effective(pending) if pending else None)

    def in_own_units(self, settings: Settings) -> tuple[np.ndarray, np.ndarray]:
        """The mean and its standard deviation. An action that is set is known exactly."""
        mean, sd = self.scale.outcomes(*self.predict(settings).T[:2])
        if self.name in self._space.domains:
            axis = list(self._space.domains).index(self.name)
            level = self._space.numbers(self.name, settings.points[:, axis])
            is_set = settings.masks[:, axis]
            return np.where(is_set, level, mean), np.where(is_set, 0.0, sd)
        return mean, sd

    def estimate(self, setting: Settings) -> Estimate:
        mean, sd = self.in_own_units(setting)
        # No model vouches for a constraint far from where it was measured.
        is_remote = self._bounds and self.remoteness(setting)[0]
        return Estimate(float(mean[0]), math.inf if is_remote else float(sd[0]), name=self.name)

    def misses(self) -> list[Miss]:
        pairs = zip(self._records[len(self._lags) :], self.belief.held_out(), strict=False)
        return [Miss(record, *self.scale.miss(*pair)) for record, pair in pairs]

    def remoteness(self, settings: Settings) -> np.ndarray:
        """How far each setting lies beyond those near which the variable has been measured."""
        effective, places = self.inputs.effective(settings), self.inputs.places
        tried = self._settings(self._records[len(self._lags) :])
        if self._knowledge is not None:
            tried += Settings.of(self._space, [{}])
        distances = np.ones(len(settings))
        if len(tried) >= _FEWEST_TO_JUDGE or self._knowledge is not None:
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
            self._least_noise(records),
        )
        prior = self.prior = self._prior(records[len(self._lags) :], observed)
        is_identified = prior is not None and all(map(prior.identifies, self._sets))
        blueprints = self._blueprints(prior is not None, is_identified)
        blueprints = [b for b in blueprints if self._lags or not b.remembers] or blueprints
        # A surrogate with a free level would fit the first trials at no cost, and beat any prior.
        rivals = (
            blueprints if len(records) - len(self._lags) >= _FEWEST_TO_JUDGE else blueprints[:1]
        )
        hypotheses = (Hypothesis(blueprint, self.inputs, prior, trials) for blueprint in rivals)
        self.belief = max(hypotheses, key=lambda hypothesis: hypothesis.score)

    def _least_noise(self, records: Sequence[Record]) -> float:
        units = [record.values[self.name] for record in records if record.samples == 1]
        observed = self._background.observations.get(self.name, ())
        is_binary = units and {*observed} <= {0, 1} and self.scale.unit
        return least_noise(units) / self.scale.unit**2 if is_binary else 0.0

    def _prior(self, trials: Sequence[Record], observed: int) -> CausalPrior | None:
        if self._knowledge is None:
            return None
        knowledge, method = self._knowledge(observed), self._method
        # The surrogate learns from the outcome itself, which must not be counted twice.
        others = [r.without(self.name) for r in trials if method.learns_mechanisms]
        network = knowledge.network([self.name], others)
        prior = CausalPrior(self.name, self.scale.sign, self._space, knowledge, network)
        terms = [term for plan in self._blueprints(True, True) for term in plan.terms]
        prior.with_spread = any(t.gate == "deviation" or t.base is Base.CAUSES for t in terms)
        if not method.learns_mechanisms:
            prior.tables = self._tables
        if method.has_fixed_kernel and observed:
            prior.reference = self._knowledge(0).network([self.name])
        return prior

    def _table(self, actions: tuple[str, ...]) -> Regression | None:
        knowledge = cast(Callable[[int], Knowledge], self._knowledge)(0)
        coding, observations = knowledge.codings[self.name], self._background.observations
        space = self._space.only(actions)
        return tabulate(
            knowledge.diagram, observations, self.name, space, coding.centre, coding.spread
        )

    def _measures(self, record: Record) -> bool:
        return self.name not in record.scope

    def _reward(self, record: Record) -> float:
        value = cast(float, record.values[self.name])
        if self._bounds and not self.scale.unit:
            self.scale.start_from(value, self._bounds.distance(value))
        return self.scale.reward(value)

    def _settings(self, records: Sequence[Record]) -> Settings:
        return self.inputs.effective(Settings.of(self._space, [r.actions for r in records]))


def _checkpoint(count: int) -> int:
    """The greatest number of trials, up to `count`, at which the surrogate is fitted."""
    checkpoint = min(count, _REFIT_AT_EVERY_TRIAL)
    while checkpoint and (following := math.ceil(checkpoint * _GROWTH_BETWEEN_FITS)) <= count:
        checkpoint = following
    return checkpoint
