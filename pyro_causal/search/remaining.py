"""How much a better policy could still gain, by joint draws of the rewards."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyro_causal.acquisition.maximiser import MOST_LISTED, candidate_points, spread_points
from pyro_causal.acquisition.space import ActionSpace
from pyro_causal.estimate import ONE_SIDED, Estimate
from pyro_causal.gp.transforms import RewardScale

DRAWS = 400
_CONTENDERS, _NEAR, _SPREAD, _RADII = 96, 32, 1024, (0.01, 0.04, 0.15)
# A search stops when its model happens to be surest, and its kernel is never quite right.
_INFLATION = 1.3


class Belief(NamedTuple):
    """One model's joint posterior for some settings, and that model's probability."""

    weight: float
    means: np.ndarray
    covariance: np.ndarray


def around(space: ActionSpace, chosen: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Points all over the space, and more of them near the `chosen` one."""
    if space.count <= MOST_LISTED:
        return space.grid()
    near = chosen + np.repeat(_RADII, _NEAR)[:, None] * rng.normal(size=(3 * _NEAR, space.size))
    inside = space.inside(spread_points(space.size, min(_SPREAD, 64 * 2**space.size)))
    return space.snap(np.concatenate([near, inside, candidate_points(space, most=1)]))


def contenders(moments: np.ndarray, best: float, rng: np.random.Generator) -> np.ndarray:
    """The positions of some settings that may beat `best`: the likeliest to, and a sample."""
    bounds = moments[:, 0] + 2 * _INFLATION * moments[:, 1]
    order = np.argsort(-bounds, kind="stable")[: max(1, (bounds > best).sum())]
    first, rest = np.split(order, [_CONTENDERS // 2])
    return np.append(first, rng.permutation(rest)[: _CONTENDERS // 2])


def gains(means: np.ndarray, beliefs: Sequence[Belief], rng: np.random.Generator) -> np.ndarray:
    """Sorted draws of how far the best of some settings exceeds the first."""
    centre = sum(belief.weight * belief.means for belief in beliefs)
    covariance = np.sum(
        [w * (own + np.outer(m - centre, m - centre)) for w, m, own in beliefs], axis=0
    )
    sizes, axes = np.linalg.eigh(covariance)
    scores = rng.normal(size=(DRAWS // 2, len(means))) * np.sqrt(sizes.clip(0))
    draws = means + _INFLATION * np.concatenate([scores, -scores]) @ axes.T
    return np.asarray(np.sort(draws.max(1) - draws[:, 0]))


def as_remaining(draws: np.ndarray, rewards: np.ndarray, scale: RewardScale) -> Estimate:
    """From gains over the `rewards` of some contexts. The error is set by their long tail."""
    outcomes = scale.outcomes(rewards + np.append(0.0, draws)[:, None], np.zeros(1))[0].mean(1)
    found = np.abs(outcomes[1:] - outcomes[0])
    tail = (np.quantile(found, 0.95) - found.mean()) / ONE_SIDED
    return Estimate(float(found.mean()), float(max(found.std(), tail)), name="remaining")
