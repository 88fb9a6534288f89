"""Where the first trials go, before there is a surrogate."""

import numpy as np

from pyro_causal.acquisition.maximiser import spread_points
from pyro_causal.acquisition.space import ActionSpace
from pyro_causal.problem.domains import Real

# The root mean square of the steps from the middle, as a share of each domain.
_STEP = 0.15


def design_point(turn: int, shift: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The point for one of the first trials, which are evenly spread."""
    design = spread_points(len(shift))
    return np.asarray((design[turn] + shift) % 1 if turn < len(design) else rng.random(len(shift)))


def drawn_in(
    point: np.ndarray, turn: int, space: ActionSpace, rng: np.random.Generator
) -> np.ndarray:
    """`point` with its k real actions at a corner of a small simplex, for the first k + 1 turns.

    That shows every slope in the fewest trials, and none of them goes to an extreme. `rng` turns
    the simplex, and must start alike for every turn.
    """
    axes = [axis for axis, domain in enumerate(space.domains.values()) if isinstance(domain, Real)]
    if not axes or turn > len(axes):
        return point
    draws = rng.normal(size=(len(axes) + 1, len(axes)))
    corners, lengths = np.linalg.qr(draws - draws.mean(0))
    point = point.copy()
    point[axes] = 0.5 + _STEP * len(draws) ** 0.5 * corners[turn] * np.sign(lengths.diagonal())
    return point.clip(0, 1)
