"""Causal Bayesian optimisation (Aglietti, Lu, Paleyes and González)."""

from dataclasses import dataclass

import numpy as np

from pyro_causal.acquisition.space import ActionSpace
from pyro_causal.checks import as_count
from pyro_causal.gp.covariance import FIXED, rbf
from pyro_causal.gp.set_covariance import Base, Term
from pyro_causal.problem.background import Background
from pyro_causal.search.joint.hull import share_covered
from pyro_causal.search.joint.method import Candidates, JointMethod, KernelSpec


@dataclass(frozen=True, kw_only=True)
class Observing(JointMethod):
    """A method that spends some trials on collecting further observations."""

    most_observations: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.most_observations is not None:
            as_count(self.most_observations, "most_observations", least=0)

    def observes(self, given: int) -> bool:
        return 0 < given < self.limit(given)

    def limit(self, given: int) -> int:
        return 2 * given if self.most_observations is None else self.most_observations


@dataclass(frozen=True, kw_only=True)
class CBO(Observing):
    """A Gaussian process with a causal prior for each set, and expected improvement per cost.

    Args:
        sets: "pomis", "mis", or a list of sets of actions.
        most_observations: Stop observing at this many rows; by default twice those given.
    """

    def kernels(self, has_prior: bool, is_identified: bool) -> list[KernelSpec]:
        own = Term(Base.OWN, 1.0, width=1.25)
        if not has_prior:
            return [KernelSpec((own,), profile=rbf)]
        causal = Term(Base.SET, 1.0, "deviation", FIXED)
        return [KernelSpec((own, causal), is_causal=True, profile=rbf)]

    def score(self, candidates: Candidates) -> np.ndarray:
        return np.asarray(candidates.log_improvement() - np.log(candidates.cost))

    def chance_of_observing(self, space: ActionSpace, given: int, observed: Background) -> float:
        if observed.rows >= self.limit(given):
            return 0.0
        return share_covered(space, observed.whole) * observed.rows / self.limit(given)
