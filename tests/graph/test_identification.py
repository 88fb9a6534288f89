import itertools

import numpy as np
import pytest
from y0.algorithm.identify import identify_outcomes
from y0.dsl import Variable
from y0.graph import NxMixedGraph

import pyro_causal as pc
from pyro_causal.graph.estimand import Probability, Sum
from tests.graph.exact_solver import BinaryModel, random_graph

FRONT_DOOR = pc.CausalGraph([("X", "M"), ("M", "Y")], [("X", "Y")])
NAPKIN = pc.CausalGraph([("W", "Z"), ("Z", "X"), ("X", "Y")], [("W", "X"), ("W", "Y")])


def random_query(seed):
    rng = np.random.default_rng(seed)
    nodes, edges, _ = random_graph(rng, rng.integers(4, 8), edge_chance=0.4)
    edges = sorted({*edges, *(pair for pair in itertools.pairwise(nodes) if rng.random() < 0.6)})
    pairs = list(itertools.combinations(nodes, 2))
    confounded = [pairs[i] for i in rng.permutation(len(pairs))[: rng.integers(1, 6)]]
    *others, spare = (nodes[i] for i in rng.permutation(len(nodes) - 1))
    outcomes = [nodes[-1], spare] if rng.random() < 0.25 else [nodes[-1]]
    return nodes, edges, confounded, others[: rng.integers(1, 3)], outcomes


def joint_table(model, without=()):
    """An axis for each node; leaving out a node's mechanism intervenes on it."""
    mass = np.prod([p for bit, p in model.factor.items() if bit not in without], axis=0)
    return mass.reshape(*[2] * len(model.nodes), -1).sum(axis=-1)


def evaluate(product, joint, nodes):
    def total(table, names):
        return table.sum(axis=tuple(map(nodes.index, names)), keepdims=True)

    value = 1.0
    for term in product:
        if isinstance(term, Probability):
            table = total(joint, set(nodes) - {*term.variables, *term.given})
            value = value * table / total(table, term.variables)
        elif isinstance(term, Sum):
            value = value * total(evaluate(term.body, joint, nodes), term.over)
        else:
            value = value * evaluate(term.above, joint, nodes) / evaluate(term.below, joint, nodes)
    return value


def test_it_identifies_exactly_what_y0_does():
    verdicts = []
    for seed in range(600):
        nodes, edges, confounded, treatments, outcomes = random_query(seed)
        # y0 fails on a node that loses all its edges. Causes of their own change no verdict.
        own_causes = [(f"N{name}", name) for name in nodes]
        graph = NxMixedGraph.from_str_edges(nodes, edges + own_causes, confounded)
        theirs = identify_outcomes(graph, {*map(Variable, treatments)}, {*map(Variable, outcomes)})
        try:
            ours = pc.identify(pc.CausalGraph(edges, confounded, nodes), treatments, outcomes)
        except pc.NotIdentifiable:
            ours = None
        assert (ours is None) == (theirs is None), seed
        verdicts.append(ours is None)
    assert 150 < sum(verdicts) < 450


def test_estimands_equal_the_intervened_distribution_of_exact_models():
    texts = []
    for seed in range(2000):
        nodes, edges, confounded, treatments, outcomes = random_query(seed)
        try:
            estimand = pc.identify(pc.CausalGraph(edges, confounded, nodes), treatments, outcomes)
        except pc.NotIdentifiable:
            continue
        model = BinaryModel(np.random.default_rng(seed), nodes, edges, confounded, nodes[-1])
        others = tuple(i for i, name in enumerate(nodes) if name not in treatments + outcomes)
        truth = joint_table(model, treatments).sum(axis=others, keepdims=True)
        found = evaluate(estimand.formula, joint_table(model), nodes)
        assert np.abs(found - truth).max() < 1e-9, (seed, estimand)
        texts.append(str(estimand))
    assert sum("'" in text for text in texts) > 50
    assert sum("/" in text for text in texts) >= 3


@pytest.mark.parametrize(
    ("graph", "formula"),
    [
        (pc.CausalGraph([("I", "X"), ("X", "M"), ("M", "Y")]), "P(Y | X)"),
        (pc.CausalGraph([("Y", "X")], [("X", "Y")]), "P(Y)"),
        (
            pc.CausalGraph([("Z", "X"), ("Z", "Y"), ("X", "M"), ("M", "Y"), ("N", "Y")]),
            "Σ_{Z} P(Z) P(Y | X, Z)",
        ),
        (FRONT_DOOR, "Σ_{M} P(M | X) Σ_{X'} P(X') P(Y | M, X')"),
        (NAPKIN, "[Σ_{W} P(W) P(X, Y | W, Z)] / [Σ_{W} P(W) P(X | W, Z)], for any Z"),
    ],
)
def test_known_graphs_give_the_textbook_formula(graph, formula):
    estimand = pc.identify(graph, "X", "Y")
    assert str(estimand) == repr(estimand) == f"P(Y | do(X)) = {formula}"


def test_latex():
    estimand = pc.identify(FRONT_DOOR, "X", "Y")
    assert estimand.to_latex() == (
        r"P(Y \mid \mathrm{do}(X)) = \sum_{M} P(M \mid X) \sum_{X'} P(X') P(Y \mid M, X')"
    )
    assert estimand._repr_latex_() == f"$\\displaystyle {estimand.to_latex()}$"
    assert r"\frac{\sum_{W}" in pc.identify(NAPKIN, "X", "Y").to_latex()
    odd_names = pc.identify(pc.CausalGraph([("X1", "fat_%")]), "X1", "fat_%")
    assert odd_names.to_latex().endswith(r"P(\mathrm{fat\_\%} \mid X_{1})")


def test_a_refusal_names_the_confounded_variables_and_a_remedy():
    graph = pc.CausalGraph([("X", "M"), ("M", "Y")], [("X", "M")])
    with pytest.raises(pc.NotIdentifiable, match=r"confound 'X' with 'M'.*experiment on 'X'"):
        pc.identify(graph, "X", "Y")


@pytest.mark.parametrize(
    ("treatments", "outcome", "message"),
    [
        ("x", "Y", "Unknown treatment 'x'. Did you mean 'X'"),
        ("X", "Q", "Unknown outcome 'Q'"),
        ("X", [], "No outcome"),
        (["X", "Y"], "Y", "'Y' cannot be both"),
    ],
)
def test_bad_names_are_refused(treatments, outcome, message):
    with pytest.raises(pc.CausalError, match=message):
        pc.identify(FRONT_DOOR, treatments, outcome)
