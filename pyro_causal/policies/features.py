"""Contexts and actions as inputs of a kernel."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyro_causal.problem.domains import Categorical, Domain, Integer, Real
from pyro_causal.problem.values import Value

_TAIL, _FURTHEST = 3.0, 1e9


@dataclass(frozen=True, eq=False)
class Quantity:
    """A number or a vector, standardised, with its tails drawn in."""

    centre: np.ndarray
    spread: np.ndarray

    def features(self, values: Sequence[Value]) -> np.ndarray:
        table = np.array(values, dtype=float).reshape(len(values), len(self.centre))
        with np.errstate(over="ignore"):
            scores = ((table - self.centre) / self.spread).clip(-_FURTHEST, _FURTHEST)
        return 0.5 + _TAIL * np.arcsinh(scores / _TAIL) / math.sqrt(12)


@dataclass(frozen=True, eq=False)
class Labels:
    """An indicator for each label. Any other value has none."""

    labels: tuple[Value, ...]

    def features(self, values: Sequence[Value]) -> np.ndarray:
        return np.array([[value == label for label in self.labels] for value in values], float)


@dataclass(frozen=True, eq=False)
class Axis:
    """An action as a coordinate from 0 to 1, which a discrete domain cuts into equal cells."""

    domain: Domain

    @property
    def cells(self) -> int:
        if isinstance(self.domain, Integer):
            return self.domain.high - self.domain.low + 1
        return len(self.domain.choices) if isinstance(self.domain, Categorical) else 0

    def snapped(self, units: np.ndarray) -> np.ndarray:
        units = units.clip(0, 1)
        return (self._cell(units) + 0.5) / self.cells if self.cells else units

    def features(self, units: np.ndarray) -> np.ndarray:
        if isinstance(self.domain, Categorical):
            return np.asarray(self._cell(units)[:, None] == np.arange(self.cells), dtype=float)
        return units[:, None]

    def level(self, unit: float) -> Value:
        domain = self.domain
        if not isinstance(domain, Real):
            cell = int(self._cell(np.array(unit)))
            return domain.low + cell if isinstance(domain, Integer) else domain.choices[cell]
        low, high = domain.low, domain.high
        if not 0 < unit < 1:
            return high if unit else low
        if domain.log:
            return min(max(math.exp((1 - unit) * math.log(low) + unit * math.log(high)), low), high)
        return min(low + unit * (high - low), high)

    def _cell(self, units: np.ndarray) -> np.ndarray:
        return np.asarray(np.minimum(units * self.cells // 1, self.cells - 1))
