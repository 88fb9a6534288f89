"""Noticing that a target spans orders of magnitude because of where its trials were run."""

import numpy as np

from pyro_causal.problem.warp import Warp
from pyro_causal.study.wild import SAME, Places

_FEWEST, _MOST_SPREAD, _MOST_READ = 6, 30, 400
_APART = 0.2
# The least ratios of the largest distance from the end to the lower quartile, and to the median:
# for a tail of payoffs, in which the trials that matter lie; for one of losses; and for losses of
# which the largest is this many times the least.
_OF_PAYOFFS, _OF_LOSSES, _OF_WIDE_LOSSES, _WIDE = (1000.0, 15.0), (100.0, 15.0), (50.0, 6.0), 1000.0
# The least share of the spread trials in the middle of that span. A peak on a plain has none.
_IN_THE_MIDDLE = 0.15
# Neighbours must explain this share of the logarithms' variance, and replicates leave at most this.
_EXPLAINED, _MOST_NOISE = 0.3, 0.5
_KNEE = 0.3


def warp_for(outcomes: np.ndarray, places: Places, good: float) -> Warp | None:
    """None unless a logarithm suits them. `good` is the sign of a payoff, and NaN a gap.

    A long tail of noise stays as it is, since its logarithm would rank by the median.
    """
    rows = np.flatnonzero(np.isfinite(outcomes))[:_MOST_READ]
    if len(rows) < _FEWEST:
        return None
    for side in (1.0, -1.0):
        end = side * (side * outcomes[rows]).min()
        depths = np.abs(outcomes[rows] / 2 - end / 2)
        knee = float(np.quantile(depths, _KNEE))
        if not knee or depths.max() / _OF_WIDE_LOSSES[1] < np.median(depths):
            continue
        distances = places.distances(rows, slice(rows[-1] + 1))[:, rows]
        is_wide = 0 < side * end < depths.max() / _WIDE * 2
        ratios = _OF_PAYOFFS if side == good else _OF_WIDE_LOSSES if is_wide else _OF_LOSSES
        warp = Warp(float(end), side, 2 * knee)
        # Trials crowd round the best, which makes any smooth loss look skewed.
        if _spans(depths[_spread_out(distances)], ratios, side == good) and _is_smooth(
            warp(outcomes[rows]), distances
        ):
            return warp
    return None


def _spread_out(distances: np.ndarray) -> list[int]:
    kept = [0]
    for row in range(1, len(distances)):
        if len(kept) < _MOST_SPREAD and distances[row, kept].min() > _APART / (1 + (row < _FEWEST)):
            kept.append(row)
    return kept


def _spans(depths: np.ndarray, ratios: tuple[float, float], are_payoffs: bool) -> bool:
    low, middle, high = np.quantile(depths, [0.25, 0.5, 1.0])
    if len(depths) < _FEWEST or not low or high / ratios[0] < low or high / ratios[1] < middle:
        return False
    shares = (np.log(depths.clip(low)) - np.log(low)) / (np.log(high) - np.log(low))
    is_graded = (np.abs(shares - 0.5) < 0.25).mean() >= _IN_THE_MIDDLE
    return bool(is_graded or (not are_payoffs and (shares > 0.25).sum() > 1))


def _is_smooth(values: np.ndarray, distances: np.ndarray) -> bool:
    distances = distances + np.diag(np.full(len(values), np.inf))
    halves = np.square(values - values[distances.argmin(1)]) / 2
    replicated = halves[distances.min(1) <= SAME]
    is_precise = not len(replicated) or replicated.mean() <= _MOST_NOISE
    return bool(is_precise and halves.mean() <= (1 - _EXPLAINED) * values.var())
