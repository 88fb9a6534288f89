import re
import subprocess
import sys
from pathlib import Path

import pytest

import pyro_causal as pc

MANUAL = (Path(__file__).parents[2] / "docs" / "files.md").read_text(encoding="utf-8")
EXAMPLE = re.findall(r"```toml\n(.*?)```", MANUAL, re.DOTALL)[0]
SHORT = 'target = "Y"\ndirection = "minimize"\n{}\n[actions]\nX = {{ low = -1, high = 1 }}\n'


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "problem.toml").write_bytes(text.encode(encoding))
        return pc.read_problem(tmp_path / "problem.toml")

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_the_manuals_example_means_what_it_says(read, encoding):
    problem = read("# Größe\r\n" + EXAMPLE.replace("\n", "\r\n"), encoding)
    edges = [("Rain", "Soil moisture"), ("Water", "Soil moisture"), ("Water", "Runoff")]
    edges += [(cause, "Yield") for cause in ("Soil moisture", "Seed", "Passes")]
    assert problem.graph == pc.CausalGraph(edges, [("Water", "Yield")])
    assert (problem.target, problem.direction) == ("Yield", "maximize")
    assert (problem.contexts, problem.max_actions) == (("Rain",), 2)
    assert problem.actions == {
        "Water": pc.Real(0, 10),
        "Passes": pc.Integer(1, 5),
        "Seed": pc.Categorical(["early", "late"]),
    }
    assert problem.cost({"Water": 2.5, "Passes": 3, "Seed": "late"}) == 12.5 + 2 + 5
    assert problem.constraints == {"Runoff": (None, 2.0)}


def test_other_forms_of_domains_and_costs(read):
    problem = read(
        SHORT.format('graph = ["{X, A, B, steps} -> Y"]\nnarrow = ["X"]\ncontexts = []')
        + "A = { choices = [0.5, 2, true] }\nB = { low = 0.1, high = 1, log = true }\n"
        + 'steps = ["few", "many"]\n'
        + '[costs]\nX = { per_unit = 2 }\nA = { "0.5" = 1, 2 = 7, true = 0 }\nsteps = 4'
    )
    assert (problem.narrow, problem.contexts) == (("X",), ())
    assert problem.actions["B"] == pc.Real(0.1, 1, log=True)
    assert problem.cost({"X": -0.25, "A": 2, "B": 1, "steps": "few"}) == 0.5 + 7 + 1 + 4


def test_a_graph_file_is_found_beside_the_problem(read, tmp_path):
    (tmp_path / "g.dot").write_text("digraph { X -> Y; U -> {X Y} }")
    problem = read(SHORT.format('graph = "g.dot"\nhidden = ["U"]'))
    assert problem.graph == pc.CausalGraph([("X", "Y")], [("X", "Y")])


def test_steps_make_a_dynamic_problem(read):
    expected = pc.CausalGraph([("X_0", "Y_0"), ("X_1", "Y_1"), ("Y_0", "Y_1")], [("X_0", "X_1")])
    for graph in (
        '["X_0 -> Y_0 -> Y_1 <- X_1 <-> X_0"]',
        '["Y[t-1] -> Y[t] <- X[t] <- U"]\nhidden = ["U"]',
    ):
        problem = read(SHORT.format(f"steps = 2\ngraph = {graph}"))
        assert isinstance(problem, pc.DynamicProblem)
        assert (problem.graph, problem.steps) == (expected, 2)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("target", "targt", "Unknown key 'targt'. Did you mean 'target'"),
        ('target = "Yield"', "", "'target' is missing"),
        ('"Yield"', "Yield", "line 1: Invalid value.*between quotes"),
        ('"maximize"', "“maximize”", "line 2.*curly quotes"),
        ('"maximize"', '"maximise"', "Did you mean 'maximize'"),
        ('"Yield"', "3", "target cannot hold 3"),
        ('["Rain"]', '"Rain"', "contexts cannot hold 'Rain'. Write a list"),
        ('["Rain"]', '["Rian"]', "Unknown context 'Rian'"),
        ("max_actions = 2", "max_actions = true", "max_actions must be a whole number"),
        ("max_actions = 2", "steps = 2\nnarrow = []", "steps takes no narrow"),
        ("max_actions = 2", 'hidden = ["U"]', "Unknown hidden variable 'U'"),
        ("[constraints]", "[constraints]\nsteps = 2", r"'steps' is under \[constraints\]"),
        ("Water <-> Yield", "Water -- Yield", "graph, at 'Water -- Yield'.*undirected"),
        ("Water <-> Yield", "Water => Yield", "graph, at.*Expected an arrow"),
        ("Water <-> Yield", "Yield -> Water", "graph: The graph has a cycle"),
        ("Water <-> Yield", "Water[t] -> Yield", "Add a key such as steps"),
        ("Seed, Passes", "Seed Passes", "Expected a comma"),
        ("{ low = 0, high = 10 }", "[0, 10]", "actions.Water: .*for a range"),
        ("high = 10", "hihg = 10", "actions.Water: .*Did you mean 'high'"),
        ("high = 10", 'high = "10"', "actions.Water: high cannot hold '10'"),
        ("high = 10", "high = 1,5", "line 13.*0.5"),
        ("high = 10", "high = -1", "actions.Water: .*reversed"),
        ("integer = true", "integer = true, step = 0.5", "whole number as its step"),
        ('"early", "late"', "2024-01-01", "actions.Seed: choices cannot hold"),
        ("per_unit = 1", "per_unit = -1", "costs.Water: per_unit.*at least 0"),
        (", late = 5", "", "costs.Seed: .*each choice"),
        ("Passes = 2", "Pases = 2", "costs.Pases: .*Did you mean 'Passes'"),
        ("{ high = 2.0 }", "{ max = 2.0 }", "constraints.Runoff: Unknown key 'max'"),
        pytest.param('"Yield"', "[" * 5000, "nested too deeply", id="deep"),
        pytest.param("target", " " * 2_000_000, "limit of 2,000,000 bytes", id="large"),
    ],
)
def test_a_fault_is_named_with_its_file_and_key(read, old, new, message):
    with pytest.raises(pc.CausalError, match=f"problem.toml.*{message}"):
        read(EXAMPLE.replace(old, new, 1))


def test_reading_a_problem_loads_neither_pandas_nor_torch(tmp_path):
    (tmp_path / "problem.toml").write_text(EXAMPLE)
    code = (
        "import sys, pyro_causal as pc; pc.read_problem(sys.argv[1]); "
        "print({'pandas', 'torch'} & set(sys.modules))"
    )
    printed = subprocess.check_output([sys.executable, "-c", code, tmp_path / "problem.toml"])
    assert printed.strip() == b"set()"


def test_a_python_file_is_not_taken_for_faulty_toml(tmp_path):
    (tmp_path / "mine.py").write_text("import pyro\n")
    with pytest.raises(pc.CausalError, match=r"mine\.py is a Python file.*TOML"):
        pc.read_problem(tmp_path / "mine.py")
