"""Rules that stop a search from repeating itself, whatever its surrogate believes."""

import math
from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist

from pyro_causal.mechanisms.encoding import Rows
from pyro_causal.search.surrogate import RewardModel

# Says which of some points, (k, actions), to pass over.
Veto = Callable[[np.ndarray], np.ndarray]

_DISTINCT_PER_ROOT_TRIAL = 1.5
_MOST_LEVELS = 20
# The least share of some action's range by which pending trials differ.
_APART = 0.03


def vetoes(
    model: RewardModel, context: np.ndarray, pending: Rows, failed: Rows, is_early: bool
) -> list[Veto]:
    """The rules in force for a trial in `context`. One that rules out everything is ignored."""
    unfinished = [*pending, *failed]
    points = np.concatenate([model.actions.points(unfinished), model.points[model.first_real :]])
    contexts = np.concatenate(
        [
            model.contexts.features(unfinished),
            model.regression.X[model.first_real :, : context.shape[1]],
        ]
    )
    here = (contexts == context).all(1)
    awaited = points[: len(pending)][here[: len(pending)]]
    found = repeats(awaited, points[here])
    if is_early and (neglected := _neglected_level(model, points)):
        found.insert(bool(len(awaited)), lambda offers: offers[:, neglected[0]] != neglected[1])
    return found


def repeats(awaited: np.ndarray, started: np.ndarray) -> list[Veto]:
    """The rules against repeating a pending point, and against repeating any too often."""
    found = [_near(awaited, _APART)] if len(awaited) else []
    # A surrogate that is wrongly sure would otherwise suggest one value for ever.
    tried = np.unique(started, axis=0)
    if len(tried) < _DISTINCT_PER_ROOT_TRIAL * math.sqrt(len(started)):
        found.append(_near(tried, 0.0))
    return found


def familiar(model: RewardModel, unfinished: Rows, distance: float) -> Veto:
    """The rule against actions within `distance` length scales of any trial's, in any context."""
    space = model.actions
    tried = space.features(
        np.concatenate([space.points(unfinished), model.points[model.first_real :]])
    )
    scales = model.lengthscales[-tried.shape[1] :]

    def is_familiar(points: np.ndarray) -> np.ndarray:
        gaps = cdist(space.features(points) / scales, tried / scales, "chebyshev")
        return np.asarray(gaps.min(1, initial=np.inf) < distance)

    return is_familiar


def _near(points: np.ndarray, distance: float) -> Veto:
    return lambda candidates: (np.abs(candidates[:, None] - points) <= distance).all(-1).any(-1)


def _neglected_level(model: RewardModel, points: np.ndarray) -> tuple[int, float] | None:
    """The axis and coordinate of a discrete value that has had under its share of trials.

    An early action looks bad until the later stages have learned what to do after it, and they
    learn that only if it keeps being tried.
    """
    for axis, width in enumerate(model.actions.cell_widths):
        if width >= 1 / _MOST_LEVELS:
            levels = (np.arange(round(1 / width)) + 0.5) / round(1 / width)
            counts = (points[:, axis, None] == levels).sum(0)
            if counts.min() < math.sqrt(len(points) / len(levels)) - 1:
                return axis, float(levels[counts.argmin()])
    return None
