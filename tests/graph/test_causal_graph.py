import copy
import itertools

import networkx as nx
import numpy as np
import pytest

import pyro_causal as pc
from tests.graph.exact_solver import random_graph


def with_explicit_confounders(nodes, edges, confounded):
    dag = nx.DiGraph(edges + [(pair, end) for pair in confounded for end in pair])
    dag.add_nodes_from(nodes)
    return dag


@pytest.mark.parametrize("seed", range(25))
def test_separation_agrees_with_networkx_before_and_after_projection(seed):
    rng = np.random.default_rng(seed)
    nodes, edges, confounded = random_graph(rng, 7, edge_chance=0.3, confounder_chance=0.12)
    graph = pc.CausalGraph(edges, confounded, nodes)
    dag = with_explicit_confounders(nodes, edges, confounded)
    kept = list(rng.choice(nodes, 5, replace=False))
    projected = graph.project(kept)
    for a, b in itertools.combinations(kept, 2):
        given = {node for node in kept if node not in (a, b) and rng.random() < 0.5}
        expected = nx.is_d_separator(dag, {a}, {b}, given)
        assert graph.separated(a, b, given) == expected
        assert projected.separated(a, b, given) == expected


def test_projection_turns_hidden_chains_into_edges_and_forks_into_confounding():
    edges = [("A", "H1"), ("H1", "B"), ("H2", "H1"), ("H2", "C"), ("B", "H3"), ("D", "H3")]
    projected = pc.CausalGraph(edges, [("H1", "D")]).project(["A", "B", "C", "D"])
    assert projected == pc.CausalGraph([("A", "B")], [("B", "C"), ("B", "D")])


def test_a_graph_is_an_immutable_value():
    graph = pc.CausalGraph([("A", "B"), ["A", "B"]], [("B", "A")], nodes=["Z"])
    assert (graph.nodes, graph.edges) == (("Z", "A", "B"), (("A", "B"),))
    assert graph.confounded == (("A", "B"),)
    assert {graph, copy.deepcopy(graph)} == {pc.CausalGraph([("A", "B")], [("A", "B")], "Z")}
    with pytest.raises(AttributeError):
        graph.edges = ()
    exported = graph.to_networkx()
    assert exported.graph["confounded"] == [("A", "B")]
    exported.add_edge("B", "Z")
    assert list(graph.to_networkx().edges) == [("A", "B")]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([[("A", "B"), ("B", "C"), ("C", "A")]], "cycle: A -> B -> C -> A"),
        ([[("A", "A")]], "cycle: A -> A"),
        ([[], [("A", "A")]], "'A' is confounded with itself"),
        ([["AB"]], "'AB', which is not a pair"),
        ([[("A", "B", "C")]], "not a pair"),
        ([[(1, 2)]], "holds 1; name each variable"),
        ([None], "list of pairs"),
    ],
)
def test_bad_graphs(arguments, message):
    with pytest.raises(pc.CausalError, match=message):
        pc.CausalGraph(*arguments)


def test_a_scope_is_a_hashable_mapping():
    scope = pc.Scope({"X10": ["B", "A"], "X2": ("A", "B"), "W": "Age"})
    assert dict(scope) == {"W": {"Age"}, "X2": {"A", "B"}, "X10": {"A", "B"}}
    assert {scope, pc.Scope(scope), copy.deepcopy(scope)} == {scope}
    assert str(scope) == "<W | Age> <X2, X10 | A, B>"
    assert str(pc.Scope({})) == "<observe only>"


@pytest.mark.parametrize("contexts", [{"X": ["X"]}, {"A": ["B"], "B": ["A"]}])
def test_a_cyclic_scope_is_refused(contexts):
    with pytest.raises(pc.CausalError, match="makes a cycle"):
        pc.Scope(contexts)
