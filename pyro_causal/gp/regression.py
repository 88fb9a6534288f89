"""Gaussian process regression that is cheap to query and to extend."""

from typing import cast

import numpy as np
import torch
from pyro.contrib import gp
from scipy.linalg import cholesky
from scipy.linalg.lapack import dtrtrs

from pyro_causal.gp.covariance import Covariance, Tunable


class Regression:
    """The posterior of the model that `to_pyro` returns, with its Cholesky factor kept.

    Pyro's model factorises at every call; this extends the factor by a row for each new point.
    Inputs have the shape (n, features) and targets (n,). A point's noise variance is `noise`
    times its share, and `errors` is the covariance of further errors in the first points.
    The mean is the covariance with the points of `support`, times `weights`.
    """

    def __init__(
        self,
        X: np.ndarray,
        y: np.ndarray,
        covariance: Tunable,
        noise: float,
        shares: np.ndarray | float = 1.0,
        errors: np.ndarray | None = None,
    ) -> None:
        self.X, self.y, self.noise, self._errors = X, y, noise, errors
        self._covariance, self._shares = covariance, shares * np.ones(len(X))
        # Pending points are expected to be as precise as the best so far.
        self._pending_noise = noise * float(np.min(shares, initial=1.0))
        self._start()

    def to_pyro(self) -> gp.models.GPModel:
        X, y, kernel = torch.tensor(self.X), torch.tensor(self.y), self._pyro_kernel()
        return gp.models.GPRegression(X, y, kernel, X.new_tensor(self.noise), jitter=0.0)

    def extend(self, x: np.ndarray, y: float, share: float = 1.0) -> tuple[float, float]:
        """Add one point, (1, features). Returns the mean and deviation that were expected there."""
        cross = self._between(x, self.support)
        row = self._whiten(cross)[:, 0]
        mean, variance = float(cross[0] @ self.weights), max(0.0, self._prior(x)[0] - row @ row)
        self.X, self.y = np.concatenate([self.X, x]), np.append(self.y, y)
        self._shares = np.append(self._shares, share)
        self._absorb(x, cross[0], row, y - mean, variance + self.noise * share)
        return mean, float(np.sqrt(variance))

    def mean(self, points: np.ndarray) -> np.ndarray:
        level = self._covariance.level * self.weights.sum()
        return np.asarray(self._covariance.between(points, self.support) @ self.weights + level)

    def predict(self, points: np.ndarray, pending: np.ndarray | None = None) -> np.ndarray:
        """The mean and standard deviation of the noiseless function, (points, 2).

        The deviation is what will remain once the `pending` inputs have been observed too.
        """
        cross = self._between(points, self.support)
        whitened = self._whiten(cross)
        variance = self._prior(points) - np.einsum("ij,ij->j", whitened, whitened)
        if pending is not None:
            awaited = self._whiten(self._between(pending, self.support))
            among = self._between(pending, pending) - awaited.T @ awaited
            shared = self._between(pending, points) - awaited.T @ whitened
            gain = np.linalg.solve(among + self._pending_noise * np.eye(len(pending)), shared)
            variance -= (shared * gain).sum(0)
        return np.column_stack([cross @ self.weights, np.sqrt(np.maximum(variance, 1e-18))])

    def variance_of_sum(self, points: np.ndarray, weights: np.ndarray) -> float:
        """The variance of a weighted sum of the function's values."""
        whitened = self._whiten(weights[None] @ self._between(points, self.support))
        prior = weights @ self._between(points, points) @ weights
        return max(0.0, float(prior - np.square(whitened).sum()))

    def differences(self, points: np.ndarray) -> np.ndarray:
        """The mean and standard deviation of the function less its first value, (points, 2)."""
        cross = self._between(points, self.support)
        cross, prior = cross - cross[0], self._prior(points)
        variance = prior + prior[0] - 2 * self._between(points[:1], points)[0]
        variance -= np.square(self._whiten(cross)).sum(0)
        return np.column_stack([cross @ self.weights, np.sqrt(np.maximum(variance, 1e-18))])

    def held_out(self) -> np.ndarray:
        """Each target's error when all others predict it, and the deviation expected, (n, 2)."""
        precisions = np.square(self._whiten(np.eye(len(self.y)))).sum(0)
        return np.column_stack([self.weights / precisions, precisions**-0.5])

    def surprises(self) -> np.ndarray:
        """Each target's squared standard score, given those before it."""
        return np.asarray(self._whiten(self.y[None])[:, 0] ** 2)

    def log_densities(self) -> np.ndarray:
        """Each target's log density given those before it, up to a constant."""
        return np.asarray(-0.5 * self.surprises() - np.log(self._factor.diagonal()))

    def information_gain(self) -> float:
        """What the targets tell about the function, in nats."""
        return float(np.log(self._factor.diagonal() / np.sqrt(self.noise * self._shares)).sum())

    def _pyro_kernel(self) -> gp.kernels.Kernel:
        return gp.kernels.Sum(cast(Covariance, self._covariance).to_pyro(), self._covariance.level)

    def _start(self) -> None:
        noises = np.diag(self.noise * self._shares)
        if self._errors is not None:
            noises[: len(self._errors), : len(self._errors)] += self._errors
        self._solve_for(cholesky(self._between(self.X, self.X) + noises, lower=True))

    def _absorb(
        self, x: np.ndarray, cross: np.ndarray, whitened: np.ndarray, error: float, total: float
    ) -> None:
        """Take in the last point, whose target was off by `error` and had the variance `total`."""
        factor = np.zeros((len(self.X), len(self.X)), order="F")
        factor[:-1, :-1], factor[-1, :-1], factor[-1, -1] = self._factor, whitened, np.sqrt(total)
        self._solve_for(factor)

    def _between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return self._covariance.between(first, second) + self._covariance.level

    def _prior(self, points: np.ndarray) -> np.ndarray:
        return self._covariance.diagonal(points) + self._covariance.level

    def _solve_for(self, factor: np.ndarray) -> None:
        self.support, self._factor = self.X, np.asfortranarray(factor)
        self.weights = dtrtrs(self._factor, self._whiten(self.y[None]), lower=1, trans=1)[0][:, 0]

    def _whiten(self, rows: np.ndarray) -> np.ndarray:
        """Rows of covariances with the data, (m, n), as whitened columns, (n, m)."""
        return np.asarray(dtrtrs(self._factor, rows.T, lower=1)[0])
