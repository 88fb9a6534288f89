"""The best policy that a study has found."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from pyro_causal.estimate import Estimate
from pyro_causal.graph.scope import Scope
from pyro_causal.study.acting import act
from pyro_causal.study.reading import Reader

if TYPE_CHECKING:
    from pyro_causal.methods.search import FixedPolicy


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
    _reader: Reader = field(repr=False, compare=False)
    constraints: Mapping[str, Estimate] = field(default_factory=dict, repr=False, compare=False)

    def act(self, seen: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """The best value of every action whose contexts are all in `seen`."""
        return act(self._policy.stages, seen, {}, self._reader, self._policy.choose)[0]
