"""A sequence of studies, each closed by a decision that the later ones build on."""

import math
import os
import secrets
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, cast

from pyro_causal.checks import as_mapping, as_seed, listing, require_known
from pyro_causal.dynamic.assumptions import warn_of_broken_assumptions
from pyro_causal.dynamic.trajectories import Columns, read_trajectories
from pyro_causal.errors import CausalError, Conflict
from pyro_causal.estimate import Estimate, in_words
from pyro_causal.graph.scope import Scope
from pyro_causal.notebook import html_table
from pyro_causal.problem.background import Background
from pyro_causal.problem.domains import holds
from pyro_causal.problem.dynamic import DynamicProblem, problem_at, slice_of, split, timed
from pyro_causal.problem.history import Record
from pyro_causal.problem.streams import Purpose, stream
from pyro_causal.problem.values import Value, plain
from pyro_causal.storage.definition import Definition
from pyro_causal.storage.entries import Commitment, Entry
from pyro_causal.storage.journal import Journal
from pyro_causal.storage.methods import method_data
from pyro_causal.study.frames import headings_of
from pyro_causal.study.importing import read_rows
from pyro_causal.study.ledger import Ledger
from pyro_causal.study.recommendation import Recommendation
from pyro_causal.study.study import AnyMethod, Storage, Study
from pyro_causal.study.trial import Trial
from pyro_causal.tables import TableSource
from pyro_causal.wording import levels_words

if TYPE_CHECKING:
    import pandas as pd

    from pyro_causal.storage.stored import StoredJournal


class DynamicStudy:
    """At each step: run trials, commit to an intervention, and move on.

    A trial explores the present step, with the earlier decisions in force. It does not move time.

    Args:
        method: "dcbo", or one of the baselines "cbo", "abo", "bo" and "random", or an object.
        seed: The same seed and outcomes give the same suggestions.
        observations: Trajectories that were left alone: a table with a row for each and columns
            `X_0`, `X_1` and so on. Whole steps may be missing.
        storage: As for `Study`. `Study.load` opens it again.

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
        storage: Storage | None = None,
    ) -> None:
        from pyro_causal.dynamic.methods import resolve
        from pyro_causal.methods.dcbo import DCBO

        if not isinstance(problem, DynamicProblem):
            raise CausalError(f"A dynamic study needs a DynamicProblem, not {problem!r}.")
        is_dcbo, seed = isinstance(resolve(method), DCBO), as_seed(seed)
        self._problem, self._get_method = problem, lambda: method
        self._trajectories: Columns = (
            {} if observations is None else read_trajectories(observations, problem)
        )
        self._begin(Journal(self._apply), secrets.randbits(63) if seed is None else seed)
        # This refuses a bad method before anything is stored.
        self._studies[0]._build_search()
        if is_dcbo:
            warn_of_broken_assumptions(problem)
        if storage is not None:
            self._move_to(storage, adopts_seed=seed is None)

    @property
    def problem(self) -> DynamicProblem:
        return self._problem

    @property
    def seed(self) -> int:
        return self._seed

    @property
    def step(self) -> int:
        """The number of the step being explored; `problem.steps` once all are committed."""
        return len(self._committed)

    @property
    def decisions(self) -> list[dict[str, Any]]:
        """What was set at each committed step, by the actions' bare names."""
        return [_bare(commitment.actions) for commitment in self._committed]

    @property
    def values(self) -> list[Estimate]:
        """The target's mean at each committed step, as the surrogate estimated it."""
        return [commitment.value for commitment in self._committed]

    @property
    def studies(self) -> list[Study]:
        """The ordinary study of each step so far."""
        self._journal.catch_up()
        return list(self._studies)

    @property
    def pending(self) -> list[Trial]:
        """The trials of the present step that await an outcome."""
        return self.studies[-1].pending

    def __repr__(self) -> str:
        return f"DynamicStudy({self._problem}, {len(self._commitments)} committed)"

    def _repr_html_(self) -> str:
        problem, rows = self._problem, []
        for number, made in enumerate(self._commitments):
            value = "unknown" if math.isnan(made.value.mean) else in_words(made.value)
            rows.append((number, levels_words(_bare(made.actions), 4), value, made.told))
        progress = f"{len(rows)} of {problem.steps} steps committed"
        title = f"Dynamic study to {problem.direction} {problem.target}: {progress}"
        return html_table(title, rows, ("Step", "Set", f"Mean of {problem.target}", "Trials"))

    def ask(self) -> Trial:
        """Start a trial of the present step. Its variables have their full names, such as `X_2`."""
        study = self._present()

        def decide() -> list[Record]:
            self._require_open(study)
            return [study._next_record()]

        return study._trial(study._keep(decide, is_slow=True)[0])

    def trial(self, number: int) -> Trial:
        """The pending trial of the present step with this number."""
        return self._present().trial(number)

    def tell(self, trial: Trial | int, outcome: Mapping[str, Any], *, samples: int = 1) -> None:
        """As `Study.tell`. The present step's variables may also go by their bare names.

        Variables of other steps are left out, unless they directly cause one of this step's.
        """
        study = self._present()
        elsewhere = {*self._problem.graph.nodes} - {*study.problem.graph.nodes}
        values = {n: v for n, v in self._in_full(outcome, "outcome").items() if n not in elsewhere}
        study.tell(trial, values, samples=samples)

    def fail(self, trial: Trial | int) -> None:
        self._present().fail(trial)

    def correct(self, trial: Trial | int, outcome: Mapping[str, Any]) -> None:
        """As `Study.correct`, for a trial of the present step."""
        self._present().correct(trial, self._in_full(outcome, "outcome"))

    def add_trials(
        self, table: TableSource, *, scope: Scope | Iterable[str] | None = None
    ) -> list[int]:
        """As `Study.add_trials`, for the present step. Rows of another `step` are left out."""
        study = self._present()
        number, headings = study._ledger.step, headings_of(study.problem.graph.nodes)
        variables = {h: n for n in headings for h in (headings[n], _relative(headings[n], number))}
        return study._add_rows(read_rows(table, scope, study._ledger, variables, has_steps=True))

    def recommend(self) -> Recommendation:
        """The best intervention so far for the present step."""
        return self._present().recommend()

    def commit(self, actions: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """Close the step with `actions`, by default the recommended ones, and return them."""
        from pyro_causal.dynamic.steps import commitment_to

        study = self._present()
        number = study._ledger.step

        def decide() -> list[Commitment]:
            self._require_open(study)
            if pending := [trial.number for trial in study.pending]:
                raise Conflict(
                    f"Step {number} still has pending trials: {listing(pending)}. Tell or fail "
                    "them before you commit."
                )
            levels = study.recommend().act() if actions is None else self._checked(study, actions)
            return [commitment_to(study, levels, slice_of(self._problem, number))]

        (commitment,) = self._journal.change(decide, is_slow=True)
        return _bare(commitment.actions)

    def to_dataframe(self) -> "pd.DataFrame":
        """The trials of all steps, under a column `step`. Earlier variables read as `Y[t-1]`."""
        import pandas as pd

        tables = []
        for number, study in enumerate(self.studies):
            table = study.to_dataframe()
            table = table.rename(columns={n: _relative(n, number) for n in table.columns[3:]})
            table.insert(0, "step", number, allow_duplicates=True)
            tables.append(table)
        return pd.concat([t for t in tables if len(t)] or tables[:1], ignore_index=True)

    def report(self, path: str | os.PathLike[str]) -> None:
        """As `Study.report`, with the decisions so far."""
        from pyro_causal.report.page import write_report

        write_report(self, path)

    @classmethod
    def _loaded(cls, journal: "StoredJournal", get_method: Callable[[], Any]) -> "DynamicStudy":
        study, stored = cls.__new__(cls), journal.definition
        study._problem, study._get_method = cast(DynamicProblem, stored.problem), get_method
        study._trajectories = stored.observations
        study._begin(journal, stored.seed)
        journal.follow(study._apply)
        return study

    def _move_to(self, storage: Storage, adopts_seed: bool) -> None:
        """Store this study, which has no trial yet, or join the one that is there."""
        from pyro_causal.storage.stored import StoredJournal

        method = method_data(self._get_method())
        ours = Definition(self._problem, method, self._seed, self._trajectories)
        journal = StoredJournal(storage, ours)
        journal.definition.require_same(ours, journal.address.shown, adopts_seed)
        self._begin(journal, journal.definition.seed)
        journal.follow(self._apply)

    def _begin(self, journal: Journal, seed: int) -> None:
        self._journal, self._seed = journal, seed
        self._commitments: list[Commitment] = []
        self._studies = [self._study_at(0)]

    def _apply(self, entry: Entry) -> None:
        ledger = self._studies[entry.step]._ledger
        if not isinstance(entry, Commitment):
            ledger.apply(entry)
            return
        # By position, so that an entry that is read again after an interrupt counts once.
        ledger.is_committed, self._commitments[entry.step :] = True, [entry]
        if (following := entry.step + 1) < self._problem.steps:
            self._studies[following:] = [self._study_at(following)]

    @property
    def _committed(self) -> list[Commitment]:
        self._journal.catch_up()
        return self._commitments

    def _present(self) -> Study:
        if self.step == self._problem.steps:
            raise Conflict(
                f"All {self.step} steps are committed. Read study.decisions, or pose a problem "
                "with more steps."
            )
        return self._studies[-1]

    def _require_open(self, study: Study) -> None:
        if study._ledger.is_committed:
            raise Conflict(
                f"Another worker has just committed step {study._ledger.step}. Look at "
                "study.decisions before you go on."
            )

    def _study_at(self, number: int) -> Study:
        decided = (name for commitment in self._commitments for name in commitment.actions)
        ledger = Ledger(problem_at(self._problem, number, decided), {}, number)
        seed = int(stream(self._seed, Purpose.STEP, number).integers(2**63))
        return Study._assembled(ledger, self._journal, seed, partial(self._recipe_at, number))

    def _recipe_at(self, number: int) -> tuple[AnyMethod, Background]:
        from pyro_causal.dynamic.steps import recipe_at

        method = self._get_method()
        return recipe_at(number, method, self._trajectories, self._studies, self._commitments)

    def _in_full(self, values: object, argument: str) -> dict[str, Any]:
        nodes, found = frozenset(self._studies[-1].problem.graph.nodes), {}
        for name, value in as_mapping(values, argument, self._problem.target).items():
            full = timed(name, len(self._commitments))
            if (name := full if full in nodes and name not in nodes else name) in found:
                raise CausalError(f"{name!r} is given twice in {argument}; remove one.")
            found[name] = value
        return found

    def _checked(self, study: Study, actions: object) -> dict[str, Value]:
        levels = {n: plain(n, level) for n, level in self._in_full(actions, "actions").items()}
        domains, most = study.problem.actions, self._problem.max_actions
        for name, level in levels.items():
            require_known(name, domains, f"action of step {self.step}")
            if not holds(domains[name], level):
                raise CausalError(
                    f"Step {self.step} cannot commit to {name!r} = {level!r}, which is not in "
                    f"{domains[name]}. A commit is final, so check the value."
                )
        if most is not None and len(levels) > most:
            raise CausalError(f"max_actions is {most}, so leave out some of {listing(levels)}.")
        return {n: study._ledger.reader.input(n, level, levels) for n, level in levels.items()}


def _bare(actions: Mapping[str, Value]) -> dict[str, Any]:
    return {split(name)[0]: level for name, level in actions.items()}


def _relative(name: str, number: int) -> str:
    bare, step = split(name)
    if step is None or (step == number and bare in ("step", "number", "state", "scope")):
        return name if step is None else f"{bare}[t]"
    return bare if step == number else f"{bare}[t-{number - step}]"
