"""The best method that we know for the problem at hand. It is free to improve."""

from pyro_causal.graph.scope import contexts_of
from pyro_causal.methods.bandits import Hindsight
from pyro_causal.methods.coca import CoCa
from pyro_causal.problem.problem import Problem, possibly_optimal
from pyro_causal.surrogates.acquisition import UpperBound

# Changing contexts move a search about by themselves; without them it must explore more.
_WIDTH_WITHOUT_CONTEXTS = 2.0


def auto(problem: Problem) -> CoCa:
    scopes = possibly_optimal(problem)
    has_contexts = any(map(contexts_of, scopes))
    acquisition = UpperBound() if has_contexts else UpperBound(_WIDTH_WITHOUT_CONTEXTS)
    return CoCa(scopes=scopes, bandit=Hindsight(), acquisition=acquisition)
