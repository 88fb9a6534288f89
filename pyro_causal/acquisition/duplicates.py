"""Filters that stop a search from repeating itself, whatever its surrogate believes."""

import math
from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist

from pyro_causal.acquisition.space import ActionSpace

# Says which of some points, (k, actions), to pass over. One that rules out all is ignored.
Filter = Callable[[np.ndarray], np.ndarray]

_DISTINCT_PER_ROOT_TRIAL = 1.5
_MOST_LEVELS = 20
# The least share of some action's range by which pending trials differ.
_APART = 0.03


def repeats(awaited: np.ndarray, started: np.ndarray) -> list[Filter]:
    """Against repeating a pending point, and against repeating any too often."""
    found = [_near(awaited, _APART)] if len(awaited) else []
    # A surrogate that is wrongly sure would otherwise suggest one value for ever.
    tried = np.unique(started, axis=0)
    if len(tried) < _DISTINCT_PER_ROOT_TRIAL * math.sqrt(len(started)):
        found.append(_near(tried, 0.0))
    return found


def familiar(space: ActionSpace, started: np.ndarray, distances: np.ndarray) -> Filter:
    """Against actions whose features all lie within `distances` of some trial's."""
    tried = space.features(started) / distances

    def is_familiar(points: np.ndarray) -> np.ndarray:
        gaps = cdist(space.features(points) / distances, tried, "chebyshev")
        return np.asarray(gaps.min(1, initial=np.inf) < 1)

    return is_familiar


def unless_neglected(space: ActionSpace, started: np.ndarray) -> list[Filter]:
    """Against all but a discrete level that has had under its share of trials, if there is one.

    An early action looks bad until the later stages have learned what to do after it, and they
    learn that only if it keeps being tried.
    """
    for axis, width in enumerate(space.cell_widths):
        if width >= 1 / _MOST_LEVELS:
            levels = (np.arange(round(1 / width)) + 0.5) / round(1 / width)
            counts = (started[:, axis, None] == levels).sum(0)
            if counts.min() < math.sqrt(len(started) / len(levels)) - 1:
                return [_other_than(axis, levels[counts.argmin()])]
    return []


def _other_than(axis: int, level: float) -> Filter:
    return lambda candidates: candidates[:, axis] != level


def _near(points: np.ndarray, distance: float) -> Filter:
    return lambda candidates: (np.abs(candidates[:, None] - points) <= distance).all(-1).any(-1)
