"""What "auto" learns from the variables of its trials, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import pyro_causal as pc
from pyro_causal.mechanisms.mechanism import Dataset, Mechanism
from pyro_causal.methods.auto import InformedCoCa
from pyro_causal.models import ecoli_b1583
from pyro_causal.search.mixture import mixed, weights_of
from pyro_causal.study.view import view_of

CHAIN, SET_X = [("X", "M"), ("M", "Y")], pc.Scope({"X": []})


def told(edges, method="auto", **columns):
    problem = pc.Problem(pc.CausalGraph(edges), "Y", {"X": pc.Real(-1, 1)}, "maximize", [])
    study = pc.Study(problem, method, 0, repair=False)
    study.add_trials(pd.DataFrame(columns), scope=SET_X)
    return study


def test_a_mediators_noise_is_averaged_over():
    rng, x = np.random.default_rng(0), np.random.default_rng(1).uniform(-1, 1, 60)
    m = 2 * x + 0.5 * rng.normal(size=60)
    best = told(CHAIN, X=x, M=m, Y=-((m - 1) ** 2)).recommend()
    level = best.act()["X"]
    assert level == pytest.approx(0.5, abs=0.15)
    low, high = best.value.interval(0.95)
    assert low < -((2 * level - 1) ** 2) - 0.25 < high < 0


def test_weather_that_is_seen_afterwards_is_explained_away():
    rng = np.random.default_rng(0)
    x, rain = rng.uniform(-1, 1, 25), rng.normal(size=25)
    y = -((x - 0.3) ** 2) + 5 * rain + 0.01 * rng.normal(size=25)
    best = told([("X", "Y"), ("Rain", "Y")], X=x, Rain=rain, Y=y).recommend()
    assert best.act()["X"] == pytest.approx(0.3, abs=0.03)
    # The mean rain is known only as well as 25 days show it.
    assert best.value.stderr == pytest.approx(5 * rain.std() / 25**0.5, rel=0.4)


@pytest.mark.parametrize("levels", [(0, 1), ("dry", "wet")])
def test_a_discrete_mediator_is_summed_over(levels):
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, 200)
    is_high = rng.random(200) < expit(3 * x)
    study = told(CHAIN, X=x, M=[levels[int(i)] for i in is_high], Y=10.0 * is_high)
    for level in (-0.8, 0.0, 0.8):
        found = study.predict({"X": level})
        assert abs(found.mean - 10 * expit(3 * level)) < 2.5 * found.stderr < 2.5


def test_a_mediator_may_have_shown_only_one_label():
    study = told(CHAIN, X=[-0.8, -0.4, 0, 0.4, 0.8], M=["dry"] * 5, Y=[1, 2, 3, 2, 1.5])
    low, high = study.recommend().value.interval(0.95)
    assert low < 2.5 < high


@pytest.mark.parametrize("gap", [np.nan, np.inf, 1e300])
@pytest.mark.filterwarnings("ignore:.*no value for")
@pytest.mark.filterwarnings("ignore:.*far from what the other trials show")
def test_one_bad_reading_of_a_mediator_does_not_lose_the_others(gap):
    x, noise = np.random.default_rng(0).uniform(-1, 1, (2, 25))
    study, m = told(CHAIN, X=[0.0], M=[0.0], Y=[0.0]), x + 0.5 * noise
    study.add_trial(SET_X, {"X": 0.1, "M": gap, "Y": 0.1})
    study.add_trials(pd.DataFrame({"X": x, "M": m, "Y": m}), scope=SET_X)
    found = study.predict({"X": 0.5})
    assert abs(found.mean - 0.5) < 2.5 * found.stderr < 1
    assert gap == 1e300 or view_of(study).own_weight(SET_X) < 0.9


@pytest.mark.parametrize("method", ["auto", InformedCoCa()])
def test_rare_large_losses_are_not_taken_for_dips_in_a_known_curve(method):
    x, noise = np.linspace(-1, 1, 25), np.random.default_rng(0).normal(size=25)
    order, fails = np.random.default_rng(0).permutation(25), np.isin(range(25), [5, 14, 19])
    table = pd.DataFrame({"X": x, "M": 1 * fails, "Y": x - 20 * fails + 0.05 * noise})
    value = told([*CHAIN, ("X", "Y")], method, **table.iloc[order]).recommend().value
    # A unit loses 20 about one time in eight, so 25 of them show the mean to about 1.3.
    assert value.stderr > 0.7


def test_a_badly_measured_mediator_loses_its_weight():
    rng = np.random.default_rng(0)
    x, noise = rng.uniform(-1, 1, 50), rng.normal(size=(2, 50))
    y = np.sin(4 * x) + 0.05 * noise[0]
    exact, blurred = (told(CHAIN, X=x, M=x + size * noise[1], Y=y) for size in (0, 1))
    assert view_of(blurred).own_weight(SET_X) == 1
    for study in (exact, blurred):
        assert study.recommend().act()["X"] == pytest.approx(np.pi / 8, abs=0.06)


def test_an_early_stage_gets_credit_through_a_stage_that_does_not_know_it():
    scope = pc.Scope({"X": ["C"], "Z": ["M"]})
    graph = pc.CausalGraph([("C", "M"), ("X", "M"), ("M", "Y"), ("Z", "Y")])
    problem = pc.Problem(graph, "Y", dict.fromkeys("XZ", pc.Real(-1, 1)), "maximize")
    c, x, z, noise = np.random.default_rng(0).uniform(-1, 1, (4, 100))
    m = c + x + 0.1 * noise
    table = pd.DataFrame({"C": c, "X": x, "M": m, "Z": z, "Y": -((m - 0.3) ** 2) - (z - m) ** 2})
    study = pc.Study(problem, InformedCoCa(scopes=[scope]), 0, table[5:])
    study.add_trials(table[:5], scope=scope)
    chosen = study.recommend().act({"C": -0.4, "M": 0.5})
    assert chosen == pytest.approx({"X": 0.7, "Z": 0.5}, abs=0.1)


def test_a_few_precise_trials_find_the_best_of_many_sets_without_observations():
    study = pc.optimize(ecoli_b1583.problem, 20, 100_000, progress=False, seed=1, budget=40)
    levels = study.recommend().act()
    assert ecoli_b1583.scm.expectation("b1583", levels, seed=0).mean < ecoli_b1583.optimum + 0.1


def test_the_noise_is_that_of_all_rows_though_few_tune_the_curve():
    x, noise = np.random.default_rng(0).normal(size=(2, 2000))
    (curve,) = Mechanism.of_number(Dataset.of_units(x[:, None], np.sin(x) + 0.3 * noise)).curves
    assert curve.noise == pytest.approx(0.3 * noise.std(), rel=0.02)


@pytest.mark.parametrize(
    ("own_error", "network_error", "has_advantage", "weight"),
    [(1, 0, False, 1), (0, 1, True, 0), (0, 0, False, 0), (0, 0, True, expit(1))],
)
def test_forecasts_decide_the_weights_and_an_advantage_breaks_ties(
    own_error, network_error, has_advantage, weight
):
    truth, noise, error = np.random.default_rng(0).normal(size=(3, 50))
    own = np.column_stack([truth + own_error * error, np.full(50, 0.1)])
    network = np.column_stack([truth + network_error * error, np.full(50, 0.1), np.zeros(50)])
    found = weights_of(own, [network], [has_advantage], truth + 0.3 * noise, np.ones(50))
    assert found == pytest.approx([1 - weight, weight])


def test_models_that_disagree_are_unsure_together():
    moments = [np.array([0.0, 1.0]), np.array([4.0, 1.0])]
    assert mixed(np.array([0.25, 0.75]), moments) == pytest.approx([3, 2])
