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
# An outcome beyond this would spoil the bets that follow it.
_WILD = 2.5


def p_of_no_effect(
    observed: Sequence[np.ndarray],
    seen: np.ndarray,
    tried: Sequence[np.ndarray],
    outcomes: np.ndarray,
) -> float:
    """All the arguments are in standard scores.

    Args:
        observed: The columns of the action, and of each variable that it does not affect.
        seen: The outcome in those observations.
        tried: The same variables in the trials, as (trials, levels, columns). The first level is
            the one that was drawn.
        outcomes: Those of the trials.
    """
    count, levels, _ = tried[0].shape
    seen, outcomes = seen.clip(-_WILD, _WILD), outcomes.clip(-_WILD, _WILD)
    flat = [block.reshape(count * levels, -1) for block in tried]
    with one_thread():
        means = Regression(observed, seen[:, None], _FITTED_ROWS).at(flat).reshape(count, levels)
        average = means.mean(axis=1, keepdims=True)
        residuals = outcomes[:, None] - average - _SHARES[:, None, None] * (means - average)
        densities = _log_densities(np.hstack(flat), residuals)
    earlier = densities[..., 0].cumsum(axis=1) - densities[..., 0]
    stakes = logsumexp(log_softmax(earlier, axis=0)[..., None] + densities, axis=0)
    winnings = (log_softmax(stakes, axis=1)[:, 0] + np.log(levels)).cumsum()
    return float(np.exp(-winnings.max(initial=0.0)))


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
