"""Random binary SCMs, and the exact value of any scope in them. Shares no code with the package."""

import itertools

import networkx as nx
import numpy as np


def random_graph(rng, size, edge_chance=0.5, confounder_chance=0.3):
    """Nodes in causal order, edges, and confounded pairs."""
    nodes = [f"V{i}" for i in range(size)]
    pairs = list(itertools.combinations(nodes, 2))
    edges = [pair for pair in pairs if rng.random() < edge_chance]
    confounded = [pair for pair in pairs if rng.random() < confounder_chance][:4]
    return nodes, edges, confounded


class BinaryModel:
    """Holds P(v | parents, hidden causes) for every joint state of all the bits."""

    def __init__(self, rng, nodes, edges, confounded, target):
        self.nodes, self.edges, self.target = nodes, edges, target
        bits = [*nodes, *confounded]
        states = np.array(list(itertools.product([0, 1], repeat=len(bits))))
        self.state = dict(zip(bits, states.T, strict=True))
        self.factor = {}
        for bit in bits:
            causes = [a for a, b in edges if b == bit] + [p for p in confounded if bit in p]
            chance = self._random_table(rng, len(causes))[self._row(causes)]
            self.factor[bit] = np.where(self.state[bit] == 1, chance, 1 - chance)

    @staticmethod
    def _random_table(rng, inputs):
        if inputs == 0:
            return rng.uniform(0.3, 0.7, 1)
        # Nearly deterministic mechanisms, parities above all, make information valuable.
        parity = np.array([row.bit_count() % 2 for row in range(2**inputs)])
        pattern = parity if rng.random() < 0.4 else rng.integers(0, 2, 2**inputs)
        return np.abs(pattern - rng.uniform(0, 0.2, 2**inputs))

    def _row(self, names):
        zeros = np.zeros_like(self.state[self.target])
        return sum((self.state[name] << i for i, name in enumerate(names)), zeros)

    def value(self, scope, allowed):
        """The best E[target] over deterministic policies; `allowed` lists each action's values."""
        payoff = self.state[self.target] * np.prod(
            [factor for bit, factor in self.factor.items() if bit not in scope], axis=0
        )
        if not scope:
            return payoff.sum()
        *others, widest = sorted(scope, key=lambda action: len(scope[action]))
        payoffs = payoff[None]
        for action in others:
            tables = np.array(
                list(itertools.product(allowed[action], repeat=2 ** len(scope[action])))
            )
            follows = tables[:, self._row(scope[action])] == self.state[action]
            payoffs = (payoffs[:, None] * follows).reshape(-1, len(payoff))
        # Given the other policies the value is linear in the last, so each row is chosen alone.
        rows = self._row(scope[widest])[:, None] == np.arange(2 ** len(scope[widest]))
        by_choice = [(payoffs * (self.state[widest] == v)) @ rows for v in allowed[widest]]
        return np.max(by_choice, axis=0).sum(axis=1).max()

    def widest_scopes(self, actions, visible):
        """For each ordered subset of actions, the scope in which each sees all that it can.

        Any acyclic scope is contained in one of these, and more context never hurts.
        """
        for count in range(len(actions) + 1):
            for order in itertools.permutations(actions, count):
                cut = nx.DiGraph([(a, b) for a, b in self.edges if b not in order])
                cut.add_nodes_from(self.nodes)
                scope = {}
                for i, action in enumerate(order):
                    later = set().union(*(nx.descendants(cut, a) for a in order[i:]))
                    scope[action] = sorted(set(visible) - later - set(order))
                yield scope
