"""All that a joint search has learned: of the target, the constraints, and failures."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy.special import log_ndtr

from pyro_causal.acquisition.failures import LOSS, FailureRisk
from pyro_causal.acquisition.set_maximiser import Interventions
from pyro_causal.acquisition.space import ActionSpace
from pyro_causal.gp.transforms import RewardScale
from pyro_causal.graph.scope import contexts_of
from pyro_causal.mechanisms.model import LearnedModel
from pyro_causal.problem.background import Background
from pyro_causal.problem.history import Record
from pyro_causal.problem.values import Value
from pyro_causal.search.base import Setup
from pyro_causal.search.joint.method import JointMethod
from pyro_causal.search.joint.outcome import Outcome

_POINTS_TO_FIND_THE_RANK = 1000
# As a share of a variable's spread. After many precise trials the surrogate is too sure.
_LEAST_DEVIATION = 0.002


class ModelList:
    """`sets` holds a mask over the actions for each set that may be tried.

    Attributes:
        trials: The complete trials of constants, apart from those that count as observations.
        nearest: The mask of the actions that still reach the target when all are set.
    """

    def __init__(self, setup: Setup, method: JointMethod, sets: np.ndarray) -> None:
        problem = setup.problem
        self.setup, self._method, self.sets = setup, method, sets
        self.space = ActionSpace.of(problem)
        self.trials: list[Record] = []
        self._observed: list[Record] = []
        self._told = 0
        self._scale = RewardScale(problem.direction, setup.warp)
        self._learned = lru_cache(2)(self._learned_after)
        self._learned(0)
        self.target, *self.bounded = (
            Outcome(name, setup, method, sets, self._scale, self._learned)
            for name in (problem.target, *problem.constraints)
        )
        everything = Interventions(np.ones_like(sets[:1]), np.zeros(sets[:1].shape))
        self.nearest = self.target.inputs.effective(everything).masks[0]

    @property
    def background(self) -> Background:
        """With the observations that trials have added."""
        return self._background_after(len(self._observed))

    def take_in_trials(self) -> None:
        completed, rows = self.setup.history.completed, self.setup.background.rows
        for record in completed[self._told :]:
            is_unit = self._method.observes(rows) and not record.scope and record.samples == 1
            names, encoder = self.setup.background.observations, self._learned(0).encoder
            if is_unit and all(encoder(n).accepts(record.values.get(n)) for n in names):
                self._observed.append(record)
            elif not contexts_of(record.scope):
                self.trials.append(record)
        self._told = len(completed)
        if self._method.learns_mechanisms:
            self._learned(0).update(completed)

    def update(self) -> None:
        self.take_in_trials()
        for outcome in (self.target, *self.bounded):
            outcome.update(self.trials, len(self._observed))

    def settings_of(self, records: Sequence[Record]) -> Interventions:
        return Interventions.of(self.space, [record.actions for record in records])

    def unfinished(self, state: str) -> Interventions:
        return self.settings_of([r for r in self.setup.history.unfinished() if r.state == state])

    def risk(self) -> FailureRisk | None:
        """Its inputs are the target's `places`."""
        target, failed = self.target, self.unfinished("failed")
        if not failed:
            return None
        places, tried = target.inputs.places, self.settings_of(self.trials)
        worst = target.predict(tried + failed)[:, 0].min() - LOSS * target.surrogate.spread
        return FailureRisk(places(failed), places(tried), 0, float(worst))

    def predictor(
        self, pending: Interventions | None = None
    ) -> Callable[[Interventions], np.ndarray]:
        """The target's `predict`, moved towards a bad reward where trials tend to fail."""
        target, risk, places = self.target, self.risk(), self.target.inputs.places
        if risk is None:
            return lambda settings: target.predict(settings, pending)
        return lambda settings: risk.discount(places(settings), target.predict(settings, pending))

    def failure_shares(self, settings: Interventions) -> np.ndarray:
        risk = self.risk()
        return risk.shares(self.target.inputs.places(settings)) if risk else np.zeros(len(settings))

    def log_chance(self, settings: Interventions) -> np.ndarray:
        """That of meeting every constraint."""
        total = np.zeros(len(settings))
        for outcome in self.bounded:
            low, high = self.setup.problem.constraints[outcome.name].ends
            mean, sd = outcome.in_own_units(settings)
            with np.errstate(over="ignore"):
                room = np.minimum(high - mean, mean - low) / sd.clip(1e-300)
            # A level that lies exactly on its own bound is allowed.
            total += log_ndtr(np.where((sd == 0) & (room == 0), 1e30, room.clip(-1e30, 1e30)))
        return total

    def excess(self, settings: Interventions, margin: float) -> np.ndarray:
        """How far the constraints are missed, in the variables' standard deviations.

        With a `margin`, a setting far from all measurements misses them too.
        """
        total = np.zeros(len(settings))
        for outcome in self.bounded:
            bounds = self.setup.problem.constraints[outcome.name]
            unit = outcome.scale.unit * outcome.surrogate.spread or 1.0
            mean, sd = outcome.in_own_units(settings)
            total += (
                bounds.excess(mean, np.hypot(sd, _LEAST_DEVIATION * unit * (sd > 0)), margin) / unit
            )
            total += outcome.remoteness(settings) if margin else 0.0
        return total

    def diagnostics(self) -> dict[str, float]:
        target = self.target
        found = {"information_gain": target.surrogate.gp.information_gain()}
        if prior := target.causal_prior(len(self._observed)):
            shape = max(_POINTS_TO_FIND_THE_RANK, 2 * len(self.sets)), self.space.size
            points = self.space.snap(np.random.default_rng(0).random(shape))
            slopes = prior.jacobian(
                Interventions(np.resize(self.sets, shape), points), slopes_only=True
            )
            sizes = np.linalg.svd(slopes, compute_uv=False)
            found["rank"] = int((sizes > 1e-6 * sizes.max(initial=0)).sum())
            found["uses_observations"] = target.surrogate.prior is not None or any(
                network.nodes[-1].mechanism.has_background
                for rival in target.rivals
                for network in rival.networks
            )
        return found

    def state_under(self, actions: Mapping[str, Value]) -> dict[str, tuple[float, float]]:
        """The mean and standard deviation that the mechanisms give each numeric variable."""
        self.take_in_trials()
        learned, found = self._learned(0), {}
        given = learned.encode([actions], list(actions))
        for name in sorted((learned.observed | learned.reported) - actions.keys()):
            plans = learned.plans(frozenset([name]), frozenset(actions))
            network = next(filter(None, (learned.network(p, name) for p in plans if p)), None)
            if network:
                units = network.units(given)[name]
                moments = np.array([units.mean(), units.std()])
                is_target = name == self.target.name
                mean, deviation = self._scale.outcomes(*moments) if is_target else moments
                found[name] = float(mean), float(deviation)
        return found

    def _background_after(self, observed: int) -> Background:
        given, added = self.setup.background, self._observed[:observed]
        if not added:
            return given
        columns = {n: [*c, *(r.values[n] for r in added)] for n, c in given.observations.items()}
        return replace(given, observations=columns)

    def _learned_after(self, observed: int) -> LearnedModel:
        background, method = self._background_after(observed), self._method
        if not method.learns_mechanisms:
            background = replace(background, earlier=())
        return LearnedModel(self.setup.problem, background, self._scale, method.is_linear)
