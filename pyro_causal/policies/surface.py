"""A fitted mean, as a weighted sum of kernels, and perhaps a quadratic and networks."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pyro_causal.policies.network import Network

_EDGE = 1e-9
_ENTRIES_AT_ONCE = 2**15

# The correlation at a distance, in length scales.
PROFILES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "RBF": lambda r: np.exp(-0.5 * r * r),
    "Exponential": lambda r: np.exp(-r),
    "Matern32": lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
    "Matern52": lambda r: (1 + r * (5**0.5 + 5 / 3 * r)) * np.exp(-(5**0.5) * r),
}


@dataclass(frozen=True, eq=False)
class Bumps:
    """A kernel at each of `centres`, (n, features), times its weight.

    Attributes:
        warp: The two rows of exponents of a Kumaraswamy map of the inputs, if there is one.
    """

    profile: str
    lengthscales: np.ndarray
    warp: np.ndarray | None
    centres: np.ndarray
    weights: np.ndarray

    def at(self, inputs: np.ndarray) -> np.ndarray:
        from scipy.spatial.distance import cdist

        profile, centres = PROFILES[self.profile], self._scaled(self.centres)
        size, scaled = max(1, _ENTRIES_AT_ONCE // len(centres)), self._scaled(inputs)
        # A matrix product would round a row differently, depending on the rows around it.
        sums = [
            (profile(cdist(scaled[start : start + size], centres)) * self.weights).sum(1)
            for start in range(0, len(inputs), size)
        ]
        return np.concatenate(sums)

    def _scaled(self, inputs: np.ndarray) -> np.ndarray:
        if self.warp is not None:
            power = (inputs.clip(_EDGE, 1 - _EDGE) ** self.warp[0]).clip(max=1 - _EDGE)
            inputs = np.where((inputs > 0) & (inputs < 1), 1 - (1 - power) ** self.warp[1], inputs)
        return np.asarray(inputs / self.lengthscales)


@dataclass(frozen=True, eq=False)
class Trend:
    """A quadratic in the inputs' offsets from 0.5, cut off at ±1, as a weighted sum of squares.

    Attributes:
        lines: A row for each square, with a constant and a slope for each offset.
    """

    lines: np.ndarray
    weights: np.ndarray

    def at(self, inputs: np.ndarray) -> np.ndarray:
        terms, total = self.terms(inputs), np.zeros(len(inputs))
        # No matrix product, for the same reason as above.
        for line, weight in zip(self.lines, self.weights, strict=True):
            total += weight * np.square((terms * line).sum(1))
        return total

    @staticmethod
    def terms(inputs: np.ndarray) -> np.ndarray:
        return np.column_stack([np.ones(len(inputs)), (inputs - 0.5).clip(-1, 1)])


@dataclass(frozen=True, eq=False)
class Surface:
    """The first of `parts` has a bump at each trial."""

    level: float
    parts: tuple[Bumps, *tuple[Bumps | Trend | Network, ...]]

    def at(self, inputs: np.ndarray) -> np.ndarray:
        return np.asarray(self.level + sum(part.at(inputs) for part in self.parts))
