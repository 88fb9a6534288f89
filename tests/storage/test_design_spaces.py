"""Studies and policies of version 6, with steps, ordered levels, rules and required actions."""

import json

import pandas as pd
import pytest

import pyro_causal as pc
from pyro_causal.problem.domains import Ordinal
from pyro_causal.storage.problems import differences, problem_data, problem_from, version_for
from tests.storage.test_format import FIXTURES, restore

ACTIONS = {
    "A": pc.Real(0, 1),
    "B": pc.Real(0.2, 1, step=0.01),
    "N": pc.Integer(1, 100, log=True),
    "S": Ordinal(["slow", "mid", "fast"]),
}
RULES = ("A + B <= 1", "S < 'fast' or B <= 0.5")


def test_a_study_of_version_6_keeps_its_rule_halfway_through_a_trial(storage):
    study = pc.Study.load(restore("design_spaces_6.sql", storage))
    problem = study.problem
    assert (problem.actions, problem.rules, problem.required) == (ACTIONS, RULES, ("N",))
    levels = study.trial(1).act({"C": 0.9, "M": 1.0})
    assert levels["A"] == 0.6683854046981954
    assert 0.2 <= levels["B"] <= 0.33
    same = problem.graph, "Y", ACTIONS, "maximize", ["C", "M"]
    respelt = pc.Problem(*same, rules=[RULES[1], "A+B<=1"], required=["N"])
    assert len(pc.Study(respelt, storage=storage).to_dataframe()) == 2
    with pytest.raises(pc.Conflict, match="differs in 'rules', 'required'"):
        pc.Study(pc.Problem(*same, rules=RULES[:1]), storage=storage)


def test_a_policy_of_version_6(tmp_path):
    best = pc.Recommendation.load(FIXTURES / "policy_6.json")
    levels = best.act(pd.DataFrame({"C": [0.1, 0.9], "M": [0.1, 1.4]})).to_dict("list")
    assert levels == {"A": [0.0, 0.8], "B": [1.0, 0.2], "N": [7, 8], "S": ["mid", "mid"]}
    best.save(tmp_path / "policy.json")
    written = json.loads((tmp_path / "policy.json").read_text(), parse_constant=pytest.fail)
    assert written == json.loads((FIXTURES / "policy_6.json").read_text())
    assert written["version"] == 6


@pytest.mark.parametrize(
    ("domain", "options", "version"),
    [
        (pc.Integer(1, 9), {}, 1),
        (pc.Integer(1, 9, step=2), {}, 6),
        (pc.Integer(1, 9, log=True), {}, 6),
        (pc.Real(1, 9, step=2), {}, 6),
        (Ordinal([1, 9]), {}, 6),
        (pc.Real(1, 9), {"rules": ["X > 2"]}, 6),
        (pc.Real(1, 9), {"required": ["X"]}, 6),
    ],
)
def test_only_a_problem_that_an_older_release_would_misread_has_version_6(domain, options, version):
    static = pc.Problem(pc.CausalGraph([("X", "Y")]), "Y", {"X": domain}, "maximize", **options)
    graph = pc.CausalGraph([("X_0", "Y_0")])
    for problem in (static, pc.DynamicProblem(graph, "Y", {"X": domain}, "maximize", 1, **options)):
        assert version_for(problem) == version
        loaded = problem_from(json.loads(json.dumps(problem_data(problem))))
        assert (loaded.actions, differences(loaded, problem)) == ({"X": domain}, [])
