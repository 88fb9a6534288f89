"""Learning one function from measurements of others that may resemble it."""

import numpy as np

from pyro_causal.gp.covariance import Pullback, Tunable
from pyro_causal.gp.fitting import Fit, fit
from pyro_causal.gp.regression import Regression

_OFFSET_VARIANCE = 2.0
# The log-normal priors of the discrepancy's share of the kernel, and of the further noise.
_CENTRES, _WIDTHS = np.log([0.3, 0.2]), np.array([1.0, 1.5])


class Discrepant:
    """The covariance of points whose first ones come from `sources`.

    A source shows the function plus an offset, a discrepancy of like smoothness and further noise.
    The sizes of the last two are fitted, so a misleading source counts for little. They are errors
    of those points alone, and leave the covariance with any other point as it is.
    """

    def __init__(self, base: Tunable, sources: np.ndarray) -> None:
        self._base, self._alike = base, sources[:, None] == sources
        self.level = base.level
        self.initial, self.widths = (
            np.append(base.initial, _CENTRES),
            np.append(base.widths, _WIDTHS),
        )
        self.between, self.diagonal = base.between, base.diagonal
        self.load(self.initial)

    def load(self, parameters: np.ndarray) -> None:
        self._base.load(parameters[:-2])
        self._share, self._noise = np.exp(parameters[-2:])

    def errors(self, among: np.ndarray) -> np.ndarray:
        """The covariance of the sources' errors, given the function's at their points."""
        shared = self._alike * (self._share * among + _OFFSET_VARIANCE)
        return np.asarray(shared + self._noise * np.eye(len(among)))

    def with_pullback(self, points: np.ndarray) -> tuple[np.ndarray, Pullback]:
        matrix, base_pullback = self._base.with_pullback(points)
        first = (slice(len(self._alike)),) * 2
        among, share, noise = matrix[first].copy(), self._share * self._alike, self._noise
        matrix[first] += self.errors(among)

        def pullback(slope: np.ndarray) -> np.ndarray:
            own = np.vdot(share * slope[first], among), noise * slope[first].trace()
            slope = slope.copy()
            slope[first] *= 1 + share
            return np.append(base_pullback(slope), own)

        return matrix, pullback


def fit_with_sources(
    X: np.ndarray, y: np.ndarray, base: Tunable, warm_start: np.ndarray | None, sources: np.ndarray
) -> Fit:
    """As `fit`, when the first points come from `sources`."""
    covariance, first = Discrepant(base, sources), X[: len(sources)]
    found = fit(X, y, covariance, warm_start, most_points=len(X))
    errors = covariance.errors(base.between(first, first))
    return found._replace(regression=Regression(X, y, base, found.regression.noise, errors=errors))
