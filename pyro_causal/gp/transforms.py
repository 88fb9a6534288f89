"""From the target's units to rewards, and on to the scale that a Gaussian process models."""

import math
from collections.abc import Sequence

import numpy as np

from pyro_causal.estimate import Estimate

# A scope's first few rewards say little about its spread, so that of all scopes counts as this
# many more.
_POOLED_WEIGHT = 2
_BITS_KEPT, _LARGEST = 28, 1e100


class RewardScale:
    """Maps the first outcome to 0, and the first other one to ±1; higher is better.

    Rewards are rounded to about eight digits. That wipes out the rounding errors of a change of
    units, which would otherwise grow until two such studies made different choices.
    """

    def __init__(self, direction: str) -> None:
        self.sign = 1.0 if direction == "maximize" else -1.0
        self._origin: float | None = None
        self._unit = 0.0

    @property
    def unit(self) -> float:
        """The outcome's change for a reward of 1; zero while all outcomes have been equal."""
        return 2 * self._unit

    def start_from(self, centre: float, spread: float) -> None:
        """Fix the outcome that maps to 0, and the change in it that is a reward of ±1."""
        self._origin, self._unit = centre / 2, spread / 2

    def reward(self, outcome: float) -> float:
        # Halved, so that the difference of any two floats is finite.
        if self._origin is None:
            self._origin = outcome / 2
        gap = outcome / 2 - self._origin
        self._unit = self._unit or abs(gap)
        if not gap:
            return 0.0
        fraction, exponent = math.frexp(max(-_LARGEST, min(gap / self._unit, _LARGEST)))
        return self.sign * math.ldexp(round(fraction * 2**_BITS_KEPT), exponent - _BITS_KEPT)

    def rewards(self, moments: np.ndarray) -> np.ndarray:
        """Means and deviations, (..., 2), as rewards."""
        halves = moments / 2 - [self._origin or 0.0, 0.0]
        return np.asarray(halves * [self.sign, 1.0] / (self._unit or 1.0))

    def outcomes(self, means: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return 2 * ((self._origin or 0.0) + self.sign * self._unit * means), self.unit * errors

    def residual(self, error: float, deviation: float) -> tuple[float, float]:
        """A difference of rewards and its standard deviation, in the outcome's units."""
        return float(self.sign * self.unit * error), float(self.unit * deviation)

    def outcome(self, reward: Estimate) -> Estimate:
        is_finite = math.isfinite(reward.stderr)
        mean, stderr = self.outcomes(
            np.array(reward.mean), np.array(reward.stderr if is_finite else 0)
        )
        return Estimate(float(mean), float(stderr) if is_finite else math.inf)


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
