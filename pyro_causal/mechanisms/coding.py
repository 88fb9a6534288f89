"""A variable's values as standardised numbers, or as indicators of its labels."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyro_causal.problem.domains import Categorical, Domain, Real
from pyro_causal.problem.values import Value

# In standard deviations. Squares of values must stay finite.
FURTHEST = 1e6


class Coding:
    """Fitted to a column of observations and, for an action, to its domain.

    A log domain is coded by its logarithm if it `may_log`, as it may not when its mean matters.

    Attributes:
        labels: Those of a text variable. An action's choices come first, in their order.
        span: The coded range over which a curve in this variable is modelled.
        is_curved: Whether it has enough values for more than a straight line.
    """

    def __init__(self, column: Sequence[Any], domain: Domain | None, may_log: bool) -> None:
        choices = domain.choices if isinstance(domain, Categorical) else ()
        self.labels: tuple[Value, ...] = ()
        self.centre, self.spread, self.span, self.is_curved = 0.0, 1.0, (0.0, 1.0), False
        self._is_log = False
        if any(isinstance(value, str) for value in (column[0], *choices)):
            self.labels = tuple(dict.fromkeys([*choices, *column]))
            return
        values = np.array(column, dtype=float)
        ends: Any = choices if isinstance(domain, Categorical | None) else (domain.low, domain.high)
        if may_log and isinstance(domain, Real) and domain.log and values.min() > 0:
            self._is_log, values, ends = True, np.log(values), np.log(ends)
        size = np.abs(values).max() or 1.0
        self.centre = float((values / size).mean() * size)
        reach = np.array([*np.quantile(values, [0.01, 0.99], method="nearest"), *ends])
        spread = float((values / size).std() * size)
        # A column that is constant but for rounding has no scale of its own.
        self.spread = spread if spread > 1e-9 * size else float(np.ptp(reach)) or size
        low, high = (np.sort(reach)[[0, -1]] - self.centre) / self.spread
        self.span = (float(low), float(high))
        is_switch = len({*np.unique(values)[:3], *ends}) <= 2
        self.is_curved = high - low > 1e-6 and not is_switch

    @property
    def width(self) -> int:
        return len(self.labels) or 1

    def accepts(self, value: Value) -> bool:
        if self.labels:
            return value in self.labels
        if not isinstance(value, int | float) or (self._is_log and not value > 0):
            return False
        return bool(abs(self.standard(np.array(value, dtype=float))) < FURTHEST)

    def standard(self, numbers: np.ndarray) -> np.ndarray:
        numbers = np.log(numbers) if self._is_log else numbers
        return np.asarray(((numbers - self.centre) / self.spread).clip(-FURTHEST, FURTHEST))

    def encode(self, values: Sequence[Value]) -> np.ndarray:
        """An array of the shape (values, width)."""
        if self.labels:
            return np.eye(self.width)[[self.labels.index(value) for value in values]]
        return self.standard(np.array(values, dtype=float))[:, None]

    def decode(self, coded: np.ndarray) -> list[Value]:
        if self.labels:
            return [self.labels[position] for position in coded.argmax(1)]
        numbers = self.centre + self.spread * coded[:, 0]
        return list((np.exp(numbers.clip(-700, 700)) if self._is_log else numbers).tolist())
