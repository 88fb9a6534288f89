"""From the target's units to rewards, and back."""

import math

from pyro_causal.estimate import Estimate

_BITS_KEPT = 28
_LARGEST = 1e100


class RewardScale:
    """Maps the first outcome to 0, and the first other one to ±1; higher is better.

    Rewards are rounded to about eight digits. That wipes out the rounding errors of a change of
    units, which would otherwise grow until two such studies made different choices.
    """

    def __init__(self, direction: str) -> None:
        self._sign = 1.0 if direction == "maximize" else -1.0
        self._origin: float | None = None
        self._unit = 0.0

    def reward(self, outcome: float) -> float:
        # Halved, so that the difference of any two floats is finite.
        if self._origin is None:
            self._origin = outcome / 2
        gap = outcome / 2 - self._origin
        self._unit = self._unit or abs(gap)
        if not gap:
            return 0.0
        fraction, exponent = math.frexp(max(-_LARGEST, min(gap / self._unit, _LARGEST)))
        return self._sign * math.ldexp(round(fraction * 2**_BITS_KEPT), exponent - _BITS_KEPT)

    def outcome(self, reward: Estimate) -> Estimate:
        half = (self._origin or 0.0) + self._sign * self._unit * reward.mean
        stderr = 2 * self._unit * reward.stderr if math.isfinite(reward.stderr) else math.inf
        return Estimate(2 * half, stderr)
