import itertools

import networkx as nx
import numpy as np
import pytest

import pyro_causal as pc
from tests.graph.exact_solver import random_graph


def valid_in_a_linear_model(rng, nodes, edges, confounded, treatments, outcome):
    """The sets whose regression recovers the total effects, with generic coefficients."""
    names = [*nodes, *confounded]
    weights = np.zeros((len(names), len(names)))
    for cause, effect in [*edges, *((pair, end) for pair in confounded for end in pair)]:
        weights[names.index(effect), names.index(cause)] = rng.uniform(0.5, 1.5)
    mixing = np.linalg.inv(np.eye(len(names)) - weights)
    covariance = mixing @ mixing.T
    x, y = [names.index(name) for name in treatments], names.index(outcome)
    weights[x] = 0
    effects = np.linalg.inv(np.eye(len(names)) - weights)[y, x]
    others = [name for name in nodes if name not in (*treatments, outcome)]
    for size in range(len(others) + 1):
        for subset in itertools.combinations(others, size):
            inputs = x + [names.index(name) for name in subset]
            slopes = np.linalg.solve(covariance[np.ix_(inputs, inputs)], covariance[inputs, y])
            if np.abs(slopes[: len(x)] - effects).max() < 1e-9:
                yield frozenset(subset)


def test_the_sets_are_the_minimal_ones_that_recover_a_linear_effect():
    counts = []
    for seed in range(400):
        rng = np.random.default_rng(seed)
        nodes, edges, confounded = random_graph(rng, 8, 0.35, 0.08)
        treatments = [nodes[i] for i in rng.permutation([3, 4, 5, 6])[: rng.integers(1, 3)]]
        valid = list(valid_in_a_linear_model(rng, nodes, edges, confounded, treatments, "V7"))
        minimal = [found for found in valid if not any(other < found for other in valid)]
        graph = pc.CausalGraph(edges, confounded, nodes)
        assert pc.adjustment_sets(graph, treatments, "V7") == minimal, seed
        counts.append(len(minimal))
    assert counts.count(0) > 20
    assert sum(count > 1 for count in counts) > 20


def test_a_collider_is_left_alone_and_a_front_door_has_no_set():
    collider = pc.CausalGraph([("X", "Y")], [("X", "C"), ("C", "Y")])
    assert pc.adjustment_sets(collider, "X", "Y") == [frozenset()]
    front_door = pc.CausalGraph([("X", "M"), ("M", "Y")], [("X", "Y")])
    assert pc.adjustment_sets(front_door, "X", "Y") == []


def test_a_long_back_door_needs_no_search_over_subsets():
    chain = [f"Z{i:02}" for i in range(80)]
    graph = pc.CausalGraph([*nx.path_graph([*chain, "Y"]).edges, ("Z00", "X"), ("X", "Y")])
    assert pc.adjustment_sets(graph, "X", "Y") == [{name} for name in chain]


def test_too_many_sets_are_refused():
    paths = [[(f"A{i}", "X"), (f"A{i}", f"B{i}"), (f"B{i}", "Y")] for i in range(6)]
    graph = pc.CausalGraph(itertools.chain(*paths))
    assert len(pc.adjustment_sets(graph, "X", "Y", limit=64)) == 64
    with pytest.raises(pc.CausalError, match=r"'X' has more than 63 .*Raise limit"):
        pc.adjustment_sets(graph, "X", "Y", limit=63)
