"""The commands on a stored study."""

import json
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import pyro_causal as pc
from pyro_causal.cli import main
from pyro_causal.study.view import view_of

ROOT = Path(__file__).parents[2]
STAGED = """
target = "Y"
direction = "maximize"
graph = ["Soil -> Growth <- Feed", "{Growth, Cuts} -> Y", "Feed -> Waste"]
[actions]
Feed = { low = 0, high = 1 }
Cuts = { choices = ["1st", "2nd"] }
"""
OVER_TIME = """
target = "Y"
direction = "maximize"
steps = 2
graph = ["X[t] -> Y[t]", "Y[t-1] -> Y[t]"]
[actions]
X = { low = 0, high = 4 }
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command line in a copy of the worked example. Gives its code and all it printed."""
    monkeypatch.chdir(shutil.copytree(ROOT / "examples/tomatoes", tmp_path / "work"))
    Path("staged.toml").write_text(STAGED)
    Path("steps.toml").write_text(OVER_TIME)
    return lambda line: (main(shlex.split(line)), "".join(capsys.readouterr()))


@pytest.fixture
def result(run):
    def result(line):
        code, output = run(f"{line} --json")
        assert code == 0, output
        return json.loads(output, parse_constant=pytest.fail)

    return result


@pytest.mark.parametrize("example", ["coupling", "tomatoes"])
def test_a_worked_example_prints_what_the_manual_shows(example, run, tmp_path, monkeypatch):
    def shape(text):
        """Suggestions may change as the methods improve."""
        text = re.sub(r"warning: The levels of \d+ trials are not those.*", "", text)
        return re.sub(r"\d[\d.:-]*|cherry|plum|(?<=:\d\d )[\w+-]+", "#", " ".join(text.split()))

    page = (ROOT / "docs/experiments.md").read_text(encoding="utf-8")
    (section,) = (part for part in page.split("\n## ") if f"examples/{example}" in part)
    monkeypatch.chdir(shutil.copytree(ROOT / "examples" / example, tmp_path / example))
    shown = "".join(re.findall(r"```console\n(.*?)```", section, re.DOTALL))
    steps = [step.split("\n", 1) for step in shown.split("$ pyro-causal ")[1:]]
    assert len(steps) > 6
    for line, expected in steps:
        code, output = run(line)
        assert (code, shape(output)) == (0, shape(expected))
    if example == "tomatoes":
        hot = pc.Recommendation.load("policy.json").act({"Heat": 28})
        assert hot == {"Variety": "plum", "Water": pytest.approx(6.6, abs=1)}
    else:
        assert [trial.number for trial in pc.Study.load("study.db").pending] == [*range(24, 30)]


def test_a_trial_in_stages_says_what_comes_next(run, result):
    run("new s.db staged.toml --seed 0")
    asked = result("ask s.db")
    assert (asked["set"], asked["measure"], asked["then_set"]) == ({}, ["Soil"], ["Feed"])
    first = result("act s.db 0 soil=clay")
    assert (list(first["set"]), first["next"]) == (["Feed"], "pyro-causal act s.db 0 Growth=VALUE")
    second = result("act s.db 0 Growth=-1.5")
    assert second["set"]["Feed"] == first["set"]["Feed"]
    assert second == result("act s.db 0")
    assert "'Soil' is already 'clay'" in run("act s.db 0 Soil=sand")[1]
    told = result("tell s.db 0 --samples 3 Y=1e3 Cuts=2ND Waste=nan")["values"]
    assert (
        told
        == {"Soil": "clay", "Growth": -1.5, "Cuts": "2nd", "Y": 1000, "Waste": None} | first["set"]
    )

    run("export s.db trials.xlsx")
    run("new copy.db staged.toml")
    assert result("import copy.db trials.xlsx") == {"trials": 1, "numbers": [0]}
    assert view_of(pc.Study.load("copy.db")).completed[0].samples == 3


def test_a_study_with_steps(run, result):
    run("new s.db steps.toml --seed 0")
    for number in range(3):
        level = result("ask s.db")["set"].get("X_0", 0)
        assert result(f"tell s.db {number} Y={level}")["state"] == "complete"
    assert result("commit s.db X=2") == {"step": 0, "steps": 2, "set": {"X": 2}}
    run("ask s.db")
    assert run("commit s.db --nothing")[0] == 4
    run("tell s.db 0 X=1 Y=3 Y_0=2")
    run("export s.db trials.csv")

    run("new copy.db steps.toml")
    assert "of another step, and are left out: 5" in run("import copy.db trials.csv")[1]
    run("commit copy.db X=2")
    run("import copy.db trials.csv")
    assert pc.Study.load("copy.db").to_dataframe().equals(pc.Study.load("s.db").to_dataframe())

    best = result("best s.db")["policy"][0]["set"]
    decision = {name[0]: level for name, level in best.items()}
    assert result("commit s.db")["set"] == decision
    assert result("status s.db")["decisions"] == [{"X": 2}, decision]
    assert "with the command status" in run("ask s.db")[1]
    assert run("budget s.db 3")[0] == 4


def test_a_level_outside_its_domain_is_pointed_out_and_charged_in_full(run, result):
    study = "'sqlite:///s.db?study=beds'"
    assert result(f"new {study} problem.toml")["next"] == f"pyro-causal ask {study}"
    run(f"ask {study}")
    told = run(f"tell {study} 0 Heat=20 Water=50 Variety=plum Yield=1")
    assert "'Water' is 50, outside its domain" in told[1]
    assert result(f"status {study}")["spent"] == 1 + 0.2 * 50 + 3
    (change,) = result(f"correct {study} 0 Water=5")["corrections"]
    assert (change["trial"], change["old"], change["new"]) == (0, 50, 5)
    status = result(f"status {study}")
    assert (status["trials"], status["states"]["complete"], status["spent"]) == (1, 1, 5)


def test_the_scopes_of_a_problem_file(result):
    assert result("scopes problem.toml") == [{"Variety": ["Heat"], "Water": ["Heat"]}]


def test_each_kind_of_failure_has_its_code_and_changes_nothing(run):
    run("new s.db staged.toml --budget 4")
    run("ask s.db")
    run("ask s.db")
    run("fail s.db 0")
    run("budget s.db 2")
    Path("hidden.toml").write_text(STAGED.replace('"Feed -> Waste"', '"Cuts <-> Y"'))
    before = Path("s.db").read_bytes()
    for line, expected, message in [
        ("act s.db 1 Soil=1,5", 2, "Use a decimal point"),
        ("act s.db 1 Soil = 1", 2, "no space around the ="),
        ("act s.db 1 Soyl=1", 2, "Did you mean 'Soil'"),
        ("tell s.db 1 Y=1 y=2", 2, "'Y' is given twice"),
        ("tell s.db 1 Soil=1", 2, "use the command fail"),
        ("tell s.db 1 Y=1", 2, "Use the command act first"),
        ("new t.db staged.toml --method gc-cbo", 2, "Give --observations"),
        ("run staged.toml", 2, "use the commands new, ask and tell"),
        ("scopes steps.toml", 2, "has steps"),
        ("tell s.db 7 Y=1", 2, "There is no trial 7"),
        ("commit s.db", 2, "no steps to commit"),
        ("new staged.toml s.db", 2, "The study comes first"),
        ("import s.db postgresql://me:secret@host/db", 2, "not a URL"),
        ("tell s.db 1 postgresql://me:secret@host/db", 2, "me:***@host"),
        ("status nowhere.db", 3, "There is no study at nowhere.db"),
        ("status staged.toml", 3, "is not a study"),
        ("tell s.db 0 Y=1", 4, "already failed"),
        ("new s.db problem.toml", 4, "already holds another study"),
        ("export s.db past_trials.csv", 4, "--force"),
        ("ask s.db", 5, "raise it with budget"),
        ("best s.db", 6, "No trial is complete"),
        ("effect hidden.toml observations.csv Cuts=1st", 6, "Cuts"),
    ]:
        code, output = run(line)
        assert (code, message in output) == (expected, True), output
    assert Path("s.db").read_bytes() == before


def test_keeping_the_books_does_not_load_torch(run):
    lines = ["status {}", "tell {} 0 Y=1 {}", "correct {} 0 Y=2", "fail {} 1", "export {0} {0}.csv"]
    commands = []
    for study, problem, values in [
        ("a", "staged", "Soil=1 Growth=1 Feed=1 Cuts=1st"),
        ("b", "steps", "X=1"),
    ]:
        for line in (f"new {study} {problem}.toml", f"ask {study}", f"ask {study}"):
            run(line)
        commands += [line.format(study, values).split() for line in lines]
    code = (
        f"import sys; sys.path.insert(0, {str(ROOT)!r}); from pyro_causal.cli import main\n"
        f"print([main(words) for words in {commands}], 'torch' in sys.modules)"
    )
    output = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert output.splitlines()[-1] == f"{[0] * 10} False"
