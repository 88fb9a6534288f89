"""One optimisation, driven by ask and tell. Nothing loads torch until a search is needed."""

import secrets
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar, cast

from pyro_causal.checks import as_count, as_mapping, as_seed, require_known
from pyro_causal.errors import CausalError, warn
from pyro_causal.estimate import Estimate
from pyro_causal.graph.scope import Scope, briefly, contexts_of
from pyro_causal.notebook import html_table
from pyro_causal.problem.background import Background
from pyro_causal.problem.budget import as_budget
from pyro_causal.problem.history import STATES, Record, is_same
from pyro_causal.problem.prior_model import PriorModel
from pyro_causal.problem.problem import SURE_OF_A_GRAPH, Problem, slips_in
from pyro_causal.problem.safeguards import Safeguards
from pyro_causal.problem.values import plain
from pyro_causal.storage.entries import Correction
from pyro_causal.storage.journal import Journal
from pyro_causal.study import outcomes, plates, revising
from pyro_causal.study.frames import corrections_frame, trials_frame
from pyro_causal.study.ledger import Ledger
from pyro_causal.study.loop import AnyMethod, Change, Loop, Storage, Trial
from pyro_causal.study.narrowness import doubts_from
from pyro_causal.study.observations import read_observations
from pyro_causal.study.oddities import gaps_among, unfamiliar
from pyro_causal.study.recommendation import Deferred, Recommendation
from pyro_causal.study.spellings import read_scope
from pyro_causal.tables import TableSource
from pyro_causal.wording import counted

if TYPE_CHECKING:
    import pandas as pd
    from pyro.contrib.gp.models import GPModel

    from pyro_causal.data.prior import Prior
    from pyro_causal.scm.model import SCM
    from pyro_causal.search.base import Search
    from pyro_causal.search.offline.recommending import Advice

StudyKind = TypeVar("StudyKind", bound="BaseStudy")

# With fewer observations than these, the search's own models make good use of them all.
_MANY_OBSERVATIONS, _OBSERVATIONS_A_TRIAL = 300, 20


def _ingredients(method: AnyMethod, background: Background) -> tuple[AnyMethod, Background]:
    return method, background


def bound(prior: "Prior | None", problem: Problem) -> PriorModel | None:
    if prior is None:
        return None
    from pyro_causal.data.prior.model import BoundPrior

    return BoundPrior(prior, problem)


class BaseStudy:
    """All of `Study` but `load` and `report`, which need the layers that build on this one."""

    def __init__(
        self,
        problem: Problem,
        method: AnyMethod = "auto",
        seed: int | None = None,
        observations: "TableSource | None" = None,
        storage: Storage | None = None,
        *,
        budget: float | None = None,
        prior: "Prior | None" = None,
        repair: bool = True,
        audit: float = 0.0,
    ) -> None:
        if not isinstance(problem, Problem):
            raise CausalError(f"A study needs a Problem, not {problem!r}; see pyro_causal.Problem.")
        seed, budget, safeguards = as_seed(seed), as_budget(budget), Safeguards(repair, audit)
        columns = {} if observations is None else read_observations(observations, problem)
        ledger, drawn = Ledger(problem, columns), secrets.randbits(63) if seed is None else seed
        ledger.budget.total = budget
        # Not a lambda, which could not be sent to another process.
        recipe = partial(_ingredients, method, Background(columns, prior=bound(prior, problem)))
        self._loop = Loop(
            ledger, Journal(ledger.apply), drawn, recipe, partial(bound, prior), safeguards
        )
        # This refuses a bad method before anything is stored.
        doubts = doubts_from(columns, problem) if self._search.is_pruned else []
        for doubt in (
            *slips_in(problem),
            *doubts,
            *gaps_among(columns),
            *safeguards.doubts(problem),
        ):
            warn(doubt)
        self._loop.warn_of_repairs()
        if storage is not None:
            self._loop.move_to(storage, adopts_seed=seed is None)

    @property
    def problem(self) -> Problem:
        """As last revised, as far as this study has read its storage."""
        return self._loop.ledger.problem

    @property
    def seed(self) -> int:
        """The seed in use, which was drawn at random if none was given."""
        return self._loop.seed

    @property
    def scopes(self) -> list[Scope]:
        """The scopes that the method chooses from."""
        return list(self._search.scopes)

    @property
    def spent(self) -> float:
        """The cost of the trials so far, with what the pending ones are expected to cost."""
        return self._loop.latest.budget.spent

    @property
    def budget(self) -> float | None:
        """The most that all trials together may cost. It can be changed."""
        return self._loop.latest.budget.total

    @budget.setter
    def budget(self, total: float | None) -> None:
        self._loop.set_budget(total)

    @property
    def pending(self) -> list[Trial]:
        """The trials that await an outcome, those of other workers included, oldest first."""
        return [
            self._loop.trial(r)
            for r in self._loop.latest.history.unfinished()
            if r.state == "pending"
        ]

    def __repr__(self) -> str:
        done, asked = (
            len(self._loop.ledger.history.completed),
            len(self._loop.ledger.history.records),
        )
        return f"Study({self.problem}, {done} of {asked} trials complete)"

    def _repr_html_(self) -> str:
        tallies, problem = self._loop.ledger.history.tallies().items(), self.problem
        rows = [(briefly(scope, 8), *(tally[s] for s in STATES)) for scope, tally in tallies]
        trials = counted(len(self._loop.ledger.history.records), "trial")
        title = f"Study to {problem.direction} {problem.target}: {trials}"
        return html_table(title, rows, ("Scope", *map(str.capitalize, STATES)))

    def ask(self) -> Trial:
        """Start a trial and pick its scope. Several may be pending at once.

        Raises:
            BudgetExhausted: If what is left of the budget pays for no intervention.
        """
        return self._loop.trial(
            self._loop.keep(lambda: [self._loop.next_record()], is_slow=True)[0]
        )

    def ask_many(self, count: int) -> list[Trial]:
        """Start `count` trials that are informative as a whole, such as the wells of a plate.

        Each goes where those before it will teach least. Levels that wait for no context are
        chosen now, and `act` gives them. If the budget pays for fewer, it warns and starts those.

        Raises:
            BudgetExhausted: If it pays for none.

        Example:
            >>> from pyro_causal import CausalGraph, Integer, Study
            >>> graph = CausalGraph([("X", "Y")])
            >>> study = Study(Problem(graph, "Y", {"X": Integer(1, 4)}, "maximize"), seed=0)
            >>> sorted(trial.act()["X"] for trial in study.ask_many(4))
            [1, 2, 3, 4]
        """
        return [*map(self._loop.trial, plates.ask_many(self._loop, count))]

    def trial(self, number: int) -> Trial:
        """The pending trial with this number, whichever process asked for it."""
        return self._loop.trial(self._loop.latest.pending(number))

    def tell(
        self,
        trial: Trial | int,
        outcome: Mapping[str, Any],
        *,
        samples: int = 1,
        stderr: Mapping[str, float] | None = None,
    ) -> None:
        """Finish a trial, given as itself or its number.

        `outcome` holds the target, and may hold any other observed variable. An action's value
        there is the one really applied. A target that is NaN or infinite fails the trial. If
        the values are means over several units, `samples` says how many. `stderr` holds the
        standard errors of those values whose measurement has a known one.
        """

        def decide() -> list[Record]:
            record = replace(self._loop.pending(trial), samples=as_count(samples, "samples"))
            return [
                self._loop.ledger.budget.charged(
                    outcomes.told(record, outcome, self._loop.ledger.reader, stderr)
                )
            ]

        (record,), target = self._loop.finish(decide), self.problem.target
        if record.state == "failed":
            warn(f"Trial {record.number} failed, because {target!r} is {record.values[target]}.")

    def fail(self, trial: Trial | int) -> None:
        """Finish a trial that gave no outcome."""
        loop, charged = self._loop, self._loop.latest.budget.charged
        # Only a probe that fails can lead to a repair, since later ones were waiting for it.
        repairs = loop.repairs if loop.safeguards.audit else None
        loop.keep(lambda: [charged(replace(loop.pending(trial), state="failed"))])
        if repairs is not None:
            loop.warn_of_repairs(repairs)

    def correct(
        self,
        trial: Trial | int,
        outcome: Mapping[str, Any],
        *,
        stderr: Mapping[str, float] | None = None,
    ) -> None:
        """Replace some values of a finished trial. `corrections` keeps the old ones.

        A finite target completes a failed trial, and a NaN withdraws a complete one. A reading
        that was left out as wild is confirmed by correcting it to the same value.

        In a pending trial only a context can be replaced. The levels that were chosen for the
        wrong value are then withdrawn, and `act` gives new ones.
        """
        loop = self._loop

        def reopen(old: Record) -> list[Change]:
            if not (true := outcomes.true_contexts(old, outcome, loop.ledger.reader)):
                return []
            entry = Correction(replace(old, values={**old.values, **true}), step=loop.ledger.step)
            return [entry, outcomes.reopened(old, true, loop.ledger)]

        def decide() -> list[Change]:
            old = loop.ledger.record(loop.number_of(trial))
            if old.state == "pending":
                return reopen(old)
            new = outcomes.corrected(old, outcome, loop.ledger, stderr)
            wild = {key[1] for key in loop.ledger.screen.verdict.keys if key[0] == old.number}
            is_news = not is_same(old, new) or not wild.isdisjoint(outcome.keys())
            return [Correction(new, step=loop.ledger.step)] if is_news else []

        known, repairs = loop.latest.screen.verdict.keys, loop.repairs
        for record in loop.keep(decide):
            loop.warn_of([record], {key for key in known if key[0] != record.number})
        loop.warn_of_repairs(known=repairs)

    def revise(self, problem: Problem, past: Mapping[str, Any] | None = None) -> None:
        """Change the problem in place. All but the target may change.

        Every trial and the spending are kept, and old trials inform whatever they still can. A
        pending trial keeps the levels that it was given; one without any gets them anew.

        Args:
            past: The value at which each new variable stood in the earlier trials.

        Example:
            >>> from pyro_causal import CausalGraph, Real, Study
            >>> graph, unit = CausalGraph([("A", "Y")]), Real(0, 1)
            >>> study = Study(Problem(graph, "Y", {"A": unit}, "maximize"), seed=0)
            >>> _ = study.add_trial(["A"], {"A": 0.2, "Y": 3.0})
            >>> graph = CausalGraph([("A", "Y"), ("B", "Y")])
            >>> study.revise(Problem(graph, "Y", {"A": unit, "B": unit}, "maximize"), {"B": 0.5})
            >>> study.to_dataframe()["B"].tolist()
            [0.5]
        """
        revising.revise(self._loop, problem, past)

    def corrections(self) -> "pd.DataFrame":
        """A row for each corrected value: trial `number`, `variable`, `old`, `new`, `time`."""
        return corrections_frame(self._loop.latest)

    def add_trial(
        self,
        scope: Scope | Iterable[str],
        outcome: Mapping[str, Any],
        *,
        samples: int = 1,
        stderr: Mapping[str, float] | None = None,
    ) -> int:
        """Add a trial that was run before this study, free of cost. Returns its number.

        Args:
            scope: The variables that were set; or a `Scope`, if their levels depended on others.
                Text is read as in a table.
            outcome, samples, stderr: As for `tell`, with the level of each action.
        """
        from pyro_causal.search.scopes import require_possible

        scope, scopes = self._read_scope(scope), self.scopes
        require_possible(scope, self.problem)

        def decide() -> list[Record]:
            record = Record(
                len(self._loop.ledger.history.records), scope, samples=as_count(samples, "samples")
            )
            return [outcomes.added(record, outcome, self._loop.ledger.reader, scopes, stderr)]

        return self._loop.finish(decide)[0].number

    def add_trials(
        self, table: TableSource, *, scope: Scope | Iterable[str] | None = None
    ) -> list[int]:
        """Add all the rows of a DataFrame or a file as by `add_trial`, or none if one is wrong.

        A row that is one of this study's pending trials, filled in, completes that trial.

        Args:
            table: A column for each variable, and `scope` with cells such as "X, Z" or "<X | C>".
                It may have `state`, `samples`, and standard errors such as `Y_stderr`.
                `to_dataframe` gives such a table.
            scope: That of the rows that give none.
        """
        return plates.import_table(self._loop, table, scope)

    def recommend(self) -> Recommendation:
        """The best policy so far. Asking for it does not change later suggestions.

        Before any trial it comes from the observations alone, and has a `gain`. So it does while
        the trials are few beside them, and neither contradict them nor show something better.

        Raises:
            Infeasible: If none is believed to meet the constraints.
            NotIdentifiable: If there is no trial, and the observations show no action's effect.
        """
        loop, ledger = self._loop, self._loop.latest
        loop.warn_of([])
        loop.warn_of_probes()
        if ledger.observations and not ledger.screened.completed:
            return self._advised(loop.advice)
        found = self._searched()
        return self._advised(loop.advice) if self._observations_stand(found) else found

    def _searched(self) -> Recommendation:
        ledger = self._loop.ledger
        best = self._loop.search_with({record.scope for record in ledger.usable.completed}).best()
        policy, remaining = best.policy, Deferred(self._loop.remaining(best))
        kinds = dict(ledger.reader.kinds)
        return Recommendation(
            policy.scope, best.value, policy, kinds, best.means, ledger.aliases, remaining
        )

    def _advised(self, advice: "Advice") -> Recommendation:
        for doubt in advice.doubts:
            warn(doubt)
        if (weight := max(self._loop.graph_weights())) < SURE_OF_A_GRAPH:
            warn(
                "The recommendation and its value assume the likeliest of the rival graphs, whose "
                f"probability is only {weight:.0%}. Run trials to tell the graphs apart."
            )
        policy, kinds = advice.policy, dict(self._loop.ledger.reader.kinds)
        return Recommendation(
            policy.scope, advice.value, policy, kinds, advice.means, gain=advice.gain
        )

    def _observations_stand(self, rival: Recommendation) -> bool:
        loop, trials = self._loop, self._loop.ledger.screened.completed
        rows = len(loop.ledger.observations.get(self.problem.target, ()))
        needed = _OBSERVATIONS_A_TRIAL * sum(record.samples for record in trials)
        if rows < max(_MANY_OBSERVATIONS, needed) or len(self.problem.graphs) > 1:
            return False
        if loop.recipe()[0] != "auto" or loop.background.prior is not None:
            return False
        try:
            return loop.advice.stands(trials, rival.value, self.problem.direction)
        except CausalError:
            return False

    def predict(
        self, actions: Mapping[str, Any], seen: Mapping[str, Any] | None = None
    ) -> Estimate:
        """The surrogate's belief about the target's mean, if `actions` are set after `seen`."""
        reader, domains = replace(self._loop.latest.reader, former=()), self.problem.actions
        levels = dict(as_mapping(actions, "actions", next(iter(domains))))
        for name in levels:
            require_known(name, domains, "action")
        contexts = as_mapping({} if seen is None else seen, "seen", "C")
        read = frozenset().union(*map(contexts_of, self._search.scopes))
        chosen = {n: reader.input(n, plain(n, level), levels) for n, level in levels.items()}
        known = {n: reader.context(n, value) for n, value in contexts.items() if n in read}
        found, done = self._search.predict(chosen, known), self._loop.ledger.screened.completed
        met = {
            n: [r.values[n] for r in done if n in contexts_of(r.scope) and r.values[n] is not None]
            for n in known
        }
        for warning in unfamiliar([known], met):
            warn(warning)
        return found

    def gp(self, scope: Scope | Iterable[str]) -> "GPModel":
        """The `pyro.contrib.gp` model of a scope, with its `X`, `y`, `kernel` and `noise`.

        A scope with several stages gives that of its last. `scope` is as for `add_trial`. The
        model is a copy, in the search's own scaled units.

        Example:
            >>> from pyro_causal import CausalGraph, Real, Study
            >>> graph = CausalGraph([("X", "Y")])
            >>> study = Study(Problem(graph, "Y", {"X": Real(0, 9)}, "maximize"), seed=0)
            >>> _ = study.add_trials({"X": [1, 4, 8], "Y": [2, 5, 3]}, scope=["X"])
            >>> len(study.gp(["X"]).y)
            3
        """
        from pyro_causal.search.scopes import require_possible

        scope = self._read_scope(scope)
        require_possible(scope, self.problem)
        if not self._loop.latest.history.completed:
            raise CausalError("There is no complete trial yet; tell at least one outcome first.")
        return self._search.gp(scope)

    def model(self) -> "SCM":
        """What the observations and the trials so far show, as an `SCM`. Later trials leave it be.

        It has the variables that were measured. A query raises if the graph and these rows do not
        identify its answer, as when it leaves alone an action that was always set. It warns if the
        rows are few, do not cover the query, or contradict the mechanisms.

        With a prior it is that model, with the posterior of its parameters as `.parameters`.

        Example:
            >>> from pyro_causal import CausalGraph, Real, Study
            >>> graph = CausalGraph([("X", "Y")], confounded=[("X", "Y")])
            >>> study = Study(Problem(graph, "Y", {"X": Real(0, 9)}, "maximize"), seed=0)
            >>> for x in range(10):
            ...     _ = study.add_trial(["X"], {"X": x, "Y": 1 + 2 * x})
            >>> round(float(study.model().sample(100, do={"X": 2.5})["Y"].mean()), 1)
            6.0
        """
        from pyro_causal.data.fitted.study_scm import StudySCM
        from pyro_causal.data.fitted.trials import Trials
        from pyro_causal.search.belief.search import PriorSearch

        trials, background = self._loop.latest.screened.completed, self._loop.background
        if isinstance(search := self._search, PriorSearch) and (own := search.own_model()):
            return cast("SCM", own)
        if (weight := max(self._loop.graph_weights())) < SURE_OF_A_GRAPH:
            warn(
                f"This model follows the likeliest graph, whose probability is only {weight:.0%}. "
                "Its errors leave out the others."
            )
        return StudySCM(Trials(self._loop.working_problem, background, trials, self.seed))

    def check_graph(self) -> "pd.DataFrame":
        """What the observations and the trials show against the problem's graph, worst first.

        It is as `check_graph`, and also tests that a mechanism stays the same under each scope. Of
        several graphs, the likeliest is tested.
        """
        from pyro_causal.checking.findings import FALSE_ALARMS, MOST_FINDINGS, findings_of, frame_of

        self._loop.journal.catch_up()
        self._loop.warn_of_probes()
        return frame_of(findings_of(self._loop.examination(), FALSE_ALARMS, MOST_FINDINGS))

    def graph_weights(self) -> list[float]:
        """The probability of each of the problem's graphs, in their order."""
        self._loop.journal.catch_up()
        return self._loop.graph_weights()

    def diagnostics(self) -> dict[str, float]:
        """Figures about a surrogate that covers several sets; empty for other methods.

        "information_gain" is what the trials have told it, in nats. With observations, "rank" is
        that of the coupled kernel, and "uses_observations" is false if trials overrule them.
        """
        self._loop.journal.catch_up()
        return self._search.diagnostics()

    def to_dataframe(self) -> "pd.DataFrame":
        """A row for each trial: `number`, `state`, `scope` as text, then a column a variable.

        A variable that has one of those three names gets an underscore after it.
        """
        return trials_frame(self._loop.latest.history.records, self._loop.ledger.reader.names)

    @property
    def _search(self) -> "Search":
        return self._loop.search

    def _read_scope(self, scope: Scope | Iterable[str]) -> Scope:
        if isinstance(scope, str):
            return read_scope(scope, {name: name for name in self.problem.graph.nodes})
        return outcomes.as_scope(scope)


def loop_of(study: BaseStudy) -> Loop:
    return study._loop


def searched_best(study: BaseStudy) -> Recommendation:
    """The search's own recommendation, even while that from the observations stands."""
    return study._searched()


def study_on(loop: Loop, kind: type[StudyKind]) -> StudyKind:
    """A study of a loop that was built elsewhere: from storage, or for a dynamic step."""
    study = kind.__new__(kind)
    study._loop = loop
    return study
