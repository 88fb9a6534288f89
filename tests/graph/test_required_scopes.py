"""Pruning with required actions and with rules, against exact solutions."""

import itertools

import numpy as np
import pytest

import pyro_causal as pc
from pyro_causal.graph.causal_graph import diagram_of
from pyro_causal.graph.policy_scopes import ScopeSpace
from pyro_causal.graph.roles import Roles
from pyro_causal.problem.problem import possibly_optimal
from tests.graph.exact_solver import BinaryModel, random_graph

UNIT = pc.Real(0, 1)


def best_value(model, scope, pair, allowed):
    """The best mean over the policies that never give `pair` levels outside `allowed`.

    A policy is a table of its contexts. It must be safe at every value that those could take.
    """
    chance = np.prod([f for bit, f in model.factor.items() if bit not in scope], axis=0)
    best, names = -np.inf, sorted(scope, key=lambda name: len(scope[name]))
    for tables in itertools.product(*(range(2**2 ** len(scope[name])) for name in names)):
        follows = np.ones(len(chance), dtype=bool)
        for name, table in zip(names, tables, strict=True):
            follows &= (table >> model._row(sorted(scope[name]))) % 2 == model.state[name]
        if pair[0] not in scope or allowed[model._row(pair)][follows].all():
            best = max(best, (chance * model.state[model.target])[follows].sum())
    return best


@pytest.mark.parametrize("seed", range(6))
def test_the_best_scope_that_keeps_a_rule_and_sets_what_is_required_is_kept(seed):
    rng = np.random.default_rng(seed)
    for _ in range(25):
        nodes, edges, confounded = random_graph(rng, 5, confounder_chance=0.2)
        model = BinaryModel(rng, nodes, edges, confounded, nodes[-1])
        *actions, other = map(str, rng.permutation(nodes[:-1]))
        pair, visible = actions[:2], [other] * (rng.random() < 0.75)
        required = [actions[2]] * (rng.random() < 0.3) + pair * (rng.random() < 0.3)
        allowed = rng.permutation(4) < rng.integers(1, 4)
        sets = map(frozenset, (actions, visible, (), required))
        roles = Roles(model.target, *sets, linked=(frozenset(pair),))
        diagram = diagram_of(pc.CausalGraph(edges, confounded, nodes))
        kept = ScopeSpace(diagram, roles, frozenset(), None).listed(5000)

        def is_valid(scope, pair=pair, required=required):
            return (pair[0] in scope) == (pair[1] in scope) and {*required} <= {*scope}

        assert all(map(is_valid, kept))
        rivals = {*map(pc.Scope, filter(is_valid, model.widest_scopes(actions, visible)))}
        ours, best = (max(best_value(model, s, pair, allowed) for s in of) for of in (kept, rivals))
        assert ours == pytest.approx(best, abs=1e-10)


def scopes(edges, actions, contexts=(), **options):
    graph = pc.CausalGraph([tuple(edge) for edge in edges.split()])
    problem = pc.Problem(graph, "Y", dict.fromkeys(actions, UNIT), "maximize", contexts, **options)
    return " ; ".join(map(str, possibly_optimal(problem)))


def test_a_rule_makes_its_action_narrow():
    assert scopes("AB BY", "AB") == "<B>"
    assert scopes("AB BY", "AB", rules=["B <= 0.3"]) == "<A> ; <B>"
    assert scopes("AB BY", "AB", rules=["B <= 0.3"], required=["B"]) == "<B>"


def test_a_filler_is_set_with_the_rest_of_its_mixture():
    assert scopes("AM MY CY FW", "AF", None, rules=["A + F == 1"]) == "<A, F | C>"


def test_a_later_action_knows_its_earlier_partner_even_if_only_the_rule_needs_that():
    assert scopes("CM AM MY BY", "AB", None) == "<A | C> <B | M>"
    assert scopes("CM AM MY BY", "AB", None, rules=["A + B <= 1"]) == "<A | C> <B | C, M>"


def test_a_required_action_is_set_even_where_it_cannot_matter():
    assert scopes("AB BY", "AB", required=["A"]) == "<A, B>"
    assert scopes("AY BY CY", "ABC", required=["A"], max_actions=2) == "<A, B> ; <A, C>"


@pytest.mark.parametrize("contexts", [[], None])
def test_twenty_knobs_and_a_constraint_are_one_scope(contexts):
    knobs = {f"x{i}": UNIT for i in range(20)}
    graph = pc.CausalGraph([(name, out) for name in knobs for out in ("Y", "Total")])
    options = {"contexts": contexts, "constraints": {"Total": (None, 10)}}
    whole = pc.Scope(dict.fromkeys(knobs, ()))
    assert pc.Study(pc.Problem(graph, "Y", knobs, "maximize", **options)).scopes == [whole]
    narrow = pc.Problem(graph, "Y", knobs, "maximize", narrow=["x0"], **options)
    assert [len(scope) for scope in possibly_optimal(narrow)] == [19, 20]
