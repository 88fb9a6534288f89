import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist

import pyro_causal as pc
from pyro_causal.methods.auto import InformedCoCa
from tests.study.systems import direct, drive, uniform_context

BOTH, ONLY_A = pc.Scope({"A": ["C"], "B": ["C"]}), pc.Scope({"A": ["C"]})


def rivals(confounded=(("B", "Y"),), **options):
    """B may be better left alone."""
    graph = pc.CausalGraph([(name, "Y") for name in "ABC"], confounded)
    actions = {"A": pc.Real(-1, 1), "B": pc.Real(-1, 1)}
    return pc.Study(pc.Problem(graph, "Y", actions, "maximize", ["C"]), seed=0, **options)


def unit(rng, **set_to):
    values = dict(zip("ABC", rng.uniform(-1, 1, 3), strict=True)) | set_to
    return values | {"Y": -((values["A"] - 0.9 * values["C"]) ** 2) + 0.01 * rng.normal()}


def told(study, scope, count, **changes):
    rng = np.random.default_rng(len(study.to_dataframe()))
    study.add_trials(pd.DataFrame([unit(rng) | changes for _ in range(count)]), scope=scope)
    return study


def test_the_first_trials_are_a_regular_simplex_about_the_middle():
    actions = dict.fromkeys("ABD", pc.Real(10, 20)) | {"Tool": pc.Categorical([*"abcd"])}
    study = direct(actions, ["C"])
    first = pd.DataFrame([study.ask().act({"C": 0.0}) for _ in range(12)])
    corners = first[["A", "B", "D"]].to_numpy()
    assert corners[:4].mean(0) == pytest.approx([15] * 3)
    assert pdist(corners[:4]) == pytest.approx([1.5 * 8**0.5] * 6)
    assert set(first["Tool"][:4]) == set("abcd")
    assert (np.ptp(corners[4:], axis=0) > 5).all()


@pytest.mark.parametrize("seed", range(3))
def test_a_best_action_in_a_far_corner_is_still_found(seed):
    # The slope in the middle leads to a lesser peak.
    def outcome(rng, C, X):
        return np.exp(-8 * (X + 0.3) ** 2) + 2 * np.exp(-12 * (X - 1) ** 2) + 0.02 * rng.normal()

    study = drive(direct({"X": pc.Real(-1, 1)}, ["C"], seed=seed), 160, outcome, uniform_context)
    assert study.recommend().act({"C": 0.0})["X"] == pytest.approx(1, abs=0.05)


def test_a_scopes_first_trial_uses_what_another_has_learned():
    # Were B confounded, setting it would change the target's mechanism, and nothing be shared.
    study = told(rivals([], method=InformedCoCa(scopes=[BOTH, ONLY_A])), BOTH, 30)
    trials = [study.ask(), study.ask()]
    assert [trial.scope for trial in trials] == [ONLY_A] * 2
    assert trials[0].act({"C": 0.9})["A"] > 0.3
    assert trials[1].act({"C": -0.9})["A"] < -0.3


def test_a_forced_trial_may_act_before_any_other_trial_of_its_scope():
    rng = np.random.default_rng(0)
    table = pd.DataFrame([unit(rng) for _ in range(200)]).drop(columns="B")
    study = pc.Study(direct({"A": pc.Real(-1, 1)}, ["C"]).problem, seed=0, observations=table)
    for x in (-0.5, 0.0, 0.5):
        outcome = unit(rng)
        study.add_trial([], {"C": x, "A": outcome["A"], "Y": unit(rng, C=x, A=outcome["A"])["Y"]})
    forced = [study.ask() for _ in range(17)][-1]
    assert forced.act({"C": 0.5})["A"] == pytest.approx(0.45, abs=0.2)


def test_narrow_observations_do_not_displace_other_scopes_trials():
    rng = np.random.default_rng(0)
    table = pd.DataFrame([unit(rng, A=rng.normal(-0.9, 0.02)) for _ in range(100)])
    study = told(rivals(observations=table), BOTH, 30)
    trial = study.ask()
    assert trial.scope == ONLY_A
    assert trial.act({"C": 0.9})["A"] > 0.3


@pytest.mark.parametrize("level", [1.05, None])
def test_an_action_left_alone_may_be_outside_its_domain_or_untold(level):
    study = told(told(rivals(), ONLY_A, 20, B=level), BOTH, 2)
    assert study.recommend().act({"C": 0.5})["A"] == pytest.approx(0.45, abs=0.1)


@pytest.mark.parametrize("extra", ["text", float("nan"), [1.0, 2.0]])
@pytest.mark.filterwarnings("ignore:.*no value for")
def test_a_context_that_no_trial_checked_does_no_harm(extra):
    blind = {"A": [], "B": []}
    study = rivals(method=InformedCoCa(scopes=[blind, ONLY_A]))
    for number in range(14):
        trial, rng = study.ask(), np.random.default_rng(number)
        outcome = unit(rng, C=0.5, **trial.act({"C": 0.5}))
        study.tell(trial, outcome | ({} if trial.scope == ONLY_A else {"C": extra}))
    assert study.recommend().act({"C": 0.5})["A"] == pytest.approx(0.45, abs=0.1)


def test_the_search_does_not_depend_on_reloads_or_on_what_was_looked_at(tmp_path):
    plain, stored = rivals(), rivals(storage=tmp_path / "study.db")
    for number in range(30):
        for study in (plain, stored):
            trial, rng = study.ask(), np.random.default_rng(number)
            seen = uniform_context(rng)
            study.tell(trial, unit(rng, **seen, **trial.act(seen)))
        if number % 7 == 3:
            stored = pc.Study.load(tmp_path / "study.db")
            stored.recommend()
    pd.testing.assert_frame_equal(plain.to_dataframe(), stored.to_dataframe(), check_exact=True)
