"""What is kept of a study's trials."""

from bisect import insort
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Literal

from pyro_causal.graph.scope import Scope, Stage, contexts_of
from pyro_causal.problem.values import Value

# Only a search sees a trial as withheld: one whose outcome it must not trust, or cannot use.
State = Literal["pending", "complete", "failed", "withheld"]
STATES: tuple[State, ...] = ("complete", "pending", "failed")


@dataclass(frozen=True)
class Record:
    """One trial. `values` holds the contexts seen, the actions set and the outcome, so far.

    Attributes:
        plan: The levels that were chosen together with the scope, if they were.
        samples: The outcome is the mean of this many units.
        cost: What it has cost, or is expected to while it is pending.
        errors: The standard errors that were given with some values.
    """

    number: int
    scope: Scope
    state: State = "pending"
    values: Mapping[str, Value] = field(default_factory=dict)
    plan: Mapping[str, Value] = field(default_factory=dict)
    samples: int = 1
    cost: float = 0.0
    errors: Mapping[str, float] = field(default_factory=dict)

    @property
    def actions(self) -> dict[str, Value]:
        """The levels that were set, or else planned."""
        levels = {**self.plan, **self.values}
        return {name: levels[name] for name in self.scope if name in levels}

    @property
    def has_begun(self) -> bool:
        """Whether it is finished, has been given some of its levels, or needs none."""
        is_set = not self.scope or not self.values.keys().isdisjoint(self.scope)
        return is_set or self.state != "pending"

    def without(self, name: str) -> "Record":
        return replace(self, values={n: value for n, value in self.values.items() if n != name})

    def has(self, stage: Stage) -> bool:
        """Whether the stage has acted."""
        return all(name in self.values for name in stage.inputs + stage.actions)


class History:
    """The trials by number, and the complete ones in the order in which they were told."""

    def __init__(self) -> None:
        self.records: list[Record] = []
        self.completed: list[Record] = []
        self._by_scope: dict[Scope, list[int]] = {}
        self._unfinished: dict[int, Record] = {}

    @classmethod
    def of(cls, records: Sequence[Record], told: Iterable[Record] = ()) -> "History":
        """Those that are complete count as told in the order of `told`, and then by number."""
        history = cls()
        for record in records:
            history.start(record)
        for number in dict.fromkeys(record.number for record in (*told, *records)):
            history.update(records[number])
        return history

    def start(self, record: Record) -> None:
        """Add a pending trial, which has the next number."""
        self.records.append(record)
        self._index(record)
        self._unfinished[record.number] = record

    def update(self, record: Record) -> None:
        """Replace a pending trial's record. After a revision, its scope may change."""
        old = self.records[record.number]
        if (old.scope, old.state == "withheld") != (record.scope, record.state == "withheld"):
            self._by_scope = {
                scope: kept
                for scope, numbers in self._by_scope.items()
                if (kept := [number for number in numbers if number != record.number])
            }
            self._index(record)
        self.records[record.number] = self._unfinished[record.number] = record
        if record.state == "complete":
            self.completed.append(self._unfinished.pop(record.number))

    def correct(self, record: Record) -> None:
        """Replace a finished trial's record. Any search on this history must be built anew."""
        self.records[record.number] = record
        # A trial that stays complete keeps its place in the order.
        order = dict.fromkeys([*(told.number for told in self.completed), record.number])
        self.completed = [self.records[n] for n in order if self.records[n].state == "complete"]
        self._unfinished = {r.number: r for r in self.records if r.state != "complete"}

    def replace_all(self, records: Sequence[Record]) -> None:
        """The same trials in another form. Any search on this history must be built anew."""
        vars(self).update(vars(History.of(records, self.completed)))

    @contextmanager
    def tentatively(self) -> Iterator[None]:
        """What is done to pending trials within this, if they stay pending, is then undone."""
        records, unfinished = [*self.records], dict(self._unfinished)
        by_scope = {scope: [*numbers] for scope, numbers in self._by_scope.items()}
        try:
            yield
        finally:
            self.records[:], self._unfinished, self._by_scope = records, unfinished, by_scope

    def tallies(self) -> dict[Scope, Counter[State]]:
        """Each scope's number of trials in each state, the most tried scope first."""
        ranked = sorted(self._by_scope.items(), key=lambda item: -len(item[1]))
        return {scope: Counter(self.records[n].state for n in found) for scope, found in ranked}

    def numbers_in(self, scope: Scope) -> Sequence[int]:
        return self._by_scope.get(scope, ())

    def ominous(self) -> Sequence[Record]:
        """The trials with a bad reading that the models leave out. A raw history has none."""
        return ()

    def unfinished(self) -> Sequence[Record]:
        """The pending and the failed trials."""
        return list(self._unfinished.values())

    def _index(self, record: Record) -> None:
        if record.state != "withheld":
            insort(self._by_scope.setdefault(record.scope, []), record.number)


def is_same(first: Record, second: Record) -> bool:
    """By their text, so that NaN equals NaN."""
    return first == second or repr(first) == repr(second)


def first_read(name: str, records: Iterable[Record]) -> Value | None:
    """The value of `name` in the first of these complete trials that has it as a context."""
    values = (r.values[name] for r in records if name in contexts_of(r.scope))
    return next((value for value in values if value is not None), None)
