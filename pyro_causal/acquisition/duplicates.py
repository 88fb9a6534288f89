"""Filters that stop a search from repeating itself, whatever its surrogate believes."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from pyro_causal.acquisition.maximiser import candidate_points
from pyro_causal.acquisition.space import ActionSpace

# Says which of some points, (k, actions), to pass over. One that rules out all is ignored.
Filter = Callable[[np.ndarray], np.ndarray]

_DISTINCT_PER_ROOT_TRIAL = 1.5
_MOST_LEVELS = 20
# Points that agree to so many digits are the same. A corner of the rules is found with rounding.
_DIGITS = 11
# The least share of some action's range by which pending trials differ.
_APART = 0.03
# A new setting may be better if it is within this many standard deviations of being so.
_PLAUSIBLE = 2.0
# Each setting is owed an equal share of the trials to this power. An arm whose payoffs are rare
# looks surely bad until one has come.
_OWED = 0.75


def repeats(awaited: np.ndarray, started: np.ndarray) -> list[Filter]:
    """Against repeating a pending point, and against repeating any too often."""
    found = [same_as(awaited), _near(awaited, _APART)] if len(awaited) else []
    # A surrogate that is wrongly sure would otherwise suggest one value for ever.
    tried = np.unique(started.round(_DIGITS), axis=0)
    if len(tried) < _DISTINCT_PER_ROOT_TRIAL * math.sqrt(len(started)):
        found.append(same_as(tried))
    return found


def same_as(points: np.ndarray) -> Filter:
    return _near(points, 10.0**-_DIGITS)


@dataclass(frozen=True)
class Replicates:
    """What the repeated trials of a discrete space say of the worth of another.

    Attributes:
        are_exact: They have always agreed, so another would teach nothing.
        roughness: The variance that the surrogate takes for noise and that they have not shown to
            be. It may well be a setting's own, and then only a new setting can gain from it.
    """

    are_exact: bool
    roughness: float

    @classmethod
    def of(cls, settings: np.ndarray, outcomes: np.ndarray, noise_variance: float) -> "Replicates":
        _, firsts, groups = np.unique(settings, axis=0, return_index=True, return_inverse=True)
        groups, freedom = groups.reshape(-1), len(outcomes) - len(firsts)
        offsets = outcomes - outcomes[firsts][groups]
        means = np.bincount(groups, offsets) / np.bincount(groups)
        squares = float(np.square(offsets - means[groups]).sum())
        # Verdicts and small counts agree by chance.
        is_fine = len(np.unique(outcomes)) > max(2, len(firsts) / 2)
        are_exact = bool(freedom and is_fine and not squares)
        return cls(are_exact, max(0.0, noise_variance - squares / (freedom + 1)))

    def teach_less_than(self, new: np.ndarray, best: float) -> bool:
        """Than one of some `new` settings, with the moments (k, 2). `best` is a tried mean."""
        bounds = new[:, 0] + _PLAUSIBLE * np.sqrt(new[:, 1] ** 2 + self.roughness)
        return self.are_exact or bool((bounds > best).any())


def neglected(space: ActionSpace, started: np.ndarray) -> np.ndarray | None:
    """The setting of a small discrete space that has had under its share of trials, if any."""
    if (owed := len(started) ** _OWED // space.count) < 1:
        return None
    settings = space.grid()
    counts = (settings[:, None] == started).all(-1).sum(1)
    return settings[counts.argmin()] if counts.min() < owed else None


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
            levels = space.levels(axis)
            if space.regions:
                # A level that the rules exclude would be owed trials for ever.
                levels = levels[np.isin(levels, candidate_points(space.given())[:, axis])]
            counts = (started[:, axis, None] == levels).sum(0)
            if counts.min() < math.sqrt(len(started) / len(levels)) - 1:
                return [_other_than(axis, levels[counts.argmin()])]
    return []


def _other_than(axis: int, level: float) -> Filter:
    return lambda candidates: candidates[:, axis] != level


def _near(points: np.ndarray, distance: float) -> Filter:
    return lambda candidates: (cdist(candidates, points, "chebyshev") <= distance).any(1)
