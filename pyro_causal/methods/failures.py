"""Where a stage's trials tend to fail."""

import numpy as np
from scipy.spatial.distance import cdist

from pyro_causal.surrogates.context_space import Rows
from pyro_causal.surrogates.surrogate import RewardModel

# As shares of each input's range: trials nearer than the first count as the same, and a failure
# says little about those further than the second.
SAME_PLACE, _REACH = 0.01, 0.25
_MOST_TRIALS = 300


class FailureRisk:
    """The share of nearby trials that failed.

    Nearness is in the actions, or in contexts and actions together, whichever predicts past
    failures better. If the context alone or pure chance does, no action is to blame.
    """

    def __init__(self, model: RewardModel, failed: Rows) -> None:
        self._model = model
        # A failure counts as a standard deviation below the worst outcome.
        self.reward = float(model.regression.y.min()) - 1
        self._columns: slice | None = None
        if not failed:
            return
        failures, successes = (
            model.inputs_of(failed[-_MOST_TRIALS:]),
            model.regression.X[-_MOST_TRIALS:],
        )
        self._trials = np.concatenate([failures, successes])
        self._failed = np.arange(len(self._trials)) < len(failures)
        split = model.contexts.features(failed[:1]).shape[1]
        suspects = [slice(split, None), *([slice(None)] if split else [])]
        blameless = [self._error(slice(split))] if split else []
        rate_of_others = (len(failures) - self._failed) / (len(self._failed) - 1)
        blameless.append(float(np.mean((rate_of_others - self._failed) ** 2)))
        errors = [self._error(columns) for columns in suspects]
        if min(errors) < min(blameless):
            self._columns = suspects[int(np.argmin(errors))]

    def at(self, contexts: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The weight, (m, k), that `reward` gets against the predicted one."""
        if self._columns is None:
            return np.zeros(points.shape[:2])
        nearness = self._nearness(self._model.inputs(contexts, points), self._columns)
        # Squared, so that the edge of a failing region can still be approached.
        return np.asarray(self._shares(nearness).reshape(points.shape[:2]) ** 2)

    def _error(self, columns: slice) -> float:
        """The error of predicting each trial's failure from all the others."""
        nearness = self._nearness(self._trials, columns)
        np.fill_diagonal(nearness, 0)
        return float(np.mean((self._shares(nearness) - self._failed) ** 2))

    def _nearness(self, inputs: np.ndarray, columns: slice) -> np.ndarray:
        trials = self._trials[:, columns]
        squares = cdist(inputs[:, columns], trials, "sqeuclidean") / trials.shape[1]
        return np.asarray((squares + SAME_PLACE**2) ** -2)

    def _shares(self, nearness: np.ndarray) -> np.ndarray:
        return np.asarray(nearness @ self._failed / (nearness.sum(1) + _REACH**-4))
