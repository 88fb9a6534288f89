"""A sequence of studies, each closed by a decision that the later ones build on."""

import math
import secrets
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from pyro_causal.checks import as_mapping, as_seed, listing, require_known
from pyro_causal.dynamic.decisions import as_recommendation
from pyro_causal.dynamic.timeline import Timeline
from pyro_causal.dynamic.trajectories import Columns, read_trajectories
from pyro_causal.errors import CausalError, Conflict
from pyro_causal.estimate import Estimate, in_words
from pyro_causal.graph.scope import Scope
from pyro_causal.notebook import html_table
from pyro_causal.problem.domains import holds
from pyro_causal.problem.dynamic import DynamicProblem, split
from pyro_causal.problem.history import Record
from pyro_causal.problem.problem import regions_of
from pyro_causal.problem.region import broken_rules
from pyro_causal.problem.values import Value, plain
from pyro_causal.storage.entries import Commitment
from pyro_causal.study import plates
from pyro_causal.study.acting import in_full
from pyro_causal.study.frames import step_heading
from pyro_causal.study.loop import AnyMethod, Loop, Storage, Trial
from pyro_causal.study.recommendation import Recommendation
from pyro_causal.study.study import StudyKind, loop_of, study_on
from pyro_causal.tables import TableSource
from pyro_causal.wording import levels_words

if TYPE_CHECKING:
    import pandas as pd

_Kind = TypeVar("_Kind", bound="BaseDynamicStudy[Any]")


class BaseDynamicStudy(Generic[StudyKind]):
    """All of `DynamicStudy` but `report`, which needs the layers that build on this one."""

    _step_kind: type[StudyKind]

    def __init__(
        self,
        problem: DynamicProblem,
        method: AnyMethod = "dcbo",
        seed: int | None = None,
        observations: "TableSource | None" = None,
        storage: Storage | None = None,
    ) -> None:
        from pyro_causal.dynamic.methods import at_step, resolve, warn_of_broken_assumptions
        from pyro_causal.methods.dcbo import DCBO

        if not isinstance(problem, DynamicProblem):
            raise CausalError(f"A dynamic study needs a DynamicProblem, not {problem!r}.")
        resolved, seed = resolve(method), as_seed(seed)
        trajectories = {} if observations is None else read_trajectories(observations, problem)
        drawn = secrets.randbits(63) if seed is None else seed
        self._timeline = Timeline(problem, lambda: method, trajectories, drawn)
        self._studies: dict[Loop, StudyKind] = {}
        first = self._timeline.present()
        # This refuses a bad method before anything is stored.
        first.search  # noqa: B018
        if isinstance(at_step(resolved, first.ledger.problem, 0), DCBO):
            warn_of_broken_assumptions(problem)
        if storage is not None:
            self._timeline.move_to(storage, adopts_seed=seed is None)

    @property
    def problem(self) -> DynamicProblem:
        return self._timeline.problem

    @property
    def seed(self) -> int:
        return self._timeline.seed

    @property
    def step(self) -> int:
        """The number of the step being explored; `problem.steps` once all are committed."""
        return len(self._timeline.committed)

    @property
    def decisions(self) -> list[dict[str, Any]]:
        """What was set at each committed step, by the actions' bare names.

        An action that follows a policy has a function in place of a level. Call it with its
        `contexts`, as in `study.decisions[0]["X"]({"C": 0.3})`.
        """
        return [_bare(self._timeline.decision(number)) for number in range(self.step)]

    @property
    def values(self) -> list[Estimate]:
        """The target's mean at each committed step, as the surrogate estimated it."""
        return [commitment.value for commitment in self._timeline.committed]

    @property
    def studies(self) -> list[StudyKind]:
        """The ordinary study of each step so far."""
        self._timeline.journal.catch_up()
        return [self._study_of(loop) for loop in self._timeline.loops]

    @property
    def pending(self) -> list[Trial]:
        """The trials of the present step that await an outcome."""
        return self.studies[-1].pending

    def __repr__(self) -> str:
        return f"DynamicStudy({self.problem}, {len(self._timeline.commitments)} committed)"

    def _repr_html_(self) -> str:
        problem, rows = self.problem, []
        for number, made in enumerate(self._timeline.commitments):
            value = "unknown" if math.isnan(made.value.mean) else in_words(made.value)
            decision = _bare(self._timeline.decision(number))
            rows.append((number, levels_words(decision, 4), value, made.told))
        progress = f"{len(rows)} of {problem.steps} steps committed"
        title = f"Dynamic study to {problem.direction} {problem.target}: {progress}"
        return html_table(title, rows, ("Step", "Set", f"Mean of {problem.target}", "Trials"))

    def ask(self) -> Trial:
        """Start a trial of the present step. Its variables have their full names, such as `X_2`."""
        loop = self._timeline.present()

        def decide() -> list[Record]:
            _require_open(loop)
            return [loop.next_record()]

        return loop.trial(loop.keep(decide, is_slow=True)[0])

    def ask_many(self, count: int) -> list[Trial]:
        """As `Study.ask_many`, for the present step."""
        loop = self._timeline.present()
        return [*map(loop.trial, plates.ask_many(loop, count, lambda: _require_open(loop)))]

    def trial(self, number: int) -> Trial:
        """The pending trial of the present step with this number."""
        return self._present().trial(number)

    def tell(
        self,
        trial: Trial | int,
        outcome: Mapping[str, Any],
        *,
        samples: int = 1,
        stderr: Mapping[str, float] | None = None,
    ) -> None:
        """As `Study.tell`. The present step's variables may also go by their bare names.

        Earlier ones may be spelt `Y[t-1]`. They are left out, unless they are contexts or directly
        cause one of this step's.
        """
        study = self._present()
        elsewhere = {*self.problem.graph.nodes} - {*study.problem.graph.nodes}
        values = {n: v for n, v in self._in_full(outcome, "outcome").items() if n not in elsewhere}
        errors = {n: e for n, e in self._errors(stderr).items() if n not in elsewhere}
        study.tell(trial, values, samples=samples, stderr=errors)

    def fail(self, trial: Trial | int) -> None:
        self._present().fail(trial)

    def correct(
        self,
        trial: Trial | int,
        outcome: Mapping[str, Any],
        *,
        stderr: Mapping[str, float] | None = None,
    ) -> None:
        """As `Study.correct`, for a trial of the present step."""
        self._present().correct(
            trial, self._in_full(outcome, "outcome"), stderr=self._errors(stderr)
        )

    def add_trials(
        self, table: TableSource, *, scope: Scope | Iterable[str] | None = None
    ) -> list[int]:
        """As `Study.add_trials`, for the present step. Rows of another `step` are left out."""
        return plates.import_table(self._timeline.present(), table, scope)

    def recommend(self) -> Recommendation:
        """The best policy so far for the present step. Its `act` takes bare names too."""
        return self._present().recommend()

    def commit(self, actions: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """Close the step with `actions`, by default the recommendation, and return its decision.

        A recommended policy stays in force as a policy: later steps take it as given.
        """
        from pyro_causal.dynamic.steps import commitment_to

        study = self._present()
        loop = loop_of(study)
        number = loop.ledger.step

        def decide() -> list[Commitment]:
            _require_open(loop)
            if pending := [trial.number for trial in study.pending]:
                raise Conflict(
                    f"Step {number} still has pending trials: {listing(pending)}. Tell or fail "
                    "them before you commit."
                )
            choice = study.recommend() if actions is None else self._checked(loop, actions)
            return [commitment_to(study, choice, self.problem)]

        self._timeline.journal.change(decide, is_slow=True)
        return _bare(self._timeline.decision(number))

    def to_dataframe(self) -> "pd.DataFrame":
        """The trials of all steps, under a column `step`. Earlier variables read as `Y[t-1]`."""
        import pandas as pd

        tables = []
        for number, study in enumerate(self.studies):
            table = study.to_dataframe()
            table = table.rename(columns={n: step_heading(n, number) for n in table.columns[3:]})
            table.insert(0, "step", number, allow_duplicates=True)
            tables.append(table)
        return pd.concat([t for t in tables if len(t)] or tables[:1], ignore_index=True)

    def _present(self) -> StudyKind:
        return self._study_of(self._timeline.present())

    def _study_of(self, loop: Loop) -> StudyKind:
        if loop not in self._studies:
            self._studies[loop] = study_on(loop, self._step_kind)
        return self._studies[loop]

    def _in_full(self, values: object, argument: str) -> dict[str, Any]:
        given = as_mapping(values, argument, self.problem.target)
        return in_full(given, self._timeline.loops[-1].ledger.aliases, argument)

    def _errors(self, stderr: object) -> dict[str, Any]:
        return {} if stderr is None else self._in_full(stderr, "stderr")

    def _checked(self, loop: Loop, actions: object) -> dict[str, Value]:
        from pyro_causal.search.scopes import require_whole

        levels = {n: plain(n, level) for n, level in self._in_full(actions, "actions").items()}
        domains, most = loop.ledger.problem.actions, self.problem.max_actions
        for name, level in levels.items():
            require_known(name, domains, f"action of step {self.step}")
            if not holds(domains[name], level):
                raise CausalError(
                    f"Step {self.step} cannot commit to {name!r} = {level!r}, which is not in "
                    f"{domains[name]}. A commit is final, so check the value."
                )
        if broken := broken_rules(regions_of(loop.ledger.problem), levels):
            raise CausalError(f"These levels break {listing(broken)}. Commit to others.")
        if most is not None and len(levels) > most:
            raise CausalError(f"max_actions is {most}, so leave out some of {listing(levels)}.")
        require_whole(Scope(dict.fromkeys(levels, ())), loop.ledger.problem)
        return {n: loop.ledger.reader.input(n, level, levels) for n, level in levels.items()}


class DynamicView:
    """What plots, reports and commands may read of a dynamic study, beside its steps' views."""

    def __init__(self, study: BaseDynamicStudy[Any]) -> None:
        self._timeline = timeline_of(study)

    @property
    def trajectories(self) -> Columns:
        return self._timeline.trajectories

    def committed(self, number: int) -> Recommendation:
        """A committed step's decision and its value, by full names."""
        timeline = self._timeline
        return as_recommendation(timeline.commitments[number], timeline.loops[number].ledger)

    def require_open(self) -> None:
        """Raise if every step is committed."""
        self._timeline.present()


def timeline_of(study: BaseDynamicStudy[Any]) -> Timeline:
    return study._timeline  # noqa: SLF001


def dynamic_study_on(timeline: Timeline, kind: type[_Kind]) -> _Kind:
    """A study of a timeline that was read from storage."""
    study = kind.__new__(kind)
    vars(study).update(_timeline=timeline, _studies={})
    return study


def _require_open(loop: Loop) -> None:
    if loop.ledger.is_committed:
        raise Conflict(
            f"Another worker has just committed step {loop.ledger.step}. Look at "
            "study.decisions before you go on."
        )


def _bare(actions: Mapping[str, Any]) -> dict[str, Any]:
    return {split(name)[0]: level for name, level in actions.items()}
