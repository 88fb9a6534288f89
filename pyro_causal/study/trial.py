"""A trial that has been asked for."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import TYPE_CHECKING, Any

from pyro_causal.graph.scope import Scope

if TYPE_CHECKING:
    from pyro_causal.study.study import Study


@dataclass(frozen=True)
class Trial:
    """One experiment, from `Study.ask`.

    Attributes:
        scope: What to measure first, and what to set.
        asked_at: When it was asked for, in UTC.
    """

    number: int
    scope: Scope
    _study: "Study" = field(repr=False)
    asked_at: datetime = field(repr=False, compare=False)

    def act(self, seen: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """The value of every action whose contexts are all in `seen`.

        Call it again when more has been seen; earlier choices stay. Other variables in `seen`
        are ignored. If the scope has actions and none is ready, the error names what is missing.
        """
        return self._study._act(self.number, seen)
