"""A pattern search from the best of some starts, for many contexts at once."""

from collections.abc import Callable, Sequence

import numpy as np

from pyro_causal.policies.features import Axis

_SHARES = np.array([-1.0, -1 / 3, 1 / 3, 1.0])


def climb(
    merit: Callable[[np.ndarray], np.ndarray],
    axes: Sequence[Axis],
    starts: np.ndarray,
    radius: float,
    rounds: int,
    allowed: Callable[[np.ndarray], np.ndarray] = lambda points: points,
    exchanges: np.ndarray | None = None,
) -> np.ndarray:
    """The top for each context, (contexts, axes). `merit` scores points, (contexts, k, axes).

    Under rules, `allowed` moves points to where they hold, and `exchanges` are further directions.
    """
    (count, _, size), rows = starts.shape, np.arange(len(starts))
    least = np.array([1 / axis.cells if axis.cells else 0.0 for axis in axes])
    scores = merit(starts := allowed(starts))
    top, height = starts[rows, scores.argmax(1)], scores.max(1)
    radii, drift = np.full(count, radius), np.zeros((count, size))
    for _ in range(rounds):
        # Four steps along each axis, and two the way that all the last helpful ones point.
        steps = np.sign(_SHARES) * np.maximum(
            np.outer(radii, abs(_SHARES))[:, None], least[:, None]
        )
        moves = (steps[..., None] * np.eye(size)[:, None]).reshape(count, -1, size)
        if size > 1:
            moves = np.concatenate([moves, drift[:, None] / 2, drift[:, None]], axis=1)
        if exchanges is not None:
            moves = np.hstack([moves, np.maximum(radii[:, None, None] / 2, least) * exchanges])
        tried = top[:, None] + moves
        tried = np.stack([axis.snapped(tried[..., i]) for i, axis in enumerate(axes)], axis=-1)
        scores = merit(tried := allowed(tried))
        best = np.where((scores.max(1) > height)[:, None], tried[rows, scores.argmax(1)], top)
        by_axis = scores[:, : steps[0].size].reshape(steps.shape)
        helpful = np.take_along_axis(steps, by_axis.argmax(2)[..., None], 2)[..., 0]
        drift = top + helpful * (by_axis.max(2) > height[:, None]) - best
        radii = radii * np.where(abs(best - top).max(1) > 0.9 * radii, 0.8, 0.3)
        top, height = best, np.maximum(height, scores.max(1))
    return np.asarray(top)
