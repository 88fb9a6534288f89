"""The decisions that the one loop of ask, act and tell leaves to a method."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple, Protocol

import numpy as np

from pyro_causal.checks import listing
from pyro_causal.errors import CausalError, Infeasible, warn
from pyro_causal.estimate import Estimate, in_words
from pyro_causal.gp.regression import CachedGP
from pyro_causal.graph.causal_graph import diagram_of
from pyro_causal.graph.scope import Scope, Stage, stages_of
from pyro_causal.mechanisms.encoding import Rows
from pyro_causal.problem.background import Background
from pyro_causal.problem.budget import Budget
from pyro_causal.problem.history import History, Record
from pyro_causal.problem.problem import Problem
from pyro_causal.problem.values import Value
from pyro_causal.search.scopes import ListsScopes, scopes_of

# In standard errors: what is taken off a scope's value, and kept between a mean and its bound.
CAUTION = 2.0
_MOST_FIRST_TRIALS = 10
# The winner's curse: an estimate that was chosen for being the highest is too high by about this
# many of its standard errors, and these are too small by this factor.
_OPTIMISM_OF_A_WINNER, _ERROR_OF_A_WINNER = 0.3, 1.15


@dataclass(frozen=True)
class Setup:
    """All that a search may know. Whatever else it keeps can be rebuilt from this."""

    problem: Problem
    seed: int
    background: Background
    history: History
    budget: Budget


class FixedPolicy(Protocol):
    """A policy that no longer learns or explores."""

    @property
    def scope(self) -> Scope: ...

    @property
    def stages(self) -> Sequence[Stage]: ...

    def choose(self, stage: Stage, known: Mapping[str, Value]) -> dict[str, Value]: ...


@dataclass(frozen=True)
class Best:
    """A policy, with the means of the target and of the constrained variables under it."""

    policy: FixedPolicy
    value: Estimate
    means: Mapping[str, Estimate]


class Residual(NamedTuple):
    """How far a trial's target lay from what the others predicted, and how far was expected."""

    record: Record
    error: float
    deviation: float


class Search(ABC):
    """One study's search.

    Attributes:
        observes: A trial that sets nothing is wanted as one more observation.
        is_pruned: Its scopes may lack the best one if a domain is narrower than declared.
    """

    observes, is_pruned = False, True

    def __init__(self, setup: Setup, method: ListsScopes) -> None:
        self._setup = setup
        self.scopes = scopes_of(method, setup.problem)
        diagram = diagram_of(setup.problem.graph)
        self.stages = cache(lambda scope: stages_of(scope, diagram))

    @abstractmethod
    def start(self, number: int) -> tuple[Scope, Mapping[str, Value]]:
        """The scope of a new trial, and any levels that were chosen with it."""

    @abstractmethod
    def choose_actions(
        self, number: int, stage: Stage, known: Mapping[str, Value]
    ) -> dict[str, Value]:
        """The actions of `stage` in trial `number`. `known` holds the stage's inputs alone."""

    @abstractmethod
    def candidates(self) -> list[Best]:
        """Policies to recommend, best first. Constraints may rule some out."""

    @abstractmethod
    def predict(self, actions: Mapping[str, Value], seen: Mapping[str, Value]) -> Estimate:
        """The target's mean when `actions` are set, after seeing `seen`."""

    @abstractmethod
    def appraisals(self) -> list[Best]:
        """A policy for each scope with a complete trial, whether it is feasible or not."""

    @abstractmethod
    def residuals(self, scope: Scope) -> list[Residual]:
        """One for each trial in the surrogate that appraises `scope`, in the target's units."""

    @abstractmethod
    def gp(self, scope: Scope) -> CachedGP:
        """A copy of the Gaussian process that was fitted to the trials of `scope`."""

    @abstractmethod
    def own_weight(self, scope: Scope) -> float:
        """That of the Gaussian process of `scope`. The mechanisms have the rest."""

    @abstractmethod
    def quick_predictions(self, scope: Scope, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """The target's means and deviations at many levels of a scope's actions and contexts.

        Unlike `predict`, they take the hyperparameters as fitted and run few units.
        """

    def diagnostics(self) -> dict[str, float]:
        return {}

    def best(self) -> Best:
        if not self._setup.history.completed:
            raise CausalError("No trial is complete yet; tell at least one outcome first.")
        candidates = self.candidates()
        for best in candidates:
            if not self._broken(best, CAUTION):
                return best
        for best in candidates:
            if not self._broken(best, 0.0):
                warn(
                    f"The recommendation may break a constraint: {self._describe(best, CAUTION)}. "
                    "Run more trials to be sure."
                )
                return best
        nearest = min(candidates, key=lambda best: sum(self._broken(best, 0.0).values()))
        raise Infeasible(
            f"No feasible intervention has been found. The nearest is {nearest.policy.scope}, "
            f"under which {self._describe(nearest, 0.0)}. Run more trials, widen the domains, or "
            f"loosen the constraint on {listing(self._broken(nearest, 0.0))}."
        )

    def _broken(self, best: Best, margin: float) -> dict[str, float]:
        """How far each mean, give or take `margin` standard errors, lies beyond its bounds."""
        bounds = self._setup.problem.constraints
        found = {n: bounds[n].excess(e.mean, e.stderr, margin) for n, e in best.means.items()}
        return {name: float(excess) for name, excess in found.items() if excess > 0}

    def _describe(self, best: Best, margin: float) -> str:
        bounds = self._setup.problem.constraints
        return "; ".join(
            f"the mean of {name!r} is {in_words(best.means[name])} and must be {bounds[name]}"
            for name in self._broken(best, margin)
        )


def after_selection(reward: Estimate) -> Estimate:
    """The reward of what a search chose as its best, allowing for that choice."""
    if not math.isfinite(reward.stderr):
        return reward
    mean = reward.mean - _OPTIMISM_OF_A_WINNER * reward.stderr
    return replace(reward, mean=mean, stderr=_ERROR_OF_A_WINNER * reward.stderr)


def first_trials(actions: int) -> int:
    """The number of evenly spread trials that come before a surrogate without a prior."""
    return min(_MOST_FIRST_TRIALS, 2 + actions)
