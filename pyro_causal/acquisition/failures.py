"""Where a stage's trials tend to fail."""

import numpy as np
from scipy.spatial.distance import cdist

# As shares of each input's range: trials nearer than the first count as the same, and a failure
# says little about those further than the second.
SAME_PLACE, REACH = 0.01, 0.25
_MOST_TRIALS = 300
# Chance is the likelier cause by these log odds while failures are rare, and no longer once most
# trials fail. Nearby trials may decide a fate in part or almost wholly.
_LOG_ODDS_FOR_CHANCE, _TRUSTS = 1.0, np.array([0.3, 0.6, 0.95])
# How far a failure counts below the worst outcome, in standard deviations: when searching, and when
# recommending.
LOSS, FINAL_LOSS = 5.0, 30.0


def nearest_to(suspects: np.ndarray, others: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Which points have one of the `suspects` as their nearest trial, and none of the `others`."""
    to_suspects, to_others = (
        cdist(points, own).min(1, initial=np.inf) for own in (suspects, others)
    )
    return np.asarray(to_suspects < to_others)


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
        chance = _LOG_ODDS_FOR_CHANCE * (1 - 2 * self.failed.mean())
        evidence = [self._evidence(columns) for columns in suspects]
        if max(evidence) > max(chance, self._evidence(slice(split)) if split else -np.inf):
            self.columns = suspects[int(np.argmax(evidence))]

    def shares(self, inputs: np.ndarray) -> np.ndarray:
        if self.columns is None:
            return np.zeros(len(inputs))
        return self._shares(self._nearness(inputs, self.columns))

    def discount(self, inputs: np.ndarray, moments: np.ndarray) -> np.ndarray:
        """Move `moments`, whose last axis is a mean and any deviations, towards a sure failure."""
        if self.columns is None:
            return moments
        # Squared, so that the edge of a failing region can still be approached.
        weight = self.shares(inputs) ** 2
        failure = np.array([self.reward] + [1e-9] * (moments.shape[-1] - 1))
        return np.asarray(moments + weight.reshape(*moments.shape[:-1], 1) * (failure - moments))

    def _evidence(self, columns: slice) -> float:
        """How much better than chance nearness predicts each trial's fate from the others'."""
        nearness = self._nearness(self.trials, columns)
        np.fill_diagonal(nearness, 0)
        rate = (self.failed.sum() - self.failed + 0.5) / len(self.failed)
        local = (nearness @ self.failed + rate * REACH**-4) / (nearness.sum(1) + REACH**-4)
        chances = rate + _TRUSTS[:, None] * (local - rate)
        ratios = np.where(self.failed, chances / rate, (1 - chances) / (1 - rate))
        return float(np.log(ratios).sum(1).max())

    def _nearness(self, inputs: np.ndarray, columns: slice) -> np.ndarray:
        trials = self.trials[:, columns]
        squares = cdist(inputs[:, columns], trials, "sqeuclidean") / trials.shape[1]
        return np.asarray((squares + SAME_PLACE**2) ** -2)

    def _shares(self, nearness: np.ndarray) -> np.ndarray:
        return np.asarray(nearness @ self.failed / (nearness.sum(1) + REACH**-4))
