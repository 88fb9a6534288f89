import numpy as np
import pytest

import pyro_causal as pc
from pyro_causal.methods import CoCa
from tests.study.systems import cosine, direct, drive, two_scopes, uniform_context


def test_mixed_actions_and_contexts():
    def outcome(rng, Rate, Count, Tool, Site, Load):
        wanted = {"north": "saw", "south": "axe"}[Site]
        return (Tool == wanted) - (np.log10(Rate) + 2) ** 2 / 4 - (Count - Load / 1000) ** 2 / 25

    def context(rng):
        return {"Site": rng.choice(["north", "south"]), "Load": rng.uniform(1000, 9000)}

    tools = pc.Categorical(["axe", "drill", "saw"])
    actions = {"Rate": pc.Real(1e-4, 1, log=True), "Count": pc.Integer(0, 10), "Tool": tools}
    study = drive(direct(actions, ["Site", "Load"]), 100, outcome, context)
    table = study.to_dataframe()
    assert table["Rate"].between(1e-4, 1).all()
    assert set(table["Count"]) <= set(range(11))
    best = study.recommend()
    for site, tool, load in [("north", "saw", 3000), ("south", "axe", 7000)]:
        chosen = best.act({"Site": site, "Load": load})
        assert {name: type(v) for name, v in chosen.items()} == {
            "Rate": float,
            "Count": int,
            "Tool": str,
        }
        assert (chosen["Tool"], chosen["Count"]) == (tool, pytest.approx(load / 1000, abs=1))
        assert np.log10(chosen["Rate"]) == pytest.approx(-2, abs=0.3)
    with pytest.warns(pc.CausalWarning, match="Its answer is a guess|The answer is a guess"):
        assert best.act({"Site": "never seen", "Load": 1e9})["Tool"] in tools.choices


@pytest.mark.parametrize("domain", [pc.Integer(0, 7), pc.Categorical(range(8))])
@pytest.mark.filterwarnings("ignore:.*far from what the other trials show")
def test_discrete_suggestions_do_not_repeat_for_ever(domain):
    # A slope leads away from the best value, which no smooth model would suspect.
    study = drive(direct({"X": domain}), 50, lambda rng, X: 20.0 if X == 1 else float(X))
    assert set(study.to_dataframe()["X"]) == set(range(8))
    assert study.recommend().act() == {"X": 1}


def test_fifty_identical_inputs():
    study = direct({"X": pc.Real(0, 1)}, ["C"])
    for noise in np.random.default_rng(0).normal(size=50):
        study.tell(study.ask(), {"C": 3.0, "X": 0.5, "Y": noise})
    assert 0 <= study.ask().act({"C": 3.0})["X"] <= 1
    assert abs(study.recommend().value.mean) < 0.5


@pytest.mark.parametrize("method", ["auto", "coca", "random"])
def test_a_constant_target(method):
    study = drive(two_scopes(method=method), 40, lambda rng, **_: 7.0, uniform_context)
    with pytest.warns(pc.CausalWarning, match="'Y' was 7.0 in all 40 trials"):
        assert study.recommend().value == pc.Estimate(7.0, np.inf)
    assert study.to_dataframe()["scope"].value_counts().min() >= 10


def test_an_enormous_outlier_does_not_stop_a_study():
    study = drive(two_scopes(), 10, cosine, uniform_context)
    with pytest.warns(pc.CausalWarning, match="In trial 10, 'Y' is -1e"):
        drive(study, 1, lambda rng, **_: -1e300, uniform_context)
    drive(study, 20, cosine, uniform_context)
    assert (study.to_dataframe()["state"] == "complete").all()
    with pytest.warns(pc.CausalWarning, match="In trial 10"):
        assert abs(study.recommend().value.mean) < 2


def test_the_search_leaves_a_region_that_always_fails():
    study = direct({"X": pc.Real(0, 1)})
    for _ in range(50):
        trial = study.ask()
        x = trial.act()["X"]
        study.fail(trial) if x > 0.7 else study.tell(trial, {"Y": x})
    # The optimum is at the region's very edge, so some failures there are the price of finding it.
    tried = study.to_dataframe()["X"]
    assert (tried > 0.75).sum() <= 5
    assert (tried > 0.7).sum() < 20
    assert study.recommend().act()["X"] == pytest.approx(0.7, abs=0.01)


@pytest.mark.parametrize("method", ["auto", "coca"])
def test_a_scope_that_always_fails_gets_few_trials(method):
    study = two_scopes(method=method)
    for _ in range(60):
        trial = study.ask()
        chosen = trial.act({"C": 0.0})
        study.fail(trial) if "X1" in chosen else study.tell(trial, {"Y": -(chosen["X2"] ** 2)})
    assert (study.to_dataframe()["state"] == "failed").sum() <= 12


def test_doing_nothing_can_be_best():
    graph = pc.CausalGraph([("X", "Y")], [("X", "Y")])
    study = pc.Study(pc.Problem(graph, "Y", {"X": pc.Real(-1, 1)}, "minimize"), seed=0)

    def outcome(rng, X=None):
        hidden = rng.uniform(-1, 1)
        return (0 if X is None else (X - hidden) ** 2) + 0.1 * rng.normal()

    table = drive(study, 100, outcome).to_dataframe()
    best = study.recommend()
    alone = table.loc[table["scope"] == "<observe only>", "Y"]
    assert (best.scope, best.act({"X": 1})) == (pc.Scope({}), {})
    assert len(alone) > 50
    assert best.value.mean == pytest.approx(alone.mean(), abs=0.002)
    assert 0.9 * alone.sem() < best.value.stderr < 1.6 * alone.sem()


@pytest.mark.filterwarnings("ignore:.*far from what the other trials show")
def test_an_early_action_is_credited_with_what_a_later_one_makes_of_it():
    # A bold start is worth 1 once Steer is matched to the State that it causes, but far less
    # than a safe start's 0 while Steer is still being learned.
    edges = [("Start", "State"), ("State", "Y"), ("Steer", "Y"), ("Start", "Y")]
    actions = {"Start": pc.Categorical(["safe", "bold"]), "Steer": pc.Real(-1, 1)}
    study = pc.Study(pc.Problem(pc.CausalGraph(edges), "Y", actions, "maximize"), seed=0)
    assert study.scopes == [pc.Scope({"Start": [], "Steer": ["State"]})]
    rng = np.random.default_rng(0)
    for _ in range(70):
        trial = study.ask()
        first = trial.act({})
        assert list(first) == ["Start"]
        bold = first["Start"] == "bold"
        state = rng.uniform(-1, 1) * (1 if bold else 0.3)
        both = trial.act({"State": state})
        assert both["Start"] == first["Start"]
        study.tell(trial, {"Y": bold * (1 - 6 * (both["Steer"] - state) ** 2)})
    best = study.recommend()
    assert best.act({"State": 0.5}) == {"Start": "bold", "Steer": pytest.approx(0.5, abs=0.1)}
    assert best.value.mean == pytest.approx(1, abs=0.1)


def test_an_action_never_depends_on_a_variable_outside_its_contexts():
    def trained():
        actions = {"A": pc.Real(-1, 1), "B": pc.Real(-1, 1)}
        study = direct(actions, ["P", "Q"], method=CoCa(scopes=[{"A": ["P"], "B": ["Q"]}]))
        return drive(
            study,
            120,
            lambda rng, P, Q, A, B: -((A - P) ** 2) - (B + Q) ** 2,
            lambda rng: {"P": rng.uniform(-1, 1), "Q": rng.uniform(-1, 1)},
        )

    study, twin = trained(), trained()
    assert study.ask().act({"P": 0.9, "Q": 0.3})["B"] == twin.ask().act({"P": -0.9, "Q": 0.3})["B"]
    best = study.recommend()
    assert best.act({"Q": 0.5}) == {"B": best.act({"P": 1, "Q": 0.5})["B"]}
    # The best constant has a mean squared error of 0.27 here.
    grid = np.linspace(-0.8, 0.8, 9)
    assert np.mean([(best.act({"P": p})["A"] - p) ** 2 for p in grid]) < 0.1
    assert np.mean([(best.act({"Q": q})["B"] + q) ** 2 for q in grid]) < 0.1


def test_an_action_may_be_the_context_of_another():
    actions = {"A": pc.Real(-1, 1), "B": pc.Real(-1, 1)}
    study = direct(actions, method=CoCa(scopes=[{"A": [], "B": ["A"]}]))
    drive(study, 40, lambda rng, A, B: -((A - 0.5) ** 2) - (A - B) ** 2)
    assert study.recommend().act() == pytest.approx({"A": 0.5, "B": 0.5}, abs=0.1)


def test_intervals_cover_the_true_value_of_the_policy():
    covered = 0
    contexts = np.linspace(-0.95, 0.95, 20)
    for seed in range(20):
        rng, study = np.random.default_rng(seed), direct({"X": pc.Real(-1, 1)}, ["C"], seed=seed)
        for c in rng.uniform(-1, 1, 40):
            trial = study.ask()
            study.tell(trial, {"Y": c - (trial.act({"C": c})["X"] - c) ** 2 + 0.3 * rng.normal()})
        best = study.recommend()
        low, high = best.value.interval(0.95)
        covered += low < -np.mean([(best.act({"C": c})["X"] - c) ** 2 for c in contexts]) < high
        assert high - low < 0.8
    assert covered >= 17


@pytest.mark.parametrize("domain", [pc.Integer(0, 5), pc.Categorical(range(6))])
def test_discrete_values_that_fail_are_given_up(domain):
    study = direct({"X": domain})
    for _ in range(60):
        trial = study.ask()
        x = trial.act()["X"]
        study.fail(trial) if x >= 4 else study.tell(trial, {"Y": x})
    assert (study.to_dataframe()["state"] == "failed").sum() <= 8
    assert study.recommend().act() == {"X": 3}


@pytest.mark.filterwarnings("ignore:.*far from what the other trials show")
def test_failures_that_the_context_causes_do_not_bend_the_policy():
    study = direct({"X": pc.Real(0, 1)}, ["C"])
    for c in np.random.default_rng(0).random(100):
        trial = study.ask()
        x = trial.act({"C": c})["X"]
        study.fail(trial) if c > 0.8 else study.tell(trial, {"Y": -((x - c) ** 2)})
    assert study.recommend().act({"C": 0.77})["X"] == pytest.approx(0.77, abs=0.03)


def test_pending_discrete_suggestions_differ():
    study = drive(direct({"X": pc.Integer(0, 20)}), 8, lambda rng, X: -((X - 7) ** 2))
    assert len({study.ask().act()["X"] for _ in range(6)}) == 6


@pytest.mark.parametrize("seed", range(2))
def test_a_first_action_is_not_dropped_for_an_unlucky_start(seed):
    edges = [("A", "Z"), ("A", "Y"), ("Z", "Y"), ("B", "Y")]
    actions = {"A": pc.Categorical(["a", "b", "c"]), "B": pc.Real(-5, 5)}
    study = pc.Study(pc.Problem(pc.CausalGraph(edges), "Y", actions, "maximize"), seed=seed)
    rng = np.random.default_rng(seed)
    for _ in range(100):
        trial = study.ask()
        shift, gain = {"a": (0, 0), "b": (1, 2), "c": (-1, 1)}[trial.act()["A"]]
        z = shift + rng.normal()
        study.tell(trial, {"Y": gain - (trial.act({"Z": z})["B"] - z) ** 2 + 0.1 * rng.normal()})
    assert study.recommend().act()["A"] == "b"


@pytest.mark.filterwarnings("ignore:.*outside its domain")
@pytest.mark.filterwarnings("ignore:.*far from what the other trials show")
def test_an_applied_value_far_outside_the_domain_does_not_stop_a_study():
    study = drive(direct({"X": pc.Real(0, 1)}), 6, lambda rng, X: X)
    study.tell(study.ask(), {"X": 1e200, "Y": 0.0})
    assert drive(study, 6, lambda rng, X: X).recommend().act()["X"] > 0.9
