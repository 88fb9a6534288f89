"""Trials that go where none has been, whatever the surrogate expects there.

Left to itself a surrogate tries the bounds first, and can settle on what it finds. The survey is of
the set nearest the target, through which all the other sets act.
"""

import numpy as np
from scipy.spatial.distance import cdist

from pyro_causal.acquisition.failures import SAME_PLACE
from pyro_causal.acquisition.maximiser import candidate_points, spread_points
from pyro_causal.acquisition.set_maximiser import Settings
from pyro_causal.problem.streams import Purpose, stream
from pyro_causal.search.joint.beliefs import Beliefs

_MOST_FIRST_POINTS, _INSET = 8, 0.1
# Standard deviations of the surrogate, as shares of the rewards' spread.
_UNSURE, _SURE = 0.3, 0.03


class Survey:
    """Each method gives at most one setting, and none if `sets` lack the nearest set."""

    def __init__(self, beliefs: Beliefs, sets: np.ndarray) -> None:
        self._beliefs, self._mask = beliefs, beliefs.nearest
        self._is_allowed = self._mask.any() and (sets == self._mask).all(1).any()
        self._started = beliefs.settings_of(beliefs.setup.history.records)

    def first_look(self) -> Settings | None:
        """The next of a few evenly spread inner points, of those still in doubt."""
        setup, size = self._beliefs.setup, int(self._mask.sum())
        # One trial comes first, to show how far the level has shifted since the last step.
        if not self._is_allowed or (any(setup.background.earlier) and not self._started):
            return None
        shift = stream(setup.seed, Purpose.DESIGN).random(size)
        spread = (spread_points(size)[: min(_MOST_FIRST_POINTS, 2 ** (size + 1))] + shift) % 1
        offers = self._settings(_INSET + (1 - 2 * _INSET) * spread)
        return offers[(self._distances(offers) > SAME_PLACE) & (self._doubt(offers) > _UNSURE)][:1]

    def instead_of(self, chosen: Settings) -> Settings | None:
        """At every other trial, the point furthest from all, if `chosen` would teach little."""
        if not self._is_allowed or len(self._started) % 2 or self._doubt(chosen)[0] > _SURE:
            return None
        space = self._beliefs.space
        names = [name for name, is_set in zip(space.domains, self._mask, strict=True) if is_set]
        offers = self._settings(candidate_points(space.only(names)))
        return offers[self._distances(offers).argmax(0, keepdims=True)]

    def _settings(self, levels: np.ndarray) -> Settings:
        points = np.zeros((len(levels), len(self._mask)))
        points[:, self._mask] = levels
        return Settings(np.tile(self._mask, (len(levels), 1)), self._beliefs.space.snap(points))

    def _distances(self, offers: Settings) -> np.ndarray:
        return np.asarray(cdist(offers.flat(), self._started.flat()).min(1, initial=1.0))

    def _doubt(self, offers: Settings) -> np.ndarray:
        target = self._beliefs.target
        return np.asarray(target.predict(offers)[:, 1] / target.belief.spread)
