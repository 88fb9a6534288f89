"""Searching an action space for many contexts at once."""

import itertools
from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from scipy.optimize import minimize

from pyro_causal.acquisition.space import ActionSpace

MOST_SPREAD_POINTS = 256
_MOST_AXES_FOR_CORNERS = 5
_STEPS = np.array([-1.0, -1 / 3, 1 / 3, 1.0])
_NUDGE = 1e-4


def maximise(
    evaluate: Callable[[np.ndarray], np.ndarray],
    space: ActionSpace,
    starts: np.ndarray,
    rounds: int,
    rank: Callable[[np.ndarray, np.ndarray], np.ndarray] = lambda points, results: results,
    shift: np.ndarray | float = 0.0,
    most: int = MOST_SPREAD_POINTS,
) -> tuple[np.ndarray, np.ndarray]:
    """The best point for each context, and its result.

    Points spread over the whole space, its bounds included, are scored first. Then each round
    steps from the best along every axis, and along all the helpful ones together.

    Args:
        evaluate: Maps points (contexts, k, actions) to results (contexts, k, ...).
        space: The actions.
        starts: Promising points, (contexts, k, actions).
        rounds: The number of refinements.
        rank: Maps all the points so far and their results to scores, (contexts, k).
        shift: Moves the spread points, so that different trials look in different places.
        most: The most spread points to score.
    """
    count, size = len(starts), space.size
    spread = candidate_points(space, shift, most)
    scored = len(spread_points(size)[:most]) + len(_bounds(size))
    radius = np.full((count, 1), min(0.4, 0.7 * scored ** (-1 / size)))
    points = np.concatenate(
        [np.broadcast_to(spread, (count, *spread.shape)), space.snap(starts)], 1
    )
    results = evaluate(points)
    scores = rank(points, results)
    rows = np.arange(count)
    momentum = np.zeros((count, size))
    for _ in range(rounds):
        leader = scores.argmax(1)
        centre = points[rows, leader]
        moves = _moves(radius, space.cell_widths, momentum)
        trials = space.snap(centre[:, None] + moves)
        points = np.concatenate([points, trials], 1)
        results = np.concatenate([results, evaluate(trials)], 1)
        scores = rank(points, results)
        winner = points[rows, scores.argmax(1)]
        if size > 1:
            gains = scores[:, -moves.shape[1] :] - scores[rows, leader, None]
            momentum = centre + _best_steps(gains, moves, size) - winner
        # A full step that still helps means that the top is further on.
        at_full_stretch = np.abs(winner - centre).max(1, keepdims=True) > 0.9 * radius
        radius = radius * np.where(at_full_stretch, 0.8, 0.3)
    leader = scores.argmax(1)
    return points[rows, leader], results[rows, leader]


def polish(
    score: Callable[[np.ndarray], np.ndarray], start: np.ndarray, axes: np.ndarray, steps: int
) -> None:
    """Score points, (k, actions), along a quasi-Newton ascent from `start` on some real `axes`.

    Steps along single axes make little headway in a curved valley.
    """
    nudges = _NUDGE * np.eye(len(start))[axes]

    def loss(levels: np.ndarray) -> tuple[float, np.ndarray]:
        point = start.copy()
        point[axes] = levels
        ups, downs = (point + nudges).clip(0, 1), (point - nudges).clip(0, 1)
        scores = score(np.vstack([point, ups, downs])).clip(-1e30, 1e30)
        above, below = np.split(scores[1:], 2)
        return -scores[0], (below - above) / (ups - downs).sum(1)

    options = {"maxfun": steps, "maxls": 8, "ftol": 1e-12, "gtol": 1e-12}
    bounds = [(0, 1)] * len(axes)
    minimize(loss, start[axes], jac=True, method="L-BFGS-B", bounds=bounds, options=options)


def candidate_points(
    space: ActionSpace, shift: np.ndarray | float = 0.0, most: int = MOST_SPREAD_POINTS
) -> np.ndarray:
    """Points spread over the whole space, its bounds included."""
    inside = (spread_points(space.size)[:most] + shift) % 1
    points = space.snap(np.concatenate([inside, _bounds(space.size)]))
    return np.unique(points, axis=0) if space.cell_widths.all() else points


@cache
def spread_points(size: int, count: int | None = None) -> np.ndarray:
    """Evenly spread points of the unit cube; so is every leading part of them."""
    count = count or min(MOST_SPREAD_POINTS, 16 * 2**size)
    return torch.quasirandom.SobolEngine(size).draw(count, dtype=torch.float64).numpy()


@cache
def _bounds(size: int) -> np.ndarray:
    if size <= _MOST_AXES_FOR_CORNERS:
        return np.array(list(itertools.product([0.0, 1.0], repeat=size)))
    return spread_points(size)[: 2**_MOST_AXES_FOR_CORNERS].round()


def _moves(radius: np.ndarray, cell_widths: np.ndarray, momentum: np.ndarray) -> np.ndarray:
    """Steps along each axis in turn, then along `momentum`: (contexts, moves, actions)."""
    count, size = momentum.shape
    lengths = np.maximum(radius[..., None] * np.abs(_STEPS), cell_widths[:, None]) * np.sign(_STEPS)
    along_axes = (lengths[..., None] * np.eye(size)[:, None]).reshape(count, -1, size)
    if size == 1:
        return along_axes
    return np.concatenate([along_axes, momentum[:, None] * np.array([[0.5], [1.0]])], 1)


def _best_steps(gains: np.ndarray, moves: np.ndarray, size: int) -> np.ndarray:
    """For each axis, the step along it that gained most, or none: (contexts, actions)."""
    axial = size * len(_STEPS)
    gains = gains[:, :axial].reshape(len(gains), size, -1)
    lengths = moves[:, :axial].sum(-1).reshape(gains.shape)
    best = np.take_along_axis(lengths, gains.argmax(-1)[..., None], -1)[..., 0]
    return np.where(gains.max(-1) > 0, best, 0.0)
