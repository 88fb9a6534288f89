"""The best policy that a study has found."""

import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast, overload

from pyro_causal.errors import CausalError, warn
from pyro_causal.estimate import UNBOUNDED, Estimate, in_words
from pyro_causal.graph.scope import Scope, Stage, briefly, contexts_of
from pyro_causal.notebook import html_table
from pyro_causal.policies.policy import FrozenPolicy
from pyro_causal.policies.rules import Maximum, Rows
from pyro_causal.problem.values import Value
from pyro_causal.storage.policy_file import Saved, read_policy, write_policy
from pyro_causal.study.acting import act, act_on_frame
from pyro_causal.study.oddities import unfamiliar
from pyro_causal.wording import level_words

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd

    from pyro_causal.search.base import FixedPolicy
    from pyro_causal.search.policy import Policy


class Deferred:
    """An estimate that is computed when it is first needed, or else before it is copied."""

    def __init__(self, source: Callable[[], Estimate] | Estimate = UNBOUNDED) -> None:
        self._source = source

    def __call__(self) -> Estimate:
        if not isinstance(self._source, Estimate):
            self._source = self._source()
        return self._source

    def __reduce__(self) -> tuple[Any, ...]:
        return Deferred, (self(),)


@dataclass(frozen=True)
class Recommendation:
    """A policy without exploration, from `Study.recommend`. Later trials do not change it.

    Attributes:
        scope: What to set, and what to look at first.
        value: The target's mean under the policy, as the surrogate estimates it.
        constraints: The mean of each constrained variable under it.
        gain: If it comes from observations, how much better the target's mean is than in them.
            This and `value` are then measured on rows that it was not fitted to. Otherwise None.
    """

    scope: Scope
    value: Estimate
    _policy: "FixedPolicy" = field(repr=False)
    _kinds: Mapping[str, str] = field(repr=False, compare=False)
    constraints: Mapping[str, Estimate] = field(default_factory=dict, repr=False, compare=False)
    _aliases: Mapping[str, str] = field(default_factory=dict, repr=False, compare=False)
    _remaining: Deferred = field(default_factory=Deferred, repr=False, compare=False)
    gain: Estimate | None = field(default=None, repr=False, compare=False, kw_only=True)

    @property
    def remaining(self) -> Estimate:
        """How much a better policy could still gain in the target's mean, as the surrogate sees it.

        It is infinite while the trials are too few to say.
        """
        return self._remaining()

    @overload
    def act(self, seen: Mapping[str, Any] | None = None) -> dict[str, Any]: ...

    @overload
    def act(self, seen: "pd.DataFrame") -> "pd.DataFrame": ...

    def act(self, seen: Any = None) -> Any:
        """The best value of every action whose contexts are all in `seen`.

        A DataFrame, with a row for each context, gives one with a column for each such action.
        A context of None or NaN is averaged over. That warns, as does one unlike any in the trials.
        """
        stages, names = self._policy.stages, (self._kinds, self._aliases)
        if hasattr(seen, "columns") and hasattr(seen, "index"):
            return act_on_frame(stages, seen, *names, self._warily)
        return act(stages, seen, {}, *names, lambda s, known: self._warily(s, [known])[0])[0]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the policy to a JSON file, from which `load` gives the same actions."""
        read = {name for stage in self._policy.stages for name in stage.contexts}
        kinds = {name: kind for name, kind in self._kinds.items() if name in read}
        write_policy(
            Saved(
                self._frozen or self._freeze(),
                self.value,
                self.constraints,
                kinds,
                self.remaining,
                self.gain,
            ),
            path,
        )

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Recommendation":
        """A policy that was saved. It needs neither its study nor torch, and holds no code."""
        saved = read_policy(path)
        policy, remaining = saved.policy, Deferred(saved.remaining)
        return cls(
            policy.scope,
            saved.value,
            policy,
            saved.kinds,
            saved.constraints,
            {},
            remaining,
            gain=saved.gain,
        )

    def _repr_html_(self) -> str:
        levels = {} if contexts_of(self.scope) else self.act()
        means = {self.value.name: self.value, **self.constraints}
        rows = [(f"Set {name} to", level_words(level, 4)) for name, level in levels.items()]
        rows += [(f"Mean of {name}", in_words(mean)) for name, mean in means.items()]
        rows += [("Gain over current practice", in_words(self.gain))] if self.gain else []
        return html_table(f"Recommendation: {briefly(self.scope, 8)}", rows)

    def _warily(self, stage: Stage, rows: Rows) -> list[dict[str, Value]]:
        for warning in unfamiliar(rows, self._met[stage]):
            warn(warning)
        return self._choose(stage, rows)

    @cached_property
    def _met(self) -> dict[Stage, dict[str, list[Value]]]:
        """The values that each stage's contexts had in the trials, apart from actions."""
        found = {}
        for position, stage in enumerate(self._policy.stages):
            names = [name for name in stage.contexts if name not in self.scope]
            if not names:
                met = {}
            elif self._frozen:
                met = cast(Maximum, self._frozen.rules[position]).met()
            else:
                rows = cast("Policy", self._policy).rows
                met = {n: [row[n] for row in rows if row[n] is not None] for n in names}
            found[stage] = {name: met[name] for name in names}
        return found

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
