"""A test that an action which was set at random has no effect, which may be repeated at will.

Before each trial a model bets on which of several equally likely levels was the one drawn, given
the outcome. If the level has no effect no model can win on average, so by Ville's inequality the
winnings ever reach 1/p with a chance of at most p (Grünwald, Henzi and Lardy, 2023). The model
starts from the observations, since an association there may well be the effect.
"""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import log_softmax, logsumexp

from pyro_causal.checking.regression import Regression, matern, one_thread

_FITTED_ROWS = 200
# The model weighs a grid: the share of the association that is an effect, the variance and the
# length of what else the trials show, and the variance of their noise.
_SHARES = np.array([0.0, 0.5, 1.0])
_CURVES = ((0.01, 2.0), (0.2, 1.0), (0.2, 2.5), (1.0, 1.0), (1.0, 2.5))
_NOISES = (0.01, 0.05, 0.15, 0.4, 0.8, 1.5)
_LEVEL_VARIANCE, _DEGREES = 0.2, 6
# Scores are drawn in from about `_TAIL`. An outcome beyond `_WILD` would spoil the later bets.
_TAIL, _WILD = 3.0, 2.5
# After so many trials, a variable gets a new scale if this share has left the observed range.
_REVIEWS, _STRAY_SHARE = (4, 8, 16, 32, 64), 1 / 3


def p_of_no_effect(
    observed: Sequence[np.ndarray],
    seen: np.ndarray,
    tried: Sequence[np.ndarray],
    outcomes: np.ndarray,
    is_possible: np.ndarray | None = None,
) -> float:
    """The values are in the standard scores of the observations.

    Args:
        observed: The columns of the action, and of each variable that it does not affect.
        seen: The outcome in those observations.
        tried: The same variables in the trials, as (trials, levels, columns). The first level is
            the one that was drawn.
        outcomes: Those of the trials.
        is_possible: As (trials, levels): whether the trial would be here had it had that level.
    """
    count, levels, _ = tried[0].shape
    is_possible = np.full((count, levels), True) if is_possible is None else is_possible
    inputs, flat = np.dstack(tried), [_drawn_in(b.reshape(count * levels, -1)) for b in tried]
    with one_thread():
        seen = _drawn_in(seen).clip(-_WILD, _WILD)
        regression = Regression([*map(_drawn_in, observed)], seen[:, None], _FITTED_ROWS)
        means = regression.at(flat).reshape(count, levels)
        gains = _gains(inputs, outcomes, means, is_possible)
        # Only earlier trials decide a bet's scale, so no later trial changes that bet.
        for start in (start for start in _REVIEWS if start < count):
            end = 2 * start
            own, is_stray = _rescaled(outcomes[:end], outcomes[:start])
            own_inputs, are_stray = _rescaled(inputs[:end], inputs[:start, 0])
            if is_stray or are_stray.any():
                again = _gains(own_inputs, own, means[:end] * ~is_stray, is_possible[:end])
                gains[start:end] = again[start:]
    return float(np.exp(-gains.cumsum().max(initial=0.0)))


def _drawn_in(scores: np.ndarray) -> np.ndarray:
    return _TAIL * np.arcsinh(scores / _TAIL)


def _rescaled(scores: np.ndarray, earlier: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With which columns were: trials may take a variable far from where it is left alone."""
    is_stray = (abs(_drawn_in(earlier)) > _WILD).mean(axis=0) > _STRAY_SHARE
    low, centre, high = np.quantile(earlier, [0.16, 0.5, 0.84], axis=0)
    return np.where(is_stray, (scores - centre) / np.maximum(1, (high - low) / 2), scores), is_stray


def _gains(
    inputs: np.ndarray, outcomes: np.ndarray, means: np.ndarray, is_possible: np.ndarray
) -> np.ndarray:
    """The logarithm of what each bet returns on its stake."""
    outcomes, average = _drawn_in(outcomes).clip(-_WILD, _WILD), means.mean(axis=1, keepdims=True)
    residuals = outcomes[:, None] - average - _SHARES[:, None, None] * (means - average)
    densities = _log_densities(_drawn_in(inputs).reshape(means.size, -1), residuals)
    earlier = densities[..., 0].cumsum(axis=1) - densities[..., 0]
    stakes = logsumexp(log_softmax(earlier, axis=0)[..., None] + densities, axis=0)
    return np.asarray(stakes[:, 0] - logsumexp(stakes, 1, is_possible) + np.log(is_possible.sum(1)))


def _log_densities(inputs: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Of each residual given the earlier trials, as (hypotheses, trials, levels)."""
    _, count, levels = residuals.shape
    squares = np.square(inputs[::levels, None] - inputs).sum(axis=-1)
    is_earlier = np.arange(count)[:, None] < np.arange(count).repeat(levels)
    kernels = (size * matern(squares / length**2)[0] + _LEVEL_VARIANCE for size, length in _CURVES)
    found = []
    for kernel, noise in itertools.product(kernels, _NOISES):
        root = np.linalg.cholesky(kernel[:, ::levels] + noise * np.eye(count))
        loadings = solve_triangular(root, kernel, lower=True) * is_earlier
        scores = solve_triangular(root, residuals[..., 0].T, lower=True)
        errors = residuals - (scores.T @ loadings).reshape(residuals.shape)
        variances = (kernel[0, 0] + noise - np.square(loadings).sum(axis=0)).reshape(count, levels)
        # Student's, so that one wild outcome cannot lose all that was won.
        tails = (_DEGREES + 1) * np.log1p(errors**2 / variances / _DEGREES)
        found.append(-(tails + np.log(variances)) / 2)
    return np.concatenate(found)
