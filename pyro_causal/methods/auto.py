"""The best method that we know for the problem at hand. It is free to improve."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pyro_causal.acquisition.functions import UpperBound
from pyro_causal.graph.scope import contexts_of
from pyro_causal.methods.coca import CoCa
from pyro_causal.problem.background import Background
from pyro_causal.problem.problem import Problem, possibly_optimal
from pyro_causal.search.bandits import Hindsight
from pyro_causal.search.informed_search import InformedCoCa
from pyro_causal.search.joint.blueprints import Blueprint, open_minded
from pyro_causal.search.joint.method import JointMethod, Offers
from pyro_causal.search.method import ScopeLike

# Changing contexts move a search about by themselves; without them it must explore more.
_WIDTH_WITHOUT_CONTEXTS = 2.0


@dataclass(frozen=True, kw_only=True)
class Coupled(JointMethod):
    """One surrogate for all sets, with the causal prior for as long as it predicts the trials."""

    learns_mechanisms: ClassVar[bool] = True
    recommends_untried: ClassVar[bool] = True

    def list_scopes(self, problem: Problem) -> Sequence[ScopeLike]:
        return possibly_optimal(problem)

    def blueprints(self, has_prior: bool, is_identified: bool) -> list[Blueprint]:
        return open_minded(has_prior, is_identified)

    def score(self, offers: Offers) -> np.ndarray:
        return np.asarray(offers.log_hope() - np.log(offers.cost))


def auto(problem: Problem, background: Background) -> CoCa | Coupled:
    scopes = possibly_optimal(problem)
    if any(map(contexts_of, scopes)):
        return InformedCoCa(scopes=scopes)
    if len(scopes) > 1 or background.rows or problem.constraints:
        return Coupled()
    acquisition = UpperBound(_WIDTH_WITHOUT_CONTEXTS)
    return CoCa(scopes=scopes, bandit=Hindsight(), acquisition=acquisition)
