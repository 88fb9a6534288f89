import html
import json
import re

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

import pyro_causal as pc
from pyro_causal.cli import main
from pyro_causal.report.doubts import doubts_about
from pyro_causal.report.findings import findings_of
from pyro_causal.report.summary import summary_of
from pyro_causal.report.tables import evidence_table
from pyro_causal.study.view import view_of
from tests.plots.studies import (
    dosing,
    imported,
    seasons,
    watering,
    watering_problem,
    watering_trials,
)


@pytest.fixture
def words(tmp_path):
    def of(study):
        study.report(tmp_path / "report.html")
        body = (tmp_path / "report.html").read_text(encoding="utf-8").partition("<body>")[2]
        return " ".join(html.unescape(re.sub("<[^>]*>", " ", body)).split())

    return of


def interval_after(lead, text):
    found = re.search(rf"{lead} (\S+) \(95% interval (\S+) to (\S+)\)", text)
    return [float(number) for number in found.groups()]


def test_it_leads_with_the_recommendation(words):
    with matplotlib.rc_context({"font.size": 30}):
        text = words(watering())
        assert matplotlib.rcParams["font.size"] == 30
    assert text.startswith("How to maximize Yield Measure Heat, and set Water according to it.")
    mean, low, high = interval_after("Yield to average", text)
    assert mean == pytest.approx(watering().recommend().value.mean, abs=0.01)
    assert low < 20 < high
    assert "gain over doing nothing is unknown" in text
    assert "Warnings None." in text


def test_the_gain_pools_observations_and_idle_trials():
    observations = {"Dose": [1.0, 2.0, 3.0, 4.0], "Pain": [9.0, 4.0, 1.0, 0.0]}
    study = dosing(lambda dose: (dose - 4) ** 2, observations=observations)
    study.add_trial([], {"Pain": 6.0}, samples=6)
    sentence = summary_of(findings_of(study))[2]
    assert interval_after("doing nothing is", sentence)[0] == pytest.approx(5, abs=0.2)
    assert "the mean is 5, by 4 observations and 1 trial." in sentence


def test_each_set_is_appraised():
    graph = pc.CausalGraph([("X", "Z"), ("Z", "Y")])
    problem = pc.Problem(graph, "Y", dict.fromkeys("XZ", pc.Real(0, 1)), "maximize", [], ["X", "Z"])
    levels = np.linspace(0, 1, 11)
    study = imported(problem, ["X"], {"X": levels, "Y": levels})
    study.add_trials({"Z": levels, "Y": 3 * levels}, scope=["Z"])
    first, second, *untried = evidence_table(findings_of(study)).rows
    assert [first[0], *first[2:], second[0], *second[2:]] == [
        "<Z>",
        "11",
        "1.5",
        "<X>",
        "11",
        "0.5",
    ]
    assert [float(row[1].split()[0]) for row in (first, second)] == pytest.approx([3, 1], abs=0.1)
    assert [row[0] for row in untried] == ["<observe only>"]


def test_empty_failed_and_pending_studies(words):
    study = pc.Study(watering_problem(), seed=0)
    assert "no trial is complete. Ask for the first trial." in words(study)
    study.fail(study.ask())
    text = words(study)
    assert "every trial has failed" in text
    assert "<Water | Heat> \N{EN DASH} 0 and 1 failed" in text
    trial = study.ask()
    assert "Tell the outcome of a pending trial" in words(study)
    trial.act({"Heat": 3})
    study.tell(trial, {"Yield": 1.0})
    text = words(study)
    assert "too few trials for an interval" in text
    assert "1 of 2 trials failed" in text


def test_an_infeasible_study(words):
    graph, x = pc.CausalGraph([("X", "Y"), ("X", "Z")]), np.linspace(0, 1, 8)
    problem = pc.Problem(
        graph, "Y", {"X": pc.Real(0, 1)}, "maximize", [], constraints={"Z": (None, 0)}
    )
    text = words(imported(problem, ["X"], {"X": x, "Y": x, "Z": 5 + x}))
    assert text.startswith("How to maximize Y Nothing found so far meets the constraints.")
    assert "Z, at most 0" in text
    assert ", not met" in text


def test_a_dynamic_study_open_and_finished(words):
    assert re.search(r"Step 1: Set X_1 to (2|1\.9).*1 of 3 steps", words(seasons(1)))
    text = words(seasons(3))
    assert re.search(r"At the last, set X to (3|2\.9)", text)
    assert interval_after("Y to average", text)[0] == pytest.approx(20, abs=0.2)


def test_7000_trials(words, tmp_path):
    study = imported(watering_problem(), pc.Scope({"Water": ["Heat"]}), watering_trials(7000))
    text = words(study)
    assert (tmp_path / "report.html").stat().st_size < 1e6
    assert interval_after("Yield to average", text)[0] == pytest.approx(20, abs=0.15)
    assert "7,000 complete" in text
    assert "Warnings None." in text


@pytest.mark.parametrize("method", ["auto", "cbo"])
def test_a_mistyped_outcome_is_named(method):
    study = dosing(lambda dose: np.abs(dose - 4), count=60, method=method)
    assert doubts_about(findings_of(study)) == []
    with pytest.warns(pc.CausalWarning, match="In trial 17"):
        study.correct(17, {"Pain": 40.0})
    assert any("In trial 17," in doubt for doubt in doubts_about(findings_of(study)))
    # Once it is confirmed it counts, and shows as a poor fit.
    study.correct(17, {"Pain": 40.0})
    assert any("at trial 17:" in doubt for doubt in doubts_about(findings_of(study)))
    assert view_of(study).residuals(study.scopes[0])[17].error == pytest.approx(37, abs=4)


@pytest.mark.parametrize(
    ("response", "count", "doubt"),
    [
        (lambda dose: -dose, 20, "The best Dose lies on its upper bound, 10."),
        (lambda dose: 0 * dose, 40, "no better than their average"),
        (lambda dose: (dose - 4) ** 2, 6, "rests on 6 trials"),
    ],
)
def test_doubts(response, count, doubt):
    assert doubt in " ".join(doubts_about(findings_of(dosing(response, count))))


def test_the_fit_is_judged_by_the_mechanisms_where_they_have_the_say():
    rng = np.random.default_rng(0)
    dose, rain = rng.uniform(size=40), rng.normal(size=40)
    graph = pc.CausalGraph([("Dose", "Y"), ("Rain", "Y")])
    problem = pc.Problem(graph, "Y", {"Dose": pc.Real(0, 1)}, "minimize", [])
    # The rain drowns the dose's effect, unless it is allowed for.
    y = (dose - 0.5) ** 2 + 5 * rain + 0.01 * rng.normal(size=40)
    study = imported(problem, ["Dose"], {"Dose": dose, "Rain": rain, "Y": y})
    assert doubts_about(findings_of(study)) == []
    study.correct(17, {"Y": y[17] + 8})
    (doubt,) = doubts_about(findings_of(study))
    assert "at trial 17:" in doubt


@pytest.mark.parametrize("contexts", [[], ["Heat"]])
def test_a_quick_dose_curve_follows_the_studys_predictions(contexts):
    rng = np.random.default_rng(0)
    dose, heat = rng.uniform(size=(2, 30))
    level = dose + 0.3 * heat + 0.05 * rng.normal(size=30)
    graph = pc.CausalGraph([("Dose", "Level"), ("Heat", "Level"), ("Level", "Y")])
    problem = pc.Problem(graph, "Y", {"Dose": pc.Real(0, 1)}, "minimize", contexts)
    y = 100 + 10 * np.cos(5 * level) + 0.3 * rng.normal(size=30)
    columns = {"Dose": dose, "Heat": heat, "Level": level, "Y": y}
    study, seen = (
        imported(problem, pc.Scope({"Dose": contexts}), columns),
        dict.fromkeys(contexts, 0.5),
    )
    ax = pc.plots.dose_response(study, seen=seen, ax=Figure().add_subplot())
    band = ax.collections[0].get_paths()[0].vertices
    for x, mean in ax.lines[0].get_xydata()[10::20]:
        expected = study.predict({"Dose": x}, seen)
        assert mean == pytest.approx(expected.mean, abs=0.2)
        assert np.ptp(band[band[:, 0] == x, 1]) == pytest.approx(3.92 * expected.stderr, rel=0.3)


def test_an_outcome_that_never_varies():
    assert (
        "'Pain' was 0.0 in all 20" in doubts_about(findings_of(dosing(np.zeros_like, noise=0)))[0]
    )


def test_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["report", "study.db"]) == 3
    dosing(lambda dose: -dose, count=4, storage="study.db")
    (tmp_path / "report.html").write_text("mine")
    for refused, code in ([], 4), (["-o", "study.db"], 4), (["-o", "nowhere/r.html"], 2):
        assert main(["report", "study.db", *refused]) == code
    assert (tmp_path / "report.html").read_text() == "mine"
    assert main(["report", "study.db", "--output", "report.html"]) == 0
    assert capsys.readouterr().out.endswith("Wrote report.html.\n")
    assert main(["report", "study.db", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert (result["report"], result["summary"][0]) == ("report.html", "Set Dose to 10.")
    assert "upper bound" in result["warnings"][-1]
    assert {path.name for path in tmp_path.iterdir()} == {"study.db", "report.html"}
