"""Logs from which a confident answer would be wrong."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import pyro_causal as pc

BACK_DOOR = [("Z", "X"), ("Z", "Y"), ("X", "Y")]
PAIR, DRUG = pc.CausalGraph([("X", "Y")]), pc.Categorical(["old", "new"])


def study_of(edges, log, domain=DRUG, **options):
    problem = pc.Problem(pc.CausalGraph(edges), "Y", {"X": domain}, "maximize", [], **options)
    return pc.Study(problem, seed=0, observations=log, repair=False)


def log_of(rng, rows=1000):
    z, noise, side = rng.normal(size=(3, rows))
    is_new = rng.random(rows) < expit(z)
    columns = {"Z": z, "X": np.where(is_new, "new", "old"), "Y": z / 5 + is_new + noise / 2}
    return pd.DataFrame({**columns, "C": side / 3})


@pytest.mark.filterwarnings("ignore:.*gaps")
def test_two_alike_confounders_with_gaps_are_still_adjusted_for():
    log = log_of(rng := np.random.default_rng(0))
    log["W"] = log["Z"] + rng.normal(0, 0.1, len(log))
    log["Y"] += 2 * (log["Z"] + log["W"]) - 1.5 * (log["X"] == "new")
    log.loc[rng.random(len(log)) < 0.3, ["Z", "W"]] = np.nan
    edges = [*BACK_DOOR, ("Z", "W"), ("W", "X"), ("W", "Y")]
    assert study_of(edges, log).recommend().act() == {"X": "old"}


@pytest.mark.filterwarnings("ignore::pyro_causal.CausalWarning")
@pytest.mark.parametrize(("effect", "side_effect"), [(-1, 0), (1, 10)])
def test_trials_overrule_a_log_without_reporting_its_covariates(effect, side_effect):
    log = log_of(rng := np.random.default_rng(0))
    study = study_of([*BACK_DOOR, ("X", "C")], log, constraints={"C": (None, 1)})
    assert study.recommend().act() == {"X": "new"}
    is_new = np.arange(30) % 2
    outcomes = {"Y": rng.normal(effect * is_new, 0.5), "C": rng.normal(side_effect * is_new, 0.3)}
    study.add_trials({"X": np.where(is_new, "new", "old"), **outcomes}, scope=["X"])
    assert study.recommend().act() == {"X": "old"}


def test_a_dose_in_a_hole_lacks_overlap():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 2, 800) + rng.choice([0, 8], 800)
    log = {"X": x, "Y": rng.normal(-((x - 5) ** 2) / 5, 0.3)}
    with pytest.warns(pc.CausalWarning, match="overlap"):
        pc.estimate_effect(PAIR, log, "Y", {"X": 5.0}, 0)
    with pytest.warns(pc.CausalWarning, match="overlap"):
        dose = study_of(PAIR.edges, log, pc.Real(0, 10)).recommend().act()["X"]
    assert abs(dose - 5) > 2


def test_a_choice_that_the_log_lacks_is_named():
    study = study_of(
        BACK_DOOR, log_of(np.random.default_rng(0)), pc.Categorical(["old", "new", "third"])
    )
    with pytest.warns(pc.CausalWarning, match="'third'"):
        study.recommend()


@pytest.mark.parametrize("seed", range(6))
def test_two_treated_villages_give_their_difference_and_a_warning(seed):
    rng, village = np.random.default_rng(seed), np.arange(1000) % 20
    x = 1 * (village < 2)
    y = rng.normal(rng.normal(size=20)[village] + 3 * x, 0.3)
    log, options = {"V": village, "X": x, "Y": y}, {"versus": {"X": 0}, "cluster": "V"}
    with pytest.warns(pc.CausalWarning, match="only 2 of the clusters"):
        found = pc.estimate_effect(PAIR, log, "Y", {"X": 1}, 0, **options)
    assert found.mean == pytest.approx(y[x == 1].mean() - y[x == 0].mean(), abs=0.5)


@pytest.mark.filterwarnings("ignore:.*weighted to stand in")
def test_a_group_whose_outcomes_are_all_missing_lacks_overlap():
    rng = np.random.default_rng(0)
    z, x = rng.choice([*"abc"], 900), rng.integers(0, 2, 900)
    log = {"Z": z, "X": x, "Y": np.where(z == "c", np.nan, rng.normal(size=900))}
    with pytest.warns(pc.CausalWarning, match="gaps leave little overlap"):
        pc.estimate_effect(pc.CausalGraph(BACK_DOOR), log, "Y", {"X": 1}, 0)


@pytest.mark.filterwarnings("ignore:The data contradict")
def test_a_refusal_says_that_a_repair_caused_it():
    x, e, f = np.random.default_rng(0).normal(size=(3, 300))
    problem = pc.Problem(pc.read_graph("X -> M -> Y"), "Y", {"X": pc.Real(-1, 1)}, "maximize", [])
    study = pc.Study(problem, seed=0, observations={"X": x, "M": x + e, "Y": 3 * x + e + f})
    with pytest.raises(pc.NotIdentifiable, match="add just that with revise"):
        study.recommend()
