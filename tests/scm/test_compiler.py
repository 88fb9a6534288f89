import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import SVI, Predictive, Trace_ELBO, TraceEnum_ELBO
from pyro.infer.autoguide import AutoDelta
from pyro.poutine import trace

import pyro_causal as pc


def early_context():
    c = pyro.sample("C", dist.Normal(0.0, 1.0))
    x = pyro.sample("X", dist.Normal(50.0, 1.0))
    m = pyro.deterministic("M", x + 1)
    return pyro.sample("Y", dist.Normal(m + c, 1.0))


def late_context():
    x = pyro.sample("X", dist.Normal(50.0, 1.0))
    m = pyro.deterministic("M", x + 1)
    c = pyro.sample("C", dist.Normal(0.0, 1.0))
    return pyro.sample("Y", dist.Normal(m + c, 1.0))


@pytest.fixture(params=[early_context, late_context])
def model(request):
    return request.param


def doubling(model):
    """X = 2C, so that Y ~ Normal(3C + 1, 1)."""
    return pc.compile_scope(pc.SCM(model), pc.Scope({"X": ["C"]}), {"X": lambda C: 2 * C})


def sites(model):
    return trace(model).get_trace().nodes


def test_a_trace_shows_the_applied_value_and_the_right_density(model):
    run = trace(doubling(model)).get_trace()
    c, x, y = (run.nodes[name]["value"] for name in "CXY")
    assert (x, run.nodes["_RETURN"]["value"]) == (2 * c, y)
    expected = dist.Normal(0.0, 1.0).log_prob(c) + dist.Normal(3 * c + 1, 1.0).log_prob(y)
    assert run.log_prob_sum() == pytest.approx(expected.item())


@pytest.mark.parametrize("handler", [pyro.do, pyro.condition, pc.do])
def test_a_context_that_is_fixed_around_the_model_reaches_the_policy(model, handler):
    run = sites(handler(doubling(model), {"C": torch.tensor(4.0)}))
    assert (run["X"]["value"], run["Y"]["fn"].loc) == (8, 13)


@pytest.mark.parametrize("handler", [pyro.do, pc.do])
def test_a_context_that_is_set_inside_the_model_reaches_the_policy(model, handler):
    inner = handler(model, {"C": 4.0})
    run = sites(doubling(inner))
    assert (run["C"]["value"], run["X"]["value"], run["Y"]["fn"].loc) == (4, 8, 13)
    assert pc.SCM(inner).sample(20, seed=0)["C"].tolist() == [4] * 20


def test_a_context_that_is_conditioned_inside_the_model_reaches_the_policy(model):
    run = sites(doubling(pyro.condition(model, {"C": torch.tensor(4.0)})))
    assert (run["X"]["value"], run["Y"]["fn"].loc, run["C"]["is_observed"]) == (8, 13, True)


@pytest.mark.parametrize("handler", [pyro.do, pc.do])
def test_an_outer_intervention_overrides_the_policy(model, handler):
    run = sites(handler(doubling(model), {"X": -1.0}))
    assert run["M"]["value"] == 0


def test_an_inner_pyro_do_cannot_be_overridden_silently(model):
    with pytest.raises(pc.CausalError, match=r"'X' is already set by a pyro\.do"):
        doubling(pyro.do(model, {"X": 1.0}))()


@pytest.mark.parametrize("do_outside", [True, False])
def test_do_and_condition_in_both_orders_inside_a_plate(model, do_outside):
    seen = {"C": torch.tensor([1.0, 2.0, 3.0])}
    if do_outside:
        both = pyro.do(pyro.condition(doubling(model), seen), {"M": 10.0})
    else:
        both = pyro.condition(pyro.do(doubling(model), {"M": 10.0}), seen)
    run = sites(pyro.plate("units", 3)(both))
    assert run["X"]["value"].tolist() == [2, 4, 6]
    assert run["Y"]["fn"].loc.tolist() == [11, 12, 13]


@pytest.mark.parametrize("parallel", [True, False])
def test_predictive(model, parallel):
    draws = Predictive(doubling(model), num_samples=400, parallel=parallel)()
    assert torch.equal(draws["X"], 2 * draws["C"])
    assert (draws["Y"] - 3 * draws["C"]).mean() == pytest.approx(1, abs=0.2)
    given = Predictive(doubling(model), {"C": torch.arange(4.0)}, parallel=parallel)()
    assert given["M"].flatten().tolist() == [1, 3, 5, 7]


def test_inference_differentiates_through_the_policy(model):
    # With C ~ N(0, 1) and Y ~ N(3C + 1, 1), the posterior mean of C is 3 (y - 1) / 10.
    observed = pyro.condition(doubling(model), {"Y": torch.tensor(6.0)})
    guide = AutoDelta(observed)
    svi = SVI(observed, guide, pyro.optim.SGD({"lr": 0.05}), Trace_ELBO())
    for _ in range(30):
        svi.step()
    assert guide.median()["C"].item() == pytest.approx(1.5, abs=1e-3)


def test_a_late_discrete_context_can_be_enumerated():
    def model():
        x = pyro.sample("X", dist.Normal(0.0, 1.0))
        pyro.sample("C", dist.Bernoulli(0.25), infer={"enumerate": "parallel"})
        pyro.sample("Y", dist.Bernoulli(x.clamp(0.01, 0.99)))

    compiled = pc.compile_scope(pc.SCM(model), {"X": ["C"]}, {"X": lambda C: 0.1 + 0.8 * C})
    observed = pyro.condition(compiled, {"Y": torch.tensor(1.0)})
    loss = TraceEnum_ELBO(max_plate_nesting=0).loss(observed, lambda: None)
    assert torch.tensor(-loss).exp() == pytest.approx(0.75 * 0.1 + 0.25 * 0.9)


def test_stages_written_backwards_with_an_inner_plate():
    def model():
        second = pyro.sample("Second", dist.Normal(0.0, 1.0))
        first = pyro.sample("First", dist.Normal(0.0, 1.0))
        pyro.deterministic("Between", first + 10)
        pyro.sample("Before", dist.Normal(0.0, 1.0))
        with pyro.plate("repeats", 2):
            pyro.sample("Y", dist.Normal(second, 1e-4))

    policy = {"First": lambda Before: 2 * Before, "Second": lambda Between: -Between}
    draws = pc.SCM(model).sample(30, policy, seed=0)
    assert torch.allclose(draws["Y"][:, 1], -2 * draws["Before"] - 10, atol=1e-2)
    run = sites(pc.do(pc.SCM(model), policy))
    assert run["Second"]["value"] == -(2 * run["Before"]["value"] + 10)


def test_a_descendant_is_a_context_once_it_is_cut_off():
    def model():
        u = pyro.sample("U", dist.Normal(0.0, 1.0))
        y = pyro.deterministic("Y", pyro.sample("X2", dist.Normal(0.0, 1.0)) - u)
        pyro.deterministic("C", pyro.deterministic("X1", y) + u)

    draws = pc.SCM(model, ["U"]).sample(20, {"X1": 0.0, "X2": lambda C: C}, seed=0)
    assert draws["Y"].tolist() == [0] * 20


def test_a_policy_is_called_once_with_its_contexts_alone(model):
    calls = []
    compiled = pc.compile_scope(
        pc.SCM(model), {"X": ["C"]}, {"X": lambda **s: calls.append(s) or 0}
    )
    run = sites(compiled)
    assert calls == [{"C": run["C"]["value"]}]


def test_a_compiled_model_has_the_graph_of_its_scope(model):
    expected = pc.CausalGraph([("C", "X"), ("X", "M"), ("M", "Y"), ("C", "Y")])
    assert pc.SCM(doubling(model)).graph == expected


def test_a_missed_edge_is_an_error_and_not_a_wrong_draw():
    def model():
        x = pyro.sample("X", dist.Normal(0.0, 1.0))
        pyro.sample("M", dist.Normal(x * 0 + 1, 1.0))
        pyro.sample("Z", dist.Normal(9.0 if 3 * x.item() == 37035 else 0.0, 1.0))
        pyro.sample("C", dist.Normal(0.0, 1.0))

    policy = {"X": lambda C: 12345}
    with (
        pytest.warns(pc.CausalWarning, match="reads 'X' outside torch"),
        pytest.raises(pc.CausalError, match="'Z' depends on an action"),
    ):
        pc.SCM(model).sample(1, policy)
    told = pc.SCM(model, graph=pc.CausalGraph([("X", "M"), ("X", "Z")], nodes=["C"]))
    assert told.sample(1, policy, seed=0)["Z"] > 5


def test_the_handler_passes_arguments_and_rejects_unknown_names():
    def model(shift):
        return pyro.sample("Dose", dist.Normal(0.0, 1.0)) + shift

    assert pc.do(model, {"Dose": 1})(2) == pc.do({"Dose": 1})(model)(shift=2) == 3
    with pytest.raises(pc.CausalError, match=r"'dose'\. Did you mean 'Dose'"):
        pc.do(model, {"dose": 1})(2)
    with pytest.raises(pc.CausalError, match="reads 'C', which has not been sampled yet"):
        pc.do(late_context, {"X": lambda C: C})()


@pytest.mark.parametrize(
    ("scope", "policy", "message"),
    [
        ({"X": ["M"]}, {"X": lambda M: M}, "cycle: X -> M -> X"),
        ({"X": ["M"]}, {"X": 1.0}, "cycle: X -> M -> X"),
        ({"X": ["c"]}, {"X": 1.0}, "Did you mean 'C'"),
        ({"X": ["C"]}, {}, "one entry for each action"),
        ({"X": []}, {"X": 0, "M": 0}, "one entry for each action"),
        ({"X": []}, {"X": lambda C: C}, r"must take its contexts \(none\)"),
    ],
)
def test_bad_scopes_and_policies(scope, policy, message):
    with pytest.raises(pc.CausalError, match=message):
        pc.compile_scope(pc.SCM(late_context), scope, policy)


def test_a_plain_number_may_be_conditioned_on(model):
    assert sites(pyro.condition(doubling(model), {"C": 5.0}))["X"]["value"] == 10
