"""The decisions that the one loop of ask, act and tell leaves to a method."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import chain
from typing import NamedTuple, Protocol, cast

import numpy as np

from pyro_causal.checks import listing
from pyro_causal.errors import CausalError, Infeasible, warn
from pyro_causal.estimate import Estimate, in_words
from pyro_causal.gp.regression import CachedGP
from pyro_causal.gp.transforms import RewardScale
from pyro_causal.graph.causal_graph import diagram_of
from pyro_causal.graph.policy_scopes import TooManyScopes
from pyro_causal.graph.scope import Scope, Stage, stages_of
from pyro_causal.mechanisms.encoding import Rows
from pyro_causal.problem.background import Background
from pyro_causal.problem.budget import Budget
from pyro_causal.problem.history import History, Record
from pyro_causal.problem.problem import Problem, regions_of
from pyro_causal.problem.region import broken_rules
from pyro_causal.problem.values import Value
from pyro_causal.problem.warp import Warp
from pyro_causal.search.scopes import ListsScopes, scopes_of
from pyro_causal.search.shortlist import BY_A_BANDIT, NOT_EXHAUSTIVE, Shortlist

# In standard errors: what is taken off a scope's value, and kept between a mean and its bound.
CAUTION = 2.0
_MOST_FIRST_TRIALS = 10
# Noise as a share of the outcomes' spread, and failures as a share of the nearby trials.
NEGLIGIBLE, _CLEAR = 0.04, 0.01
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
    warp: Warp | None = None

    @property
    def is_flat(self) -> bool:
        """Whether all the outcomes so far are equal, which shows nothing of how they can differ."""
        target, earlier = self.problem.target, self.background.earlier
        outcomes = chain(
            (record.values.get(target) for record in chain(self.history.completed, *earlier)),
            self.background.observations.get(target, ()),
        )
        known = (outcome for outcome in outcomes if outcome is not None)
        first = next(known, None)
        return all(outcome == first for outcome in known)

    @property
    def is_treacherous(self) -> bool:
        """Whether a surrogate may well be wrong just beside its trials."""
        has_failed = any(record.state == "failed" for record in self.history.unfinished())
        return has_failed or self.warp is not None or self.is_flat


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

    @classmethod
    def of(
        cls, record: Record, target: str, scale: RewardScale, error: float, deviation: float
    ) -> "Residual":
        """From an error and a deviation in rewards."""
        return cls(record, *scale.residual(cast(float, record.values[target]), error, deviation))


class Search(ABC):
    """One study's search.

    Attributes:
        observes: A trial that sets nothing is wanted as one more observation.
        is_pruned: Its scopes may lack the best one if a domain is narrower than declared.
        is_adaptive: Outcomes bear on what it tries.
        shortlist: Where its `scopes` come from, if the graph has too many to list.
    """

    observes, is_pruned, is_adaptive = False, True, True
    _turnover = BY_A_BANDIT

    def __init__(self, setup: Setup, method: ListsScopes) -> None:
        self._setup = setup
        self.shortlist: Shortlist | None = None
        try:
            self.scopes = scopes_of(method, setup.problem)
        except TooManyScopes as many:
            known = setup.problem, setup.history, setup.seed
            self.shortlist = Shortlist(many.space, *known, self._turnover)
            self.scopes = self.shortlist.scopes
            if not setup.history.records:
                warn(NOT_EXHAUSTIVE)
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
    def remaining(self, best: Best) -> Estimate:
        """How much more than `best` any feasible policy of the scopes could earn."""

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
        candidates, done = self.candidates(), self._setup.history.completed
        if self.shortlist:
            warn(NOT_EXHAUSTIVE)
        if len(done) > 1 and self._setup.is_flat:
            target = self._setup.problem.target
            warn(
                f"{target!r} was {done[0].values[target]} in all {len(done):,} trials, so they do "
                "not show what is best, or how far it can differ. Run trials at other levels, or "
                "check how it is measured."
            )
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

    def _affordable(
        self, levels: Mapping[str, Value], known: Mapping[str, Value], held: float = 0.0
    ) -> dict[str, Value]:
        """As `Budget.within`, unless the cheapest levels would break a rule with `known` ones."""
        cheaper = self._setup.budget.within(levels, held)
        is_broken = broken_rules(regions_of(self._setup.problem), {**known, **cheaper})
        return dict(levels) if is_broken else cheaper

    def _broken(self, best: Best, margin: float) -> dict[str, float]:
        """How far each mean, give or take `margin` standard errors, lies beyond its bounds."""
        bounds = self._setup.problem.constraints
        found = {n: bounds[n].excess(e.mean, e.stderr, margin) for n, e in best.means.items()}
        return {name: float(excess) for name, excess in found.items() if excess > 0}

    def _describe(self, best: Best, margin: float) -> str:
        bounds, done = self._setup.problem.constraints, self._setup.history.completed

        def words(name: str) -> str:
            is_read = self._setup.background.rows or any(
                r.values.get(name) is not None for r in done
            )
            return in_words(best.means[name]) if is_read else "not yet measured,"

        return "; ".join(
            f"the mean of {name!r} is {words(name)} and must be {bounds[name]}"
            for name in self._broken(best, margin)
        )


def after_selection(reward: Estimate) -> Estimate:
    """The reward of what a search chose as its best, allowing for that choice."""
    if not math.isfinite(reward.stderr):
        return reward
    mean = reward.mean - _OPTIMISM_OF_A_WINNER * reward.stderr
    return replace(reward, mean=mean, stderr=_ERROR_OF_A_WINNER * reward.stderr)


def safest(
    moments: np.ndarray,
    outcomes: np.ndarray,
    noise: float,
    failure_shares: np.ndarray,
    caution: float = CAUTION,
) -> int:
    """The position of the best trial, or the last if that is clearly better and clear of failures.

    Args:
        moments, failure_shares: Those of the tried settings, and then of one that was not tried.
        outcomes, noise: The trials' own, and their standard deviation. All are standardised.
        caution: Clearly means by this many standard deviations.
    """
    means = outcomes if noise < NEGLIGIBLE else moments[:-1, 0]
    # A trial that went well may still stand at a setting that often fails.
    best = int((means - failure_shares[:-1] ** 2 * (np.ptp(means) + 1)).argmax())
    is_better = moments[-1, 0] - caution * moments[-1, 1] > means[best]
    return len(means) if is_better and failure_shares[-1] < _CLEAR else best


def first_trials(actions: int) -> int:
    """The number of evenly spread trials that come before a surrogate without a prior."""
    return min(_MOST_FIRST_TRIALS, 2 + actions)
