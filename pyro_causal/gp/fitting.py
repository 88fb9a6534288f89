"""Choosing a kernel's hyperparameters and the noise level by maximum a posteriori."""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotri
from scipy.optimize import minimize

from pyro_causal.errors import CausalError
from pyro_causal.gp.covariance import Tunable
from pyro_causal.gp.regression import Regression
from pyro_causal.gp.sparse import regression_for

# The noise variance has a gamma prior. It leans towards noise, so that a few lucky trials are not
# taken for a peak, yet a handful of consistent ones overrules it.
_NOISE_SHAPE, _NOISE_RATE = 0.75, 2.0
_FIRST_NOISE = 0.05
_NOISE_BOUNDS = math.log(1e-6), math.log(10.0)
_REACH = 5.0
_MOST_POINTS = 400
# With few points the posterior has several modes, so a warm start is not trusted alone.
_MOST_POINTS_TO_RESTART = 100
_STOPPING = {"maxiter": 40, "maxfun": 60, "ftol": 1e-4, "gtol": 0.02}
_FAILED = 1e10


class Fit(NamedTuple):
    """`tuning` holds the kernel's parameters and the log noise, and `penalty` how odd they are."""

    regression: Regression
    tuning: np.ndarray
    penalty: float


def fit(
    X: np.ndarray,
    y: np.ndarray,
    covariance: Tunable,
    warm_start: np.ndarray | None,
    shares: np.ndarray | None = None,
    most_points: int = _MOST_POINTS,
    least_noise: float = 0.0,
) -> Fit:
    """Tune `covariance` in place. `shares` are the points' relative noise variances.

    However the search ends, the best point that it visited is used, or else its start.
    """
    shares = np.ones(len(X)) if shares is None else shares
    spaced = np.linspace(0, len(X) - 1, min(len(X), most_points)).round().astype(int)
    loss = Loss(X[spaced], y[spaced], covariance, shares[spaced])
    loss.bounds[-1] = loss.bounds[-1].clip(math.log(least_noise or 1e-300))
    loss.start[-1] = max(loss.start[-1], loss.bounds[-1, 0])
    starts = [loss.start]
    if warm_start is not None and warm_start.shape == loss.start.shape:
        starts = [warm_start, *starts] if len(X) <= _MOST_POINTS_TO_RESTART else [warm_start]
    for start in starts:
        minimize(loss, start, jac=True, method="L-BFGS-B", bounds=loss.bounds, options=_STOPPING)
    covariance.load(loss.best[:-1])
    for inflation in 10.0 ** np.arange(12):
        # More noise makes any finite covariance matrix positive definite.
        with suppress(np.linalg.LinAlgError, ValueError):
            noise = math.exp(loss.best[-1]) * inflation
            regression = regression_for(X, y, covariance, noise, shares)
            return Fit(regression, loss.best, loss.penalty(loss.best)[0])
    raise CausalError("The kernel gives no valid covariance matrix; check it for NaN.")


class Loss:
    """The negative log posterior, and its gradient, of the kernel's parameters and log noise."""

    def __init__(
        self, X: np.ndarray, y: np.ndarray, covariance: Tunable, shares: np.ndarray | float = 1.0
    ) -> None:
        self.X, self.y, self.covariance, self.shares = X, y, covariance, shares
        self.widths = covariance.widths
        reach = covariance.initial[:, None] + np.outer(self.widths, [-_REACH, _REACH])
        self.bounds = np.vstack([reach, _NOISE_BOUNDS])
        self.start = np.append(covariance.initial, math.log(_FIRST_NOISE))
        self.best, self._lowest = self.start, math.inf

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        self.covariance.load(point[:-1])
        noise = math.exp(point[-1]) * self.shares
        matrix, pullback = self.covariance.with_pullback(self.X)
        matrix += self.covariance.level
        matrix[np.diag_indices_from(matrix)] += noise
        factor, failed = dpotrf(matrix.T, lower=1, overwrite_a=1)
        if failed or not np.isfinite(factor.diagonal()).all():
            return _FAILED, np.zeros_like(point)
        half_log_determinant = np.log(factor.diagonal()).sum()
        lower = dpotri(factor, lower=1, overwrite_c=1)[0]
        precision = lower + lower.T
        np.fill_diagonal(precision, lower.diagonal())
        weights = precision @ self.y
        slope = 0.5 * (precision - np.outer(weights, weights))
        penalty, penalty_slope = self.penalty(point)
        value = float(0.5 * self.y @ weights + half_log_determinant + penalty)
        gradient = np.append(pullback(slope), (noise * slope.diagonal()).sum()) + penalty_slope
        if not math.isfinite(value) or not np.isfinite(gradient).all():
            return _FAILED, np.zeros_like(point)
        if value < self._lowest:
            self.best, self._lowest = point.copy(), value
        return value, gradient

    def penalty(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The negative log prior, up to a constant, and its gradient."""
        distance = (point[:-1] - self.covariance.initial) / self.widths
        scaled_noise = _NOISE_RATE * math.exp(point[-1])
        value = 0.5 * distance @ distance + scaled_noise - _NOISE_SHAPE * point[-1]
        return float(value), np.append(distance / self.widths, scaled_noise - _NOISE_SHAPE)
