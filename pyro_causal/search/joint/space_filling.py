"""Trials that go where none has been, whatever the surrogate expects there.

Left to itself a surrogate tries the bounds first, and can settle on what it finds. These trials
are in the set nearest the target, through which all the other sets act.
"""

import numpy as np
from scipy.spatial.distance import cdist

from pyro_causal.acquisition.failures import SAME_PLACE
from pyro_causal.acquisition.maximiser import candidate_points, spread_points
from pyro_causal.acquisition.set_maximiser import Interventions
from pyro_causal.problem.streams import Purpose, stream
from pyro_causal.search.joint.models import ModelList

_MOST_FIRST_POINTS, _INSET = 8, 0.1
# Standard deviations of the surrogate, as shares of the rewards' spread.
_UNSURE, _SURE = 0.3, 0.03


class SpaceFilling:
    """Each method gives at most one setting, and none if `sets` lack the nearest set."""

    def __init__(self, models: ModelList, sets: np.ndarray) -> None:
        self._models, self._mask = models, models.nearest
        self._is_allowed = self._mask.any() and (sets == self._mask).all(1).any()
        self._started = models.settings_of(models.setup.history.records)

    def first_look(self) -> Interventions | None:
        """The next of a few evenly spread inner points, of those still in doubt."""
        setup, size = self._models.setup, int(self._mask.sum())
        # One trial comes first, to show how far the level has shifted since the last step.
        if not self._is_allowed or (any(setup.background.earlier) and not self._started):
            return None
        shift = stream(setup.seed, Purpose.DESIGN).random(size)
        spread = (spread_points(size)[: min(_MOST_FIRST_POINTS, 2 ** (size + 1))] + shift) % 1
        candidates = self._settings(_INSET + (1 - 2 * _INSET) * spread)
        return candidates[
            (self._distances(candidates) > SAME_PLACE) & (self._deviation(candidates) > _UNSURE)
        ][:1]

    def instead_of(self, chosen: Interventions) -> Interventions | None:
        """At every other trial, the point furthest from all, if `chosen` would teach little."""
        is_due = self._is_allowed and self._started and len(self._started) % 2 == 0
        if not is_due or self._deviation(chosen)[0] > _SURE:
            return None
        space = self._models.space
        names = [name for name, is_set in zip(space.domains, self._mask, strict=True) if is_set]
        candidates = self._settings(candidate_points(space.only(names)))
        return candidates[self._distances(candidates).argmax(0, keepdims=True)]

    def _settings(self, levels: np.ndarray) -> Interventions:
        points = np.zeros((len(levels), len(self._mask)))
        points[:, self._mask] = levels
        return Interventions(np.tile(self._mask, (len(levels), 1)), self._models.space.snap(points))

    def _distances(self, candidates: Interventions) -> np.ndarray:
        return np.asarray(cdist(candidates.flat(), self._started.flat()).min(1, initial=1.0))

    def _deviation(self, candidates: Interventions) -> np.ndarray:
        target = self._models.target
        return np.asarray(target.predict(candidates)[:, 1] / target.surrogate.spread)
