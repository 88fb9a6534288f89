"""The curves and interactions from which a regression is put together."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from itertools import combinations, permutations

import numpy as np
import torch
from torch import Tensor

from pyro_causal.data.estimation.term import Term
from pyro_causal.data.table import MOST_CATEGORIES, Column

Rows = Mapping[str, Tensor]

_MOST_LEVELS = 10
_MOST_FEATURES = 800
_MOST_CELLS, _ROWS_FOR_EACH_CELL = 128, 20


def levels_of(column: Column) -> np.ndarray | None:
    """The values of a text or few-valued column; None for a continuous one."""
    levels = column.levels
    # A short table has few values in every column, but they do not repeat.
    few = len(levels) <= min(_MOST_LEVELS, max(2, len(column.values) // 3))
    return levels if few or column.is_label else None


def is_pooled(column: Column) -> bool:
    return column.is_label and len(column.levels) > MOST_CATEGORIES


def rows_of(columns: Sequence[Column]) -> dict[str, Tensor]:
    return {column.name: torch.tensor(column.values, dtype=torch.float64) for column in columns}


def design(terms: Sequence[Term], rows: Rows) -> Tensor:
    """A constant, then the features of each term."""
    constant = torch.ones_like(next(iter(rows.values())))[:, None]
    return torch.cat([constant, *(term.of(rows) for term in terms)], dim=1)


def line(column: Column) -> Term:
    """The standardised value, or for text an indicator of each label but the first."""
    if column.is_label:
        return indicators(column.name, column.levels[1:])
    centre, spread = column.values.mean(), column.values.std() or 1.0
    return Term(1, lambda rows: ((rows[column.name] - centre) / spread)[:, None])


def pooled(column: Column, others: Sequence[Term], rows: Rows) -> tuple[Term, Term]:
    """For many labels: each one's means of the `others`, and an indicator of each.

    Shrunken indicators would leave part of the labels' confounding. The means take it up (Mundlak).
    """
    levels = torch.tensor(column.levels)
    positions = torch.searchsorted(levels, rows[column.name])
    features = design(others, rows)
    totals = features.new_zeros(len(levels), features.shape[1]).index_add(0, positions, features)
    means = totals[:, 1:] / totals[:, :1]

    def means_at(rows: Rows) -> Tensor:
        places = torch.searchsorted(levels, rows[column.name].detach().contiguous())
        return means[places.clamp(max=len(levels) - 1)]

    return Term(means.shape[1], means_at), indicators(column.name, column.levels)


def full_table(columns: Sequence[Column]) -> Term | None:
    """A feature for each combination of values, if they are categories with rows to spare.

    Numbers with more than three values do not count, since a line through them is far tighter.
    """
    tables = []
    for column in columns:
        levels = levels_of(column)
        if levels is None or (len(levels) > 3 and not column.is_label):
            return None
        tables.append(indicators(column.name, levels))
    cells = math.prod(table.width for table in tables)
    if not tables or cells > min(_MOST_CELLS, len(columns[0].values) // _ROWS_FOR_EACH_CELL):
        return None
    return reduce(Term.__mul__, tables)


def curves(columns: Sequence[Column], slopes: np.ndarray) -> list[Term]:
    """Departures from the plane with these `slopes`, as many as fit in a budget."""
    kept, room = [], _MOST_FEATURES
    for term in _simplest_first(columns, slopes):
        if 0 < term.width <= room:
            kept.append(term)
            room -= term.width
    return kept


def _simplest_first(columns: Sequence[Column], slopes: np.ndarray) -> Iterator[Term]:
    lines = {column: line(column) for column in columns}
    levels = {column: levels_of(column) for column in columns}
    smooth = [column for column in columns if levels[column] is None]
    few = {c: cells(c, found) for c, found in levels.items() if found is not None}
    squares = {column: lines[column] * lines[column] for column in smooth}
    bends = {column: term for column, term in few.items() if term.width > lines[column].width}
    bends |= {column: steps(column, 6) for column in smooth}

    yield from squares.values()
    yield from bends.values()
    yield from (lines[a] * lines[b] for a, b in combinations(columns, 2))
    if len(columns) > 1:
        yield from _along_the_plane(columns, slopes)
    yield from (squares[column] * lines[column] for column in smooth)
    yield from (steps(column, 14) for column in smooth)
    for a, b in permutations(columns, 2):
        if a in squares:
            yield squares[a] * lines[b]
    for a, b in permutations(columns, 2):
        if a in bends:
            yield bends[a] * lines[b]
    yield from (lines[a] * lines[b] * lines[c] for a, b, c in combinations(columns, 3))
    yield from (steps(column, 30) for column in smooth)
    patches = {column: _bumps(column, 5) for column in smooth} | few
    yield from (patches[a] * patches[b] for a, b in combinations(columns, 2))
    if len(columns) > 2:
        yield _blobs(columns, 64)
    yield from (_bumps(a, 9) * _bumps(b, 9) for a, b in combinations(smooth, 2))


def indicators(name: str, levels: np.ndarray) -> Term:
    values = torch.tensor(levels)
    return Term(len(levels), lambda rows: (rows[name][:, None] == values).double())


def cells(column: Column, levels: np.ndarray) -> Term:
    """A feature for each level after the first. Numbers between two levels interpolate."""
    if column.is_label:
        return line(column)
    starts, gaps = torch.tensor(levels[:-1]), torch.tensor(np.diff(levels))
    return Term(len(gaps), lambda rows: ((rows[column.name][:, None] - starts) / gaps).clamp(0, 1))


def steps(column: Column, count: int) -> Term:
    """Smooth steps, closer together where the data are dense."""
    ranks = np.linspace(0.002, 0.998, count)
    quantiles = np.quantile(column.values, ranks)
    places = 0.75 * quantiles + 0.25 * np.linspace(column.values.min(), column.values.max(), count)
    centres = torch.tensor(places)
    widths = torch.tensor(1.5 * np.gradient(places)).clamp(min=1e-300)
    return Term(count, lambda rows: ((rows[column.name][:, None] - centres) / widths).tanh())


def _bumps(column: Column, count: int) -> Term:
    low, high = np.quantile(column.values, [0.002, 0.998])
    centres = torch.tensor(np.linspace(low, high, count))
    width = 1.5 * (high - low) / (count - 1) or 1.0
    return Term(
        count, lambda rows: (-(((rows[column.name][:, None] - centres) / width) ** 2)).exp()
    )


def _along_the_plane(columns: Sequence[Column], slopes: np.ndarray) -> Iterator[Term]:
    """Curves of the linear prediction, which capture links such as the logistic."""
    lines, direction = [line(column) for column in columns], torch.tensor(slopes)

    def score(rows: Rows) -> Rows:
        return {"score": design(lines, rows)[:, 1:] @ direction}

    def of_score(term: Term) -> Term:
        return Term(term.width, lambda rows: term.of(score(rows)))

    scores = Column("score", score(rows_of(columns))["score"].numpy())
    if levels_of(scores) is None:
        yield from (of_score(steps(scores, count)) for count in (6, 14))


def _blobs(columns: Sequence[Column], count: int) -> Term:
    """Wide bumps in all the inputs at once, around evenly spaced rows."""
    lines = [line(column) for column in columns]
    points = design(lines, rows_of(columns))
    centres = points[np.linspace(0, len(points) - 1, count).astype(int)]

    def blobs(rows: Rows) -> Tensor:
        at = design(lines, rows)
        distances = at.square().sum(1, keepdim=True) - 2 * at @ centres.T + centres.square().sum(1)
        return (-distances / (2 * len(columns))).exp()

    return Term(count, blobs)
