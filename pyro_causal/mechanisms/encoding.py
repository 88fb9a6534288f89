"""Variables as inputs of a kernel. Their ranges and labels come from the data."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyro_causal.gp.blocks import Block, Role
from pyro_causal.problem.domains import Categorical, Domain, Real
from pyro_causal.problem.values import Value

Rows = Sequence[Mapping[str, Value]]

# Rarer labels than these are treated alike, so that an identifier cannot swamp the kernel.
MOST_LABELS = 30
# In standard deviations. Fourth powers of values must stay finite.
FURTHEST = 1e9
# Contexts further out than this many deviations are drawn in, logarithmically.
_TAIL = 3.0


@dataclass(frozen=True, eq=False)
class Encoder:
    """One variable as standard scores, or as an indicator for each of its `labels`.

    Attributes:
        centre, spread: An entry for each element of a vector, and one for a number.
        is_log: They are those of the logarithm.
        is_binary: It is a number, but only ever 0 or 1.
    """

    labels: tuple[Value, ...] = ()
    centre: np.ndarray = field(default_factory=lambda: np.zeros(1))
    spread: np.ndarray = field(default_factory=lambda: np.ones(1))
    is_log: bool = False
    is_binary: bool = False

    @classmethod
    def of_labels(cls, values: Sequence[Value]) -> "Encoder":
        common = {value for value, _ in Counter(values).most_common(MOST_LABELS)}
        return cls(tuple(value for value in dict.fromkeys(values) if value in common))

    @classmethod
    def of_numbers(cls, values: Any) -> "Encoder":
        table = np.array(values, dtype=float).reshape(len(values), -1)
        # A few wild values must not squeeze all the others together.
        low, high = np.quantile(table, [0.05, 0.95], axis=0, method="nearest")
        centre, spread = centre_and_spread(np.where(low < high, table.clip(low, high), table))
        return cls((), centre, np.where(spread > 0, spread, np.where(centre, abs(centre), 1.0)))

    @classmethod
    def of(cls, values: Sequence[Value], domain: Domain | None = None) -> "Encoder":
        """For a mechanism. An action's scale covers its domain, however little was tried."""
        choices = domain.choices if isinstance(domain, Categorical) else ()
        if any(isinstance(value, str) for value in (*choices, *values[:1])):
            return cls(tuple(dict.fromkeys([*choices, *cls.of_labels(values).labels])))
        ends: Any = choices if isinstance(domain, Categorical | None) else (domain.low, domain.high)
        numbers, ends = np.array(values or ends, dtype=float), np.array(ends, dtype=float)
        is_binary = numbers.ndim == 1 and {*numbers, *ends} <= {0, 1}
        is_binary = is_binary and not isinstance(domain, Real)
        if is_log := bool(getattr(domain, "log", False)) and bool(numbers.min() > 0):
            numbers, ends = np.log(numbers), np.log(ends)
        own = cls.of_numbers(numbers)
        # A column that is constant but for rounding has no scale of its own.
        is_constant = own.spread < 1e-9 * abs(own.centre)
        centre, spread = own.centre, np.where(is_constant, abs(own.centre), own.spread)
        width = (ends.max() / 2 - ends.min() / 2) / math.sqrt(3) if len(ends) else 0.0
        if width and (is_constant[0] or spread[0] < 2 * width or numbers.min() == numbers.max()):
            centre, spread = np.array([ends.max() / 2 + ends.min() / 2]), np.array([width])
        return cls((), centre, spread, is_log, is_binary)

    @property
    def width(self) -> int:
        return len(self.labels) or len(self.centre)

    @property
    def levels(self) -> tuple[Value, ...]:
        """The values of a discrete variable; none for any other."""
        return (0, 1) if self.is_binary else self.labels

    def accepts(self, value: Any) -> bool:
        if self.labels or value is None or isinstance(value, str):
            return bool(self.labels) and value is not None
        size = len(value) if isinstance(value, tuple) else 1
        return size == self.width and (not self.is_log or value > 0)

    def encode(self, values: Any) -> np.ndarray:
        """An array of the shape (values, width). An unknown label has no indicator."""
        if self.labels:
            indicators = [[value == label for label in self.labels] for value in values]
            return np.array(indicators, dtype=float).reshape(len(values), self.width)
        table = np.array(values, dtype=float).reshape(len(values), self.width)
        with np.errstate(over="ignore"):
            scores = ((np.log(table) if self.is_log else table) - self.centre) / self.spread
        return np.asarray(scores.clip(-FURTHEST, FURTHEST))

    def decode(self, scores: np.ndarray) -> np.ndarray:
        """The numbers that have these standard scores."""
        numbers = self.centre + self.spread * scores
        return np.asarray(np.exp(numbers.clip(-700, 700)) if self.is_log else numbers)


class ContextSpace:
    """The variables `names` as inputs of a scope's own Gaussian process, fitted to `rows`.

    A value of None is a gap, and gets the features of a typical value.
    """

    def __init__(self, names: Sequence[str], domains: Mapping[str, Domain], rows: Rows) -> None:
        self.names = tuple(names)
        self.encoders: dict[str, Encoder] = {}
        self._typical: dict[str, np.ndarray] = {}
        for name in names:
            if not (values := [row[name] for row in rows if row[name] is not None]):
                self.encoders[name] = Encoder()
                continue
            unordered = isinstance(domains.get(name), Categorical) or isinstance(values[0], str)
            self.encoders[name] = (Encoder.of_labels if unordered else Encoder.of_numbers)(values)
            self._typical[name] = self.encoders[name].encode(values).mean(0) * unordered
        self.width = sum(encoder.width for encoder in self.encoders.values())

    def features(self, rows: Rows) -> np.ndarray:
        """Kernel inputs, (rows, features), mostly within [0, 1]."""
        columns = [np.empty((len(rows), 0))]
        for name, encoder in self.encoders.items():
            scores = np.tile(self._typical.get(name, [0.0]), (len(rows), 1))
            if name in self._typical:
                seen = [position for position, row in enumerate(rows) if row[name] is not None]
                scores[seen] = encoder.encode([rows[position][name] for position in seen])
            # A uniform variable then spans about the same range as an action does.
            drawn_in = 0.5 + _TAIL * np.arcsinh(scores / _TAIL) / math.sqrt(12)
            columns.append(scores if encoder.labels else drawn_in)
        return np.concatenate(columns, axis=1)

    def gaps(self, row: Mapping[str, Value]) -> np.ndarray:
        """Which of its features are only typical ones."""
        widths = [encoder.width for encoder in self.encoders.values()]
        return np.array([row[name] is None for name in self.names], dtype=bool).repeat(widths)

    def blocks(self) -> list[Block]:
        """What each run of `features` stands for."""
        found = []
        for name, encoder in self.encoders.items():
            labels = [Block(name, Role.LABEL, encoder.width)]
            found += labels if encoder.labels else [Block(name, Role.NUMBER)] * encoder.width
        return found

    def has_room_for(self, row: Mapping[str, Value]) -> bool:
        """False if a new encoding would give one of the row's values a feature of its own."""
        return not any(
            name not in self._typical
            or (0 < len(encoder.labels) < MOST_LABELS and row[name] not in encoder.labels)
            for name, encoder in self.encoders.items()
            if row[name] is not None
        )


def centre_and_spread(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation along the first axis, without overflow."""
    size = np.abs(values).max(axis=0)
    size = np.where(size > 0, size, 1.0)
    return (values / size).mean(axis=0) * size, (values / size).std(axis=0) * size
