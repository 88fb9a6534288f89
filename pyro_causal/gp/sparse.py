"""Gaussian process regression whose cost stops growing with the number of points."""

import numpy as np
import torch
from pyro.contrib import gp
from scipy.linalg import solve_triangular

from pyro_causal.gp.covariance import Tunable
from pyro_causal.gp.regression import Regression

_MOST_EXACT_POINTS, _MOST_INDUCING = 800, 400
# A point is well represented if the inducing ones leave less than this share of its noise unknown.
_REPRESENTED, _NOVEL = 0.01, 0.1
_LEAST_PIVOT = 1e-7


def regression_for(
    X: np.ndarray, y: np.ndarray, covariance: Tunable, noise: float, shares: np.ndarray
) -> Regression:
    kind = Regression if len(X) <= _MOST_EXACT_POINTS else SparseRegression
    return kind(X, y, covariance, noise, shares)


class SparseRegression(Regression):
    """The posterior of Pyro's `SparseGPRegression` with FITC, on inducing points among the inputs.

    A later point that these do not represent joins them, so that trying it still lowers its doubt.
    """

    def to_pyro(self) -> gp.models.SparseGPRegression:
        X, y, inducing = map(torch.tensor, (self.X, self.y, self.support))
        noise, kernel = X.new_tensor(self.noise), self._pyro_kernel()
        return gp.models.SparseGPRegression(X, y, kernel, inducing, noise, None, "FITC", 0.0)

    def held_out(self) -> np.ndarray:
        cross = self._between(self.X, self.support)
        doubt = np.square(self._inverse @ cross.T).sum(0) - np.square(self._whiten(cross)).sum(0)
        kept = (1 - doubt / self._noises).clip(1e-6)
        errors = self.y - cross @ self.weights
        return np.column_stack([errors / kept, np.sqrt(self._noises / kept)])

    def surprises(self) -> np.ndarray:
        """Each target's squared standard score, given them all."""
        return np.asarray((self.y - self.mean(self.X)) ** 2 / self._noises)

    def log_densities(self) -> np.ndarray:
        """These sum to about the log density of the targets, up to a constant."""
        spread = 0.5 * np.log(self._noises) + self.information_gain() / len(self.y)
        return np.asarray(-0.5 * self.surprises() - spread)

    def information_gain(self) -> float:
        return self._gain

    def _start(self) -> None:
        chosen, features, unexplained = self._pivoted_cholesky()
        self.support, self._noises = self.X[chosen], self.noise * self._shares + unexplained
        # The inverse of the Cholesky factor of the inducing points' covariance.
        self._inverse = solve_triangular(features[:, chosen].T, np.eye(len(chosen)), lower=True)
        weighted = features / self._noises
        strengths, axes = np.linalg.eigh(weighted @ features.T)
        strengths, self._gain = strengths.clip(0), 0.5 * float(np.log1p(strengths.clip(0)).sum())
        back = axes.T @ self._inverse
        self.weights = (axes.T @ (weighted @ self.y) / (1 + strengths)) @ back
        self._whitener = np.sqrt(strengths / (1 + strengths))[:, None] * back

    def _pivoted_cholesky(self) -> tuple[list[int], np.ndarray, np.ndarray]:
        """The inducing points, every point's features, and the variance that these leave.

        Pivots are drawn by their unexplained variance. Always taking the largest would spend them
        all on one rough region, and leave a smooth one with none.
        """
        rng = np.random.default_rng(0)
        unexplained, chosen = self._prior(self.X), list[int]()
        enough = np.maximum(_REPRESENTED * self.noise * self._shares, _LEAST_PIVOT * unexplained)
        features = np.empty((_MOST_INDUCING, len(self.X)))
        while len(chosen) < _MOST_INDUCING and (not chosen or (unexplained > enough).any()):
            chances = np.where(unexplained > enough, unexplained / enough, 1e-300)
            pivot, known = (
                rng.choice(len(chances), p=chances / chances.sum()),
                features[: len(chosen)],
            )
            column = self._between(self.X[pivot : pivot + 1], self.X)[0] - known[:, pivot] @ known
            features[len(chosen)] = column = column / np.sqrt(unexplained[pivot])
            unexplained = (unexplained - column**2).clip(0)
            chosen.append(pivot)
        return chosen, features[: len(chosen)], unexplained

    def _absorb(
        self, x: np.ndarray, cross: np.ndarray, whitened: np.ndarray, error: float, total: float
    ) -> None:
        features, prior = self._inverse @ cross, float(self._prior(x)[0])
        projection, unexplained = features @ self._inverse, prior - features @ features
        noise, direction = self.noise * self._shares[-1], projection - whitened @ self._whitener
        if unexplained > max(_NOVEL * noise, _LEAST_PIVOT * prior):
            direction = np.append(direction - projection, 1.0)
            row = np.append(-projection, 1.0) / np.sqrt(unexplained)
            self._inverse = np.vstack([np.pad(self._inverse, [(0, 0), (0, 1)]), row])
            self._whitener = np.pad(self._whitener, [(0, 0), (0, 1)])
            self.support, self.weights = np.vstack([self.support, x]), np.append(self.weights, 0.0)
            unexplained = 0.0
        self._noises = np.append(self._noises, noise + max(unexplained, 0.0))
        self._gain += 0.5 * float(np.log(total / self._noises[-1]))
        self.weights = self.weights + direction * error / total
        self._whitener = np.vstack([self._whitener, direction / np.sqrt(total)])
        if len(self._whitener) > 1.25 * len(self.support):
            self._whitener = np.linalg.qr(self._whitener, mode="r")

    def _whiten(self, rows: np.ndarray) -> np.ndarray:
        return np.asarray(self._whitener @ rows.T)
