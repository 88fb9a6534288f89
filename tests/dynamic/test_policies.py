import json
import math

import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from matplotlib.figure import Figure

import pyro_causal as pc
from pyro_causal.bench import step_regrets
from pyro_causal.cli import main
from pyro_causal.dynamic.simulation import StepSimulator
from pyro_causal.methods import DCBO
from pyro_causal.study.study import loop_of
from pyro_causal.study.view import view_of
from tests.storage.systems import sql

ACTIONS = {"X": pc.Real(-2, 2)}
TOML = """
graph = ["C[t] -> Y[t]", "X[t] -> Y[t]", "Y[t-1] -> Y[t]"]
target = "Y"
direction = "maximize"
steps = 2
contexts = ["C", "Y[t-1]"]

[actions]
X = { low = -2, high = 2 }
"""


def tracking(step, before):
    """The best X is C, and the best mean of Y is then 0."""
    c = pyro.sample("C", dist.Uniform(-1.0, 1.0))
    x = pyro.sample("X", dist.Normal(0.0, 1.0))
    pyro.sample("Z", dist.Normal(x, 0.02))
    return pyro.sample("Y", dist.Normal((0.5 * before if step else 0) - (x - c) ** 2, 0.02))


def late_context(step, before):
    x = pyro.sample("X", dist.Normal(0.0, 1.0))
    c = pyro.sample("C", dist.Uniform(-1.0, 1.0))
    pyro.sample("Y", dist.Normal(-((x - c) ** 2), 0.02))
    pyro.sample("W", dist.Normal(0.0, 1.0))


def posed(transition=tracking, contexts=("C",), steps=2, **options):
    scm = pc.unroll(transition, steps)
    return pc.DynamicProblem(scm, "Y", ACTIONS, "maximize", steps, contexts=contexts, **options)


def explore(study, trials):
    for number in range(trials):
        trial, seen = study.ask(), {"C": math.sin(2.0 * number)}
        seen |= {"Y[t-1]": 0.1 * math.cos(number)} if study.step else {}
        x = trial.act(seen).get(f"X_{study.step}", 1.5)
        study.tell(trial, seen | {"Y": -((x - seen["C"]) ** 2)})


@pytest.fixture
def problem(tmp_path):
    (tmp_path / "problem.toml").write_text(TOML)
    return pc.read_problem(tmp_path / "problem.toml")


@pytest.fixture(scope="module")
def solved():
    problem = posed()
    return pc.optimize_dynamic(problem, 35, problem.system.sample(40, seed=0), seed=0)


def test_each_step_commits_to_following_its_context(solved):
    for number, decision in enumerate(solved.decisions):
        rule = decision["X"]
        assert rule.contexts == ("C",)
        assert rule(C=0.5) == rule({f"C_{number}": 0.5}) == pytest.approx(0.5, abs=0.2)
        levels = rule(pd.DataFrame({"C": [-0.6, 0.2]}))
        assert levels.tolist() == pytest.approx([-0.6, 0.2], abs=0.2)
        assert solved.values[number].mean == pytest.approx(0, abs=0.1)
    # The best constant would lose a third at the first step alone.
    assert all(abs(r.mean) < 0.05 for r in step_regrets(solved, [0, 0], n=300, seed=0))
    with pytest.raises(pc.CausalError, match="policy for 'X_1' reads 'C'"):
        rule(Z=1)


def test_a_committed_policy_is_in_force_at_the_next_step(solved):
    assert solved.to_dataframe().query("step == 1")["Y[t-1]"].min() > -0.2


def test_a_step_starts_from_what_the_last_one_left(solved):
    method, background = loop_of(solved.studies[1]).recipe()
    assert (method, background.rows) == ("auto", 40)
    mean, deviation = background.past["Y_0"]
    assert mean == solved.values[0].mean
    assert 0 < deviation < 0.1
    (earlier,) = background.earlier
    assert pc.Scope({"X_1": ["C_1"]}) in {record.scope for record in earlier}


def test_plots_and_the_report_show_policies(solved, tmp_path):
    (bars,) = pc.plots.steps(solved, "X", ax=Figure().add_subplot()).collections
    assert bars.get_segments()[0][:, 1] == pytest.approx([-1, 1], abs=0.35)
    solved.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "At the last, set X according to C." in page
    assert "X = policy(C)" in page
    assert "The policy for X_0." in page


def test_a_policy_reads_the_last_steps_state():
    def echo(step, before):
        x = pyro.sample("X", dist.Normal(0.0, 1.0))
        pyro.sample("Y", dist.Normal(-((x - (before if step else 0.5)) ** 2), 0.02))
        return pyro.sample("S", dist.Uniform(-1.0, 1.0))

    study = pc.optimize_dynamic(posed(echo, ["S[t-1]"], steps=3), 30, seed=0)
    first, *later = study.decisions
    assert first["X"] == pytest.approx(0.5, abs=0.2)
    for decision in later:
        assert decision["X"]({"S[t-1]": -0.5}) == pytest.approx(-0.5, abs=0.25)
    (earlier,) = loop_of(study.studies[2]).recipe()[1].earlier
    moved, source = (
        [trial for trial in trials if any(trial.scope.values())][-1]
        for trials in (earlier, view_of(study.studies[1]).completed)
    )
    assert moved.scope == pc.Scope({"X_2": ["S_1"]})
    assert moved.values["S_1"] == source.values["S_0"]


def test_a_context_may_be_sampled_after_its_action():
    study = pc.optimize_dynamic(posed(late_context), 25, seed=0)
    assert all(r.mean < 0.1 for r in step_regrets(study, [0, 0], n=200, seed=0))


def test_a_mean_of_many_units_follows_an_earlier_policy_in_each():
    def transition(step, before):
        c = pyro.sample("C", dist.Uniform(-1.0, 1.0))
        x = pyro.sample("X", dist.Normal(0.0, 1.0))
        return pyro.sample("Y", dist.Normal(before + x if step else -((x - c) ** 2), 0.02))

    study = pc.DynamicStudy(problem := posed(transition), seed=0)
    explore(study, 20)
    study.commit()
    StepSimulator(study, problem.system, 300, noise=True).run_or_fail(study.ask())
    assert view_of(study.studies[1]).completed[0].values["Y_0"] == pytest.approx(0, abs=0.05)


def test_labels_as_contexts_and_as_actions():
    def alternating(step, before):
        x = pyro.sample("X", dist.Categorical(torch.ones(2)))
        c = pyro.sample("C", dist.Bernoulli(0.5))
        pyro.sample("Y", dist.Normal(1.0 * (x != before if step else x == c), 0.05))
        return x

    scm, actions = pc.unroll(alternating, 2), {"X": pc.Categorical(["a", "b"])}
    problem = pc.DynamicProblem(scm, "Y", actions, "maximize", 2, contexts=["C", "X[t-1]"])
    study = pc.optimize_dynamic(problem, 25, seed=0)
    first, second = (decision["X"] for decision in study.decisions)
    assert [first(C=0), first(C=1)] == ["a", "b"]
    assert [second({"X[t-1]": x}) for x in "ab"] == ["b", "a"]
    assert all(abs(r.mean) < 0.02 for r in step_regrets(study, [1, 1], n=300, seed=0))


def test_policies_with_costs_constraints_and_observations():
    problem = posed(costs={"X": 3}, constraints={"Z": (None, -0.3)})
    study = pc.optimize_dynamic(problem, 35, problem.system.sample(40, seed=0), seed=0)
    contexts = pd.DataFrame({"C": [-0.9 + 0.2 * i for i in range(10)]})
    for step, decision in zip(study.studies, study.decisions, strict=True):
        assert decision["X"](contexts).mean() < -0.2
        assert step.spent == 3 * sum(bool(record.scope) for record in view_of(step).records)


@pytest.mark.parametrize("method", ["bo", "cbo", "abo", DCBO(sets=[["X"]])])
def test_methods_for_constants_go_on_setting_constants(problem, method):
    assert not any(s.get("X_0") for s in pc.DynamicStudy(problem, method).studies[0].scopes)


def test_levels_may_be_committed_in_place_of_a_policy(problem):
    study = pc.DynamicStudy(problem, seed=0)
    explore(study, 25)
    assert study.recommend().act({"C": 0.4})["X_0"] == pytest.approx(0.4, abs=0.15)
    assert study.commit({"X": 0.0}) == {"X": 0.0}
    # The mean of -sin² is a half.
    assert study.values[0].mean == pytest.approx(-0.5, abs=0.2)


def test_a_stored_study_keeps_its_contexts_and_its_policies(problem, tmp_path):
    study = pc.DynamicStudy(problem, seed=0, storage=(file := tmp_path / "study.db"))
    explore(study, 15)
    recommended = study.recommend().act({"C": 0.3})["X_0"]
    assert study.commit()["X"](C=0.3) == recommended
    explore(study, 6)
    loaded = pc.Study.load(file)
    assert loaded.problem.contexts == ("C", "Y[t-1]")
    assert loaded.decisions == study.decisions
    assert loaded.decisions[0]["X"](C=0.3) == recommended
    assert loaded.recommend().value == study.recommend().value
    assert all(isinstance(step, pc.Study) for step in loaded.studies)
    plain = pc.DynamicProblem(problem.graph, "Y", ACTIONS, "maximize", 2)
    with pytest.raises(pc.Conflict, match="differs in 'contexts'"):
        pc.DynamicStudy(plain, storage=file)


def test_only_entries_that_need_it_have_the_second_version(problem, tmp_path):
    plain = pc.DynamicProblem(problem.graph, "Y", ACTIONS, "maximize", 2)
    for name, own, expected in [("a", plain, set()), ("b", problem, {"definition", "commitment"})]:
        study = pc.DynamicStudy(own, seed=0, storage=tmp_path / name)
        explore(study, 12)
        study.commit()
        bodies = sql(tmp_path / name, "SELECT body FROM pyro_causal_entries")
        entries = [json.loads(body) for (body,) in bodies]
        assert {entry["kind"] for entry in entries if entry["version"] > 1} == expected


def test_the_commands_commit_to_a_policy_and_follow_it(problem, tmp_path, capsys):
    def run(*words):
        assert main([words[0], str(tmp_path / "study.db"), *words[1:]]) == 0
        return capsys.readouterr().out

    run("new", str(tmp_path / "problem.toml"), "--seed", "0")
    explore(study := pc.Study.load(tmp_path / "study.db"), 15)
    assert "set X according to C. " in (text := run("commit"))
    assert "--step 0 C=VALUE" in text
    assert "Step 0: committed to set X according to C" in run("status")
    assert json.loads(run("status", "--json"))["decisions"] == [{"X": {"contexts": ["C"]}}]
    (example,) = json.loads(run("best", "--step", "0", "C=0.3", "--json"))["policy"]
    assert example["set"] == {"X_0": study.decisions[0]["X"](C=0.3)}
    run("best", "--step", "0", "--save", str(tmp_path / "policy.json"))
    assert pc.Recommendation.load(tmp_path / "policy.json").act({"C_0": 0.3}) == example["set"]
    run("ask")
    run("act", "0", "C=0.1", "Y[t-1]=-0.2")
    told = json.loads(run("tell", "0", "Y=1", "C=0.1", "Y[t-1]=-0.2", "--json"))
    assert told["values"].items() >= {"C_1": 0.1, "Y_0": -0.2}.items()
    run("commit", "--nothing")
    assert "Leave the system alone" in run("best", "--step", "1")
    assert main(["best", str(tmp_path / "study.db"), "--step", "2"])
    assert "Step 2 is not committed" in capsys.readouterr().err


def test_a_variable_without_steps_may_be_a_context():
    edges = [(cause, f"Y_{t}") for t in range(2) for cause in ("Age", f"X_{t}")]
    contexts = ["Age", "X[t-1]"]
    study = pc.DynamicStudy(
        pc.DynamicProblem(pc.CausalGraph(edges), "Y", ACTIONS, "maximize", 2, contexts=contexts)
    )
    study.commit({"X": 1})
    assert study.studies[1].problem.contexts == ("Age",)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("c", "Unknown context 'c'. Did you mean 'C'"),
        ("Q[t-1]", "Unknown context 'Q'"),
        ("Y", r"target 'Y' cannot be a context.*'Y\[t-1\]'"),
        ("Y[t]", "target 'Y' cannot be a context"),
        ("C_0", "'C_0' belongs to one step.*Write 'C'"),
        ("C[t+1]", "lies in the future"),
        ("C[t-2]", "With steps=2, no step can read"),
    ],
)
def test_bad_contexts_are_refused(problem, name, message):
    with pytest.raises(pc.CausalError, match=message):
        pc.DynamicProblem(problem.graph, "Y", ACTIONS, "maximize", 2, contexts=[name])


@pytest.mark.parametrize("options", [{"samples": 10}, {"noise": False}])
def test_means_are_refused_before_anything_is_stored(options, tmp_path):
    with pytest.raises(pc.CausalError, match="needs constant interventions"):
        pc.optimize_dynamic(posed(contexts=["Y[t-1]"]), 5, storage=tmp_path / "s.db", **options)
    assert not (tmp_path / "s.db").exists()
