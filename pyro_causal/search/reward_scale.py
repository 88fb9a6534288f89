"""From the target's units to rewards, and back."""

import math

import numpy as np

from pyro_causal.estimate import Estimate

_BITS_KEPT = 28
_LARGEST = 1e100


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

    def outcomes(self, means: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return 2 * ((self._origin or 0.0) + self.sign * self._unit * means), self.unit * errors

    def miss(self, error: float, deviation: float) -> tuple[float, float]:
        """A difference of rewards and its standard deviation, in the outcome's units."""
        return float(self.sign * self.unit * error), float(self.unit * deviation)

    def outcome(self, reward: Estimate) -> Estimate:
        is_finite = math.isfinite(reward.stderr)
        mean, stderr = self.outcomes(
            np.array(reward.mean), np.array(reward.stderr if is_finite else 0)
        )
        return Estimate(float(mean), float(stderr) if is_finite else math.inf)
