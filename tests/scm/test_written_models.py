"""Models in the styles of Pyro's tutorials give the right answer, or say why not."""

import random

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import Predictive
from pyro.infer.reparam import LocScaleReparam
from scipy import stats

import pyro_causal as pc

T = torch.tensor


def normal(name, mean=0.0, sd=1.0, obs=None):
    return pyro.sample(name, dist.Normal(mean, sd), obs=obs)


def near(estimate, truth, widest=0.05):
    return abs(estimate.mean - truth) < 4 * estimate.stderr + 1e-4 and estimate.stderr < widest


def sloped():
    normal("Y", normal("b") * normal("A"), 0.01)


def confounded(y=None):
    z = normal("Z")
    normal("Y", 2 * normal("A", z) + z, obs=y)


@pytest.mark.parametrize("parallel", [False, True])
@pytest.mark.parametrize(
    ("level", "mean"), [(2.0, 6.0), (dist.Uniform(1.99, 2.01), 6.0), (lambda A: A + 1, 15.0)]
)
def test_draws_of_an_action_do_not_undo_an_intervention(level, mean, parallel):
    draws = {"b": torch.full((20,), 3.0), "A": torch.full((20,), 4.0)}
    for model in (sloped, pc.SCM(sloped)):
        found = Predictive(pc.do(model, {"A": level}), draws, parallel=parallel)()
        assert found["Y"].mean() == pytest.approx(mean, abs=0.03)


def test_an_outer_condition_leaves_the_applied_value_in_the_trace():
    model = pyro.condition(pc.do(sloped, {"A": 2.0}), {"A": T(0.0), "b": T(3.0)})
    sites = poutine.trace(model).get_trace().nodes
    assert (sites["A"]["value"], round(float(sites["Y"]["value"]), 1)) == (2, 6)


def test_predictive_warns_of_draws_that_freeze_a_mediator():
    scm = pc.SCM(lambda: normal("Y", normal("M", normal("A"))))
    with pytest.warns(pc.CausalWarning, match="hold 'M'"):
        Predictive(pc.do(scm, {"A": 1.0}), {"M": torch.zeros(2)})()


@pytest.mark.parametrize("do", [pyro.do, pc.do])
@pytest.mark.parametrize("is_outside", [True, False])
def test_evidence_on_a_site_that_is_set_bears_on_its_natural_value(do, is_outside):
    level, seen = {"A": T(1.0)}, {"A": T(2.0)}
    inner, outer = (do(confounded, level), pyro.condition(confounded, seen))
    model = pyro.condition(inner, seen) if is_outside else do(outer, level)
    assert near(pc.SCM(model).expectation("Y", seed=0), 2 + 1)


@pytest.mark.parametrize("style", ["delta", "reparam"])
def test_evidence_on_a_point_mass_is_solved_for(style):
    def model():
        mean = 2 * normal("A")
        if style == "delta":
            pyro.sample("Y", dist.Delta(mean + normal("U")))
        else:
            poutine.reparam(normal, {"Y": LocScaleReparam(0.0)})("Y", mean)

    found = pc.SCM(model).counterfactual("Y", {"A": 0.0, "Y": 0.7}, {"A": 1.0}, n=500, seed=0)
    assert found.mean == pytest.approx(2.7, abs=1e-3)


def test_a_condition_on_a_computed_site_is_refused_with_advice_that_works():
    def model():
        pyro.deterministic("D", 2 * normal("U"))

    with pytest.raises(pc.CausalError, match=r"conditions on 'D'.*given="):
        pc.SCM(pyro.condition(model, {"D": T(3.0)}))
    assert pc.SCM(model).expectation("U", given={"D": 3.0}, n=500).mean == pytest.approx(1.5, 1e-3)


def test_a_handler_that_replaces_a_drawn_value_is_refused():
    class Replacing(poutine.messenger.Messenger):
        def _pyro_post_sample(self, msg):
            msg["value"] = msg["value"] + (msg["name"] == "A")

    with pytest.raises(pc.CausalError, match="replaces 'A' after it is drawn"):
        pc.SCM(Replacing()(sloped))


def test_a_replayed_guide_is_followed_by_every_method():
    def model():
        with poutine.block():
            draw = poutine.trace(lambda: normal("b", 2.0, 0.5)).get_trace()
        poutine.replay(lambda: normal("Y", normal("b")), draw)()

    found = pc.SCM(model).expectation("b", given={"Y": 0.0}, n=400, seed=0, inference="nuts")
    assert near(found, 1.6, widest=0.1)


@pytest.mark.parametrize(
    "total",
    [
        lambda dose, gains: (dose[..., None] * gains).sum(),
        lambda dose, gains: dose * gains.mean() * 3,
        lambda dose, gains: dose * gains[0].sum() * (3 if gains.dim() == 1 else 100),
        lambda dose, gains: (dose[..., None] * gains).cumsum(0)[..., -1],
        lambda dose, gains: torch.as_tensor(np.sum(dose.numpy()[..., None] * gains.numpy())),
    ],
)
def test_a_plate_that_seems_right_at_one_level_is_not_trusted(total):
    def model():
        gains = pyro.sample("Gains", dist.Normal(torch.ones(3), 1e-6).to_event(1))
        normal("Y", total(pyro.sample("Dose", dist.Uniform(0.0, 2.0)), gains), 1e-3)

    found = pc.SCM(model).dose_response("Y", "Dose", [0, 1], n=40, seed=0)
    assert found[1].mean == pytest.approx(3, abs=0.01)


def test_a_rare_event_does_not_spread_through_a_plate():
    def model():
        pyro.deterministic("Y", pyro.sample("Rare", dist.Bernoulli(1e-4)).max())

    scm = pc.SCM(model)
    assert not scm._structure.vectorises({})


def test_a_models_own_data_belong_to_the_untouched_world():
    scm = pc.SCM(confounded, args=(T(3.0),))
    # Z has the covariance 3 with Y, whose variance is 14; Y's own noise has 1.
    z, noise = 3 * 3 / 14, 3 / 14
    assert scm.treatment_effect("Y", {"A": 1.0}, {"A": 0.0}, seed=0).mean == pytest.approx(2)
    assert near(scm.counterfactual("Y", {}, {"A": 1.0}, seed=0), 2 + z + noise)
    assert near(scm.expectation("Y", {"A": 1.0}, seed=0), 2 + z)
    assert near(scm.expectation("Y", {"A": 1.0}, given={"Z": 1.0}, seed=0), 3)
    assert scm.sample(5000, {"A": 1.0}, seed=0)["Y"].mean() == pytest.approx(2 + z, abs=0.07)
    assert scm.expectation("Y", seed=0).mean == pytest.approx(3)


def test_replay_noise_moves_an_observed_site_but_not_a_conditioned_one():
    facts = {"Z": T(0.0), "A": T(0.0)}
    factual = poutine.trace(pyro.condition(confounded, facts)).get_trace(T(0.5))
    held = pyro.condition(pc.do(confounded, {"A": 1.0}), {"Y": T(0.5)})
    for model, outcome in ((pc.do(confounded, {"A": 1.0}), 2.5), (held, 0.5)):
        trace = poutine.trace(pc.replay_noise(model, factual)).get_trace(T(0.5))
        assert trace.nodes["Y"]["value"] == outcome


def test_optimize_uses_a_models_own_data():
    def model():
        best = normal("best")
        normal("past", best, 0.2, obs=T(2.0))
        normal("Y", -((pyro.sample("A", dist.Uniform(-3.0, 3.0)) - best) ** 2), 0.1)

    problem = pc.Problem(pc.SCM(model, ["best", "past"]), "Y", {"A": pc.Real(-3, 3)}, "maximize")
    study = pc.optimize(problem, 10, samples=200, progress=False, seed=0)
    assert study.recommend().act()["A"] == pytest.approx(2 / 1.04, abs=0.25)


def readings(size=None):
    level, data = normal("m"), T([0.0] * 9 + [4.0])
    with pyro.plate("rows", 10, subsample_size=size) as rows:
        normal("y", level, obs=data[rows])


def test_scales_that_suit_only_svi_are_no_weights():
    assert near(pc.SCM(poutine.scale(readings, 0.1)).expectation("m", seed=0), 4 / 11)
    with pytest.raises(pc.CausalError, match=r"only some rows of 'y'.*subsample_size"):
        pc.SCM(readings, args=(2,))
    with pytest.warns(pc.CausalWarning, match="likelihood of 'y' is scaled"):
        pc.SCM(lambda: poutine.scale(normal, 5.0)("y", normal("m"), obs=T(1.0)))


def test_draws_that_are_put_in_as_evidence_warn():
    with pytest.warns(pc.CausalWarning, match=r"'b' changes between runs.*posterior="):
        pc.SCM(lambda: pyro.condition(sloped, {"b": normal("draw")})())


OWN_GENERATOR = np.random.default_rng(0)


@pytest.mark.parametrize(
    "model",
    [
        lambda: normal("Y", 9 * x if (x := normal("X"), torch.rand(()) < 1e-5)[1] else 0.0),
        lambda: normal("Y", 9 * x if (x := normal("X"), random.random() < 1e-5)[1] else 0.0),
        lambda: normal("Y", 9 * x if (x := normal("X"), OWN_GENERATOR.random() < 1e-5)[1] else 0.0),
    ],
)
def test_a_rare_coin_from_outside_pyro_warns(model):
    with pytest.warns(pc.CausalWarning, match="randomness from outside"):
        pc.SCM(model).graph  # noqa: B018


def test_a_model_that_sets_a_seed_warns():
    with pytest.warns(pc.CausalWarning, match="seems to set a seed"):
        pc.SCM(poutine.seed(sloped, rng_seed=0))


def test_global_state_is_left_as_it_was(monkeypatch):
    def model():
        pyro.deterministic("Y", pyro.param("w", lambda: torch.randn(())) * normal("A"))

    held = pyro.param("held", T(1.0))
    monkeypatch.setattr(torch.distributions.Distribution, "_validate_args", False)
    scm = pc.SCM(model)
    sampled = scm.sample(10, {"A": 1.0})["Y"][0]
    assert not torch.distributions.Distribution._validate_args
    assert held.unconstrained() is held
    assert poutine.trace(pc.do(scm, {"A": 1.0})).get_trace().nodes["Y"]["value"] == sampled


def test_every_site_reaches_arviz():
    draws = dict.fromkeys(["draw", "draw_", "chain", "a/b", "v_dim_0"], np.zeros((2, 5)))
    exported = pc.Posterior(draws | {"v": np.zeros((2, 5, 3))}).to_arviz()
    assert {*exported.posterior.data_vars} == {"draw__", "draw_", "chain_", "a_b", "v_dim_0_", "v"}


def test_a_shift_reads_the_natural_value():
    scm, more = pc.SCM(confounded), {"A": lambda A: A + 1}
    assert near(scm.expectation("Y", more, seed=0), 2)
    assert near(scm.expectation("Z", more, given={"Y": 9.0}, seed=0), 3 * 7 / 14)
    assert scm.treatment_effect("Y", more, {}, n=99, seed=0).mean == pytest.approx(2)
    assert scm.treatment_effect("Y", {}, more, n=99, seed=0).mean == pytest.approx(-2)
    assert scm.counterfactual("A", {"A": 3.0}, more, n=999, seed=0).mean == pytest.approx(4)
    assert set(scm.sample(3, more)) == {"Z", "A", "Y"}
    assert pc.SCM(pc.do(confounded, more)).graph == scm.graph


def test_a_shift_may_read_a_later_context_too():
    def model():
        a = normal("A", 5.0)
        normal("Y", a * normal("C"), 0.01)

    assert near(pc.SCM(model).expectation("Y", {"A": lambda A, C: A * C}, seed=0), 5)


def test_a_fitted_model_shifts_only_what_is_not_confounded():
    table = pc.SCM(confounded).sample(300, seed=0)
    graph, more = pc.SCM(confounded).graph, {"A": lambda A: A + 0.5}
    effect = pc.fit_scm(graph, table, 0, mechanisms="linear").treatment_effect("Y", more, {}, n=99)
    assert near(effect, 1)
    front_door = pc.CausalGraph([("A", "Z"), ("Z", "Y")], [("A", "Y")])
    with pytest.raises(pc.NotIdentifiable, match="shift of 'A'"):
        pc.fit_scm(front_door, table, 0, mechanisms="linear").expectation("Y", more)


@pytest.mark.parametrize(
    ("family", "chances"),
    [
        (
            lambda a: dist.ZeroInflatedPoisson(2 + a, gate=T(0.2)),
            lambda a, k: 0.2 * (k == 0) + 0.8 * stats.poisson.pmf(k, 2 + a),
        ),
        (
            lambda a: dist.ZeroInflatedNegativeBinomial(2 + a, probs=T(0.5), gate=0.4 - a / 4),
            lambda a, k: (0.4 - a / 4) * (k == 0) + (0.6 + a / 4) * stats.nbinom.pmf(k, 2 + a, 0.5),
        ),
        (lambda a: dist.GammaPoisson(2 + a, 0.5), lambda a, k: stats.nbinom.pmf(k, 2 + a, 1 / 3)),
        (
            lambda a: dist.BetaBinomial(2 + a, 2.0, 10),
            lambda a, k: stats.betabinom.pmf(k, 10, 2 + a, 2),
        ),
    ],
)
@pytest.mark.parametrize("count", [0, 6])
def test_counts_keep_their_quantile(family, chances, count):
    before, after = (np.append(0, chances(a, np.arange(80)).cumsum()) for a in (0, 1))
    ranks = np.linspace(before[count], before[count + 1], 2001)[1:-1]
    scm = pc.SCM(lambda: pyro.sample("Y", family(pyro.sample("A", dist.Bernoulli(0.5)))))
    found = scm.counterfactual("Y", {"A": 0, "Y": count}, {"A": 1}, n=2000, seed=0)
    assert found.mean == pytest.approx((after.searchsorted(ranks) - 1).mean(), abs=0.08)


def test_a_subsample_is_any_subset():
    def model():
        with pyro.plate("items", 10, subsample_size=3) as chosen:
            spread = torch.arange(10.0)[chosen].var()
        pyro.deterministic("Y", spread)

    assert near(pc.SCM(model).expectation("Y", n=600, seed=0), 55 / 6, widest=0.4)
