"""Contexts and actions as inputs of a kernel."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from pyro_causal.problem.domains import Categorical, Domain, Grid, Integer, Real
from pyro_causal.problem.values import Value

_TAIL, _FURTHEST = 3.0, 1e9
_FEWEST_ALIKE, _MOST_COMPLETIONS = 8, 32


@dataclass(frozen=True, eq=False)
class Quantity:
    """A number or a vector, standardised, with its tails drawn in."""

    centre: np.ndarray
    spread: np.ndarray

    @property
    def width(self) -> int:
        return len(self.centre)

    def values(self, features: np.ndarray) -> list[Value]:
        """The inverse of `features`."""
        scores = _TAIL * np.sinh((features - 0.5) * math.sqrt(12) / _TAIL)
        rows = (self.centre + self.spread * scores).tolist()
        return [tuple(row) if len(row) > 1 else row[0] for row in rows]

    def features(self, values: Sequence[Value]) -> np.ndarray:
        filled = [self.centre.squeeze() if value is None else value for value in values]
        table = np.array(filled, dtype=float).reshape(len(values), self.width)
        with np.errstate(over="ignore"):
            scores = ((table - self.centre) / self.spread).clip(-_FURTHEST, _FURTHEST)
        return 0.5 + _TAIL * np.arcsinh(scores / _TAIL) / math.sqrt(12)


@dataclass(frozen=True, eq=False)
class Labels:
    """An indicator for each label. Any other value has none."""

    labels: tuple[Value, ...]

    @property
    def width(self) -> int:
        return len(self.labels)

    def values(self, features: np.ndarray) -> list[Value]:
        """Those that it can tell apart."""
        return list(self.labels)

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


@dataclass(frozen=True, eq=False)
class RankedAxis(Axis):
    """Numeric choices, whose rank follows their indicators."""

    def features(self, units: np.ndarray) -> np.ndarray:
        ranks = np.array(cast(Categorical, self.domain).choices).argsort().argsort()
        places = (ranks[self._cell(units).astype(int)] + 0.5) / self.cells
        return np.column_stack([super().features(units), places])


@dataclass(frozen=True, eq=False)
class OrdinalAxis(Axis):
    """Ordered levels, whose position follows their indicators."""

    def features(self, units: np.ndarray) -> np.ndarray:
        return np.column_stack([super().features(units), (self._cell(units) + 0.5) / self.cells])


@dataclass(frozen=True, eq=False)
class GridAxis(Axis):
    """A range with steps, or whole numbers on a logarithmic scale."""

    @cached_property
    def _grid(self) -> Grid:
        return Grid(cast(Real | Integer, self.domain))

    @property
    def cells(self) -> int:
        return self._grid.count

    def snapped(self, units: np.ndarray) -> np.ndarray:
        return np.asarray(self._grid.centres(self._grid.cells(units.clip(0, 1))))

    def level(self, unit: float) -> Value:
        return self._grid.level(int(self._grid.cells(unit)))


def completions(
    context: np.ndarray, is_missing: np.ndarray, met: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A context's features with its gaps filled from trials that were alike, and their weights."""
    if not is_missing.any():
        return context[None], np.ones(1)
    distances = np.square(met - context)[:, ~is_missing].sum(1)
    # Contexts can depend on each other, so the nearest third speak for this one.
    reach = np.sort(distances)[min(max(_FEWEST_ALIKE, len(met) // 3), len(met) - 1)]
    filled = np.where(is_missing, met[distances <= reach], context)
    distinct, counts = np.unique(filled, axis=0, return_counts=True)
    if len(distinct) > _MOST_COMPLETIONS:
        places = (np.arange(_MOST_COMPLETIONS) + 0.5) / _MOST_COMPLETIONS * len(filled)
        distinct, counts = distinct[counts.cumsum().searchsorted(places)], np.ones(len(places), int)
    return distinct, counts / counts.sum()
