"""What a study does with rules and large graphs, beside its search."""

import numpy as np
import pytest

import pyro_causal as pc
from tests.methods.test_shortlist import ACTIONS, NAMES, WIDE

UNIT = pc.Real(0, 1)
GRAPH = pc.CausalGraph([("A", "Y"), ("B", "Y")])


def pair(**options):
    return pc.Problem(GRAPH, "Y", {"A": UNIT, "B": UNIT}, "maximize", **options)


def test_slips_in_the_graph_are_pointed_out():
    graph = pc.CausalGraph([("Dose", "growth"), ("Light", "Growth")])
    with pytest.warns(pc.CausalWarning) as caught:
        pc.Study(pc.Problem(graph, "Growth", {"Dose": UNIT, "Light": UNIT}, "maximize"))
    first, second = (str(warning.message) for warning in caught)
    assert first.startswith("'Dose' cannot reach the target 'Growth'")
    assert second.startswith("The names 'growth', 'Growth' differ only in case")


@pytest.mark.parametrize("method", ["bo", "cbo"])
def test_the_last_of_a_budget_buys_the_cheapest_levels_that_keep_the_rules(method):
    costs = {"A": lambda level: 1 + level, "B": lambda level: 1 + 9 * level}
    study = pc.Study(pair(rules=["A + B == 1"], costs=costs), method, 0, budget=3.001)
    assert study.ask().act() == pytest.approx({"A": 1, "B": 0}, abs=1e-3)
    with pytest.raises(pc.BudgetExhausted):
        pc.Study(study.problem, method, 0, budget=2.9).ask()


def test_reported_levels_that_clearly_break_a_rule_are_kept_with_a_warning():
    study = pc.Study(pair(rules=["A + B == 1"]), seed=0)
    study.tell(study.ask(), {"A": 0.333, "B": 0.666, "Y": 1})
    with pytest.warns(pc.CausalWarning, match=r"trial 1 break the rule 'A \+ B == 1'"):
        study.tell(study.ask(), {"A": 0.3, "B": 0.07, "Y": 2})
    assert study.to_dataframe()["B"].tolist() == [0.666, 0.07]


def test_a_dynamic_study_cannot_commit_to_breaking_a_rule():
    graph, actions = pc.CausalGraph([("A_0", "Y_0"), ("B_0", "Y_0")]), {"A": UNIT, "B": UNIT}
    study = pc.DynamicStudy(pc.DynamicProblem(graph, "Y", actions, "maximize", 1, rules=["A <= B"]))
    for levels, message in (({"A": 1, "B": 0}, "These levels break"), ({"A": 1}, "'B_0' alone")):
        with pytest.raises(pc.CausalError, match=message):
            study.commit(levels)


@pytest.mark.filterwarnings("ignore::pyro_causal.CausalWarning")
def test_a_shortlist_moves_on_and_a_reloaded_study_has_the_same(tmp_path):
    problem, rng = pc.Problem(WIDE, "Y", ACTIONS, "maximize", []), np.random.default_rng(0)
    study = pc.Study(problem, "cbo", 0, storage=tmp_path / "study.db")
    first, waiting = study.scopes, study.ask()
    for _ in range(7):
        trial = study.ask()
        study.tell(trial, dict.fromkeys(NAMES, 0.5) | trial.act() | {"Y": rng.normal()})
    assert {*study.scopes} - {*first}
    assert waiting.scope in study.scopes == pc.Study.load(tmp_path / "study.db").scopes
    assert study.recommend().remaining.mean == np.inf
