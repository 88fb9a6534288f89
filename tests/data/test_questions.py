"""Differences, subgroups, policies, clusters, gaps and overlap, against closed forms."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit

import pyro_causal as pc
from benchmarks.estimation import BACK_DOOR, CASES, FRONT_DOOR
from benchmarks.logs import NHEFS, textbook

DATA = Path(__file__).parents[2].parent / "shared" / "data"
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="the real logs are not at hand")
HALF_NORMAL = math.sqrt(2 / math.pi)


def log(rows=3000, seed=0, pull=1.0):
    """The effect of X is 1 + Z."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=rows)
    x = rng.binomial(1, expit(pull * z))
    return pd.DataFrame({"Z": z, "X": x, "Y": rng.normal(x * (1 + z) + 2 * z)})


def effect(data, graph=BACK_DOOR, **options):
    return pc.estimate_effect(graph, data, "Y", {"X": 1}, seed=0, versus={"X": 0}, **options)


def assert_finds(found, truth, within):
    assert abs(found.mean - truth) < 3.5 * found.stderr
    assert found.stderr < within


def test_a_difference_has_the_efficient_error():
    found = effect(log())
    # Var(1 + Z) + E[1/e + 1/(1 - e)], and the latter is 2 + 2 √e for a logistic e.
    assert found.stderr == pytest.approx(math.sqrt((3 + 2 * math.exp(0.5)) / 3000), rel=0.12)
    assert_finds(found, 1, within=0.06)


def test_the_covariates_cancel_in_a_difference_of_doses():
    found = effect(CASES["linear_back_door"].data(2000, seed=0))
    assert found.stderr == pytest.approx(1 / math.sqrt(2000), rel=0.1)
    assert_finds(found, 2, within=0.03)


def test_a_difference_and_a_subgroup_through_the_front_door():
    rng = np.random.default_rng(0)
    u, c = rng.normal(size=1000), rng.integers(2, size=1000)
    x = rng.normal(u)
    m = rng.normal(x * (1 + c), 0.5)
    data = pd.DataFrame({"C": c, "X": x, "M": m, "Y": rng.normal(m + u, 0.5)})
    graph = pc.CausalGraph([*FRONT_DOOR.edges, ("C", "M")], FRONT_DOOR.confounded)
    assert_finds(effect(data, graph, among={"C": 1}), 2, within=0.12)
    with pytest.raises(pc.NotIdentifiable, match="by their own 'X'"):
        effect(data, graph, among={"X": (0, None)})
    with pytest.raises(pc.NotIdentifiable, match="among names 'M'"):
        effect(data, graph, among={"M": (0, None)})


def test_subgroups_and_the_treated():
    data = log()
    assert_finds(effect(data, among={"Z": (0, None)}), 1 + HALF_NORMAL, within=0.08)
    assert_finds(effect(data, among={"X": 1}), 1 + data["Z"][data["X"] == 1].mean(), within=0.07)
    own = pc.estimate_effect(BACK_DOOR, data, "Y", {"X": 1}, among={"X": [1]})
    assert own.mean == pytest.approx(data["Y"][data["X"] == 1].mean(), abs=2e-3)


def test_a_right_propensity_makes_up_for_an_outcome_that_no_regression_follows():
    rng = np.random.default_rng(0)
    z = rng.uniform(-2, 2, 4000)
    x = rng.binomial(1, expit(z))
    teeth = 3.0 * (np.sin(40 * z) > -z / 2)
    assert_finds(effect({"Z": z, "X": x, "Y": rng.normal(x + teeth, 0.1)}), 1, within=0.06)


@pytest.mark.parametrize(
    "policy", [lambda Z: 1 if Z > 0 else 0, lambda Z: ~(Z <= 0), lambda Z: torch.where(Z > 0, 1, 0)]
)
def test_a_policy_against_current_practice(policy):
    data = log(1500)
    found = pc.estimate_effect(BACK_DOOR, data, "Y", {"X": policy}, versus={})
    truth = (((data["Z"] > 0) - expit(data["Z"])) * (1 + data["Z"])).mean()
    assert_finds(found, truth, within=0.05)


def test_policies_for_a_dose_and_a_shift():
    data = CASES["linear_back_door"].data(1000, seed=0)
    tied = pc.estimate_effect(BACK_DOOR, data, "Y", {"X": lambda Z: Z + 1})
    assert_finds(tied, 2, within=0.15)
    shifted = pc.estimate_effect(BACK_DOOR, data, "Y", {"X": lambda X: X + 0.5}, versus={})
    assert_finds(shifted, 1, within=0.03)


def test_clusters_give_the_error_of_their_means():
    rng = np.random.default_rng(0)
    village = np.arange(60).repeat(25)
    z, x, luck = rng.normal(size=60), np.arange(60) % 2, rng.normal(size=60)
    y = rng.normal((x + z + luck)[village])
    data = pd.DataFrame({"V": village, "Z": z[village], "X": x[village], "Y": y})
    found = effect(data, cluster="V")
    assert found.stderr == pytest.approx(math.sqrt(4 * (1 + 1 / 25) / 60), rel=0.35)
    assert abs(found.mean - 1) < 3 * found.stderr


@pytest.mark.parametrize(("name", "by"), [("Z", "Y"), ("Y", "Z"), ("X", "Y")])
def test_gaps_that_depend_on_another_column_leave_no_bias(name, by):
    data = log(4000)
    is_lost = np.random.default_rng(1).random(4000) < expit(data[by] / data[by].std() - 1)
    data[name] = data[name].mask(is_lost)
    with pytest.warns(pc.CausalWarning, match=f"4,000 rows: '{name}' in {is_lost.sum():,}"):
        assert_finds(effect(data), 1, within=0.08)
    with pytest.raises(pc.CausalError, match=f"'{name}' has missing values"):
        effect(data, missing="refuse")


def test_poor_overlap_warns_with_its_share_and_among_avoids_it():
    data = log(pull=5.0)
    # The chance is under 1% below Z = -0.92.
    with pytest.warns(pc.CausalWarning, match=r"overlap for 'X' = 1: in (1[5-9]|2[01])% .* among"):
        effect(data)
    assert_finds(effect(data, among={"Z": (-0.4, 0.4)}), 1, within=0.12)


def test_a_category_of_integers_has_no_order():
    rng = np.random.default_rng(0)
    site, levels = rng.integers(40, size=2000), rng.normal(size=40)
    x = rng.binomial(1, expit(levels[site]))
    data = pd.DataFrame(
        {"Z": pd.Categorical(10 * site), "X": x, "Y": rng.normal(x + 3 * levels[site])}
    )
    assert_finds(effect(data), 1, within=0.07)
    with pytest.raises(pc.CausalError, match="'Z' = 15, a category that is not"):
        effect(data, among={"Z": 15})


@pytest.mark.parametrize("is_dose", [False, True])
def test_hundreds_of_labels_are_adjusted_for(is_dose):
    rng = np.random.default_rng(0)
    village, wealth = rng.integers(200, size=2000), rng.normal(size=200)
    x = rng.normal(wealth[village]) if is_dose else rng.binomial(1, expit(wealth[village]))
    y = rng.normal(x + 2 * wealth[village])
    assert_finds(effect({"Z": [f"v{v}" for v in village], "X": x, "Y": y}), 1, within=0.09)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"among": "Z"}, "among must map"),
        ({"among": {"z": 1}}, "Unknown variable in among 'z'"),
        ({"among": {"Z": 0.123}}, "Only 0 complete rows.*tuple"),
        ({"among": {"Y": (0, 1)}}, "among names 'Y'"),
        ({"versus": 0}, "versus must map"),
        ({"versus": {"X": lambda W: 1}}, "Unknown context 'W'"),
        ({"versus": {"X": lambda Y: 1}}, "reads 'Y'"),
        ({"versus": {"X": lambda Z: Z.up}}, "policy for 'X' failed"),
        ({"cluster": "Farm"}, "'Farm' is missing"),
        ({"cluster": "X"}, "2 clusters"),
        ({"missing": "drop"}, "'drop'"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(pc.CausalError, match=message):
        pc.estimate_effect(BACK_DOOR, log(60), "Y", {"X": 1}, **options)


def test_a_fitted_model_keeps_dependent_roots_and_takes_gaps():
    a, e, f = np.random.default_rng(0).normal(size=(3, 600))
    data = pd.DataFrame({"A": a, "B": 0.8 * a + 0.6 * e}).assign(Y=lambda d: d["A"] + d["B"] + f)
    data.loc[::7, "B"] = np.nan
    graph = pc.CausalGraph([("A", "Y"), ("B", "Y")])
    with pytest.warns(pc.CausalWarning) as caught:
        scm = pc.fit_scm(graph, data, seed=0, mechanisms="linear")
    assert "'B' in 86" in str(caught[0].message)
    assert "'A' with 'B' (by 0.8" in str(caught[1].message)
    draws = scm.sample(4000, seed=0)
    assert np.corrcoef(draws["A"], draws["B"])[0, 1] == pytest.approx(0.8, abs=0.04)
    assert_finds(scm.treatment_effect("Y", {"A": 0.5}, {"A": -0.5}, seed=0), 1, within=0.1)


def test_a_fitted_model_warns_of_a_missing_edge_and_of_overlap():
    with pytest.warns(pc.CausalWarning, match="contradicts the graph.*'Z' with 'Y'"):
        pc.fit_scm(pc.CausalGraph([("Z", "X"), ("X", "Y")]), log(400), mechanisms="linear")
    scm = pc.fit_scm(BACK_DOOR, log(600, pull=5.0), seed=0, mechanisms="linear")
    scm.expectation("Y", do={"X": 1}, given={"Z": 0.3}, seed=0)
    with pytest.warns(pc.CausalWarning, match="overlap for 'X' = 1: in .* among"):
        scm.expectation("Y", do={"X": 1}, seed=0)


@pytest.mark.parametrize("count", [5, 60])
def test_a_fitted_model_adjusts_for_categories(count):
    rng = np.random.default_rng(0)
    site, levels = rng.integers(count, size=240), rng.normal(size=count)
    x = rng.normal(0.5 * levels[site])
    data = pd.DataFrame(
        {"Z": pd.Categorical(7 * site), "X": x, "Y": rng.normal(x + 3 * levels[site])}
    )
    scm = pc.fit_scm(BACK_DOOR, data, seed=0, mechanisms="linear")
    assert_finds(scm.treatment_effect("Y", {"X": 0.5}, {"X": -0.5}, seed=0), 1, within=0.1)
    assert {*scm.sample(50, seed=0)["Z"].tolist()} <= {*(7 * site)}


@needs_data
def test_nhefs_with_its_gaps():
    graph = textbook(NHEFS, "qsmk", "wt82_71")
    with pytest.warns(pc.CausalWarning, match="'wt82_71' in 63"):
        found = pc.estimate_effect(
            graph, DATA / "nhefs.csv", "wt82_71", {"qsmk": 1}, versus={"qsmk": 0}
        )
    assert 3.2 < found.mean < 3.8


@needs_data
def test_lalonde_among_the_treated():
    nsw, cps = (pd.read_csv(DATA / name) for name in ("nsw.csv", "cps.csv"))
    data = pd.concat([nsw[nsw["treat"] == 1], cps])
    graph, among = textbook(data.columns[1:-1], "treat", "re78"), {"treat": 1}
    found = pc.estimate_effect(graph, data, "re78", among, versus={"treat": 0}, among=among)
    assert found.mean > 1000
    assert found.interval()[0] < 1794 < found.interval()[1]
