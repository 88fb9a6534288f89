import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import pyro_causal as pc
from benchmarks.wrong_graphs import NOISES, random_table
from pyro_causal.checking.claims import Claims
from pyro_causal.checking.findings import examined
from pyro_causal.checking.sample import Sample
from pyro_causal.graph.causal_graph import diagram_of

CHAIN = pc.CausalGraph([("X", "M"), ("M", "Y")])


def chain(seed=0, leak=lambda x, noise: noise, count=200, noise="normal"):
    """Curved, and with noise that varies."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-2, 2, count)
    m = np.tanh(x) + 0.5 * rng.normal(size=count)
    y = np.sin(2 * m) + m**2 + leak(x, (0.2 + 0.3 * np.abs(m)) * NOISES[noise](rng, count))
    return pd.DataFrame({"X": x, "M": m, "Y": y})


def line(x, noise):
    return 0.5 * x + noise


@pytest.mark.parametrize("noise", ["normal", "heavy", "skewed"])
def test_p_values_keep_their_level(noise):
    tables = (chain(seed, count=80, noise=noise).to_dict("list") for seed in range(60))
    found = np.array([min(examined(CHAIN, table).p.values()) for table in tables])
    assert np.mean(found < 0.05) <= 0.05
    assert np.mean(found < 0.5) > 0.15


def test_a_right_graph_gives_an_empty_table():
    found = pc.check_graph(CHAIN, chain())
    assert found.empty
    assert list(found.columns) == ["variables", "finding", "p", "remedy"]


@pytest.mark.parametrize(
    "leak",
    [line, lambda x, noise: 0.5 * x**2 + noise, lambda x, noise: noise * np.exp(1.5 * np.abs(x))],
    ids=["line", "bowl", "spread"],
)
def test_a_missing_edge_is_found(leak):
    (found,) = pc.check_graph(CHAIN, chain(leak=leak, count=400)).itertuples()
    assert found.variables == ("X", "Y")
    assert found.finding.startswith("X and Y are related, even at the same M.")
    assert all(f'"{link}"' in found.remedy for link in ("X -> Y", "X <-> Y", "M <-> Y"))
    assert '"Y -> X"' not in found.remedy


def test_a_declared_confounder_leaves_nothing_to_test():
    with pytest.warns(pc.CausalWarning, match="nothing was tested"):
        assert pc.check_graph(pc.CausalGraph(CHAIN.edges, [("M", "Y")]), chain(leak=line)).empty


def test_one_confounder_is_preferred_to_two_edges():
    a, b, hidden, noise = np.random.default_rng(0).normal(size=(4, 300))
    m = a + b + hidden
    graph = pc.CausalGraph([("A", "M"), ("B", "M"), ("M", "Y")])
    found = pc.check_graph(graph, {"A": a, "B": b, "M": m, "Y": m + 2 * hidden + noise})
    assert found["remedy"].tolist() == ['Add "M <-> Y" (a hidden common cause) to the graph.']


def test_two_faults_are_listed_worst_first():
    a, b, c, d = np.random.default_rng(0).normal(size=(4, 300))
    graph = pc.CausalGraph([], nodes=["A", "B", "C", "D"])
    found = pc.check_graph(graph, {"A": a, "B": b + 0.35 * a, "C": c, "D": d + 2 * c})
    assert found["variables"].tolist() == [("C", "D"), ("A", "B")]
    assert found["p"].is_monotonic_increasing


def test_labels_copies_gaps_and_wild_values(tmp_path):
    table = chain(count=300)
    table = table.assign(Sign=np.where(table["X"] > 0, "up", "down"), Copy=1e200 * table["X"])
    table = table.mask(np.random.default_rng(1).random(table.shape) < 0.1)
    table.loc[7, "Y"] = 1e12
    table.to_csv(path := tmp_path / "table.csv", index=False)
    edges = [*CHAIN.edges, ("X", "Copy")]
    assert pc.check_graph(pc.CausalGraph([*edges, ("X", "Sign")]), path).empty
    (remedy,) = pc.check_graph(pc.CausalGraph(edges, nodes=["Sign"]), path)["remedy"]
    assert '"X -> Sign"' in remedy


@pytest.mark.parametrize("middle", [lambda x: x**3, np.exp, np.abs, lambda x: np.tanh(3 * x)])
@pytest.mark.parametrize("last", [np.cbrt, lambda m: np.sin(3 * m)])
def test_exact_functions_are_no_contradiction(middle, last):
    x = np.random.default_rng(0).normal(size=200)
    assert pc.check_graph(CHAIN, {"X": x, "M": middle(x), "Y": last(middle(x))}).empty


def test_a_variable_without_a_column_is_hidden():
    graph = pc.CausalGraph([("X", "Unseen"), ("Unseen", "M"), ("M", "Y")])
    with pytest.warns(pc.CausalWarning, match="no column for 'Unseen'"):
        assert pc.check_graph(graph, chain(leak=line))["variables"].tolist() == [("X", "Y")]


def test_a_long_sorted_table_is_sampled_fairly():
    table = chain(leak=lambda x, noise: 0.1 * x + noise, count=100_000).sort_values("X")
    assert pc.check_graph(CHAIN, table)["variables"].tolist() == [("X", "Y")]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (chain(count=10), "Too few rows"),
        (chain().rename(columns=str.lower), "Rename 'x'"),
        (chain().assign(M=np.inf), "'M' has infinite values"),
        ([1, 2], "A table must be"),
    ],
)
def test_bad_tables_are_refused(table, message):
    with pytest.raises(pc.CausalError, match=message):
        pc.check_graph(CHAIN, table)


def test_too_many_variables_are_refused():
    names = [f"V{number}" for number in range(201)]
    with pytest.raises(pc.CausalError, match="limit is 200"):
        pc.check_graph(pc.CausalGraph([], nodes=names), dict.fromkeys(names, range(30)))


def test_every_claim_is_a_separation_and_in_a_dag_every_missing_edge_has_one():
    for seed in range(60):
        graph, _ = random_table(seed, "normal", 30)
        sample = Sample.of(graph.nodes, dict.fromkeys(graph.nodes, range(30)))
        claims = Claims(diagram_of(graph), sample, sample.measured_sets())
        found = [claim for name in graph.nodes for claim in claims.about(name)]
        assert all(graph.separated([c.name], c.others, c.given) for c in found)
        if not graph.confounded:
            pairs, count = {frozenset([c.name, *c.others]) for c in found}, len(graph.nodes)
            assert len(pairs) == count * (count - 1) // 2 - len(graph.edges)


def test_checking_needs_no_torch():
    code = "import sys, pyro_causal as pc; pc.check_graph; assert 'torch' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
