"""CBO, GC-CBO and auto, given observations."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.spatial import ConvexHull

import pyro_causal as pc
from benchmarks import coupling, informed_policies, within_cost
from pyro_causal.acquisition.space import ActionSpace
from pyro_causal.methods import CBO, GCCBO
from pyro_causal.models import ecoli_b1583, linear_chain, synthetic_a, toy
from pyro_causal.search.joint.hull import share_covered

CHAIN = pd.DataFrame(linear_chain.scm.sample(60, seed=0))
JOINT = ["auto", "cbo", "gc-cbo"]


def chain_outcome(actions):
    x = actions.get("X", 0.0)
    z = actions.get("Z", 0.8 * x)
    return {"X": x, "Z": z, "Y": -1.3 * z}


@pytest.mark.parametrize(
    ("name", "method", "regret"),
    [
        ("toy", "auto", 0.002),
        ("toy", "cbo", 0.01),
        ("toy", "gc-cbo", 0.01),
        ("synthetic_a", "auto", 0.08),
        ("psa", "auto", 0.005),
        ("ecoli_b1583", "auto", 0.01),
    ],
)
def test_the_papers_optima_are_reached_within_their_costs(name, method, regret):
    assert within_cost.run(name, method, 30_000, seed=0)["regret"] < regret


@pytest.mark.parametrize("kind", ["mirrored", "shuffled"])
def test_trials_overrule_wrong_observations(kind):
    assert within_cost.run("toy", f"auto-{kind}", 30_000, seed=0)["regret"] < 0.01


def test_the_nearest_set_is_not_given_up_because_its_ends_look_alike():
    assert within_cost.run("synthetic_b", "auto", 30_000, seed=3)["regret"] < 0.05


def test_a_policy_is_learned_sooner_from_right_observations_and_as_well_from_wrong_ones():
    none, right, wrong = (
        informed_policies.run("dosing", kind, 0, 60) for kind in (None, "right", "mirrored")
    )
    assert right["regret"] < none["regret"] / 2
    assert wrong["last 20"] < none["last 20"] + 0.2


def test_trials_of_one_scope_inform_another():
    # The observations have one value of X2, so only the other scope's trials show its effect.
    rng = np.random.default_rng(0)
    graph = pc.CausalGraph([("X1", "X2"), ("X2", "Y"), ("C", "Y")])
    actions = dict.fromkeys(["X1", "X2"], pc.Real(-1, 1))
    problem = pc.Problem(graph, "Y", actions, "maximize", ["C"], narrow=["X2"])
    c = rng.uniform(-1, 1, 20)
    table = {"X1": 0 * c, "X2": 0 * c, "C": c, "Y": -(c**2) + 0.05 * rng.normal(size=20)}
    study = pc.Study(problem, seed=0, observations=table)
    for x1, c in rng.uniform(-1, 1, (80, 2)):
        y = -((x1 - c) ** 2) + 0.05 * rng.normal()
        study.add_trial({"X1": ["C"]}, {"X1": x1, "X2": x1, "C": c, "Y": y})
    for x2, c in [(0.9, 0.5), (-0.9, -0.2), (0.1, 0.9)]:
        study.add_trial({"X2": ["C"]}, {"X2": x2, "C": c, "Y": -((x2 - c) ** 2)})
    means = [study.predict({"X2": x2}, {"C": -0.7}).mean for x2 in (-0.7, 0.3)]
    assert means == pytest.approx([0, -1], abs=0.15)


def test_on_the_funnel_the_coupled_kernel_predicts_untried_sets():
    coupled, apart = (
        coupling.held_out_errors("funnel_linear", m, 0) for m in ("gc-cbo, linear", "cbo")
    )
    assert apart[48] == pytest.approx(apart[3], rel=0.01)
    assert coupled[48] < apart[48] / 3


def test_exploration_sets():
    problem = pc.Problem(synthetic_a.scm.graph, "Y", synthetic_a.problem.actions, "minimize")
    found = {
        kind: {"".join(scope) for scope in pc.Study(problem, CBO(sets=kind)).scopes}
        for kind in ("mis", "pomis")
    }
    assert found["mis"] == {"", "B", "D", "E", "BD", "BE", "DE"}
    assert found["pomis"] == found["mis"] - {"BE"}


def test_all_218_sets_can_be_searched():
    names = list(ecoli_b1583.problem.actions)
    sets = [s for size in range(1, 6) for s in itertools.combinations(names, size)]
    observations = ecoli_b1583.scm.sample(20_000, seed=0)
    method = GCCBO(sets=sets, mechanisms="linear", observe=0)
    study = pc.Study(ecoli_b1583.problem, method, 0, observations)
    assert len(study.scopes) == 218
    assert {"lacY", "eutG", "fixC", "cspG"} < study.ask().act().keys()


def test_the_share_of_the_domain_in_the_convex_hull():
    points = np.random.default_rng(0).uniform([0, -1], [3, 1], (12, 2))
    space = ActionSpace({"A": pc.Real(0, 4), "B": pc.Real(-1, 1)})
    found = share_covered(space, {"A": points[:, 0].tolist(), "B": points[:, 1].tolist()})
    assert found == pytest.approx(ConvexHull(points).volume / 8, abs=0.04)


def test_cbo_observes_as_often_as_its_rule_says_and_stops_at_its_limit():
    # The hull is half of the domain, and 40 of 50 rows are there.
    table = {"X": np.linspace(0, 1, 40), "Y": np.sin(np.arange(40))}
    problem = pc.Problem(pc.CausalGraph([("X", "Y")]), "Y", {"X": pc.Real(0, 2)}, "maximize")
    method = CBO(most_observations=50)
    first = [not pc.Study(problem, method, seed, table).ask().scope for seed in range(60)]
    assert np.mean(first) == pytest.approx(0.5 * 40 / 50, abs=0.15)
    study = pc.Study(problem, method, 0, table)
    for _ in range(40):
        trial = study.ask()
        study.tell(trial, {"X": 0.5, "Y": 0.0} | trial.act())
    assert (study.to_dataframe()["scope"] == "<observe only>").sum() == 10
    assert study.spent == 30


def test_an_observing_trial_is_one_unit_even_when_others_are_means():
    observations = toy.scm.sample(50, seed=0)
    options = {"method": GCCBO(observe=1.0), "observations": observations, "seed": 0}
    study = pc.optimize(toy.problem, 12, samples=10_000, progress=False, **options)
    assert study.to_dataframe()["X"].std() > 0.4


@pytest.mark.parametrize("method", [*JOINT, "bo"])
def test_earlier_trials_are_a_free_warm_start(method):
    study = pc.Study(linear_chain.problem, method, 0, CHAIN, budget=5)
    for z in np.linspace(-2, 2, 7):
        actions = {"X": -z, "Z": z} if method == "bo" else {"Z": z}
        study.add_trial(list(actions), chain_outcome(actions), samples=1000)
    best = study.recommend()
    assert (best.act()["Z"], study.spent) == (2, 0)
    assert best.value.mean == pytest.approx(-2.6, abs=0.1)


@pytest.mark.parametrize("method", JOINT)
def test_suggestions_do_not_depend_on_what_was_looked_at_in_between(method):
    def suggestions(is_curious):
        study = pc.Study(linear_chain.problem, method, 3, CHAIN)
        for number in range(16):
            trial = study.ask()
            outcome = chain_outcome(trial.act())
            study.tell(trial, outcome | {"Y": outcome["Y"] + np.sin(number)})
            if is_curious and number % 6 == 0:
                study.recommend(), study.diagnostics(), study.predict({"X": 1})
        return study.to_dataframe()

    pd.testing.assert_frame_equal(suggestions(False), suggestions(True), check_exact=True)


@pytest.mark.parametrize("method", JOINT)
def test_pending_trials_differ(method):
    study = pc.Study(toy.problem, method, 1, toy.scm.sample(50, seed=0))
    levels = sorted(a["Z"] for trial in [study.ask() for _ in range(6)] if (a := trial.act()))
    assert np.diff(levels).min() > 0.03 * 25


@pytest.mark.parametrize("method", JOINT)
def test_constant_columns_and_a_constant_target_do_not_stop_a_study(method):
    study = pc.Study(linear_chain.problem, method, 0, dict.fromkeys("XZY", [1.0] * 10))
    for _ in range(8):
        trial = study.ask()
        study.tell(trial, {"X": 1.0, "Z": 1.0, "Y": 1.0} | trial.act())
    with pytest.warns(pc.CausalWarning, match="'Y' was 1.0 in all"):
        assert study.recommend().value.mean == pytest.approx(1.0, abs=1e-3)


def test_a_failing_region_is_avoided_whatever_the_prior_says():
    study, failures = pc.Study(linear_chain.problem, seed=0, observations=CHAIN), 0
    for _ in range(30):
        trial = study.ask()
        outcome = chain_outcome(trial.act())
        failures += outcome["Z"] > 1
        study.fail(trial) if outcome["Z"] > 1 else study.tell(trial, outcome, samples=1000)
    assert failures < 20
    assert 0 < chain_outcome(study.recommend().act())["Z"] < 1.2


def test_observations_may_be_a_file(tmp_path):
    CHAIN.astype(float).to_csv(tmp_path / "seen.csv", index=False)
    studies = [
        pc.Study(linear_chain.problem, seed=0, observations=o)
        for o in (CHAIN, tmp_path / "seen.csv")
    ]
    assert studies[0].predict({"X": 1}) == studies[1].predict({"X": 1})


@pytest.mark.parametrize(
    ("observations", "message"),
    [
        (CHAIN.drop(columns="X"), "do not match the problem. The column 'X' is missing"),
        (CHAIN.rename(columns={"Z": "z"}), "Rename 'z'"),
        (CHAIN.assign(Z="high"), "'Z' holds text, such as 'high'"),
        (CHAIN.assign(Y=CHAIN.Y.where(CHAIN.index == 7)), "'Y' has missing values in 59 of 60"),
        (CHAIN[:2], "Too few rows"),
        ([1, 2, 3], "must be a pandas DataFrame"),
        ("nowhere.csv", "nowhere.csv"),
    ],
)
def test_observations_that_do_not_match(observations, message):
    with pytest.raises(pc.CausalError, match=message):
        pc.Study(linear_chain.problem, observations=observations)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: "gc-cbo", "GC-CBO builds its kernel from observations"),
        (lambda: CBO(sets="all"), "sets must be 'pomis', 'mis'"),
        (lambda: CBO(sets=[["x"]]), "Unknown action 'x'. Did you mean 'X'"),
        (lambda: CBO(most_observations=-1), "most_observations must be"),
        (lambda: GCCBO(observe=2), "observe must be a number from 0 to 1"),
        (lambda: GCCBO(mechanisms="neural"), "Unknown kind of mechanisms"),
    ],
)
def test_bad_methods(make, message):
    with pytest.raises(pc.CausalError, match=message):
        pc.Study(linear_chain.problem, make())


def test_observations_show_that_a_domain_is_narrow():
    problem = pc.Problem(toy.scm.graph, "Y", {"X": pc.Real(-5, 5), "Z": pc.Real(9, 10)}, "minimize")
    with pytest.warns(pc.CausalWarning, match="of 60 observations, 'Z' is well outside"):
        pc.Study(problem, observations=CHAIN)
