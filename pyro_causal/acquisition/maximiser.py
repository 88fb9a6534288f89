"""Searching an action space for many contexts at once."""

import itertools
from collections.abc import Callable
from functools import cache

import numpy as np
import torch

from pyro_causal.acquisition.space import ActionSpace

MOST_SPREAD_POINTS = 256
# A discrete space of up to this many settings is scored whole, if there is just one context.
MOST_LISTED = 4096
_MOST_AXES_FOR_CORNERS = 5
_STEPS = np.array([-1.0, -1 / 3, 1 / 3, 1.0])
_NUDGE, _LINE = 1e-4, np.array([0.003, 0.03, 0.2, 0.5, 1.0, 2.5, 8.0])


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
        most: The most spread points to score. Twice as many settings are all scored.
    """
    count, size = len(starts), space.size
    spread = candidate_points(space.given(), shift, most)
    scored = len(spread_points(size)[:most]) + len(_bounds(size))
    radius = np.full((count, 1), min(0.4, 0.7 * scored ** (-1 / size)))
    shared = np.broadcast_to(spread, (count, *spread.shape))
    points = np.concatenate([space.snap(shared) if space.known else shared, space.snap(starts)], 1)
    results = evaluate(points)
    scores = rank(points, results)
    rounds *= len(spread) < space.count
    rows = np.arange(count)
    momentum = np.zeros((count, size))
    for _ in range(rounds):
        leader = scores.argmax(1)
        centre = points[rows, leader]
        moves = _moves(radius, space.cell_widths, momentum)
        if len(space.exchanges):
            lengths = np.maximum(radius[..., None] / 2, space.cell_widths)
            moves = np.concatenate([moves, lengths * space.exchanges], 1)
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


def polish(score: Callable[[np.ndarray], np.ndarray], points: np.ndarray, steps: int) -> None:
    """Score points, (starts, k, axes), along BFGS ascents in the unit cube, one from each start.

    Steps along single axes make little headway in a curved valley. SciPy's optimisers would take
    the starts one at a time, and a call of `score` costs far more than a point.
    """
    rows, eye = np.arange(len(points)), np.eye(points.shape[1])

    def slopes_at(points: np.ndarray) -> np.ndarray:
        around = (points[:, None] + _NUDGE * np.vstack([eye, -eye])).clip(0, 1)
        above, below = np.split(score(around).clip(-1e30, 1e30), 2, axis=1)
        slopes = (above - below) / np.subtract(*np.split(around, 2, axis=1)).sum(2)
        return np.where(np.where(slopes > 0, points < 1, points > 0), slopes, 0.0)

    slopes = slopes_at(points)
    inverse = 0.1 * eye / np.abs(slopes).max(1).clip(1e-12)[:, None, None]
    for _ in range(steps):
        direction = (inverse @ slopes[..., None])[..., 0] * (slopes != 0)
        line = (points[:, None] + np.append(0, _LINE)[:, None] * direction[:, None]).clip(0, 1)
        move = line[rows, score(line).argmax(1)] - points
        if np.abs(move).max() < _NUDGE / 10:
            return
        points = (points + move).clip(0, 1)
        change, slopes = slopes - (new := slopes_at(points)), new
        bend = (move * change).sum(1)[:, None, None]
        rate = (bend > 1e-30) / bend.clip(1e-30)
        back = eye - rate * move[:, :, None] * change[:, None]
        inverse = back @ inverse @ back.swapaxes(1, 2) + rate * move[:, :, None] * move[:, None]


def candidate_points(
    space: ActionSpace, shift: np.ndarray | float = 0.0, most: int = MOST_SPREAD_POINTS
) -> np.ndarray:
    """Points spread over the whole space, its bounds included; or all, if they are few enough."""
    if space.count <= 2 * most:
        return space.grid()
    inside = (spread_points(space.size)[:most] + shift) % 1
    inside = space.inside(inside, int(np.sum(shift) * MOST_LISTED))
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
