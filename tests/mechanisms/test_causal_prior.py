"""The causal prior and the coupled kernel, against closed forms."""

import numpy as np
import pandas as pd
import pytest

import pyro_causal as pc
from pyro_causal.acquisition.set_maximiser import Interventions
from pyro_causal.gp.numerics import isolated
from pyro_causal.methods import CBO, GCCBO
from pyro_causal.models import ecoli_yaem, funnel_linear, linear_chain
from pyro_causal.study.view import view_of

LINEAR = GCCBO(sets="mis", mechanisms="linear")


def jacobian_at(study, levels):
    study.diagnostics()
    models = study._search._models
    with isolated():
        settings = Interventions.of(models.space, levels)
        return models.target.surrogate.prior.jacobian(settings, slopes_only=True)


def study_of(edges, confounded, columns, actions, method=None):
    problem = pc.Problem(pc.CausalGraph(edges, confounded), "Y", actions, "maximize", [])
    return pc.Study(problem, method or CBO(sets="mis"), 0, pd.DataFrame(columns))


def fitted_deviation(study, x):
    return view_of(study).quick_predictions(pc.Scope({"X": []}), [{"X": x}])[1].item()


def noises(count, rows=3000):
    return np.random.default_rng(0).normal(size=(count, rows))


def test_on_the_chain_the_coupled_kernel_has_rank_two_and_is_the_analytic_covariance():
    table = pd.DataFrame(linear_chain.scm.sample(400, seed=0)).astype(float)
    table -= table.mean()
    study = pc.Study(linear_chain.problem, LINEAR, 0, table)
    assert study.diagnostics()["rank"] == 2

    def slope_and_variance(cause, effect):
        slope = cause @ effect / (cause @ cause)
        return slope, ((effect - slope * cause) ** 2).sum() / (len(cause) - 2) / (cause @ cause)

    (a, of_a), (b, of_b) = (
        slope_and_variance(table.X, table.Z),
        slope_and_variance(table.Z, table.Y),
    )
    x, z = 1.5, -0.7
    features = jacobian_at(study, [{"X": x}, {"Z": z}]) * study._search._models.target.scale.unit
    cross = x * z * a * of_b
    expected = [[x**2 * (b**2 * of_a + a**2 * of_b), cross], [cross, z**2 * of_b]]
    # The priors on the noise and the weights account for the last digits.
    assert features @ features.T == pytest.approx(np.array(expected), rel=0.01)
    assert study.predict({"X": x}).mean == pytest.approx(a * b * x, rel=3e-4)


def test_the_rank_for_yaem_is_the_number_of_edges_behind_it():
    study = pc.Study(ecoli_yaem.problem, LINEAR, 0, ecoli_yaem.scm.sample(200, seed=0))
    assert study.diagnostics()["rank"] == 16


def test_a_back_door_is_adjusted_for():
    c, e, f = noises(3)
    columns = {"C": c, "X": c + e, "Y": np.sin(c + e) + 3 * c + 0.3 * f}
    study = study_of([("C", "X"), ("C", "Y"), ("X", "Y")], [], columns, {"X": pc.Real(-2, 2)})
    for x in (-1.5, 0.0, 1.0):
        assert study.predict({"X": x}).mean == pytest.approx(np.sin(x) + 3 * c.mean(), abs=0.06)


def test_a_front_door_is_used():
    observations = funnel_linear.scm.sample(5000, seed=0)
    study = pc.Study(funnel_linear.problem, CBO(sets="mis"), 0, observations)
    first, second = list(funnel_linear.problem.actions)[:2]
    assert study.predict({first: 2.0, second: -1.0}).mean == pytest.approx(-1.2 * 2.8, abs=0.2)


def test_the_napkin_is_identified_too():
    u, v, *e = noises(6, 1500)
    w = u + v + e[0]
    z = w + e[1]
    x = z + u + e[2]
    columns = {"W": w, "Z": z, "X": x, "Y": 0.5 * x + 3 * v + 0.3 * e[3]}
    edges, confounded = [("W", "Z"), ("Z", "X"), ("X", "Y")], [("W", "X"), ("W", "Y")]
    study = study_of(edges, confounded, columns, {"X": pc.Real(-3, 3)})
    assert np.polyfit(x, columns["Y"], 1)[0] > 0.75
    slope = (study.predict({"X": 2}).mean - study.predict({"X": -2}).mean) / 4
    assert slope == pytest.approx(0.5, abs=0.12)


@pytest.mark.parametrize("method", [CBO(), GCCBO()])
def test_an_effect_that_is_not_identifiable_gets_a_plain_prior(method):
    u, e, f = noises(3, 300)
    columns = {"X": u + e, "Y": 5 * u + f}
    study = study_of([("X", "Y")], [("X", "Y")], columns, {"X": pc.Real(-2, 2)}, method)
    low, high = study.predict({"X": -2}), study.predict({"X": 2})
    assert (low.mean, high.mean) == pytest.approx([columns["Y"].mean()] * 2)
    assert fitted_deviation(study, 2) == pytest.approx(columns["Y"].std(), rel=0.05)


def test_cbos_variance_is_an_rbf_plus_that_of_the_outcome():
    x, e = noises(2)
    study = study_of([("X", "Y")], [], {"X": x, "Y": 2 * x + e}, {"X": pc.Real(-1, 1)})
    rbf = (2 * x + e).var()
    assert fitted_deviation(study, 0.5) ** 2 == pytest.approx(rbf + e.var(), rel=0.01)


def test_text_passes_through_mechanisms():
    rng = np.random.default_rng(0)
    kind = rng.choice(["a", "b", "c"], 2000)
    grade = np.where(rng.random(2000) < np.where(kind == "b", 0.9, 0.2), "high", "low")
    columns = {"Kind": kind, "Grade": grade, "Y": 10.0 * (grade == "high") + rng.normal(size=2000)}
    actions = {"Kind": pc.Categorical(["c", "b", "a"])}
    study = study_of([("Kind", "Grade"), ("Grade", "Y")], [], columns, actions, "auto")
    means = [study.predict({"Kind": kind}).mean for kind in "abc"]
    assert means == pytest.approx([2, 9, 2], abs=0.4)
    assert study.ask().act() == {"Kind": "b"}


@pytest.mark.parametrize(("adaptive", "ratio"), [(True, 0.5), (False, 1.0)])
def test_further_observations_shrink_only_an_adaptive_kernel(adaptive, ratio):
    table = pd.DataFrame(linear_chain.scm.sample(400, seed=1)).astype(float)
    method = GCCBO(mechanisms="linear", adaptive=adaptive)
    study = pc.Study(linear_chain.problem, method, 0, table[:100])
    before = study.predict({"Z": 2})
    for _, row in table[100:].iterrows():
        study.add_trial([], row)
    after = study.predict({"Z": 2})
    assert after.stderr / before.stderr == pytest.approx(ratio, abs=0.1)
    assert after.mean == pytest.approx(np.polyval(np.polyfit(table.Z, table.Y, 1), 2), abs=0.002)


def test_trials_correct_a_mechanism_that_they_only_pass_through():
    # One trial on A shows how M really follows it, which no number of wrong rows outweighs.
    a, e, f = noises(3, 500)
    columns = {"A": a, "M": -a + 0.3 * e, "Y": 2 * (-a + 0.3 * e) + 0.3 * f}
    study = study_of([("A", "M"), ("M", "Y")], [], columns, {"A": pc.Real(-2, 2)}, "auto")
    assert study.predict({"A": 2}).mean == pytest.approx(-4, abs=0.2)
    for level in (-1, 0.2, 0.6):
        study.add_trial("A", {"A": level, "M": level, "Y": 2 * level}, samples=10_000)
    assert study.predict({"A": 2}).mean == pytest.approx(4, abs=0.2)
    assert study.diagnostics()["uses_observations"]


def test_a_log_domain_is_learned_on_its_own_scale():
    logs = np.random.default_rng(0).uniform(-6, 0, 1000)
    columns = {"X": 10**logs, "Y": -((logs + 4) ** 2) + 0.1 * noises(1, 1000)[0]}
    study = study_of([("X", "Y")], [], columns, {"X": pc.Real(1e-6, 1, log=True)})
    means = [study.predict({"X": x}).mean for x in (1e-6, 1e-4, 1e-3)]
    assert means == pytest.approx([-4, 0, -1], abs=0.1)
