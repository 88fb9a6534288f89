import itertools
import math
import random
import warnings

import numpy as np
import pandas as pd
import pyro
import pytest
import torch
from scipy.special import expit, ndtr, softmax

import pyro_causal as pc

BACK_DOOR = pc.CausalGraph([("Z", "X"), ("Z", "Y"), ("X", "Y")])
FRONT_DOOR = pc.CausalGraph([("X", "M"), ("M", "Y")], confounded=[("X", "Y")])
PAIR = pc.CausalGraph([("X", "Y")])
BOW = pc.CausalGraph([("X", "Y")], confounded=[("X", "Y")])
UNITS = 50_000


def normals(count, rows=2000, seed=0):
    return np.random.default_rng(seed).normal(size=(count, rows))


def back_door(rows=2000, seed=0):
    """E[Y | do(x)] = 1 + 2x."""
    z, e, f = normals(3, rows, seed)
    x = z + e
    return pd.DataFrame({"Z": z, "X": x, "Y": 1 + 2 * x + 3 * z + f})


def front_door(rows=4000, seed=0):
    """E[Y | do(x)] = x² + 1."""
    u, e, f, g = normals(4, rows, seed)
    x = 0.7 * (u + e)
    return pd.DataFrame({"X": x, "M": x + f, "Y": (x + f) ** 2 + 2 * u + 0.5 * g})


def treatments():
    """E[Y | do(Drug)] is 0, 3 and -1 for 'a', 'b' and 'c'; each effect also varies with Z."""
    rng = np.random.default_rng(0)
    z, e = normals(2, 3000, seed=1)
    drug = (np.outer(z, [0, 1, -1]) + rng.gumbel(size=(len(z), 3))).argmax(1)
    y = np.array([0, 3, -1])[drug] + np.array([1, -1, 2])[drug] * z + 0.5 * e
    return pd.DataFrame({"Z": z, "X": np.array(["a", "b", "c"])[drug], "Y": y})


def fit(graph, data, **options):
    return pc.fit_scm(graph, pd.DataFrame(data), seed=0, **options)


def mean(scm, target, do=None, **options):
    return scm.expectation(target, do, n=UNITS, seed=0, **options)


def assert_near(estimate, truth, widest):
    assert abs(estimate.mean - truth) < 3.5 * estimate.stderr
    assert estimate.stderr < widest


def test_a_linear_model_is_recovered(precision):
    scm = fit(BACK_DOOR, back_door())
    assert scm.graph == BACK_DOOR
    assert_near(mean(scm, "Y", {"X": 1.5}), 4.0, 0.15)
    assert_near(mean(scm, "Y", given={"X": 1.0}), 4.5, 0.1)
    assert_near(mean(scm, "Y", {"X": lambda Z: -Z}), 1.0, 0.1)
    unit = {"Z": 0.0, "X": 1.0, "Y": 5.0}
    assert_near(scm.counterfactual("Y", unit, {"X": 2.0}, n=UNITS, seed=0), 7.0, 0.05)
    draws = scm.sample(10, seed=0)
    assert {name: value.dtype for name, value in draws.items()} == dict.fromkeys("ZXY", precision)


def test_a_linear_posterior_matches_least_squares():
    data = back_door(300)
    draws = fit(BACK_DOOR, data, mechanisms="linear").parameters.draws
    design = np.column_stack([np.ones(300), data["X"], data["Z"]])
    weights, (squares,), *_ = np.linalg.lstsq(design, data["Y"], rcond=None)
    errors = np.sqrt(np.diag(np.linalg.inv(design.T @ design)) * squares / 297)
    found = [draws[name] for name in ("Y.intercept", "Y.slope.X", "Y.slope.Z")]
    assert [d.mean() for d in found] == pytest.approx(weights, abs=1e-3)
    assert [d.std() for d in found] == pytest.approx(errors, rel=0.2)
    assert draws["Y.noise_sd"].mean() == pytest.approx(math.sqrt(squares / 297), rel=0.02)


def test_evidence_chooses_the_mechanism_unless_told():
    z, e, f = normals(3, 600)
    data = {"Z": z, "X": z + e, "Y": np.sin(2 * (z + e)) + z + 0.3 * f}

    def curved(mechanisms):
        names = fit(BACK_DOOR, data, mechanisms=mechanisms).parameters.draws
        return {name[0] for name in names if name.endswith("gp_weights")}

    assert curved("auto") == {"Y"}
    assert curved("linear") == set()
    assert curved("gp") == {"X", "Y"}
    assert curved({"X": "gp", "Y": "linear"}) == {"X"}


@pytest.mark.parametrize("rows", [1000, 30_000])
def test_a_nonlinear_surface_is_recovered(rows):
    z, e, f = normals(3, rows)
    x = 0.5 * z + e
    scm = fit(BACK_DOOR, {"Z": z, "X": x, "Y": np.sin(2 * x) + x * np.cos(z) + 0.3 * f})
    for x in (-1.0, 0.5):
        assert_near(mean(scm, "Y", {"X": x}), math.sin(2 * x) + x * math.exp(-0.5), 0.05)


def test_a_small_discrete_model_is_recovered_with_its_interaction(precision):
    a, b, c = np.random.default_rng(0).random((3, 4000))
    z = a < 0.3
    x = b < np.where(z, 0.8, 0.3)
    scm = fit(BACK_DOOR, {"Z": z, "X": x, "Y": c < np.where(x ^ z, 0.9, 0.2)})
    assert mean(scm, "Y", {"X": 1}).mean == pytest.approx(0.7 * 0.9 + 0.3 * 0.2, abs=0.02)
    assert_near(mean(scm, "Z", given={"X": 1}), 0.24 / 0.45, 0.03)


def test_few_valued_numbers_keep_their_values(precision):
    z, e, f = normals(3)
    x = np.array([0.1, 2.5, 10.0])[np.digitize(z + e, [-0.7, 0.7])]
    scm = fit(BACK_DOOR, {"Z": z, "X": x, "Y": 4.0 * (x == 2.5) + z + 0.3 * f})
    assert scm.sample(500, seed=0)["X"].unique().tolist() == pytest.approx([0.1, 2.5, 10.0])
    assert_near(mean(scm, "X"), x.mean(), 0.15)
    assert_near(mean(scm, "Y", {"X": 2.5}), 4.0, 0.06)
    unit = {"Z": 0.0, "X": 0.1, "Y": 1.0}
    assert_near(scm.counterfactual("Y", unit, {"X": 2.5}, n=UNITS, seed=0), 5.0, 0.06)
    assert scm.counterfactual("X", unit, {"Z": 0.0}, n=2000, seed=0).mean == pytest.approx(0.1)
    assert scm.counterfactual("X", unit, {"Z": 2.5}, n=2000, seed=0).mean > 8
    with pytest.warns(pc.CausalWarning), pytest.raises(pc.CausalError, match="'X'"):
        mean(scm, "Y", given={"X": 1.0})


def test_text_works_as_an_outcome_and_as_a_parent():
    scm = fit(BACK_DOOR, treatments())
    assert scm.labels == {"X": ("a", "b", "c")}
    assert_near(mean(scm, "Y", {"X": "b"}), 3.0, 0.06)
    assert_near(mean(scm, "Y", {"X": "c"}, given={"Z": 1.0}), 1.0, 0.1)
    shares = scm.sample(UNITS, {"Z": 1.0}, seed=0)["X"].bincount() / UNITS
    assert shares.tolist() == pytest.approx(softmax([0, 1, -1]), abs=0.04)
    with pytest.raises(pc.CausalError, match=r"'X' label 'd'.*'a', 'b', 'c'"):
        scm.sample(1, {"X": "d"})
    with pytest.raises(pc.CausalError, match="'X' holds text"):
        scm.sample(1, {"X": 3})


def test_a_binary_outcome_follows_a_curve():
    (x,) = normals(1, 3000)
    scm = fit(PAIR, {"X": x, "Y": np.random.default_rng(1).random(3000) < expit(2 * np.sin(2 * x))})
    for x in (-0.8, 0.8):
        assert_near(mean(scm, "Y", {"X": x}), expit(2 * math.sin(2 * x)), 0.03)


def test_a_root_keeps_two_modes(precision):
    side, e, f = normals(3)
    x = 3 * np.sign(side) + 0.4 * e
    scm = fit(PAIR, {"X": x, "Y": 2 * x + f})
    draws = scm.sample(UNITS, seed=0)["X"]
    assert float((draws.abs() < 1).float().mean()) < 0.001
    assert float(draws.abs().std()) == pytest.approx(0.4, abs=0.03)
    assert_near(mean(scm, "Y", given={"X": 3.0}), 6.0, 0.06)


def test_skewed_noise_is_kept_where_it_feeds_a_curve():
    x, f = normals(2, 3000)
    m = x + np.random.default_rng(1).exponential(size=3000) - 1
    graph = pc.CausalGraph([("X", "M"), ("M", "Y")])
    scm = fit(graph, {"X": x, "M": m, "Y": np.cos(2 * m) + 0.1 * f})
    # Normal noise would give 0.135.
    assert_near(mean(scm, "Y", {"X": 0.0}), (math.cos(2) + 2 * math.sin(2)) / 5, 0.03)
    moved = scm.counterfactual("M", {"X": 0.0, "M": 2.0}, {"X": 1.0}, n=UNITS, seed=0)
    assert_near(moved, 3.0, 0.05)


def test_uneven_noise_is_kept_where_it_feeds_a_curve():
    x, e, f = normals(3, 4000)
    m = x + np.exp(0.5 * x) * e
    graph = pc.CausalGraph([("X", "M"), ("M", "Y")])
    scm = fit(graph, {"X": x, "M": m, "Y": m**2 + f})
    for x in (-1.0, 1.0):
        assert_near(mean(scm, "Y", {"X": x}), x**2 + math.exp(x), 0.25)


def test_uneven_noise_widens_the_posterior():
    x, e = normals(2, 4000)
    draws = fit(PAIR, {"X": x, "Y": x + np.exp(0.5 * x) * e}, mechanisms="linear").parameters.draws
    # The slope's variance is E[X² exp(X)] / n, which is twice what even noise would give.
    assert draws["Y.slope.X"].std() == pytest.approx(math.sqrt(2 * math.exp(0.5) / 4000), rel=0.2)


def two_groups(rows=3000, seed=0):
    """A binary cause, normal noise and exponential noise."""
    rng = np.random.default_rng(seed)
    return rng.integers(2, size=rows), rng.normal(size=rows), rng.exponential(size=rows)


@pytest.mark.parametrize(("quiet", "loud"), [(0.5, 3.0), (0.1, 10.0)])
def test_a_leaf_keeps_its_uneven_noise(quiet, loud):
    x, e, _ = two_groups()
    scm = fit(PAIR, {"X": x, "Y": np.where(x, loud, quiet) * e})
    assert mean(scm, "X", given={"Y": 3.0}).mean == pytest.approx(1.0, abs=0.001)
    # Bayes' rule, with the shares and spreads that these rows happen to have.
    heights = np.bincount(x) / [quiet * e[x == 0].std(), loud * e[x == 1].std()]
    assert_near(mean(scm, "X", given={"Y": 0.0}), heights[1] / heights.sum(), 0.015)
    for level, spread in enumerate([quiet, loud]):
        draws = scm.sample(UNITS, {"X": level}, seed=0)["Y"]
        assert float(draws.std()) == pytest.approx(spread, rel=0.08)
        assert_near(mean(scm, "Y", {"X": level}), 0.0, 1.3 * spread / math.sqrt(1500))


def test_a_leaf_keeps_its_skewed_noise():
    x, _, wait = two_groups()
    scm = fit(PAIR, {"X": x, "Y": 2 * x + wait})
    assert mean(scm, "X", given={"Y": 1.8}).mean == pytest.approx(0.0, abs=0.04)
    assert_near(mean(scm, "X", given={"Y": 3.0}), expit(2), 0.02)
    assert_near(mean(scm, "Y", {"X": 1}), 3.0, 1.3 / math.sqrt(1500))


def test_rounding_is_not_taken_for_a_kind_of_noise():
    x, e, _ = two_groups()
    scm = fit(PAIR, {"X": x, "Y": np.round(1.3 * x + 2 * e)})
    assert set(scm.parameters.draws) == {
        "X.probabilities",
        "Y.intercept",
        "Y.slope.X",
        "Y.noise_sd",
    }
    assert_near(mean(scm, "X", given={"Y": 1.0}), expit((1 - 0.3**2) / 8), 0.02)


def test_evidence_on_noise_that_changes_shape_warns_once():
    x, e, wait = two_groups()
    scm = fit(PAIR, {"X": x, "Y": np.where(x, wait - 1, e)})
    assert_near(mean(scm, "Y", {"X": 1}), 0.0, 0.04)
    assert_near(mean(scm, "Y", given={"X": 1}), 0.0, 0.04)
    with pytest.warns(pc.CausalWarning, match="noise fitted for 'Y'.*values of 'X'") as caught:
        mean(scm, "X", given={"Y": -1.5})
    assert len(caught) == 1
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        mean(scm, "X", given={"Y": 1.0})


@pytest.mark.parametrize(
    ("graph", "make", "truth"), [(BACK_DOOR, back_door, 3.0), (FRONT_DOOR, front_door, 2.0)]
)
def test_intervals_cover(graph, make, truth):
    scores = []
    for seed in range(16):
        scm = pc.fit_scm(graph, make(200, seed), seed=seed)
        estimate = scm.expectation("Y", {"X": 1.0}, n=20_000, seed=seed)
        scores.append((estimate.mean - truth) / estimate.stderr)
    assert np.mean(np.abs(scores) < 1.96) >= 13 / 16
    assert 0.6 < np.std(scores) < 1.45


def test_the_front_door_with_a_nonlinear_outcome(precision):
    scm = fit(FRONT_DOOR, front_door())
    assert scm.graph == FRONT_DOOR
    assert_near(mean(scm, "Y", {"X": 1.0}), 2.0, 0.15)
    assert_near(mean(scm, "Y", {"M": -1.0}), 1.0, 0.1)
    # Seeing X also tells of the confounder: E[U | X] = X / 1.4.
    assert mean(scm, "Y", given={"X": 1.0}).mean == pytest.approx(2.0 + 2 / 1.4, abs=0.25)
    with pytest.warns(pc.CausalWarning, match="'Y' differs.*hidden confounder"):
        scm.counterfactual("Y", {"X": 0.0, "M": 0.0, "Y": 1.0}, {"X": 1.0}, n=2000, seed=0)


def test_the_front_door_when_the_confounder_changes_the_effect():
    a, b = np.random.default_rng(1).random((2, 4000))
    f, g = normals(2, 4000)
    u = a < 0.5
    x = b < np.where(u, 0.85, 0.15)
    scm = fit(FRONT_DOOR, {"X": x, "M": x + f, "Y": 4 * u * (x + f) + 0.3 * g})
    assert_near(mean(scm, "Y", {"X": 1}), 2.0, 0.2)


@pytest.mark.parametrize("pair", [("Z", "X"), ("Z", "Y")])
def test_the_back_door_through_a_confounded_covariate(pair):
    u, d, e, f = normals(4, 3000)
    z = u + d
    x = (u if "X" in pair else z) + e
    y = np.abs(x) + 2 * (u if "Y" in pair else z) + 0.5 * f
    edges = [edge for edge in BACK_DOOR.edges if edge != pair]
    scm = fit(pc.CausalGraph(edges, [pair]), {"Z": z, "X": x, "Y": y})
    assert_near(mean(scm, "Y", {"X": -1.5}), 1.5, 0.15)


def test_a_confounded_collider_is_not_adjusted_for():
    u, v, d, e, f = normals(5, 3000)
    data = {"A": u + v + 0.3 * d, "X": u + e, "Y": u + e + 2 * v + 0.3 * f}
    scm = fit(pc.CausalGraph([("X", "Y")], [("A", "X"), ("A", "Y")]), data)
    assert_near(mean(scm, "Y", {"X": 2.0}), 2.0, 0.1)
    assert_near(mean(scm, "A", {"X": 2.0}), 0.0, 0.05)
    with pytest.raises(pc.NotIdentifiable):
        mean(scm, "Y", {"X": 2.0}, given={"A": 0.0})


def test_a_category_beside_a_confounded_collider_follows_its_cause():
    u, v, d, e = normals(4, 4000)
    y = np.array([-1.0, 0.5, 4.0])[np.digitize(u + e + v, [-1, 1])]
    data = {"A": u + v + d, "X": u + e, "Y": y}
    scm = fit(pc.CausalGraph([("X", "Y")], [("A", "X"), ("A", "Y")]), data)
    below, above = ndtr(-2.0), 0.5
    truth = -below + 0.5 * (1 - below - above) + 4 * above
    assert_near(mean(scm, "Y", {"X": 1.0}), truth, 0.1)


def test_the_bow_is_refused_but_can_be_observed():
    scm = fit(BOW, back_door())
    assert_near(mean(scm, "Y", given={"X": 1.0}), 4.5, 0.1)
    for _ in range(2):
        with pytest.raises(pc.NotIdentifiable, match="'X'"):
            mean(scm, "Y", {"X": 1.0})
    with pytest.raises(pc.NotIdentifiable):
        scm.counterfactual("Y", {"X": 0.0, "Y": 1.0}, {"X": 1.0})
    with pytest.warns(pc.CausalWarning, match="do not identify the distribution of 'Y'") as caught:
        draws = [scm.sample(3, {"X": x})["X"][0] for x in (0.0, 1.0)]
    assert draws == [0, 1]
    assert len(caught) == 1


def test_an_identified_effect_beyond_the_model_is_refused():
    napkin = pc.CausalGraph([("W", "Z"), ("Z", "X"), ("X", "Y")], [("W", "X"), ("W", "Y")])
    scm = fit(napkin, dict(zip("WZXY", normals(4, 100), strict=True)))
    with pytest.raises(pc.CausalError, match=r"is identifiable, but.*estimate_effect"):
        mean(scm, "Y", {"X": 0.0})


def test_a_policy_needs_more_to_be_identified_than_a_constant():
    graph = pc.CausalGraph([("X", "Y")], [("C", "X"), ("C", "Y")])
    scm = fit(graph, dict(zip("CXY", normals(3, 100), strict=True)))
    with pytest.raises(pc.NotIdentifiable):
        mean(scm, "Y", {"X": lambda C: C})


def test_mediation_through_a_confounded_mediator_warns():
    graph = pc.CausalGraph([("X", "M"), ("M", "Y"), ("X", "Y")], [("M", "Y")])
    scm = fit(graph, dict(zip("XMY", normals(3, 100), strict=True)))
    with pytest.warns(pc.CausalWarning, match="'M' differs"):
        scm.mediation("Y", {"X": 1.0}, {"X": 0.0}, ["M"], n=2000, seed=0)


class RandomBinarySystem:
    """Binary variables and confounders, with a random table of chances for each variable."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.names = [str(name) for name in self.rng.permutation(list("ABCDE"))]
        pairs = list(itertools.combinations(self.names, 2))
        edges, hidden = ([p for p in pairs if self.rng.random() < share] for share in (0.4, 0.3))
        self.graph = pc.CausalGraph(edges, hidden, self.names)
        self.causes = {pair: [] for pair in hidden}
        for name in self.names:
            self.causes[name] = [a for a, b in edges if b == name] + [
                p for p in hidden if name in p
            ]
        self.tables = {
            name: self.rng.choice([0.15, 0.85], 2 ** len(causes)) if causes else np.array([0.5])
            for name, causes in self.causes.items()
        }

    def draw(self, rows, do):
        values = {}
        for name, causes in self.causes.items():
            cell = sum(values[cause] << i for i, cause in enumerate(causes))
            natural = (self.rng.random(rows) < self.tables[name][cell]).astype(int)
            values[name] = np.full(rows, do[name]) if name in do else natural
        return {name: values[name] for name in self.names}


@pytest.mark.parametrize("seed", [0, 4, 5, 11])
def test_on_random_graphs_every_answer_is_right_or_refused(seed):
    system = RandomBinarySystem(seed)
    scm = fit(system.graph, system.draw(100_000, {}))
    for action in system.names[:3]:
        truth = system.draw(100_000, {action: 1})
        for target in system.names[3:]:
            try:
                pc.identify(system.graph, action, target)
            except pc.NotIdentifiable:
                with pytest.raises(pc.NotIdentifiable):
                    mean(scm, target, {action: 1})
            else:
                found = scm.expectation(target, {action: 1}, n=20_000, seed=0).mean
                assert found == pytest.approx(truth[target].mean(), abs=0.02)


def test_queries_outside_the_data_warn_once():
    scm = fit(BACK_DOOR, back_door(200))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for x in (50.0, 60.0):
            scm.sample(1, {"X": x})
        mean(scm, "Y", {"X": 70.0})
        mean(scm, "Y", {"X": 70.0})
        mean(scm, "Z", {"X": 80.0})
    assert [str(each.message)[:26] for each in caught] == [
        "'X' = 50 lies outside the ",
        "'X' = 70 lies outside the ",
    ]


def untreated_group():
    """X is never 1 where Z is 2. Its effects are 1, 1 and 7, so E[Y | do(X = 1)] = 3."""
    x, e, _ = two_groups()
    z = np.random.default_rng(1).integers(3, size=len(x))
    x = x * (z < 2)
    return {"Z": z, "X": x, "Y": np.array([1, 1, 7])[z] * x + e}


@pytest.mark.parametrize(
    "ask",
    [
        lambda scm: mean(scm, "Y", {"X": 1}),
        lambda scm: mean(scm, "Y", {"X": 1}, given={"Z": 2}),
        lambda scm: scm.treatment_effect("Y", {"X": 1}, {"X": 0}, n=2000, seed=0),
        lambda scm: scm.counterfactual("Y", {"X": 0}, {"X": 1}, n=2000, seed=0),
        lambda scm: scm.sample(5, {"X": 1}, seed=0),
    ],
)
def test_a_value_that_a_group_never_takes_warns_once(ask):
    scm = fit(BACK_DOOR, untreated_group())
    with pytest.warns(pc.CausalWarning, match="'X' = 1 lies outside.*with 'Z' = 2") as caught:
        ask(scm)
    assert len(caught) == 1
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ask(scm)


@pytest.mark.filterwarnings("error::pyro_causal.CausalWarning")
def test_questions_that_avoid_the_untreated_group_do_not_warn():
    data = untreated_group()
    scm = fit(BACK_DOOR, data)
    assert_near(mean(scm, "Y", {"X": 0}), 0.0, 0.05)
    assert_near(mean(scm, "Y", {"X": 1}, given={"Z": 0}), 1.0, 0.06)
    assert_near(mean(scm, "Y", {"X": 1, "Z": 1}), 1.0, 0.06)
    assert_near(mean(scm, "Z", {"X": 1}), 1.0, 0.03)
    assert_near(scm.counterfactual("Y", {"X": 1}, {"X": 1}, n=UNITS, seed=0), 1.0, 0.06)
    chain = fit(pc.CausalGraph([("Z", "X"), ("X", "Y")]), data)
    assert_near(mean(chain, "Y", {"X": 1}), 1.0, 0.06)
    with pytest.warns(pc.CausalWarning, match="with 'Z' = 2"):
        mean(scm, "Y", {"X": 1})


def test_psa_fits_and_warns_that_its_treatments_are_determined():
    from pyro_causal.models import psa

    data = pd.DataFrame(psa.scm.sample(500, seed=0))
    scm = fit(psa.scm.graph, data)
    assert mean(scm, "PSA").mean == pytest.approx(data["PSA"].mean(), abs=0.01)
    with pytest.warns(pc.CausalWarning, match="'Statin' is a deterministic function"):
        mean(scm, "PSA", {"Statin": 0.3})


@pytest.fixture(scope="module")
def in_plain_units():
    return mean(fit(BACK_DOOR, back_door(500)), "Y", {"X": 1.0})


@pytest.mark.parametrize(("offset", "unit"), [(1e9, 1.0), (0.0, 1e-30), (-1e30, 1e25)])
def test_units_do_not_matter(offset, unit, in_plain_units):
    scm = fit(BACK_DOOR, offset + unit * back_door(500))
    found = mean(scm, "Y", {"X": offset + unit})
    assert (found.mean - offset) / unit == pytest.approx(in_plain_units.mean, abs=0.1)
    spread = float((scm.sample(5000, seed=0)["Y"] / unit).std())
    assert spread == pytest.approx(back_door(500)["Y"].std(), rel=0.05)


def test_constant_and_collinear_columns():
    data = back_door(500).assign(K=7.5, Twin=lambda d: 2 * d["Z"])
    graph = pc.CausalGraph([*BACK_DOOR.edges, ("X", "K"), ("K", "Y"), ("Z", "Twin"), ("Twin", "Y")])
    scm = fit(graph, data)
    assert scm.sample(20, seed=0)["K"].tolist() == [7.5] * 20
    assert_near(mean(scm, "Y", {"X": 1.0}), 3.0, 0.25)


def test_it_compiles_and_runs_in_plates_under_pyro_handlers():
    scm = fit(FRONT_DOOR, front_door(500))
    model = pc.compile_scope(scm, pc.Scope({"M": ["X"]}), {"M": lambda X: -X})
    with pyro.plate("outer", 3, dim=-2), pyro.plate("inner", 4, dim=-1):
        trace = pyro.poutine.trace(pyro.condition(model, {"Y": torch.tensor(1.0)})).get_trace()
    assert trace.nodes["M"]["value"].shape == (3, 4)
    assert torch.equal(trace.nodes["M"]["value"], -trace.nodes["X"]["value"])
    assert trace.log_prob_sum().isfinite()


def test_it_can_be_optimised():
    x, e = normals(2, 500)
    scm = fit(PAIR, {"X": x, "Y": -((x - 0.5) ** 2) + 0.05 * e})
    problem = pc.Problem(scm, "Y", {"X": pc.Real(-1.5, 1.5)}, "maximize")
    best = pc.optimize(problem, trials=30, seed=0, progress=False).recommend()
    assert best.act({})["X"] == pytest.approx(0.5, abs=0.2)


def test_a_seed_repeats_the_fit_and_global_state_is_left_alone():
    def state():
        generators = torch.get_rng_state().tolist(), np.random.get_state()[1].tolist()
        settings = torch.get_default_dtype(), torch.get_num_threads()
        return generators, random.getstate(), settings, list(pyro.get_param_store())

    data, before = front_door(300), state()
    first, again, other = (
        pc.fit_scm(FRONT_DOOR, data, seed).parameters.draws for seed in (1, 1, 2)
    )
    assert state() == before
    assert all(np.array_equal(first[name], again[name]) for name in first)
    assert not np.array_equal(first["M.slope.X"], other["M.slope.X"])


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.drop(columns="Z"), {}, "'Z' is missing"),
        (lambda d: d.assign(X=d["X"].where(d.index < 3)), {}, "'X' has missing values"),
        (lambda d: d.assign(Y=["?", *d["Y"][1:]]), {}, "'Y' has text"),
        (lambda d: d.head(4), {}, "Too few rows"),
        (lambda d: d, {"mechanisms": "forest"}, "Unknown mechanism 'forest'"),
        (lambda d: d, {"mechanisms": {"y": "gp"}}, "Did you mean 'Y'"),
        (lambda d: d, {"mechanisms": {"Y": "forest"}}, "mechanism for 'Y'"),
        (lambda d: d, {"mechanisms": {"Y": "categorical"}}, "'Y' has 100 different values"),
        (lambda d: d, {"mechanisms": ["gp"]}, "mechanisms must be"),
    ],
)
def test_bad_input_is_named(change, options, message):
    with pytest.raises(pc.CausalError, match=message):
        fit(BACK_DOOR, change(back_door(100)), **options)


@pytest.mark.parametrize("rows", [200, 50_000])
def test_the_error_of_a_mean_is_that_of_least_squares(rows):
    x, noise = np.random.default_rng(0).normal(size=(2, rows))
    table = pd.DataFrame({"X": x, "Y": 2 * x + noise})
    scm = pc.fit_scm(pc.CausalGraph([("X", "Y")]), table, seed=0, mechanisms="linear")
    from_data, from_simulation = (1 + 2**2) / rows, 1 / 100_000
    stderr = scm.expectation("Y", {"X": 2.0}, seed=0).stderr
    assert stderr == pytest.approx((from_data + from_simulation) ** 0.5, rel=0.2)
