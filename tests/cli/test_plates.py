"""A plate's sheet on its way to the bench and back, and changes of plan, by command."""

import json
import re
import shlex
from pathlib import Path

import pandas as pd
import pytest
from openpyxl import load_workbook
from openpyxl.styles import Font

import pyro_causal as pc
from pyro_causal import cli
from pyro_causal.cli.examples import EXAMPLES

WELLS = """
target = "Y"
direction = "maximize"
graph = ["{Dose, Medium} -> OD -> Y", "Dose -> Y", "Dose -> Waste"]
contexts = []
[actions]
Dose = { low = 0, high = 10 }
Medium = { choices = ["LB", "01"] }
"""
BEDS = """
target = "Y"
direction = "maximize"
graph = ["{Heat, Water} -> Y"]
[actions]
Water = { low = 0, high = 10 }
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command line. Gives its code and all it printed."""
    monkeypatch.chdir(tmp_path)
    Path("wells.toml").write_text(WELLS)
    Path("beds.toml").write_text(BEDS)
    return lambda line: (cli.main(shlex.split(line)), "".join(capsys.readouterr()))


@pytest.fixture
def result(run):
    def result(line):
        code, output = run(f"{line} --json")
        assert code == 0, output
        return json.loads(output[: output.rindex("\n}") + 2])

    return result


def trials():
    return pc.Study.load("s.db").to_dataframe()


@pytest.fixture
def sheet(run):
    run("new s.db wells.toml --seed 0")
    run("ask s.db --count 4 --output p.csv")
    return pd.read_csv("p.csv", dtype={"Y": object})


def test_a_sheet_comes_back_sorted_rounded_partly_filled_and_twice(sheet, run, result):
    assert [*sheet] == ["number", "Dose", "Medium", "Y", "OD"]
    asked = trials()["Dose"].tolist()
    assert sheet["Dose"].tolist() == pytest.approx(asked, rel=1e-12)
    sheet = sheet.assign(Y=["1,5", "Failed", None, "2,5"], Notes=["a; b", "spilt", None, "=x"])
    sheet["Dose"] = sheet["Dose"].round(7)

    def send():
        sheet[::-1].to_csv("p.csv", sep=";", decimal=",", index=False)
        return result("tell s.db --table p.csv")

    told = send()
    assert (told["complete"], told["failed"], told["pending"]) == ([0, 3], [1], [2])
    assert trials()["Y"][[0, 3]].tolist() == [1.5, 2.5]
    assert trials()["Dose"].tolist() == asked
    stored = Path("s.db").read_bytes()
    assert (send()["known"], Path("s.db").read_bytes()) == ([0, 1, 3], stored)

    run("correct s.db 0 Y=1.75")
    sheet.loc[2, ["Y", "Dose"]], sheet.loc[3, "OD"] = ["2", 9.5], 0.5
    told = send()
    assert (told["complete"], told["extended"], told["known"]) == ([2], [3], [0, 1])
    assert (trials()["Y"][0], trials()["Dose"][2], trials()["OD"][3]) == (1.75, 9.5, 0.5)
    sheet.loc[3, "Y_stderr"] = 0.25
    assert (send()["extended"], send()["extended"], trials()["Y_stderr"][3]) == ([3], [], 0.25)


def test_one_bad_row_is_named_and_nothing_is_told(sheet, run):
    run("tell s.db 0 Y=1")
    stored, sheet = Path("s.db").read_bytes(), sheet.assign(Y=[1, 2, 3, 4])
    for change, code, message in [
        ({"Y": [1, 2, 3, "<LOD"]}, 2, "row 5: The target 'Y' must be a scalar number"),
        ({"Y": [7, 2, 3, 4]}, 4, "row 2: 'Y' is 7, but trial 0 is already complete, with 'Y' = 1"),
        ({"samples": 3}, 4, "row 2: Trial 0 was told as the mean of 1"),
        ({"number": [0, 1, 2, 9]}, 2, "row 5: There is no trial 9"),
        ({"number": [0, 1, 2, 2]}, 2, "row 5: Trial 2 is also in row 4"),
        ({"number": None}, 2, "no row has the number of a trial"),
        ({"Medium": [None, "LB", "LB", "TB"]}, 2, "row 5: The action 'Medium' is 'TB'"),
    ]:
        sheet.assign(**change).to_csv("p.csv", index=False)
        found, output = run("tell s.db --table p.csv")
        assert (found, message in output) == (code, True), output
    for line, code, message in [
        ("tell s.db 1 --table p.csv", 2, "Give either"),
        ("act s.db", 2, "Give either"),
        ("ask s.db --count 2 --output p.csv", 4, "--force"),
        ("ask s.db --count 2 --output p.pdf", 2, "format of p.pdf"),
        ("ask s.db --count 2 --output nowhere/p.csv", 2, "Cannot write nowhere/p.csv"),
        ("ask s.db --count 0 --output q.csv", 2, "count"),
        ("revise s.db wells.toml Dose=3", 4, "its own value"),
    ]:
        found, output = run(line)
        assert (found, message in output) == (code, True), output
    assert Path("s.db").read_bytes() == stored
    assert sorted(p.name for p in Path().iterdir()) == ["beds.toml", "p.csv", "s.db", "wells.toml"]


def test_controls_and_other_levels_are_pointed_out(sheet, run):
    sheet = sheet.assign(Y=[1, 2, 3, 4], Dose=sheet["Dose"].to_numpy()[[1, 0, 2, 3]])
    sheet.assign(number=[0, 1, 2, "blank"]).to_csv("p.csv", index=False)
    output = run("tell s.db --table p.csv")[1]
    assert "no trial's number, and are left out: 5" in output
    assert "not those that were asked for: 0 and 1" in output


def test_levels_are_written_into_a_workbook_that_keeps_its_notes(run, result):
    run("new s.db beds.toml --seed 0")
    assert result("ask s.db --count 3 -o p.xlsx")["next"] == "pyro-causal act s.db --table p.xlsx"
    page = (book := load_workbook("p.xlsx")).active
    assert [cell.value for cell in page[1]] == ["number", "Heat", "Water", "Y"]
    page.insert_rows(1)
    page["A1"], page["B3"], page["B5"], page["F2"], page["F3"] = "Week 3", 20, 30, "Notes", "shade"
    page["F3"].font = Font(bold=True)
    book.save("p.xlsx")
    assert result("act s.db --table p.xlsx")["acted"] == [0, 2]
    page = load_workbook("p.xlsx").active
    water = trials()["Water"]
    assert [page[f"C{n}"].value for n in (3, 4, 5)] == pytest.approx([water[0], None, water[2]])
    assert (page["A1"].value, page["F3"].value, page["F3"].font.bold) == ("Week 3", "shade", True)


def test_levels_are_written_into_a_csv_file_as_its_owner_writes_numbers(run, result):
    run("new s.db beds.toml --seed 0")
    run("ask s.db --count 2")
    path = Path("p.csv")
    path.write_bytes("Notiz;number;Heat;Water;Y\r\nkühl;1;275;;\r\n;0;20,5;;\r\n".encode("cp1252"))
    assert result("act s.db --table p.csv")["next"] == "pyro-causal tell s.db --table p.csv"
    first, second = (repr(level).replace(".", ",") for level in trials()["Water"])
    filled = f"Notiz;number;Heat;Water;Y\r\nkühl;1;275;{second};\r\n;0;20,5;{first};\r\n"
    assert path.read_bytes() == filled.encode("cp1252")

    path.write_text(filled := filled.replace("275", "27,5"), "utf-8", newline="")
    assert "chosen for 275" in run("act s.db --table p.csv")[1]
    path.write_text(filled.replace(second, ""), "utf-8", newline="")
    assert result("act s.db --table p.csv")["acted"] == [1]
    assert result("correct s.db 0 Heat=25")["withdrawn"] == ["Water"]
    assert result("act s.db --table p.csv")["acted"] == [0]
    assert pd.read_csv(path, sep=";", decimal=",")["Heat"].tolist() == [27.5, 25]
    assert trials()["Heat"].tolist() == [25, 27.5]


def test_a_sheet_asks_for_what_a_formula_reads(run, result):
    text = BEDS.replace("{Heat, Water} -> Y", "Water -> Crop")
    Path("f.toml").write_text(text + '[formulas]\nY = "3 * Crop - Water"')
    run("new s.db f.toml")
    run("ask s.db --count 3 -o p.csv")
    assert [*pd.read_csv("p.csv")] == ["number", "Water", "Crop"]
    Path("p.csv").write_text("number,Crop\n0,2\n1,\n2,failed\n")
    assert result("tell s.db --table p.csv")["pending"] == [1]
    assert trials()["Y"][0] == pytest.approx(6 - trials()["Water"][0])
    assert result("tell s.db --table p.csv")["known"] == [0, 2]


def test_a_sheet_of_an_earlier_step_is_not_told_to_a_later_one(run, result):
    graph = 'steps = 2\ngraph = ["Water[t] -> Y[t]", "Y[t-1] -> Y[t]"]'
    Path("steps.toml").write_text(re.sub("graph.*", graph, BEDS))
    run("new s.db steps.toml --seed 0")
    run("ask s.db --count 2 -o p.csv")
    pd.read_csv("p.csv").assign(Y=[1, 2]).to_csv("p.csv", index=False)
    assert result("tell s.db --table p.csv")["complete"] == [0, 1]
    run("commit s.db Water=1")
    run("ask s.db --count 2")
    assert "no row has the number of a trial of step 1" in run("tell s.db --table p.csv")[1]
    assert "cannot be revised" in run("revise s.db beds.toml")[1]


def test_a_plate_that_is_out_comes_back_after_a_revision(sheet, run, result):
    text = WELLS.replace("10 }", "20 }").replace("Medium}", "Medium, Salt}").replace("OD -> ", "")
    Path("wider.toml").write_text(text + "Salt = { low = 0, high = 1 }")
    code, output = run("new s.db wider.toml")
    assert (code, "use revise" in output) == (4, True)
    changes = result("revise s.db wider.toml salt=0.5")["changes"]
    assert {"dropped the variable OD", "added the action Salt"} < {*changes}
    assert "Nothing was changed" in run("revise s.db wider.toml Salt=0.5")[1]
    assert result("new s.db wider.toml")["trials"] == 4
    sheet.assign(Y=[1, 2, 3, 4], OD=0.5).to_csv("p.csv", index=False)
    assert result("tell s.db --table p.csv")["trials"] == 4
    assert (trials()[["Salt", "OD"]] == 0.5).all(axis=None)
    status = result("status s.db")
    assert (status["spent"], status["revisions"][0]["changes"]) == (8, changes)


def test_a_column_of_samples_says_how_it_is_used(run):
    run("new s.db beds.toml")
    Path("t.csv").write_text("Samples,Heat,Water,Y\n1,1,1,50\n400,2,3,54\n")
    assert "used as the number of replicates" in run("import s.db t.csv --scope Water")[1]


def test_contexts_by_default_are_pointed_out(run):
    Path("said.toml").write_text(f'contexts = ["Heat"]{BEDS}')
    for name, is_by_default in (("beds", True), ("said", False)):
        assert ("has no contexts" in run(f"scopes {name}.toml")[1]) == is_by_default
    Path("late.toml").write_text(
        WELLS.replace("contexts = []", "").replace("{Dose, Medium} ->", "Medium ->")
    )
    run("new s.db late.toml")
    assert "assumes that OD can be known before Dose must be chosen" in run("ask s.db --count 4")[1]


def test_the_template_and_each_of_its_options_make_a_problem(run):
    assert run("template")[0] == 0
    assert run("template")[0] == 4
    text = Path("problem.toml").read_text()
    Path("all.toml").write_text(re.sub(r'(?m)^( *)# (?=\w+ = |"\w+ <?->)', r"\1", text))
    plain, full = pc.read_problem("problem.toml"), pc.read_problem("all.toml")
    assert pc.Study(plain).scopes == [pc.Scope(dict.fromkeys(plain.actions, ()))]
    assert (plain.constraints, full.constraints) == ({}, {"Impurity": (None, 2)})
    assert pc.Study(full).ask().act()


@pytest.mark.parametrize("command", cli._COMMANDS)
def test_each_commands_help_has_examples_that_it_accepts(command, capsys):
    with pytest.raises(SystemExit):
        cli.main([command, "--help"])
    lines = re.findall(r"(?m)^    pyro-causal (.*)", capsys.readouterr().out)
    assert len(lines) == len(EXAMPLES[command]) > 0
    for line in lines:
        assert cli._parse(shlex.split(line)).command is cli._COMMANDS[command]
