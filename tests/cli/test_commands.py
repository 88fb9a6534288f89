import json
import subprocess
import sys

import pytest

from pyro_causal.cli import main

USER_FILE = """
import pyro, pyro.distributions as dist
import pyro_causal as pc
from neighbour import BEST

def model():
    dose = pyro.sample("Dose", dist.Normal(0.0, 1.0))
    pyro.deterministic("Pain", (dose - BEST) ** 2)

print("chatter")
task = pc.Problem(pc.SCM(model), "Pain", {"Dose": pc.Integer(0, 9)}, "minimize")
"""


@pytest.fixture
def command(capsys, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    return lambda *arguments: (main([str(a) for a in arguments]), *capsys.readouterr())


def test_scopes(command):
    assert command("scopes", "hidden_gain") == (0, "<X1 | C>\n<X2 | C>\n", "")
    assert json.loads(command("scopes", "cosine", "--json")[1]) == [{"X1": ["C"]}, {"X2": ["C"]}]


def test_run_prints_one_result_as_text_and_as_json(command):
    arguments = ("run", "cosine", "--trials", 80, "--seed", 3)
    result = json.loads(command(*arguments, "--json")[1])
    low, high = result["value"]["interval"]
    assert result["scope"] == {"X2": ["C"]}
    assert 0.95 < low < result["value"]["mean"] < high < 1.05
    lines = command(*arguments)[1].splitlines()
    assert lines[0] == "Best scope: <X2 | C>"
    assert "95% interval" in lines[1]
    assert lines[4].split() == ["see", "C", "set", "X2"]
    for line, row in zip(lines[5:], result["policy"], strict=True):
        assert row["set"]["X2"] == pytest.approx(row["seen"]["C"], abs=0.2)
        printed = [float(cell) for cell in line.split()]
        assert printed == pytest.approx([row["seen"]["C"], row["set"]["X2"]], abs=1e-3)


def test_one_trial_gives_valid_json_without_an_interval(command):
    assert (
        json.loads(command("run", "psa", "--trials", 1, "--json")[1])["value"]["interval"] is None
    )


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
def test_a_users_file(command, tmp_path, encoding):
    (tmp_path / "neighbour.py").write_text("BEST = 6")
    (tmp_path / "my model.py").write_text(USER_FILE, encoding=encoding, newline="\r\n")
    code, out, err = command("run", tmp_path / "my model.py", "--trials", 20, "--seed", 0, "--json")
    assert (code, err) == (0, "chatter\n")
    assert json.loads(out)["policy"] == [{"seen": {}, "set": {"Dose": 6}}]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "There is no file"),
        (b"x = 1", "must define `problem"),
        (b"raise SystemExit(0)", "line 1: SystemExit"),
        (b"def (", "SyntaxError"),
        (b"\n1 / 0", "line 2: ZeroDivisionError"),
        (
            b"import pyro_causal as pc\npc.Real(2, 1)",
            "line 2: Real(low=2, high=1, log=False) is rev",
        ),
        ("x = 1".encode("utf-16"), "Save the file as UTF-8"),
        ("x = 'é'".encode("cp1252"), "Save the file as UTF-8"),
    ],
)
def test_bad_files(command, tmp_path, content, message):
    if content is not None:
        (tmp_path / "bad.py").write_bytes(content)
    code, out, err = command("scopes", tmp_path / "bad.py")
    assert (code, out) == (2, "")
    assert message in err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "hiden_gain"], "Did you mean 'hidden_gain'"),
        (["run", "some/where.txt"], "not a Python file"),
        (["run", "psa", "--trials", 0], "--trials must be"),
        (["run", "psa", "--method", "ucb"], "Unknown method"),
    ],
)
def test_bad_arguments(command, arguments, message):
    code, _, err = command(*arguments)
    assert code == 2
    assert message in err


def test_help_and_graph_work_do_not_load_torch():
    script = """
import contextlib, sys
import pyro_causal as pc
from pyro_causal.cli import main
with contextlib.suppress(SystemExit):
    main(["run", "--help"])
graph = pc.CausalGraph([("X", "Y")])
pc.Problem(graph, "Y", {"X": pc.Real(0, 1)}, "maximize")
print(pc.pomps(graph, "Y", ["X"]), "torch" in sys.modules)
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert "hidden_gain" in done.stdout
    assert done.stdout.endswith("[<X>] False\n")
