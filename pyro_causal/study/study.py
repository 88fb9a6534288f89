"""One optimisation, driven by ask and tell. Nothing loads torch until a search is needed."""

import os
import secrets
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

from pyro_causal.checks import as_count, as_mapping, as_seed, require_known
from pyro_causal.errors import CausalError, warn
from pyro_causal.estimate import Estimate
from pyro_causal.graph.scope import Scope, Stage, briefly, contexts_of
from pyro_causal.notebook import html_table
from pyro_causal.problem.background import Background
from pyro_causal.problem.budget import as_budget
from pyro_causal.problem.history import STATES, History, Record
from pyro_causal.problem.problem import Problem
from pyro_causal.problem.values import Value, plain
from pyro_causal.storage.definition import Definition
from pyro_causal.storage.entries import Correction, NewBudget, Progress
from pyro_causal.storage.journal import Journal
from pyro_causal.storage.methods import method_data
from pyro_causal.study import outcomes
from pyro_causal.study.acting import act
from pyro_causal.study.frames import corrections_frame, headings_of, trials_frame
from pyro_causal.study.importing import Row, read_rows, records_of
from pyro_causal.study.ledger import Ledger
from pyro_causal.study.narrowness import doubts_from
from pyro_causal.study.observations import read_observations
from pyro_causal.study.recommendation import Recommendation
from pyro_causal.study.scope_text import read_scope
from pyro_causal.study.trial import Trial
from pyro_causal.tables import TableSource
from pyro_causal.wording import counted

if TYPE_CHECKING:
    import pandas as pd

    from pyro_causal.dynamic.study import DynamicStudy
    from pyro_causal.search.base import Search
    from pyro_causal.search.joint.method import JointMethod
    from pyro_causal.search.method import Method

AnyMethod: TypeAlias = "str | Method | JointMethod"
Storage: TypeAlias = str | os.PathLike[str]
# Gives what a search needs beside the trials, when one is first built.
Recipe: TypeAlias = Callable[[], tuple[AnyMethod, Background]]


def _ingredients(method: AnyMethod, background: Background) -> tuple[AnyMethod, Background]:
    return method, background


class Study:
    """The trials of one problem, and the choice of the next.

    A call that raises a `CausalError` leaves the study as it was.

    Args:
        problem: What to optimise.
        method: "auto", "coca", "cobo", "cbo", "gc-cbo", "bo", "random", or an object; see
            `pyro_causal.methods`.
        seed: The same seed and outcomes give the same suggestions.
        observations: A DataFrame or a path, with a row for each unit that was left alone. The
            methods "auto", "cbo" and "gc-cbo" use them.
        storage: The path of a file, or a database URL; None keeps the study in memory. If the
            same study is already there, this joins it, and a seed of None adopts the stored one.
        budget: The most that all trials together may cost. If given, it replaces a stored one.

    Example:
        >>> from pyro_causal import CausalGraph, Real
        >>> graph = CausalGraph([("Heat", "Yield"), ("Water", "Yield")])
        >>> study = Study(Problem(graph, "Yield", {"Water": Real(0, 10)}, "maximize"), seed=0)
        >>> for heat in [2, 8, 5, 3, 7] * 6:
        ...     trial = study.ask()
        ...     water = trial.act({"Heat": heat})["Water"]
        ...     study.tell(trial, {"Yield": -((water - heat) ** 2)})
        >>> best = study.recommend()
        >>> best.scope, round(best.act({"Heat": 4})["Water"])
        (<Water | Heat>, 4)
    """

    def __init__(
        self,
        problem: Problem,
        method: AnyMethod = "auto",
        seed: int | None = None,
        observations: "TableSource | None" = None,
        storage: Storage | None = None,
        *,
        budget: float | None = None,
    ) -> None:
        if not isinstance(problem, Problem):
            raise CausalError(f"A study needs a Problem, not {problem!r}; see pyro_causal.Problem.")
        seed, budget = as_seed(seed), as_budget(budget)
        columns = {} if observations is None else read_observations(observations, problem)
        ledger, drawn = Ledger(problem, columns), secrets.randbits(63) if seed is None else seed
        ledger.budget.total = budget
        # Not a lambda, which could not be sent to another process.
        recipe = partial(_ingredients, method, Background(columns))
        self._set_up(ledger, Journal(ledger.apply), drawn, recipe)
        # This refuses a bad method before anything is stored.
        if self._build_search().is_pruned:
            for doubt in doubts_from(columns, problem):
                warn(doubt)
        if storage is not None:
            self._move_to(storage, adopts_seed=seed is None)

    @staticmethod
    def load(storage: Storage, *, method: "AnyMethod | None" = None) -> "Study | DynamicStudy":
        """The study, static or dynamic, in a file or at a database URL.

        Its problem has a graph in place of any SCM. `method` is needed only if the study's has
        a part of your own, since code is never stored.

        Raises:
            StorageError: If there is no study there, or it cannot be read.
        """
        from pyro_causal.study.loading import load

        return load(storage, method)

    @property
    def problem(self) -> Problem:
        return self._ledger.problem

    @property
    def seed(self) -> int:
        """The seed in use, which was drawn at random if none was given."""
        return self._seed

    @property
    def scopes(self) -> list[Scope]:
        """The scopes that the method chooses from."""
        return list(self._search.scopes)

    @property
    def spent(self) -> float:
        """The cost of the trials so far, with what the pending ones are expected to cost."""
        return self._latest.budget.spent

    @property
    def budget(self) -> float | None:
        """The most that all trials together may cost. It can be changed."""
        return self._latest.budget.total

    @budget.setter
    def budget(self, total: float | None) -> None:
        self._journal.change(lambda: [NewBudget(as_budget(total), step=self._ledger.step)])

    @property
    def pending(self) -> list[Trial]:
        """The trials that await an outcome, those of other workers included, oldest first."""
        return [self._trial(r) for r in self._latest.history.unfinished() if r.state == "pending"]

    def __repr__(self) -> str:
        done, asked = len(self._history.completed), len(self._history.records)
        return f"Study({self.problem}, {done} of {asked} trials complete)"

    def _repr_html_(self) -> str:
        tallies, problem = self._history.tallies().items(), self.problem
        rows = [(briefly(scope, 8), *(tally[s] for s in STATES)) for scope, tally in tallies]
        trials = counted(len(self._history.records), "trial")
        title = f"Study to {problem.direction} {problem.target}: {trials}"
        return html_table(title, rows, ("Scope", *map(str.capitalize, STATES)))

    def __getstate__(self) -> dict[str, Any]:
        # A copy builds its own search from the trials, as a loaded study does.
        return vars(self) | {"_built": None}

    def ask(self) -> Trial:
        """Start a trial and pick its scope. Several may be pending at once.

        Raises:
            BudgetExhausted: If what is left of the budget pays for no intervention.
        """
        return self._trial(self._keep(lambda: [self._next_record()], is_slow=True)[0])

    def trial(self, number: int) -> Trial:
        """The pending trial with this number, whichever process asked for it."""
        return self._trial(self._latest.pending(number))

    def tell(self, trial: Trial | int, outcome: Mapping[str, Any], *, samples: int = 1) -> None:
        """Finish a trial, given as itself or its number.

        `outcome` holds the target, and may hold any other observed variable. An action's value
        there is the one really applied. A target that is NaN or infinite fails the trial. If
        the values are means over several units, `samples` says how many.
        """

        def decide() -> list[Record]:
            record = replace(self._pending(trial), samples=as_count(samples, "samples"))
            return [
                self._ledger.budget.charged(outcomes.told(record, outcome, self._ledger.reader))
            ]

        (record,), target = self._keep(decide), self.problem.target
        if record.state == "failed":
            warn(f"Trial {record.number} failed, because {target!r} is {record.values[target]}.")

    def fail(self, trial: Trial | int) -> None:
        """Finish a trial that gave no outcome."""
        charged = self._ledger.budget.charged
        self._keep(lambda: [charged(replace(self._pending(trial), state="failed"))])

    def correct(self, trial: Trial | int, outcome: Mapping[str, Any]) -> None:
        """Replace some values of a finished trial. `corrections` keeps the old ones.

        A finite target completes a failed trial, and a NaN withdraws a complete one.
        """

        def decide() -> list[Correction]:
            old = self._ledger.record(self._number_of(trial))
            new = outcomes.corrected(old, outcome, self._ledger)
            return [] if new == old else [Correction(new, step=self._ledger.step)]

        self._journal.change(decide)

    def corrections(self) -> "pd.DataFrame":
        """A row for each corrected value: trial `number`, `variable`, `old`, `new`, `time`."""
        return corrections_frame(self._latest)

    def add_trial(
        self, scope: Scope | Iterable[str], outcome: Mapping[str, Any], *, samples: int = 1
    ) -> int:
        """Add a trial that was run before this study, free of cost. Returns its number.

        Args:
            scope: The variables that were set; or a `Scope`, if their levels depended on others.
                Text is read as in a table.
            outcome: As for `tell`, with the level of each action.
        """
        from pyro_causal.search.scopes import require_possible

        if isinstance(scope, str):
            scope = read_scope(scope, {name: name for name in self.problem.graph.nodes})
        scope, scopes = outcomes.as_scope(scope), self.scopes
        require_possible(scope, self.problem)

        def decide() -> list[Record]:
            record = Record(len(self._history.records), scope, samples=as_count(samples, "samples"))
            return [outcomes.added(record, outcome, self._ledger.reader, scopes)]

        return self._keep(decide)[0].number

    def add_trials(
        self, table: TableSource, *, scope: Scope | Iterable[str] | None = None
    ) -> list[int]:
        """Add all the rows of a DataFrame or a file as by `add_trial`, or none if one is wrong.

        Args:
            table: A column for each variable, and `scope` with cells such as "X, Z" or "<X | C>".
                It may have `state` and `samples`. `to_dataframe` gives such a table.
            scope: That of the rows that give none.
        """
        variables = {h: name for name, h in headings_of(self.problem.graph.nodes).items()}
        return self._add_rows(read_rows(table, scope, self._latest, variables))

    def recommend(self) -> Recommendation:
        """The best policy so far. Asking for it does not change later suggestions.

        Raises:
            Infeasible: If none is believed to meet the constraints.
        """
        kinds, best = self._latest.reader.kinds, self._search.best()
        return Recommendation(best.policy.scope, best.value, best.policy, dict(kinds), best.means)

    def predict(
        self, actions: Mapping[str, Any], seen: Mapping[str, Any] | None = None
    ) -> Estimate:
        """The surrogate's belief about the target's mean, if `actions` are set after `seen`."""
        domains, reader = self.problem.actions, self._latest.reader
        levels = dict(as_mapping(actions, "actions", next(iter(domains))))
        for name in levels:
            require_known(name, domains, "action")
        contexts = as_mapping({} if seen is None else seen, "seen", "C")
        read = frozenset().union(*map(contexts_of, self._search.scopes))
        return self._search.predict(
            {n: reader.input(n, plain(n, level), levels) for n, level in levels.items()},
            {n: reader.context(n, value) for n, value in contexts.items() if n in read},
        )

    def diagnostics(self) -> dict[str, float]:
        """Figures about a surrogate that covers several sets; empty for other methods.

        "information_gain" is what the trials have told it, in nats. With observations, "rank" is
        that of the coupled kernel, and "uses_observations" is false if trials overrule them.
        """
        self._journal.catch_up()
        return self._search.diagnostics()

    def to_dataframe(self) -> "pd.DataFrame":
        """A row for each trial: `number`, `state`, `scope` as text, then a column a variable.

        A variable that has one of those three names gets an underscore after it.
        """
        return trials_frame(self._latest.history.records, self.problem.graph.nodes)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write the recommendation, its evidence and its warnings as one offline HTML file."""
        from pyro_causal.report.page import write_report

        write_report(self, path)

    @classmethod
    def _assembled(cls, ledger: Ledger, journal: Journal, seed: int, recipe: Recipe) -> "Study":
        study = cls.__new__(cls)
        study._set_up(ledger, journal, seed, recipe)
        return study

    def _set_up(self, ledger: Ledger, journal: Journal, seed: int, recipe: Recipe) -> None:
        self._ledger, self._journal, self._seed, self._recipe = ledger, journal, seed, recipe
        self._built: tuple[int, Search] | None = None

    def _move_to(self, storage: Storage, adopts_seed: bool) -> None:
        """Store this study, which has no trial yet, or join the one that is there."""
        from pyro_causal.storage.stored import StoredJournal

        (method, background), budget = self._recipe(), self.budget
        ours = Definition(self.problem, method_data(method), self._seed, background.observations)
        journal = StoredJournal(storage, ours, [NewBudget(budget, step=0)])
        journal.definition.require_same(ours, journal.address.shown, adopts_seed)
        journal.follow(self._ledger.apply)
        self._set_up(self._ledger, journal, journal.definition.seed, self._recipe)
        if budget is not None and budget != self.budget:
            self.budget = budget

    @property
    def _latest(self) -> Ledger:
        self._journal.catch_up()
        return self._ledger

    @property
    def _history(self) -> History:
        return self._ledger.history

    @property
    def _search(self) -> "Search":
        # A search takes it that complete trials never change, so a correction needs a new one.
        if self._built is None or self._built[0] != len(self._ledger.amendments):
            return self._build_search()
        return self._built[1]

    def _build_search(self) -> "Search":
        from pyro_causal.methods.registry import search_for
        from pyro_causal.search.base import Setup

        (method, background), ledger = self._recipe(), self._ledger
        setup = Setup(ledger.problem, self._seed, background, ledger.history, ledger.budget)
        self._built = len(ledger.amendments), search_for(method, setup)
        return self._built[1]

    def _keep(self, decide: Callable[[], Sequence[Record]], is_slow: bool = False) -> list[Record]:
        """As `Journal.change`, for trials."""
        step = self._ledger.step
        entries = self._journal.change(lambda: [Progress(r, step=step) for r in decide()], is_slow)
        for entry in entries:
            for doubt in self._ledger.doubts.get(entry.record.number, ()):
                # The outcome is kept by now, so a method that is not at hand must not raise.
                with suppress(CausalError):
                    if self._search.is_pruned:
                        warn(doubt)
        return [entry.record for entry in entries]

    def _next_record(self) -> Record:
        number = len(self._history.records)
        scope, plan = self._search.start(number)
        return self._ledger.budget.charged(Record(number, scope, plan=plan))

    def _ask_within(self, trials: int) -> Trial | None:
        """A new trial, unless all workers together have asked for `trials`."""
        records = self._history.records
        asked = self._keep(lambda: [self._next_record()] if len(records) < trials else [], True)
        return self._trial(asked[0]) if asked else None

    def _act(self, number: int, seen: object) -> dict[str, Value]:
        actions: dict[str, Value] = {}

        def decide() -> list[Record]:
            nonlocal actions
            record, ledger = self._pending(number), self._ledger
            stages, choose = ledger.stages(record.scope), partial(self._choose, record)
            actions, values = act(stages, seen, record.values, ledger.reader.kinds, choose)
            is_news = values.keys() != record.values.keys()
            return [ledger.budget.charged(replace(record, values=values))] if is_news else []

        self._keep(decide, is_slow=True)
        return actions

    def _choose(self, record: Record, stage: Stage, known: Mapping[str, Value]) -> dict[str, Value]:
        if record.plan:
            return dict(record.plan)
        is_searched = record.scope in self._search.scopes
        levels = self._search.choose_actions(record.number, stage, known) if is_searched else {}
        if not levels:
            raise CausalError(
                f"Trial {record.number} was asked for by another version of the method, and this "
                f"one has no levels for {record.scope}. Fail it, and ask for a new one."
            )
        return levels

    def _add_rows(self, rows: Sequence[Row]) -> list[int]:
        decide = partial(records_of, rows, self._ledger, self.scopes)
        return [record.number for record in self._keep(decide, is_slow=True)]

    def _trial(self, record: Record) -> Trial:
        return Trial(record.number, record.scope, self, self._ledger.asked[record.number])

    def _pending(self, trial: Trial | int) -> Record:
        return self._ledger.pending(self._number_of(trial))

    def _number_of(self, trial: Trial | int) -> int:
        if not isinstance(trial, Trial):
            return trial
        origin = trial._study._journal.identity, trial._study._ledger.step
        if origin != (self._journal.identity, self._ledger.step):
            raise CausalError(f"Trial {trial.number} belongs to another study; tell that one.")
        return trial.number
