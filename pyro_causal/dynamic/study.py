"""A sequence of studies, each closed by a decision that the later ones build on."""

import math
import secrets
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from pyro_causal.checks import as_mapping, as_seed, listing, require_known
from pyro_causal.dynamic.assumptions import warn_of_broken_assumptions
from pyro_causal.dynamic.methods import AnyMethod, at_step, moved, resolve
from pyro_causal.dynamic.trajectories import bearing_on, read_trajectories
from pyro_causal.errors import CausalError
from pyro_causal.estimate import Estimate
from pyro_causal.methods.dcbo import ABO, DCBO, Remembering
from pyro_causal.methods.joint.search import JointSearch
from pyro_causal.problem.background import Background
from pyro_causal.problem.dynamic import DynamicProblem, problem_at, slice_of, split, timed
from pyro_causal.problem.streams import Purpose, stream
from pyro_causal.problem.values import Value, plain
from pyro_causal.study.recommendation import Recommendation
from pyro_causal.study.study import Study
from pyro_causal.study.trial import Trial
from pyro_causal.tables import TableSource

if TYPE_CHECKING:
    import pandas as pd

_MOST_REMEMBERED_TRIALS = 60


@dataclass(frozen=True)
class Commitment:
    """All that a step hands on, by the variables' full names.

    Attributes:
        value: The target's mean under the decision; NaN if nothing is known of it.
        state: The mean and standard deviation of the step's variables under the decision.
        told: The number of the step's trials that were complete.
    """

    actions: Mapping[str, Value]
    value: Estimate
    state: Mapping[str, tuple[float, float]]
    told: int


class DynamicStudy:
    """At each step: run trials, commit to an intervention, and move on.

    A trial explores the present step, with the earlier decisions in force. It does not move time.

    Args:
        method: "dcbo", or one of the baselines "cbo", "abo", "bo" and "random", or an object.
        seed: The same seed and outcomes give the same suggestions.
        observations: Trajectories that were left alone: a table with a row for each and columns
            `X_0`, `X_1` and so on. Whole steps may be missing.

    Example:
        >>> from pyro_causal import CausalGraph, Real
        >>> graph = CausalGraph([("X_0", "Y_0"), ("X_1", "Y_1"), ("Y_0", "Y_1")])
        >>> problem = DynamicProblem(graph, "Y", {"X": Real(0, 4)}, "maximize", steps=2)
        >>> study = DynamicStudy(problem, seed=0)
        >>> for _ in range(12):
        ...     trial = study.ask()
        ...     study.tell(trial, {"Y_0": -((trial.act().get("X_0", 0) - 3) ** 2)})
        >>> round(study.commit()["X"]), study.step
        (3, 1)
    """

    def __init__(
        self,
        problem: DynamicProblem,
        method: AnyMethod = "dcbo",
        seed: int | None = None,
        observations: "TableSource | None" = None,
    ) -> None:
        if not isinstance(problem, DynamicProblem):
            raise CausalError(f"A dynamic study needs a DynamicProblem, not {problem!r}.")
        self._problem, self._method, seed = problem, resolve(method), as_seed(seed)
        self._seed = secrets.randbits(63) if seed is None else seed
        self._trajectories = (
            {} if observations is None else read_trajectories(observations, problem)
        )
        self._commitments: list[Commitment] = []
        self._studies: list[Study] = []
        self._studies.append(self._study_at(0))
        if isinstance(self._method, DCBO):
            warn_of_broken_assumptions(problem)

    @property
    def problem(self) -> DynamicProblem:
        return self._problem

    @property
    def seed(self) -> int:
        return self._seed

    @property
    def step(self) -> int:
        """The number of the step being explored; `problem.steps` once all are committed."""
        return len(self._commitments)

    @property
    def decisions(self) -> list[dict[str, Any]]:
        """What was set at each committed step, by the actions' bare names."""
        return [{split(n)[0]: level for n, level in c.actions.items()} for c in self._commitments]

    @property
    def values(self) -> list[Estimate]:
        """The target's mean at each committed step, as the surrogate estimated it."""
        return [commitment.value for commitment in self._commitments]

    @property
    def studies(self) -> list[Study]:
        """The ordinary study of each step so far."""
        return list(self._studies)

    def __repr__(self) -> str:
        return f"DynamicStudy({self._problem}, {self.step} committed)"

    def ask(self) -> Trial:
        """Start a trial of the present step. Its variables have their full names, such as `X_2`."""
        return self._present().ask()

    def tell(self, trial: Trial | int, outcome: Mapping[str, Any], *, samples: int = 1) -> None:
        """As `Study.tell`. The present step's variables may also go by their bare names."""
        study = self._present()
        study.tell(trial, self._in_full(outcome, "outcome"), samples=samples)

    def fail(self, trial: Trial | int) -> None:
        self._present().fail(trial)

    def recommend(self) -> Recommendation:
        """The best intervention so far for the present step."""
        return self._present().recommend()

    def commit(self, actions: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """Close the step with `actions`, by default the recommended ones, and return them."""
        study, number = self._present(), self.step
        if pending := [r.number for r in study._history.unfinished() if r.state == "pending"]:
            raise CausalError(
                f"Step {number} still has pending trials: {listing(pending)}. Tell or fail them "
                "before you commit."
            )
        levels = study.recommend().act() if actions is None else self._checked(study, actions)
        self._commitments.append(_commitment(study, levels, slice_of(self._problem, number)))
        if self.step < self._problem.steps:
            self._studies.append(self._study_at(self.step))
        return self.decisions[-1]

    def to_dataframe(self) -> "pd.DataFrame":
        """The trials of all steps, under a column `step`. Earlier variables read as `Y[t-1]`."""
        import pandas as pd

        tables = []
        for number, study in enumerate(self._studies):
            table = study.to_dataframe()
            table = table.rename(columns={n: _relative(n, number) for n in table.columns[3:]})
            table.insert(0, "step", number, allow_duplicates=True)
            tables.append(table)
        return pd.concat([t for t in tables if len(t)] or tables[:1], ignore_index=True)

    def _present(self) -> Study:
        if self.step == self._problem.steps:
            raise CausalError(
                f"All {self.step} steps are committed. Read study.decisions, or pose a problem "
                "with more steps."
            )
        return self._studies[-1]

    def _study_at(self, number: int) -> Study:
        commitments, method = self._commitments[:number], self._method
        problem = problem_at(self._problem, number, (n for c in commitments for n in c.actions))
        is_dynamic, nodes = isinstance(method, DCBO), frozenset(problem.graph.nodes)
        columns = bearing_on(self._trajectories, problem, number, borrow=is_dynamic)
        past = {n: moments for c in commitments for n, moments in c.state.items() if n in nodes}
        remembered = range(number)[::-1][: method.memory if isinstance(method, Remembering) else 0]
        earlier = []
        for step in remembered:
            told = self._studies[step]._history.completed[: commitments[step].told]
            earlier.append(moved(told[-_MOST_REMEMBERED_TRIALS:], step, number))
        background = Background(
            {} if isinstance(method, ABO) else columns, past if is_dynamic else {}, earlier
        )
        seed = int(stream(self._seed, Purpose.STEP, number).integers(2**63))
        return Study(problem, at_step(method, number), seed, background)

    def _in_full(self, values: object, argument: str) -> dict[str, Any]:
        nodes, found = frozenset(self._studies[-1].problem.graph.nodes), {}
        for name, value in as_mapping(values, argument, self._problem.target).items():
            full = timed(name, self.step)
            if (name := full if full in nodes and name not in nodes else name) in found:
                raise CausalError(f"{name!r} is given twice in {argument}; remove one.")
            found[name] = value
        return found

    def _checked(self, study: Study, actions: object) -> dict[str, Value]:
        levels = self._in_full(actions, "actions")
        for name in levels:
            require_known(name, study.problem.actions, f"action of step {self.step}")
        return {n: study._reader.input(n, plain(n, level), levels) for n, level in levels.items()}


def _commitment(study: Study, levels: Mapping[str, Value], present: frozenset[str]) -> Commitment:
    search, target = study._search, study.problem.target
    state = search.state_under(levels) if isinstance(search, JointSearch) else {}
    state = {name: moments for name, moments in state.items() if name in present}
    state |= {
        n: (float(level), 0.0) for n, level in levels.items() if isinstance(level, int | float)
    }
    value = Estimate(*state.get(target, (math.nan,))[:1], math.inf, name=target)
    if study._history.completed:
        # A method that learns each set apart knows nothing of one that it has not tried.
        with suppress(CausalError):
            value = study.predict(levels)
            # Theorem 1 carries an earlier target forward as its optimal value alone.
            state[target] = value.mean, 0.0
    return Commitment(dict(levels), value, state, len(study._history.completed))


def _relative(name: str, number: int) -> str:
    bare, step = split(name)
    if step is None or (step == number and bare in ("step", "number", "state", "scope")):
        return name if step is None else f"{bare}[t]"
    return bare if step == number else f"{bare}[t-{number - step}]"
