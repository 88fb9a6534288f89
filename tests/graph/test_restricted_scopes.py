"""Pruning under `max_actions` and under constraints, against exact solutions."""

import itertools

import numpy as np
import pytest

import pyro_causal as pc
from tests.graph.exact_solver import BinaryModel, random_graph


def random_question(rng):
    nodes, edges, confounded = random_graph(rng, rng.integers(4, 7))
    target = nodes[-1] if rng.random() < 0.7 else nodes[-2]
    others = [node for node in nodes if node != target]
    actions = [str(name) for name in rng.choice(others, 3, replace=False)]
    narrow = [action for action in actions if rng.random() < 0.2]
    allowed = {action: [0] if action in narrow else [0, 1] for action in actions}
    model = BinaryModel(rng, nodes, edges, confounded, target)
    return pc.CausalGraph(edges, confounded, nodes), model, others, narrow, allowed


def means_of(model, scope, allowed, names):
    """The means of `names` under every deterministic policy of `scope`."""
    chance = np.prod([f for bit, f in model.factor.items() if bit not in scope], axis=0)[None]
    for action, seen in scope.items():
        tables = np.array(list(itertools.product(allowed[action], repeat=2 ** len(seen))))
        follows = tables[:, model._row(seen)] == model.state[action]
        chance = (chance[:, None] * follows).reshape(-1, chance.shape[1])
    return chance @ np.array([model.state[name] for name in names]).T


@pytest.mark.parametrize("seed", range(12))
def test_the_best_allowed_scope_is_kept(seed):
    rng = np.random.default_rng(seed)
    for _ in range(15):
        graph, model, others, narrow, allowed = random_question(rng)
        visible, most = [v for v in others if rng.random() < seed / 11], int(rng.integers(1, 3))
        kept = pc.pomps(graph, model.target, allowed, visible, narrow, max_actions=most)
        assert max(map(len, kept)) <= most
        rivals = [s for s in model.widest_scopes(list(allowed), visible) if len(s) <= most]
        best = max(model.value(scope, allowed) for scope in rivals)
        assert max(model.value(scope, allowed) for scope in kept) == pytest.approx(best, abs=1e-10)


@pytest.mark.parametrize("seed", range(12))
def test_the_best_feasible_constants_are_kept_for_every_bound(seed):
    rng = np.random.default_rng(seed)
    for _ in range(15):
        graph, model, others, narrow, allowed = random_question(rng)
        names, most = [model.target, str(rng.choice(others))], int(rng.integers(1, 4))
        kept = pc.pomps(
            graph, model.target, allowed, [], narrow, constrained=names[1:], max_actions=most
        )
        rivals = [s for s in model.widest_scopes(list(allowed), []) if len(s) <= most]
        ours = np.concatenate([means_of(model, scope, allowed, names) for scope in kept])
        for value, bounded in np.concatenate([means_of(model, s, allowed, names) for s in rivals]):
            assert ours[np.isclose(ours[:, 1], bounded), 0].max() >= value - 1e-10


@pytest.mark.parametrize("seed", range(8))
def test_no_tradeoff_between_a_policys_target_and_constraint_is_lost(seed):
    rng = np.random.default_rng(seed)
    for _ in range(10):
        graph, model, others, narrow, allowed = random_question(rng)
        names = [model.target, str(rng.choice(others))]
        visible = [str(v) for v in rng.choice(others, 2, replace=False)]
        visible = [v for v in visible if v < model.target]
        kept = pc.pomps(graph, model.target, allowed, visible, narrow, constrained=names[1:])
        prices = np.array([np.ones(7), [-9, -2, -0.5, 0, 0.5, 2, 9]])
        ours, best = (
            np.max([(means_of(model, s, allowed, names) @ prices).max(0) for s in scopes], axis=0)
            for scopes in (kept, model.widest_scopes(list(allowed), visible))
        )
        assert ours == pytest.approx(best, abs=1e-10)


def test_a_common_cause_stands_in_for_parents_that_are_too_many():
    graph = pc.CausalGraph([("A", "B"), ("A", "C"), ("B", "Y"), ("C", "Y")])
    assert [set(s) for s in pc.pomps(graph, "Y", ["A", "B", "C"], [])] == [{"B", "C"}]
    found = pc.pomps(graph, "Y", ["A", "B", "C"], [], max_actions=1)
    assert [set(s) for s in found] == [{"A"}, {"B"}, {"C"}]


def test_an_action_that_only_moves_a_constraint_is_kept():
    graph = pc.CausalGraph([("X", "Y"), ("X", "Z"), ("W", "Z")])
    found = pc.pomps(graph, "Y", ["X", "W"], [], constrained=["Z"])
    assert pc.Scope({"X": [], "W": []}) in found
