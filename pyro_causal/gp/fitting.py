"""Choosing a kernel's hyperparameters and the noise level by maximum a posteriori."""

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotri
from scipy.optimize import minimize

from pyro_causal.errors import CausalError
from pyro_causal.gp.covariance import Covariance
from pyro_causal.gp.regression import CachedGP, Regression
from pyro_causal.gp.sparse import SparseRegression

_FIRST_NOISE, _MOST_NOISE = 0.05, 10.0
# Each kernel parameter stays within this many of its prior's widths.
_REACH = 5.0
_STOPPING = {"maxiter": 40, "maxfun": 60, "ftol": 1e-4, "gtol": 0.02}
_FAILED = 1e10
_HYPERPARAMETER_DRAWS = 8


@dataclass(frozen=True)
class Noise:
    """A gamma prior on the noise variance of standardised targets, from `least` to `most`.

    The default leans towards noise, so that a few lucky trials are not taken for a peak, yet a
    handful of consistent ones overrules it.
    """

    shape: float = 0.75
    rate: float = 2.0
    least: float = 1e-6
    most: float = _MOST_NOISE


@dataclass(frozen=True)
class Size:
    """The most points that tune a model, that an exact one holds, and that induce a sparse one."""

    tuning: int = 400
    exact: int = 800
    inducing: int = 400


@dataclass(frozen=True, eq=False)
class Fit:
    """A model and how it was tuned.

    Attributes:
        parameters, penalty: The kernel's and the log noise, and their negative log prior.
        rows: The points that tuned it.
    """

    gp: CachedGP
    parameters: np.ndarray
    penalty: float
    loss: "Loss"
    size: Size
    rows: np.ndarray

    def alternatives(self, gp: CachedGP | None = None) -> Iterator[CachedGP]:
        """Its points under draws of the hyperparameters, by Laplace's approximation."""
        loss, best, gp = self.loss, self.parameters, gp or self.gp
        (lowest, slope), steps = loss(best), 1e-3 * np.eye(len(best))
        curvature = np.array([loss(best + step)[1] - slope for step in steps]) / 1e-3
        # In units of the priors' widths, since the posterior is no wider than they are.
        widths = np.append(loss.covariance.widths, 2.0)
        strengths, axes = np.linalg.eigh((curvature + curvature.T) / 2 * np.outer(widths, widths))
        scores = np.random.default_rng(0).normal(size=(_HYPERPARAMETER_DRAWS // 2, len(best)))
        for score in (*scores, *-scores):
            step = widths * (axes @ (score / np.sqrt(strengths.clip(1.0))))
            # The posterior can fall off much faster than its curvature says.
            for share in (1.0, 0.6, 0.3, 0.0):
                point = (best + share * step).clip(*loss.bounds.T)
                if loss(point)[0] - lowest <= 2 + score @ score:
                    break
            covariance, noise = gp.covariance.twin(point[:-1]), math.exp(point[-1])
            yield regression_for(
                gp.inputs,
                gp.targets,
                covariance,
                noise,
                gp.learned_multipliers,
                self.size,
                gp.known,
            )


def fit(
    X: np.ndarray,
    y: np.ndarray,
    covariance: Covariance,
    starts: Iterable[np.ndarray | None] = (None,),
    multipliers: np.ndarray | float = 1.0,
    noise: Noise = Noise(),
    size: Size = Size(),
    first_kept: int | None = None,
    known: np.ndarray | float = 0.0,
) -> Fit:
    """The model of the best hyperparameters that searches from `starts` visit.

    A start of None is the priors' centre. If there are too many points to tune by, those from
    `first_kept` on are preferred. Each point's `known` variance adds to the noise that is learned.
    """
    multipliers, known = multipliers * np.ones(len(X)), known * np.ones(len(X))
    rows = _tuning_rows(len(X), size.tuning, first_kept)
    loss = Loss(X[rows], y[rows], covariance, multipliers[rows], noise, known[rows])
    for start in starts:
        start = loss.start if start is None else start
        minimize(loss, start, jac=True, method="L-BFGS-B", bounds=loss.bounds, options=_STOPPING)
    best = loss.best
    covariance = covariance.twin(best[:-1])
    gp = regression_for(X, y, covariance, math.exp(best[-1]), multipliers, size, known)
    if first_kept and first_kept > size.tuning:
        # A few of the points show the curve's shape well enough, but not the size of the noise.
        squares = np.square(np.divide(*gp.held_out()[:first_kept].T))
        ratio = squares.mean() / squares[rows[rows < first_kept]].mean() if squares.all() else 1.0
        best = np.append(best[:-1], np.clip(best[-1] + math.log(ratio), *loss.bounds[-1]))
        gp = regression_for(X, y, covariance, math.exp(best[-1]), multipliers, size, known)
    return Fit(gp, best, loss.penalty(best)[0], loss, size, rows)


def regression_for(
    X: np.ndarray,
    y: np.ndarray,
    covariance: Covariance,
    noise: float,
    multipliers: np.ndarray | float,
    size: Size = Size(),
    known: np.ndarray | float = 0.0,
) -> CachedGP:
    # More noise makes any finite covariance matrix positive definite.
    for inflated in noise * 10.0 ** np.arange(16):
        with suppress(np.linalg.LinAlgError, ValueError):
            parts = X, y, covariance, float(inflated), multipliers + known / inflated
            is_exact = len(X) <= size.exact
            gp = Regression(*parts) if is_exact else SparseRegression(*parts, size.inducing)
            gp.known = gp.known + known
            return gp
    raise CausalError("The kernel gives no valid covariance matrix; check it for NaN.")


class Loss:
    """The negative log posterior, and its gradient, of the kernel's parameters and log noise."""

    def __init__(
        self,
        X: np.ndarray,
        y: np.ndarray,
        covariance: Covariance,
        multipliers: np.ndarray | float = 1.0,
        noise: Noise = Noise(),
        known: np.ndarray | float = 0.0,
    ) -> None:
        self.known = known
        self.X, self.y, self.covariance, self.multipliers = X, y, covariance, multipliers
        reach = covariance.initial[:, None] + np.outer(covariance.widths, [-_REACH, _REACH])
        self.bounds = np.vstack([reach, [math.log(noise.least), math.log(noise.most)]])
        first = min(max(_FIRST_NOISE, noise.least), noise.most)
        self.start = np.append(covariance.initial, math.log(first))
        self.best, self._lowest, self._noise = self.start, math.inf, noise

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        self.covariance.load(point[:-1])
        noise = math.exp(point[-1]) * self.multipliers
        matrix, pullback = self.covariance.with_pullback(self.X)
        matrix += self.covariance.level
        matrix.flat[:: len(matrix) + 1] += noise + self.known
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
        (value, slope), prior = self.covariance.penalty(point[:-1]), self._noise
        scaled = prior.rate * math.exp(point[-1])
        return value + scaled - prior.shape * float(point[-1]), np.append(
            slope, scaled - prior.shape
        )


def checkpoint(count: int, every_until: int, growth: float) -> int:
    """The greatest number of points, up to `count`, at which a model is tuned afresh.

    A model that is only extended in between depends on its points alone, so a reloaded study
    need not replay earlier fits.
    """
    last = min(count, every_until)
    while last and (following := math.ceil(last * growth ** (1 + (last > 100)))) <= count:
        last = following
    return last


def _tuning_rows(count: int, most: int, first_kept: int | None) -> np.ndarray:
    """Evenly spaced rows. Those from `first_kept` on get up to half of the places, or more."""
    if first_kept is None or count <= most:
        return np.linspace(0, count - 1, min(count, most)).round().astype(int)
    later = _tuning_rows(count - first_kept, max(most // 2, most - first_kept), None)
    return np.append(_tuning_rows(first_kept, most - len(later), None), first_kept + later)
