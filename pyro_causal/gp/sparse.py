"""Pyro's `SparseGPRegression`, whose cost stops growing with the number of points."""

import numpy as np
import torch
from pyro.contrib import gp
from scipy.linalg import solve_triangular

from pyro_causal.gp.covariance import Covariance
from pyro_causal.gp.regression import CachedGP

# A point is well represented if the inducing ones leave less than this share of its noise unknown.
_REPRESENTED, _NOVEL = 0.01, 0.1
_LEAST_PIVOT = 1e-7


class SparseRegression(CachedGP, gp.models.SparseGPRegression):
    """FITC, on inducing points among the inputs.

    A later point that these do not represent joins them, so that trying it lowers its variance.
    """

    def __init__(
        self,
        X: np.ndarray,
        y: np.ndarray,
        covariance: Covariance,
        noise: float,
        multipliers: np.ndarray | float = 1.0,
        most_inducing: int = 400,
    ) -> None:
        inputs, targets = map(torch.from_numpy, (X, y))
        gp.models.SparseGPRegression.__init__(
            self, inputs, targets, None, inputs[:0], inputs.new_tensor(noise), None, "FITC", 0.0
        )
        self._keep(X, y, covariance, noise, multipliers)
        chosen, factor = self._pivoted_cholesky(most_inducing)
        # The inverse of the Cholesky factor of the inducing points' covariance.
        self._inverse = solve_triangular(factor, np.eye(len(chosen)), lower=True)
        self.support = X[chosen]
        self._factorise()

    def _factorise(self) -> None:
        features = self._inverse @ self._between(self.support, self.inputs)
        unexplained = (self._prior(self.inputs) - np.square(features).sum(0)).clip(0)
        self._noises = self.noise_variance * self.multipliers + unexplained
        weighted = features / self._noises
        strengths, axes = np.linalg.eigh(weighted @ features.T)
        strengths = strengths.clip(0)
        self._gain, back = 0.5 * float(np.log1p(strengths).sum()), axes.T @ self._inverse
        self.weights = (axes.T @ (weighted @ self.targets) / (1 + strengths)) @ back
        self._whitener = np.sqrt(strengths / (1 + strengths))[:, None] * back
        self._show_to_pyro()

    def held_out(self) -> np.ndarray:
        cross = self._between(self.inputs, self.support)
        left = np.square(self._inverse @ cross.T).sum(0) - np.square(self._whiten(cross)).sum(0)
        kept = (1 - left / self._noises).clip(1e-6)
        errors = self.targets - cross @ self.weights
        return np.column_stack([errors / kept, np.sqrt(self._noises / kept)])

    def squared_scores(self) -> np.ndarray:
        return np.asarray((self.targets - self.mean(self.inputs)) ** 2 / self._noises)

    def log_densities(self) -> np.ndarray:
        errors = self.targets - self.mean(self.inputs)
        spread = 0.5 * np.log(self._noises) + self._gain / len(errors)
        return np.asarray(-0.5 * self.targets * errors / self._noises - spread)

    def information_gain(self) -> float:
        return self._gain

    def _show_to_pyro(self) -> None:
        if len(self.Xu) != len(self.support):
            self.Xu = torch.nn.Parameter(torch.tensor(self.support))
        super()._show_to_pyro()

    def _pivoted_cholesky(self, most: int) -> tuple[list[int], np.ndarray]:
        """The inducing points, and the factor of their covariance.

        Pivots are drawn by their unexplained variance. Always taking the largest would spend them
        all on one rough region, and leave a smooth one with none.
        """
        rng, X = np.random.default_rng(0), self.inputs
        unexplained, chosen = self._prior(X), list[int]()
        noises = self.noise_variance * self.multipliers
        enough = np.maximum(_REPRESENTED * noises, _LEAST_PIVOT * unexplained)
        features = np.empty((most, len(X)))
        while len(chosen) < most and (not chosen or (unexplained > enough).any()):
            chances = np.where(unexplained > enough, unexplained / enough, 1e-300)
            pivot = rng.choice(len(chances), p=chances / chances.sum())
            known = features[: len(chosen)]
            column = self._between(X[pivot : pivot + 1], X)[0] - known[:, pivot] @ known
            features[len(chosen)] = column = column / np.sqrt(unexplained[pivot])
            unexplained = (unexplained - column**2).clip(0)
            chosen.append(pivot)
        return chosen, features[: len(chosen), chosen].T

    def _absorb(
        self, x: np.ndarray, cross: np.ndarray, whitened: np.ndarray, error: float, total: float
    ) -> None:
        features, prior = self._inverse @ cross, float(self._prior(x)[0])
        projection, unexplained = features @ self._inverse, prior - features @ features
        noise = self.noise_variance * self.multipliers[-1]
        direction = projection - whitened @ self._whitener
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
