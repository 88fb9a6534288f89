import importlib
import itertools
import math

import numpy as np
import pytest
from scipy.optimize import minimize

import pyro_causal as pc
from pyro_causal.bench import constant_means
from pyro_causal.cli.loading import load_problem
from pyro_causal.problem.problem import possibly_optimal

BEST = {
    "toy": {"Z": -3.2003},
    "synthetic_a": {"B": -5, "D": 3.3430},
    "synthetic_b": {"D": math.pi, "E": -math.pi / 2},
    "psa": {"Aspirin": 0, "Statin": 1},
    "coral": {"Omega": 2, "TA": 2500, "DIC": 1950},
    "linear_chain": {"Z": 2},
    "funnel_linear": {"X1": 2, "X2": -2, "X3": 2, "X4": 2},
    "funnel_nonlinear": {"X1": 2, "X2": 0, "X3": 1, "X4": 0.4613 / 0.4},
    "ecoli_yaem": {"cspG": -0.048, "lacA": 5.0309, "lacZ": -1.7689},
    "ecoli_b1583": {
        "lacY": 4.6791,
        "eutG": -0.3972,
        "fixC": 4.0979,
        "cspG": -0.048,
        "asnA": -0.8738,
    },
    "constrained_toy": {"X": -math.log(2)},
    "constrained_synthetic": {"A": -math.log(50), "E": -1},
    "constrained_health": {"Calories": -81.41, "Aspirin": 0, "Statin": 1},
}
LINEAR = {"coral", "linear_chain", "funnel_linear", "ecoli_yaem", "ecoli_b1583"}

# "Y:A,B" gives the parents of Y, and "A~B" is a hidden common cause.
CHAIN = "Z:X Y:Z"
SYNTHETIC = "A:F C:B D:C E:A,C Y:D,E A~Y B~Y"
FUNNEL = "M:X1,X2,X3,X4 Y:M X1~X2 X1~X3 X1~X4 X2~X3 X2~X4 X3~X4 X1~Y X2~Y X3~Y X4~Y"
GENES = (
    "sucA:eutG ygcE:b1191,sucA asnA:ygcE lacA:asnA,cspG lacY:asnA,cspG,eutG,lacA "
    "lacZ:asnA,lacA,lacY"
)
DRUGS = "Aspirin:Age,BMI Cancer:Age,BMI,Aspirin,Statin PSA:Age,BMI,Aspirin,Statin,Cancer"
GRAPHS = {
    "toy": CHAIN,
    "synthetic_a": SYNTHETIC,
    "synthetic_b": SYNTHETIC,
    "coral": "Tem:Light Chl:Nut,Light,Tem Sal:Tem TA:Sal DIC:Sal pH:Sal,TA,DIC,Tem "
    "Omega:Sal,TA,DIC,Tem pCO2:Sal,TA,DIC,Tem NEC:Light,Nut,pH,Omega,Chl,pCO2,Tem",
    "linear_chain": CHAIN,
    "funnel_linear": FUNNEL,
    "funnel_nonlinear": FUNNEL,
    "ecoli_yaem": f"{GENES} yaeM:cspG,lacA,lacZ",
    "ecoli_b1583": f"{GENES} fixC:b1191 yceP:eutG,fixC b1583:lacA,lacZ,yceP",
    "constrained_toy": CHAIN,
    "constrained_synthetic": "C:A D:B,C E:C Y:D,E",
    "constrained_health": f"{DRUGS} Weight:BMR,Age,Height,Calories BMI:Weight,Height",
}


def module_of(name):
    return importlib.import_module(f"pyro_causal.models.{name}")


def slacks(problem, means):
    return [bounds.high - means[name] for name, bounds in problem.constraints.items()]


def best_of_set(name, members):
    """The least loss of a feasible setting, where the loss is the mean with the right sign."""
    problem, means = module_of(name).problem, getattr(constant_means, name)
    sign = 1 if problem.direction == "minimize" else -1
    box = np.array([(problem.actions[m].low, problem.actions[m].high) for m in members])

    def at(shares):
        return means(
            {
                m: low + s * (high - low)
                for m, s, (low, high) in zip(members, shares, box, strict=True)
            }
        )

    def loss(shares):
        return sign * at(shares)[problem.target]

    def feasible_loss(shares):
        found = at(shares)
        return (
            sign * found[problem.target]
            if min(slacks(problem, found), default=0) > -1e-5
            else np.inf
        )

    if name in LINEAR or not members:
        return min(
            map(loss if members else feasible_loss, itertools.product((0, 1), repeat=len(members)))
        )
    axis = np.linspace(0, 1, {1: 25, 2: 7}.get(len(members), 4))
    start = min(itertools.product(axis, repeat=len(members)), key=feasible_loss)
    bound = {"type": "ineq", "fun": lambda shares: slacks(problem, at(shares)) or 1.0}
    found = minimize(loss, start, method="SLSQP", bounds=[(0, 1)] * len(members), constraints=bound)
    return min(feasible_loss(start), feasible_loss(found.x))


@pytest.mark.parametrize(
    ("name", "actions", "mean"),
    [
        ("toy", {}, -0.7202),
        ("toy", {"X": -1.1219}, -1.4638),
        ("toy", {"X": 1, "Z": 3.0988}, -1.8556),
        ("synthetic_a", {}, 2.3055),
        ("synthetic_a", {"B": -5}, -1.2281),
        ("synthetic_a", {"D": 3.3430}, 0.0688),
        ("synthetic_a", {"E": -1.3181}, 1.5983),
        ("synthetic_a", {"B": 4, "E": -1.3181}, 1.5657),
        ("synthetic_a", {"D": 3.3430, "E": -1.3181}, -0.6384),
        ("psa", {}, 5.8059),
        ("psa", {"Aspirin": 0}, 5.6169),
        ("psa", {"Statin": 1}, 5.3443),
        ("coral", {}, 2.8115),
        ("coral", {"Omega": 2, "TA": 2550, "DIC": 1950}, 115.0357),
        ("coral", {"Omega": 2, "TA": 2500, "Chl": 1}, 80.5657),
        ("linear_chain", {"X": 2}, -2.08),
        ("funnel_linear", {"X1": 2, "X2": -2}, -4.32),
        ("funnel_nonlinear", {}, 0.7464),
        ("funnel_nonlinear", {"X1": 2}, -0.4984),
        ("funnel_nonlinear", {"X1": 2, "X2": -1.0228 / 0.8}, -1.8979),
        ("ecoli_yaem", {}, 3.5445),
        ("ecoli_b1583", {}, 1.8153),
        ("ecoli_b1583", {"lacY": 4.6791, "eutG": -0.3972}, 0.8651),
        ("ecoli_b1583", {"lacY": 4.6791, "eutG": -0.3972, "asnA": -0.8738}, 0.6566),
        ("constrained_toy", {"X": 0}, -0.6247),
        ("constrained_toy", {"Z": -1}, -0.5110),
        ("constrained_synthetic", {}, 0.3453),
        ("constrained_synthetic", {"A": -3.9120}, -0.3528),
        ("constrained_synthetic", {"D": 1}, 0.3817),
        ("constrained_synthetic", {"E": -1}, -0.2876),
        ("constrained_synthetic", {"A": -4.9723, "E": -1}, -1.8000),
        ("constrained_health", {}, 5.7693),
        ("constrained_health", {"Calories": -81.40}, 5.8440),
        ("constrained_health", {"Calories": -81.40, "Statin": 1}, 5.5398),
        ("constrained_health", {"Calories": 400, "Aspirin": 0, "Statin": 1}, 4.9024),
    ],
)
def test_true_means_match_the_reference_values(name, actions, mean):
    found = getattr(constant_means, name)(actions)
    assert found[module_of(name).problem.target] == pytest.approx(mean, abs=1e-4)


@pytest.mark.parametrize("name", BEST)
def test_true_means_match_simulation(name):
    module, rng = module_of(name), np.random.default_rng(0)
    problem = module.problem
    singles = [{a: rng.uniform(d.low, d.high)} for a, d in problem.actions.items()]
    for actions in ({}, BEST[name], *singles[:3]):
        means = getattr(constant_means, name)(actions)
        assert set(means) == {problem.target, *problem.constraints}
        assert module.scm._structure.vectorises(module.scm._rules(actions))
        draws = module.scm.sample(100_000, do=actions, seed=0)
        for variable, mean in means.items():
            values = draws[variable].double()
            margin = 4.5 * float(values.std()) / len(values) ** 0.5 + 1e-6
            assert float(values.mean()) == pytest.approx(mean, abs=margin)
    estimate = module.scm.expectation(problem.target, do=BEST[name], n=20_000, seed=0)
    assert estimate.mean == pytest.approx(module.optimum, abs=4.5 * estimate.stderr)


@pytest.mark.parametrize("name", BEST)
def test_the_optimum_is_attained_by_a_listed_scope_and_no_set_beats_it(name):
    module = module_of(name)
    problem, means = module.problem, getattr(constant_means, name)(BEST[name])
    assert means[problem.target] == pytest.approx(module.optimum, abs=1e-4)
    assert min(slacks(problem, means), default=0) > -1e-9
    assert set(BEST[name]) in [set(scope) for scope in possibly_optimal(problem)]
    sizes = range((problem.max_actions or len(problem.actions)) + 1)
    sets = [members for size in sizes for members in itertools.combinations(problem.actions, size)]
    sign = 1 if problem.direction == "minimize" else -1
    best = sign * min(best_of_set(name, members) for members in sets)
    assert best == pytest.approx(module.optimum, abs=1e-4)


@pytest.mark.parametrize("name", GRAPHS)
def test_the_traced_graph_is_the_documented_one(name):
    graph, parts = module_of(name).scm.graph, GRAPHS[name].split()
    families = [part.split(":") for part in parts if ":" in part]
    assert set(graph.edges) == {(p, child) for child, ups in families for p in ups.split(",")}
    confounded = {frozenset(part.split("~")) for part in parts if "~" in part}
    assert set(map(frozenset, graph.confounded)) == confounded


def test_the_command_line_loads_models_but_not_their_shared_parts():
    assert load_problem("ecoli_yaem").target == "yaeM"
    for name in ("_ecoli", "dynamic"):
        with pytest.raises(pc.CausalError, match=name):
            load_problem(name)


def test_a_model_loads_as_an_attribute(monkeypatch):
    monkeypatch.delitem(vars(pc.models), "toy", raising=False)
    assert pc.models.toy is module_of("toy")
    assert not hasattr(pc.models, "tyo")
