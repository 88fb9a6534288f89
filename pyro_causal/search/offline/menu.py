"""The settings among which a policy from observations chooses, and features of them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, product
from typing import Any

import numpy as np
import torch

from pyro_causal.acquisition.space import ActionSpace
from pyro_causal.data.estimation.crossfit import Values
from pyro_causal.data.estimation.features import cells, indicators, levels_of, line, steps
from pyro_causal.data.estimation.term import Term
from pyro_causal.data.table import Column
from pyro_causal.problem.domains import Categorical, Domain, as_choice, holds
from pyro_causal.problem.problem import Problem
from pyro_causal.problem.region import broken_rules
from pyro_causal.problem.values import Value

_DOSES, _FEWEST_DOSES, _MOST_SETTINGS = 41, 7, 500
_FEWEST_ROWS_AT_A_LEVEL, _TAIL = 5, 0.005
_WIDEST_PAIR, _MOST_MOVED = 100, 120


def on_its_scale(column: Column, domain: Domain) -> Column:
    """An action's column as the regressions should see it."""
    if isinstance(domain, Categorical):
        is_many = levels_of(column) is None and {*column.levels} <= {*domain.choices}
        return replace(column, is_nominal=True) if is_many else column
    is_log = getattr(domain, "log", False) and np.nanmin(column.values) > 0
    return _Logarithm(column.name, np.log(column.values)) if is_log else column


class _Logarithm(Column):
    """Its values are the logarithms of an action's levels."""


def as_stored(column: Column, cells: Sequence[Any]) -> np.ndarray:
    """Values from elsewhere as `column` would hold them, or NaN where it cannot."""
    if column.labels:
        positions = {label: position for position, label in enumerate(column.labels)}
        return np.array([positions.get(str(cell), np.nan) for cell in cells], float)
    numbers = np.array([c if isinstance(c, int | float) else np.nan for c in cells], float)
    return np.log(numbers.clip(1e-300)) if isinstance(column, _Logarithm) else numbers


class Menu:
    """Settings of `columns` that the problem allows, at levels that the data show.

    Attributes:
        levels, numbers: Each action's levels, and the same as its column holds them.
        positions: Each setting's places in those, (settings, actions).
    """

    def __init__(
        self, columns: Sequence[Column], problem: Problem, rng: np.random.Generator
    ) -> None:
        self.columns = columns
        count = int(np.clip(_MOST_SETTINGS ** (1 / len(columns)), _FEWEST_DOSES, _DOSES))
        offers = [_offers(column, problem.actions[column.name], count) for column in columns]
        self.levels = {c.name: list(own) for c, own in zip(columns, offers, strict=True)}
        self.numbers = {
            c.name: np.array([*own.values()]) for c, own in zip(columns, offers, strict=True)
        }
        sizes = [len(own) for own in offers]
        if math.prod(sizes) <= _MOST_SETTINGS:
            self.positions = np.indices(sizes).reshape(len(sizes), -1).T
        else:
            # Too many to list, so those nearest to some rows are tried.
            rows = rng.permutation(len(columns[0].values))[:_MOST_SETTINGS]
            gaps = [abs(c.values[rows, None] - self.numbers[c.name]) for c in columns]
            self.positions = np.unique(np.column_stack([gap.argmin(1) for gap in gaps]), axis=0)
        if len(self) and (space := ActionSpace.of(problem, self.levels)).regions:
            self._obey(space, rng)

    def _obey(self, space: ActionSpace, rng: np.random.Generator) -> None:
        """Few of a grid's settings meet an equality, so some are moved to where the rules hold."""
        settings = [self.setting(pick) for pick in range(len(self))]
        self.keep([not broken_rules(space.regions, setting) for setting in settings])
        if len(self) >= _MOST_MOVED:
            return
        rows = rng.permutation(len(self.columns[0].values))[:_MOST_MOVED]
        nearest = [abs(c.values[rows, None] - self.numbers[c.name]).argmin(1) for c in self.columns]
        found = [*self.positions]
        for places in np.unique(np.column_stack(nearest), axis=0):
            start = {n: own[p] for (n, own), p in zip(self.levels.items(), places, strict=True)}
            moved = space.setting(space.points([start])[0])
            news = [c for c in self.columns if moved[c.name] not in self.levels[c.name]]
            numbers = {c: as_stored(c, [moved[c.name]])[0] for c in news}
            if all(
                levels_of(c) is None and c.levels[0] <= numbers[c] <= c.levels[-1] for c in news
            ):
                for column, number in numbers.items():
                    self.levels[column.name].append(moved[column.name])
                    self.numbers[column.name] = np.append(self.numbers[column.name], number)
                found.append([own.index(moved[name]) for name, own in self.levels.items()])
        self.positions = np.unique(np.array(found, int).reshape(-1, len(self.columns)), axis=0)

    def __len__(self) -> int:
        return len(self.positions)

    def keep(self, is_kept: Sequence[bool] | np.ndarray) -> None:
        self.positions = self.positions[np.array(is_kept, dtype=bool)]

    def setting(self, pick: int) -> dict[str, Value]:
        places = zip(self.levels.items(), self.positions[pick], strict=True)
        return {name: levels[place] for (name, levels), place in places}

    def numbers_at(self, picks: np.ndarray) -> dict[str, np.ndarray]:
        places = zip(self.numbers.items(), self.positions[picks].T, strict=True)
        return {name: numbers[place] for (name, numbers), place in places}


def _offers(column: Column, domain: Domain, count: int) -> dict[Value, float]:
    """Levels within both the domain and the data, each with its number in the column."""
    is_log = isinstance(column, _Logarithm)
    scale, unscale = (math.log, math.exp) if is_log else (float, float)
    if (taken := levels_of(column)) is not None:
        seen = [n for n in taken if column.matches(n).sum() >= _FEWEST_ROWS_AT_A_LEVEL]
        values = [
            column.labels[int(n)] if column.labels else float(f"{unscale(n):.14g}") for n in seen
        ]
        levels = [_as_level(value, column.name, domain) for value in values]
        return {level: n for level, n in zip(levels, seen, strict=True) if holds(domain, level)}
    low, high = map(unscale, np.quantile(column.values, [_TAIL, 1 - _TAIL]))
    if isinstance(domain, Categorical):
        choices: Any = domain.choices
        return {choice: scale(choice) for choice in choices if low <= choice <= high}
    if (low := max(low, domain.low)) > (high := min(high, domain.high)):
        return {}
    space = ActionSpace({column.name: domain})
    ends = space.points([{column.name: low}, {column.name: high}])
    doses: Any = [
        space.values(p)[column.name] for p in space.snap(np.linspace(ends[0], ends[1], count))
    ]
    # The digits that the grid cannot tell apart would only look precise.
    gaps = np.abs(np.gradient(doses)).clip(1e-300)
    tidy = [round(d, 1 - math.floor(math.log10(gap))) for d, gap in zip(doses, gaps, strict=True)]
    doses = [new if holds(domain, new) else old for old, new in zip(doses, tidy, strict=True)]
    return {dose: scale(dose) for dose in doses}


def _as_level(value: Any, name: str, domain: Domain) -> Value:
    if isinstance(domain, Categorical):
        return {str(choice): choice for choice in domain.choices}.get(
            value, as_choice(domain, value)
        )
    space = ActionSpace({name: domain})
    level: Any = space.values(space.snap(space.points([{name: value}]))[0])[name]
    return type(level)(value) if math.isclose(level, value, abs_tol=1e-12) else math.nan


@dataclass(frozen=True, eq=False)
class Codes:
    """Features of a setting: some of each action alone, then the products of `pairs` of those.

    Attributes:
        by_level: The former for each level of each action in turn, (levels, features). Those of
            a setting are the sums over its levels.
    """

    menu: Menu
    by_level: np.ndarray
    pairs: Sequence[tuple[int, int]] = ()

    def of_settings(self) -> np.ndarray:
        starts = np.cumsum([0, *map(len, self.menu.levels.values())])[:-1]
        return self.with_pairs(self.by_level[self.menu.positions + starts].sum(1))

    def with_pairs(self, own: np.ndarray) -> np.ndarray:
        return np.column_stack([own, *(own[:, a] * own[:, b] for a, b in self.pairs)])

    @classmethod
    def of_action(cls, menu: Menu, name: str, table: np.ndarray) -> "Codes":
        """With a row of `table` for each level of one action."""
        blocks = [
            table if each == name else np.zeros((len(levels), table.shape[1]))
            for each, levels in menu.levels.items()
        ]
        return cls(menu, np.vstack(blocks))


class Responses:
    """The shapes that an outcome's response to the actions may have.

    Attributes:
        blocks: Positions among the codes, by degree: lines, squares, bends, finer bends, and
            products of two actions.
    """

    def __init__(self, menu: Menu) -> None:
        self._terms: list[tuple[str, Term]] = []
        self.blocks: list[list[np.ndarray]] = [[], [], [], [], []]
        width = 0
        for column in menu.columns:
            for degree, term in _terms_of(column).items():
                self._terms.append((column.name, term))
                self.blocks[degree].append(np.arange(width, width := width + term.width))
        pairs: list[tuple[int, int]] = []
        for first, second in combinations(self.blocks[0], 2):
            if len(first) * len(second) <= _WIDEST_PAIR:
                pairs += product(first, second)
                self.blocks[4].append(np.arange(width, width := width + len(first) * len(second)))
        tables = [self._own({name: numbers}) for name, numbers in menu.numbers.items()]
        self.codes = Codes(menu, np.vstack(tables), pairs)

    def at(self, values: Values) -> np.ndarray:
        return self.codes.with_pairs(self._own(values))

    def _own(self, values: Values) -> np.ndarray:
        rows, count = (
            {n: torch.tensor(v) for n, v in values.items()},
            len(next(iter(values.values()))),
        )
        return np.hstack(
            [
                t.of(rows).numpy() if n in rows else np.zeros((count, t.width))
                for n, t in self._terms
            ]
        )


def _terms_of(column: Column) -> Mapping[int, Term]:
    straight, levels = line(column), levels_of(column)
    if levels is None:
        return dict(enumerate([straight, straight * straight, steps(column, 6), steps(column, 14)]))
    if len(levels) <= 4 or column.is_label:
        # With a code for every level, shrinkage treats them all alike.
        return {0: indicators(column.name, levels[1:] if len(levels) == 2 else levels)}
    return {0: straight, 1: straight * straight, 2: cells(column, levels)}
