"""A problem, with what only scoring may know about it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyro_causal.bench.playing import Policy, Row, play, play_trial
from pyro_causal.graph.scope import Scope
from pyro_causal.problem.problem import Problem


class Verdict(NamedTuple):
    """A policy's true mean, and whether it meets the constraints, if there are any."""

    value: float
    is_feasible: bool | None = None


@dataclass
class Benchmark(ABC):
    """`optimum` is the target's best mean, and `best_scope` attains it. Either may be unknown."""

    problem: Problem
    optimum: float | None
    best_scope: Scope | None

    @abstractmethod
    def trial_values(self, scope: Scope, rows: Sequence[Row], seed: int) -> np.ndarray:
        """The true mean of each trial's actions, in the context that it met.

        Where the best mean in a context is known, its excess over the optimum is taken off. That
        leaves the average as it is, and takes the luck of the contexts out of it.
        """

    @abstractmethod
    def judge(self, policy: Policy, seed: int) -> Verdict:
        """What `policy` earns over all contexts."""

    def play(self, trial: Policy, seed: int) -> Row:
        """The observed variables of one unit."""
        return play_trial(self.problem, trial, seed)

    def observe(self, units: int, seed: int) -> pd.DataFrame:
        return pd.DataFrame(play(self.problem, Scope(), dict, units, seed))

    def further_measures(self, rows: Sequence[Row]) -> dict[str, float]:
        """Of all a run's trials so far."""
        return {}

    @property
    def sign(self) -> int:
        return 1 if self.problem.direction == "maximize" else -1

    def regret(self, value: float) -> float | None:
        return None if self.optimum is None else self.sign * (self.optimum - value)

    def verdict(self, means: Mapping[str, float] | pd.Series) -> Verdict:
        """From the means of the target and of the constrained variables."""
        excesses = [b.excess(means[name]) for name, b in self.problem.constraints.items()]
        return Verdict(float(means[self.problem.target]), not any(excesses) if excesses else None)
