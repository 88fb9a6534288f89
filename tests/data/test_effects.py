import itertools
import math
import random

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit

import pyro_causal as pc
from benchmarks.estimation import BACK_DOOR, CASES, FRONT_DOOR, coverage, errors_and_stderrs
from pyro_causal.models import psa
from tests.graph.exact_solver import random_graph

ROWS = 4000


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def estimate(graph, do, **columns):
    return pc.estimate_effect(graph, pd.DataFrame(columns), "Y", do, seed=0)


def assert_finds(found, truth, within):
    assert abs(found.mean - truth) < 3.5 * found.stderr
    assert found.stderr < within


@pytest.mark.parametrize("name", CASES)
def test_closed_forms(name):
    case = CASES[name]
    found = case.estimate(case.data(ROWS, seed=0))
    assert_finds(found, case.truth, within=0.1)
    assert found.name == "Y"


@pytest.mark.parametrize("name", ["linear_back_door", "linear_front_door", "binary_front_door"])
def test_intervals_cover_the_truth_without_being_wide(name):
    errors, stderrs = errors_and_stderrs(CASES[name], rows=300, data_sets=60)
    assert coverage(errors, stderrs) >= 0.88
    assert 0.8 < stderrs.mean() / errors.std() < 1.25


def test_a_linear_truth_costs_little_more_than_least_squares(rng):
    z = rng.normal(size=(4, ROWS))
    x = rng.normal(z.sum(axis=0) / 2)
    y = rng.normal(2 * x + z.sum(axis=0))
    covariates = {f"Z{i}": values for i, values in enumerate(z)}
    graph = pc.CausalGraph([("X", "Y"), *itertools.product(covariates, "XY")])
    found = estimate(graph, {"X": 2}, X=x, Y=y, **covariates)
    # Four parts from the covariates' mean, and 1 + 2² from the regression.
    assert found.stderr == pytest.approx(math.sqrt(9 / ROWS), rel=0.1)
    assert_finds(found, 4, within=0.06)


def test_without_noise_the_error_is_that_of_the_covariates(rng):
    z = rng.normal(size=ROWS)
    x = rng.normal(z)
    found = estimate(BACK_DOOR, {"X": 1}, Z=z, X=x, Y=x + 3 * z)
    assert found.mean == pytest.approx(1 + 3 * z.mean(), abs=1e-6)
    assert found.stderr == pytest.approx(3 * z.std() / math.sqrt(ROWS), rel=1e-3)


def test_discrete_adjustment_is_the_formula_on_frequencies(rng):
    z = rng.integers(3, size=ROWS)
    x = rng.random(ROWS) < 0.2 + 0.3 * z
    y = rng.random(ROWS) < 0.2 + 0.5 * x * (z == 1)
    by_hand = sum(np.mean(z == k) * y[x & (z == k)].mean() for k in range(3))
    found = estimate(BACK_DOOR, {"X": np.True_}, Z=z, X=x, Y=y)
    assert found.mean == pytest.approx(by_hand, abs=1e-4)


def test_effects_that_adjustment_cannot_reach_in_random_linear_models():
    scores = []
    for seed in itertools.count():
        rng = np.random.default_rng(seed)
        nodes, edges, confounded = random_graph(rng, 6, 0.5, 0.25)
        graph, do = pc.CausalGraph(edges, confounded, nodes), {"V1": 0.5, "V3": -0.5}
        try:
            pc.identify(graph, do, "V5")
        except pc.NotIdentifiable:
            continue
        if pc.adjustment_sets(graph, do, "V5"):
            continue
        hidden = {pair: rng.normal(size=1000) for pair in confounded}
        columns, means = {}, {}
        for name in nodes:
            slopes = {a: rng.uniform(0.3, 0.8) for a, b in edges if b == name}
            noise = rng.normal(size=1000) + sum(u for pair, u in hidden.items() if name in pair)
            columns[name] = noise + sum(slope * columns[a] for a, slope in slopes.items())
            means[name] = do.get(name, sum(slope * means[a] for a, slope in slopes.items()))
        found = pc.estimate_effect(graph, pd.DataFrame(columns), "V5", do, seed=0)
        scores.append((found.mean - means["V5"]) / found.stderr)
        if len(scores) == 20:
            break
    assert 0.6 < np.sqrt(np.mean(np.square(scores))) < 1.4


def test_a_second_treatment_that_responds_to_the_first(rng):
    edges = [("A", "L"), ("L", "B"), ("A", "Y"), ("B", "Y"), ("L", "Y")]
    u, a = rng.normal(size=(2, ROWS))
    level = rng.normal(a + u)
    b = rng.normal(0.5 * level)
    y = rng.normal(a + b * level + u)
    graph = pc.CausalGraph(edges, [("L", "Y")])
    assert_finds(estimate(graph, {"A": 1, "B": 0.5}, A=a, L=level, B=b, Y=y), 1.5, within=0.08)


def test_a_front_door_with_a_covariate_and_a_mediator_of_text(rng):
    u, c = rng.normal(size=(2, ROWS))
    x = rng.binomial(1, expit(u + c))
    m = rng.binomial(2, expit(2 * x - 2 + c))
    y = rng.normal(np.array([0, 3, 1])[m] + c + u)
    graph = pc.CausalGraph([*FRONT_DOOR.edges, *itertools.product("C", "XMY")], [("X", "Y")])
    chance = expit(rng.normal(size=10**6))
    truth = np.mean(6 * chance * (1 - chance) + chance**2)
    found = estimate(graph, {"X": 1}, C=c, X=x, M=np.array(["lo", "mid", "hi"])[m], Y=y)
    assert_finds(found, truth, within=0.06)


def test_a_treatment_of_text_takes_a_label(rng):
    z = rng.normal(size=ROWS)
    x = rng.binomial(2, expit(z))
    columns = {"Z": z, "X": np.array(list("bca"))[x], "Y": rng.normal((x == 1) * (2 + z**2) + z)}
    assert_finds(estimate(BACK_DOOR, {"X": "c"}, **columns), 3, within=0.06)
    assert_finds(estimate(BACK_DOOR, {"X": "a"}, **columns), 0, within=0.06)
    with pytest.raises(pc.CausalError, match=r"'X' to 'd'.*'a', 'b', 'c'"):
        estimate(BACK_DOOR, {"X": "d"}, **columns)


def test_a_dose_with_few_values_need_not_act_linearly(rng):
    z = rng.normal(size=ROWS)
    x = rng.binomial(4, expit(z))
    columns = {"Z": z, "X": x, "Y": rng.normal(2.0 * (x == 2) + z)}
    assert_finds(estimate(BACK_DOOR, {"X": 2}, **columns), 2, within=0.05)
    with pytest.warns(pc.CausalWarning, match=r"'X' = 1\.5 lies outside.*0, 1, 2, 3, 4"):
        estimate(BACK_DOOR, {"X": 1.5}, **columns)


def test_unequal_noise_does_not_pass_for_a_curve(rng):
    errors = []
    for z in rng.normal(size=(30, 2000)):
        x = rng.normal(z)
        y = rng.normal(x + z, 0.2 + z**2)
        errors.append(estimate(BACK_DOOR, {"X": 1}, Z=z, X=x, Y=y).mean - 1)
    assert np.std(errors) < 0.1


def test_a_skewed_confounder(rng):
    z = rng.lognormal(size=ROWS)
    x = rng.normal(np.log(z))
    found = estimate(BACK_DOOR, {"X": 1}, Z=z, X=x, Y=rng.normal(x + 2 * np.log(z)))
    assert_finds(found, 1, within=0.06)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_do_not_matter(unit):
    case = CASES["nonlinear_front_door"]
    data = case.data(500, seed=0)
    plain = case.estimate(data)
    scaled = pc.estimate_effect(case.graph, (data + 100) * unit, "Y", {"X": 101 * unit}, seed=0)
    assert scaled.mean / unit - 100 == pytest.approx(plain.mean, abs=1e-3)
    assert scaled.stderr / unit == pytest.approx(plain.stderr, rel=1e-2)


def test_constant_columns(rng):
    x, constant = rng.normal(size=200), np.ones(200)
    assert_finds(estimate(BACK_DOOR, {"X": 1}, Z=constant, X=x, Y=rng.normal(x)), 1, within=0.15)
    assert estimate(FRONT_DOOR, {"X": 1}, X=x, M=rng.normal(x), Y=constant).mean == pytest.approx(1)


@pytest.mark.parametrize("do", [{}, {"X": 5}])
def test_a_treatment_without_effect_gives_the_plain_mean(rng, do):
    y = rng.normal(size=500)
    found = estimate(pc.CausalGraph([("Y", "X")]), do, Y=y)
    assert found.mean == pytest.approx(y.mean())
    assert found.stderr == pytest.approx(y.std(ddof=1) / math.sqrt(500), rel=0.01)


def test_any_valid_set_of_columns_will_do_and_a_cause_of_the_outcome_helps(rng):
    graph = pc.CausalGraph([("A", "X"), ("A", "B"), ("B", "Y"), ("X", "Y"), ("N", "Y")])
    a, n = rng.normal(size=(2, ROWS))
    b, x = rng.normal(a), rng.normal(a)
    columns = {"X": x, "Y": rng.normal(x + b + 3 * n)}
    through_a, through_b = (estimate(graph, {"X": 2}, **columns, **z) for z in ({"A": a}, {"B": b}))
    assert_finds(through_a, 2, within=0.13)
    assert_finds(through_b, 2, within=0.13)
    assert estimate(graph, {"X": 2}, **columns, B=b, N=n).stderr < 0.7 * through_b.stderr


def test_confounding_is_refused(rng):
    x = rng.normal(size=100)
    with pytest.raises(pc.NotIdentifiable, match="'X' <-> 'Y'"):
        estimate(pc.CausalGraph([("X", "Y")], [("X", "Y")]), {"X": 0}, X=x, Y=x)


def test_a_query_outside_the_data_warns():
    data = CASES["linear_back_door"].data(500, seed=0)
    with pytest.warns(pc.CausalWarning, match="'X' = 9 lies outside the data") as caught:
        pc.estimate_effect(BACK_DOOR, data, "Y", {"X": 9})
    assert caught[0].filename == __file__


def test_a_combination_outside_the_data_warns(rng):
    graph = pc.CausalGraph([("A", "Y"), ("B", "Y")], [("A", "B")])
    a = rng.normal(size=500)
    columns = {"A": a, "B": rng.normal(a, 0.2), "Y": rng.normal(a)}
    assert_finds(estimate(graph, {"A": 1, "B": 1}, **columns), 1, within=0.1)
    with pytest.warns(pc.CausalWarning, match="combination 'A' = 1, 'B' = -1"):
        estimate(graph, {"A": 1, "B": -1}, **columns)


def test_a_group_that_is_never_treated_warns(rng):
    z = rng.integers(3, size=600)
    x = rng.binomial(1, 0.3 * z)
    columns = {"Z": z, "X": x, "Y": rng.normal(x + z)}
    assert_finds(estimate(BACK_DOOR, {"X": 0}, **columns), 1, within=0.1)
    with pytest.warns(pc.CausalWarning, match="'X' = 1 lies outside .* with 'Z' = 0"):
        assert estimate(BACK_DOOR, {"X": 1}, **columns).stderr > 0.5


def test_the_determined_treatments_of_psa_warn():
    data = pd.DataFrame({name: v.numpy() for name, v in psa.scm.sample(1000, seed=0).items()})
    with pytest.warns(pc.CausalWarning, match="'Statin' is a deterministic .* 'Age', 'BMI'"):
        pc.estimate_effect(psa.scm.graph, data, "PSA", {"Statin": data["Statin"].median()})


@pytest.mark.parametrize("rule", [lambda z: 2 * z, np.abs, lambda z: z > 0.3])
def test_other_determined_treatments_warn(rng, rule):
    z = rng.normal(size=1000)
    with pytest.warns(pc.CausalWarning, match="'X' is a deterministic function of 'Z'"):
        estimate(BACK_DOOR, {"X": 1}, Z=z, X=rule(z), Y=rng.normal(z))


def test_a_dose_without_overlap_warns_and_a_rare_treatment_does_not(rng):
    z = rng.normal(size=ROWS)
    x, rare = rng.normal(z, 0.1), rng.binomial(1, expit(z - 4))
    with pytest.warns(pc.CausalWarning, match=r"overlap for 'X' = 1: in 8\d% .* among=\{'Z': \(0"):
        assert_finds(estimate(BACK_DOOR, {"X": 1}, Z=z, X=x, Y=rng.normal(x + z)), 1, within=0.2)
    assert_finds(estimate(BACK_DOOR, {"X": 1}, Z=z, X=rare, Y=rng.normal(rare + z)), 1, within=0.2)


def test_a_seed_repeats_and_global_state_is_untouched(precision):
    def state():
        numpy_state = np.random.get_state()
        generators = random.getstate(), numpy_state[1].tolist(), numpy_state[2]
        return generators, torch.get_rng_state().tolist(), torch.get_num_threads()

    case = CASES["linear_front_door"]
    data, before = case.data(200, seed=0), state()
    with torch.inference_mode():
        first = case.estimate(data)
    assert first == case.estimate(data)
    unseeded = pc.estimate_effect(case.graph, data, "Y", {"X": 1})
    assert unseeded.mean == pytest.approx(first.mean, abs=first.stderr)
    assert state() == before
    assert data.equals(case.data(200, seed=0))


@pytest.mark.parametrize(
    ("outcome", "do", "message"),
    [
        ("y", {"X": 1}, "Unknown outcome 'y'"),
        ("Y", {"x": 1}, "Unknown treatment 'x'"),
        ("Y", {"Y": 1}, "'Y' cannot be both"),
        ("Y", "X", "do must map"),
        ("Y", {"X": "high"}, "'X' to 'high', but its column holds numbers"),
        ("Y", {"X": math.nan}, "'X' to nan"),
        ("Y", {"X": torch.distributions.Normal(0, 1)}, "for a distribution"),
    ],
)
def test_bad_questions_are_refused(outcome, do, message):
    with pytest.raises(pc.CausalError, match=message):
        pc.estimate_effect(BACK_DOOR, CASES["linear_back_door"].data(50, seed=0), outcome, do)
