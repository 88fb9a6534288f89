import itertools
import math
import random
import threading

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_causal as pc
from pyro_causal.models import cosine, hidden_gain, many_variables, psa, psa_personalised


def linear():
    u = pyro.sample("U", dist.Normal(0.0, 1.0))
    x = pyro.sample("X", dist.Normal(1 + u, 1.0))
    c = pyro.sample("C", dist.Normal(3 + u, 1.0))
    return pyro.sample("Y", dist.Normal(2 * x + c + u, 1.0))


def agrees(estimate, truth, rounding=0.0):
    return abs(estimate.mean - truth) <= 4 * estimate.stderr + rounding


@pytest.mark.parametrize(
    ("do", "mean", "variance"),
    [
        (None, 5.0, 22.0),
        ({"X": 2}, 7.0, 6.0),
        ({"X": np.float64(2), "C": torch.tensor(0.0)}, 4.0, 2.0),
        ({"X": dist.Normal(2.0, 3.0)}, 7.0, 42.0),
        ({"X": torch.distributions.Normal(2.0, 3.0)}, 7.0, 42.0),
        ({"X": lambda C: -C}, -3.0, 2.0),
        ({"X": lambda C, gain=-1: dist.Normal(gain * C, 1.0)}, -3.0, 6.0),
        ({"C": lambda X: X}, 3.0, 26.0),
    ],
)
def test_linear_gaussian_closed_forms(do, mean, variance, precision):
    estimate = pc.SCM(linear, hidden=["U"]).expectation("Y", do, n=300_000, seed=0)
    assert agrees(estimate, mean)
    assert estimate.stderr == pytest.approx(math.sqrt(variance / 300_000), rel=0.02)


def need(Age, BMI):
    return (Age - 55) / 21 * (BMI - 27).abs() / 4


@pytest.mark.parametrize(
    ("module", "do", "value"),
    [
        (hidden_gain, None, 0.147),
        (hidden_gain, {"X1": 0.0}, 0.249),
        (hidden_gain, {"X2": 1.0}, 0.0),
        (hidden_gain, {"X1": lambda C: -C}, hidden_gain.optimum),
        (cosine, None, 0.823),
        (cosine, {"X2": lambda C: C}, cosine.optimum),
        (psa, None, 5.8059),
        (psa, {"Aspirin": 0, "Statin": 1}, psa.optimum),
        (psa_personalised, {"Aspirin": need, "Statin": need}, psa_personalised.optimum),
        (many_variables, {"X2": lambda C1: C1}, many_variables.optimum),
    ],
)
def test_the_models_have_their_known_values(module, do, value):
    assert agrees(module.scm.expectation(module.problem.target, do, seed=0), value, 5e-4)


@pytest.mark.parametrize("n", [1, 5, 300])
def test_samples_show_applied_values_and_no_hidden_ones(n, precision):
    draws = pc.SCM(hidden_gain.model, ["U1", "U2"]).sample(n, {"X1": lambda C: -C, "X2": 0.1}, 0)
    assert {name: (v.shape, v.dtype) for name, v in draws.items()} == dict.fromkeys(
        ["X1", "C", "X2", "Y"], ((n,), precision)
    )
    assert torch.equal(draws["X1"], -draws["C"])
    assert torch.equal(draws["X2"], torch.full((n,), 0.1))


def test_one_seed_gives_interventions_the_same_noise():
    scm = pc.SCM(linear)
    high, low = scm.sample(100, {"X": 3.0}, seed=1), scm.sample(100, {"X": 0.0}, seed=1)
    assert torch.equal(high["C"], low["C"])
    assert torch.allclose(high["Y"] - low["Y"], torch.tensor(6.0), atol=1e-5)
    assert not torch.equal(scm.sample(9)["C"], scm.sample(9)["C"])


NOT_ROW_BY_ROW = {
    "branch": lambda x: x if x > 0 else -x,
    "math": lambda x: torch.tensor(math.fabs(x)),
    "sum": lambda x: torch.stack([x, x]).abs().sum() / 2,
    "mean": lambda x: x.abs().mean(),
    "tiny sum": lambda x: x.abs() + 1e-3 * (x - x.sum()),
    "any": lambda x: x * 0 if (x > 3.5).any() and (x < 3.5).any() else x.abs(),
}


@pytest.mark.parametrize("magnitude", NOT_ROW_BY_ROW.values(), ids=list(NOT_ROW_BY_ROW))
def test_models_and_policies_that_do_not_vectorise(magnitude):
    def model():
        x = pyro.sample("X", dist.Normal(0.0, 1.0))
        pyro.deterministic("Y", magnitude(x))
        pyro.sample("Z", dist.Normal(magnitude(x), 1e-4))

    draws = pc.SCM(model).sample(300, seed=0)
    assert torch.allclose(draws["Y"], draws["X"].abs())
    assert torch.allclose(draws["Z"], draws["X"].abs(), atol=1e-3)
    draws = pc.SCM(linear).sample(50, {"X": lambda C: magnitude(C - 3)}, seed=0)
    assert torch.allclose(draws["X"], (draws["C"] - 3).abs())


def test_a_model_that_vectorises_runs_only_a_few_times():
    runs = []
    scm = pc.SCM(lambda: runs.append(linear()))
    _ = scm.graph
    runs.clear()
    scm.sample(100_000, {"X": lambda C: -C}, seed=0)
    assert len(runs) < 20


def test_inner_plates_vectors_and_constants_keep_their_shapes():
    def model():
        scale = pyro.deterministic("Scale", torch.tensor(2.0))
        level = pyro.sample("Level", dist.Normal(0.0, 1.0))
        with pyro.plate("plots", 3):
            pyro.sample("Plot", dist.Normal(scale * level, 1e-3))
        pyro.sample("Pair", dist.Normal(torch.zeros(2), 1.0).to_event(1))

    draws = pc.SCM(model).sample(40, {"Pair": dist.Normal(5.0, 1e-3)}, seed=0)
    assert torch.equal(draws["Scale"], torch.full((40,), 2.0))
    assert torch.allclose(draws["Plot"], 2 * draws["Level"][:, None].expand(40, 3), atol=0.01)
    assert torch.allclose(draws["Pair"], torch.full((40, 2), 5.0), atol=0.01)


def test_a_discrete_site_that_is_set_still_indexes():
    def model():
        kind = pyro.sample("Kind", dist.Categorical(torch.ones(3)))
        pyro.deterministic("Y", torch.tensor([10.0, 20.0, 30.0])[kind])

    assert pc.SCM(model).expectation("Y", {"Kind": 2.0}, seed=0) == pc.Estimate(30.0, 0.0)


def test_a_large_offset_costs_no_precision():
    offset = torch.tensor(1e9, dtype=torch.float64)
    estimate = pc.SCM(lambda: pyro.sample("Y", dist.Normal(offset, 1.0))).expectation("Y", seed=0)
    assert estimate.stderr == pytest.approx(100_000**-0.5, rel=0.02)


def test_the_callers_state_is_left_alone():
    def model():
        own = pyro.param("own", lambda: torch.randn(()))
        pyro.deterministic("Y", own + pyro.param("trained", torch.tensor(0.0)))

    pyro.param("trained", torch.tensor(100.0))
    before = torch.get_rng_state(), np.random.get_state()[1].copy(), random.getstate()
    with pyro.poutine.trace() as outer:
        scm = pc.SCM(model)
        first, second = scm.sample(20, seed=1)["Y"], scm.sample(20)["Y"]
    assert torch.equal(first, second)
    assert 95 < first[0] < 105
    assert list(pyro.get_param_store().keys()) == ["trained"]
    assert not outer.trace.nodes
    assert torch.equal(before[0], torch.get_rng_state())
    assert (before[1] == np.random.get_state()[1]).all()
    assert before[2] == random.getstate()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"target": "y"}, "Unknown target 'y'. Did you mean 'Y'"),
        ({"target": "U1"}, "'U1' is hidden"),
        ({"do": {"x1": 0}}, "Unknown action 'x1'. Did you mean 'X1'"),
        ({"do": {"U1": 0}}, "'U1' is hidden"),
        ({"do": {"X1": lambda c: c}}, "Unknown context 'c'. Did you mean 'C'"),
        ({"do": {"X1": lambda U2: U2}}, "'U2' is hidden"),
        ({"do": {"X1": lambda X2: X2}}, "cycle: X2 -> X1 -> X2"),
        ({"do": {"X1": lambda **seen: 0}}, "does not name its contexts"),
        ({"do": {"X1": lambda C: None}}, "policy for 'X1' returned None"),
        ({"do": {"X1": "high"}}, "'X1' is set to 'high'"),
        ({"do": {"X1": math.nan}}, "finite number"),
        ({"do": {"X1": [1.0, 2.0]}}, r"'X1' has the shape \(\), but"),
        ({"do": {"X2": lambda C: C.log()}}, "draws of 'Y' are NaN"),
        ({"do": ["X1"]}, "do must map variables"),
        ({"n": 1}, "n must be a whole number of at least 2"),
        ({"seed": -1}, "seed must be a whole number"),
    ],
)
def test_bad_queries(arguments, message):
    with pytest.raises(pc.CausalError, match=message):
        hidden_gain.scm.expectation(**{"target": "Y"} | arguments)


def test_a_vector_has_no_expectation():
    scm = pc.SCM(lambda: pyro.sample("Y", dist.Normal(torch.zeros(3), 1.0)))
    with pytest.raises(pc.CausalError, match=r"'Y' is not a scalar: its shape is \(3,\)"):
        scm.expectation("Y")


@pytest.mark.parametrize("rare", [lambda: np.random.poisson(0.05), lambda: torch.rand(()) < 0.05])
def test_outside_noise_that_is_usually_zero_is_drawn_for_every_unit(rare):
    scm = pc.SCM(lambda: pyro.deterministic("Y", pyro.sample("X", dist.Normal(0, 1e-3)) + rare()))
    assert agrees(scm.expectation("Y", n=1500, seed=0), 0.05)


def test_a_random_intervention_on_a_discrete_site_still_indexes():
    def model():
        kind = pyro.sample("Kind", dist.Categorical(torch.ones(3)))
        pyro.deterministic("Y", torch.tensor([10.0, 20.0, 30.0])[kind])

    assert agrees(pc.SCM(model).expectation("Y", {"Kind": dist.Bernoulli(0.3)}, seed=0), 13)


@pytest.mark.parametrize("draw", [random.random, np.random.random])
@pytest.mark.parametrize("disturbed_run", range(3))
def test_draws_by_another_thread_change_no_result(draw, disturbed_run):
    runs = itertools.count()

    def disturbed(C):
        if next(runs) == disturbed_run:
            other = threading.Thread(target=draw)
            other.start()
            other.join()
        return -C

    scm = pc.SCM(linear)
    calm = scm.expectation("Y", {"X": lambda C: -C}, seed=0)
    assert scm.expectation("Y", {"X": disturbed}, seed=0).mean == calm.mean


@pytest.mark.parametrize("draw", [random.random, np.random.random])
def test_rare_noise_from_outside_torch_is_drawn_for_each_unit(draw):
    def mostly_off(C):
        return 0 * C + (draw() < 0.02)

    levels = pc.SCM(linear).sample(1_000, {"X": mostly_off}, seed=0)["X"]
    assert levels.mean() == pytest.approx(0.02, abs=0.015)
