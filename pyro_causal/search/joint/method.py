"""What a method that picks its set and its levels together is made of."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pyro_causal.acquisition.functions import log_improvement
from pyro_causal.acquisition.space import ActionSpace
from pyro_causal.checks import as_names
from pyro_causal.errors import CausalError
from pyro_causal.gp.covariance import Profile, matern52
from pyro_causal.gp.set_covariance import Base, Term
from pyro_causal.problem.background import Background
from pyro_causal.problem.budget import Budget
from pyro_causal.problem.problem import Problem, constant_scopes
from pyro_causal.search.method import ScopeLike

# Upper bounds: their widths in standard deviations, and their weights.
_BOUNDS = ((2.0, 1.0), (4.0, 0.05), (8.0, 0.003))
# They are narrower by this share where noise dominates, since one trial there settles little.
_NARROWING = 0.4
# Another set can only win by driving one of those actions out of its domain, or by confounding.
_LOG_ODDS_FOR_THE_NEAREST_SET = 1.5


@dataclass(frozen=True)
class KernelSpec:
    """One surrogate over many sets. Of a method's, that which best predicts the trials is used.

    Attributes:
        is_causal: It has the causal prior's mean, and its terms may be gated by its columns.
        remembers: It learns from the trials of a dynamic study's earlier steps too.
        log_odds: Its prior odds against the others.
    """

    terms: tuple[Term, ...] = (
        Term(Base.ALL, 4.0, width=1.0),
        Term(Base.SET, 0.2),
        Term(Base.OWN, 0.5),
        Term(Base.EACH, 0.3),
        Term(Base.ALL, 0.1, "lines"),
    )
    is_causal: bool = False
    remembers: bool = False
    profile: Profile = matern52
    log_odds: float = 0.0


@dataclass(frozen=True)
class Candidates:
    """Candidate trials. Rewards are standardised, and higher is better.

    Attributes:
        prior_sd: The causal prior's own error.
        noise: The standard deviation of a trial's outcome.
        incumbent: The best mean among the feasible trials so far.
        cost: In units of the cheapest trial that is not free, and at least 1.
        log_chance: That of meeting every constraint.
        trials: The number so far.
        is_favoured: Whether it sets the actions nearest the target, while those are favoured.
    """

    mean: np.ndarray
    sd: np.ndarray
    prior_sd: np.ndarray
    noise: float
    incumbent: float
    cost: np.ndarray
    log_chance: np.ndarray
    trials: int
    is_favoured: np.ndarray

    def log_improvement(self) -> np.ndarray:
        """The expected improvement, of which a trial that breaks a constraint has none."""
        return log_improvement((self.mean - self.incumbent) / self.sd, self.sd) + self.log_chance

    def log_upper_bound(self) -> np.ndarray:
        """How far an upper bound exceeds the incumbent.

        Expected improvement would keep leaving a noisy best point. Wider bounds count for little,
        so they take over only when nothing is left to gain, in case the surrogate is too sure.
        """
        sd = self.sd * (1 - _NARROWING * self.noise**2 / (self.noise**2 + self.sd**2))
        gain = np.max([w * (self.mean + k * sd - self.incumbent) for k, w in _BOUNDS], axis=0)
        return np.asarray(np.log(gain.clip(1e-300)) + gain.clip(max=0) + self.log_chance)

    def log_gain_for_cost(self) -> np.ndarray:
        bonus = _LOG_ODDS_FOR_THE_NEAREST_SET * self.is_favoured
        return np.asarray(self.log_upper_bound() + bonus - np.log(self.cost))


@dataclass(frozen=True, kw_only=True)
class JointMethod(ABC):
    """Like every method, it keeps no state."""

    sets: str | Sequence[Iterable[str]] = "pomis"

    # Whether trials update the mechanisms; if not, only observations do, for a causal prior.
    learns_mechanisms: ClassVar[bool] = False
    recommends_untried: ClassVar[bool] = False
    # Whether it first tries evenly spread levels, wherever it is unsure, even if it has a prior.
    fills_space: ClassVar[bool] = False
    # The set nearest the target is favoured until it has had this many trials.
    favoured_trials: ClassVar[float] = math.inf

    def __post_init__(self) -> None:
        if isinstance(self.sets, str) and self.sets in ("pomis", "mis"):
            return
        if isinstance(self.sets, str) or not isinstance(self.sets, Iterable):
            raise CausalError(
                "sets must be 'pomis', 'mis', or a list of sets of actions such as "
                f"[['X'], ['X', 'Z']]; got {self.sets!r}."
            )
        listed = tuple(tuple(sorted(as_names(members, "A set"))) for members in self.sets)
        object.__setattr__(self, "sets", listed)

    def list_scopes(self, problem: Problem) -> Sequence[ScopeLike]:
        if isinstance(self.sets, str):
            return constant_scopes(problem, pruned=self.sets == "pomis")
        return [dict.fromkeys(members, ()) for members in self.sets]

    @property
    def is_linear(self) -> bool:
        return False

    @property
    def has_fixed_kernel(self) -> bool:
        return False

    def kernels(self, has_prior: bool, is_identified: bool) -> list[KernelSpec]:
        """`is_identified` says whether the causal prior covers every set."""
        return [KernelSpec()]

    @abstractmethod
    def score(self, candidates: Candidates) -> np.ndarray:
        """The highest is tried."""

    def weighs_costs(self, budget: Budget) -> bool:
        """The papers charge for each variable that is set, even if the user gave no costs."""
        return budget.costs_count or not self.learns_mechanisms

    def observes(self, given: int) -> bool:
        """Whether it ever adds to the `given` rows of observations."""
        return False

    def chance_of_observing(self, space: ActionSpace, given: int, observed: Background) -> float:
        """`observed` holds the `given` rows of observations, and those collected since."""
        return 0.0
