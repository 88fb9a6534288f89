"""Gaussian process regression for a kernel of finite rank."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import qr, solve_triangular


class LowRankRegression:
    """The same posterior as `Regression`, held over the r weights of `features`.

    A new point is a rank-one update that takes r² operations, however many came before.
    """

    def __init__(
        self,
        X: np.ndarray,
        y: np.ndarray,
        features: Callable[[np.ndarray], np.ndarray],
        noise: float,
        shares: np.ndarray,
    ) -> None:
        self._features, self.noise = features, noise
        deviations = np.sqrt(noise * shares)
        rows = features(X) / deviations[:, None]
        identity = np.eye(rows.shape[1])
        # The weights' covariance is root @ root.T, a form that rounding cannot make negative.
        upper = qr(np.concatenate([rows, identity]), mode="r")[0][: len(identity)]
        self._root = solve_triangular(upper, identity)
        self._weights = self._root @ ((rows @ self._root).T @ (y / deviations))

    def extend(self, x: np.ndarray, y: float, share: float = 1.0) -> None:
        row = self._features(x)[0]
        self._weights = self._weights + self._gain(row, share) * (y - row @ self._weights)
        self._root = self._shrunk(self._root, row, share)

    def predict(self, points: np.ndarray, pending: np.ndarray | None = None) -> np.ndarray:
        """The mean and standard deviation, (points, 2), once `pending` are observed too."""
        rows, root = self._features(points), self._root
        for row in () if pending is None else self._features(pending):
            root = self._shrunk(root, row, 1.0)
        deviation = np.linalg.norm(rows @ root, axis=1).clip(1e-9)
        return np.column_stack([rows @ self._weights, deviation])

    def information_gain(self) -> float:
        return float(-np.linalg.slogdet(self._root)[1])

    def _gain(self, row: np.ndarray, share: float) -> np.ndarray:
        whitened = row @ self._root
        return np.asarray(self._root @ whitened / (whitened @ whitened + self.noise * share))

    def _shrunk(self, root: np.ndarray, row: np.ndarray, share: float) -> np.ndarray:
        """Potter's square-root update, for a point with this share of the noise."""
        whitened, noise = row @ root, self.noise * share
        total = whitened @ whitened + noise
        return root - np.outer(root @ whitened, whitened) / (total + np.sqrt(total * noise))
