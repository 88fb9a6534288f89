"""What a study has learned, against closed forms."""

import math
import pickle

import numpy as np
import pandas as pd
import pyro
import pytest
import torch
from pyro.contrib import gp
from scipy.special import expit

import pyro_causal as pc

CHAIN = pc.CausalGraph([("X", "M"), ("M", "Y")])
PAIR = pc.CausalGraph([("X", "Y")])
BOW = pc.CausalGraph([("X", "Y")], confounded=[("X", "Y")])
RANGE = pc.Real(-2, 2)
FAST = {"n": 2000, "seed": 0}


def normals(count, rows=40, seed=0):
    return np.random.default_rng(seed).normal(size=(count, rows))


def levels(rows=40):
    return np.random.default_rng(9).permutation(np.linspace(-2, 2, rows))


def study_of(graph, trials=None, scope="X", domain=RANGE, direction="maximize", **options):
    study = pc.Study(pc.Problem(graph, "Y", {"X": domain}, direction), seed=0, **options)
    if trials is not None:
        study.add_trials(pd.DataFrame(trials), scope=scope)
    return study


def chain(x, seed=0):
    """E[Y | do(x)] = x² + 1/4, and E[Y | do(m)] = m²."""
    e, f = normals(2, len(x), seed)
    return {"X": x, "M": x + 0.5 * e, "Y": (x + 0.5 * e) ** 2 + 0.1 * f}


def bow(x=None, rows=40):
    """E[Y | do(x)] = x, but E[Y | x] = 2x."""
    u, e, f = normals(3, rows, seed=int(x is None))
    x = 0.5 * (u + e) if x is None else x
    return {"X": x, "Y": x + u + 0.1 * f}


def drive(study, count):
    for _ in range(count):
        trial = study.ask()
        outcome = chain(np.array([trial.act().get("X", 0.0)]), trial.number)
        study.tell(trial, {name: float(value[0]) for name, value in outcome.items()})
    return study


def mean(scm, target, do=None, given=None):
    return scm.expectation(target, do, given, **FAST)


def assert_near(estimate, truth, widest):
    assert abs(estimate.mean - truth) < 3 * estimate.stderr
    assert estimate.stderr < widest


@pytest.fixture(scope="module")
def mediated():
    return study_of(CHAIN, chain(levels())).model()


def test_a_mediator_passes_on_its_noise(mediated):
    assert isinstance(mediated, pc.SCM)
    assert mediated.graph == CHAIN
    assert_near(mean(mediated, "Y", {"X": 1.0}), 1.25, 0.3)
    draws = mediated.sample(4000, {"X": 1.0}, seed=0)
    assert float(draws["M"].std()) == pytest.approx(0.5, rel=0.25)
    assert float((draws["Y"] - draws["M"] ** 2).std()) == pytest.approx(0.1, rel=0.3)


def test_effects_and_counterfactuals(mediated):
    unit = {"X": 0.0, "M": 0.5, "Y": 0.35}
    assert_near(mediated.counterfactual("Y", unit, {"X": 1.0}, **FAST), 2.35, 0.4)
    parts = mediated.mediation("Y", {"X": 1.0}, {"X": 0.0}, ["M"], **FAST)
    assert parts["direct"].mean == pytest.approx(0.0, abs=1e-6)
    assert_near(parts["indirect"], 1.0, 0.3)
    doses = mediated.dose_response("Y", "M", [-1.0], **FAST)
    assert_near(doses[-1.0], 1.0, 0.04)
    draws = mediated.posterior({"M": 1.0}, {"X": 0.5}, **FAST).draws
    assert draws["Y"].mean() == pytest.approx(1.0, abs=0.08)


@pytest.mark.parametrize(
    "ask",
    [
        lambda scm: scm(),
        lambda scm: scm.sample(5),
        lambda scm: scm.posterior({"Y": 1.0}),
        lambda scm: mean(scm, "Y"),
        lambda scm: mean(scm, "X", given={"M": 1.0}),
        lambda scm: scm.treatment_effect("Y", {"X": 1.0}, {}),
        lambda scm: scm.counterfactual("Y", {"Y": 1.0}, {"X": 1.0}),
    ],
)
def test_an_action_that_was_always_set_has_no_natural_value(mediated, ask):
    with pytest.raises(pc.NotIdentifiable, match=r"mechanism of '.'.*set it in the query"):
        ask(mediated)


def test_it_is_a_pyro_model_under_an_intervention(mediated):
    sites = pyro.poutine.trace(pc.do(mediated, {"X": 1.0})).get_trace().nodes
    assert sites["X"]["value"] == 1.0
    assert float(sites["Y"]["value"]) == pytest.approx(float(sites["M"]["value"]) ** 2, abs=0.5)


def test_a_level_beyond_the_domain_warns(mediated):
    with pytest.warns(pc.CausalWarning, match="'X' = 5 lies outside"):
        mediated.sample(1, {"X": 5.0})


@pytest.mark.parametrize("tried", [np.zeros(20), 1 + 0.05 * levels(20)])
def test_a_level_far_from_those_tried_warns(tried):
    scm = study_of(PAIR, bow(tried, 20)).model()
    with pytest.warns(pc.CausalWarning, match="'X' = -2 lies outside"):
        scm.sample(1, {"X": -2.0})


def test_observations_do_not_cover_a_confounded_level():
    seen = {"X": ["a", "b"] * 10, "Y": np.arange(20) % 2 + 0.1 * normals(1, 20)[0]}
    trials = {"X": ["a"] * 20, "Y": normals(1, 20, seed=1)[0]}
    scm = study_of(BOW, trials, domain=pc.Categorical(["a", "b"]), observations=seen).model()
    with pytest.warns(pc.CausalWarning, match="'X' = 'b' lies outside"):
        scm.sample(1, {"X": "b"})


@pytest.mark.parametrize("fault", ["badly measured", "selectively reported"])
@pytest.mark.filterwarnings("ignore:.*no value for")
def test_mechanisms_that_mispredict_the_trials_warn(fault):
    (e, f), x = normals(2), levels()
    m, y = {
        "badly measured": (x + 1.5 * e, x),
        "selectively reported": (np.where(x + e < 1, x + e, math.nan), x + e),
    }[fault]
    scm = study_of(CHAIN, {"X": x, "M": m, "Y": y + 0.1 * f}, repair=False).model()
    with pytest.warns(pc.CausalWarning, match="mispredict 'Y' in the trials of <X>"):
        scm.sample(1, {"X": 1.0})


@pytest.mark.filterwarnings("ignore:.*far from what the other trials show")
def test_a_mediators_noise_may_grow_with_the_action():
    (e, f), x = normals(2, 80), levels(80)
    scm = study_of(CHAIN, {"X": x, "M": x * e, "Y": (x * e) ** 2 + 0.1 * f}).model()
    # Even noise would give 4 / 3.
    assert float(scm.sample(1000, {"X": 0.0}, seed=0)["Y"].mean()) == pytest.approx(0.0, abs=0.3)


def test_observations_that_the_trials_contradict_are_left_out_with_a_warning():
    trials = {"X": levels(), "Y": levels() + 0.1 * normals(1)[0]}
    scm = study_of(PAIR, trials, observations=pd.DataFrame(bow(rows=80)), repair=False).model()
    with pytest.warns(pc.CausalWarning, match="trials contradict the observations of 'Y'"):
        assert_near(mean(scm, "Y", {"X": 1.5}), 1.5, 0.05)


def test_trials_reach_where_observations_do_not():
    observations = pd.DataFrame(chain(0.3 * normals(1, 100, seed=3)[0], seed=1))
    scm = study_of(CHAIN, chain(levels()), observations=observations).model()
    assert_near(mean(scm, "Y", {"M": 2.0}), 4.0, 0.06)
    draws = scm.sample(4000, seed=0)
    assert float(draws["X"].std()) == pytest.approx(0.3, rel=0.2)
    assert float(draws["Y"].mean()) == pytest.approx(0.09 + 0.25, abs=0.1)


def test_confounded_trials_and_observations_are_not_pooled():
    scm = study_of(BOW, bow(levels(60), 60), observations=pd.DataFrame(bow(rows=120))).model()
    assert scm.graph == BOW
    assert_near(mean(scm, "Y", given={"X": 1.0}), 2.0, 0.2)
    assert_near(scm.treatment_effect("Y", {"X": 1.5}, {}, **FAST), 1.5, 0.35)
    assert float(scm.sample(4000, {"X": 1.5}, seed=0)["Y"].mean()) == pytest.approx(1.5, abs=0.5)
    with pytest.raises(pc.NotIdentifiable):
        scm.treatment_effect("Y", {"X": 1.0}, {"X": 0.0}, given={"X": 1.0})
    with pytest.warns(pc.CausalWarning, match="'X' differs.*hidden confounder"):
        assert_near(scm.counterfactual("Y", {"X": 0.0, "Y": 1.0}, {"X": 1.0}, **FAST), 2.0, 0.3)


def test_a_confounded_effect_is_refused_until_it_is_tried():
    study = study_of(BOW, observations=pd.DataFrame(bow()))
    with pytest.raises(pc.NotIdentifiable, match="'X'"):
        mean(study.model(), "Y", {"X": 1.0})
    study.add_trials(pd.DataFrame(bow(levels(3), 3)), scope="X")
    with pytest.raises(pc.CausalError, match="mechanism of 'Y', which 3 of"):
        mean(study.model(), "Y", {"X": 1.0})


def test_a_mediator_that_shares_a_confounder_with_the_target_cannot_be_set():
    (u, f), x = normals(2), levels()
    graph = pc.CausalGraph(CHAIN.edges, confounded=[("M", "Y")])
    scm = study_of(graph, {"X": x, "M": x + 0.5 * u, "Y": x - u + 0.1 * f}).model()
    assert_near(mean(scm, "Y", {"X": 1.0}), 1.0, 0.3)
    with pytest.raises(pc.NotIdentifiable):
        mean(scm, "Y", {"M": 1.0})


def test_a_policy_reads_a_confounded_context():
    (u, e, f), x = normals(3, 60), levels(60)
    graph = pc.CausalGraph([("C", "X"), ("X", "Y")], confounded=[("C", "Y"), ("X", "Y")])
    trials = {"C": u + 0.2 * e, "X": x, "Y": x * u + 0.1 * f}
    scm = study_of(graph, trials, "<X | C>").model()
    draws = scm.sample(4000, {"X": lambda C: 0.5 * C}, seed=0)
    assert float(draws["Y"].mean()) == pytest.approx(0.5, abs=0.2)
    assert_near(mean(scm, "Y", {"X": 1.0}, {"C": 1.0}), 1 / 1.04, 0.15)


def test_a_late_covariate_is_explained_away():
    (w, f), x = normals(2), levels()
    graph = pc.CausalGraph([("X", "Y"), ("W", "Y")])
    scm = study_of(graph, {"X": x, "W": w, "Y": x + 3 * w + 0.1 * f}).model()
    assert_near(scm.treatment_effect("Y", {"X": 1.0}, {"X": 0.0}, **FAST), 1.0, 0.05)
    # The mean itself is as uncertain as that of W.
    assert mean(scm, "Y", {"X": 1.0}).stderr == pytest.approx(3 / math.sqrt(40), rel=0.35)


def test_labels_as_an_action_and_as_a_covariate():
    (f,), rng = normals(1, 60), np.random.default_rng(1)
    x, day = rng.choice(["a", "b"], 60), rng.permutation(["dry"] * 45 + ["wet"] * 15)
    graph = pc.CausalGraph([("X", "Y"), ("Day", "Y")])
    trials = {"X": x, "Day": day, "Y": 2.0 * (x == "b") + 4 * (day == "wet") + 0.1 * f}
    scm = study_of(graph, trials, domain=pc.Categorical(["b", "a", "c"])).model()
    assert scm.labels["X"] == ("b", "a", "c")
    assert float(scm.sample(4000, {"X": "b"}, seed=0)["Y"].mean()) == pytest.approx(3.0, abs=0.2)
    assert_near(scm.counterfactual("Y", {"X": "a", "Day": "wet"}, {"X": "b"}, **FAST), 6.0, 0.1)
    with pytest.warns(pc.CausalWarning, match="'X' = 'c' lies outside"):
        scm.sample(1, {"X": "c"})


def test_an_integer_action_and_binary_effects():
    rng = np.random.default_rng(0)
    x, (a, b) = rng.integers(5, size=140), rng.random((2, 140))
    m = a < expit(x - 2)
    trials = {"X": x, "M": 1 * m, "Y": 1 * (b < np.where(m, 0.9, 0.2))}
    scm = study_of(CHAIN, trials, domain=pc.Integer(0, 4)).model()
    assert_near(mean(scm, "Y", {"X": 3}), 0.2 + 0.7 * expit(1), 0.07)
    draws = scm.sample(200, {"X": 2}, seed=0)
    assert draws["M"].unique().tolist() == draws["Y"].unique().tolist() == [0, 1]


def test_a_minimised_target_keeps_its_units_and_sign():
    (f,), x = normals(1), 10 ** levels()
    trials = {"X": x, "Y": 5000 - 300 * np.log10(x) + 10 * f}
    scm = study_of(PAIR, trials, "X", pc.Real(0.01, 100, log=True), "minimize").model()
    assert_near(mean(scm, "Y", {"X": 10.0}), 4700.0, 5.0)


@pytest.mark.filterwarnings("ignore:.*no value for")
def test_missing_readings_leave_the_other_rows_in_use():
    study = study_of(CHAIN)
    for number, row in enumerate(pd.DataFrame(chain(levels())).to_dict("records")):
        gap = [{}, {"M": math.nan}, {}][number % 3]
        study.add_trial(["X"], {"X": row["X"], "Y": row["Y"]} if number % 9 == 0 else row | gap)
    assert_near(mean(study.model(), "Y", {"M": 1.0}), 1.0, 0.07)


def test_a_variable_that_was_never_reported_is_left_out():
    scm = study_of(CHAIN, pd.DataFrame(chain(levels())).drop(columns="M")).model()
    assert scm.graph == PAIR
    assert_near(mean(scm, "Y", {"X": 1.0}), 1.25, 0.45)
    with pytest.raises(pc.CausalError, match="'M'"):
        mean(scm, "Y", {"M": 1.0})


def test_means_of_many_units_give_no_curve_for_a_single_one():
    study = study_of(CHAIN)
    for number, x in enumerate(levels(20)):
        units = chain(np.full(400, x), number)
        study.add_trial(["X"], {n: v.mean() for n, v in units.items()} | {"X": x}, samples=400)
    scm = study.model()
    assert_near(mean(scm, "Y", {"X": 0.0}), 0.25, 0.04)
    # The curve through the means would give 1.25.
    with pytest.raises(pc.NotIdentifiable, match=r"mechanism of 'Y'.*single units"):
        mean(scm, "Y", {"M": 1.0})
    with pytest.warns(pc.CausalWarning, match="each draw is such a mean"):
        draws = scm.sample(1000, {"X": 1.0}, seed=0)
    assert float(draws["Y"].mean()) == pytest.approx(1.25, abs=0.05)


def test_a_mean_tells_of_a_single_units_noise():
    (c, f), study = normals(2), study_of(pc.CausalGraph([("C", "Y"), ("X", "Y")]))
    for row in pd.DataFrame({"C": c, "X": levels(), "Y": levels() + c + f / 5}).to_dict("records"):
        study.add_trial("<X | C>", row, samples=25)
    draws = study.model().sample(4000, {"X": 0.0}, seed=0)
    assert float(draws["C"].std()) == pytest.approx(1.0, rel=0.3)
    assert float((draws["Y"] - draws["C"]).std()) == pytest.approx(1.0, rel=0.3)


@pytest.mark.parametrize("rows", [0, 4])
def test_too_few_trials_are_refused(rows):
    with pytest.raises(pc.CausalError, match=f"Too few rows.*'Y', which {rows} of"):
        study_of(CHAIN, chain(levels(rows)) if rows else None).model()


def test_a_handful_of_trials_warns():
    with pytest.warns(pc.CausalWarning, match="'Y' rests on 6 rows"):
        study_of(PAIR, bow(levels(6), 6)).model().sample(1, {"X": 1.0})


@pytest.mark.parametrize("method", ["auto", "coca", "cbo", "bo", "random"])
def test_any_method_gives_a_model_and_goes_on_as_before(method):
    asked, other = (study_of(CHAIN, chain(levels(9)), method=method) for _ in range(2))
    draws = drive(asked, 1).model().sample(500, {"M": 1.0, "X": 0.0}, seed=0)
    assert float(draws["Y"].mean()) == pytest.approx(1.0, abs=0.2)
    assert asked.ask().act() == drive(other, 1).ask().act()


@pytest.mark.filterwarnings("ignore:.*far from what the other trials show")
def test_a_model_is_fixed_and_is_the_same_after_reloading(tmp_path):
    study = study_of(BOW, bow(levels(10), 10), storage=tmp_path / "study.db")
    early, reloaded = study.model(), pc.Study.load(tmp_path / "study.db").model()
    expected = reloaded.sample(50, {"X": 1.0}, seed=0)["Y"]
    study.add_trials({"X": [1.0] * 5, "Y": [50.0] * 5}, scope="X")
    study.correct(0, {"Y": 100.0})
    assert torch.equal(early.sample(50, {"X": 1.0}, seed=0)["Y"], expected)
    copy = pickle.loads(pickle.dumps(early))
    assert torch.equal(copy.sample(50, {"X": 1.0}, seed=0)["Y"], expected)
    assert study.model().sample(500, {"X": 1.0}, seed=0)["Y"].mean() > 10


def test_the_callers_state_is_left_alone(precision):
    study = study_of(PAIR, bow(levels(10), 10))
    before = torch.get_rng_state()
    assert study.model().sample(3, {"X": 1.0})["Y"].dtype == precision
    assert torch.equal(torch.get_rng_state(), before)
    assert not list(pyro.get_param_store())


@pytest.mark.parametrize("method", ["dcbo", "cbo"])
def test_a_dynamic_step_starts_from_the_decisions_made(method):
    graph = pc.CausalGraph([("X_0", "Y_0"), ("X_1", "Y_1"), ("Y_0", "Y_1")])
    (a, b, e, f), x = normals(4, 60), levels(12)
    seen = {"X_0": a, "Y_0": a + 0.1 * e, "X_1": b, "Y_1": a + 0.1 * e + 2 * b + 0.1 * f}
    problem = pc.DynamicProblem(graph, "Y", {"X": RANGE}, "maximize", steps=2)
    study = pc.DynamicStudy(problem, method, seed=0, observations=seen)
    study.add_trials({"X": x, "Y": x + 0.1 * e[:12]}, scope="X")
    study.commit({"X": 1.0})
    study.add_trials({"X": x, "Y": 1 + 2 * x + 0.14 * f[:12]}, scope="X")
    draws = study.studies[1].model().sample(2000, {"X_1": 1.0}, seed=0)
    assert float(draws["Y_1"].mean()) == pytest.approx(3.0, abs=0.12)


@pytest.mark.parametrize("method", ["auto", "coca", "cbo", "bo"])
def test_the_gp_of_a_scope_is_pyros(method):
    study = study_of(CHAIN, chain(levels(15)), method=method)
    model = study.gp(["X"])
    assert isinstance(model, gp.models.GPRegression)
    assert len(model.X) == len(model.y) == 15
    plain = gp.models.GPRegression(model.X, model.y, model.kernel, model.noise.detach(), jitter=0.0)
    points = (model.X[1:] + model.X[:-1]) / 2
    for ours, pyros in zip(model(points), plain(points), strict=True):
        assert ours.tolist() == pytest.approx(pyros.tolist(), abs=1e-6)


@pytest.mark.parametrize("method", ["auto", "coca"])
def test_a_gp_is_a_copy_and_needs_a_trial(method):
    with pytest.raises(pc.CausalError, match="no complete trial"):
        study_of(PAIR, method=method).gp(["X"])
    study = study_of(PAIR, bow(levels(10), 10), method=method)
    with pytest.raises(pc.CausalError, match="Unknown action 'Q'"):
        study.gp(["Q"])
    before = study.predict({"X": 1.0}).mean
    study.gp(["X"]).y.add_(5.0)
    assert study.predict({"X": 1.0}).mean == before


def test_a_variable_may_have_a_single_label():
    graph, x = pc.CausalGraph([("X", "Y"), ("Batch", "Y")]), np.linspace(0, 1, 12)
    study = pc.Study(pc.Problem(graph, "Y", {"X": pc.Real(0, 1)}, "maximize", []), seed=0)
    y = 2 * x + 0.05 * np.random.default_rng(0).normal(size=12)
    study.add_trials({"X": x, "Batch": ["b1"] * 12, "Y": y}, scope="X")
    assert study.model().expectation("Y", {"X": 0.5}, seed=0).mean == pytest.approx(1, abs=0.06)


def test_choices_that_mix_text_and_numbers_are_refused():
    actions = {"X": pc.Categorical(["auto", 0, 1])}
    study = pc.Study(pc.Problem(pc.CausalGraph([("X", "Y")]), "Y", actions, "maximize", []))
    for outcome, choice in enumerate(["auto", 0, 1] * 3):
        study.add_trial("X", {"X": choice, "Y": outcome})
    with pytest.raises(pc.CausalError, match="'X' mix text and numbers"):
        study.model()
