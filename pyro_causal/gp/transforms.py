"""From the target's units to rewards, and on to the scale that a Gaussian process models."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pyro_causal.estimate import Estimate
from pyro_causal.problem.warp import Warp

# A scope's first few rewards say little about its spread, so that of all scopes counts as this
# many more.
_POOLED_WEIGHT = 2
_BITS_KEPT, _LARGEST = 28, 1e100


class RewardScale:
    """Maps the first outcome to 0, and the first other one to ±1; higher is better.

    Rewards are rounded to about eight digits. That wipes out the rounding errors of a change of
    units, which would otherwise grow until two such studies made different choices.

    With a `warp`, all that holds of the warped outcomes.
    """

    def __init__(self, direction: str, warp: Warp | None = None) -> None:
        self.warp = warp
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

    def warped(self, outcomes: Any) -> Any:
        return self.warp(outcomes) if self.warp else outcomes

    def error(self, outcome: float, stderr: float) -> float:
        """An outcome's standard error as a reward's, once there is a unit."""
        slope = self.warp.slope(outcome) if self.warp else 1.0
        return min(stderr * slope / self.unit, _LARGEST) if stderr and self.unit else 0.0

    def reward(self, outcome: float) -> float:
        outcome = float(self.warped(outcome))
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
        if self.warp:
            slopes = np.vectorize(self.warp.slope)(moments[..., 0])
            moments = np.stack([self.warp(moments[..., 0]), slopes * moments[..., 1]], axis=-1)
        halves = moments / 2 - [self._origin or 0.0, 0.0]
        return np.asarray(halves * [self.sign, 1.0] / (self._unit or 1.0))

    def outcomes(
        self, means: np.ndarray, errors: np.ndarray, noise: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """`noise` is the standard deviation of single rewards, which matters only to a warp."""
        found = 2 * ((self._origin or 0.0) + self.sign * self._unit * means), self.unit * errors
        return self.warp.outcomes(*found, self.unit * noise) if self.warp else found

    def residual(self, outcome: float, error: float, deviation: float) -> tuple[float, float]:
        """How far a reward was off, and its standard deviation, in the units of its `outcome`."""
        unit = self.unit / (self.warp.slope(outcome) if self.warp else 1.0)
        return float(self.sign * unit * error), float(unit * deviation)

    def outcome(
        self, reward: Estimate, noise: float = 0.0, offsets: np.ndarray | float = 0.0
    ) -> Estimate:
        """`reward` is the mean over contexts whose own means lie at `offsets` from it."""
        is_finite = math.isfinite(reward.stderr)
        means = np.array(reward.mean) + (offsets if self.warp else 0.0)
        mean, stderr = self.outcomes(means, np.array(reward.stderr if is_finite else 0), noise)
        return Estimate(float(np.mean(mean)), float(np.mean(stderr)) if is_finite else math.inf)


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


def informative(values: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Those of some values that are present, and not so rough that they would set the scale."""
    is_read = np.isfinite(values)
    values, errors = values[is_read], errors[is_read]
    if not errors.any():
        return values
    typical = np.median(errors)
    return np.asarray(values[errors <= 3 * max(typical, values[errors <= typical].std())])


def least_noise(readings: Sequence[object]) -> float:
    """The variance that readings of 0 or 1 must have, even if they happen to agree; else zero."""
    readings = [reading for reading in readings if reading is not None]
    if not {*readings} <= {0, 1}:
        return 0.0
    chance = (readings.count(1) + 1) / (len(readings) + 2)
    return chance * (1 - chance)
