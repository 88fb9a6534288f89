"""What a study's entries add up to. Nothing here fits a model or loads torch."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from datetime import datetime

from pyro_causal.checks import as_count
from pyro_causal.errors import CausalError, Conflict
from pyro_causal.graph.causal_graph import diagram_of
from pyro_causal.graph.diagram import Diagram
from pyro_causal.graph.scope import Scope, Stage, contexts_of, stages_of
from pyro_causal.problem.budget import Budget
from pyro_causal.problem.history import History, Record, is_same
from pyro_causal.problem.problem import Problem
from pyro_causal.problem.values import Value, is_usable
from pyro_causal.storage.entries import Correction, Entry, NewBudget, Progress, Revision
from pyro_causal.storage.problems import differences
from pyro_causal.study.carrying import Carrier, carried_observations, diagram_allowing, recomputed
from pyro_causal.study.narrowness import NarrownessWatch
from pyro_causal.study.reading import Reader
from pyro_causal.study.screening import Screen, Screened


@dataclass(frozen=True)
class Amendment:
    old: Record
    new: Record
    time: datetime


@dataclass(frozen=True)
class Revised:
    before: Problem
    after: Problem
    past: Mapping[str, Value]
    scopes: Sequence[Scope]
    time: datetime
    trials_before: int


class Ledger:
    """The trials of a study, or of one step of a dynamic one.

    Attributes:
        history: The trials as they were run.
        usable: The same, in the terms of the present problem. They differ only after a revision.
        originals: The problems that the caller gave, which have code that a stored one lacks.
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
        self.revisions: list[Revised] = []
        self.originals, self.usable = [problem], self.history
        self.first_observations = self.observations = observations
        self._past: dict[tuple[int, str], Value] = {}
        self._watch = NarrownessWatch(problem)
        self._start_over()
        self._stages: dict[Scope, Sequence[Stage]] = {}

    def apply(self, entry: Entry) -> None:
        match entry:
            case Progress(record):
                self._advance(record, entry.time)
            case Correction(record):
                old = self.history.records[record.number]
                self.amendments.append(Amendment(old, record, entry.time))
                self.history.correct(record)
                self._start_over()
            case Revision():
                self._revise(entry)
            case NewBudget(total):
                self.budget.total = total

    @contextmanager
    def tentatively(self) -> Iterator[Callable[[Record], None]]:
        """Gives a way to let the search see pending trials that are not kept yet."""
        with ExitStack() as stack:
            for history in {self.history, self.usable}:
                stack.enter_context(history.tentatively())
            yield self._put

    @property
    def screened(self) -> Screened:
        """The trials as a model should take them now."""
        return Screened(self.usable, self.screen.verdict)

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
        reader = Reader(self.problem, former=[revision.before for revision in self.revisions])
        firsts = {n: next(v for v in c if v is not None) for n, c in self.observations.items()}
        reader.remember(firsts, firsts)
        for record in completed:
            reader.remember(record.values, contexts_of(record.scope))
        return reader

    def stages(self, scope: Scope) -> Sequence[Stage]:
        if scope not in self._stages:
            self._stages[scope] = stages_of(scope, self.diagram_for(scope))
        return self._stages[scope]

    def diagram_for(self, scope: Scope) -> Diagram:
        """That of the latest problem in which the scope is possible."""
        if not self.revisions:
            return diagram_of(self.problem.graph)
        problems = [self.problem, *(revision.before for revision in reversed(self.revisions))]
        # A scope may have outlived one variable and been given another, so none may have all.
        apart = Diagram(dict.fromkeys(self.reader.names, frozenset()))
        allowing = (diagram_allowing(scope, problem) for problem in problems)
        return next((diagram for diagram in allowing if diagram is not None), apart)

    def recomputed_names(self) -> set[str]:
        """The variables that an older table may hold under another formula."""
        changed = (r for r in self.revisions if r.before.formulas != r.after.formulas)
        return {name for revision in changed for name in revision.before.formulas}

    def problem_of(self, number: int) -> Problem:
        """That under which a trial was asked for."""
        return next((r.before for r in self.revisions if number < r.trials_before), self.problem)

    def observations_for(self, problem: Problem) -> Mapping[str, Sequence[Value]]:
        """For a search. A cause without a column is hidden, but an outcome needs its own."""
        columns = self.columns_for(problem)
        return columns if columns.keys() >= {problem.target, *problem.constraints} else {}

    def columns_for(self, problem: Problem) -> Mapping[str, Sequence[Value]]:
        """The observations that still fit, which can test a graph whatever they lack."""
        first = self.revisions[0].before if self.revisions else self.problem
        return carried_observations(self.first_observations, first, problem)

    def earlier_versions(self, number: int) -> list[Record]:
        """What corrections have replaced."""
        return [amendment.old for amendment in self.amendments if amendment.old.number == number]

    def takes_past(self, record: Record, name: str) -> bool:
        """Whether it has no value of its own for a variable, and is not about to get one."""
        if (key := (record.number, name)) in self._past:
            return self._past[key] == record.values.get(name)
        is_own = name in record.scope or is_usable(record.values.get(name))
        return record.has_begun and not is_own

    def revised(self, record: Record, entry: Revision) -> Record:
        """With its past values and new formulas. An action that stood at one level was set."""
        past = {name: v for name, v in entry.past.items() if self.takes_past(record, name)}
        held = dict.fromkeys(past.keys() & entry.problem.actions.keys(), ())
        values = {**record.values, **past}
        if record.state == "complete":
            values |= recomputed(values, self.problem, entry.problem, past)
        return replace(record, scope=Scope({**held, **record.scope}), values=values)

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
        records = self.history.records
        if record.number == len(records):
            if record.state == "pending":
                self.asked[record.number] = time
        elif records[record.number].state != "pending":
            # An interrupt came just after this entry was applied, and it is being read again.
            return
        self._put(record)
        if (record := self.usable.records[record.number]).state == "complete":
            self.reader.remember(record.values, contexts_of(record.scope))
            self._inspect(record)

    def _put(self, record: Record) -> None:
        pairs = [(self.usable, self._carrier.carried(record))] if self.revisions else []
        for history, own in (*pairs, (self.history, record)):
            if own.number == len(history.records):
                history.start(own)
            history.update(own)

    def _inspect(self, record: Record) -> None:
        if doubts := self._watch.inspect(record):
            self.doubts[record.number] = doubts

    def _revise(self, entry: Revision) -> None:
        alike = (p for p in reversed(self.originals) if not differences(entry.problem, p))
        problem = next(alike, entry.problem)
        records, past = self.history.records, entry.past
        filled = {(r.number, n): past[n] for r in records for n in past if self.takes_past(r, n)}
        self.history.replace_all([self.revised(r, entry) for r in records])
        self._past |= filled
        self.budget.revise(problem)
        self.revisions.append(
            Revised(self.problem, problem, entry.past, entry.scopes, entry.time, len(records))
        )
        self.problem, self._stages = problem, {}
        self.observations = self.observations_for(problem)
        self._start_over()
        self._watch, self.doubts = NarrownessWatch(problem), {}
        for record in self.usable.completed:
            self._inspect(record)

    def _start_over(self) -> None:
        """From the trials as they now are. A new screen makes for a new search."""
        if self.revisions:
            reader, history = replace(self.reader_after([]), former=()), self.history
            self._carrier = Carrier(self.problem, self.revisions[-1].scopes, reader)
            # In the order in which they were told, since the first gives a context its kind.
            in_turn = (*history.completed, *history.unfinished())
            carried = {record.number: self._carrier.carried(record) for record in in_turn}
            self.usable = History.of([carried[r.number] for r in history.records], in_turn)
        self.reader = self.reader_after(self.usable.completed)
        self.screen = self.screen_of(self.usable)
