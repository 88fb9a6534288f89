"""One optimisation, driven by ask and tell."""

import secrets
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from pyro_causal.checks import as_count, as_mapping, as_names, as_seed, listing, require_known
from pyro_causal.errors import CausalError, warn
from pyro_causal.estimate import Estimate
from pyro_causal.graph.scope import Scope, contexts_of, in_order
from pyro_causal.methods.joint.method import JointMethod
from pyro_causal.methods.method import Method
from pyro_causal.methods.registry import search_for
from pyro_causal.methods.scopes import require_possible
from pyro_causal.methods.search import Setup
from pyro_causal.problem.background import Background
from pyro_causal.problem.budget import Budget, as_budget
from pyro_causal.problem.history import History, Record
from pyro_causal.problem.problem import Problem
from pyro_causal.problem.values import Value, is_usable, plain
from pyro_causal.study.acting import act
from pyro_causal.study.narrowness import NarrownessWatch
from pyro_causal.study.observations import read_observations
from pyro_causal.study.reading import Reader
from pyro_causal.study.recommendation import Recommendation
from pyro_causal.study.trial import Trial
from pyro_causal.tables import TableSource

if TYPE_CHECKING:
    import pandas as pd

_OWN_COLUMNS = ("number", "state", "scope")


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
        budget: The most that all trials together may cost.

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
        method: str | Method | JointMethod = "auto",
        seed: int | None = None,
        observations: "TableSource | None" = None,
        *,
        budget: float | None = None,
    ) -> None:
        if not isinstance(problem, Problem):
            raise CausalError(f"A study needs a Problem, not {problem!r}; see pyro_causal.Problem.")
        seed = as_seed(seed)
        self._problem = problem
        self._seed = secrets.randbits(63) if seed is None else seed
        self._history = History()
        self._budget = Budget(problem, budget, self._history)
        if isinstance(observations, Background):
            background = observations
        else:
            columns = {} if observations is None else read_observations(observations, problem)
            background = Background(columns)
        setup = Setup(problem, self._seed, background, self._history, self._budget)
        self._search = search_for(method, setup)
        self._reader = Reader(problem)
        self._reader.remember(
            {name: column[0] for name, column in background.observations.items()},
            background.observations,
        )
        self._watch = NarrownessWatch(problem)

    @property
    def problem(self) -> Problem:
        return self._problem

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
        return self._budget.spent

    @property
    def budget(self) -> float | None:
        """The most that all trials together may cost. It can be changed."""
        return self._budget.total

    @budget.setter
    def budget(self, total: float | None) -> None:
        self._budget.total = as_budget(total)

    def __repr__(self) -> str:
        done, asked = len(self._history.completed), len(self._history.records)
        return f"Study({self._problem}, {done} of {asked} trials complete)"

    def ask(self) -> Trial:
        """Start a trial and pick its scope. Several may be pending at once.

        Raises:
            BudgetExhausted: If what is left of the budget pays for no intervention.
        """
        number = len(self._history.records)
        scope, plan = self._search.start(number)
        self._history.start(record := self._budget.charged(Record(number, scope, plan=plan)))
        return Trial(record.number, record.scope, self)

    def tell(self, trial: Trial | int, outcome: Mapping[str, Any], *, samples: int = 1) -> None:
        """Finish a trial, given as itself or its number.

        `outcome` holds the target, and may hold any other observed variable. An action's value
        there is the one really applied. A target that is NaN or infinite fails the trial. If
        the values are means over several units, `samples` says how many.
        """
        record = replace(self._pending(trial), samples=as_count(samples, "samples"))
        reported = self._reader.outcome(outcome)
        target = self._problem.target
        if not is_usable(reported[target]):
            self._update(replace(record, state="failed", values=self._salvaged(record, reported)))
            warn(f"Trial {record.number} failed, because {target!r} is {reported[target]}.")
            return
        record = replace(record, state="complete", values=self._checked(record, reported))
        self._update(record)
        self._note(record)

    def fail(self, trial: Trial | int) -> None:
        """Finish a trial that gave no outcome."""
        self._update(replace(self._pending(trial), state="failed"))

    def add_trial(
        self, scope: Scope | Iterable[str], outcome: Mapping[str, Any], *, samples: int = 1
    ) -> int:
        """Add a trial that was run before this study, free of cost. Returns its number.

        Args:
            scope: The variables that were set; or a `Scope`, if their levels depended on others.
            outcome: As for `tell`, with the level of each action.
        """
        scope = Scope(
            scope if isinstance(scope, Mapping) else dict.fromkeys(as_names(scope, "scope"), ())
        )
        require_possible(scope, self._problem)
        reported, target = self._reader.outcome(outcome), self._problem.target
        if not is_usable(reported[target]):
            raise CausalError(f"The target {target!r} is {reported[target]}; leave this trial out.")
        number, samples = len(self._history.records), as_count(samples, "samples")
        record = Record(number, self._widened(scope, reported), samples=samples)
        complete = replace(record, state="complete", values=self._checked(record, reported))
        self._history.start(record)
        self._history.update(complete)
        self._note(complete)
        return number

    def recommend(self) -> Recommendation:
        """The best policy so far. Asking for it does not change later suggestions.

        Raises:
            Infeasible: If none is believed to meet the constraints.
        """
        best, reader = self._search.best(), Reader(self._problem, dict(self._reader.kinds))
        return Recommendation(best.policy.scope, best.value, best.policy, reader, best.means)

    def predict(
        self, actions: Mapping[str, Any], seen: Mapping[str, Any] | None = None
    ) -> Estimate:
        """The surrogate's belief about the target's mean, if `actions` are set after `seen`."""
        domains = self._problem.actions
        levels = dict(as_mapping(actions, "actions", next(iter(domains))))
        for name in levels:
            require_known(name, domains, "action")
        contexts = as_mapping({} if seen is None else seen, "seen", "C")
        read = frozenset().union(*map(contexts_of, self._search.scopes))
        return self._search.predict(
            {n: self._reader.input(n, plain(n, level), levels) for n, level in levels.items()},
            {n: self._reader.context(n, value) for n, value in contexts.items() if n in read},
        )

    def diagnostics(self) -> dict[str, float]:
        """Figures about a surrogate that covers several sets; empty for other methods.

        "information_gain" is what the trials have told it, in nats. With observations, "rank" is
        that of the coupled kernel, and "uses_observations" is false if trials overrule them.
        """
        return self._search.diagnostics()

    def to_dataframe(self) -> "pd.DataFrame":
        """A row for each trial: `number`, `state`, `scope` as text, then a column a variable.

        A variable that has one of those three names gets an underscore after it.
        """
        import pandas as pd

        records = self._history.records
        columns: dict[str, list[Any]] = {
            "number": [record.number for record in records],
            "state": [record.state for record in records],
            "scope": [str(record.scope) for record in records],
        }
        nodes = self._problem.graph.nodes
        for name in nodes:
            heading = name
            while heading in _OWN_COLUMNS or (heading != name and heading in nodes):
                heading += "_"
            values = (record.values.get(name) for record in records)
            columns[heading] = [float("nan") if value is None else value for value in values]
        return pd.DataFrame(columns)

    def _act(self, number: int, seen: object) -> dict[str, Value]:
        record = self._pending(number)
        stages = self._search.stages(record.scope)
        choose = partial(self._search.choose_actions, number)
        actions, values = act(stages, seen, record.values, self._reader, choose)
        self._update(replace(record, values=values))
        return actions

    def _update(self, record: Record) -> None:
        self._history.update(self._budget.charged(record))

    def _note(self, complete: Record) -> None:
        self._reader.remember(complete.values, contexts_of(complete.scope))
        if self._search.is_pruned:
            self._watch.inspect(complete)

    def _widened(self, scope: Scope, values: Mapping[str, Value]) -> Scope:
        """A scope of the method's that could have run this trial, by ignoring some contexts."""
        for own in self._search.scopes:
            is_wider = own.keys() == scope.keys() and all(scope[n] <= own[n] for n in own)
            if is_wider and all(is_usable(values.get(name)) for name in contexts_of(own)):
                return own
        return scope

    def _pending(self, trial: Trial | int) -> Record:
        if isinstance(trial, Trial) and trial._study is not self:
            raise CausalError(f"Trial {trial.number} belongs to another study; tell that one.")
        number = trial.number if isinstance(trial, Trial) else as_count(trial, "trial", least=0)
        if number >= len(self._history.records):
            raise CausalError(
                f"There is no trial {number}: {len(self._history.records)} have been asked for, "
                "numbered from 0."
            )
        record = self._history.records[number]
        if record.state != "pending":
            raise CausalError(
                f"Trial {number} is already {record.state} and cannot change. Ask for a new one."
            )
        return record

    def _checked(self, record: Record, reported: Mapping[str, Value]) -> dict[str, Value]:
        values = {**record.values, **reported}
        if missing := _needed(record.scope) - values.keys():
            raise CausalError(
                f"Trial {record.number} has the scope {record.scope}, but no value for "
                f"{listing(in_order(missing))}. Call trial.act first, or add it to the outcome."
            )
        for name in in_order(_needed(record.scope)):
            values[name] = self._reader.input(name, values[name], record.scope)
        self._reader.require_constrained(values)
        return values

    def _salvaged(self, record: Record, reported: Mapping[str, Value]) -> dict[str, Value]:
        """What a failed trial reported, except where that would spoil a context or an action."""
        values = dict(record.values)
        for name, value in reported.items():
            with suppress(CausalError):
                is_input = name in _needed(record.scope)
                values[name] = self._reader.input(name, value, record.scope) if is_input else value
        return values


def _needed(scope: Scope) -> frozenset[str]:
    return contexts_of(scope).union(scope)
