"""The best method that we know for the problem at hand. It is free to improve."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import ClassVar

import numpy as np

from pyro_causal.acquisition.functions import Acquisition, UpperBound
from pyro_causal.gp.kernels import Trended
from pyro_causal.graph.causal_graph import diagram_of
from pyro_causal.graph.policy_scopes import TooManyScopes
from pyro_causal.graph.scope import contexts_of
from pyro_causal.methods.coca import CoCa
from pyro_causal.problem.background import Background
from pyro_causal.problem.problem import Problem, reads_contexts, scopes_to_search
from pyro_causal.search.bandits import Bandit, Hindsight
from pyro_causal.search.joint.method import Candidates, JointMethod
from pyro_causal.search.method import ScopeLike
from pyro_causal.search.surrogate import Surrogate


@dataclass(frozen=True, kw_only=True)
class InformedCoCa(CoCa):
    """For policies: the parts that `InformedSearch` was tuned with."""

    bandit: Bandit = field(default_factory=Hindsight)
    surrogate: Surrogate = field(default_factory=partial(Surrogate, kernel=Trended))
    acquisition: Acquisition | None = field(default_factory=partial(UpperBound, 2.0))


@dataclass(frozen=True, kw_only=True)
class PlainCoCa(CoCa):
    """For `PlainSearch`."""


@dataclass(frozen=True, kw_only=True)
class Coupled(JointMethod):
    """For constants: one surrogate for all sets, mixed with the mechanisms."""

    learns_mechanisms: ClassVar[bool] = True
    recommends_untried: ClassVar[bool] = True
    favoured_trials: ClassVar[float] = 8

    def list_scopes(self, problem: Problem) -> Sequence[ScopeLike]:
        return scopes_to_search(problem)

    def score(self, candidates: Candidates) -> np.ndarray:
        return candidates.log_gain_for_cost()


def auto(problem: Problem, background: Background) -> CoCa | Coupled:
    try:
        scopes = scopes_to_search(problem)
    except TooManyScopes:
        return InformedCoCa() if reads_contexts(problem) else Coupled()
    if any(map(contexts_of, scopes)):
        return InformedCoCa(scopes=scopes)
    causes = diagram_of(problem.graph).ancestors([problem.target]) - {problem.target}
    is_priced = not all(tariff.is_flat for tariff in problem.costs.values())
    is_plain = len(scopes) == 1 and causes <= {*scopes[0]} and not problem.constraints
    if is_plain and not is_priced and not background.has_data and not problem.formulas:
        # The graph has nothing to add, and a single Gaussian process wastes fewer trials.
        return PlainCoCa(scopes=scopes, acquisition=UpperBound(2.0))
    return Coupled()
