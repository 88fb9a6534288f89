"""Variables that are computed and never learned."""

import json
import math
from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import pytest

import pyro_causal as pc
from pyro_causal.cli import main
from pyro_causal.problem.expressions import Expression
from tests.storage.test_format import restore

FIXTURES = Path(__file__).parents[1] / "storage" / "fixtures"
GRAPH = pc.CausalGraph([("Feed", "Crop")])


def farm(formula="3 * Crop - Feed", **others):
    formulas = {"Profit": formula, **others}
    return pc.Problem(GRAPH, "Profit", {"Feed": pc.Real(0, 9)}, "maximize", formulas=formulas)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-a ** 2 / 4 + 1e-1", -0.9),
        ("min(a, 3, yield) + max(a, 0) * abs(-1)", 3),
        ("exp(log(a)) * sqrt(4)", 4),
        ("(1 < a <= 2) + (a > 5 or not yield == 0) + (a != 2 and 1)", 2),
        ("`µ g` + 10 * (mix == 'a and b') + 100 * ('x' != mix)", 117),
        ("9 ** 9 ** 9 ** a", math.inf),
        ("a +\n 1", 3),
    ],
)
def test_an_expression_is_arithmetic(text, value):
    values = {"a": 2, "yield": 1.0, "µ g": 7, "mix": "a and b"}
    assert Expression(text, "")(values) == pytest.approx(value)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("3 * Crp", "Did you mean 'Crop'"),
        ("Profit + Crop", "cycle"),
        ("__import__('os')", "the function '__import__'"),
        ("Crop.real", "not allowed|cannot be read"),
        ("Crop[0]", r"'Crop\[0\]', which is not allowed"),
        ("Crop % 2", "not allowed"),
        ("Crop ^ 2", r"Write \*\*"),
        ("Crop if Feed else 0", "cannot be read"),
        ("3 Crop", "cannot be read"),
        ("Crop # - Feed", "has #"),
        ("(Crop)(Feed)", "not allowed"),
        ("Crop + 'a'", "not allowed"),
        ("Crop < 'a'", "misuses a label"),
        ("Feed == 'a'", "compares the number 'Feed'"),
        ("log(Crop, 2)", "one argument"),
        ("3", "reads no variable"),
        (3, "Write it as text"),
        ("-" * 150 + "Crop", "nested beyond the limit"),
        ("(" * 500 + "Crop" + ")" * 500, "nested beyond the limit"),
        ("Crop + " * 400 + "1", "the limit is 2,000"),
    ],
)
def test_a_bad_formula_is_refused(formula, message):
    with pytest.raises(pc.CausalError, match=message):
        farm(formula)


def test_a_formula_may_not_close_a_cycle_or_be_set():
    with pytest.raises(pc.CausalError, match="cannot be set"):
        farm(Feed="Crop")
    graph = pc.CausalGraph([("Feed", "Crop"), ("Profit", "Crop")])
    with pytest.raises(pc.CausalError, match="cycle"):
        pc.Problem(graph, "Crop", {"Feed": pc.Real(0, 1)}, "maximize", formulas={"Profit": "Crop"})


def test_it_is_computed_when_told_imported_observed_and_corrected():
    problem = farm("Sales - Feed", Sales="3 * Crop")
    study = pc.Study(problem, seed=0, observations={"Feed": [1, 2, 3], "Crop": [1, 2, 4]})
    assert study._loop.ledger.observations["Profit"] == [2, 4, 9]
    trial = study.ask()
    trial.act()
    with pytest.raises(pc.CausalError, match="computed from 'Crop', which the outcome lacks"):
        study.tell(trial, {})
    study.tell(trial, {"Crop": 2, "Feed": 1})
    study.add_trials({"Feed": [2], "Crop": [3]}, scope=["Feed"])
    study.correct(1, {"Crop": 4})
    assert study.to_dataframe()[["Sales", "Profit"]].to_numpy().tolist() == [[6, 5], [12, 10]]
    with pytest.warns(pc.CausalWarning, match="its formula gives 8"):
        study.add_trial(["Feed"], {"Feed": 1, "Crop": 3, "Profit": 9})


def test_a_slip_is_not_excused_by_the_formula_that_repeats_it():
    study, feeds = pc.Study(farm(), seed=0), np.linspace(0.5, 9, 14)
    crops = np.sqrt(feeds) + np.random.default_rng(0).normal(0, 0.02, 14)
    crops[9] *= 1000
    with pytest.warns(pc.CausalWarning, match="trial 9, 'Crop' is"):
        study.add_trials({"Feed": feeds, "Crop": crops}, scope=["Feed"])
    with pytest.warns(pc.CausalWarning, match="trial 9"):
        assert study.recommend().act()["Feed"] == pytest.approx(2.25, abs=0.6)


def hitting(tmp_path=None):
    graph = pc.CausalGraph([("Heat", "Size"), ("Water", "Size")])
    formulas = {"Miss": "abs(Size - 5)"}
    problem = pc.Problem(graph, "Miss", {"Water": pc.Real(0, 9)}, "minimize", formulas=formulas)
    study = pc.Study(problem, seed=0, storage=tmp_path and tmp_path / "study.db")
    for heat in np.random.default_rng(0).uniform(0, 4, 12):
        trial = study.ask()
        study.tell(trial, {"Size": heat + trial.act({"Heat": heat})["Water"]})
    return study


# Readings without noise make the least rounding look like a misfit.
@pytest.mark.filterwarnings("ignore:The learned mechanisms mispredict")
def test_a_policy_hits_a_set_value_and_keeps_its_formula(tmp_path):
    study = hitting(tmp_path)
    study.recommend().save(tmp_path / "policy.json")
    assert json.loads((tmp_path / "policy.json").read_text())["version"] == 5
    for file in (tmp_path / "policy.json", FIXTURES / "policy_5.json"):
        waters = [pc.Recommendation.load(file).act({"Heat": h})["Water"] for h in (0.5, 2, 3.5)]
        assert waters == pytest.approx([4.5, 3, 1.5], abs=0.02)
    draws = study.model().sample(20, {"Water": 3.0}, seed=0)
    assert np.allclose(draws["Miss"], abs(draws["Size"] - 5))
    study.report(tmp_path / "report.html")
    roles = study.problem.graph, "Miss", study.problem.actions, "minimize"
    with pytest.raises(pc.Conflict, match="differs in 'formulas'"):
        pc.Study(
            pc.Problem(*roles, formulas={"Miss": "abs(Size - 6)"}), storage=tmp_path / "study.db"
        )


def test_a_study_of_version_4(tmp_path):
    restore("formulas_4.sql", tmp_path / "old.db")
    study = pc.Study.load(tmp_path / "old.db")
    trials = study.to_dataframe()
    assert (study.problem.formulas, len(trials)) == ({"Miss": "abs(Size - 5)"}, 12)
    assert np.allclose(trials["Miss"], abs(trials["Heat"] + trials["Water"] - 5))


def test_a_simulated_mean_is_that_of_the_formula():
    def model():
        pyro.sample("Crop", dist.Normal(pyro.sample("Feed", dist.Uniform(0.0, 1.0)), 2.0))

    roles = pc.SCM(model), "Square", {"Feed": pc.Real(0, 1)}, "minimize"
    problem = pc.Problem(*roles, formulas={"Square": "Crop ** 2"})
    trials = pc.optimize(problem, 2, samples=20_000, progress=False, seed=0).to_dataframe()
    assert np.allclose(trials["Square"], trials["Feed"] ** 2 + 4, atol=0.15)


def test_a_problem_file_has_formulas_and_the_commands_ask_for_what_they_read(tmp_path, capsys):
    (tmp_path / "farm.toml").write_text(
        'graph = ["Feed -> Dry mass"]\ntarget = "Profit"\ndirection = "maximize"\n'
        '[actions]\nFeed = {low = 0, high = 9}\n[formulas]\nProfit = "3 * `Dry mass` - Feed"'
    )
    stored = str(tmp_path / "farm.db")
    main(["new", stored, str(tmp_path / "farm.toml")])
    main(["ask", stored])
    assert "measure Dry mass" in capsys.readouterr().out
    main(["tell", stored, "0", "Dry mass=2", "Feed=1"])
    assert "Profit = 5" in capsys.readouterr().out
