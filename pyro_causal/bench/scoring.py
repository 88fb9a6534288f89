"""True means from the closed forms of the built-in models, or else by simulation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pyro_causal.bench.benchmark import Benchmark, Verdict
from pyro_causal.bench.constant_means import Actions, Means
from pyro_causal.bench.playing import Policy, Row, play_policy, scm_of
from pyro_causal.errors import CausalError
from pyro_causal.graph.scope import Scope, contexts_of, in_order
from pyro_causal.study.translation import for_model, labels_of

_CONTEXTS_A_POLICY = 256
_UNITS_A_TRIAL, _UNITS_A_POLICY, _UNITS_A_CONSTANT = 2_000, 4_000, 100_000
# A model that does not vectorise gets this many times fewer units.
_LOOP_DISCOUNT = 20


@dataclass
class Contextual(Benchmark):
    """`regrets` is one of `true_means`."""

    optimum: float
    regrets: Callable[[pd.DataFrame], np.ndarray]

    def trial_values(self, scope: Scope, rows: Sequence[Row], seed: int) -> np.ndarray:
        return self._values(scope, pd.DataFrame(rows))

    def judge(self, policy: Policy, seed: int) -> Verdict:
        units = play_policy(self.problem, policy, _CONTEXTS_A_POLICY, seed)
        return Verdict(float(self._values(policy.scope, units).mean()))

    def _values(self, scope: Scope, units: pd.DataFrame) -> np.ndarray:
        return self.optimum - self.sign * self.regrets(units.assign(scope=str(scope)))


@dataclass
class Constant(Benchmark):
    """`means` is one of `constant_means`."""

    means: Callable[[Actions], Means]

    def trial_values(self, scope: Scope, rows: Sequence[Row], seed: int) -> np.ndarray:
        settings = ({name: row[name] for name in scope} for row in rows)
        return np.array([self.means(actions)[self.problem.target] for actions in settings])

    def judge(self, policy: Policy, seed: int) -> Verdict:
        return self.verdict(self.means(policy.act({})))


class Simulated(Benchmark):
    """Every mean is an average over fresh units, so it has a small error of its own."""

    def trial_values(self, scope: Scope, rows: Sequence[Row], seed: int) -> np.ndarray:
        seen = in_order(contexts_of(scope) - {*scope})
        seeds = np.random.default_rng(seed).integers(2**63, size=len(rows)).tolist()
        values = []
        for row, own_seed in zip(rows, seeds, strict=True):
            do, given = ({name: row[name] for name in names} for names in (scope, seen))
            values.append(self._mean(self.problem.target, do, given, _UNITS_A_TRIAL, own_seed))
        return np.array(values)

    def judge(self, policy: Policy, seed: int) -> Verdict:
        names = [self.problem.target, *self.problem.constraints]
        if contexts_of(policy.scope):
            units = play_policy(self.problem, policy, self._affordable(_UNITS_A_POLICY), seed)
            return self.verdict(units[names].mean())
        do = policy.act({})
        return self.verdict({n: self._mean(n, do, {}, _UNITS_A_CONSTANT, seed) for n in names})

    def _mean(self, name: str, do: Row, given: Row, units: int, seed: int) -> float:
        scm = scm_of(self.problem)
        labels = labels_of(self.problem, scm)
        levels, evidence = (
            {n: for_model(labels, n, value) for n, value in values.items()}
            for values in (do, given)
        )
        try:
            return scm.expectation(name, levels, evidence, self._affordable(units), seed).mean
        except CausalError as error:
            raise CausalError(
                f"Cannot simulate the true mean of {name!r} after seeing {dict(given)} and "
                f"setting {dict(do)}: {error}"
            ) from error

    def _affordable(self, units: int) -> int:
        return units if scm_of(self.problem)._structure.vectorises({}) else units // _LOOP_DISCOUNT
