"""The models with measured intermediate variables, against running them."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import pyro_causal as pc
from pyro_causal.bench import constant_means, true_means
from pyro_causal.bench.catalogue import Source, benchmark_of
from pyro_causal.bench.run import Run, attempt
from pyro_causal.problem.problem import possibly_optimal

PARENTS = {
    "dropwave": {"R": "A0 A1", "Y": "R"},
    "rosenbrock": {"M0": "A0 A1", "M1": "M0 A1 A2", "M2": "M1 A2 A3", "Y": "M2 A3 A4"},
    "greenhouse": {
        "Air": "Heat Vent",
        "Moisture": "Water Air",
        "Salts": "Feed Soil",
        "Sugar": "Light Air",
        "Y": "Sugar Moisture Salts",
    },
    "late_weather": {"Y": "Clay Dose Depth Rain Frost"},
}
CONTEXTS = {"greenhouse": {"Heat", "Soil"}, "late_weather": {"Clay"}}


def vent(Heat):
    return ((Heat - 17) / (0.6 * (Heat - 8))).clamp(0, 1)


BEST = {
    "dropwave": {"A0": 0.0, "A1": 0.0},
    "rosenbrock": {f"A{i}": 1.0 for i in range(5)},
    "greenhouse": {
        "Vent": vent,
        "Water": lambda Heat: 2 + 0.24 * (Heat - 0.6 * vent(Heat) * (Heat - 8)),
        "Feed": lambda Soil: 1.8 / (0.4 + Soil),
        "Light": 0.625,
    },
    "late_weather": {"Dose": lambda Clay: 0.2 + 0.6 * Clay, "Depth": 0.75},
}


def units_of(name, do):
    draws = getattr(pc.models, name).scm.sample(100_000, do, seed=0)
    return pd.DataFrame({variable: values.double() for variable, values in draws.items()})


def assert_mean(values, mean):
    assert values.mean() == pytest.approx(mean, abs=4 * values.sem() + 1e-4)


@pytest.mark.parametrize("name", PARENTS)
def test_the_graph_is_the_documented_one_and_has_one_scope(name):
    problem = getattr(pc.models, name).problem
    edges = {(p, child) for child, parents in PARENTS[name].items() for p in parents.split()}
    assert (set(problem.graph.edges), problem.graph.confounded) == (edges, ())
    assert set(problem.contexts) == CONTEXTS.get(name, set())
    (scope,) = possibly_optimal(problem)
    assert set(scope) == set(problem.actions)


@pytest.mark.parametrize("name", PARENTS)
def test_the_documented_best_earns_the_optimum(name):
    units = units_of(name, BEST[name])
    assert_mean(units["Y"], getattr(pc.models, name).optimum)
    if name in CONTEXTS:
        assert abs(getattr(true_means, name)(units)).max() < 1e-6


@pytest.mark.parametrize("name", PARENTS)
def test_true_means_match_simulation_whatever_is_set(name):
    benchmark, rng = benchmark_of(Source(name)), np.random.default_rng(0)
    actions = list(benchmark.problem.actions.items())
    for chosen in [], actions[:1], actions[1:], actions:
        do = {action: rng.uniform(domain.low, domain.high) for action, domain in chosen}
        units = units_of(name, do)
        if name in CONTEXTS:
            regrets = getattr(true_means, name)(units)
            assert regrets.min() >= 0
            assert_mean(units["Y"] + regrets, benchmark.optimum)
        else:
            assert_mean(units["Y"], getattr(constant_means, name)(do)["Y"])


def test_no_setting_beats_the_best_crop_of_its_context():
    def regret(levels, heat, soil):
        row = dict(zip(domains, levels, strict=True)) | {"Heat": heat, "Soil": soil}
        return true_means.greenhouse(pd.DataFrame([row]))[0]

    domains = {name: (d.low, d.high) for name, d in pc.models.greenhouse.actions.items()}
    for context in itertools.product((15.0, 24.0, 35.0), (0.0, 1.0)):
        found = minimize(regret, [6, 2.5, 0.5, 0.5], context, bounds=[*domains.values()])
        assert found.fun == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize("name", PARENTS)
def test_a_run_is_scored(name):
    (checkpoint,) = attempt(Run(Source(name), "random", 0, (4,)))["checkpoints"]
    assert checkpoint["measures"]["mean_regret"] > 0
    assert checkpoint["measures"]["simple_regret"] > 0
