"""Actions as points of the unit cube, and as inputs of a kernel."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from pyro_causal.gp.blocks import Block, Role
from pyro_causal.problem.domains import Categorical, Domain, Integer, Real, is_ranked, text_choices
from pyro_causal.problem.values import Value

# In widths of the domain. No kernel can tell further apart, and squares must stay finite.
_FURTHEST = 1e6


class ActionSpace:
    """One coordinate in [0, 1] for each action. Discrete domains cut it into equal cells.

    Attributes:
        count: The number of its settings, which is infinite if an action is real.
    """

    def __init__(self, domains: Mapping[str, Domain]) -> None:
        self.domains = dict(domains)
        self.size = len(domains)
        # The least step along each axis that changes the value.
        self.cell_widths = np.array(
            [0 if isinstance(d, Real) else 1 / _cells(d) for d in domains.values()]
        )
        self.count = math.prod(
            math.inf if isinstance(d, Real) else float(_cells(d)) for d in domains.values()
        )

    def grid(self) -> np.ndarray:
        """All the points of a discrete space."""
        cells = np.rint(1 / self.cell_widths).astype(int)
        return np.asarray((np.indices(tuple(cells)).reshape(self.size, -1).T + 0.5) / cells)

    def neighbours(self, points: np.ndarray) -> np.ndarray:
        """The points that differ from one of these in just one choice."""
        found = [points[:0]]
        for axis, (name, domain) in enumerate(self.domains.items()):
            if isinstance(domain, Categorical):
                found.append(points.repeat(_cells(domain), axis=0))
                found[-1][:, axis] = np.tile(self.only([name]).grid()[:, 0], len(points))
        return np.concatenate(found)

    def only(self, names: Iterable[str]) -> "ActionSpace":
        return ActionSpace({name: self.domains[name] for name in names})

    def values(self, point: np.ndarray) -> dict[str, Value]:
        pairs = zip(self.domains.items(), point.tolist(), strict=True)
        return {name: _value(domain, unit) for (name, domain), unit in pairs}

    def points(self, rows: Sequence[Mapping[str, Value]]) -> np.ndarray:
        """The coordinates, (rows, actions), of applied values. These may lie outside the cube."""
        units = [[_unit(d, row[name]) for name, d in self.domains.items()] for row in rows]
        return (
            np.array(units, dtype=float).reshape(len(rows), self.size).clip(-_FURTHEST, _FURTHEST)
        )

    def numbers(self, name: str, units: np.ndarray) -> np.ndarray:
        """The levels at these coordinates of one action; for text, the choices' positions."""
        domain = self.domains[name]
        if isinstance(domain, Categorical):
            cells = np.minimum(units * _cells(domain) // 1, _cells(domain) - 1).astype(int)
            is_text = name in text_choices(self.domains)
            return cells if is_text else np.array(domain.choices, dtype=float)[cells]
        if isinstance(domain, Integer):
            return domain.low - 0.5 + units * _cells(domain)
        if domain.log:
            logs = (1 - units) * math.log(domain.low) + units * math.log(domain.high)
            return np.exp(logs.clip(-700, 700))
        return domain.low + units * (domain.high - domain.low)

    def snap(self, points: np.ndarray) -> np.ndarray:
        """The nearest points, (..., actions), that stand for values of the domains."""
        points = points.clip(0, 1)
        for axis, domain in enumerate(self.domains.values()):
            if not isinstance(domain, Real):
                cells = _cells(domain)
                points[..., axis] = (
                    np.minimum(points[..., axis] * cells // 1, cells - 1) + 0.5
                ) / cells
        return points

    def extremeness(self, points: np.ndarray) -> np.ndarray:
        """From 0 in the middle of the ordered domains to 1 in their corners."""
        ordered = np.array([not isinstance(d, Categorical) for d in self.domains.values()])
        return np.asarray(np.square(2 * points - 1) @ ordered / max(1, ordered.sum()))

    def features(self, points: np.ndarray) -> np.ndarray:
        """Kernel inputs: the coordinate itself, or an indicator of each choice and any rank."""
        columns = []
        for axis, domain in enumerate(self.domains.values()):
            if not isinstance(domain, Categorical):
                columns.append(points[..., axis, None])
                continue
            cells = points[..., axis, None] * _cells(domain) // 1
            columns.append(cells == np.arange(_cells(domain)))
            if is_ranked(domain):
                places = (np.array(domain.choices).argsort().argsort() + 0.5) / _cells(domain)
                columns.append(places.take(cells.astype(int), mode="clip"))
        return np.concatenate(columns, axis=-1, dtype=float)

    def blocks(self) -> list[Block]:
        """What each run of `features` stands for."""
        return [*itertools.chain(*map(_blocks, self.domains, self.domains.values()))]


def _blocks(name: str, domain: Domain) -> list[Block]:
    if not isinstance(domain, Categorical):
        return [Block(name, Role.NUMBER)]
    if is_ranked(domain):
        return [Block(name, Role.RANKED_LABEL, _cells(domain)), Block(name, Role.NUMBER)]
    return [Block(name, Role.LABEL, _cells(domain))]


def _cells(domain: Integer | Categorical) -> int:
    return len(domain.choices) if isinstance(domain, Categorical) else domain.high - domain.low + 1


def _value(domain: Domain, unit: float) -> Value:
    if not isinstance(domain, Real):
        cell = min(int(unit * _cells(domain)), _cells(domain) - 1)
        return domain.choices[cell] if isinstance(domain, Categorical) else domain.low + cell
    if unit in (0, 1):
        return domain.high if unit else domain.low
    if domain.log:
        value = math.exp((1 - unit) * math.log(domain.low) + unit * math.log(domain.high))
    else:
        value = domain.low + unit * (domain.high - domain.low)
    return min(max(value, domain.low), domain.high)


def _unit(domain: Domain, value: Any) -> float:
    if isinstance(domain, Categorical):
        return (domain.choices.index(value) + 0.5) / _cells(domain)
    if isinstance(domain, Integer):
        return float((value - domain.low + 0.5) / _cells(domain))
    scale = math.log if domain.log else float
    return (scale(value) - scale(domain.low)) / (scale(domain.high) - scale(domain.low))
