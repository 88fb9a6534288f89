"""Placing an acyclic graph in columns, so that all edges point right (Sugiyama's method)."""

from bisect import bisect_right, insort
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from graphlib import TopologicalSorter
from itertools import pairwise
from math import inf
from statistics import fmean

Edge = tuple[int, int]
Neighbours = Mapping[int, Sequence[int]]

_SWEEPS, _GAP, _SQUEEZED_GAP = 12, 11.0, 7.0


@dataclass(frozen=True)
class Placement:
    """Nodes are numbered from 0. Higher numbers are bends, where an edge passes a column.

    Attributes:
        columns: The nodes and bends of each column, from the top down.
        routes: Each edge's start, its bends and its end.
        y: The centre of each node and bend.
    """

    columns: list[list[int]]
    routes: dict[Edge, list[int]]
    y: dict[int, float]


def place(heights: Sequence[float], edges: Sequence[Edge]) -> Placement:
    rank, routes = _ranks(len(heights), edges), {}
    before, after = defaultdict(list), defaultdict(list)
    for start, end in edges:
        passed = range(rank[start] + 1, rank[end])
        bends = range(len(rank), len(rank) + len(passed))
        rank |= dict(zip(bends, passed, strict=True))
        routes[start, end] = [start, *bends, end]
        for left, right in pairwise(routes[start, end]):
            after[left].append(right)
            before[right].append(left)
    columns: list[list[int]] = [[] for _ in range(max(rank.values(), default=-1) + 1)]
    for node in sorted(rank):
        columns[rank[node]].append(node)
    columns = _untangled(columns, before, after)
    sizes = [*heights, *[0.0] * (len(rank) - len(heights))]
    y = _balanced(columns, before, after, sizes)
    _straighten(y, columns, list(routes.values()), sizes)
    return Placement(columns, routes, y)


def _ranks(count: int, edges: Sequence[Edge]) -> dict[int, int]:
    parents: dict[int, list[int]] = {node: [] for node in range(count)}
    children = defaultdict(list)
    for start, end in edges:
        parents[end].append(start)
        children[start].append(end)
    rank: dict[int, int] = {}
    for node in TopologicalSorter(parents).static_order():
        rank[node] = max((rank[parent] + 1 for parent in parents[node]), default=0)
    for node in reversed(list(rank)):
        # Moving such a node up to its children shortens more edges than it stretches.
        if len(children[node]) > len(parents[node]):
            rank[node] = min(rank[child] for child in children[node]) - 1
    return rank


def _untangled(columns: list[list[int]], before: Neighbours, after: Neighbours) -> list[list[int]]:
    """The order with the fewest crossings that sorting by neighbours' positions comes upon."""
    orders = []
    position = {node: index for column in columns for index, node in enumerate(column)}
    for sweep in range(_SWEEPS):
        ordered, neighbours = (columns[::-1], after) if sweep % 2 else (columns, before)
        for column in ordered:
            wish = {n: fmean(position[m] for m in neighbours[n] or [n]) for n in column}
            # Swapping ties now and then gets out of a rut.
            ties = reversed(column) if sweep % 4 > 1 else column
            column[:] = sorted(ties, key=wish.__getitem__)
            position |= {node: index for index, node in enumerate(column)}
        orders.append((_crossings(columns, after, position), [list(c) for c in columns]))
    return min(orders, key=lambda order: order[0])[1]


def _crossings(columns: list[list[int]], after: Neighbours, position: Mapping[int, int]) -> int:
    count = 0
    for column in columns:
        ends: list[int] = []
        for end in (p for node in column for p in sorted(position[m] for m in after[node])):
            count += len(ends) - bisect_right(ends, end)
            insort(ends, end)
    return count


def _balanced(
    columns: list[list[int]], before: Neighbours, after: Neighbours, sizes: Sequence[float]
) -> dict[int, float]:
    y: dict[int, float] = {}
    for column in columns:
        y |= _spaced(column, [0.0] * len(column), sizes)
    for sweep in range(2 * _SWEEPS):
        for column in columns[::-1] if sweep % 2 else columns:
            wishes = [fmean(y[m] for m in [*before[n], *after[n]] or [n]) for n in column]
            y |= _spaced(column, wishes, sizes)
    return y


def _straighten(
    y: dict[int, float], columns: list[list[int]], routes: list[list[int]], sizes: Sequence[float]
) -> None:
    """Make long edges level, by moving their bends as far as the neighbours allow."""
    above = {lower: upper for column in columns for upper, lower in pairwise(column)}
    below = {upper: lower for lower, upper in above.items()}

    def room(bend: int) -> tuple[float, float]:
        low = y[above[bend]] + sizes[above[bend]] / 2 + _SQUEEZED_GAP if bend in above else -inf
        return low, y[below[bend]] - sizes[
            below[bend]
        ] / 2 - _SQUEEZED_GAP if bend in below else inf

    for route in 3 * routes:
        bends = route[1:-1]
        while bends:
            (low, high), count = room(bends[0]), 1
            for top, bottom in map(room, bends[1:]):
                if max(low, top) > min(high, bottom):
                    break
                low, high, count = max(low, top), min(high, bottom), count + 1
            level, bends = bends[:count], bends[count:]
            y |= dict.fromkeys(level, min(max(fmean(y[bend] for bend in level), low), high))


def _spaced(column: list[int], wishes: list[float], sizes: Sequence[float]) -> dict[int, float]:
    """The places nearest to `wishes` that keep the order and the gaps (isotonic regression)."""
    offsets = [0.0]
    for upper, lower in pairwise(column):
        offsets.append(offsets[-1] + (sizes[upper] + sizes[lower]) / 2 + _GAP)
    blocks: list[tuple[float, int]] = []
    for wish, offset in zip(wishes, offsets, strict=False):
        mean, count = wish - offset, 1
        while blocks and blocks[-1][0] > mean:
            other, size = blocks.pop()
            mean, count = (mean * count + other * size) / (count + size), count + size
        blocks.append((mean, count))
    shifts = [mean for mean, count in blocks for _ in range(count)]
    return {n: shift + offset for n, shift, offset in zip(column, shifts, offsets, strict=False)}
