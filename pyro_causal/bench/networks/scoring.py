"""A random network as a benchmark."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyro_causal.bench.benchmark import Benchmark, Verdict
from pyro_causal.bench.networks.generator import random_network
from pyro_causal.bench.networks.means import mean_rewards
from pyro_causal.bench.networks.optimum import Search
from pyro_causal.bench.networks.system import Network
from pyro_causal.bench.playing import Policy, Row
from pyro_causal.bench.random_scms.optimum import Axis
from pyro_causal.bench.random_scms.system import Levels
from pyro_causal.graph.scope import Scope
from pyro_causal.problem.problem import possibly_optimal

_MOST_CONTEXTS, _MOST_NODES = 100, 40
# A scope that is this far behind after a rough search cannot catch up.
_HOPELESS = 0.08


class Contexts:
    """A rule for averages over the contexts: all levels of a discrete one, Gauss's for a real."""

    def __init__(self, network: Network) -> None:
        codings = {name: network.codings[name] for name in network.contexts}
        sizes = [len(coding.codes) for coding in codings.values() if isinstance(coding, Levels)]
        reals = max(1, len(codings) - len(sizes))
        count = min(_MOST_NODES, round((_MOST_CONTEXTS // math.prod(sizes)) ** (1 / reals)))
        nodes, weights = map(torch.from_numpy, np.polynomial.legendre.leggauss(count))
        self.axes: dict[str, Axis] = {}
        self.weights = torch.ones(1, dtype=torch.float64)
        values = []
        for name, coding in codings.items():
            if isinstance(coding, Levels):
                self.axes[name] = axis = Axis(coding.codes, False)
                values.append(list(range(len(coding.codes))))
            else:
                self.axes[name] = axis = Axis(nodes, True)
                values.append(coding.value(nodes).tolist())
            self.weights = torch.kron(self.weights, weights / 2 if axis.is_real else axis.weights)
        self.table = pd.DataFrame(itertools.product(*values), columns=list(codings))

    def average(self, values: Tensor) -> float:
        return float((self.weights * values).sum())


@dataclass
class NetworkBenchmark(Benchmark):
    """`best` is the mean reward of the best policy, in each row of `contexts.table`."""

    optimum: float
    network: Network
    contexts: Contexts
    best: Tensor

    def trial_values(self, scope: Scope, rows: Sequence[Row], seed: int) -> np.ndarray:
        table, axes = pd.DataFrame(rows), self.contexts.axes
        known = self.network.read(table, (*axes, *scope))
        shape = [len(axis.nodes) for axis in axes.values()]
        best = self.best.reshape(shape).expand(len(table), *shape)
        for name, axis in axes.items():
            best = torch.einsum("rn,rn...->r...", axis.blend(known[name]), best)
        return self.optimum - self.sign * (best - mean_rewards(self.network, known)).numpy()

    def judge(self, policy: Policy, seed: int) -> Verdict:
        seen = self.contexts.table
        known = self.network.read(seen.join(policy.act(seen)), (*seen, *policy.scope))
        return Verdict(self.sign * self.contexts.average(mean_rewards(self.network, known)))


def network_benchmark(seed: int) -> NetworkBenchmark:
    network = random_network(seed)
    problem, contexts = network.problem(), Contexts(network)
    codes = network.read(contexts.table, network.contexts)
    searches = {scope: Search(network, codes, scope) for scope in possibly_optimal(problem)}
    rough = {scope: contexts.average(search.rough()) for scope, search in searches.items()}
    floor = max(rough.values()) - _HOPELESS
    tables = {scope: search.exact() for scope, search in searches.items() if rough[scope] > floor}
    scope = max(tables, key=lambda scope: contexts.average(tables[scope]))
    optimum = network.sign * contexts.average(tables[scope])
    return NetworkBenchmark(problem, optimum, scope, network, contexts, tables[scope])
