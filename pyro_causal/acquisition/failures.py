"""Where a stage's trials tend to fail."""

import numpy as np
from scipy.spatial.distance import cdist

# As shares of each input's range: trials nearer than the first count as the same, and a failure
# says little about those further than the second.
SAME_PLACE, REACH = 0.01, 0.25
_MOST_TRIALS = 300


class FailureRisk:
    """The share of nearby trials that failed.

    Nearness is in the actions, or in contexts and actions together, whichever predicts past
    failures better. If the context alone or pure chance does, no action is to blame.
    """

    def __init__(
        self, failures: np.ndarray, successes: np.ndarray, split: int, reward: float
    ) -> None:
        """The first `split` columns of the inputs are contexts. A failure counts as `reward`."""
        self.reward = reward
        self.columns: slice | None = None
        if not len(failures):
            return
        failures, successes = failures[-_MOST_TRIALS:], successes[-_MOST_TRIALS:]
        self.trials = np.concatenate([failures, successes])
        self.failed = np.arange(len(self.trials)) < len(failures)
        suspects = [slice(split, None), *([slice(None)] if split else [])]
        blameless = [self._error(slice(split))] if split else []
        rate_of_others = (len(failures) - self.failed) / max(1, len(self.failed) - 1)
        blameless.append(float(np.mean((rate_of_others - self.failed) ** 2)))
        errors = [self._error(columns) for columns in suspects]
        if min(errors) < min(blameless):
            self.columns = suspects[int(np.argmin(errors))]

    def discount(self, inputs: np.ndarray, moments: np.ndarray) -> np.ndarray:
        """Move `moments`, whose last axis is a mean and any deviations, towards a sure failure."""
        if self.columns is None:
            return moments
        # Squared, so that the edge of a failing region can still be approached.
        weight = self._shares(self._nearness(inputs, self.columns)) ** 2
        failure = np.array([self.reward] + [1e-9] * (moments.shape[-1] - 1))
        return np.asarray(moments + weight.reshape(*moments.shape[:-1], 1) * (failure - moments))

    def _error(self, columns: slice) -> float:
        """The error of predicting each trial's failure from all the others."""
        nearness = self._nearness(self.trials, columns)
        np.fill_diagonal(nearness, 0)
        return float(np.mean((self._shares(nearness) - self.failed) ** 2))

    def _nearness(self, inputs: np.ndarray, columns: slice) -> np.ndarray:
        trials = self.trials[:, columns]
        squares = cdist(inputs[:, columns], trials, "sqeuclidean") / trials.shape[1]
        return np.asarray((squares + SAME_PLACE**2) ** -2)

    def _shares(self, nearness: np.ndarray) -> np.ndarray:
        return np.asarray(nearness @ self.failed / (nearness.sum(1) + REACH**-4))
