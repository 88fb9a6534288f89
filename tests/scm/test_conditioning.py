import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import pyro_causal as pc
from pyro_causal.models import hidden_gain
from tests.scm.systems import agrees, binary_model, binary_world, linear, linear_mean

QUERIES = [
    ("Y", None, {"X": 1.0}),
    ("Z", None, {"Y": 3.0, "M": -1.0}),
    ("Y", {"M": 2.0}, {"X": 1.0}),
    ("X", {"M": 2.0}, {"Y": 0.0}),
    ("Y", {"X": 1.0}, {"X": 1.0, "M": 0.0}),
]


def normal(name, loc=0.0, scale=1.0):
    return pyro.sample(name, dist.Normal(loc, scale))


@pytest.mark.parametrize(("target", "do", "given"), QUERIES)
@pytest.mark.parametrize("style", ["sampled", "explicit noise"])
def test_linear_gaussian_closed_forms(style, target, do, given, precision):
    estimate = linear(style).expectation(target, do, given, seed=0)
    assert agrees(estimate, linear_mean(target, do, given), widest=0.03)
    assert 1000 < estimate.ess <= 100_000.1


def test_a_model_that_runs_in_a_loop():
    estimate = linear("loop").expectation("Y", {"M": 2.0}, {"X": 1.0}, n=600, seed=0)
    assert agrees(estimate, linear_mean("Y", {"M": 2.0}, {"X": 1.0}))


def test_evidence_under_a_policy_that_reads_a_later_site():
    # X = -C, so X = 0.5 pins U1, and then Y = U2^2 - 0.005.
    estimate = hidden_gain.scm.expectation("Y", {"X1": lambda C: -C}, {"X1": 0.5}, seed=0)
    assert agrees(estimate, 1 / 3 - 0.005, widest=0.002)


def test_a_discrete_model():
    world = binary_world(M=1)
    estimate = pc.SCM(binary_model, ["U"]).expectation("X", {"M": 1}, {"Y": True}, seed=0)
    assert agrees(estimate, world["X"][world["Y"] == 1].mean(), widest=0.003)


def test_standard_errors_match_the_scatter_between_seeds():
    scm, truth = linear("sampled"), linear_mean("Y", given={"X": 3.0})
    estimates = [scm.expectation("Y", given={"X": 3.0}, n=2000, seed=seed) for seed in range(60)]
    assert np.std([(e.mean - truth) / e.stderr for e in estimates]) == pytest.approx(1, abs=0.25)


def mixture():
    kind = pyro.sample("Kind", dist.Bernoulli(0.3))
    level = normal("Level", 2 * kind)
    normal("Reading", pyro.deterministic("Shifted", level + 1))
    pyro.sample("Count", dist.Poisson(1 + kind))


@pytest.mark.parametrize("inference", ["importance", "svi", "nuts"])
def test_every_method_handles_discrete_and_continuous_causes(inference):
    odds = 0.3 / 0.7 * stats.norm.pdf(1.5, 2, 2**0.5) / stats.norm.pdf(1.5, 0, 2**0.5)
    chance = odds / (1 + odds)
    n = 600 if inference == "nuts" else 20_000
    posterior = pc.SCM(mixture).posterior({"Reading": 2.5}, n=n, seed=0, inference=inference)
    error = 3 / math.sqrt(min(posterior.ess, 4000))
    means = {name: draws.mean() for name, draws in posterior.draws.items()}
    assert means["Kind"] == pytest.approx(chance, abs=error / 2)
    assert means["Level"] == pytest.approx(0.75 + chance, abs=error)
    assert means["Count"] == pytest.approx(1 + chance, abs=1.3 * error)
    assert (posterior.r_hat is not None) == (inference == "nuts")
    assert not pyro.get_param_store().keys()


def sharp():
    u = normal("U", 0.0, 10.0)
    normal("Reading", u, 0.01)
    normal("Y", 2 * u, 0.01)


@pytest.mark.parametrize("inference", ["svi", "nuts"])
def test_sharp_evidence_is_reported_and_gradients_cope_with_it(inference):
    scm = pc.SCM(sharp, ["U"])
    with pytest.warns(pc.CausalWarning, match="effective sample size is only .* given 'Reading'"):
        assert scm.expectation("Y", given={"Reading": 4.0}, n=5000, seed=0).ess < 30
    estimate = scm.expectation("Y", given={"Reading": 4.0}, n=600, seed=0, inference=inference)
    assert agrees(estimate, 8.0, widest=0.003)


def test_chains_that_disagree_are_reported():
    scm = pc.SCM(lambda: normal("Square", normal("X") ** 2, 0.05))
    with pytest.warns(pc.CausalWarning) as caught:
        estimate = scm.expectation("X", given={"Square": 4.0}, n=80, seed=1, inference="nuts")
    assert any("R-hat" in str(warning.message) for warning in caught)
    assert estimate.r_hat > 2


def test_a_models_own_observations_and_factors_count():
    def model():
        level = normal("Level")
        with pyro.plate("readings", 3):
            pyro.sample("Reading", dist.Normal(level, 1.0), obs=torch.tensor([1.0, 2.0, 3.0]))
        pyro.factor("belief", -0.5 * (level - 4) ** 2)

    assert agrees(pc.SCM(model).expectation("Level", seed=0), 10 / 5, widest=0.01)
    levels = pc.SCM(model).sample(4000, seed=0)["Level"]
    assert levels.mean() == pytest.approx(10 / 5, abs=0.04)
    assert levels.var() == pytest.approx(1 / 5, abs=0.03)


def computed(equation):
    def model():
        a, b = normal("A"), pyro.sample("B", dist.Uniform(1.0, 2.0))
        for name, value in equation(a, b).items():
            pyro.deterministic(name, value)

    return pc.SCM(model)


GRID = np.linspace(1, 2, 2001)
SOLVABLE = {
    "indicator": (lambda a, b: {"D": a > 0}, {"D": True}, "A", math.sqrt(2 / math.pi)),
    "rare step": (lambda a, b: {"D": a.floor()}, {"D": 2}, "A", stats.truncnorm.mean(2, 3)),
    "atom": (lambda a, b: {"D": a.relu()}, {"D": 0}, "A", -math.sqrt(2 / math.pi)),
    "product": (
        lambda a, b: {"D": a * b},
        {"D": 0.5},
        "B",
        np.average(GRID, weights=stats.norm.pdf(0.5 / GRID) / GRID),
    ),
    "bounded pivot": (lambda a, b: {"D": 5 * b + a.sign()}, {"D": 10.5}, "B", 1.9),
    "system": (lambda a, b: {"D": a + b, "E": a - b}, {"D": 2.0, "E": -1.0}, "B", 1.5),
    "chain": (lambda a, b: {"D": 3 * a, "E": a.exp() + b}, {"D": 0, "E": 2.25}, "B", 1.25),
    "repeated": (lambda a, b: {"D": a + b, "E": 2 * (a + b)}, {"D": 1.5, "E": 3.0}, "B", 1.5),
    "large offset": (lambda a, b: {"D": 1000 + a}, {"D": 1001.5}, "A", 1.5),
}


@pytest.mark.parametrize(
    ("equation", "given", "target", "truth"), SOLVABLE.values(), ids=list(SOLVABLE)
)
def test_evidence_on_deterministic_sites(equation, given, target, truth):
    assert agrees(computed(equation).expectation(target, given=given, seed=0), truth, widest=0.01)


@pytest.mark.parametrize(
    ("equation", "given", "message"),
    [
        (lambda a, b: {"D": a**2}, {"D": 1.0}, "deterministic site 'D' cannot be used"),
        (lambda a, b: {"D": a.relu()}, {"D": 1.0}, "deterministic site 'D' cannot be used"),
        (lambda a, b: {"D": torch.stack([a, b], -1)}, {"D": [0, 1.5]}, "site 'D' cannot be used"),
        (lambda a, b: {"D": a + b, "E": a * b}, {"D": 3.0, "E": 2.2}, "cannot be used"),
        (
            lambda a, b: {"D": a, "E": a},
            {"D": 1.0, "E": 2.0},
            "'E' = 2.* the other evidence makes it 1",
        ),
        (lambda a, b: {"D": a.sign()}, {"D": 0.5}, "'D' = 0.5 is impossible"),
        (lambda a, b: {"D": 2 * b}, {"D": 9.0, "A": 0.0}, "evidence 'D' = 9. is impossible"),
        (lambda a, b: {}, {"B": 3.0, "A": 0.0}, "evidence 'B' = 3. is impossible"),
        (lambda a, b: {}, {"b": 1.5}, "Unknown evidence 'b'. Did you mean 'B'"),
        (lambda a, b: {}, {"B": math.nan}, "evidence on 'B' is nan"),
        (lambda a, b: {}, {"B": "high"}, "evidence on 'B' is 'high'"),
        (lambda a, b: {}, {"B": [1.1, 1.2]}, "use fit_parameters"),
        (lambda a, b: {}, ["B"], "given must map"),
    ],
)
def test_evidence_that_cannot_be_used_is_refused_by_name(equation, given, message):
    with pytest.raises(pc.CausalError, match=message):
        computed(equation).expectation("A", given=given, seed=0)


@pytest.mark.parametrize("value", [3, 0.5, -1])
@pytest.mark.parametrize("inference", ["importance", "nuts"])
def test_an_impossible_category(value, inference):
    def model():
        kind = pyro.sample(
            "Kind", dist.Categorical(logits=normal("U")[..., None] * torch.arange(3))
        )
        normal("Y", torch.tensor([1.0, 2.0, 3.0])[kind])

    with pytest.raises(pc.CausalError, match=r"'Kind' = .* is impossible"):
        pc.SCM(model).expectation("Y", given={"Kind": value}, inference=inference)


def test_evidence_that_contradicts_the_intervention():
    with pytest.raises(pc.CausalError, match=r"'X' = 2\. is impossible"):
        linear("sampled").expectation("Y", {"X": 1}, {"X": 2})


@pytest.mark.parametrize(
    ("model", "inference", "message"),
    [
        (
            lambda: normal("Y", pyro.sample("N", dist.Poisson(2.0)) + normal("A")),
            "nuts",
            "site 'N'",
        ),
        (
            lambda: normal("Y", pyro.sample("B", dist.Uniform(0.0, normal("A").exp()))),
            "svi",
            "site 'B'",
        ),
        (lambda: pyro.deterministic("Y", normal("A")), "nuts", "deterministic site 'Y'"),
        (lambda: normal("Y", float(np.sin(normal("A").numpy()))), "nuts", "NUTS could not run"),
        (lambda: pyro.sample("Y", dist.Uniform(normal("A") - 9, 9.0)), "nuts", "site 'Y'"),
        (lambda: normal("Y", normal("A")), "mcmc", "Unknown inference 'mcmc'"),
    ],
)
def test_gradient_methods_refuse_what_they_would_get_wrong(model, inference, message):
    with pytest.raises(pc.CausalError, match=message):
        pc.SCM(model).expectation("A", given={"Y": 1.0}, inference=inference)


def coin(name, chance):
    return pyro.sample(name, dist.Bernoulli(chance))


@pytest.mark.parametrize("seed", range(6))
def test_a_rare_certainty_outweighs_any_density(seed):
    scm = pc.SCM(lambda: pyro.deterministic("Y", (1 - coin("X", 0.002)) * normal("U")))
    assert scm.expectation("X", given={"Y": 0.0}, seed=seed).mean > 0.99
    assert scm.expectation("X", given={"Y": 0.5}, seed=seed).mean == 0


def test_a_very_rare_cause_is_found():
    scm = pc.SCM(lambda: normal("Test", 6 * coin("Disease", 1e-5)))
    odds = 1e-5 * math.exp(18)
    assert agrees(scm.expectation("Disease", given={"Test": 6.0}, seed=0), odds / (1 + odds), 1e-3)


def test_a_switch_between_noises_is_refused_unless_it_is_seen():
    def model():
        pyro.deterministic("Y", torch.where(coin("B", 0.5) > 0, 2 + normal("E1"), normal("E0")))

    with pytest.raises(pc.CausalError, match="deterministic site 'Y' cannot be used"):
        pc.SCM(model).expectation("B", given={"Y": 1.0}, seed=0)
    assert agrees(pc.SCM(model).expectation("E1", given={"Y": 1.0, "B": 1}, seed=0), -1)


@pytest.mark.parametrize(
    "zero",
    [
        lambda: pyro.deterministic("Y", torch.zeros(())),
        lambda: pyro.sample("Y", dist.Delta(torch.zeros(()))),
    ],
)
def test_a_site_whose_kind_changes_is_refused(zero):
    scm = pc.SCM(lambda: normal("Y", 2.0) if coin("X", 0.5) else zero())
    with pytest.raises(pc.CausalError, match=r"'Y' is \w+ in some runs"):
        scm.expectation("X", given={"Y": 0.0}, n=100, seed=0)


@pytest.mark.parametrize(
    "family",
    [
        lambda x: dist.Bernoulli(x / 2),
        lambda x: dist.Binomial(5, x / 2),
        lambda x: dist.Categorical(torch.stack([1 + 0 * x, x], -1)),
    ],
)
def test_a_chance_of_zero_is_impossible(family):
    scm = pc.SCM(lambda: pyro.sample("Y", family(coin("X", 0.5))))
    assert scm.expectation("X", given={"Y": 1}, seed=0) == pc.Estimate(1.0, 0.0)
    with pytest.raises(pc.CausalError, match=r"'Y' = 1\.? is impossible"):
        scm.counterfactual("Y", {"X": 0, "Y": 1}, {"X": 1})


def test_svi_finds_a_second_mode_and_ignores_units():
    two_modes = pc.SCM(lambda: normal("Y", normal("U") ** 2, 0.1))
    assert agrees(two_modes.expectation("U", given={"Y": 2.0}, seed=0, inference="svi"), 0)
    large = pc.SCM(lambda: normal("Y", normal("U", 5e4, 1e4), 1e3))
    estimate = large.expectation("U", given={"Y": 6e4}, seed=0, inference="svi")
    assert agrees(estimate, 5e4 + 1e4 / 1.01, widest=5)


def test_svi_on_a_bounded_site_in_a_plate():
    def model():
        with pyro.plate("groups", 2):
            pyro.sample("Hits", dist.Binomial(10, pyro.sample("Rate", dist.Beta(1.0, 1.0))))

    posterior = pc.SCM(model).posterior({"Hits": [1, 7]}, seed=0, inference="svi")
    assert posterior.draws["Rate"].mean((0, 1)) == pytest.approx([2 / 12, 8 / 12], abs=0.008)
