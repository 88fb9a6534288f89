"""No method's trial, recommendation or saved policy breaks a rule."""

import numpy as np
import pandas as pd
import pytest
from pyro.contrib import gp

import pyro_causal as pc
from pyro_causal.methods import CBO, CoCa, Surrogate
from pyro_causal.problem.domains import Ordinal

UNIT = pc.Real(0, 1)
BLEND = pc.Problem(
    pc.CausalGraph([("A", "M"), ("B", "M"), ("M", "Y"), ("Speed", "Y")], nodes=["Water"]),
    "Y",
    {
        "A": UNIT,
        "B": pc.Real(0, 1, step=0.05),
        "Water": UNIT,
        "Speed": Ordinal(["slow", "mid", "fast"]),
    },
    "maximize",
    contexts=[],
    rules=["A + B + Water == 1", "A <= 2 * B", "Water >= 0.1", "Speed != 'fast' or A <= 0.2"],
)
STAGED = pc.Problem(
    pc.CausalGraph([("C", "M"), ("A", "M"), ("M", "Y"), ("B", "Y")]),
    "Y",
    {"A": UNIT, "B": pc.Real(0.2, 1, step=0.01)},
    "maximize",
    rules=["A + B <= 1"],
)


def blend(levels):
    mediator = 2 * levels["A"] + levels["B"]
    return {"M": mediator, "Y": mediator + 0.2 * ["slow", "mid", "fast"].index(levels["Speed"])}


def assert_is_a_blend(levels):
    assert levels["A"] + levels["B"] + levels["Water"] == pytest.approx(1, abs=1e-12)
    assert levels["A"] <= 2 * levels["B"] + 1e-12
    assert levels["Water"] >= 0.1 - 1e-12
    assert levels["Speed"] != "fast" or levels["A"] <= 0.2 + 1e-12
    assert levels["B"] == round(20 * levels["B"]) / 20


@pytest.mark.parametrize("method", ["auto", "random", "gc-cbo", CBO(sets="mis")])
def test_constants_keep_the_rules_although_the_best_levels_would_not(method):
    rng = np.random.default_rng(0)
    rows = [{"A": a, "B": b, "Water": 0.5, "Speed": "mid"} for a, b in rng.random((20, 2))]
    seen = pd.DataFrame([row | blend(row) for row in rows]) if method == "gc-cbo" else None
    study = pc.Study(BLEND, method, 0, seen)
    for _ in range(2 if method == "gc-cbo" else 7):
        assert_is_a_blend(levels := (trial := study.ask()).act())
        study.tell(trial, blend(levels))
    assert_is_a_blend(study.ask().act())
    assert_is_a_blend(study.recommend().act())


def test_the_best_corner_of_the_rules_is_found():
    study = pc.Study(BLEND, "bo", 0)
    for _ in range(9):
        study.tell(trial := study.ask(), blend(trial.act()))
    best = study.recommend().act()
    assert best == ({"A": 0.6, "B": 0.3, "Water": 0.1, "Speed": "mid"})


def staged(method, trials):
    study, rng = pc.Study(STAGED, method, 0), np.random.default_rng(0)
    for _ in range(trials):
        trial, seen = study.ask(), {"C": rng.random()}
        seen["M"] = trial.act(seen)["A"] * 2 * seen["C"] + 0.05 * rng.normal()
        levels = trial.act(seen)
        assert levels["A"] + levels["B"] <= 1 + 1e-12
        study.tell(trial, seen | {"Y": seen["M"] + levels["B"]})
    return study


OWN_KERNEL = CoCa(surrogate=Surrogate(kernel=gp.kernels.RationalQuadratic))


@pytest.mark.filterwarnings("ignore::pyro_causal.CausalWarning")
@pytest.mark.parametrize("method", ["auto", "random", OWN_KERNEL])
def test_a_rule_holds_across_stages_in_any_context(method, tmp_path):
    best = staged(method, 14 if method == "auto" else 4).recommend()
    assert str(best.scope) == "<A | C> <B | C, M>"
    seen = pd.DataFrame({"C": [0.1, 0.9, 0.5, -40, np.nan, 0.9], "M": [0, 1.4, 9, 0.5, 1, np.nan]})
    levels = best.act(seen)
    assert (levels["A"] + levels["B"] <= 1 + 1e-12).all()
    if method is not OWN_KERNEL:
        best.save(tmp_path / "policy.json")
        loaded = pc.Recommendation.load(tmp_path / "policy.json")
        assert loaded.act(seen).equals(levels)
        assert loaded.act(seen.iloc[1]) == levels.iloc[1].to_dict()
    if method == "auto":
        # A earns 2 C for each unit, and B earns 1.
        assert levels[:2].to_numpy() == pytest.approx(np.array([[0, 1], [0.8, 0.2]]), abs=0.05)


@pytest.mark.parametrize(
    ("scope", "message"),
    [
        ({"A": []}, "leaves 'B' alone"),
        ({"A": ["C"], "B": ["M"]}, "neither knows the other's level"),
    ],
)
def test_a_scope_that_could_break_a_rule_is_refused(scope, message):
    with pytest.raises(pc.CausalError, match=message):
        pc.Study(STAGED, CoCa(scopes=[scope]))


def test_a_required_action_is_set_by_a_method_that_would_rather_observe():
    graph = pc.CausalGraph([("X", "Z"), ("Z", "Y")])
    problem = pc.Problem(graph, "Y", {"X": UNIT, "Z": UNIT}, "maximize", [], required=["X"])
    seen = pd.DataFrame(np.random.default_rng(0).random((30, 3)), columns=["X", "Z", "Y"])
    study = pc.Study(problem, CBO(sets="mis", most_observations=31), 0, seen)
    assert all("X" in study.ask().act() for _ in range(3))
    with pytest.raises(pc.CausalError, match="leaves 'X' alone, which every trial must set"):
        pc.Study(problem, CBO(sets=[["Z"]]))


def test_the_order_of_levels_speaks_for_one_that_was_not_tried():
    levels = ["g", "c", "a", "f", "b", "e", "d"]
    problem = pc.Problem(pc.CausalGraph([("X", "Y")]), "Y", {"X": Ordinal(levels)}, "maximize")
    study = pc.Study(problem, seed=0)
    for place in (0, 1, 2, 4, 5, 6):
        study.add_trial(pc.Scope({"X": []}), {"X": levels[place], "Y": place})
    assert study.predict({"X": "f"}).mean == pytest.approx(3, abs=0.3)
    assert study.predict({"X": "f"}).stderr < 1


def test_every_step_of_a_dynamic_study_keeps_the_rules():
    edges = [(f"{name}_{t}", f"Y_{t}") for name in "AB" for t in (0, 1)] + [("Y_0", "Y_1")]
    actions = {"A": UNIT, "B": UNIT}
    problem = pc.DynamicProblem(
        pc.CausalGraph(edges), "Y", actions, "maximize", 2, rules=["A + B == 1"]
    )
    study = pc.DynamicStudy(problem, seed=0)
    for _ in range(2):
        for _ in range(4):
            first, second = (trial := study.ask()).act().values()
            assert first + second == pytest.approx(1, abs=1e-12)
            study.tell(trial, {"Y": 2 * first + second})
        assert sum(study.commit().values()) == pytest.approx(1, abs=1e-12)
