"""What a method is made of."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol, runtime_checkable

from pyro_causal.acquisition.functions import Acquisition, UpperBound
from pyro_causal.problem.problem import Problem, scopes_to_search
from pyro_causal.search.bandits import UCB1, Bandit
from pyro_causal.search.surrogate import Surrogate

ScopeLike = Mapping[str, Iterable[str]]


@runtime_checkable
class Method(Protocol):
    """The parts that the one optimisation loop is run with. A method itself keeps no state."""

    @property
    def bandit(self) -> Bandit:
        """Chooses each trial's scope."""

    @property
    def surrogate(self) -> Surrogate:
        """Models each scope's rewards."""

    @property
    def acquisition(self) -> Acquisition | None:
        """Chooses each trial's actions. With None they are drawn at random."""

    def list_scopes(self, problem: Problem) -> Sequence[ScopeLike]:
        """The scopes to choose from."""


@dataclass(frozen=True, kw_only=True)
class Parts:
    """The defaults that the built-in methods start from."""

    bandit: Bandit = field(default_factory=UCB1)
    surrogate: Surrogate = field(default_factory=Surrogate)
    acquisition: Acquisition | None = field(default_factory=UpperBound)

    def list_scopes(self, problem: Problem) -> Sequence[ScopeLike]:
        return scopes_to_search(problem)
