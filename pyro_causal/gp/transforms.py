"""Rewards on the scale that the Gaussian process models."""

from collections.abc import Sequence

import numpy as np

# A scope's first few rewards say little about its spread, so that of all scopes counts as this
# many more.
_POOLED_WEIGHT = 2


class TargetScale:
    """Standardises rewards and, with `power`, makes them more normal by a Yeo-Johnson transform."""

    def __init__(self, rewards: np.ndarray, pooled_spread: float, power: bool) -> None:
        self.centre, own = float(rewards.mean()), float(rewards.std())
        pooled_share = _POOLED_WEIGHT / (_POOLED_WEIGHT + len(rewards))
        blended = np.hypot(own * (1 - pooled_share) ** 0.5, pooled_spread * pooled_share**0.5)
        self.spread = float(blended) or 1.0
        self.exponent = 1.0
        if power and own > 0 and len(rewards) > 3:
            from scipy.stats import yeojohnson_normmax

            # Only within these limits can every prediction be mapped back.
            best = yeojohnson_normmax((rewards - self.centre) / self.spread)
            self.exponent = float(np.clip(best, 0.05, 1.95))

    def encode(self, rewards: np.ndarray) -> np.ndarray:
        standard = (rewards - self.centre) / self.spread
        if self.exponent == 1:
            return standard
        exponent = self._exponents(standard)
        return np.sign(standard) * ((1 + np.abs(standard)) ** exponent - 1) / exponent

    def decode(self, targets: np.ndarray) -> np.ndarray:
        if self.exponent != 1:
            exponent = self._exponents(targets)
            targets = np.sign(targets) * ((1 + np.abs(targets) * exponent) ** (1 / exponent) - 1)
        return self.centre + self.spread * targets

    def _exponents(self, values: np.ndarray) -> np.ndarray:
        return np.where(values >= 0, self.exponent, 2 - self.exponent)


def least_noise(readings: Sequence[object]) -> float:
    """The variance that readings of 0 or 1 must have, even if they happen to agree; else zero."""
    if not {*readings} <= {0, 1}:
        return 0.0
    chance = (readings.count(1) + 1) / (len(readings) + 2)
    return chance * (1 - chance)
