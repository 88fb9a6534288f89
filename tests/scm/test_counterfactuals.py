import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.poutine import trace
from scipy import stats

import pyro_causal as pc
from pyro_causal.models import hidden_gain
from tests.scm.systems import agrees, binary_model, binary_world, linear, linear_mean

each_style = pytest.mark.parametrize("style", ["sampled", "explicit noise"])
FACTS = {"Z": 0.3, "X": 1.0, "M": 1.5, "Y": 4.0}


@each_style
@pytest.mark.parametrize("facts", [FACTS, {"Y": 4.0}, {"X": 1.0}, {"Z": 1.0, "M": -2.0}])
def test_linear_gaussian_closed_forms(style, facts, precision):
    estimate = linear(style).counterfactual("Y", facts, {"X": -1.0}, seed=0)
    assert agrees(estimate, linear_mean("Y", {"X": -1.0}, facts=facts), widest=0.04)


@pytest.mark.parametrize("style", ["sampled", "explicit noise", "loop"])
def test_full_evidence_is_exact_even_with_a_hidden_cause(style):
    scm = linear(style)

    def would_be(target, do):
        estimate = scm.counterfactual(target, FACTS, do, n=400, seed=0)
        assert estimate.stderr < 1e-5
        return pytest.approx(estimate.mean, abs=1e-5)

    assert would_be("Y", {}) == would_be("Y", {"X": 1.0}) == 4.0
    assert would_be("Z", {"X": 9.0}) == 0.3
    assert would_be("Y", {"X": lambda Z: 10 * Z}) == 4.0 + 2.5 * 2


def test_hidden_causes_are_recovered_through_deterministic_sites():
    u1, u2 = 0.4, 0.8
    x2 = u2 * np.exp(-4 * u1**2)
    unit = {"X1": u1, "C": u1, "X2": x2, "Y": u2 * x2 + 0.01 * u1}
    estimate = hidden_gain.scm.counterfactual("Y", unit, {"X1": lambda C: -C}, seed=0)
    assert estimate.mean == pytest.approx(u2**2 + 0.01 * u1, abs=1e-5)


def test_the_probability_of_necessity_in_a_discrete_model():
    facts, other = binary_world(), binary_world(X=0)
    units = (facts["X"] == 1) & (facts["Y"] == 1)
    estimate = pc.SCM(binary_model, ["U"]).counterfactual("Y", {"X": 1, "Y": 1}, {"X": 0}, seed=0)
    assert agrees(estimate, other["Y"][units].mean(), widest=0.003)


FAMILIES = {
    "Normal": lambda t: dist.Normal(t, 1 + t),
    "Laplace": lambda t: dist.Laplace(t, 1 + t),
    "Uniform": lambda t: dist.Uniform(t, 3 * t + 1),
    "StudentT": lambda t: dist.StudentT(4 + t, t, 1.0),
    "LogNormal": lambda t: dist.LogNormal(t, 0.5),
    "Weibull": lambda t: dist.Weibull(1 + t, 2 + t),
    "HalfCauchy": lambda t: dist.HalfCauchy(1 + t),
    "Exponential": lambda t: dist.Exponential(1 / (1 + t)),
    "Gamma": lambda t: dist.Gamma(2 + t, 1.5),
    "Beta": lambda t: dist.Beta(1 + 2 * t, 2.0),
    "Bernoulli": lambda t: dist.Bernoulli(0.3 + 0.4 * t),
    "Poisson": lambda t: dist.Poisson(2 + 3 * t),
    "Binomial": lambda t: dist.Binomial(5, 0.3 + 0.4 * t),
    "Geometric": lambda t: dist.Geometric(0.6 - 0.3 * t),
    "NegativeBinomial": lambda t: dist.NegativeBinomial(3.0, 0.3 + 0.3 * t),
}


def both_worlds(family, size=4000):
    def model():
        with pyro.plate("units", size):
            return pyro.sample("Y", family(pyro.sample("T", dist.Delta(torch.tensor(0.0)))))

    factual = trace(model).get_trace()
    again, treated = (pc.replay_noise(pc.do(model, {"T": t}), factual)() for t in (0.0, 1.0))
    assert torch.equal(again, factual.nodes["Y"]["value"])
    return again, treated


@pytest.mark.parametrize("family", FAMILIES.values(), ids=list(FAMILIES))
def test_ordered_sites_keep_their_rank_and_get_the_new_distribution(family):
    before, after = both_worlds(family)
    new = family(torch.tensor(1.0))
    assert new.support.check(after).all()
    assert stats.ks_2samp(after, new.sample((4000,))).pvalue > 0.001
    order = np.lexsort([after, before])
    assert (after[order].diff() >= -1e-5).all()


def test_categories_follow_the_gumbel_max_coupling():
    old, new = np.array([0.5, 0.3, 0.2]), np.array([0.1, 0.3, 0.6])
    before, after = both_worlds(
        lambda t: dist.Categorical(torch.tensor(old) + t[..., None] * torch.tensor(new - old)),
        50_000,
    )
    gumbels = np.random.default_rng(0).gumbel(size=(200_000, 3))
    expected = 3 * (np.log(old) + gumbels).argmax(1) + (np.log(new) + gumbels).argmax(1)
    found = np.bincount(3 * before + after, minlength=9) / 50_000
    assert found == pytest.approx(np.bincount(expected, minlength=9) / 200_000, abs=0.008)


def test_correlated_noise_is_kept():
    factor = torch.tensor([[1.0, 0.0], [0.8, 0.6]])
    before, after = both_worlds(
        lambda t: dist.MultivariateNormal(
            t[..., None] * torch.ones(2), scale_tril=(1 + t[..., None, None]) * factor
        )
    )
    assert torch.allclose(after, 1 + 2 * before, atol=1e-5)


def test_the_handlers_compose_in_either_order_and_with_pyros():
    scm = linear("sampled")
    facts = {name: torch.tensor([value, value]) for name, value in FACTS.items()}
    with pyro.plate("units", 2):
        factual = trace(pyro.condition(scm, facts)).get_trace()
        set_x = {"X": torch.tensor([0.0, 2.0])}
        for model in [
            pc.replay_noise(pc.do(scm, set_x), factual),
            pc.do(pc.replay_noise(scm, factual), set_x),
            pc.replay_noise(pyro.do(scm, set_x), factual),
            pyro.do(pc.replay_noise(trace=factual)(scm), set_x),
        ]:
            assert trace(model).get_trace().nodes["Y"]["value"].tolist() == pytest.approx(
                [1.5, 6.5]
            )


def test_noise_that_cannot_be_recovered_matters_only_once_it_has_been_seen():
    def model():
        x = pyro.sample("X", dist.Normal(0.0, 1.0))
        shares = pyro.sample("Shares", dist.Dirichlet(torch.stack([x.exp(), 1 + 0 * x], -1)))
        pyro.sample("Y", dist.Normal(shares[..., 0], 1.0))

    scm = pc.SCM(model)
    assert agrees(scm.counterfactual("Y", {"X": 1.0}, {"X": 0.0}, seed=0), 0.5)
    with pytest.raises(pc.CausalError, match="noise of 'Shares' cannot be recovered"):
        scm.counterfactual("Y", {"Y": 1.0}, {"X": 0.0})


def test_noise_from_outside_pyro_has_no_counterfactual():
    def model():
        m = pyro.deterministic("M", pyro.sample("X", dist.Normal(0.0, 1.0)) + torch.randn(()))
        pyro.sample("Y", dist.Normal(m, 1.0))

    with pytest.raises(pc.CausalError, match="'M' uses randomness from outside"):
        pc.SCM(model).counterfactual("Y", {"Y": 1.0}, {})


@each_style
def test_common_noise_makes_linear_effects_exact(style):
    scm, treated, control = linear(style), {"X": 1.0}, {"X": -1.0}
    effects = scm.mediation("Y", treated, control, ["M"], n=100, seed=0)
    effects["average"] = scm.treatment_effect("Y", treated, control, n=100, seed=0)
    means = {name: effect.mean for name, effect in effects.items()}
    assert means == pytest.approx({"direct": 1, "indirect": 4, "total": 5, "average": 5}, abs=1e-5)
    curve = scm.dose_response("Y", "X", np.array([0.0, 1.0, 3.0]), {"Z": 2.0}, seed=0)
    assert np.diff([point.mean for point in curve.values()]) == pytest.approx([2.5, 5], abs=1e-4)
    assert agrees(curve[0], -2.0, widest=0.02)


def test_effects_in_a_discrete_model():
    scm, treated, control = pc.SCM(binary_model, ["U"]), {"X": 1}, {"X": 0}
    facts, high, low = binary_world(), binary_world(X=1), binary_world(X=0)
    crossed, gain = binary_world(X=1, M=low["M"])["Y"], high["Y"] - low["Y"]
    assert agrees(scm.treatment_effect("Y", treated, control, seed=0), gain.mean(), 0.002)
    on_responders = scm.treatment_effect("Y", treated, control, {"M": 1}, seed=0)
    assert agrees(on_responders, gain[facts["M"] == 1].mean(), 0.004)
    against_nothing = scm.treatment_effect("Y", treated, {}, seed=0)
    assert agrees(against_nothing, (high["Y"] - facts["Y"]).mean(), 0.002)
    effects = scm.mediation("Y", treated, control, "M", seed=0)
    assert agrees(effects["direct"], (crossed - low["Y"]).mean(), 0.002)
    assert agrees(effects["indirect"], (high["Y"] - crossed).mean(), 0.002)
    for level, estimate in scm.dose_response("Y", "X", [0, 1], seed=0).items():
        assert agrees(estimate, binary_world(X=level)["Y"].mean(), 0.002)


def test_a_random_intervention_does_not_inherit_the_units_noise():
    estimate = linear("sampled").counterfactual(
        "X", {"X": 3.0}, {"X": dist.Normal(0.0, 1.0)}, seed=0
    )
    assert agrees(estimate, 0.0, widest=0.02)


@pytest.mark.parametrize(
    ("query", "message"),
    [
        (lambda scm: scm.counterfactual("Y", {"U": 0}, {}), "'U' is hidden"),
        (lambda scm: scm.counterfactual("Y", {}, {"x": 0}), "Did you mean 'X'"),
        (lambda scm: scm.treatment_effect("Y", 1, 0), "must map variables"),
        (lambda scm: scm.dose_response("Y", "X", []), "levels must list values of 'X'"),
        (
            lambda scm: scm.mediation("Y", {"X": 1}, {"X": 0}, ["X"]),
            "mediator 'X' is the target or a",
        ),
        (lambda scm: scm.mediation("Y", {"X": 1}, {"X": 0}, ["m"]), "Unknown mediator 'm'"),
        (lambda scm: pc.replay_noise(scm, {"X": 1}), "needs a trace"),
    ],
)
def test_bad_queries(query, message):
    with pytest.raises(pc.CausalError, match=message):
        query(linear("sampled"))


def test_a_count_stays_in_its_support_when_its_chance_becomes_one():
    scm = pc.SCM(
        lambda: pyro.sample("Y", dist.Geometric(0.5 + pyro.sample("X", dist.Bernoulli(0.5)) / 2))
    )
    assert scm.counterfactual("Y", {"X": 0, "Y": 4}, {"X": 1}, n=500, seed=0).mean == 0
