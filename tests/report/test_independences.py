import numpy as np
import pytest

import pyro_causal as pc
from pyro_causal.report.dependence import p_values
from pyro_causal.report.independences import contradictions, observed, tried
from tests.plots.studies import imported

CHAIN = pc.CausalGraph([("X", "M"), ("M", "Y")])


def chain(seed, leak=lambda x: 0, count=200):
    """Curved, and with noise that varies."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-2, 2, count)
    m = np.tanh(x) + 0.5 * rng.normal(size=count)
    y = np.sin(2 * m) + m**2 + (0.2 + 0.3 * np.abs(m)) * rng.normal(size=count) + leak(x)
    return {"X": x.tolist(), "M": m.tolist(), "Y": y.tolist()}


def test_p_values_keep_their_level():
    tables = (chain(seed, count=80) for seed in range(300))
    found = np.array([p_values(t["Y"], [t["X"]], [t["M"]])[0] for t in tables])
    assert np.mean(found < 0.01) <= 0.02
    assert 0.04 < np.mean(found < 0.1) < 0.14


@pytest.mark.parametrize("leak", [lambda x: 0.5 * x, lambda x: 0.5 * x**2], ids=["line", "bowl"])
def test_a_missing_edge_is_found(leak):
    (warning,), tests = contradictions([observed(CHAIN, chain(0, leak))])
    assert "makes X and Y independent once M is known" in warning
    assert tests == 1


def test_a_declared_confounder_excuses_the_dependence():
    graph = pc.CausalGraph(CHAIN.edges, [("M", "Y")])
    assert contradictions([observed(graph, chain(0, lambda x: x))]) == ([], 0)


def test_labels_constants_and_copies():
    table = chain(0)
    table |= {"Sign": ["-+"[x > 0] for x in table["X"]], "One": [1] * 200, "Copy": table["X"]}
    edges = [*CHAIN.edges, ("X", "Copy")]
    true = pc.CausalGraph([*edges, ("X", "Sign")], nodes=["One"])
    assert contradictions([observed(true, table)])[0] == []
    warnings, _ = contradictions([observed(pc.CausalGraph(edges, nodes=["Sign"]), table)])
    assert any("Sign and X independent," in warning for warning in warnings)


def test_trials_are_tested_under_their_scope():
    """Setting M by X is no contradiction, though the graph has no such edge. A leak to Y is."""
    graph = pc.CausalGraph([("M", "Y")], nodes=["X"])
    problem, scope = (
        pc.Problem(graph, "Y", {"M": pc.Real(-5, 5)}, "maximize"),
        pc.Scope({"M": ["X"]}),
    )
    assert contradictions([tried(imported(problem, scope, chain(0)), "trials")]) == ([], 1)
    (warning,), _ = contradictions([tried(imported(problem, scope, chain(0, np.abs)), "trials")])
    assert warning.startswith("The trials contradict the graph")
