"""Contextual causal Bayesian optimisation (Arsenyan, Grosnit and Bou-Ammar)."""

from collections.abc import Sequence
from dataclasses import dataclass

from pyro_causal.problem.problem import Problem
from pyro_causal.search.method import Parts, ScopeLike


@dataclass(frozen=True, kw_only=True)
class CoCa(Parts):
    """A bandit over the possibly-optimal scopes, each with a surrogate of its own.

    Args:
        bandit: `UCB1()` is the paper's Algorithm 2, and `MovingAverage()` its later version.
        surrogate: The settings of each scope's Gaussian process.
        acquisition: `UpperBound()`, or `Ensemble()` for HEBO's.
        scopes: Try these in place of the possibly-optimal scopes.
    """

    scopes: Sequence[ScopeLike] | None = None

    def list_scopes(self, problem: Problem) -> Sequence[ScopeLike]:
        return super().list_scopes(problem) if self.scopes is None else self.scopes
