"""A changing few of the scopes, for a graph that has too many to list.

It is a local search. The models choose among the scopes on the list, and the next list has the
neighbours of those that they chose. A list follows from the seed and the trials alone.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, islice
from typing import cast

import numpy as np

from pyro_causal.errors import CausalError
from pyro_causal.gp.fitting import checkpoint
from pyro_causal.graph.diagram import NOTHING, Names
from pyro_causal.graph.policy_scopes import ScopeSpace, smallest_first
from pyro_causal.graph.scope import Scope, contexts_of
from pyro_causal.problem.history import History, Record
from pyro_causal.problem.problem import Problem
from pyro_causal.problem.streams import Purpose, stream
from pyro_causal.search.scopes import require_allowed

NOT_EXHAUSTIVE = (
    "The graph has too many scopes to list, so the search is not exhaustive: it tries the actions "
    "nearest the target, and moves on to the neighbours of scopes that do well. It may miss the "
    "best scope. To search them all, allow fewer actions or contexts."
)
# The share of newcomers that are drawn from all scopes, and the tries that each newcomer gets.
_FAR, _TRIES = 0.2, 4


@dataclass(frozen=True)
class Turnover:
    """A list gets so many `newcomers` after the `first` trials, and whenever they have grown."""

    newcomers: int
    first: int
    growth: float
    has_policies: bool


# A model of all sets judges one without trying it. A bandit must spend trials on each.
BY_ONE_MODEL = Turnover(newcomers=20, first=6, growth=1.2, has_policies=False)
BY_A_BANDIT = Turnover(newcomers=2, first=20, growth=1.6, has_policies=True)


class Shortlist:
    """Every scope that has had a trial stays among its `scopes`."""

    def __init__(
        self, space: ScopeSpace, problem: Problem, history: History, seed: int, turnover: Turnover
    ) -> None:
        self._space, self._problem, self._history, self._turnover = (
            space,
            problem,
            history,
            turnover,
        )
        self._told, tried = self._checkpoint(), {record.scope for record in history.records}
        done = [r for r in history.completed[: self._told] if self._is_allowed(r.scope)]
        rng = stream(seed, Purpose.SCOPE, self._told, 0)
        found = {*filter(self._is_allowed, tried), *self._newcomers(done, rng)}
        self.scopes, self._considered = sorted(found, key=smallest_first), found | tried

    @property
    def is_outdated(self) -> bool:
        if self._told != self._checkpoint():
            return True
        return not self._considered.issuperset(record.scope for record in self._history.records)

    def _checkpoint(self) -> int:
        told, first = len(self._history.completed), self._turnover.first
        return checkpoint(told, first, self._turnover.growth) if told >= first else 0

    def _is_allowed(self, scope: Scope) -> bool:
        with suppress(CausalError):
            require_allowed(scope, self._problem)
            may_read = self._space.roles.visible if self._turnover.has_policies else NOTHING
            return contexts_of(scope) <= may_read
        return False

    def _newcomers(self, done: Sequence[Record], rng: np.random.Generator) -> list[Scope]:
        space, turnover = self._space, self._turnover
        nearest = self._candidate(space.roles.manipulable, rng)
        leaders = self._leaders(done) or [nearest]
        near = [wish for scope in leaders for wish in self._moves(scope)]
        far = self._far(rng)
        wishes = chain((near[i] for i in rng.permutation(len(near))), far)
        old, new = {nearest, *(record.scope for record in done)}, dict[Scope, None]()
        for wish in islice(wishes, len(near) + _TRIES * turnover.newcomers):
            scope = self._candidate(next(far) if rng.random() < _FAR else wish, rng)
            new |= {} if scope in old else {scope: None}
            if len(new) == turnover.newcomers:
                break
        # Policies with many contexts are slow to learn, so the constants get their chance too.
        constants = Scope(dict.fromkeys(nearest, ()))
        return [nearest, constants, *new]

    def _candidate(self, wish: Names, rng: np.random.Generator) -> Scope:
        """Where it would set too many actions, random ones are left alone."""
        roles = self._space.roles
        while (scope := self._space.setting(wish)) is None:
            spare = sorted(wish - roles.required)
            dropped = spare[rng.integers(len(spare))]
            wish = wish.difference(
                [dropped], *(group for group in roles.linked if dropped in group)
            )
        return scope if self._turnover.has_policies else Scope(dict.fromkeys(scope, ()))

    def _leaders(self, done: Sequence[Record]) -> list[Scope]:
        """The latest choice, the commonest one lately, and that of the best outcome."""
        if not done:
            return []
        sign, target = 1 if self._problem.direction == "maximize" else -1, self._problem.target
        best = max(done, key=lambda record: sign * cast(float, record.values[target]))
        usual = Counter(record.scope for record in done[len(done) // 2 :]).most_common(1)[0][0]
        return list(dict.fromkeys([done[-1].scope, usual, best.scope]))

    def _moves(self, scope: Scope) -> Iterator[Names]:
        """What to set if one action changes sides. Actions that this exposes are set."""
        space, chosen = self._space, frozenset(scope)
        actions, outcomes = space.roles.manipulable, space.bounded | {space.roles.target}
        natural = actions & space.diagram.cut(chosen).ancestors(outcomes) - chosen
        wanted = actions - natural
        if space.max_actions is not None:
            yield from (chosen | {name} for name in sorted(natural))
        for name in sorted(actions):
            tied = NOTHING.union([name], *(group for group in space.roles.linked if name in group))
            yield wanted | tied if name in natural else wanted - tied
            # A confounded action can tell something only if what it affects is left alone too.
            if name not in natural and space.diagram.siblings[name]:
                yield wanted - tied - space.diagram.descendants(tied)

    def _far(self, rng: np.random.Generator) -> Iterator[Names]:
        actions = np.array(sorted(self._space.roles.manipulable), dtype=object)
        while True:
            yield frozenset(actions[rng.random(len(actions)) < rng.random()])
