"""What the mechanisms say of one variable's mean, for any constant intervention."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from itertools import compress

import numpy as np

from pyro_causal.acquisition.set_maximiser import Interventions
from pyro_causal.acquisition.space import ActionSpace
from pyro_causal.gp.regression import CachedGP
from pyro_causal.graph.diagram import NOTHING, Names
from pyro_causal.graph.layout import Layout
from pyro_causal.mechanisms.factors import merged, natural_plan
from pyro_causal.mechanisms.model import LearnedModel
from pyro_causal.mechanisms.network import Given, Network
from pyro_causal.problem.history import Record
from pyro_causal.search.mixture import (
    has_advantage,
    misses_gaps,
    network_forecast,
    widened,
    with_gaps,
)
from pyro_causal.search.remaining import Belief

# Turns a network's means and deviations, (..., 2), into rewards.
AsRewards = Callable[[np.ndarray], np.ndarray]


class SetNetworks:
    """For each set, the network of one of the model's `plans`. Without one, predictions are NaN."""

    def __init__(
        self,
        learned: LearnedModel,
        outcome: str,
        space: ActionSpace,
        sets: np.ndarray,
        plan: int,
        as_rewards: AsRewards,
    ) -> None:
        self._learned, self._outcome, self._space = learned, outcome, space
        self._plan, self._as_rewards = plan, as_rewards
        self._positions: dict[bytes, int] = {}
        self.networks: list[Network] = []
        self._add(np.unique(sets, axis=0))

    def predict(self, settings: Interventions, pending: Interventions | None = None) -> np.ndarray:
        found = np.full((len(settings), 2), np.nan)
        awaited = dict(self._grouped(pending)) if pending else {}
        for position, rows in self._grouped(settings):
            network, others = self.networks[position], None
            if pending and position in awaited:
                others = self._given(network, pending[awaited[position]])
            found[rows] = network.predict(self._given(network, settings[rows]), len(rows), others)
        return self._as_rewards(found)

    def estimate(self, setting: Interventions) -> np.ndarray:
        """One setting's mean and deviation, allowing for uncertain hyperparameters."""
        for position, _ in self._grouped(setting):
            network = replace(self.networks[position], is_fine=True)
            given = self._given(network, setting)
            others = (other.predict(given, 1)[0] for other in network.alternatives())
            moments = widened(network.predict(given, 1)[0], others)
            return self._as_rewards(moments * [1.0, network.overconfidence()])
        return np.full(2, np.nan)

    def belief(self, settings: Interventions, weight: float, spare: Belief) -> Belief:
        """The target's, linearised. `spare` speaks for the settings that have no network."""
        means, covariance = spare.means.copy(), spare.covariance.copy()
        for position, rows in self._grouped(settings):
            network = self.networks[position]
            case = self._given(network, settings[rows]), len(rows)
            means[rows], slopes = network.mean(*case), network.jacobian(*case)
            covariance[rows] = covariance[:, rows] = 0.0
            covariance[np.ix_(rows, rows)] = slopes @ slopes.T
        return Belief(weight, means, covariance)

    def spread(self, setting: Interventions) -> float:
        """The standard deviation among single units under one setting; zero if it is unknown."""
        networks = (self.networks[position] for position, _ in self._grouped(setting))
        spread = sum(network.spread(self._given(network, setting)) for network in networks)
        return float(self._as_rewards(np.array([0.0, spread]))[1])

    def forecast(self, settings: Interventions, trials: Sequence[Record], told: int) -> np.ndarray:
        """As `network_forecast`."""
        found = np.full((len(settings), 3), np.nan)
        for position, rows in self._grouped(settings):
            network, values = self.networks[position], [trials[row].values for row in rows]
            case = self._given(network, settings[rows]), values, self._space.domains, told
            found[rows] = network_forecast(network, self._learned, *case)
        lucky = self._as_rewards(found[:, :2] + found[:, 2:] * [1, 0])[:, 0]
        moments = self._as_rewards(found[:, :2])
        return np.column_stack([moments, lucky - moments[:, 0]])

    def fits_gaps(
        self, settings: Interventions, trials: Sequence[Record], outcomes: np.ndarray
    ) -> bool:
        """Only the direct model has learned from trials with gaps. `outcomes` are the networks'."""
        for position, rows in self._grouped(settings):
            network = self.networks[position]
            gappy = rows[with_gaps(network, [trials[row].values for row in rows])]
            if len(gappy) and misses_gaps(
                network, self._given(network, settings[gappy]), outcomes[gappy]
            ):
                return False
        return True

    def has_advantage(self, trials: int) -> bool:
        actions = self._space.domains
        return any(has_advantage(n, filter(n.reads, actions), trials) for n in self.networks)

    def _given(self, network: Network, settings: Interventions) -> Given:
        # A merged network also runs what only its other sets need, which reads their actions.
        unset = {
            name: np.full((len(settings), self._learned.encoder(name).width), np.nan)
            for name in self._space.domains
            if network.reads(name) and all(node.slot != name for node in network.nodes)
        }
        return {**unset, **given_by(self._learned, self._space, settings)}

    def _grouped(self, settings: Interventions) -> Iterator[tuple[int, np.ndarray]]:
        """The position of each network that is needed, and the rows that it serves."""
        keys = [mask.tobytes() for mask in settings.masks]
        for key in sorted(set(keys) - self._positions.keys()):
            self._add(np.frombuffer(key, dtype=bool)[None])
        positions = np.array([self._positions[key] for key in keys], dtype=int)
        for position in np.unique(positions[positions >= 0]).tolist():
            yield position, np.flatnonzero(positions == position)

    def _add(self, masks: np.ndarray) -> None:
        learned, wanted, usable = self._learned, frozenset([self._outcome]), {}
        for mask in masks:
            self._positions[mask.tobytes()] = -1
            plan = learned.plans(wanted, _names(self._space, mask))[self._plan]
            if plan and learned.network(plan, self._outcome):
                usable[mask.tobytes()] = plan
        keys = list(usable)
        for plan, members in merged(list(usable.values())):
            whole = learned.network(plan, self._outcome, is_merged=True)
            self._positions |= {keys[member]: len(self.networks) for member in members}
            self.networks += [whole] if whole else []


class CausalPrior:
    """The effects that the observations identify, in rewards, for the papers' kernels.

    Attributes:
        reference: The prior that gives the kernel, if not the one that gives the mean.
        tables: For a set that the network cannot identify, another estimate if there is one.
    """

    def __init__(
        self, learned: LearnedModel, outcome: str, space: ActionSpace, as_rewards: AsRewards
    ) -> None:
        self._learned, self._space, self._as_rewards = learned, space, as_rewards
        diagram, wanted = learned.diagram, frozenset([outcome])
        layout = Layout(diagram.project(learned.observed & diagram.ancestors(wanted)))
        plan = natural_plan(layout, wanted, frozenset(space.domains))
        self._network = learned.network(plan, outcome, is_merged=True)
        self._unit = float(as_rewards(np.array([0.0, 1.0]))[1])
        self.reference: CausalPrior = self
        self.tables: Callable[[tuple[str, ...]], CachedGP | None] = lambda actions: None
        self.with_spread = False

        @cache
        def identifies(actions: Names) -> bool:
            causes = actions & diagram.cut(actions).ancestors(wanted)
            is_known = self._network is not None and causes <= layout.factors.keys()
            return is_known and not layout.misfits(wanted, dict.fromkeys(causes, NOTHING))

        self.identifies = lambda mask: identifies(_names(space, mask))

    def jacobian(self, settings: Interventions, slopes_only: bool = False) -> np.ndarray:
        """As `Network.jacobian`, with zeros where the effect is not identified."""
        if self._network is None:
            return np.zeros((len(settings), 1))
        known = np.array([[self.identifies(mask)] for mask in settings.masks])
        given = given_by(self._learned, self._space, settings)
        return np.asarray(
            self._unit * known * self._network.jacobian(given, len(known), slopes_only)
        )

    def at(self, settings: Interventions) -> dict[str, np.ndarray]:
        """Named blocks of columns, with a row for each setting.

        Where the effect is not identified, "mean" and its errors are zero, and "plain" is one.
        """
        known = np.array([[self.identifies(mask)] for mask in settings.masks])
        moments = np.zeros((len(settings), 2))
        if network := self._network:
            given = given_by(self._learned, self._space, settings)
            if self.with_spread:
                units = network.units(given)[network.nodes[-1].slot][..., 0]
                moments[:] = np.column_stack([units.mean(1), units.std(1)])
            else:
                moments[:, 0] = network.mean(given, len(settings))
        moments, jacobian = self._as_rewards(moments) * known, self.reference.jacobian(settings)
        columns = {
            "mean": moments[:, :1],
            "plain": 1.0 * ~known,
            "jacobian": jacobian,
            "deviation": np.hypot(np.linalg.norm(jacobian, axis=1), moments[:, 1])[:, None],
        }
        for mask in () if known.all() else np.unique(settings.masks[~known[:, 0]], axis=0):
            actions = tuple(compress(self._space.domains, mask))
            if actions and (table := self.tables(actions)) is not None:
                rows = (settings.masks == mask).all(1)
                features = self._space.only(actions).features(settings.points[rows][:, mask])
                columns["mean"][rows, 0], deviation = table.predict(features).T
                # Single units vary about as much as they do in the observations.
                columns["deviation"][rows, 0] = np.hypot(deviation, 1.0)
        return columns


def given_by(learned: LearnedModel, space: ActionSpace, settings: Interventions) -> Given:
    found = {}
    for axis in np.flatnonzero(settings.masks.any(0)).tolist():
        name = list(space.domains)[axis]
        encoder, numbers = learned.encoder(name), space.numbers(name, settings.points[:, axis])
        # An encoder's first labels are the action's choices.
        codes = np.eye(encoder.width)[numbers] if encoder.labels else encoder.encode(numbers)
        found[name] = np.where(settings.masks[:, axis, None], codes, np.nan)
    return found


def _names(space: ActionSpace, mask: np.ndarray) -> Names:
    return frozenset(compress(space.domains, mask))
