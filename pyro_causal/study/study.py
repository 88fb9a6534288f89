"""One optimisation, driven by ask and tell."""

import secrets
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from pyro_causal.checks import as_count, as_seed, listing
from pyro_causal.errors import CausalError, warn
from pyro_causal.graph.scope import Scope, contexts_of, in_order
from pyro_causal.methods.method import Method
from pyro_causal.methods.registry import resolve
from pyro_causal.methods.search import Search
from pyro_causal.problem.history import History, Record
from pyro_causal.problem.problem import Problem
from pyro_causal.problem.values import Value, is_usable
from pyro_causal.study.acting import act
from pyro_causal.study.narrowness import NarrownessWatch
from pyro_causal.study.reading import Reader
from pyro_causal.study.recommendation import Recommendation
from pyro_causal.study.trial import Trial

if TYPE_CHECKING:
    import pandas as pd

_OWN_COLUMNS = ("number", "state", "scope")


class Study:
    """The trials of one problem, and the choice of the next.

    A call that raises a `CausalError` leaves the study as it was.

    Args:
        problem: What to optimise.
        method: "auto", "coca", "cobo", "bo", "random", or an object; see `pyro_causal.methods`.
        seed: The same seed and outcomes give the same suggestions.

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
        self, problem: Problem, method: str | Method = "auto", seed: int | None = None
    ) -> None:
        if not isinstance(problem, Problem):
            raise CausalError(f"A study needs a Problem, not {problem!r}; see pyro_causal.Problem.")
        seed = as_seed(seed)
        self._problem = problem
        self._seed = secrets.randbits(63) if seed is None else seed
        self._history = History()
        self._search = Search(problem, resolve(method, problem), self._seed, self._history)
        self._reader = Reader(problem)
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

    def __repr__(self) -> str:
        done, asked = len(self._history.completed), len(self._history.records)
        return f"Study({self._problem}, {done} of {asked} trials complete)"

    def ask(self) -> Trial:
        """Start a trial and pick its scope. Several may be pending at once."""
        record = self._history.start(self._search.choose_scope(len(self._history.records)))
        return Trial(record.number, record.scope, self)

    def tell(self, trial: Trial | int, outcome: Mapping[str, Any]) -> None:
        """Finish a trial, given as itself or its number.

        `outcome` holds the target, and may hold any other observed variable. An action's value
        there is the one really applied. A target that is NaN or infinite fails the trial.
        """
        record = self._pending(trial)
        reported = self._reader.outcome(outcome)
        target = self._problem.target
        if not is_usable(reported[target]):
            self._history.update(
                replace(record, state="failed", values=self._salvaged(record, reported))
            )
            warn(f"Trial {record.number} failed, because {target!r} is {reported[target]}.")
            return
        record = replace(record, state="complete", values=self._checked(record, reported))
        self._history.update(record)
        self._reader.remember(record.values, contexts_of(record.scope))
        self._watch.inspect(record)

    def fail(self, trial: Trial | int) -> None:
        """Finish a trial that gave no outcome."""
        self._history.update(replace(self._pending(trial), state="failed"))

    def recommend(self) -> Recommendation:
        """The best policy so far. Asking for it does not change later suggestions."""
        policy, value = self._search.best_policy()
        return Recommendation(
            policy.scope, value, policy, Reader(self._problem, dict(self._reader.kinds))
        )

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
        self._history.update(replace(record, values=values))
        return actions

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
