"""Actions as points of the unit cube, and as inputs of a kernel."""

import copy
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pyro_causal.gp.blocks import Block, Role
from pyro_causal.problem.domains import (
    Categorical,
    Domain,
    grid_of,
    is_ranked,
    ranks_of,
    text_choices,
)
from pyro_causal.problem.problem import Problem, regions_of
from pyro_causal.problem.region import Region, Rows, exchanges, handed_out, obeying
from pyro_causal.problem.values import Value

# In widths of the domain. No kernel can tell further apart, and squares must stay finite.
_FURTHEST = 1e6


class ActionSpace:
    """One coordinate in [0, 1] for each action. Discrete domains cut it into cells.

    Its `grid`, and all points that have been through `snap`, obey the rules of its `regions`.

    Attributes:
        known: What was set before these actions, which their rules may depend on.
    """

    def __init__(self, domains: Mapping[str, Domain], regions: Iterable[Region] = ()) -> None:
        self.domains, self.size = dict(domains), len(domains)
        self.regions = tuple(r for r in regions if not self.domains.keys().isdisjoint(r.names))
        self.known: Rows = ()
        self._grids = {name: grid_of(domain) for name, domain in domains.items()}
        # The least step along each axis that changes the value.
        self.cell_widths = np.array([self._narrowest(name) for name in domains])

    @classmethod
    def of(cls, problem: Problem, actions: Iterable[str] | None = None) -> "ActionSpace":
        """That of all the problem's actions or of a stage's, under the problem's rules."""
        domains = problem.actions
        names = domains if actions is None else actions
        return cls({name: domains[name] for name in names}, regions_of(problem))

    def given(self, *known: Mapping[str, Value]) -> "ActionSpace":
        """After earlier stages set these levels. For several rows, points are (rows, k, ...)."""
        if not self.regions:
            return self
        space = copy.copy(self)
        space.known = known
        return space

    @cached_property
    def count(self) -> float:
        """The number of its settings, which is infinite if an action is real.

        It is only an upper bound under rules that allow too many settings to list.
        """
        free = (self._cells(n) for n in self.domains if not any(n in r.names for r in self._listed))
        return math.prod(map(float, [*free, *(len(self._anchors(r)) for r in self._listed)]))

    def grid(self) -> np.ndarray:
        """All the points of a discrete space."""
        parts = [(self._axes(region), self._anchors(region)) for region in self._listed]
        taken = {axis for axes, _ in parts for axis in axes}
        parts += [([a], self.levels(a)[:, None]) for a in range(self.size) if a not in taken]
        choices = np.indices([len(part) for _, part in parts]).reshape(len(parts), -1)
        points = np.empty((choices.shape[1], self.size))
        for (axes, part), rows in zip(parts, choices, strict=True):
            points[:, axes] = part[rows]
        return np.unique(self.snap(points), axis=0) if self.regions else points

    def levels(self, axis: int) -> np.ndarray:
        """The coordinates of one discrete action's levels, whatever the rules."""
        name = list(self.domains)[axis]
        return self._centres(name, np.arange(self._cells(name)))

    def neighbours(self, points: np.ndarray) -> np.ndarray:
        """The points that differ from one of these in just one choice."""
        found = [points[:0]]
        for axis, domain in enumerate(self.domains.values()):
            if isinstance(domain, Categorical):
                found.append(points.repeat(len(domain.choices), axis=0))
                found[-1][:, axis] = np.tile(self.levels(axis), len(points))
        return np.concatenate(found)

    def only(self, names: Iterable[str]) -> "ActionSpace":
        """A rule is kept unless one of its actions is left out."""
        domains = {name: self.domains[name] for name in names}
        left_out = self.domains.keys() - domains.keys()
        kept = (region for region in self.regions if left_out.isdisjoint(region.names))
        return ActionSpace(domains, kept).given(*self.known)

    def values(self, point: np.ndarray) -> dict[str, Value]:
        pairs = zip(self.domains, point.tolist(), strict=True)
        return {name: self._value(name, unit) for name, unit in pairs}

    def setting(self, point: np.ndarray) -> dict[str, Value]:
        """The levels to hand out for a point: its `values`, checked against the rules."""
        if not self.regions:
            return self.values(point)
        known = self.known[0] if self.known else {}
        return handed_out(self.regions, self.values(self.snap(point)), known)

    def points(self, rows: Sequence[Mapping[str, Value]]) -> np.ndarray:
        """The coordinates, (rows, actions), of applied values. These may lie outside the cube."""
        units = [[self._unit(name, row[name]) for name in self.domains] for row in rows]
        return (
            np.array(units, dtype=float).reshape(len(rows), self.size).clip(-_FURTHEST, _FURTHEST)
        )

    def numbers(self, name: str, units: np.ndarray) -> np.ndarray:
        """The levels at these coordinates of one action; for text, the choices' positions."""
        domain = self.domains[name]
        if isinstance(domain, Categorical):
            cells = self._cell(name, units).astype(int)
            is_text = name in text_choices(self.domains)
            return cells if is_text else np.array(domain.choices, dtype=float)[cells]
        if grid := self._grids[name]:
            return np.asarray(grid.numbers(units))
        if domain.log:
            logs = (1 - units) * math.log(domain.low) + units * math.log(domain.high)
            return np.exp(logs.clip(-700, 700))
        return domain.low + units * (domain.high - domain.low)

    def snap(self, points: np.ndarray) -> np.ndarray:
        """Points nearby, (..., actions), that stand for levels and obey the rules."""
        points = points.clip(0, 1)
        for axis, name in enumerate(self.domains):
            if self.cell_widths[axis]:
                points[..., axis] = self._centres(name, self._cell(name, points[..., axis]))
        return obeying(self.regions, list(self.domains), points, self.known)

    def inside(self, points: np.ndarray, first: int = 0) -> np.ndarray:
        """`points`, (k, actions), of which every other lies in the interior of the rules.

        Snapping alone would put nearly all of them on the faces of a mixture.
        """
        points = points.copy()
        for region in self.regions:
            anchors = self._anchors(region)
            rows = (first + np.arange(len(points[::2]))) % len(anchors)
            points[::2, self._axes(region)] = anchors[rows]
        return points

    def drawn(self, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """`points`, (k, actions), with those under rules drawn evenly from what is allowed."""
        points = points.copy()
        for region in self.regions:
            own = np.isin(region.names, list(self.domains))
            points[:, self._axes(region)] = region.points(region.drawn(len(points), rng))[:, own]
        return self.snap(points)

    @cached_property
    def exchanges(self) -> np.ndarray:
        """Directions, (k, actions), along linear rules, which a step on one axis would leave."""
        return exchanges(self.regions, list(self.domains))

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
            count = len(domain.choices)
            cells = points[..., axis, None] * count // 1
            columns.append(cells == np.arange(count))
            if is_ranked(domain):
                columns.append(
                    ((ranks_of(domain) + 0.5) / count).take(cells.astype(int), mode="clip")
                )
        return np.concatenate(columns, axis=-1, dtype=float)

    def blocks(self) -> list[Block]:
        """What each run of `features` stands for."""
        return [*itertools.chain(*map(_blocks, self.domains, self.domains.values()))]

    @property
    def _listed(self) -> list[Region]:
        return [region for region in self.regions if region.is_listed]

    def _axes(self, region: Region) -> list[int]:
        return [list(self.domains).index(name) for name in region.names if name in self.domains]

    def _anchors(self, region: Region) -> np.ndarray:
        own = np.isin(region.names, list(self.domains))
        if own.all():
            return region.anchor_points
        return np.unique(region.anchor_points[:, own], axis=0)

    def _cells(self, name: str) -> float:
        domain, grid = self.domains[name], self._grids[name]
        return (
            len(domain.choices)
            if isinstance(domain, Categorical)
            else grid.count
            if grid
            else math.inf
        )

    def _cell(self, name: str, units: Any) -> Any:
        grid, count = self._grids[name], self._cells(name)
        return grid.cells(units) if grid else np.minimum(units * count // 1, count - 1)

    def _centres(self, name: str, cells: Any) -> Any:
        grid = self._grids[name]
        return grid.centres(cells) if grid else (cells + 0.5) / self._cells(name)

    def _narrowest(self, name: str) -> float:
        if (grid := self._grids[name]) and grid.is_log:
            return max(float(grid.centres(grid.count - 1) - grid.centres(grid.count - 2)), 1e-16)
        return 1 / self._cells(name)

    def _value(self, name: str, unit: float) -> Value:
        domain, grid = self.domains[name], self._grids[name]
        if isinstance(domain, Categorical):
            return domain.choices[min(int(unit * len(domain.choices)), len(domain.choices) - 1)]
        if grid:
            return grid.level(int(grid.cells(unit)))
        if unit in (0, 1):
            return domain.high if unit else domain.low
        if domain.log:
            value = math.exp((1 - unit) * math.log(domain.low) + unit * math.log(domain.high))
        else:
            value = domain.low + unit * (domain.high - domain.low)
        return min(max(value, domain.low), domain.high)

    def _unit(self, name: str, value: Any) -> float:
        domain = self.domains[name]
        if isinstance(domain, Categorical):
            return (domain.choices.index(value) + 0.5) / len(domain.choices)
        if grid := self._grids[name]:
            # Through the cell, so that a level gives the very coordinate that stood for it.
            place = (value - grid.low) / grid.step
            is_level = -0.5 < place < grid.count - 0.5 and abs(place - round(place)) < 1e-6
            return float(grid.centres(round(place)) if is_level else grid.units(value))
        scale = math.log if domain.log else float
        return (scale(value) - scale(domain.low)) / (scale(domain.high) - scale(domain.low))


def _blocks(name: str, domain: Domain) -> list[Block]:
    if not isinstance(domain, Categorical):
        return [Block(name, Role.NUMBER)]
    if is_ranked(domain):
        return [Block(name, Role.RANKED_LABEL, len(domain.choices)), Block(name, Role.NUMBER)]
    return [Block(name, Role.LABEL, len(domain.choices))]
