"""The state behind a dynamic study: a loop for each step so far, and the commitments."""

from collections.abc import Callable
from functools import partial
from typing import Any

from pyro_causal.dynamic.decisions import decision_of
from pyro_causal.dynamic.trajectories import Columns
from pyro_causal.errors import Conflict
from pyro_causal.graph.scope import Scope
from pyro_causal.problem.background import Background
from pyro_causal.problem.dynamic import DynamicProblem, aliases_at, problem_at
from pyro_causal.problem.streams import Purpose, stream
from pyro_causal.storage.definition import Definition
from pyro_causal.storage.entries import Commitment, Entry
from pyro_causal.storage.journal import Journal
from pyro_causal.storage.methods import method_data
from pyro_causal.study.ledger import Ledger
from pyro_causal.study.loop import AnyMethod, Loop, Storage


class Timeline:
    """For the code that drives a dynamic study. Code that only looks takes a `DynamicView`.

    Args:
        get_method: Called only when a search is built, since a method loads torch.
        journal: A stored study's, which must then be told to follow `apply`.
    """

    def __init__(
        self,
        problem: DynamicProblem,
        get_method: Callable[[], AnyMethod],
        trajectories: Columns,
        seed: int,
        journal: Journal | None = None,
    ) -> None:
        self.problem, self.trajectories, self._get_method = problem, trajectories, get_method
        self._begin(journal or Journal(self.apply), seed)

    def move_to(self, storage: Storage, adopts_seed: bool) -> None:
        """Store this study, which has no trial yet, or join the one that is there."""
        from pyro_causal.storage.stored import StoredJournal

        method = method_data(self._get_method())
        ours = Definition(self.problem, method, self.seed, self.trajectories)
        journal = StoredJournal(storage, ours)
        journal.definition.require_same(ours, journal.address.shown, adopts_seed)
        self._begin(journal, journal.definition.seed)
        journal.follow(self.apply)

    def apply(self, entry: Entry) -> None:
        ledger = self.loops[entry.step].ledger
        if not isinstance(entry, Commitment):
            ledger.apply(entry)
            return
        # By position, so that an entry that is read again after an interrupt counts once.
        ledger.is_committed, self.commitments[entry.step :] = True, [entry]
        if (following := entry.step + 1) < self.problem.steps:
            self.loops[following:] = [self._loop_at(following)]

    @property
    def committed(self) -> list[Commitment]:
        """The commitments, with any that other workers have added."""
        self.journal.catch_up()
        return self.commitments

    def present(self) -> Loop:
        if len(self.committed) == self.problem.steps:
            raise Conflict(
                f"All {self.problem.steps} steps are committed. Read study.decisions, or pose a "
                "problem with more steps."
            )
        return self.loops[-1]

    def scope_before(self, number: int) -> Scope:
        """What the earlier steps' decisions set, and what they read."""
        made = self.commitments[:number]
        return Scope({name: seen for own in made for name, seen in own.scope.items()})

    def decision(self, number: int) -> dict[str, Any]:
        """A level or a `DecisionRule` for each action of a committed step, by its full name."""
        return decision_of(self.commitments[number], self.loops[number].ledger)

    def _begin(self, journal: Journal, seed: int) -> None:
        self.journal, self.seed = journal, seed
        self.commitments: list[Commitment] = []
        self.loops = [self._loop_at(0)]

    def _loop_at(self, number: int) -> Loop:
        problem = problem_at(self.problem, number, self.scope_before(number))
        ledger = Ledger(problem, {}, number, aliases_at(self.problem, number))
        seed = int(stream(self.seed, Purpose.STEP, number).integers(2**63))
        return Loop(ledger, self.journal, seed, partial(self._recipe_at, number))

    def _recipe_at(self, number: int) -> tuple[AnyMethod, Background]:
        from pyro_causal.dynamic.steps import recipe_at

        method = self._get_method()
        return recipe_at(
            self.problem, number, method, self.trajectories, self.loops, self.commitments
        )
