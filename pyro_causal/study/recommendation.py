"""The best policy that a study has found."""

import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast, overload

from pyro_causal.errors import CausalError
from pyro_causal.estimate import Estimate, in_words
from pyro_causal.graph.scope import Scope, Stage, briefly, contexts_of
from pyro_causal.notebook import html_table
from pyro_causal.policies.policy import FrozenPolicy
from pyro_causal.policies.rules import Rows
from pyro_causal.problem.values import Value
from pyro_causal.storage.policy_file import Saved, read_policy, write_policy
from pyro_causal.study.acting import act, act_on_frame
from pyro_causal.wording import level_words

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd

    from pyro_causal.search.base import FixedPolicy
    from pyro_causal.search.policy import Policy


@dataclass(frozen=True)
class Recommendation:
    """A policy without exploration, from `Study.recommend`. Later trials do not change it.

    Attributes:
        scope: What to set, and what to look at first.
        value: The target's mean under the policy, as the surrogate estimates it.
        constraints: The mean of each constrained variable under it.
    """

    scope: Scope
    value: Estimate
    _policy: "FixedPolicy" = field(repr=False)
    _kinds: Mapping[str, str] = field(repr=False, compare=False)
    constraints: Mapping[str, Estimate] = field(default_factory=dict, repr=False, compare=False)
    _aliases: Mapping[str, str] = field(default_factory=dict, repr=False, compare=False)

    @overload
    def act(self, seen: Mapping[str, Any] | None = None) -> dict[str, Any]: ...

    @overload
    def act(self, seen: "pd.DataFrame") -> "pd.DataFrame": ...

    def act(self, seen: Any = None) -> Any:
        """The best value of every action whose contexts are all in `seen`.

        A DataFrame, with a row for each context, gives one with a column for each such action.
        """
        stages, names = self._policy.stages, (self._kinds, self._aliases)
        if hasattr(seen, "columns") and hasattr(seen, "index"):
            return act_on_frame(stages, seen, *names, self._choose)
        return act(stages, seen, {}, *names, lambda s, known: self._choose(s, [known])[0])[0]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the policy to a JSON file, from which `load` gives the same actions."""
        read = {name for stage in self._policy.stages for name in stage.contexts}
        kinds = {name: kind for name, kind in self._kinds.items() if name in read}
        write_policy(
            Saved(self._frozen or self._freeze(), self.value, self.constraints, kinds), path
        )

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Recommendation":
        """A policy that was saved. It needs neither its study nor torch, and holds no code."""
        saved = read_policy(path)
        return cls(saved.policy.scope, saved.value, saved.policy, saved.kinds, saved.constraints)

    def _repr_html_(self) -> str:
        levels = {} if contexts_of(self.scope) else self.act()
        means = {self.value.name: self.value, **self.constraints}
        rows = [(f"Set {name} to", level_words(level, 4)) for name, level in levels.items()]
        rows += [(f"Mean of {name}", in_words(mean)) for name, mean in means.items()]
        return html_table(f"Recommendation: {briefly(self.scope, 8)}", rows)

    def _choose(self, stage: Stage, rows: Rows) -> list[dict[str, Value]]:
        # Acting by the very numbers that would be saved is what makes a saved policy act alike.
        if self._frozen is not None:
            return self._frozen.choose_for_each(stage, rows)
        return [self._policy.choose(stage, row) for row in rows]

    @cached_property
    def _frozen(self) -> FrozenPolicy | None:
        """None for a user's own kernel."""
        with suppress(CausalError):
            return self._freeze()
        return None

    def _freeze(self) -> FrozenPolicy:
        if isinstance(self._policy, FrozenPolicy):
            return self._policy
        from pyro_causal.search.export import freeze

        return freeze(self._policy)


class PolicyView:
    """A recommendation stage by stage, for plots, reports and commitments."""

    def __init__(self, best: Recommendation) -> None:
        self._best, self.stages = best, best._policy.stages

    def choose(self, stage: Stage, rows: Rows) -> list[dict[str, Value]]:
        """The stage's actions for each row of its inputs."""
        return self._best._choose(stage, rows)

    def frozen(self) -> FrozenPolicy:
        """The policy as numbers. Raises a `CausalError` for a user's own kernel."""
        return self._best._frozen or self._best._freeze()

    def contrasts(self, stage: Stage, rows: Rows) -> "np.ndarray":
        """By how many standard errors each row's mean differs from the first row's."""
        return cast("Policy", self._best._policy).contrasts(stage, rows)
