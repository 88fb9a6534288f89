"""A logarithmic scale for a target that spans orders of magnitude."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Warp:
    """Logarithmic from `end` towards the long tail on `side` (±1), and linear the other way.

    It rises, is 0 at `end`, and there has the slope 1 / `knee`.
    """

    end: float
    side: float
    knee: float

    def __call__(self, outcome: Any) -> Any:
        depth = self._depth(outcome)
        return self.side * (np.log1p(np.maximum(depth, 0)) + np.minimum(depth, 0))

    def slope(self, outcome: float) -> float:
        return 1 / (self.knee * (1 + max(self._depth(outcome), 0)))

    def outcomes(
        self, means: np.ndarray, errors: np.ndarray, noise: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """The way back. Single outcomes scatter by `noise`, which moves their mean."""
        depths, errors = (self.side * means).clip(max=300), np.minimum(errors, 100)
        growth = np.exp(depths.clip(0) + min(noise, 3) ** 2 / 2 * -np.expm1(-depths.clip(0)))
        centres = self.end + self.side * self.knee * (growth - 1 + depths.clip(max=0))
        # Wide enough for a symmetric interval to reach the far end of the skewed one.
        further = np.expm1((depths + 2 * errors).clip(0) - depths.clip(0))
        return centres, self.knee * growth * np.maximum(further / 2, errors)

    def _depth(self, outcome: Any) -> Any:
        return np.clip(self.side * (outcome / 2 - self.end / 2) / self.knee, -math.inf, 1e300) * 2
