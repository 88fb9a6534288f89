import json
from pathlib import Path

import numpy as np
import pytest

import pyro_causal as pc
from tests.graph.exact_solver import BinaryModel, random_graph

CASES = json.loads(Path(__file__).with_name("scope_cases.json").read_text())
BY_NAME = {case["name"]: case for case in CASES}
each_case = pytest.mark.parametrize("case", CASES, ids=list(BY_NAME))


def question(case):
    graph = pc.CausalGraph(case["edges"], case["confounded"], case["nodes"])
    return graph, case["target"], case["manipulable"]


def as_sorted(sets):
    return sorted(map(sorted, sets))


@each_case
def test_known_intervention_sets(case):
    assert as_sorted(pc.pomis(*question(case))) == as_sorted(case["pomis"])
    if case["mis"] is None:
        with pytest.raises(pc.CausalError, match="limit of 10,000"):
            pc.mis(*question(case))
    else:
        assert as_sorted(pc.mis(*question(case))) == as_sorted(case["mis"])


@each_case
def test_known_scopes(case):
    scopes = pc.pomps(*question(case))
    assert len(scopes) == case["prototype_count"]
    for optimal in case.get("witnesses", []):
        assert set(scopes) & {pc.Scope(scope) for scope in optimal}


@each_case
def test_without_contexts_the_scopes_are_the_pomis(case):
    assert as_sorted(pc.pomps(*question(case), contexts=[])) == as_sorted(case["pomis"])


@each_case
def test_order_does_not_depend_on_how_the_graph_was_written(case):
    backwards = {key: case[key][::-1] for key in ("edges", "confounded", "nodes", "manipulable")}
    assert pc.pomps(*question(case | backwards)) == pc.pomps(*question(case))


def test_the_87_variable_graph_has_two_scopes():
    large = {"X1": ["C1", "C6"]} | {f"Xt{j}": ["C1", "C4"] for j in range(1, 28)}
    expected = [pc.Scope({"X2": ["C1"]}), pc.Scope(large)]
    assert pc.pomps(*question(BY_NAME["coca_appendix_d"])) == expected


def test_a_narrow_action_restores_the_empty_scope():
    assert pc.Scope({}) not in pc.pomps(*question(BY_NAME["coca_fig1"]))
    assert pc.Scope({}) in pc.pomps(*question(BY_NAME["coca_fig1"]), narrow=["X1"])


@pytest.mark.parametrize("seed", range(30))
def test_no_optimum_is_lost_in_random_binary_models(seed):
    rng = np.random.default_rng(seed)
    for _ in range(10):
        nodes, edges, confounded = random_graph(rng, rng.integers(4, 7))
        target = nodes[-1] if rng.random() < 0.7 else nodes[-2]
        others = [node for node in nodes if node != target]
        actions = list(rng.choice(others, rng.integers(1, 4), replace=False))
        visible = others if rng.random() < 0.5 else [v for v in others if rng.random() < 0.6]
        narrow = [action for action in actions if rng.random() < 0.2]
        allowed = {action: [0] if action in narrow else [0, 1] for action in actions}
        graph = pc.CausalGraph(edges, confounded, nodes)
        kept = pc.pomps(graph, target, actions, visible, narrow)
        assert all(seen <= set(visible) for scope in kept for seen in scope.values())
        for _ in range(4):
            model = BinaryModel(rng, nodes, edges, confounded, target)
            best = max(model.value(s, allowed) for s in model.widest_scopes(actions, visible))
            assert max(model.value(s, allowed) for s in kept) == pytest.approx(best, abs=1e-10)


def test_the_exact_solver_values_information():
    # X shows the hidden bit U, and Y rewards Z = U: seeing X earns 1, any constant 1/2.
    hidden = ("X", "Y")
    model = BinaryModel(np.random.default_rng(0), ["X", "Z", "Y"], [("Z", "Y")], [hidden], "Y")
    x, z, y, u = (model.state[bit] for bit in ("X", "Z", "Y", hidden))
    model.factor = {hidden: 0.5 + 0 * u, "X": x == u, "Z": 0.5 + 0 * u, "Y": y == (z == u)}
    assert model.value({"Z": ["X"]}, {"Z": [0, 1]}) == 1
    assert model.value({"Z": []}, {"Z": [0, 1]}) == 0.5


def test_too_many_candidates_are_refused():
    actions = [f"X{i}" for i in range(40)]
    pairs = [(action, "Y") for action in actions]
    with pytest.raises(pc.CausalError, match="more candidate scopes than the limit of 5,000"):
        pc.pomps(pc.CausalGraph(pairs, pairs), "Y", actions)


def test_too_many_orders_of_acting_are_refused():
    actions = [f"X{i}" for i in range(12)]
    edges = [edge for x in actions for edge in [(x, f"C{x}"), (f"C{x}", "Y")]]
    with pytest.raises(pc.CausalError, match="limit"):
        pc.pomps(pc.CausalGraph(edges), "Y", actions)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"target": "y"}, "Unknown target 'y'. Did you mean 'Y'"),
        ({"actions": ["X11"]}, "Unknown action 'X11'. Did you mean 'X1'"),
        ({"contexts": ["c"]}, "Unknown context 'c'. Did you mean 'C'"),
        ({"actions": ["Y"]}, "target 'Y' cannot be an action"),
        ({"contexts": ["Y"]}, "target 'Y' cannot be a context"),
        ({"narrow": ["C"]}, "Only actions can be narrow; remove 'C'"),
        ({"graph": [("X", "Y")]}, "Expected a CausalGraph"),
    ],
)
def test_bad_questions(arguments, message):
    graph, target, actions = question(BY_NAME["coca_fig1"])
    with pytest.raises(pc.CausalError, match=message):
        pc.pomps(**{"graph": graph, "target": target, "actions": actions} | arguments)
