"""Gaps, known errors, unfamiliar contexts, and how much is left to gain."""

import math
import pickle

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest

import pyro_causal as pc
from pyro_causal.report.page import write_report
from pyro_causal.search.remaining import DRAWS, Belief, gains
from tests.study.systems import direct, drive

UNIT, ARMS = pc.Real(0, 1), pc.Categorical(["a", "b"])
gappy = pytest.mark.filterwarnings("ignore:.*(no value for|have gaps|is missing)")


def study_of(edges, actions, contexts=(), constraints=None, **options):
    graph = pc.CausalGraph(edges)
    problem = pc.Problem(graph, "Y", actions, "maximize", contexts, constraints=constraints)
    return pc.Study(problem, seed=0, **options)


def follows(count=40):
    """The best X is C, whose mean is a quarter and whose median is less."""
    rng = np.random.default_rng(0)
    c, x = rng.permutation(np.linspace(0, 1, count) ** 3), rng.random(count)
    return pd.DataFrame({"C": c, "X": x, "Y": 0.01 * rng.normal(size=count) - (x - c) ** 2})


@pytest.fixture(scope="module", params=["live", "saved"])
def policy(request, tmp_path_factory):
    study = direct({"X": UNIT}, ["C"])
    study.add_trials(follows(), scope="X")
    study.recommend().save(path := tmp_path_factory.mktemp("policy") / "policy.json")
    return study.recommend() if request.param == "live" else pc.Recommendation.load(path)


def test_a_policy_averages_over_a_missing_context(policy):
    with pytest.warns(pc.CausalWarning, match="'C' is missing in 1 of 2 rows"):
        levels = policy.act(pd.DataFrame({"C": [0.8, math.nan]}))["X"]
    assert levels.tolist() == pytest.approx([0.8, follows()["C"].mean()], abs=0.03)
    with pytest.warns(pc.CausalWarning, match="'C' is missing, so"):
        assert policy.act({"C": None})["X"] == levels[1]


def test_a_policy_warns_only_far_outside_its_trials(policy):
    assert policy.act({"C": 1.1})["X"] > 0.9
    with pytest.warns(pc.CausalWarning, match="'C' is far outside the .* to 1 that .*: 40"):
        policy.act({"C": 40})


def test_a_misspelt_label_is_named_by_a_trial_and_by_a_policy():
    study = direct({"X": UNIT}, ["Soil"])
    study.add_trials(follows(12).assign(Soil=["clay", "sand"] * 6).drop(columns="C"), scope="X")
    with pytest.warns(pc.CausalWarning, match="'Soil' is a label.*Did you mean 'clay'"):
        study.recommend().act({"Soil": "Clay "})
    with pytest.warns(pc.CausalWarning, match="another label than 'clay'"):
        study.ask().act({"Soil": "Clay"})


def test_a_trial_waits_for_an_absent_context_and_goes_on_without_a_missing_one(tmp_path):
    study = study_of([("C", "Y"), ("X", "Y")], {"X": UNIT}, ["C"], storage=tmp_path / "study.db")
    study.add_trials(follows(), scope="X")
    trial = study.ask()
    with pytest.raises(pc.CausalError, match="still needs 'C'"):
        trial.act({})
    with pytest.warns(pc.CausalWarning, match="'C' is missing"):
        assert trial.act({"C": math.nan})["X"] == pytest.approx(0.25, abs=0.1)
    with pytest.warns(pc.CausalWarning, match="in 41 trials: 'C' in 1"):
        study.tell(trial, {"Y": -0.1})
    assert pc.Study.load(tmp_path / "study.db").recommend().value == study.recommend().value


@gappy
@pytest.mark.parametrize("method", ["auto", "coca"])
def test_trials_without_their_context_still_show_an_actions_effect(method, tmp_path):
    rng, study = (
        np.random.default_rng(0),
        study_of([("C", "Y"), ("X", "Y")], {"X": UNIT}, ["C"], method=method),
    )
    c, x = rng.random(40), np.append(rng.uniform(0, 0.3, 15), rng.uniform(0.3, 1, 25))
    y = 0.2 * c + np.exp(-30 * (x - 0.75) ** 2) + 0.01 * rng.normal(size=40)
    with pytest.warns(pc.CausalWarning, match="in 40 trials: 'C' in 25"):
        study.add_trials({"C": np.where(x < 0.3, c, math.nan), "X": x, "Y": y}, scope="X")
    assert study.recommend().act({"C": 0.5})["X"] == pytest.approx(0.75, abs=0.06)
    assert "Y to average" in " ".join(write_report(study, tmp_path / "report.html").summary)


@gappy
@pytest.mark.parametrize("contexts", [[], ["C"]])
def test_trials_without_their_mediator_are_not_overruled_by_the_mechanisms(contexts):
    study, x = (
        study_of([("X", "M"), ("M", "Y"), ("C", "Y")], {"X": UNIT}, contexts),
        np.linspace(0, 1, 30),
    )
    c = np.random.default_rng(0).random(30)
    y = np.sin(3 * x) + 3 * np.exp(-80 * (x - 0.85) ** 2) + 0.1 * c
    table = pd.DataFrame({"C": c, "X": x, "M": np.where(x < 0.62, 2 * x, math.nan), "Y": y})
    study.add_trials(table.sample(frac=1, random_state=0), scope="X")
    assert study.recommend().act({"C": 0.5})["X"] == pytest.approx(0.85, abs=0.04)


@gappy
@pytest.mark.parametrize("contexts", [[], ["C"]])
def test_a_missing_constrained_reading_costs_only_itself(contexts):
    edges = [("X", "Y"), ("X", "Z"), ("C", "Y")]
    study, rng = (
        study_of(edges, {"X": UNIT}, contexts, {"Z": (None, 0.5)}),
        np.random.default_rng(0),
    )
    for number in range(30):
        trial, c = study.ask(), rng.random()
        x = trial.act({"C": c}).get("X", 0.1 * rng.random())
        z = {"Z": x + 0.01 * rng.normal()} if number > 5 and number % 3 else {}
        study.tell(trial, {"C": c, "X": x, "Y": x + 0.1 * c + 0.01 * rng.normal()} | z)
    assert study.recommend().act({"C": 0.5})["X"] == pytest.approx(0.46, abs=0.05)


@gappy
@pytest.mark.parametrize("method", ["auto", "cbo", "gc-cbo"])
def test_observations_may_have_gaps(method, tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "study.db"
    m = (x := rng.random(90)) + 0.1 * rng.normal(size=90)
    table = pd.DataFrame({"X": x, "M": m, "Y": 2 * m + 0.05 * rng.normal(size=90)})
    table = table.mask(np.arange(90)[:, None] % 9 == np.arange(3))
    with pytest.warns(pc.CausalWarning, match="in 90 rows: 'X' in 10, 'M' in 10 and 'Y' in 10"):
        study_of(
            [("X", "M"), ("M", "Y")], {"X": UNIT}, method=method, observations=table, storage=path
        )
    study = pc.Study.load(path)
    assert study.predict({"X": 0.7}).mean == pytest.approx(1.4, abs=0.08)
    for _ in range(3):
        level = (trial := study.ask()).act().get("X", 0.5)
        study.tell(trial, {"X": level, "M": level, "Y": 2 * level})
    assert "Left alone" in " ".join(write_report(study, tmp_path / "report.html").summary)


@pytest.mark.parametrize("method", ["auto", "coca", "cbo"])
@pytest.mark.parametrize("has_mediator", [False, True])
def test_known_errors_weigh_trials_by_their_precision(method, has_mediator):
    edges = [("X", "M"), ("M", "Y")] if has_mediator else [("X", "Y")]
    study = study_of(edges, {"X": ARMS}, method=method)
    y, error = [5.0, 5.02, 4.98, 4.5, 4.52, 4.48, 7.0, 6.5], [0.02] * 6 + [2.0] * 2
    table = {"X": [*"aaabbbbb"], "Y": y, "Y_stderr": error}
    study.add_trials(
        table | ({"M": [1.0, 1.01, 0.99] + [0.0] * 5} if has_mediator else {}), scope="X"
    )
    assert study.recommend().act() == {"X": "a"}
    assert study.predict({"X": "b"}).mean == pytest.approx(4.5, abs=0.06)


def test_a_known_error_is_a_floor_for_readings_that_happen_to_agree():
    study = direct({"X": ARMS})
    for number in range(16):
        study.add_trial(["X"], {"X": "ab"[number % 2], "Y": 10.0 * (number % 2)}, stderr={"Y": 1.0})
    assert 1 <= study.predict({"X": "b"}).stderr * math.sqrt(8) + 0.02 < 1.6


def test_errors_are_stored_exported_and_corrected(tmp_path):
    study = study_of([("X", "Y")], {"X": UNIT}, storage=tmp_path / "study.db")
    for error in ({"Y": 0.3}, None):
        (trial := study.ask()).act()
        study.tell(trial, {"Y": trial.number + 0.5}, stderr=error)
    study.correct(1, {}, stderr={"Y": 0.4})
    table = pc.Study.load(tmp_path / "study.db").to_dataframe()
    assert table["Y_stderr"].tolist() == [0.3, 0.4]
    assert study.corrections()["variable"].tolist() == ["Y_stderr"]
    (other := direct({"X": UNIT})).add_trials(table)
    assert other.recommend().value == study.recommend().value


@pytest.mark.parametrize(
    ("stderr", "message"),
    [
        (0.3, "stderr must map"),
        ({"y": 0.3}, "Did you mean 'Y'"),
        ({"Y": -1}, "error of 'Y' is -1"),
        ({"Y": "big"}, "error of 'Y' is 'big'"),
        ({"X": 0.1}, "for 'X', but it is not a number that this trial measured"),
    ],
)
def test_a_bad_error_is_refused_and_the_trial_stays_pending(stderr, message):
    (trial := (study := direct({"X": UNIT})).ask()).act()
    with pytest.raises(pc.CausalError, match=message):
        study.tell(trial, {"Y": 1.0}, stderr=stderr)
    assert study.pending == [trial]


def test_python_warns_of_a_level_outside_its_domain():
    with pytest.warns(pc.CausalWarning, match="'X' is 10, outside its domain.*2 other trials"):
        direct({"X": UNIT}).add_trials({"X": [10, 30, 50], "Y": [1, 2, 3]}, scope="X")


def test_equal_outcomes_promise_nothing():
    study = direct(dict.fromkeys("AB", UNIT))
    study.add_trials({"A": [0.5] * 9, "B": [0.5] * 9, "Y": [7.0] * 9}, scope="A, B")
    with pytest.warns(pc.CausalWarning, match="'Y' was 7.0 in all 9 trials"):
        best = study.recommend()
    assert best.act() == {"A": 0.5, "B": 0.5}
    assert best.value.stderr == study.predict({"A": 1, "B": 1}).stderr == math.inf
    assert best.remaining.mean == math.inf


def test_the_gain_over_an_independent_twin_is_its_expected_improvement():
    draws = gains(np.zeros(2), [Belief(1.0, np.zeros(2), np.eye(2))], np.random.default_rng(0))
    assert len(draws) == DRAWS
    # The deviations are widened a little.
    assert 1 <= draws.mean() * math.sqrt(math.pi) < 1.5


def test_what_remains_falls_with_trials_and_is_fixed_at_the_recommendation(tmp_path):
    def wave(rng, X):
        return math.sin(5 * X) + 0.05 * rng.normal()

    study, twin = (drive(direct({"X": UNIT}), 5, wave) for _ in range(2))
    early = study.recommend()
    late = drive(study, 25, wave).recommend()
    assert early.remaining == twin.recommend().remaining
    assert late.remaining.mean < min(0.05, early.remaining.mean / 2)
    assert 1 - math.sin(5 * late.act()["X"]) < late.remaining.interval()[1]
    late.save(tmp_path / "policy.json")
    assert pc.Recommendation.load(tmp_path / "policy.json").remaining == late.remaining
    assert pickle.loads(pickle.dumps(study.recommend())).remaining == late.remaining


@pytest.mark.parametrize("has_mediator", [False, True])
def test_optimize_stops_within_its_tolerance(has_mediator):
    def model():
        x = pyro.sample("X", dist.Uniform(0.0, 1.0))
        x = pyro.sample("M", dist.Normal(x, 0.01)) if has_mediator else x
        pyro.sample("Y", dist.Normal((5 * x).sin(), 0.05))

    problem = pc.Problem(pc.SCM(model), "Y", {"X": UNIT}, "maximize", [])
    study = pc.optimize(problem, 80, progress=False, seed=0, tolerance=0.05)
    assert len(study.to_dataframe()) < 50
    assert math.sin(5 * study.recommend().act()["X"]) > 0.95
    with pytest.raises(pc.CausalError, match="tolerance must be a positive number"):
        pc.optimize(problem, 80, tolerance=0)
