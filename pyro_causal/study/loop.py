"""The state behind a study, and the steps that change it. No torch until a search is needed."""

import os
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

from pyro_causal.errors import CausalError, warn
from pyro_causal.estimate import UNBOUNDED, Estimate
from pyro_causal.graph.scope import Scope, Stage
from pyro_causal.problem.background import Background
from pyro_causal.problem.budget import Budget, as_budget
from pyro_causal.problem.domains import holds
from pyro_causal.problem.history import History, Record
from pyro_causal.problem.values import Value
from pyro_causal.problem.warp import Warp
from pyro_causal.storage.definition import Definition
from pyro_causal.storage.entries import NewBudget, Progress
from pyro_causal.storage.journal import Journal
from pyro_causal.storage.methods import method_data
from pyro_causal.study.acting import act, with_formulas
from pyro_causal.study.importing import Row, records_of
from pyro_causal.study.ledger import Ledger
from pyro_causal.study.oddities import gaps_in, miscalculations, odd_contexts, stray_levels
from pyro_causal.study.screening import Screen, Screened, warnings_of

if TYPE_CHECKING:
    from pyro_causal.search.base import Best, Search
    from pyro_causal.search.joint.method import JointMethod
    from pyro_causal.search.method import Method

AnyMethod: TypeAlias = "str | Method | JointMethod"
Storage: TypeAlias = str | os.PathLike[str]
# Gives what a search needs beside the trials, when one is first built.
Recipe: TypeAlias = Callable[[], tuple[AnyMethod, Background]]


@dataclass(frozen=True)
class Trial:
    """One experiment, from `Study.ask`.

    Attributes:
        scope: What to measure first, and what to set.
        asked_at: When it was asked for, in UTC.
    """

    number: int
    scope: Scope
    _loop: "Loop" = field(repr=False)
    asked_at: datetime = field(repr=False, compare=False)

    def act(self, seen: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """The value of every action whose contexts are all in `seen`.

        Call it again when more has been seen; earlier choices stay. Other variables in `seen`
        are ignored. If the scope has actions and none is ready, the error names what is missing.
        """
        return self._loop.act(self.number, seen)


@dataclass
class _Built:
    """A search, and the state in which it was last handed out: after `told` complete trials."""

    search: "Search"
    history: Screened
    screen: Screen
    told: int = 0

    def can_go_on_to(self, screen: Screen) -> bool:
        """A search takes it that complete trials never change."""
        if screen is not self.screen or screen.verdict.warp != self.history.verdict.warp:
            return False
        now = [reading for reading in screen.verdict.readings if reading.position < self.told]
        return now == [*self.history.verdict.readings]


class Loop:
    """A study's ledger, journal and search, for the code that drives a study.

    Code that only looks at one takes a `StudyView`.
    """

    def __init__(self, ledger: Ledger, journal: Journal, seed: int, recipe: Recipe) -> None:
        self.ledger, self.journal, self.seed, self.recipe = ledger, journal, seed, recipe
        self._built: _Built | None = None

    def __getstate__(self) -> dict[str, Any]:
        # A copy builds its own search from the trials, as a loaded study does.
        return vars(self) | {"_built": None}

    def move_to(self, storage: Storage, adopts_seed: bool) -> None:
        """Store this study, which has no trial yet, or join the one that is there."""
        from pyro_causal.storage.stored import StoredJournal

        (method, background), ledger, budget = self.recipe(), self.ledger, self.ledger.budget.total
        ours = Definition(ledger.problem, method_data(method), self.seed, background.observations)
        ours = replace(ours, has_prior=background.prior is not None)
        journal = StoredJournal(storage, ours, [NewBudget(budget, step=0)])
        journal.definition.require_same(ours, journal.address.shown, adopts_seed)
        journal.follow(ledger.apply)
        self.journal, self.seed, self._built = journal, journal.definition.seed, None
        if budget is not None and budget != self.latest.budget.total:
            self.set_budget(budget)

    def set_budget(self, total: float | None) -> None:
        self.journal.change(lambda: [NewBudget(as_budget(total), step=self.ledger.step)])

    @property
    def latest(self) -> Ledger:
        """The ledger, with all that other workers have added."""
        self.journal.catch_up()
        return self.ledger

    @property
    def search(self) -> "Search":
        ledger, built = self.ledger, self._built
        verdict = ledger.screen.verdict
        if built is None or not built.can_go_on_to(ledger.screen):
            history = ledger.screened
            search = self._search_for(history, ledger.budget, verdict.warp)
            built = self._built = _Built(search, history, ledger.screen)
        built.history.verdict, built.told = verdict, len(ledger.history.completed)
        return built.search

    def search_on(self, history: History, screen: Screen) -> "Search":
        """A search of trials that are not the present ones, without a budget."""
        screened, budget = (
            Screened(history, screen.verdict),
            Budget(self.ledger.problem, history),
        )
        return self._search_for(screened, budget, screen.verdict.warp)

    def remaining(self, best: "Best") -> Callable[[], Estimate] | Estimate:
        """Gives how much more than `best` could be gained, whatever is told in the meantime."""
        ledger, screen = self.ledger, self.ledger.screen
        if screen.has_open_payoff:
            return UNBOUNDED
        records, told = [*ledger.history.records], [*ledger.history.completed]
        confirmed, unfinished = screen.confirmed, ledger.history.unfinished()

        def compute() -> Estimate:
            now = ledger.history
            if screen is ledger.screen and (records, unfinished) == (now.records, now.unfinished()):
                return self.search.remaining(best)
            history = History.of(records, told)
            search = self.search_on(history, Screen(ledger.problem, history, confirmed))
            twins = (
                b
                for b in search.candidates()
                if (b.policy.scope, b.value) == (best.policy.scope, best.value)
            )
            return search.remaining(next(twins, best))

        return compute

    def _search_for(self, history: History, budget: Budget, warp: Warp | None) -> "Search":
        from pyro_causal.methods.registry import search_for
        from pyro_causal.search.base import Setup

        (method, background), stored = self.recipe(), self.journal.definition
        if stored and stored.has_prior and background.prior is None:
            warn(
                "This study was started with a prior, and goes on without it, since code is never "
                "stored. Pass prior= to use it."
            )
        setup = Setup(self.ledger.problem, self.seed, background, history, budget, warp)
        return search_for(method, setup)

    def finish(self, decide: Callable[[], Sequence[Record]], is_slow: bool = False) -> list[Record]:
        """As `keep`, for trials with outcomes, and with warnings of what is odd in those."""
        known = self.latest.screen.verdict.keys
        records = self.keep(decide, is_slow)
        self.warn_of(records, known)
        return records

    def warn_of(
        self, records: Sequence[Record], known: Collection[tuple[int, str, bool]] = ()
    ) -> None:
        """Of stray levels and gaps in `records`, and of the wild readings that are not `known`."""
        ledger, complete = self.ledger, [record for record in records if record.state == "complete"]
        readings = ledger.screen.verdict.readings
        new = [r for r in readings if r.key not in known]
        for warning in (
            *stray_levels(complete, ledger.problem),
            *miscalculations(complete, ledger.problem),
            *gaps_in(complete, ledger.history.completed, ledger.problem),
            *warnings_of(new, ledger.problem.target),
        ):
            warn(warning)

    def keep(self, decide: Callable[[], Sequence[Record]], is_slow: bool = False) -> list[Record]:
        """As `Journal.change`, for trials."""
        step = self.ledger.step
        entries = self.journal.change(lambda: [Progress(r, step=step) for r in decide()], is_slow)
        for entry in entries:
            for doubt in self.ledger.doubts.get(entry.record.number, ()):
                # The outcome is kept by now, so a method that is not at hand must not raise.
                with suppress(CausalError):
                    if self.search.is_pruned:
                        warn(doubt)
        return [entry.record for entry in entries]

    def next_record(self) -> Record:
        number = len(self.ledger.history.records)
        search, ledger = self.search, self.ledger
        if search.is_adaptive and (old := ledger.screen.rerun()) and old.scope in search.scopes:
            again = ledger.budget.charged(Record(number, old.scope, plan=old.actions))
            domains = ledger.problem.actions
            is_allowed = all(holds(domains[name], level) for name, level in old.actions.items())
            if is_allowed and again.cost <= ledger.budget.left:
                return again
        scope, plan = search.start(number)
        return ledger.budget.charged(Record(number, scope, plan=plan))

    def ask_within(self, trials: int) -> Trial | None:
        """A new trial, unless all workers together have asked for `trials`."""
        records = self.ledger.history.records
        asked = self.keep(lambda: [self.next_record()] if len(records) < trials else [], True)
        return self.trial(asked[0]) if asked else None

    def act(self, number: int, seen: object) -> dict[str, Value]:
        actions: dict[str, Value] = {}

        def decide() -> list[Record]:
            nonlocal actions
            record, ledger = self.pending(number), self.ledger
            stages, choose = ledger.stages(record.scope), partial(self._choose, record)
            kinds = ledger.reader.kinds
            given = with_formulas(seen, record.values, ledger.problem)
            actions, values = act(stages, given, record.values, kinds, ledger.aliases, choose)
            is_news = values.keys() != record.values.keys()
            return [ledger.budget.charged(replace(record, values=values))] if is_news else []

        before = self.ledger.record(number).values
        for record in self.keep(decide, is_slow=True):
            new = {n: v for n, v in record.values.items() if n not in before and n not in actions}
            for warning in odd_contexts(new, self.ledger.reader.labels):
                warn(warning)
        return actions

    def _choose(self, record: Record, stage: Stage, known: Mapping[str, Value]) -> dict[str, Value]:
        if record.plan:
            return {name: record.plan[name] for name in stage.actions}
        is_searched = record.scope in self.search.scopes
        levels = self.search.choose_actions(record.number, stage, known) if is_searched else {}
        if not levels:
            raise CausalError(
                f"Trial {record.number} was asked for by another version of the method, and this "
                f"one has no levels for {record.scope}. Fail it, and ask for a new one."
            )
        return levels

    def add_rows(self, rows: Sequence[Row]) -> list[int]:
        decide = partial(records_of, rows, self.ledger, self.search.scopes)
        return [record.number for record in self.finish(decide, is_slow=True)]

    def trial(self, record: Record) -> Trial:
        return Trial(record.number, record.scope, self, self.ledger.asked[record.number])

    def pending(self, trial: Trial | int) -> Record:
        return self.ledger.pending(self.number_of(trial))

    def number_of(self, trial: Trial | int) -> int:
        if not isinstance(trial, Trial):
            return trial
        origin = trial._loop.journal.identity, trial._loop.ledger.step
        if origin != (self.journal.identity, self.ledger.step):
            raise CausalError(f"Trial {trial.number} belongs to another study; tell that one.")
        return trial.number
