"""Functions of a context and a setting that are linear in features of each, as saved policies."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

from pyro_causal.data.estimation.features import levels_of
from pyro_causal.data.estimation.selection import FREE, Selection
from pyro_causal.data.table import Column
from pyro_causal.graph.scope import Stage, in_order
from pyro_causal.mechanisms.encoding import Encoder
from pyro_causal.policies.features import Axis, Labels, Quantity
from pyro_causal.policies.merit import Merit, Penalty
from pyro_causal.policies.network import Curve, Input, Network, Node
from pyro_causal.policies.rules import Constant, Maximum, Rule
from pyro_causal.policies.surface import Bumps, Surface
from pyro_causal.problem.domains import Categorical
from pyro_causal.search.offline.menu import Codes, Menu

_SCALE = math.sqrt(12)
_WIDEST_PRODUCT, _MOST_FEATURES = 12, 500
_ROWS_TO_PROJECT, _ROWS_AT_ONCE = 3000, 4096
# A projection takes in what explains about a hundredth of its target, and ignores its last tenth.
_LEAST_SHARE, _IGNORED_SHARE = 0.01, 0.1
_STIFFNESS = 1e9
# The rows that a saved policy keeps, to fill a gap from. Acting takes time for each.
_ROWS_KEPT, _ROWS_KEPT_FOR_GAPS = 48, 300


@dataclass(frozen=True, eq=False)
class Block:
    """Features of the scores at `places`: themselves, products with `partners`, or bells.

    Attributes:
        rank: Lower ones are simpler.
        direction: If given, the bells lie along this weighted sum of the scores.
    """

    names: frozenset[str]
    rank: int
    places: np.ndarray
    partners: np.ndarray | None = None
    centres: np.ndarray | None = None
    length: float = 1.0
    direction: np.ndarray | None = None

    @property
    def width(self) -> int:
        return len(self.places if self.centres is None else self.centres)

    def at(self, scores: np.ndarray) -> np.ndarray:
        own = scores[:, self.places]
        own = own if self.direction is None else own @ self.direction[:, None]
        if self.centres is not None:
            squares = np.square(own[:, None] - self.centres).sum(2)
            return np.asarray(np.exp(-0.5 * np.minimum(squares / self.length**2, 400.0)))
        return own if self.partners is None else own * scores[:, self.partners]


class Basis:
    """Blocks of features of `columns`, centred. Only those of `contexts` can enter a policy.

    Attributes:
        scores: The standardised columns, and an indicator for each label. A gap has the value
            that the other contexts lead one to expect.
    """

    def __init__(
        self,
        columns: Sequence[Column],
        contexts: Collection[str],
        weights: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        self.columns, self.contexts = {c.name: c for c in columns}, frozenset(contexts)
        self.codings = {column.name: _coding(column) for column in columns}
        ends = np.cumsum([0, *(coding.width for coding in self.codings.values())])
        self.places = {n: np.arange(*ends[i : i + 2]) for i, n in enumerate(self.codings)}
        features = [_features(column, self.codings[column.name]) for column in columns]
        self.features = np.hstack([np.empty((len(weights), 0)), *features])
        self.factors, self.origins = np.ones(ends[-1]), np.zeros(ends[-1])
        for name, coding in self.codings.items():
            if isinstance(coding, Quantity):
                self.factors[self.places[name]], self.origins[self.places[name]] = _SCALE, 0.5
        self.scores = (self.features - self.origins) * self.factors
        self._fill_gaps()
        self.order = rng.permutation(len(weights))
        self.blocks = _within_budget(sorted(self._blocks(), key=lambda block: block.rank))
        self._shares = weights / weights.sum()
        self.means = {block: self._shares @ block.at(self.scores) for block in self.blocks}

    def at(self, block: Block, rows: np.ndarray) -> np.ndarray:
        return np.asarray(block.at(self.scores[rows]) - self.means[block])

    def along(self, lines: Mapping[Block, np.ndarray]) -> Block:
        """Bells along the sum of contexts that varies most under the slopes of these `lines`."""
        places, slopes = np.concatenate([b.places for b in lines]), np.vstack([*lines.values()])
        scores = self.scores[self.order[:_ROWS_TO_PROJECT]][:, places]
        spreads = slopes.T @ np.cov(scores.T) @ slopes
        direction = slopes @ np.linalg.eigh(spreads)[1][:, -1]
        low, high = np.quantile(scores @ direction, [0.01, 0.99])
        centres, names = (
            np.linspace(low, high, 6)[:, None],
            frozenset().union(*(b.names for b in lines)),
        )
        block = Block(names, 1, places, None, centres, (high - low) / 5 or 1.0, direction)
        self.means[block] = self._shares @ block.at(self.scores)
        return block

    def projection(self, values: np.ndarray, codes: Codes, rows: np.ndarray) -> "Form":
        """The mean of `values`, (rows, codes), given the contexts."""
        rows, values = rows[:_ROWS_TO_PROJECT], values[:_ROWS_TO_PROJECT]
        varies, blocks = values.std(0) > 1e-12, [b for b in self.blocks if b.names <= self.contexts]
        if not blocks or not varies.any():
            return Form(self, codes, values.mean(0))
        table = np.column_stack([np.ones(len(rows)), *(self.at(b, rows) for b in blocks)])
        own = values[:, varies]
        both = np.column_stack([table, (own - own.mean(0)) / own.std(0)])
        products = both.T @ both
        products[-own.shape[1] :, -own.shape[1] :] += (
            _IGNORED_SHARE * len(rows) * np.eye(len(own.T))
        )
        widths, least = [b.width for b in blocks], max(2.0, _LEAST_SHARE * len(rows))
        penalties = Selection(products, len(rows), 1, widths, least).penalties()
        chosen = [blocks[position] for position in penalties]
        table = np.column_stack([np.ones(len(rows)), *(self.at(b, rows) for b in chosen)])
        ridge = np.repeat([FREE, *penalties.values()], [1, *(b.width for b in chosen)])
        solved = np.linalg.solve(table.T @ table + np.diag(ridge), table.T @ values)
        parts = np.split(solved, np.cumsum([1, *(b.width for b in chosen)]))
        return Form(self, codes, solved[0], dict(zip(chosen, parts[1:], strict=False)))

    def _fill_gaps(self) -> None:
        gaps = np.isnan(self.scores)
        if not gaps.any():
            return
        means = np.nanmean(self.scores, axis=0)
        offsets = np.where(gaps, 0.0, self.scores - means)
        narrow = [p for n, p in self.places.items() if n in self.contexts and len(p) <= 50]
        usable = np.isin(np.arange(len(means)), np.concatenate([[], *narrow]))
        for name, places in self.places.items():
            missing, others = self.columns[name].gaps, usable.copy()
            if missing.any():
                others[places] = False
                known = offsets[~missing][:, others]
                precision = known.T @ known + 10 * np.eye(others.sum())
                slopes = np.linalg.solve(precision, known.T @ offsets[~missing][:, places])
                guesses = means[places] + offsets[missing][:, others] @ slopes
                self.scores[np.ix_(missing, places)] = guesses

    def _blocks(self) -> Iterator[Block]:
        smooth = [name for name, column in self.columns.items() if levels_of(column) is None]
        for name, places in self.places.items():
            yield Block(frozenset([name]), 0, places)
            levels = levels_of(self.columns[name])
            if not self.columns[name].is_label and (levels is None or len(levels) > 2):
                yield Block(frozenset([name]), 1, places, places)
                if name in self.contexts and (levels is None or len(levels) > 3):
                    yield self._bells([name], 6, 1)
                if name in self.contexts and levels is None:
                    yield self._bells([name], 14, 3)
        for first, second in combinations(sorted(self.contexts), 2):
            left, right = (p.ravel() for p in np.meshgrid(self.places[first], self.places[second]))
            if len(left) <= _WIDEST_PRODUCT:
                yield Block(frozenset([first, second]), 2, left, right)
            if first in smooth and second in smooth:
                yield self._bells([first, second], 5, 4)

    def _bells(self, names: Sequence[str], count: int, rank: int) -> Block:
        places = np.concatenate([self.places[name] for name in names])
        low, high = np.quantile(self.scores[:, places], [0.01, 0.99], axis=0)
        axes = np.meshgrid(*np.linspace(low, high, count).T)
        centres = np.column_stack([axis.ravel() for axis in axes])
        length = float((high - low).mean()) / (count - 1) or 1.0
        return Block(frozenset(names), rank, places, None, centres, length)


def _within_budget(blocks: Sequence[Block]) -> list[Block]:
    curved = np.cumsum([block.width * bool(block.rank) for block in blocks])
    return [block for block, used in zip(blocks, curved, strict=True) if used <= _MOST_FEATURES]


def _coding(column: Column) -> Quantity | Labels:
    if column.is_label:
        return Labels(column.labels or tuple(column.levels.tolist()))
    encoder = Encoder.of_numbers(column.values[~column.gaps])
    return Quantity(encoder.centre, encoder.spread)


def _features(column: Column, coding: Quantity | Labels) -> np.ndarray:
    if isinstance(coding, Quantity):
        return coding.features(column.values.tolist())
    numbers = np.arange(coding.width) if column.labels else np.array(coding.labels)
    return np.where(column.gaps[:, None], np.nan, column.values[:, None] == numbers)


@dataclass(frozen=True, eq=False)
class Form:
    """The sum over the codes of each times its slope, which is `constant` plus blocks' features
    times their `weights`, (width, codes)."""

    basis: Basis
    codes: Codes
    constant: np.ndarray
    weights: Mapping[Block, np.ndarray] = field(default_factory=dict)

    @property
    def names(self) -> frozenset[str]:
        return frozenset().union(*(block.names for block in self.weights))

    def slopes(self, rows: np.ndarray) -> np.ndarray:
        start = np.tile(self.constant, (len(rows), 1))
        return sum((self.basis.at(block, rows) @ own for block, own in self.weights.items()), start)

    def table(self, rows: np.ndarray) -> np.ndarray:
        """Its values, (rows, settings)."""
        return np.asarray(self.slopes(rows) @ self.codes.of_settings().T)

    def plus(self, other: "Form", factor: float = 1.0) -> "Form":
        weights = dict(self.weights)
        for block, own in other.weights.items() if factor else ():
            weights[block] = weights.get(block, 0.0) + factor * own
        return Form(self.basis, self.codes, self.constant + factor * other.constant, weights)

    def network(self, names: Sequence[str]) -> Network:
        """The same function, of the features of the contexts `names` and then of the actions."""
        basis, own_codes = self.basis, self.codes.by_level.shape[1]
        is_used = np.count_nonzero(np.vstack([self.constant, *self.weights.values()]), axis=0)
        pairs = [(a, b, own_codes + i) for i, (a, b) in enumerate(self.codes.pairs)]
        pairs = [pair for pair in pairs if is_used[pair[2]]]
        # Acting takes time for each pair of codes.
        used = sorted({0, *np.flatnonzero(is_used[:own_codes]), *(c for p in pairs for c in p[:2])})
        count = len(used)
        places = np.concatenate([basis.places[name] for name in names])
        slopes = np.zeros((len(basis.factors), count))
        level = self.constant - sum(basis.means[b] @ own for b, own in self.weights.items())
        curved = {block: own[:, used] for block, own in self.weights.items() if block.rank}
        for block in self.weights.keys() - curved.keys():
            slopes[block.places] += self.weights[block][:, used]
        reader, reads = _coordinates([*curved], len(basis.factors))

        def scores_times(matrix: np.ndarray, offset: np.ndarray | float = 0.0) -> Input:
            scaled = (basis.factors[:, None] * matrix)[places]
            return _input(0, scaled, offset - basis.origins[places] @ scaled)

        inputs = (
            _input(len(places), self.codes.by_level[:, used], np.zeros(count)),
            scores_times(slopes, level[used]),
            scores_times(reader),
        )
        bent = [code for code in range(count) if any(own[:, code].any() for own in curved.values())]
        nodes = [
            _node(
                [2],
                [
                    _curve(b, w[:, code], reads[b], len(reader.T))
                    for b, w in curved.items()
                    if w[:, code].any()
                ],
            )
            for code in bent
        ]
        square = np.zeros((2 * count + len(bent),) * 2)
        square[range(count), range(count, 2 * count)] = 1.0
        square[bent, range(2 * count, len(square))] = 1.0
        for first, second, code in pairs:
            square[used.index(first), used.index(second)] = level[code]
        last = _node([0, 1, *range(3, 3 + len(bent))], [_quadratic(square)])
        return Network(inputs, (*nodes, last), np.ones(1))


def _input(start: int, matrix: np.ndarray, offset: np.ndarray) -> Input:
    return Input(start, False, matrix, offset, None, np.zeros(len(offset)), np.ones(len(offset)))


def _node(reads: Sequence[int], curves: Sequence[Curve]) -> Node:
    return Node(tuple(reads), tuple(curves), np.zeros(1), None)


def _quadratic(square: np.ndarray) -> Curve:
    size = len(square)
    return Curve(0.0, np.zeros(size), square, np.ones(size), np.zeros((1, size)), np.zeros(1))


def _coordinates(blocks: Sequence[Block], size: int) -> tuple[np.ndarray, dict[Block, np.ndarray]]:
    """The matrix from the scores to all that `blocks` read, and each one's positions in that."""
    plain = {
        b: np.append(b.places, [] if b.partners is None else b.partners).astype(int)
        for b in blocks
        if b.direction is None
    }
    read = np.unique(np.concatenate([[0], *plain.values()]))
    matrix, reads = (
        np.eye(size)[:, read],
        {b: np.searchsorted(read, own) for b, own in plain.items()},
    )
    for block in blocks:
        if block.direction is not None:
            reads[block] = np.array([len(matrix.T)])
            matrix = np.column_stack([matrix, np.bincount(block.places, block.direction, size)])
    return matrix, reads


def _curve(block: Block, weights: np.ndarray, own: np.ndarray, size: int) -> Curve:
    square = np.zeros((size, size))
    if block.partners is not None:
        square[tuple(own.reshape(2, -1))] = weights
        return _quadratic(square)
    # Along the other inputs, the bells are flat.
    lengths, centres = np.full(size, 1e30), np.zeros((block.width, size))
    lengths[own], centres[:, own] = block.length, block.centres
    return Curve(0.0, np.zeros(size), square, lengths, centres, weights)


@dataclass(frozen=True, eq=False)
class FormPolicy:
    """The setting with the greatest `reward`, among those at which no barrier is above zero."""

    reward: Form
    barriers: tuple[Form, ...] = ()

    @property
    def contexts(self) -> tuple[str, ...]:
        return in_order(self.reward.names.union(*(form.names for form in self.barriers)))

    def penalties(self, rows: np.ndarray) -> np.ndarray | float:
        return sum(_STIFFNESS * np.square(form.table(rows).clip(0)) for form in self.barriers)

    def picks(self, rows: np.ndarray) -> np.ndarray:
        parts = np.split(rows, range(_ROWS_AT_ONCE, len(rows), _ROWS_AT_ONCE))
        return np.concatenate([(self.reward.table(p) - self.penalties(p)).argmax(1) for p in parts])

    def rule(self) -> Rule:
        """As numbers that can be saved. It tries each setting, and climbs no further."""
        basis, menu, names = self.reward.basis, self.reward.codes.menu, self.contexts
        if not names:
            return constant_rule(menu, int(self.picks(np.arange(1))[0]))
        sizes = np.array([len(levels) for levels in menu.levels.values()])
        met = self._met()
        centres = np.pad(met, ((0, 0), (0, sizes.sum())))

        def surface(form: Form, centres: np.ndarray) -> Surface:
            bumps = Bumps("RBF", np.ones(1), None, centres, np.zeros(len(centres)))
            return Surface(0.0, (bumps, form.network(names)))

        penalties = (Penalty(surface(form, centres[:1]), 0.0, _STIFFNESS) for form in self.barriers)
        starts = (menu.positions + 0.5) / sizes
        return Maximum(
            Stage(tuple(menu.levels), names, ()),
            inputs=tuple(basis.codings[name] for name in names),
            axes=tuple(Axis(Categorical(levels)) for levels in menu.levels.values()),
            merit=Merit(surface(self.reward, centres), tuple(penalties), None),
            starts=starts,
            taken=starts[:1].repeat(len(met), axis=0),
            radius=0.0,
            rounds=0,
        )

    def _met(self) -> np.ndarray:
        """The features of some rows, with those at which a number is least or greatest."""
        basis, names = self.reward.basis, self.contexts
        places = np.concatenate([basis.places[name] for name in names])
        gaps = np.count_nonzero([basis.columns[name].gaps for name in names], axis=0) > 0
        rows = basis.order[gaps[basis.order].argsort(kind="stable")]
        numbers = basis.scores[
            :, [basis.places[n][0] for n in names if not basis.columns[n].is_label]
        ]
        kept = rows[: _ROWS_KEPT_FOR_GAPS if gaps.any() else _ROWS_KEPT]
        kept = np.unique(np.concatenate([kept, numbers.argmin(0), numbers.argmax(0)]))
        return np.asarray((basis.scores[kept] / basis.factors + basis.origins)[:, places])


def constant_rule(menu: Menu, pick: int) -> Constant:
    setting = menu.setting(pick)
    return Constant(Stage(tuple(setting), (), ()), tuple(setting.values()))
