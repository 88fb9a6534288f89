"""The state behind a study, and the steps that change it. No torch until a search is needed."""

import os
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING, Any, TypeAlias

from pyro_causal.checks import listing
from pyro_causal.errors import CausalError, NotIdentifiable, warn
from pyro_causal.estimate import UNBOUNDED, Estimate
from pyro_causal.graph.causal_graph import CausalGraph
from pyro_causal.graph.scope import Scope, Stage
from pyro_causal.problem.background import Background
from pyro_causal.problem.budget import Budget, as_budget
from pyro_causal.problem.domains import holds
from pyro_causal.problem.history import History, Record
from pyro_causal.problem.prior_model import PriorModel
from pyro_causal.problem.problem import Problem, causes_in, regions_of, with_graph
from pyro_causal.problem.region import broken_rules
from pyro_causal.problem.safeguards import Safeguards
from pyro_causal.problem.values import Value
from pyro_causal.problem.warp import Warp
from pyro_causal.storage.definition import Definition
from pyro_causal.storage.entries import Correction, NewBudget, Progress
from pyro_causal.storage.journal import Journal
from pyro_causal.storage.methods import method_data
from pyro_causal.storage.problems import differences
from pyro_causal.study.acting import act
from pyro_causal.study.carrying import Carrier
from pyro_causal.study.ledger import Ledger
from pyro_causal.study.oddities import (
    gaps_in,
    miscalculations,
    odd_contexts,
    stray_levels,
    withheld_words,
)
from pyro_causal.study.reading import Reader
from pyro_causal.study.screening import Screen, Screened, warnings_of
from pyro_causal.study.working_graph import WorkingGraph

if TYPE_CHECKING:
    from pyro_causal.checking.examination import Examination
    from pyro_causal.checking.repairs import Repair
    from pyro_causal.search.base import Best, Search
    from pyro_causal.search.joint.method import JointMethod
    from pyro_causal.search.method import Method
    from pyro_causal.search.offline.recommending import Advice

AnyMethod: TypeAlias = "str | Method | JointMethod"
Storage: TypeAlias = str | os.PathLike[str]
# A trial's new state, or a correction of one.
Change: TypeAlias = Record | Correction
# Gives what a search needs beside the trials, when one is first built.
Recipe: TypeAlias = Callable[[], tuple[AnyMethod, Background]]

_NONE = Safeguards(repair=False)
_NOTHING_BUILT = dict.fromkeys(["_working", "_built", "_advice", "_revised"])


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
    problem: Problem
    told: int = 0

    def can_go_on_to(self, screen: Screen) -> bool:
        """A search takes it that complete trials never change."""
        if self.search.shortlist and self.search.shortlist.is_outdated:
            return False
        if screen is not self.screen or screen.verdict.warp != self.history.verdict.warp:
            return False
        now = [reading for reading in screen.verdict.readings if reading.position < self.told]
        return now == [*self.history.verdict.readings]


class Loop:
    """A study's ledger, journal and search, for the code that drives a study.

    Code that only looks at one takes a `StudyView`.

    Args:
        prior_for: Binds the user's prior, if there is one, to a revised problem.
    """

    def __init__(
        self,
        ledger: Ledger,
        journal: Journal,
        seed: int,
        recipe: Recipe,
        prior_for: Callable[[Problem], PriorModel | None] | None = None,
        safeguards: Safeguards = _NONE,
    ) -> None:
        self.ledger, self.journal, self.seed, self.recipe = ledger, journal, seed, recipe
        self._prior_for, self.safeguards = prior_for, safeguards
        self._working: WorkingGraph | None = None
        self._built: _Built | None = None
        self._revised: tuple[Problem, Background] | None = None
        self._advice: tuple[object, Advice | CausalError] | None = None

    def __getstate__(self) -> dict[str, Any]:
        # A copy builds its own search from the trials, as a loaded study does.
        return vars(self) | _NOTHING_BUILT

    def move_to(self, storage: Storage, adopts_seed: bool) -> None:
        """Store this study, which has no trial yet, or join the one that is there."""
        from pyro_causal.storage.stored import StoredJournal

        (method, background), ledger, budget = self.recipe(), self.ledger, self.ledger.budget.total
        ours = Definition(ledger.problem, method_data(method), self.seed, background.observations)
        ours = replace(ours, has_prior=background.prior is not None, safeguards=self.safeguards)
        journal = StoredJournal(storage, ours, [NewBudget(budget, step=0)])
        stored = journal.definition
        if isinstance(stored.problem, Problem):
            if differences(stored.problem, ledger.problem):
                # It may have been revised since, to the problem that is given.
                ledger = Ledger(stored.problem, stored.observations)
                ledger.originals += self.ledger.originals
            journal.follow(ledger.apply)
        if stored.observations and isinstance(stored.problem, Problem):
            # Older studies kept only these columns.
            read = causes_in(stored.problem).union(stored.problem.contexts, stored.observations)
            ours = replace(
                ours, observations={n: c for n, c in ours.observations.items() if n in read}
            )
        if ledger.revisions:
            # Which columns are read depends on the problem.
            first, given = stored.observations, ours.observations
            shared = {name: first.get(name, column) for name, column in given.items()}
            shared = shared if first and given else dict(first)
            stored = replace(stored, problem=ledger.problem, observations=shared)
        stored.require_same(ours, journal.address.shown, adopts_seed)
        self.ledger, self.journal, self.seed = ledger, journal, stored.seed
        vars(self).update(_NOTHING_BUILT)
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
    def background(self) -> Background:
        if not self.ledger.revisions:
            return self.recipe()[1]
        if self._revised is None or self._revised[0] is not self.ledger.problem:
            self._revised = self.ledger.problem, self._background_for(self.ledger.problem)
        return self._revised[1]

    def _background_for(self, problem: Problem) -> Background:
        columns = self.ledger.observations_for(problem)
        return Background(columns, prior=self._prior_for(problem) if self._prior_for else None)

    @property
    def search(self) -> "Search":
        ledger, built, problem = self.ledger, self._built, self._problems()[-1]
        verdict = ledger.screen.verdict
        if built is None or built.problem is not problem or not built.can_go_on_to(ledger.screen):
            history = ledger.screened
            search = self._search_for(
                problem, self.background, history, ledger.budget, verdict.warp
            )
            built = self._built = _Built(search, history, ledger.screen, problem)
        built.history.verdict, built.told = verdict, len(ledger.usable.completed)
        return built.search

    @property
    def repairs(self) -> list["Repair"]:
        return self.working.repairs(self.ledger.usable.completed)

    def graph_weights(self) -> list[float]:
        return self.working.weights(self.ledger.screened.completed)

    @property
    def working_problem(self) -> Problem:
        """With the repaired graph, or with the likeliest of several."""
        problem = self.ledger.problem
        return (
            with_graph(problem, self.stated_graph) if problem.graphs[1:] else self._problems()[-1]
        )

    @property
    def stated_graph(self) -> CausalGraph:
        """The problem's, or the likeliest of several."""
        return self.working.likeliest(self.ledger.screened.completed)

    def examination(self) -> "Examination":
        return self.working.examination(self.stated_graph, self.ledger.usable)

    def search_with(self, scopes: Collection[Scope]) -> "Search":
        """The present search, unless only one from before a repair has any of these scopes."""
        ledger = self.ledger
        earlier = (
            self._search_of(problem, self.background, ledger.usable, ledger.screen)
            for problem in reversed(self._problems()[:-1])
        )
        fitting = (s for s in chain([self.search], earlier) if any(x in s.scopes for x in scopes))
        return next(fitting, self.search)

    def _problems(self, history: History | None = None) -> list[Problem]:
        return self.working.problems((history or self.ledger.usable).completed)

    @property
    def working(self) -> WorkingGraph:
        if self._working is None or self._working.problem is not self.ledger.problem:
            self._working = self._working_graph(self.ledger.problem)
        return self._working

    def _working_graph(self, problem: Problem) -> WorkingGraph:
        stored = self.journal.definition
        # A stored method is looked at as data, which needs no torch.
        repair = (
            self.safeguards.repair and (stored.method if stored else self.recipe()[0]) == "auto"
        )
        return WorkingGraph(
            problem, self.ledger, self.seed, replace(self.safeguards, repair=repair)
        )

    @property
    def advice(self) -> "Advice":
        """What the observations alone recommend. It is found once for each graph and problem."""
        from pyro_causal.search.offline.recommending import advise

        problem = self.working_problem
        key = self.ledger.problem, problem.graph
        if self._advice is None or self._advice[0] != key:
            try:
                self._advice = key, advise(problem, self.background.observations, self.seed)
            except CausalError as error:
                lines = [line for repair in self.repairs for line in repair.finding.lines]
                if lines and isinstance(error, NotIdentifiable):
                    error.args = (
                        f"{error} The data contradict your graph, so this allows for "
                        f"{listing(lines)}. If you know which is real, add just that with revise.",
                    )
                self._advice = key, error
        if isinstance(found := self._advice[1], CausalError):
            raise found.with_traceback(None)
        return found

    def search_on(self, history: History, screen: Screen) -> "Search":
        """A search of trials that are not the present ones, without a budget."""
        return self._search_of(self._problems(history)[-1], self.background, history, screen)

    def scopes_for(self, problem: Problem) -> list[Scope]:
        """Those that the method would search under another problem, and after its repairs."""
        background, history = self._background_for(problem), History()
        trials = self.ledger.usable.completed
        # Each keeps its own scope, since what a repair opens is not yet known.
        carrier = Carrier(problem, [*{record.scope for record in trials}], Reader(problem))
        carried = [r for r in map(carrier.carried, trials) if r.state == "complete"]
        problems = self._working_graph(problem).problems(carried)
        searches = (
            self._search_of(each, background, history, Screen(each, history, ()))
            for each in reversed(problems)
        )
        return list(dict.fromkeys(scope for search in searches for scope in search.scopes))

    def _search_of(
        self, problem: Problem, background: Background, history: History, screen: Screen
    ) -> "Search":
        screened, budget = Screened(history, screen.verdict), Budget(problem, history)
        return self._search_for(problem, background, screened, budget, screen.verdict.warp)

    def remaining(self, best: "Best") -> Callable[[], Estimate] | Estimate:
        """Gives how much more than `best` could be gained, whatever is told in the meantime."""
        ledger, screen = self.ledger, self.ledger.screen
        if screen.has_open_payoff or self.search_with([best.policy.scope]) is not self.search:
            return UNBOUNDED
        records, told = [*ledger.usable.records], [*ledger.usable.completed]
        confirmed, unfinished = screen.confirmed, ledger.usable.unfinished()
        problem, background = self._problems()[-1], self.background

        def compute() -> Estimate:
            now = ledger.usable
            if screen is ledger.screen and (records, unfinished) == (now.records, now.unfinished()):
                return self.search.remaining(best)
            history = History.of(records, told)
            search = self._search_of(
                problem, background, history, Screen(problem, history, confirmed)
            )
            twins = (
                b
                for b in search.candidates()
                if (b.policy.scope, b.value) == (best.policy.scope, best.value)
            )
            return search.remaining(next(twins, best))

        return compute

    def _search_for(
        self,
        problem: Problem,
        background: Background,
        history: History,
        budget: Budget,
        warp: Warp | None,
    ) -> "Search":
        from pyro_causal.methods.registry import search_for
        from pyro_causal.search.base import Setup

        method, stored = self.recipe()[0], self.journal.definition
        if stored and stored.has_prior and background.prior is None:
            warn(
                "This study was started with a prior, and goes on without it, since code is never "
                "stored. Pass prior= to use it."
            )
        setup = Setup(problem, self.seed, background, history, budget, warp)
        return search_for(method, setup)

    def finish(self, decide: Callable[[], Sequence[Change]], is_slow: bool = False) -> list[Record]:
        """As `keep`, for trials with outcomes, and with warnings of what is odd in those."""
        known, repairs = self.latest.screen.verdict.keys, self.repairs
        records = self.keep(decide, is_slow)
        self.warn_of(records, known)
        self.warn_of_repairs(repairs)
        return records

    def warn_of_repairs(self, known: Sequence["Repair"] = ()) -> None:
        for change in self.working.changes(known, self.ledger.usable.completed):
            warn(change)

    def warn_of_probes(self) -> None:
        for doubt in self.working.audits.doubts():
            warn(doubt)

    def warn_of(
        self, records: Sequence[Record], known: Collection[tuple[int, str, bool]] = ()
    ) -> None:
        """Of stray levels and gaps in `records`, and of the wild readings that are not `known`."""
        ledger = self.ledger
        told = [ledger.usable.records[r.number] for r in records if r.state == "complete"]
        complete = [record for record in told if record.state == "complete"]
        readings = ledger.screen.verdict.readings
        new = [r for r in readings if r.key not in known]
        for warning in (
            *stray_levels(complete, ledger.problem),
            *miscalculations(complete, ledger.problem),
            *withheld_words(told),
            *gaps_in(complete, ledger.usable.completed, ledger.problem),
            *warnings_of(new, ledger.problem.target),
        ):
            warn(warning)

    def keep(self, decide: Callable[[], Sequence[Change]], is_slow: bool = False) -> list[Record]:
        """As `Journal.change`, for trials."""

        def as_entry(change: Change) -> Progress | Correction:
            return Progress(change, step=self.ledger.step) if isinstance(change, Record) else change

        entries = self.journal.change(lambda: [*map(as_entry, decide())], is_slow)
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
        if (audits := self.working.audits).is_due(number):
            # A trial that costs nothing is no way to go on without a budget.
            ledger.budget.affordable(search.scopes)
            graph = self.working_problem.graph
            return ledger.budget.charged(audits.record(number, graph, ledger.budget))
        if search.is_adaptive and (old := ledger.screen.rerun()) and old.scope in search.scopes:
            again = ledger.budget.charged(Record(number, old.scope, plan=old.actions))
            domains = ledger.problem.actions
            is_allowed = all(holds(domains[name], level) for name, level in old.actions.items())
            is_allowed &= not broken_rules(regions_of(ledger.problem), old.actions)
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
            actions, new = self.acted(old := self.pending(number), seen)
            return [new] if new.values.keys() != old.values.keys() else []

        before = self.ledger.record(number).values
        for record in self.keep(decide, is_slow=True):
            new = {n: v for n, v in record.values.items() if n not in before and n not in actions}
            for warning in odd_contexts(new, self.ledger.reader.labels):
                warn(warning)
        return actions

    def acted(self, record: Record, seen: object) -> tuple[dict[str, Value], Record]:
        """The levels that `seen` allows, and the record with them. Nothing is kept."""
        ledger, choose = self.ledger, partial(self._choose, record)
        stages, kinds = ledger.stages(record.scope), ledger.reader.kinds
        actions, values = act(stages, seen, record.values, kinds, ledger.aliases, choose)
        return actions, ledger.budget.charged(replace(record, values=values))

    def _choose(self, record: Record, stage: Stage, known: Mapping[str, Value]) -> dict[str, Value]:
        if record.plan:
            return {name: record.plan[name] for name in stage.actions}
        scope = self.ledger.usable.records[record.number].scope
        search = self.search_with([scope])
        is_searched = scope in search.scopes and stage in search.stages(scope)
        levels = search.choose_actions(record.number, stage, known) if is_searched else {}
        if not levels:
            raise CausalError(
                f"Trial {record.number} was asked for before the problem or the method changed, "
                f"so the search has no levels for {record.scope}. Tell it with levels of "
                "your own; or fail it, and ask for a new one."
            )
        return levels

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
