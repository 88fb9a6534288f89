"""The levels that rules allow, and the way from any levels to allowed ones nearby.

Linear rules are met by projection. The others are met by stepping back towards levels that are
known to be allowed. Saved policies call `obeying`, so what it computes must never change.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pyro_causal.checks import listing
from pyro_causal.errors import CausalError
from pyro_causal.problem.domains import Categorical, Domain, Real, grid_of, text_choices
from pyro_causal.problem.rules import ROUNDING, Rule
from pyro_causal.problem.values import Value
from pyro_causal.wording import levels_words

MOST_RULES = 100
# A discrete region is checked whole up to the first number of settings, and kept whole up to the
# second number of allowed ones.
_MOST_CHECKED, _MOST_LISTED = 200_000, 4096
_INNER_ANCHORS, _OUTER_ANCHORS = 128, 64
# A line is searched in so many sections, so many times over.
_SECTIONS, _DEPTH = 8, 4
_WALK, _GENERATIONS, _MOST_POOLS, _MOST_EXCHANGES, _MOST_EDGES = 40, 40, 512, 56, 8
# How far inside an inequality a projection aims, relative to its terms: enough for it to hold
# without any tolerance, and for a strict one to hold visibly.
_INSIDE = {"==": 0.0, "<=": ROUNDING / 100, "<": 1e-6}

Rows = Sequence[Mapping[str, Value]]


class _Column:
    """One action's levels as numbers, and as coordinates from 0 to 1."""

    def __init__(self, domain: Domain) -> None:
        self.domain, self.grid = domain, grid_of(domain)
        self.is_label = bool(text_choices({"": domain}))
        self.is_log = not isinstance(domain, Categorical) and bool(domain.log)
        if isinstance(domain, Categorical):
            choices = range(len(domain.choices)) if self.is_label else domain.choices
            self._choices = np.array(choices, dtype=float)
            self._sorted = np.sort(self._choices)
            self.count, self.low, self.high = float(len(choices)), *self._sorted[[0, -1]]
        else:
            self.count = self.grid.count if self.grid else math.inf
            self.low = domain.low
            self.high = self.grid.level(self.grid.count - 1) if self.grid else domain.high

    def number(self, level: Any) -> float:
        """NaN if it is unknown."""
        if self.is_label and isinstance(self.domain, Categorical):
            return self.domain.choices.index(level) if level in self.domain.choices else math.nan
        return float(level) if isinstance(level, int | float) else math.nan

    def level(self, number: float) -> Value:
        if isinstance(self.domain, Categorical):
            return self.domain.choices[int(np.abs(self._choices - number).argmin())]
        return self.grid.level(int(self.grid.nearest(number))) if self.grid else float(number)

    def numbers(self, units: np.ndarray) -> np.ndarray:
        units = units.clip(0, 1)
        if isinstance(self.domain, Categorical):
            return np.asarray(self._choices.take((units * self.count).astype(int), mode="clip"))
        if self.grid:
            return self._on_the_grid(self.grid.cells(units))
        if not self.is_log:
            return np.where(units < 1, self.low + units * (self.high - self.low), self.high)
        numbers = np.exp((1 - units) * math.log(self.low) + units * math.log(self.high))
        return np.where(units % 1, numbers, np.where(units, self.high, self.low))

    def units(self, numbers: np.ndarray) -> np.ndarray:
        if isinstance(self.domain, Categorical):
            return np.asarray(np.abs(numbers[:, None] - self._choices).argmin(1) + 0.5) / self.count
        if self.grid:
            return np.asarray(self.grid.centres(self.grid.nearest(numbers)))
        scale: Any = np.log if self.is_log else np.asarray
        low, high = scale(self.low), scale(self.high)
        return np.asarray((scale(numbers.clip(self.low, self.high)) - low) / (high - low))

    def nearest(self, numbers: np.ndarray, steps: int = 0) -> np.ndarray:
        """The nearest levels, or those that lie some `steps` above them."""
        if isinstance(self.domain, Categorical):
            places = np.abs(numbers[:, None] - self._sorted).argmin(1)
            return np.asarray(self._sorted.take(places + steps, mode="clip"))
        if self.grid:
            return self._on_the_grid((self.grid.nearest(numbers) + steps).clip(0, self.count - 1))
        return numbers.clip(self.low, self.high)

    def tidied(self, numbers: np.ndarray) -> np.ndarray:
        """Without the traces of rounding: 0.1, and not 0.10000000000003."""
        if self.count < math.inf:
            return numbers
        sizes = np.abs(numbers) if self.is_log else np.array(max(abs(self.low), abs(self.high)))
        factors = 10.0 ** (7 - np.floor(np.log10(sizes))).clip(-300, 300)
        for short in (np.rint(numbers * factors) / factors + 0.0, self.low, self.high):
            numbers = np.where(np.abs(numbers - short) < ROUNDING / 4 * sizes, short, numbers)
        return numbers.clip(self.low, self.high)

    def _on_the_grid(self, cells: np.ndarray) -> np.ndarray:
        assert self.grid
        numbers, size = self.low + cells * self.grid.step, max(abs(self.low), abs(self.high))
        if isinstance(self.domain, Real):
            return np.asarray(numbers.round(min(300, 14 - math.floor(math.log10(size)))))
        return np.asarray(numbers, dtype=float)


@dataclass(frozen=True, eq=False)
class Region:
    """The allowed levels of some actions that rules tie together.

    Attributes:
        anchors: Allowed levels, (k, actions), spread over the region. A label is its position.
        is_listed: There are no others.
    """

    names: tuple[str, ...]
    domains: tuple[Domain, ...]
    rules: tuple[str, ...]
    anchors: np.ndarray
    is_listed: bool = False

    @cached_property
    def anchor_points(self) -> np.ndarray:
        return self.points(self.anchors)

    def points(self, table: np.ndarray) -> np.ndarray:
        return np.column_stack([c.units(x) for c, x in zip(self._columns, table.T, strict=True)])

    def levels(self, row: np.ndarray) -> dict[str, Value]:
        return {n: c.level(x) for n, c, x in zip(self.names, self._columns, row, strict=True)}

    def tidied(self, levels: Mapping[str, Any]) -> dict[str, Value]:
        """Its real ones among `levels`, without the traces of rounding."""
        real = {n: c for n, c in self._named.items() if n in levels and c.count == math.inf}
        return {name: float(c.tidied(np.array(levels[name]))) for name, c in real.items()}

    def nearest(self, levels: Mapping[str, Value]) -> np.ndarray:
        """An allowed row near `levels`."""
        row = np.array([[column.number(levels[name]) for name, column in self._named.items()]])
        return np.asarray(self._repaired(row, self._all, ~self._all)[0])

    def broken(self, levels: Mapping[str, Value], slack: float = 0.0) -> list[str]:
        """The rules that `levels` break, of those whose actions they all set."""
        row = np.array([[c.number(levels.get(n)) for n, c in self._named.items()]])
        unset = {name for name, x in zip(self.names, row[0], strict=True) if math.isnan(x)}
        whole = (rule for rule in self._rules if unset.isdisjoint(rule.names))
        return [rule.text for rule in whole if rule.excess(np.nan_to_num(row))[0] > slack]

    def drawn(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Allowed levels, (count, actions), about evenly distributed."""
        if self.is_listed:
            return self.anchors[rng.integers(len(self.anchors), size=count)]
        table = self._table(rng.random((8 * count, len(self.names))))
        kept, table = table[self._holds(table)][:count], table[:count]
        if len(kept) == count:
            return kept
        # An even distribution over the levels would ignore the low end of a logarithmic scale.
        if self._linear and not any(column.is_log for column in self._columns):
            table = np.where(self._weights.any(0), self._walked(count, rng), table)
        return np.vstack([kept, self._repaired(table, self._all, ~self._all)])[:count]

    def exchanges(self) -> np.ndarray:
        """Directions, (k, actions) in coordinates, that trade one action for another in a rule."""
        found = []
        for slopes in self._weights * self._widths:
            tied = np.flatnonzero(slopes)
            for shift in range(1, min(len(tied), 1 + _MOST_EXCHANGES // max(1, len(tied)))):
                for first, second in zip(tied, np.roll(tied, shift), strict=True):
                    found.append(move := np.zeros(len(slopes)))
                    move[[first, second]] = 1 / abs(slopes[first]), -1 / slopes[second]
                    move[first] *= np.sign(slopes[first])
                    move /= np.abs(move).max()
        moves = np.array(found).reshape(-1, len(self.names))
        return moves[np.sort(np.unique(moves, axis=0, return_index=True)[1])][:_MOST_EXCHANGES]

    def obeyed(self, names: Sequence[str], points: np.ndarray, known: Rows) -> np.ndarray:
        """As `obeying`, for points (n, names) that are shared evenly among the `known` rows."""
        is_own = np.array([name in names for name in self.names])
        axes = [names.index(name) for name in self.names if name in names]
        units = np.zeros((len(points), len(self.names)))
        units[:, is_own] = points[:, axes]
        table, is_fixed = self._table(units), np.zeros_like(is_own)
        for place, (name, column) in enumerate(self._named.items()):
            if known and name not in names and name in known[0]:
                given = np.array([column.number(row[name]) for row in known])
                given = np.where(np.isnan(given), self.anchors[0, place], given)
                table[:, place], is_fixed[place] = given.repeat(len(points) // len(known)), True
        allowed = self._repaired(table, is_own, is_fixed)
        points = points.copy()
        points[:, axes] = np.where(allowed == table, units, self.points(allowed))[:, is_own]
        return points

    @cached_property
    def _named(self) -> dict[str, _Column]:
        return dict(zip(self.names, map(_Column, self.domains), strict=True))

    @cached_property
    def _columns(self) -> list[_Column]:
        return list(self._named.values())

    @cached_property
    def _rules(self) -> list[Rule]:
        return [Rule(text, dict(zip(self.names, self.domains, strict=True))) for text in self.rules]

    @cached_property
    def _linear(self) -> list[Any]:
        return [row for rule in self._rules for row in rule.linear if row.weights.any()]

    @cached_property
    def _weights(self) -> np.ndarray:
        return np.array([row.weights for row in self._linear]).reshape(-1, len(self.names))

    @cached_property
    def _bounds(self) -> np.ndarray:
        return np.array([(column.low, column.high) for column in self._columns], dtype=float).T

    @cached_property
    def _widths(self) -> np.ndarray:
        return np.asarray(self._bounds[1] - self._bounds[0])

    @cached_property
    def _is_discrete(self) -> np.ndarray:
        return np.array([column.count < math.inf for column in self._columns])

    @cached_property
    def _edges(self) -> list[np.ndarray]:
        """For each action, its levels nearest to the numbers that its nonlinear rules mention."""
        found = []
        for name, column in self._named.items():
            rules = (rule for rule in self._rules if name in rule.names and not rule.is_linear)
            numbers = np.array([c for rule in rules for c in rule.constants], dtype=float)
            found.append(np.unique(column.nearest(numbers))[:_MOST_EDGES])
        return found

    @cached_property
    def _all(self) -> np.ndarray:
        return np.ones(len(self.names), dtype=bool)

    @cached_property
    def _pools(self) -> dict[bytes, np.ndarray]:
        return {}

    def _table(self, units: np.ndarray) -> np.ndarray:
        return np.column_stack([c.numbers(x) for c, x in zip(self._columns, units.T, strict=True)])

    def _excess(self, table: np.ndarray) -> np.ndarray:
        return sum((rule.excess(table) for rule in self._rules), np.zeros(len(table)))

    def _holds(self, table: np.ndarray) -> np.ndarray:
        return np.asarray(self._excess(table) == 0)

    def _repaired(self, table: np.ndarray, is_own: np.ndarray, is_fixed: np.ndarray) -> np.ndarray:
        """Allowed rows near those of `table` in its own columns, and the same in the fixed ones.

        The other columns are for later stages, and only show that those will find a level. A row
        whose fixed levels leave no way stays as it is.
        """
        table, is_later = table.copy(), ~is_own & ~is_fixed
        if is_later.any():
            table[:, is_later] = self._nearest_allowed(table, is_own, is_fixed)[:, is_later]
        left = np.flatnonzero(~self._holds(table))
        nearer = table[left]
        for is_free in (is_later, ~is_fixed) if self._linear and not self.is_listed else ():
            if is_free.any() and len(left):
                nearer = self._meeting_the_linear(table[left], is_free)
                is_done = self._holds(nearer)
                table[left[is_done]], left, nearer = (
                    nearer[is_done],
                    left[~is_done],
                    nearer[~is_done],
                )
        if len(left):
            safe = self._nearest_allowed(nearer, is_own, is_fixed)
            table[left] = safe if self.is_listed else self._approaching(nearer, safe)
        return table

    def _nearest_allowed(
        self, table: np.ndarray, is_own: np.ndarray, is_fixed: np.ndarray
    ) -> np.ndarray:
        from scipy.spatial.distance import cdist

        found, points, groups = (
            table.copy(),
            self.points(table)[:, is_own],
            dict[bytes, list[int]](),
        )
        for position, fixed in enumerate(table[:, is_fixed]):
            groups.setdefault(fixed.tobytes(), []).append(position)
        for rows in groups.values():
            if len(pool := self._pool(table[rows[0]], is_fixed)):
                places = self.points(pool) if is_fixed.any() else self.anchor_points
                for part in np.array_split(rows, 1 + len(rows) * len(pool) // 2**20):
                    found[part] = pool[cdist(points[part], places[:, is_own]).argmin(1)]
        return found

    def _pool(self, row: np.ndarray, is_fixed: np.ndarray) -> np.ndarray:
        """Allowed levels that share the fixed ones of `row`."""
        if not is_fixed.any():
            return self.anchors
        if (key := is_fixed.tobytes() + row[is_fixed].tobytes()) not in self._pools:
            if len(self._pools) >= _MOST_POOLS:
                self._pools.clear()
            pool = np.where(is_fixed, row, self.anchors)
            if self._linear and not self.is_listed:
                pool = np.vstack([pool, self._meeting_the_linear(pool, ~is_fixed)])
                if not self._holds(pool).any():
                    pool = self._solved(np.where(is_fixed, row, self._bounds), is_fixed)
            self._pools[key] = pool[self._holds(pool)]
        return self._pools[key]

    def _approaching(self, wishes: np.ndarray, safe: np.ndarray) -> np.ndarray:
        """From allowed rows towards the wishes, while the rules hold: together, then one by one."""
        is_label = np.array([column.is_label for column in self._columns])
        found, way = safe.copy(), np.where(is_label, 0.0, wishes - safe)
        reached, rows = np.zeros(len(safe)), np.arange(len(safe))
        for depth in range(1, _DEPTH + 1):
            shares = reached + np.arange(_SECTIONS - 1, 0, -1)[:, None] / _SECTIONS**depth
            tried = self._rounded(
                (safe + shares[..., None] * way).reshape(-1, len(is_label)), ~is_label & way.any(0)
            )
            is_allowed = self._holds(tried).reshape(shares.shape)
            furthest, has_moved = (is_allowed.argmax(0), rows), is_allowed.any(0)
            found[has_moved] = tried.reshape(*shares.shape, -1)[furthest][has_moved]
            reached[has_moved] = shares[furthest][has_moved]
        for place in np.flatnonzero((found != wishes).any(0)):
            # Short of the wish, a number that a rule mentions may be the very edge.
            ends = np.sort([found[:, place], wishes[:, place]], axis=0)
            options = np.vstack(
                [wishes[:, place], self._edges[place][:, None].clip(*ends), found[:, place]]
            )
            tried = np.tile(found, (len(options), 1))
            tried[:, place] = options.ravel()
            gaps = np.where(
                self._holds(tried).reshape(options.shape), np.abs(options - options[0]), np.inf
            )
            found[:, place] = np.where(
                np.isfinite(gaps).any(0), options[gaps.argmin(0), rows], options[-1]
            )
        return found

    def _rounded(self, table: np.ndarray, is_free: np.ndarray) -> np.ndarray:
        table = table.copy()
        for place in np.flatnonzero(is_free & self._is_discrete):
            table[:, place] = self._columns[place].nearest(table[:, place])
        return table

    def _meeting_the_linear(self, table: np.ndarray, is_free: np.ndarray) -> np.ndarray:
        """Project as if all levels were real, round the discrete ones, and let the rest make up."""
        is_free = is_free & self._weights.any(0)
        exact = self._projected(table, is_free)
        if not (is_free & self._is_discrete).any():
            return exact
        rounded = self._stepped(self._rounded(exact, is_free), exact, is_free & self._is_discrete)
        return self._projected(rounded, is_free & ~self._is_discrete)

    def _projected(self, table: np.ndarray, is_free: np.ndarray) -> np.ndarray:
        """Onto the linear rules, by a growing active set (for a simplex, Michelot's algorithm)."""
        if not is_free.any():
            return table
        (low, high), weights = self._bounds, self._weights
        is_log = np.array([column.is_log for column in self._columns])
        spans = np.log(np.where(is_log, high, 1) / np.where(is_log, low, 1))
        # Distances are those of the coordinates, so that no action's units matter.
        mobility = is_free * np.where(is_log, table * spans, self._widths) ** 2
        margins = np.column_stack([_INSIDE[r.relation] * r.size(table) for r in self._linear])
        aims = -margins - [row.offset for row in self._linear]
        active = np.tile([row.relation == "==" for row in self._linear], (len(table), 1))
        found, pinned = table.copy(), np.zeros(table.shape, dtype=bool)
        left, reach = np.arange(len(table)), (np.abs(weights) * self._widths).sum(1) + 1e-300
        while len(left):
            start = np.where(pinned[left], found[left], table[left])
            rows = weights * active[left, :, None]
            moved = _onto(start, rows, aims[left] * active[left], mobility[left] * ~pinned[left])
            found[left] = np.where(is_free, moved.clip(low, high), moved)
            is_outside = is_free & ((moved < low) | (moved > high)) & ~pinned[left]
            gaps = ((moved[:, None] * weights).sum(2) - aims[left]) / reach * ~active[left]
            is_unmet = ~is_outside.any(1) & (gaps.max(1) > 0)
            active[left[is_unmet], gaps[is_unmet].argmax(1)] = True
            pinned[left] = (pinned[left] | is_outside) & ~is_unmet[:, None]
            left = left[is_outside.any(1) | is_unmet]
        for place in np.flatnonzero(is_free):
            found[:, place] = self._columns[place].tidied(found[:, place])
        return found

    def _stepped(self, table: np.ndarray, exact: np.ndarray, is_free: np.ndarray) -> np.ndarray:
        """Mend what rounding broke, a step at a time. The level that it moved most goes first."""
        places, left = np.flatnonzero(is_free), np.arange(len(table))
        for _ in range(2 * len(places)):
            now = np.sum([row.excess(table[left]) for row in self._linear], axis=0)
            left, now = left[now > 0], now[now > 0]
            if not len(left):
                break
            tried = np.tile(table[left], (2 * len(places), 1, 1))
            for move, place in enumerate(places.repeat(2)):
                tried[move, :, place] = self._columns[place].nearest(
                    table[left, place], 1 - move % 2 * 2
                )
            after = np.sum([row.excess(tried) for row in self._linear], axis=0)
            strays = np.square((tried - exact[left]) / (self._widths + 1e-300)).sum(2)
            best = np.where(
                after <= after.min(0) + 0.1 * (now - after.min(0)), strays, np.inf
            ).argmin(0)
            helps = after[best, np.arange(len(left))] < now
            table[left[helps]] = tried[best, np.arange(len(left))][helps]
            left = left[helps]
        return table

    def _walked(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Hit-and-run among the linear rules. Lines between anchors keep the equalities."""
        table, (low, high) = np.tile(self.anchors.mean(0), (count, 1)), self._bounds
        limits = [row for row in self._linear if row.relation != "=="]
        walls = np.vstack([np.eye(len(low)), -np.eye(len(low)), *(row.weights for row in limits)])
        ends = np.concatenate([high, -low, [-row.offset for row in limits]])
        least = 1e-9 * (np.abs(walls) @ self._widths)
        for _ in range(_WALK):
            way = np.subtract(*self.anchors[rng.integers(len(self.anchors), size=(2, count))])
            rates, room = way @ walls.T, (ends - table @ walls.T).clip(0)
            lengths = room / np.where(np.abs(rates) > least, rates, np.nan)
            ahead = np.where(rates > least, lengths, 1e3).min(1)
            behind = np.where(rates < -least, lengths, -1e3).max(1)
            table += (behind + rng.random(count) * (ahead - behind))[:, None] * way
        return self._rounded(table.clip(low, high), self._all)

    def _solved(self, bounds: np.ndarray, is_fixed: np.ndarray) -> np.ndarray:
        """Levels within `bounds` that meet the linear rules, by integer programming; or none."""
        from scipy.optimize import Bounds, LinearConstraint, milp

        grids = [None if f else c.grid for c, f in zip(self._columns, is_fixed, strict=True)]
        origin, steps = bounds[0], np.array([grid.step if grid else 1.0 for grid in grids])
        reach = (np.abs(self._weights) * self._widths).sum(1) + 1e-300
        room = np.array(
            [-r.gap(origin) - _INSIDE[r.relation] * 10 * r.size(origin) for r in self._linear]
        )
        least = np.where([row.relation == "==" for row in self._linear], room, -np.inf)
        result = milp(
            np.zeros(len(steps)),
            integrality=[grid is not None for grid in grids],
            bounds=Bounds(0, (bounds[1] - origin) / steps + 1e-9 * np.array([*map(bool, grids)])),
            constraints=LinearConstraint(
                self._weights * steps / reach[:, None] * 1e3,
                least / reach * 1e3,
                room / reach * 1e3,
            ),
            options={"time_limit": 5},
        )
        if result.x is None:
            return self.anchors[:0]
        table = self._rounded((origin + steps * result.x).clip(*bounds)[None], ~is_fixed)
        return self._projected(table, ~is_fixed & ~self._is_discrete)

    def _anchored(self) -> "Region":
        """With anchors, or with none if no allowed levels are found."""
        rng, counts = np.random.default_rng(0), [column.count for column in self._columns]
        if math.prod(counts) <= _MOST_CHECKED:
            cells = np.indices([int(count) for count in counts]).reshape(len(counts), -1).T
            pairs = zip(self._columns, cells.T, strict=True)
            centres = [c.grid.centres(x) if c.grid else (x + 0.5) / c.count for c, x in pairs]
            table = self._table(np.column_stack(centres))
            if len(table := table[self._holds(table)]) <= _MOST_LISTED:
                return replace(self, anchors=rng.permutation(table), is_listed=True)
        else:
            table = self._found(rng)
        if not len(table):
            return self
        first = replace(self, anchors=np.unique(rng.permutation(table)[:512], axis=0))
        outer = first._repaired(self._extremes(_OUTER_ANCHORS, rng), self._all, ~self._all)
        return replace(self, anchors=np.vstack([first.drawn(_INNER_ANCHORS, rng), outer]))

    def _extremes(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Random levels, many of them at a bound or at a number that a rule mentions."""
        units = rng.random((count, len(self.names)))
        table = self._table(
            np.where(rng.random(units.shape) < rng.random((count, 1)), units.round(), units)
        )
        named = rng.choice([0.0, *(c for rule in self._rules for c in rule.constants)], units.shape)
        is_named = (
            (rng.random(units.shape) < 0.2)
            & (self._bounds[0] <= named)
            & (named <= self._bounds[1])
        )
        return self._rounded(np.where(is_named, named, table), self._all)

    def _found(self, rng: np.random.Generator) -> np.ndarray:
        """Some allowed levels. Where random ones fail, those that come nearest are bred."""
        table = np.vstack(
            [self._extremes(512, rng), self._table(rng.random((512, len(self.names))))]
        )
        for generation in range(_GENERATIONS):
            table = self._meeting_the_linear(table, self._all) if self._linear else table
            if self._linear and not generation and not self._holds(table).any():
                if not len(solved := self._solved(self._bounds, ~self._all)):
                    return solved
                table = np.vstack([solved, table])
            excess = self._excess(table)
            if (excess == 0).sum() >= _OUTER_ANCHORS:
                break
            elite = table[np.argsort(excess, kind="stable")[:32]]
            points = self.points(elite).repeat(16, axis=0)
            scales = 10 ** rng.uniform(-4, -0.3, (len(points), 1))
            table = np.vstack([elite, self._table(points + scales * rng.normal(size=points.shape))])
        return table[self._holds(table)]


def read_rules(rules: object, domains: Mapping[str, Domain]) -> tuple[Region, ...]:
    """A region for each group of actions that `rules` tie together."""
    groups: list[tuple[set[str], list[str]]] = []
    for rule in (Rule(text, domains) for text in as_rules(rules)):
        tied = [group for group in groups if not group[0].isdisjoint(rule.names)]
        names, texts = {*rule.names}.union(*(g[0] for g in tied)), [t for g in tied for t in g[1]]
        groups = [*(group for group in groups if group not in tied), (names, [*texts, rule.text])]
    return tuple(_region(names, texts, domains) for names, texts in groups)


def as_rules(rules: Any) -> tuple[str, ...]:
    """A lone string is one rule."""
    found = [rules] if isinstance(rules, str) else [] if rules is None else rules
    found = (
        list(found) if isinstance(found, Iterable) and not isinstance(found, Mapping) else [None]
    )
    if not all(isinstance(text, str) for text in found):
        raise CausalError(
            f"rules must be a list of texts, such as ['A + B <= 1']; got {repr(rules)[:100]}."
        )
    if len(found) > MOST_RULES:
        raise CausalError(
            f"There are {len(found):,} rules, and the limit is {MOST_RULES}. Join some with 'and'."
        )
    return tuple(dict.fromkeys(found))


def obeying(
    regions: Iterable[Region], names: Sequence[str], points: np.ndarray, known: Rows = ()
) -> np.ndarray:
    """The `points`, (..., names), moved to where the rules hold. Those that obey them stay.

    Args:
        known: The levels of actions that were set earlier: one row, or one for each entry along
            the first axis. Any other action of a region is taken to be chosen later.
    """
    flat = points.reshape(-1, len(names))
    for region in regions if len(flat) else ():
        flat = region.obeyed(names, flat, known)
    return flat.reshape(points.shape)


def exchanges(regions: Iterable[Region], names: Sequence[str]) -> np.ndarray:
    """Directions, (k, names), that trade one of these actions for another within a linear rule."""
    found = [np.empty((0, len(names)))]
    for region in regions:
        moves = region.exchanges() @ (np.array(region.names)[:, None] == np.array(names))
        found.append(moves[np.count_nonzero(moves, axis=1) == 2])
    return np.vstack(found)


def broken_rules(
    regions: Iterable[Region], levels: Mapping[str, Value], slack: float = 0.0
) -> list[str]:
    """Those that are missed by more than `slack`, as a share of the size of their terms."""
    return [text for region in regions for text in region.broken(levels, slack)]


def handed_out(
    regions: Iterable[Region], levels: Mapping[str, Value], known: Mapping[str, Value]
) -> dict[str, Value]:
    """The `levels` as they are to be shown, after a last check that they obey the rules."""
    found = dict(levels)
    for region in regions:
        tidy = found | region.tidied(levels)
        if not region.broken({**known, **tidy}):
            found = tidy
        elif broken := region.broken(whole := {**known, **levels}):
            raise CausalError(
                f"No levels were found that keep {listing(broken)}; the nearest are "
                f"{levels_words({n: whole[n] for n in region.names if n in whole})}. Check the "
                "levels that were set earlier, or loosen the rule."
            )
    return found


def _region(names: set[str], texts: Sequence[str], domains: Mapping[str, Domain]) -> Region:
    def anchored(rules: Sequence[str]) -> Region:
        return Region((*own,), (*own.values(),), tuple(rules), np.empty((0, len(own))))._anchored()

    own = {name: domain for name, domain in domains.items() if name in names}
    if len((region := anchored(texts)).anchors):
        return region
    alone = (text for text in texts[:8] if len(texts) > 1 and not len(anchored([text]).anchors))
    culprits = [text] if (text := next(alone, None)) else texts
    raise CausalError(
        f"No levels of {listing(own)} were found that satisfy {listing(culprits)}"
        f"{' together' * (len(culprits) > 1)}. Correct the rules, or widen the domains"
        f"{', or make their steps finer' * any(map(grid_of, own.values()))}."
    )


def _onto(
    table: np.ndarray, rows: np.ndarray, aims: np.ndarray, mobility: np.ndarray
) -> np.ndarray:
    """The nearest levels at which each of the `rows`, (n, m, actions), gives its aim."""
    pulls = rows * mobility[:, None]
    gram = (pulls[:, :, None] * rows[:, None]).sum(3)
    diagonal = np.einsum("nii->ni", gram)
    # The ridge lets a rule repeat another, and the further passes take its error out again.
    diagonal += 1e-9 * diagonal + (diagonal == 0)
    inverse = np.linalg.inv(gram)
    for _ in range(3):
        gaps = (rows * table[:, None]).sum(2) - aims
        table = table - (pulls * (inverse * gaps[:, None]).sum(2)[..., None]).sum(1)
    return table
