"""A mean reward found by running units through fitted mechanisms.

No matrix product is used, since one rounds a row differently depending on the rows around it.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyro_causal.problem.expressions import Expression
from pyro_causal.problem.values import Value

_TAIL, _FURTHEST, _ENTRIES_AT_ONCE = 3.0, 1e9, 2**15


@dataclass(frozen=True, eq=False)
class Input:
    """A variable as the mechanisms read it, from the kernel inputs that begin at `start`.

    In turn: their tails are let out if they were drawn in, they are mapped by `matrix` and
    `offset`, then by the `link` ("log", "exp" or none), and then they are standardised.
    """

    start: int
    is_drawn_in: bool
    matrix: np.ndarray
    offset: np.ndarray
    link: str | None
    centre: np.ndarray
    spread: np.ndarray

    def at(self, inputs: np.ndarray) -> np.ndarray:
        values = inputs[:, self.start : self.start + len(self.matrix)]
        if self.is_drawn_in:
            values = _TAIL * np.sinh((values - 0.5) * math.sqrt(12) / _TAIL)
        with np.errstate(over="ignore", invalid="ignore"):
            values = (values[:, :, None] * self.matrix).sum(1) + self.offset
            if self.link:
                values = np.exp(values) if self.link == "exp" else np.log(values.clip(1e-300))
            return np.nan_to_num((values - self.centre) / self.spread).clip(-_FURTHEST, _FURTHEST)


@dataclass(frozen=True, eq=False)
class Curve:
    """A quadratic, plus a bell at each of `centres` times its weight."""

    level: float
    slopes: np.ndarray
    square: np.ndarray
    lengthscales: np.ndarray
    centres: np.ndarray
    weights: np.ndarray

    def at(self, points: np.ndarray) -> np.ndarray:
        from scipy.spatial.distance import cdist

        lines = (points[:, None] * self.square).sum(2) + self.slopes
        total = self.level + (points * lines).sum(1)
        scaled, centres = points / self.lengthscales, self.centres / self.lengthscales
        size = max(1, _ENTRIES_AT_ONCE // len(centres))
        for start in range(0, len(points), size):
            squares = cdist(scaled[start : start + size], centres, "sqeuclidean")
            bells = np.exp(-0.5 * np.minimum(squares, 400.0))
            total[start : start + size] += (bells * self.weights).sum(1)
        return np.asarray(total)


@dataclass(frozen=True, eq=False)
class Coding:
    """How a slot holds a variable: as indicators of `labels`, or else as a standard score."""

    labels: tuple[Value, ...]
    centre: float
    spread: float
    is_log: bool

    def values(self, codes: np.ndarray) -> np.ndarray:
        if self.labels:
            return np.asarray(np.array(self.labels, dtype=object)[codes.argmax(1)])
        numbers = self.centre + self.spread * codes[:, 0]
        # Rounded, so that a level which was encoded still equals itself.
        digits = 12 - math.ceil(math.log10(abs(self.centre) + abs(self.spread)))
        return np.exp(numbers.clip(-700, 700)) if self.is_log else numbers.round(digits)


@dataclass(frozen=True, eq=False)
class Formula:
    """A known function in a curve's place. Where it has no finite value, it gives `worst`."""

    text: str
    names: tuple[str, ...]
    inputs: tuple[Coding, ...]
    output: Coding
    worst: float

    @cached_property
    def _expression(self) -> Expression:
        return Expression(self.text, "A stored formula")

    def at(self, points: np.ndarray) -> np.ndarray:
        ends = np.cumsum([len(coding.labels) or 1 for coding in self.inputs])
        columns = zip(self.names, self.inputs, np.split(points, ends, axis=1), strict=False)
        values = self._expression({name: coding.values(codes) for name, coding, codes in columns})
        with np.errstate(all="ignore"):
            scores = (values - self.output.centre) / self.output.spread
        return np.where(np.isfinite(scores), scores.clip(-_FURTHEST, _FURTHEST), self.worst)


@dataclass(frozen=True, eq=False)
class Node:
    """One variable in each unit: a curve plus `noise`, or else a blend of its levels' `codes`.

    Attributes:
        reads: Positions among the network's inputs, followed by its nodes.
        curves: For levels, the log odds of each but the last, given that it is no earlier one.
        noise: For levels, the middle of each unit's slice of the quantiles.
    """

    reads: tuple[int, ...]
    curves: tuple[Curve | Formula, ...]
    noise: np.ndarray
    codes: np.ndarray | None

    def at(self, slots: list[np.ndarray]) -> np.ndarray:
        """Slots and the result have the shape (rows or 1, units or 1, width)."""
        read = [slots[position] for position in self.reads] or [np.zeros((1, 1, 1))]
        shape = np.broadcast_shapes(*(slot.shape[:2] for slot in read))
        points = np.concatenate([np.broadcast_to(s, (*shape, s.shape[2])) for s in read], axis=2)
        curves = [c.at(points.reshape(-1, points.shape[2])).reshape(shape) for c in self.curves]
        if self.codes is None:
            return np.asarray(sum(curves, self.noise[None]))[..., None]
        left, reached, value = np.ones((1, 1)), np.zeros(1), np.zeros(1)
        for odds, code in zip([*curves, np.array(np.inf)], self.codes, strict=True):
            left = left * (0.5 - 0.5 * np.tanh(odds / 2))
            share = ((1 - left - self.noise) * len(self.noise) + 0.5).clip(0, 1)
            reached, value = share, value + (share - reached)[..., None] * code
        return value


@dataclass(frozen=True, eq=False)
class Network:
    """The mean of the last node over the units, times the one entry of `weights`."""

    inputs: tuple[Input, ...]
    nodes: tuple[Node, ...]
    weights: np.ndarray

    def at(self, inputs: np.ndarray) -> np.ndarray:
        slots = [reader.at(inputs)[:, None] for reader in self.inputs]
        for node in self.nodes:
            value = node.at(slots)
            slots.append(value if node is self.nodes[-1] else value.clip(-_FURTHEST, _FURTHEST))
        return np.asarray(self.weights[0] * np.broadcast_to(slots[-1].mean((1, 2)), len(inputs)))
