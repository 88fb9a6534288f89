import json
import math
import random
from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_causal as pc
from pyro_causal.models import cosine, hidden_gain, many_variables, psa, psa_personalised

CASES = json.loads((Path(__file__).parents[1] / "graph/scope_cases.json").read_text())


def normal(name, loc=0.0):
    return pyro.sample(name, dist.Normal(loc, 1.0))


@pytest.mark.parametrize(
    ("module", "name"),
    [
        (hidden_gain, "coca_fig1"),
        (cosine, "coca_fig1"),
        (psa, "psa"),
        (many_variables, "coca_appendix_d"),
    ],
)
def test_the_models_have_their_published_graphs(module, name):
    case = next(case for case in CASES if case["name"] == name)
    assert module.scm.graph == pc.CausalGraph(case["edges"], case["confounded"], case["nodes"])


def test_personalised_psa_lacks_only_the_edge_from_age_to_bmi():
    assert set(psa.scm.graph.edges) ^ set(psa_personalised.scm.graph.edges) == {("Age", "BMI")}


def through_a_view(x):
    buffer = torch.zeros(2)
    first = buffer[:1]
    buffer[0] = x
    return first.sum()


ROUTES = {
    "torch": lambda x: x.sin(),
    "branch": lambda x: 1.0 if x > 0 else -1.0,
    "rare branch": lambda x: 1.0 if x > 1e6 else 0.0,
    "narrow window": lambda x: 1.0 if (x - 2.5).abs() < 1e-4 else 0.0,
    "item": lambda x: x.item() * 2,
    "rare threshold on an item": lambda x: 1.0 if x.item() > 30 else 0.0,
    "window on an item": lambda x: 1.0 if 70 < x.item() < 70.5 else 0.0,
    "table of items": lambda x: {64: 1.0, 128: 2.0}.get(x.item(), 0.0),
    "math": lambda x: math.sin(x),
    "math with a limited domain": lambda x: math.log(x + 8),
    "numpy": lambda x: float(np.tanh(x.numpy())),
    "lookup": lambda x: [0.0, 5.0][int(x > 0.5)],
    "new tensor": lambda x: torch.tensor([x, 1.0]).sum(),
    "in place": lambda x: torch.zeros(()).add_(x),
    "view": through_a_view,
    "tiny effect": lambda x: 1e-20 * float(x),
}


@pytest.mark.parametrize("route", ROUTES.values(), ids=list(ROUTES))
def test_an_edge_is_found_by_any_route_and_no_other_is_added(route):
    def model():
        x, other = normal("X"), normal("Other")
        y = normal("Y", route(x))
        normal("Z", y + other)

    assert pc.SCM(model).graph == pc.CausalGraph([("X", "Y"), ("Y", "Z"), ("Other", "Z")])


def test_a_parent_that_matters_only_on_one_side_of_a_branch():
    def model():
        switch = pyro.sample("Switch", dist.Bernoulli(0.001))
        a, b = normal("A"), normal("B")
        pyro.sample("Y", dist.Bernoulli(logits=a.item() if switch.item() else b.item()))

    assert pc.SCM(model).graph.edges == (("A", "Y"), ("B", "Y"), ("Switch", "Y"))


def test_a_hidden_cause_read_in_plain_python_confounds():
    def model():
        u = normal("U").item()
        noise = normal("Noise")
        pyro.deterministic("X", noise + u)
        normal("Y", u)

    graph = pc.SCM(model, hidden=["U", "Noise"]).graph
    assert graph == pc.CausalGraph([], confounded=[("X", "Y")])


def test_parents_inside_nested_distributions_and_transforms():
    def model():
        a, b = normal("A"), normal("B")
        shift = dist.transforms.AffineTransform(b, 1.0).inv
        pyro.sample("Y", dist.TransformedDistribution(dist.Normal(a, 1.0), [shift]))
        normal("Z", torch.zeros_like(a))

    assert pc.SCM(model).graph == pc.CausalGraph([("A", "Y"), ("B", "Y")], nodes=["Z"])


def test_one_site_may_wrap_a_simulator_with_noise_of_its_own():
    def model():
        x = normal("X")
        normal("Unused")
        pyro.deterministic("Y", torch.tensor(x.item() + np.random.normal()))

    scm = pc.SCM(model)
    assert scm.graph.edges == (("X", "Y"),)
    draws = scm.sample(500, do={"X": 0.0}, seed=0)["Y"]
    assert draws.std() == pytest.approx(1, abs=0.1)
    assert torch.equal(draws, scm.sample(500, do={"X": 0.0}, seed=0)["Y"])


def test_outside_noise_that_could_confound_is_refused_unless_the_graph_is_given():
    def model():
        shared = random.random()
        normal("Y", normal("X", shared) + shared)

    with pytest.raises(pc.CausalError, match="'X', 'Y' use randomness from outside"):
        _ = pc.SCM(model).graph
    graph = pc.CausalGraph([("X", "Y")], [("X", "Y")])
    assert pc.SCM(model, graph=graph).graph is graph


def test_a_lost_value_with_no_visible_effect_is_reported():
    def model():
        x = normal("X")
        normal("Bill", x)
        normal("Y", 1.0 if 3 * x.item() == 12345.0 else 0.0)

    with pytest.warns(pc.CausalWarning, match="reads 'X' outside torch"):
        assert pc.SCM(model).graph.edges == (("X", "Bill"),)


def sometimes_more_sites():
    if normal("X") > 0:
        normal("Extra")


def changing_shape():
    normal("V", torch.zeros(1 + int(normal("X") > 0)))


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (sometimes_more_sites, {}, "sites change between runs: only some runs have 'Extra'"),
        (changing_shape, {}, "shape of the site 'V' changes"),
        (lambda: [normal("X"), normal("X")], {}, "two sites named 'X'"),
        (lambda: 1.0, {}, "no sites"),
        (lambda data: normal("X"), {}, "must run with no arguments"),
        (lambda: normal("X") + "a", {}, "TypeError after the site 'X'"),
        (3.0, {}, "must be a Pyro function"),
        (cosine.model, {"hidden": ["u1"]}, "hidden variable 'u1'. Did you mean 'U1'"),
        (cosine.model, {"graph": pc.CausalGraph([("X3", "Y")])}, "Unknown graph node 'X3'"),
        (cosine.model, {"hidden": "U1", "graph": pc.CausalGraph([("U1", "Y")])}, "'U1' is hidden"),
    ],
)
def test_bad_models(model, options, message):
    with pytest.raises(pc.CausalError, match=message):
        pc.SCM(model, **options)


def test_a_site_in_a_rare_branch_is_refused():
    scm = pc.SCM(lambda: normal("Y", normal("Extra") if normal("X") > 6 else 0.0))
    with pytest.raises(pc.CausalError, match="only some runs have 'Extra'"):
        _ = scm.graph


def test_a_stated_edge_that_points_back_in_time_is_reported():
    with pytest.warns(pc.CausalWarning, match="'Y' causes 'X'"):
        pc.SCM(lambda: normal("Y", normal("X")), graph=pc.CausalGraph([("Y", "X")]))


def test_a_stated_graph_allows_outside_noise_with_a_late_context():
    def model():
        x, c = (pyro.deterministic(name, torch.tensor(random.random())) for name in "XC")
        pyro.deterministic("Y", x - c)

    scm = pc.SCM(model, graph=pc.CausalGraph([("X", "Y"), ("C", "Y")]))
    assert scm.sample(10, {"X": lambda C: C})["Y"].tolist() == [0] * 10
