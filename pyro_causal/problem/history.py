"""What is kept of a trial."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from pyro_causal.graph.scope import Scope
from pyro_causal.problem.values import Value

State = Literal["pending", "complete", "failed"]


@dataclass(frozen=True)
class Record:
    """One trial. `values` holds the contexts seen, the actions set and the outcome, so far."""

    number: int
    scope: Scope
    state: State = "pending"
    values: Mapping[str, Value] = field(default_factory=dict)
