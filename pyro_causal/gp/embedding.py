"""The kernel between averages of one smooth function over different normal distributions."""

import numpy as np


class Embedding:
    """For the RBF kernel, whose average over two normal distributions has a closed form.

    Each row of `first` and `second` holds the means of some inputs, then their variances.
    """

    def __init__(self, first: np.ndarray, second: np.ndarray) -> None:
        (means, variances), (other_means, other_variances) = (
            np.split(rows.T, 2) for rows in (first, second)
        )
        self._squares = (means[:, :, None] - other_means[:, None, :]) ** 2
        self._blurs = variances[:, :, None] + other_variances[:, None, :]

    def matrix(self, lengthscales: np.ndarray) -> np.ndarray:
        own = lengthscales[:, None, None] ** 2
        total = own + self._blurs
        return np.asarray(
            np.sqrt((own / total).prod(0)) * np.exp(-0.5 * (self._squares / total).sum(0))
        )

    def log_slopes(self, lengthscales: np.ndarray) -> np.ndarray:
        """The slope of the matrix's log in each log length scale."""
        own = lengthscales[:, None, None] ** 2
        total = own + self._blurs
        return np.asarray(self._blurs / total + self._squares * own / total**2)


def own_variance(rows: np.ndarray, lengthscales: np.ndarray) -> np.ndarray:
    """The diagonal of the matrix."""
    variances = rows[:, len(lengthscales) :]
    return np.asarray((1 + 2 * variances / lengthscales**2).prod(1) ** -0.5)
