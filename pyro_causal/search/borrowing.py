"""Which trials of other scopes say something about a scope's actions."""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np

from pyro_causal.graph.causal_graph import diagram_of
from pyro_causal.graph.scope import Scope, contexts_of
from pyro_causal.problem.domains import holds
from pyro_causal.problem.history import Record, first_read
from pyro_causal.problem.values import is_usable, kind_of
from pyro_causal.search.base import Setup
from pyro_causal.search.surrogate import Borrowed

# A scope with the most of its own has no need of others.
_FEWEST, _MOST = 3, 60


class Lender:
    """`rewards` grows with the study, and has one for each complete trial."""

    def __init__(self, setup: Setup, rewards: Sequence[float]) -> None:
        self._problem, self._history, self._rewards = setup.problem, setup.history, rewards
        self._informs = cache(self._may_inform)

    def trials(self, scope: Scope, told: int) -> Borrowed | None:
        """The latest that can stand in for the scope's own, among the first `told`."""
        records, own = self._history.completed[:told], 0
        for record in records:
            if (own := own + (record.scope == scope)) >= _MOST:
                return None
        # Only a context that a trial has read was checked, and has its kind for the whole study.
        read = {name: first_read(name, records) for name in contexts_of(scope) - scope.keys()}
        if None in read.values():
            return None
        usable = [i for i, r in enumerate(records) if self._shows(r, scope, read)][-_MOST:]
        if len(usable) < _FEWEST:
            return None
        scopes = [records[i].scope for i in usable]
        return Borrowed(
            [records[i].values for i in usable],
            np.array([self._rewards[i] for i in usable]),
            np.array([scopes.index(source) for source in scopes]),
        )

    def _shows(self, record: Record, scope: Scope, read: Mapping[str, Any]) -> bool:
        """An action that was left alone counts at the level that it took by itself."""
        values, domains = record.values, self._problem.actions
        return (
            self._informs(record.scope, scope)
            and {*scope, *read} <= values.keys()
            and all(holds(domains[name], values[name]) for name in scope)
            and all(is_usable(values[n]) and kind_of(values[n]) == kind_of(read[n]) for n in read)
        )

    def _may_inform(self, source: Scope, scope: Scope) -> bool:
        """The source must set one of the scope's actions, and cut none off from the target.

        Levels that nobody set are often confounded, so alone they mislead as much as they help.
        """
        if source == scope or source.keys().isdisjoint(scope):
            return False
        acted = diagram_of(self._problem.graph).under(source)
        return all(self._problem.target in acted.descendants([name]) for name in scope)
