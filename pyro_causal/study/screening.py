"""A study's trials as its search should take them: without wild readings, and on a fit scale."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyro_causal.acquisition.space import ActionSpace
from pyro_causal.graph.causal_graph import diagram_of
from pyro_causal.graph.scope import Scope, contexts_of
from pyro_causal.problem.domains import Categorical
from pyro_causal.problem.dynamic import split
from pyro_causal.problem.formulas import sources
from pyro_causal.problem.history import History, Record
from pyro_causal.problem.problem import Problem, formulas_of
from pyro_causal.problem.values import is_usable
from pyro_causal.problem.warp import Warp
from pyro_causal.study import wild
from pyro_causal.study.magnitudes import warp_for
from pyro_causal.wording import and_list

# Trials are tested against a smooth curve in blocks, and in the variables nearest the target.
_BLOCK, _MOST_CURVES, _TRIALS_BETWEEN_CURVES = 64, 12, 8
# More readings out of place than two, and than one in this many, are a second kind of outcome.
_SLIPS = 30
# Within this many of its given standard errors, a reading is not wild.
_ERRORS = 4.0
# In widths of its domain.
_FAR_OUTSIDE = 2.0
_GROWTH_BETWEEN_WARPS, _MOST_RERUNS, _MOST_NAMED = 1.15, 60, 5

_Block = tuple[dict[tuple[int, int], wild.Extreme], np.ndarray]


@dataclass(frozen=True)
class WildReading:
    """Of the variable `name` in the complete trial `record`, which was told at `position`.

    Attributes:
        is_good: It is a target that is better than the others.
        is_penalty: It stands for a failure, as do others.
        is_ominous: Were it real, its setting would be far worse, or break a constraint.
    """

    record: Record
    position: int
    name: str
    is_good: bool = False
    is_penalty: bool = False
    is_ominous: bool = False

    @property
    def key(self) -> tuple[int, str, bool]:
        return self.record.number, self.name, self.is_penalty


@dataclass(frozen=True)
class Verdict:
    """`records` holds what stands in for each trial that has a wild reading, by its number."""

    readings: Sequence[WildReading]
    records: Mapping[int, Record]
    warp: Warp | None

    @property
    def keys(self) -> set[tuple[int, str, bool]]:
        return {reading.key for reading in self.readings}


class Screen:
    """Judges the complete trials, which only ever grow. A verdict follows from them alone.

    Args:
        confirmed: The numbers of trials that the user has vouched for.
    """

    def __init__(self, problem: Problem, history: History, confirmed: Collection[int]) -> None:
        self._problem, self._history, self.confirmed = problem, history, confirmed
        self._diagram, self._space = diagram_of(problem.graph), ActionSpace(problem.actions)
        causes = self._diagram.ancestors([problem.target, *problem.constraints])
        others = (causes | {*problem.contexts}) - {problem.target}
        self._names = [problem.target, *(n for n in problem.graph.nodes if n in others)]
        nearest = self._diagram.parents[problem.target].union(problem.constraints)
        self._names[1:] = sorted(self._names[1:], key=lambda name: name not in nearest)
        self._columns = {name: column for column, name in enumerate(self._names)}
        self._formulas = formulas_of(problem)
        self._good = 1.0 if problem.direction == "maximize" else -1.0
        self._table, self._points = (
            np.empty((0, len(self._names))),
            np.empty((0, self._space.size + 1)),
        )
        self._is_context = np.empty((0, len(self._names)), dtype=bool)
        self._labels: dict[str, dict[str, int]] = defaultdict(dict)
        self._scopes: dict[Scope, int] = {}
        self._blocks: dict[int, _Block] = {}
        self._warp: tuple[int, Warp | None] = 0, None
        self._verdict = Verdict((), {}, None)

    @property
    def verdict(self) -> Verdict:
        if len(self._table) < len(done := self._history.completed):
            self._take_in(done[len(self._table) :])
            with np.errstate(over="ignore", invalid="ignore"):
                readings, warp = self._wild_among(len(done)), self._warp_at(len(done))
                if warp:
                    # Against the rest of a long tail, little is far.
                    far, target = wild.far_out(warp(self._table[:, 0])), self._names[0]
                    readings = [
                        r for r in readings if r.name != target or r.is_penalty or r.position in far
                    ]
            self._verdict = Verdict(readings, self._stand_ins(readings), warp)
        return self._verdict

    def rerun(self) -> Record | None:
        """A trial whose wild payoff is due to be tried again, since it may be real."""
        for old, again, is_arm in self._payoffs():
            # Among few arms, repeats are what the trials are for. Elsewhere they grow ever rarer.
            since = len(self._history.records) - old.number
            due = min(since / 2, _MOST_RERUNS) if is_arm else math.log(since, 4)
            if len(again) <= due and all(record.state != "pending" for record in again):
                return old
        return None

    @property
    def has_open_payoff(self) -> bool:
        """Whether too few reruns have contradicted a wild payoff to rule it out."""
        return any(
            sum(record.state != "pending" for record in again) < (_MOST_RERUNS if is_arm else 2)
            for _, again, is_arm in self._payoffs()
        )

    def _payoffs(self) -> Iterator[tuple[Record, list[Record], bool]]:
        """The trials with wild ones, their reruns, and whether their scopes have few settings."""
        records = self._history.records
        for old in (reading.record for reading in self.verdict.readings if reading.is_good):
            later = (record for record in records[old.number + 1 :] if record.scope == old.scope)
            again = [record for record in later if record.actions == old.actions]
            own = [name for name in old.scope if name in self._space.domains]
            yield old, again, self._space.only(own).count <= len(records)

    def _take_in(self, records: Sequence[Record]) -> None:
        filler, domains = self._space.values(np.zeros(self._space.size)), self._space.domains
        points = self._space.points([{**filler, **record.actions} for record in records])
        for axis, (name, domain) in enumerate(domains.items()):
            points[:, axis] *= len(domain.choices) if isinstance(domain, Categorical) else 1
            points[[name not in record.scope for record in records], axis] = 0.0
        scopes = [self._scopes.setdefault(r.scope, len(self._scopes)) for r in records]
        table = [
            [math.nan if n in r.scope else self._number(n, r.values.get(n)) for n in self._names]
            for r in records
        ]
        seen = {
            scope: [n in contexts_of(scope) - scope.keys() for n in self._names]
            for scope in {r.scope for r in records}
        }
        self._points = np.vstack([self._points, np.column_stack([scopes, points])])
        self._table = np.vstack([self._table, table])
        self._is_context = np.vstack([self._is_context, [seen[r.scope] for r in records]])

    def _number(self, name: str, value: Any) -> float:
        if isinstance(value, str):
            return self._labels[name].setdefault(value, len(self._labels[name]))
        return float(value) if is_usable(value) and not isinstance(value, tuple) else math.nan

    def _places(self, count: int) -> wild.Places:
        columns = [self._points[:count]]
        for column in np.flatnonzero(self._is_context[:count].any(0)).tolist():
            values = self._table[:count, column]
            is_seen = self._is_context[:count, column] & np.isfinite(values)
            if is_seen.any() and not self._is_label(column, count):
                ordered = np.sort(values[is_seen]) / 2
                span = ordered[-1 - len(ordered) // 10] - ordered[len(ordered) // 10]
                values = values / 2 / (1.25 * span or 1.0)
            columns.append(np.where(is_seen, values.clip(-1e300, 1e300), 0.0)[:, None])
        return wild.Places(np.hstack(columns), self._points.shape[1])

    def _is_label(self, column: int, count: int) -> bool:
        name = self._names[column]
        return name in self._labels and any(
            isinstance(r.values.get(name), str) for r in self._history.completed[:count]
        )

    def _wild_among(self, count: int) -> list[WildReading]:
        """Among the first `count` trials."""
        done, places = self._history.completed, self._places(count)
        table = self._table[:count].copy()
        rows, is_region = wild.penalties(-self._good * table[:, 0], places)
        rows = rows[:0] if any(done[row].number in self.confirmed for row in rows) else rows
        found = [
            WildReading(done[r], r, self._names[0], False, is_region, not is_region)
            for r in rows.tolist()
        ]
        table[rows, 0] = math.nan
        extremes = self._extremes(table)
        for column, own in extremes.items():
            name, good = self._names[column], self._good * (column == 0)
            excesses = {row: excess for row, (excess, _) in own.items()}
            real = wild.recurring(excesses, places, table[:, column], good)
            vouched = [size for row, size in excesses.items() if done[row].number in self.confirmed]
            found += [
                WildReading(
                    done[row],
                    row,
                    name,
                    excess * good > 0,
                    False,
                    excess * good < 0 or self._breaks(name, table[row, column]),
                )
                for row, (excess, peers) in own.items()
                if name not in self._formulas or not self._is_computable(name, done[row])
                if row not in real and not any(0 < excess / size <= 2 for size in vouched)
                if self._is_context[row, column]
                or not wild.is_uncharted(row, excess, table[:, column], places)
                if not self._is_explained(row, column, excess, peers, extremes)
            ]
        return sorted(found + self._wild_levels(count), key=lambda reading: reading.position)

    def _is_computable(self, name: str, record: Record) -> bool:
        """It is then as wild as what it reads, and no more."""
        return all(is_usable(record.values.get(n)) for n in self._formulas[name].names)

    def _breaks(self, name: str, value: float) -> bool:
        bounds = self._problem.constraints.get(name)
        return bool(bounds and bounds.excess(value) > 0)

    def _wild_levels(self, count: int) -> list[WildReading]:
        """The few that lie far outside their domains. Many would be another unit, or meant."""
        done, found = self._history.completed, []
        for axis, (name, domain) in enumerate(self._space.domains.items(), 1):
            beyond = np.abs(self._points[:count, axis] - 0.5) - 0.5
            if (
                not isinstance(domain, Categorical)
                and (beyond > 0.1).sum() <= min(2, count / 5) + count / _SLIPS
            ):
                rows = np.flatnonzero(beyond > _FAR_OUTSIDE).tolist()
                found += [
                    WildReading(done[r], r, name)
                    for r in rows
                    if done[r].number not in self.confirmed
                ]
        return found

    def _extremes(self, table: np.ndarray) -> dict[int, dict[int, wild.Extreme]]:
        """By column and row."""
        count, found = len(table), defaultdict[int, dict[int, wild.Extreme]](dict)
        # A long study is tested less often, unless a new reading is beyond all the earlier ones.
        tested = count if count <= _BLOCK else count - count % _TRIALS_BETWEEN_CURVES
        old, new = np.split(self._table[:count, :_MOST_CURVES], [tested])
        low, high = np.fmin.reduce(old), np.fmax.reduce(old)
        tested = count if ((new < 2 * low - high) | (new > 2 * high - low)).any() else tested
        gaps = np.where(self._is_context[:count], 0.0, wild.GAP_WITHOUT_A_CURVE)
        for start in range(0, tested, _BLOCK):
            stop = min(start + _BLOCK, tested)
            if stop not in self._blocks:
                self._blocks[stop] = self._out_of_place(start, stop)
            misfits, is_judged = self._blocks[stop]
            gaps[start:stop, :_MOST_CURVES][is_judged] = wild.GAP_BESIDE_A_CURVE
            for (row, column), extreme in misfits.items():
                found[column] |= {row: extreme} if np.isfinite(table[row, column]) else {}
        for column in range(len(self._names)):
            far = wild.far_out(table[:, column])
            if len(found[column].keys() - far.keys()) > max(2, count / _SLIPS):
                found[column].clear()
            if far:
                peers = np.delete(np.arange(count), [*far])
                span = np.nanmax(table[peers, column] / 2) - np.nanmin(table[peers, column] / 2)
                span *= not wild.are_verdicts(table[peers, column])
                found[column] |= {
                    row: (excess, peers)
                    for row, excess in far.items()
                    if abs(excess) / 2 > gaps[row, column] * span
                }
        return {c: own for c, own in found.items() if own and not self._is_label(c, count)}

    def _out_of_place(self, start: int, stop: int) -> _Block:
        """Among these trials, and which of their readings could be judged at all.

        Each scope has its own curves, since one that sets less can be much noisier.
        """
        first, found = max(0, stop - _BLOCK), {}
        table, points = (
            self._table[first:stop, :_MOST_CURVES].copy(),
            self._places(stop).coordinates[first:],
        )
        # What was read beforehand is the place itself.
        table[self._is_context[first:stop, :_MOST_CURVES]] = math.nan
        for column in table.T:
            column[[*wild.far_out(column, wild.GAP_BESIDE_A_CURVE)]] = math.nan
        is_judged = np.zeros(table.shape, dtype=bool)
        for rows in (np.flatnonzero(points[:, 0] == scope) for scope in np.unique(points[:, 0])):
            columns = np.flatnonzero([*map(wild.has_a_curve, table[rows].T)])
            is_judged[np.ix_(rows, columns)] = np.isfinite(own := table[np.ix_(rows, columns)])
            for (row, column), (excess, peers) in wild.out_of_place(own, points[rows]).items():
                if (position := first + int(rows[row])) >= start:
                    found[position, int(columns[column])] = excess, first + rows[peers]
        return found, is_judged[start - first :]

    def _is_explained(
        self,
        row: int,
        column: int,
        excess: float,
        peers: np.ndarray,
        extremes: Mapping[int, Collection[int]],
    ) -> bool:
        name, record, table = self._names[column], self._history.completed[row], self._table
        if abs(excess) < _ERRORS * record.errors.get(name, 0.0):
            return True
        # A single unit varies more than the means of many.
        done, usual = self._history.completed, table[peers, column]
        units = float(np.median([done[peer].samples for peer in peers])) / record.samples
        if units > 1 and abs(excess) < _ERRORS * units**0.5 * (np.nanmax(usual) - np.nanmin(usual)):
            return True
        parents = self._diagram.parents[name]
        children = self._diagram.children[name].difference(self._formulas)
        for other in (parents | children) & self._columns.keys() - record.scope.keys():
            its = self._columns[other]
            is_label = self._is_label(its, max(row, peers.max()) + 1)
            if row in extremes.get(its, ()) or (
                other in parents and wild.stands_out(table[row, its], table[peers, its], is_label)
            ):
                return True
        return False

    def _stand_ins(self, readings: Sequence[WildReading]) -> dict[int, Record]:
        found: dict[int, Record] = {}
        for reading in readings:
            record, name = found.get(reading.record.number, reading.record), reading.name
            spoilt = [name, *(n for n in self._formulas if name in sources(self._formulas, n))]
            if self._problem.target not in spoilt and name not in record.scope:
                record = replace(record, values={**record.values, **dict.fromkeys(spoilt)})
            elif record.state == "complete":
                record = replace(record, state="failed" if reading.is_penalty else "withheld")
            found[record.number] = record
        return found

    def _warp_at(self, count: int) -> Warp | None:
        """It changes only when the trials have grown, since the search must then start again."""
        last = self._warp[0]
        while (following := max(last + 1, math.floor(last * _GROWTH_BETWEEN_WARPS))) <= count:
            last = following
        # Steps hand their targets on in the user's units, and a formula gives its own in them.
        target = self._problem.target
        if last != self._warp[0] and split(target)[1] is None and target not in self._formulas:
            outcomes = self._table[:last, 0].copy()
            outcomes[[r.position for r in self._wild_among(last) if r.name == self._names[0]]] = (
                math.nan
            )
            self._warp = last, warp_for(outcomes, self._places(last), self._good)
        return self._warp[1]


class Screened(History):
    """A view of a history in which trials are as the `verdict` has them."""

    def __init__(self, source: History, verdict: Verdict) -> None:
        self._source, self.verdict = source, verdict

    @property
    def stand_ins(self) -> Mapping[int, Record]:
        return self.verdict.records

    def ominous(self) -> Sequence[Record]:
        return [reading.record for reading in self.verdict.readings if reading.is_ominous]

    @property
    def records(self) -> list[Record]:  # type: ignore[override]
        records = self._source.records
        return [self.stand_ins.get(r.number, r) for r in records] if self.stand_ins else records

    @property
    def completed(self) -> list[Record]:  # type: ignore[override]
        if not self.stand_ins:
            return self._source.completed
        records = (self.stand_ins.get(r.number, r) for r in self._source.completed)
        return [record for record in records if record.state == "complete"]

    def numbers_in(self, scope: Scope) -> Sequence[int]:
        return self._source.numbers_in(scope)

    def unfinished(self) -> Sequence[Record]:
        failed = (record for record in self.stand_ins.values() if record.state == "failed")
        return [*self._source.unfinished(), *failed]


def warnings_of(readings: Sequence[WildReading], target: str) -> list[str]:
    """One for each variable, and one for penalties."""
    groups: dict[tuple[str, bool], list[WildReading]] = defaultdict(list)
    for reading in readings:
        groups[reading.name, reading.is_penalty].append(reading)
    found = []
    for (name, is_penalty), own in groups.items():
        values = (str(reading.record.values[name]).removesuffix(".0") for reading in own)
        numbers, is_one = (reading.record.number for reading in own), len(own) == 1
        facts = (
            f"In trial{'s' * (not is_one)} {and_list(numbers, _MOST_NAMED)}, {name!r} is "
            f"{and_list(dict.fromkeys(values), _MOST_NAMED)}"
        )
        if is_penalty:
            found.append(
                f"{facts}, which looks like a penalty for a crash, and counts as a failure. In "
                "future, call fail(trial) for a crash. If the value is real, confirm it: correct "
                "one of those trials to the same value."
            )
            continue
        is_bad = name == target and not all(reading.is_good for reading in own)
        crash = " If it stands for a crash, correct it to nan, and in future call fail(trial)."
        found.append(
            f"{facts}, far from what the other trials show, so the search leaves "
            f"{'it' if is_one else 'them'} out. If a value was mistyped, correct it. If it is "
            f"real, confirm it: correct it to the same value.{crash * is_bad}"
        )
    return found
