"""What a study's entries add up to. Nothing here fits a model or loads torch."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime

from pyro_causal.checks import as_count
from pyro_causal.errors import CausalError, Conflict
from pyro_causal.graph.causal_graph import diagram_of
from pyro_causal.graph.scope import Scope, Stage, contexts_of, stages_of
from pyro_causal.problem.budget import Budget
from pyro_causal.problem.history import History, Record, is_same
from pyro_causal.problem.problem import Problem
from pyro_causal.problem.values import Value, is_usable
from pyro_causal.storage.entries import Correction, Entry, NewBudget, Progress
from pyro_causal.study.narrowness import NarrownessWatch
from pyro_causal.study.reading import Reader
from pyro_causal.study.screening import Screen, Screened


@dataclass(frozen=True)
class Amendment:
    old: Record
    new: Record
    time: datetime


class Ledger:
    """The trials of a study, or of one step of a dynamic one.

    Attributes:
        asked: When each trial was asked for. An imported one never was.
        doubts: What some trials showed about the domains, by their numbers.
        aliases: The full names behind a step's other spellings, such as `Y` and `Y[t-1]`.
        is_committed: Later steps build on these trials.
    """

    def __init__(
        self,
        problem: Problem,
        observations: Mapping[str, Sequence[Value]],
        step: int = 0,
        aliases: Mapping[str, str] | None = None,
    ) -> None:
        nodes = frozenset(problem.graph.nodes)
        self.aliases = {
            short: name for short, name in (aliases or {}).items() if short not in nodes
        }
        self.problem, self.step, self.history = problem, step, History()
        self.budget = Budget(problem, self.history)
        self.asked: dict[int, datetime] = {}
        self.amendments: list[Amendment] = []
        self.doubts: dict[int, list[str]] = {}
        self.is_committed = False
        self.observations = observations
        self._observed = {n: next(v for v in c if v is not None) for n, c in observations.items()}
        self.reader = self.reader_after([])
        self._watch = NarrownessWatch(problem)
        self.screen = self.screen_of(self.history)
        self._stages: dict[Scope, Sequence[Stage]] = {}

    def apply(self, entry: Entry) -> None:
        match entry:
            case Progress(record):
                self._advance(record, entry.time)
            case Correction(record):
                old = self.history.records[record.number]
                self.amendments.append(Amendment(old, record, entry.time))
                self.history.correct(record)
                self.reader = self.reader_after(self.history.completed)
                self.screen = self.screen_of(self.history)
            case NewBudget(total):
                self.budget.total = total

    @property
    def screened(self) -> Screened:
        """The trials as a model should take them now."""
        return Screened(self.history, self.screen.verdict)

    def screen_of(self, history: History) -> Screen:
        """A correction that changes nothing confirms a trial, until one of its readings changes."""
        confirmed = set()
        for amendment in self.amendments:
            old, new = amendment.old, amendment.new
            if is_same(old, new):
                confirmed.add(new.number)
            elif any(is_usable(v) and v != new.values[name] for name, v in old.values.items()):
                confirmed.discard(new.number)
        return Screen(self.problem, history, confirmed)

    def reader_after(self, completed: Iterable[Record]) -> Reader:
        reader = Reader(self.problem)
        reader.remember(self._observed, self._observed)
        for record in completed:
            reader.remember(record.values, contexts_of(record.scope))
        return reader

    def stages(self, scope: Scope) -> Sequence[Stage]:
        if scope not in self._stages:
            self._stages[scope] = stages_of(scope, diagram_of(self.problem.graph))
        return self._stages[scope]

    def record(self, trial: object) -> Record:
        number, count = as_count(trial, "trial", least=0), len(self.history.records)
        if number >= count:
            raise CausalError(
                f"There is no trial {number}: {count} have been asked for, numbered from 0."
            )
        return self.history.records[number]

    def pending(self, trial: object) -> Record:
        record = self.record(trial)
        if record.state != "pending":
            raise Conflict(
                f"Trial {record.number} is already {record.state}. Ask for a new one, or correct "
                "this one if its outcome was wrong."
            )
        return record

    def _advance(self, record: Record, time: datetime) -> None:
        history = self.history
        if record.number == len(history.records):
            history.start(record)
            if record.state == "pending":
                self.asked[record.number] = time
        elif history.records[record.number].state != "pending":
            # An interrupt came just after this entry was applied, and it is being read again.
            return
        history.update(record)
        if record.state == "complete":
            self.reader.remember(record.values, contexts_of(record.scope))
            if doubts := self._watch.inspect(record):
                self.doubts[record.number] = doubts
