"""Studies whose graph is wrong, or one of several."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pyro_causal as pc
from pyro_causal.cli import main
from pyro_causal.report.page import write_report
from pyro_causal.study.study import loop_of
from pyro_causal.study.view import view_of
from tests.storage.test_format import restore

UNIT = pc.Real(-2, 2)


def habit(levels, rng):
    """Left alone, X follows a hidden need, which no constant can."""
    need = rng.choice([-1.0, 1.0])
    x = levels.get("X", need + rng.normal(0, 0.2))
    return {"X": x, "Y": x * need + rng.normal(0, 0.2)}


def run(study, system, trials, seed=0):
    for _ in range(trials):
        trial = study.ask()
        study.tell(trial, system(trial.act(), np.random.default_rng([seed, trial.number])))
    return study


def table_of(system, rows=150):
    units = [system({}, np.random.default_rng([1, row])) for row in range(rows)]
    return {name: [unit[name] for unit in units] for name in units[0]}


WRONG = pc.Problem(pc.CausalGraph([("X", "Y")]), "Y", {"X": pc.Real(-1.3, 1.3)}, "maximize")


def test_a_missing_confounder_is_repaired_once_and_again_on_loading(tmp_path, capsys):
    stored = tmp_path / "study.db"
    study = pc.Study(WRONG, seed=0, observations=table_of(habit), storage=stored)
    with pytest.warns(pc.CausalWarning, match="as if the graph also had 'X <-> Y'") as said:
        run(study, habit, 45)
    assert len(said) == 1
    assert study.recommend().scope == pc.Scope()
    assert study.problem.graph == WRONG.graph
    assert {*study.check_graph()["variables"][0]} == {"X", "Y"}
    loaded = pc.Study.load(stored)
    assert (loaded.scopes, loaded.problem.graph) == (study.scopes, WRONG.graph)
    assert any(
        "X <-> Y" in warning for warning in write_report(loaded, tmp_path / "r.html").warnings
    )
    assert main(["check", str(stored)]) == 0
    assert "X <-> Y" in capsys.readouterr().out


@pytest.mark.parametrize("options", [{"repair": False}, {"method": "coca"}])
def test_only_auto_repairs_and_only_if_allowed(options):
    study = pc.Study(WRONG, seed=0, observations=table_of(habit), **options)
    rng = np.random.default_rng(0)
    rows = [habit({"X": level}, rng) for level in rng.uniform(-1.3, 1.3, 80)]
    study.add_trials({name: [row[name] for row in rows] for name in "XY"}, scope=["X"])
    assert study.scopes == [pc.Scope({"X": []})]
    assert len(study.check_graph()) == 1


def test_a_trial_that_is_pending_during_a_repair_can_still_act():
    graph = pc.CausalGraph([("C", "Y"), ("X", "Y")], nodes=["D"])
    study, rng = (
        pc.Study(pc.Problem(graph, "Y", {"X": UNIT}, "maximize"), seed=0),
        np.random.default_rng(0),
    )
    pending, (c, d, x, noise) = study.ask(), rng.uniform(-2, 2, (4, 60))
    with pytest.warns(pc.CausalWarning, match="D"):
        study.add_trials(
            {"C": c, "D": d, "X": x, "Y": c + 3 * d - x**2 + noise / 9}, scope="<X | C>"
        )
    assert pc.Scope({"X": ["C", "D"]}) in study.scopes
    assert pending.act({"C": 0.0}).keys() == {"X"}
    assert study.recommend().scope == pc.Scope({"X": ["C"]})


def test_an_audit_leaves_its_share_alone_and_gives_the_gain_over_that(tmp_path):
    def system(levels, rng):
        x = levels.get("X", rng.normal(-1, 0.1))
        return {"X": x, "Y": -(x**2) + rng.normal(0, 0.1)}

    study = run(pc.Study(WRONG, seed=0, audit=0.25, storage=tmp_path / "study.db"), system, 12)
    assert [r.number for r in view_of(study).records if not r.scope] == [3, 7, 11]
    assert "3 trials" in " ".join(write_report(study, tmp_path / "report.html").summary)
    with pytest.raises(pc.Conflict, match=r"its audit is 0\.25, not 0\.0"):
        pc.Study(WRONG, storage=tmp_path / "study.db")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"audit": 10}, "share of the trials"),
        ({"audit": True}, "share"),
        ({"repair": 0}, "True or"),
    ],
)
def test_bad_safeguards(options, message):
    with pytest.raises(pc.CausalError, match=message):
        pc.Study(WRONG, **options)


def chain(levels, rng):
    x = levels.get("X", rng.normal())
    z = levels.get("Z", x + rng.normal(0, 0.5))
    return {"X": x, "Z": z, "Y": -((z - 1.5) ** 2) + rng.normal(0, 0.3)}


RIVALS = [pc.CausalGraph([("Z", "X"), ("X", "Y")]), pc.CausalGraph([("X", "Z"), ("Z", "Y")])]


def with_rivals(storage=None):
    problem = pc.Problem(RIVALS, "Y", {"X": pc.Real(-1, 0), "Z": UNIT}, "maximize", contexts=[])
    return pc.Study(problem, seed=0, storage=storage)


@pytest.mark.filterwarnings("ignore:Left alone")
def test_trials_tell_rival_graphs_apart(tmp_path):
    study = with_rivals(tmp_path / "study.db")
    assert study.graph_weights() == pytest.approx([0.5, 0.5])
    assert {*study.scopes} == {pc.Scope({"X": []}), pc.Scope({"Z": []})}
    run(study, chain, 16)
    assert study.graph_weights()[1] > 0.95
    assert study.recommend().act() == pytest.approx({"Z": 1.5}, abs=0.4)
    assert pc.Study.load(tmp_path / "study.db").graph_weights() == study.graph_weights()
    assert "probabilities" in write_report(study, tmp_path / "report.html").warnings[0]


def test_a_study_of_version_7(tmp_path):
    restore("rivals_7.sql", tmp_path / "old.db")
    study = pc.Study.load(tmp_path / "old.db")
    assert study.problem.graphs == tuple(RIVALS)
    assert study.to_dataframe()["scope"].tolist()[3::4] == ["<observe only>"] * 2


def test_a_problem_file_lists_graph_files_or_lists_of_edges(tmp_path, capsys):
    rest = 'target = "Y"\ndirection = "maximize"\n[actions]\nX = {low = 0, high = 1}'
    Path(tmp_path, "a.dot").write_text("digraph { Z -> X -> Y }")
    Path(tmp_path, "b.txt").write_text("dag { X -> Z -> Y }")
    for graph in ('["a.dot", "b.txt"]', '[["Z -> X -> Y"], ["X -> Z", "Z -> Y"]]'):
        (tmp_path / "problem.toml").write_text(f"graph = {graph}\n{rest}")
        assert pc.read_problem(tmp_path / "problem.toml").graphs == tuple(RIVALS)
    assert main(["effect", str(tmp_path / "problem.toml"), "log.csv", "X=1"]) == 2
    assert "one graph at a time" in capsys.readouterr().err
    main(["new", str(tmp_path / "study.db"), str(tmp_path / "problem.toml")])
    capsys.readouterr()
    main(["check", str(tmp_path / "study.db"), "--json"])
    assert json.loads(capsys.readouterr().out) == {"findings": [], "graph_weights": [0.5, 0.5]}
    (tmp_path / "problem.toml").write_text(f'graph = ["a.dot", "c.dot"]\n{rest}')
    with pytest.raises(pc.CausalError, match=r"c\.dot"):
        pc.read_problem(tmp_path / "problem.toml")


@pytest.mark.parametrize(
    ("graphs", "message"),
    [
        ([], "at least one"),
        ([RIVALS[0], RIVALS[0]], "same graph"),
        ([RIVALS[0], "X -> Y"], "must be a CausalGraph"),
    ],
)
def test_bad_lists_of_graphs(graphs, message):
    with pytest.raises(pc.CausalError, match=message):
        pc.Problem(graphs, "Y", {"X": UNIT}, "maximize")


@pytest.mark.parametrize("text", ["pdag { X -- Y }", "pag { X @-> Y }"])
def test_the_output_of_a_discovery_tool_is_told_how_to_be_stated(text):
    with pytest.raises(pc.CausalError, match="list of graphs"):
        pc.read_graph(text)


def test_an_unlikely_graph_cannot_lift_a_constraint():
    bound = pc.CausalGraph([("A", "Y"), ("A", "S")])
    free = pc.CausalGraph([("A", "Y")], nodes=["S"])
    rng, a = np.random.default_rng(0), np.linspace(0, 1, 10)
    table = {"A": a, "Y": a + rng.normal(0, 0.01, 10), "S": a + rng.normal(0, 0.6, 10)}

    def level(graph):
        limits = {"contexts": [], "constraints": {"S": (None, 1.0)}}
        study = pc.Study(pc.Problem(graph, "Y", {"A": pc.Real(0, 1)}, "maximize", **limits), seed=0)
        study.add_trials(table, scope=["A"])
        return study.recommend().act()["A"]

    assert level([bound, free]) == pytest.approx(level(bound))


@pytest.mark.filterwarnings("ignore:The data contradict", "ignore:Left alone")
def test_a_revision_keeps_the_scopes_that_a_repair_opened():
    def system(levels, rng):
        found, b = habit(levels, rng), levels.get("B", rng.uniform(-1, 1))
        return {"X": found["X"], "B": b, "Y": found["Y"] + b / 5}

    def problem(**options):
        graph, actions = pc.CausalGraph([("X", "Y"), ("B", "Y")]), {"X": UNIT, "B": UNIT}
        return pc.Problem(graph, "Y", actions, "maximize", contexts=[], **options)

    study, rng = (
        pc.Study(problem(), seed=0, observations=table_of(system)),
        np.random.default_rng(0),
    )
    levels = ({"X": rng.choice([-1.0, 1.0]), "B": rng.uniform(-1, 1)} for _ in range(62))
    study.add_trials(pd.DataFrame([system(each, rng) for each in levels]), scope=["X", "B"])
    study.add_trial(["B"], system({"B": 1.0}, rng))
    study.revise(problem(costs={"B": 2}))
    assert loop_of(study).ledger.usable.completed[-1].scope == pc.Scope({"B": []})


@pytest.mark.filterwarnings("ignore:Left alone")
def test_a_revision_keeps_trials_that_only_a_later_rival_allows():
    graphs = [pc.read_graph(f"{first}; C -> Y; X -> Y") for first in ("X -> C", "C -> X")]
    study = pc.Study(pc.Problem(graphs, "Y", {"X": UNIT}, "maximize"), seed=0)
    study.add_trial("<X | C>", {"C": 1.0, "X": 0.5, "Y": 2.0})
    study.revise(pc.Problem(graphs, "Y", {"X": UNIT}, "maximize", costs={"X": 2}))
    assert len(loop_of(study).ledger.usable.completed) == 1


@pytest.mark.filterwarnings("ignore:The data contradict")
def test_observations_show_a_cause_that_the_graph_takes_for_idle():
    a, b, noise = np.random.default_rng(0).uniform(-2, 2, (3, 100))
    graph = pc.CausalGraph([("A", "Y")], nodes=["B"])
    problem = pc.Problem(graph, "Y", {"A": UNIT}, "maximize", contexts=[])
    study = pc.Study(problem, observations={"A": a, "B": b, "Y": a + 3 * b + noise})
    assert {*study.check_graph()["variables"][0]} == {"B", "Y"}


def test_audits_wait_while_an_action_is_required():
    study = pc.Study(WRONG, seed=0, audit=0.5)
    with pytest.warns(pc.CausalWarning, match="no trial is an audit"):
        study.revise(pc.Problem(WRONG.graph, "Y", WRONG.actions, "maximize", required=["X"]))
    assert all(study.ask().scope for _ in range(2))


def test_an_export_is_known_again_after_its_formula_is_revised():
    def problem(price):
        graph = pc.read_graph("X -> Y -> Profit")
        return pc.Problem(
            graph, "Profit", {"X": UNIT}, "maximize", formulas={"Profit": f"{price}*Y"}
        )

    study = pc.Study(problem(3), seed=0)
    for y in (1.5, 2.5, 0.5):
        study.add_trial(["X"], {"X": y - 1, "Y": y})
    table = study.to_dataframe()
    study.revise(problem(4))
    with pytest.raises(pc.Conflict, match="repeat trials"):
        study.add_trials(table)


def test_graphs_as_people_paste_them():
    chain = pc.read_graph("A -> B -> C")
    assert pc.read_graph("1. A -> B\n2. B -> C\n") == chain
    assert pc.read_graph("from,to,direction\nA,B,forward\nC,B,back") == chain
    with pytest.raises(pc.CausalError, match="list of graphs"):
        pc.read_graph("A o-> B\nB -> C")
