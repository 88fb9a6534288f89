"""An estimate with each row's pull on it, from which differences get their errors."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import ndtri, stdtrit

from pyro_causal.estimate import Estimate


@dataclass(frozen=True, eq=False)
class Influence:
    """`rows` holds the derivatives of `mean` in the rows' weights (the infinitesimal jackknife).

    Attributes:
        biases: For each regression, the derivatives in the standard normal errors that shrinkage
            may have left in its coefficients.
    """

    mean: float
    rows: np.ndarray
    biases: Mapping[Any, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of_mean(cls, values: np.ndarray, weights: np.ndarray, chosen: np.ndarray) -> "Influence":
        total = weights @ chosen
        mean = float(weights @ (chosen * values) / total)
        return cls(mean, chosen * (values - mean) / total)

    def __sub__(self, other: "Influence") -> "Influence":
        biases = {key: -slopes for key, slopes in other.biases.items()}
        biases |= {key: slopes + biases.get(key, 0.0) for key, slopes in self.biases.items()}
        return Influence(self.mean - other.mean, self.rows - other.rows, biases)

    def estimate(self, name: str, clusters: np.ndarray | None = None) -> Estimate:
        """`clusters` numbers the rows' groups from 0."""
        variance = self.rows @ self.rows
        if clusters is not None:
            totals = np.bincount(clusters, self.rows)
            count = len(totals)
            # Few groups show their spread poorly. This gives the 95% interval of Student's t.
            stretch = count / (count - 1) * (stdtrit(count - 1, 0.975) / ndtri(0.975)) ** 2
            variance = stretch * totals @ totals
        variance += sum(float(np.square(slopes).sum()) for slopes in self.biases.values())
        return Estimate(float(self.mean), math.sqrt(variance), name=name)
