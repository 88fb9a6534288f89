"""The benchmarks' closed forms, against simulation."""

import importlib

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest

import pyro_causal as pc
from benchmarks import random_problems
from pyro_causal.bench import true_means


@pytest.mark.parametrize(
    ("name", "scope"),
    [
        ("hidden_gain", {"X1": ["C"]}),
        ("hidden_gain", {"X1": [], "X2": []}),
        ("cosine", {"X1": ["C"]}),
        ("cosine", {"X2": ["C"]}),
        ("psa", {"Aspirin": [], "Statin": []}),
        ("psa_personalised", {"Aspirin": [], "Statin": []}),
        ("many_variables", {"X1": ["C1", "C6"], "Xt2": ["C1"]}),
        ("many_variables", {"X2": ["C1"]}),
    ],
)
def test_regret_is_the_shortfall_of_the_simulated_mean(name, scope):
    module = importlib.import_module(f"pyro_causal.models.{name}")
    draws = module.scm.sample(50_000, dict.fromkeys(scope, dist.Uniform(0.0, 1.0)), seed=0)
    trials = pd.DataFrame({name: values.double() for name, values in draws.items()})
    regrets = getattr(true_means, name)(trials.assign(scope=str(pc.Scope(scope))))
    sign = 1 if module.problem.direction == "maximize" else -1
    gaps = sign * (module.optimum - trials[module.problem.target]) - regrets
    assert abs(gaps.mean()) < 4 * gaps.sem()


@pytest.mark.parametrize("family", random_problems.FAMILIES)
def test_a_random_family_scores_the_true_mean_and_nothing_beats_its_optimum(family):
    system, rng = family(0), np.random.default_rng(0)
    study = pc.Study(system.problem, "random", seed=0)
    rewards, means = np.array([system.play(study.ask(), rng) for _ in range(300)]).T
    assert abs((rewards - means).mean()) <= 4 * (rewards - means).std() / 300**0.5
    assert means.mean() < system.optimum
