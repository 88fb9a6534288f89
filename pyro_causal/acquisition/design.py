"""Where trials go while there is no surrogate, or nothing for one to learn from."""

from itertools import compress

import numpy as np
from scipy.spatial.distance import cdist

from pyro_causal.acquisition.maximiser import MOST_LISTED, spread_points
from pyro_causal.acquisition.space import ActionSpace
from pyro_causal.gp.regression import CachedGP
from pyro_causal.problem.domains import MOST_CHOICES

# The root mean square of the steps from the middle, as a share of each domain.
_STEP = 0.15
_DRAWN, _DRAWN_UNDER_RULES = 128, 16
# In median absolute deviations; and the share of the variance that a model may leave unexplained.
_STANDS_OUT, _EXPLAINED = 6.0, 0.75


def design_point(
    turn: int, shift: np.ndarray, rng: np.random.Generator, space: ActionSpace, started: np.ndarray
) -> np.ndarray:
    """The point for a trial that is to fill the space, after those at the `started` points."""
    design = spread_points(len(shift))
    point = np.array((design[turn] + shift) % 1 if turn < len(design) else rng.random(len(shift)))
    is_factor = space.cell_widths >= 1 / MOST_CHOICES
    if is_factor.any():
        factors = space.only(compress(space.domains, is_factor))
        point[is_factor] = _balanced(point[is_factor], factors, started[:, is_factor], rng)
    return _allowed(point, space, started, rng) if space.regions else point


def _allowed(
    point: np.ndarray, space: ActionSpace, started: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """`point` if it obeys the rules; or else, of some that do, the furthest from those started."""
    if np.array_equal(space.snap(point), ActionSpace(space.domains).snap(point)):
        return point
    candidates = space.drawn(np.tile(point, (_DRAWN_UNDER_RULES, 1)), rng)
    return np.asarray(candidates[cdist(candidates, started).min(1, initial=np.inf).argmax()])


def _balanced(
    wish: np.ndarray, factors: ActionSpace, started: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The nearest new setting of the least used levels, and of the least used pairs of those."""
    if factors.count <= MOST_LISTED:
        candidates = factors.grid()
    else:
        columns = []
        for axis in range(factors.size):
            levels = factors.levels(axis)
            uses = (levels[:, None] == started[:, axis]).sum(1)
            spare = levels[uses == uses.min()]
            drawn = rng.choice(spare, _DRAWN), rng.choice(levels, _DRAWN)
            columns.append(np.hstack([spare[np.abs(spare - wish[axis]).argmin()], *drawn]))
        candidates = np.column_stack(columns)
    shared = np.zeros((len(candidates), len(started)), dtype=np.int16)
    for own, used in zip(candidates.T, started.T, strict=True):
        shared += own[:, None] == used
    repeats, distances = (shared == factors.size).sum(1), np.square(candidates - wish).sum(1)
    order = np.lexsort((distances, np.square(shared).sum(1), shared.sum(1), repeats))
    return np.asarray(candidates[order[0]])


def has_signal(gp: CachedGP) -> bool:
    """Whether its targets are more than noise: it predicts them, or one of them stands out."""
    distances = np.abs(gp.targets - np.median(gp.targets))
    if distances.max() > _STANDS_OUT * np.median(distances):
        return True
    return bool(np.square(gp.held_out()[:, 0]).mean() < _EXPLAINED * gp.targets.var())


def drawn_in(
    point: np.ndarray, turn: int, space: ActionSpace, rng: np.random.Generator
) -> np.ndarray:
    """`point` with its k real actions at a corner of a small simplex, for the first k + 1 turns.

    That shows every slope in the fewest trials, and none of them goes to an extreme. `rng` turns
    the simplex, and must start alike for every turn.
    """
    ruled = [any(name in region.names for region in space.regions) for name in space.domains]
    axes = [axis for axis in range(space.size) if not space.cell_widths[axis] and not ruled[axis]]
    if not axes or turn > len(axes):
        return point
    draws = rng.normal(size=(len(axes) + 1, len(axes)))
    corners, lengths = np.linalg.qr(draws - draws.mean(0))
    point = point.copy()
    point[axes] = 0.5 + _STEP * len(draws) ** 0.5 * corners[turn] * np.sign(lengths.diagonal())
    return point.clip(0, 1)
