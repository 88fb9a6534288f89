"""What is known before a study's first trial."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from pyro_causal.problem.history import Record
from pyro_causal.problem.values import Value


@dataclass(frozen=True)
class Background:
    """Observations, and for a step of a dynamic study what the earlier steps left behind.

    Attributes:
        observations: Equally long columns of finite numbers or of text.
        past: The mean and standard deviation of earlier variables, under the decisions made.
        earlier: The complete trials of earlier steps, latest step first, in this step's names.
    """

    observations: Mapping[str, Sequence[Value]] = field(default_factory=dict)
    past: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    earlier: Sequence[Sequence[Record]] = ()

    @property
    def has_data(self) -> bool:
        """Whether there are observations, or trials of earlier steps."""
        return bool(self.rows) or any(self.earlier)

    @property
    def rows(self) -> int:
        return len(next(iter(self.observations.values()), ()))
