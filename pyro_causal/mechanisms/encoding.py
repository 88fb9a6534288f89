"""Contexts as inputs of a kernel. Their ranges and categories come from the trials."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from pyro_causal.problem.domains import Categorical, Domain
from pyro_causal.problem.values import Value

Rows = Sequence[Mapping[str, Value]]

# Rarer categories than these are treated alike, so that an identifier cannot swamp the kernel.
_MOST_CATEGORIES = 30
# Values further out than this many deviations are drawn in, logarithmically.
_TAIL = 3.0


class ContextSpace:
    """An encoding of the variables `names`, fitted to `rows`."""

    def __init__(self, names: Sequence[str], domains: Mapping[str, Domain], rows: Rows) -> None:
        self.names = tuple(names)
        self._columns: dict[str, _Numbers | _Categories] = {}
        for name in names:
            values = [row[name] for row in rows]
            unordered = isinstance(domains.get(name), Categorical) or isinstance(values[0], str)
            self._columns[name] = _Categories(values) if unordered else _Numbers(values)

    def features(self, rows: Rows) -> np.ndarray:
        """Kernel inputs, (rows, features), mostly within [0, 1]."""
        columns = [c.encode([row[name] for row in rows]) for name, c in self._columns.items()]
        return np.concatenate([np.empty((len(rows), 0)), *columns], axis=1)

    def has_room_for(self, row: Mapping[str, Value]) -> bool:
        """False if a new encoding would give one of the row's categories a feature of its own."""
        return not any(
            isinstance(column, _Categories) and column.lacks(row[name])
            for name, column in self._columns.items()
        )


def _centre_and_spread(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation along the first axis, without overflow."""
    size = np.abs(values).max(axis=0)
    size = np.where(size > 0, size, 1.0)
    return (values / size).mean(axis=0) * size, (values / size).std(axis=0) * size


class _Numbers:
    def __init__(self, values: Sequence[Value]) -> None:
        table = _table(values)
        # A few wild values must not squeeze all the others together.
        low, high = np.quantile(table, [0.05, 0.95], axis=0, method="nearest")
        self.centre, spread = _centre_and_spread(np.where(low < high, table.clip(low, high), table))
        self.spread = np.where(spread > 0, spread, np.where(self.centre, abs(self.centre), 1.0))

    def encode(self, values: Sequence[Value]) -> np.ndarray:
        with np.errstate(over="ignore"):
            deviations = ((_table(values, len(self.centre)) - self.centre) / self.spread).clip(
                -1e9, 1e9
            )
        # A uniform variable then spans about the same range as an action does.
        return 0.5 + _TAIL * np.arcsinh(deviations / _TAIL) / math.sqrt(12)


class _Categories:
    def __init__(self, values: Sequence[Value]) -> None:
        common = {value for value, _ in Counter(values).most_common(_MOST_CATEGORIES)}
        self.known = [value for value in dict.fromkeys(values) if value in common]

    def encode(self, values: Sequence[Value]) -> np.ndarray:
        indicators = [[value == known for known in self.known] for value in values]
        return np.array(indicators, dtype=float).reshape(len(values), len(self.known))

    def lacks(self, value: Value) -> bool:
        return value not in self.known and len(self.known) < _MOST_CATEGORIES


def _table(values: Sequence[Value], width: int = -1) -> np.ndarray:
    return np.array(values, dtype=float).reshape(len(values), width)
