"""A random system as a benchmark."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyro_causal.bench.benchmark import Benchmark, Verdict
from pyro_causal.bench.playing import Policy, Row
from pyro_causal.bench.random_scms.generator import random_system
from pyro_causal.bench.random_scms.optimum import best_rewards, context_axes, over_contexts
from pyro_causal.bench.random_scms.quadrature import expected_reward
from pyro_causal.bench.random_scms.system import SIGNAL, Levels, System
from pyro_causal.graph.scope import Scope, contexts_of
from pyro_causal.problem.problem import possibly_optimal


@dataclass
class RandomBenchmark(Benchmark):
    """`best` is the mean reward of the best policy, at each node of the contexts."""

    optimum: float
    system: System
    best: Tensor

    def trial_values(self, scope: Scope, rows: Sequence[Row], seed: int) -> np.ndarray:
        table = pd.DataFrame(rows)
        chances, rewards = self._expected(scope, table)
        if SIGNAL in contexts_of(scope):
            earned = rewards[torch.arange(len(table)), table[SIGNAL].tolist()]
        else:
            earned = (chances * rewards).sum(-1)
        best = self.best.expand(len(table), *self.best.shape)
        for name, axis in context_axes(self.system).items():
            blend = axis.blend(self.system.coding(name).read(table[name].tolist()))
            best = torch.einsum("rn,rn...->r...", blend, best)
        return self.optimum - self.sign * (best - earned).numpy()

    def judge(self, policy: Policy, seed: int) -> Verdict:
        """The policy is asked at every node of the contexts and every level of the signal."""
        axes, values = context_axes(self.system), {}
        for name in self.problem.contexts:
            if isinstance(coding := self.system.coding(name), Levels):
                values[name] = list(range(len(coding.codes)))
            else:
                values[name] = coding.value(axes[name].nodes).tolist()
        names = sorted(values, key=lambda name: name == SIGNAL)
        seen = pd.DataFrame(itertools.product(*(values[name] for name in names)), columns=names)
        chances, rewards = self._expected(policy.scope, seen.join(policy.act(seen)))
        levels = chances.shape[-1]
        # Each row counts only for the level of the signal that it shows.
        earned = (chances * rewards).reshape(*self.best.shape, levels, levels).diagonal(0, -2, -1)
        return Verdict(self.sign * over_contexts(earned.sum(-1), axes))

    def _expected(self, scope: Scope, table: pd.DataFrame) -> tuple[Tensor, Tensor]:
        system = self.system
        known = {n: system.coding(n).read(table[n].tolist()) for n in (*system.contexts, *scope)}
        chances, rewards = expected_reward(system, known)
        return chances.expand(len(table), -1), rewards.expand(len(table), -1)


def random_benchmark(seed: int) -> RandomBenchmark:
    system = random_system(seed)
    problem, axes = system.problem(), context_axes(system)
    tables = {scope: best_rewards(system, scope) for scope in possibly_optimal(problem)}
    scope = max(tables, key=lambda scope: over_contexts(tables[scope], axes))
    optimum = system.sign * over_contexts(tables[scope], axes)
    return RandomBenchmark(problem, optimum, scope, system, tables[scope])
