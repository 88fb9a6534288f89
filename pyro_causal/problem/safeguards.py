"""What a study does in case its graph is wrong."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from pyro_causal.checks import is_finite_number, listing
from pyro_causal.errors import CausalError
from pyro_causal.problem.problem import Problem, always_set

MOST_AUDIT = 0.5


@dataclass(frozen=True)
class Safeguards:
    """As the arguments of `Study`."""

    repair: bool = True
    audit: float = 0.0

    def __post_init__(self) -> None:
        if not isinstance(self.repair, bool):
            raise CausalError(f"repair must be True or False, not {self.repair!r}.")
        is_share = is_finite_number(self.audit) and not isinstance(self.audit, bool)
        if not is_share or not 0 <= self.audit <= MOST_AUDIT:
            raise CausalError(
                f"audit must be a share of the trials from 0 to {MOST_AUDIT}, such as 0.1; got "
                f"{self.audit!r}."
            )
        object.__setattr__(self, "audit", float(self.audit))

    def audits(self, number: int) -> bool:
        """Whether the trial is one of that share. They are evenly spaced."""
        before, after = (math.floor(count * self.audit + 1e-9) for count in (number, number + 1))
        return after > before

    def doubts(self, problem: Problem) -> Iterator[str]:
        if self.audit and (sure := always_set(problem)):
            yield (
                f"An audit leaves every action alone, but every trial must set "
                f"{listing(sorted(sure))}. So no trial is an audit while that is so."
            )
