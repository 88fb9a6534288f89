"""The methods that CoCa-BO is compared with."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from pyro_causal.acquisition.functions import Acquisition
from pyro_causal.graph.causal_graph import diagram_of
from pyro_causal.problem.problem import Problem
from pyro_causal.search.bandits import Bandit, Uniform
from pyro_causal.search.method import Parts, ScopeLike


@dataclass(frozen=True, kw_only=True)
class BO(Parts):
    """Plain Bayesian optimisation: set every action to a constant."""

    def list_scopes(self, problem: Problem) -> Sequence[ScopeLike]:
        return [dict.fromkeys(problem.actions, ())]


@dataclass(frozen=True, kw_only=True)
class CoBO(Parts):
    """Contextual Bayesian optimisation: set every action, given all that can be seen first."""

    def list_scopes(self, problem: Problem) -> Sequence[ScopeLike]:
        cut = diagram_of(problem.graph).cut(problem.actions)
        later = cut.descendants([*problem.actions, problem.target])
        return [dict.fromkeys(problem.actions, set(problem.contexts) - later)]


@dataclass(frozen=True, kw_only=True)
class RandomSearch(Parts):
    """Random actions in a random possibly-optimal scope. Only its recommendation is learned."""

    bandit: Bandit = field(default_factory=Uniform)
    acquisition: Acquisition | None = None
