"""Dynamic causal Bayesian optimisation (Aglietti, Dhir, González and Damoulas), and a baseline."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pyro_causal.checks import as_count
from pyro_causal.gp.covariance import rbf
from pyro_causal.gp.set_covariance import Base, Term
from pyro_causal.problem.budget import Budget
from pyro_causal.problem.problem import Problem
from pyro_causal.search.joint.method import Candidates, JointMethod, KernelSpec
from pyro_causal.search.method import ScopeLike

_LOG_ODDS_FOR_MEMORY = 2.0


@dataclass(frozen=True, kw_only=True)
class Remembering(JointMethod):
    """A method that learns from the trials of the last `memory` steps."""

    memory: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        as_count(self.memory, "memory", least=0)

    def score(self, candidates: Candidates) -> np.ndarray:
        return candidates.log_gain_for_cost()

    def weighs_costs(self, budget: Budget) -> bool:
        # In the paper a step has a number of trials, not a budget.
        return budget.costs_count


@dataclass(frozen=True, kw_only=True)
class DCBO(Remembering):
    """Each step's prior runs the learned mechanisms on from the earlier decisions and their values.

    Args:
        sets: "pomis", "mis", or a list of sets of actions, by their bare names.
        memory: The number of earlier steps whose trials count, unless the system has changed.
    """

    learns_mechanisms: ClassVar[bool] = True
    recommends_untried: ClassVar[bool] = True
    fills_space: ClassVar[bool] = True

    def kernels(self, has_prior: bool, is_identified: bool) -> list[KernelSpec]:
        return [KernelSpec(remembers=True, log_odds=_LOG_ODDS_FOR_MEMORY), KernelSpec()]


@dataclass(frozen=True, kw_only=True)
class ABO(Remembering):
    """Set every action, with one Gaussian process over time and the actions."""

    memory: int = 2

    def list_scopes(self, problem: Problem) -> Sequence[ScopeLike]:
        return [dict.fromkeys(problem.actions, ())]

    def kernels(self, has_prior: bool, is_identified: bool) -> list[KernelSpec]:
        terms = Term(Base.ALL, 4.0, width=1.0), Term(Base.OWN, 1.0, width=1.25)
        return [KernelSpec(terms, remembers=True, profile=rbf)]
