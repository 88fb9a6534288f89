"""Graph-coupled causal Bayesian optimisation (Javidian)."""

import math
from dataclasses import dataclass

import numpy as np

from pyro_causal.acquisition.space import ActionSpace
from pyro_causal.checks import is_finite_number, require_known
from pyro_causal.errors import CausalError
from pyro_causal.gp.covariance import FIXED
from pyro_causal.gp.set_covariance import Base, Term
from pyro_causal.methods.cbo import Observing
from pyro_causal.problem.background import Background
from pyro_causal.search.joint.method import Candidates, KernelSpec

# The chance that the confidence bounds ever fail.
_RISK = 0.1


@dataclass(frozen=True, kw_only=True)
class GCCBO(Observing):
    """One surrogate for all sets, with the kernel J Σ Jᵀ of the mechanisms' shared parameters.

    Args:
        sets: "pomis", "mis", or a list of sets of actions.
        mechanisms: "gp" for a Gaussian process a mechanism, or "linear".
        adaptive: Rebuild the kernel as observations arrive. Otherwise only the mean moves.
        observe: The chance that a trial only observes.
        most_observations: Stop observing at this many rows; by default twice those given.
        cost_weight: What the cheapest trial's cost counts for, in standard deviations of reward.
        causal_bonus: The weight of the causal parameters' own error in the upper bound.
    """

    mechanisms: str = "gp"
    adaptive: bool = True
    observe: float = 0.1
    cost_weight: float = 0.01
    causal_bonus: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_known(self.mechanisms, ("gp", "linear"), "kind of mechanisms")
        for name, most in {"observe": 1, "cost_weight": math.inf, "causal_bonus": math.inf}.items():
            value = getattr(self, name)
            if not is_finite_number(value) or not 0 <= value <= most:
                raise CausalError(f"{name} must be a number from 0 to {most}, not {value!r}.")

    @property
    def is_linear(self) -> bool:
        return self.mechanisms == "linear"

    @property
    def has_fixed_kernel(self) -> bool:
        return not self.adaptive

    def kernels(self, has_prior: bool, is_identified: bool) -> list[KernelSpec]:
        coupled = (Term(Base.ALL, 1.0, "jacobian", FIXED),)
        plain = () if is_identified else (Term(Base.OWN, 1.0, "plain", width=1.25),)
        return [KernelSpec(coupled + plain, is_causal=True)]

    def score(self, candidates: Candidates) -> np.ndarray:
        width = math.sqrt(2 * math.log((math.pi * (candidates.trials + 1)) ** 2 / (6 * _RISK)))
        bound = candidates.mean + width * candidates.sd + self.causal_bonus * candidates.prior_sd
        # A trial counts as feasible unless the same bounds rule that out.
        ruled_out = np.minimum(0.0, candidates.log_chance + width**2 / 2)
        return np.asarray(bound - self.cost_weight * candidates.cost + 1e6 * ruled_out)

    def chance_of_observing(self, space: ActionSpace, given: int, observed: Background) -> float:
        return self.observe if observed.rows < self.limit(given) else 0.0
