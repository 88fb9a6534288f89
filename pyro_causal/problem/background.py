"""What is known before a study's first trial."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import TYPE_CHECKING

from pyro_causal.graph.scope import Scope
from pyro_causal.problem.history import Record
from pyro_causal.problem.values import Value

if TYPE_CHECKING:
    from pyro_causal.problem.prior_model import PriorModel


@dataclass(frozen=True)
class Background:
    """Observations, and for a step of a dynamic study what the earlier steps left behind.

    Attributes:
        observations: Equally long columns of finite numbers or of text, with None for a gap.
        past: The mean and standard deviation of earlier variables, under the decisions made.
        earlier: The complete trials of earlier steps, latest step first, in this step's names.
        prior: The user's own model of the system.
    """

    observations: Mapping[str, Sequence[Value]] = field(default_factory=dict)
    past: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    earlier: Sequence[Sequence[Record]] = ()
    prior: "PriorModel | None" = None

    @property
    def has_data(self) -> bool:
        """Whether there are observations, or trials of earlier steps."""
        return bool(self.rows) or any(self.earlier)

    def readings(self, name: str) -> list[Value]:
        """A column without its gaps."""
        return [value for value in self.observations.get(name, ()) if value is not None]

    @property
    def records(self) -> list[Record]:
        """The observations, as trials that set nothing."""
        rows = zip(*self.observations.values(), strict=True)
        tables = (dict(zip(self.observations, row, strict=True)) for row in rows)
        return [Record(-1, Scope(), "complete", values) for values in tables]

    @property
    def whole(self) -> dict[str, list[Value]]:
        """The observations that have no gap."""
        keep = [None not in row for row in zip(*self.observations.values(), strict=True)]
        return {name: list(compress(column, keep)) for name, column in self.observations.items()}

    @property
    def rows(self) -> int:
        return len(next(iter(self.observations.values()), ()))
