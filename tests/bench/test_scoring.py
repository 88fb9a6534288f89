"""True means against brute-force simulation."""

import math
from types import SimpleNamespace

import pandas as pd
import pyro.distributions as dist
import pytest

import pyro_causal as pc
from pyro_causal.bench import true_means
from pyro_causal.bench.catalogue import Source, benchmark_of, sources_of
from pyro_causal.bench.run import Run, attempt
from pyro_causal.bench.scoring import Simulated
from pyro_causal.bench.summary import summarise
from pyro_causal.files.modules import built_in_models

CONTEXTUAL = ["hidden_gain", "cosine", "psa", "psa_personalised", "many_variables"]


def named(name):
    return benchmark_of(Source(name))


@pytest.mark.parametrize("name", CONTEXTUAL)
def test_regret_is_the_shortfall_of_the_simulated_mean_whatever_is_set(name):
    benchmark = named(name)
    problem = benchmark.problem
    first, second, *rest = problem.actions
    for actions in [], [first, *rest], [second], [first, second, *rest]:
        scope = pc.Scope(dict.fromkeys(actions, ()))
        draws = problem.system.sample(4_000, dict.fromkeys(scope, dist.Uniform(0.0, 1.0)), seed=0)
        trials = pd.DataFrame({name: values.double() for name, values in draws.items()})
        regrets = getattr(true_means, name)(trials.assign(scope=str(scope)))
        gaps = benchmark.regret(trials[problem.target]) - regrets
        assert abs(gaps.mean()) < 4 * gaps.sem(), scope
        assert regrets.min() > -1e-6


def test_every_built_in_model_has_a_best_scope():
    assert [name for name in built_in_models() if named(name).best_scope is None] == []


def test_a_run_scores_the_very_trials_of_optimize():
    record = attempt(Run(Source("hidden_gain"), "auto", 3, (8, 20)))
    study = pc.optimize(named("hidden_gain").problem, 20, progress=False, seed=3)
    trials, best = study.to_dataframe(), study.recommend()
    regrets = true_means.hidden_gain(trials)
    early, late = record["checkpoints"]
    assert early["measures"]["mean_regret"] == pytest.approx(regrets[:8].mean())
    assert late["measures"]["cumulative_regret"] == pytest.approx(regrets.sum())
    assert late["measures"]["recent_regret"] == pytest.approx(regrets[8:].mean())
    assert late["measures"]["cost"] == study.spent
    assert late["played"] == dict(trials["scope"].value_counts())
    assert late["recommended"] == str(best.scope)


@pytest.mark.parametrize(
    ("shift", "stderr", "expected"),
    [
        (-0.1, 0.06, {"covered": 1, "optimism": 0.1}),
        (0.1, 0.05, {"covered": 0, "optimism": -0.1}),
        (0.1, math.inf, {"covered": 1, "optimism": -0.1}),
        (math.nan, math.inf, {}),
        (None, None, {}),
    ],
)
def test_a_recommendation_is_held_to_its_own_estimate(shift, stderr, expected):
    # The target is minimised, and its true mean is -1.3 Z.
    policy = SimpleNamespace(scope=pc.Scope({"Z": []}), act=lambda seen: {"Z": 1.0})
    if shift is not None:
        policy.value = pc.Estimate(-1.3 + shift, stderr)
    optimiser = SimpleNamespace(ask=lambda: policy, tell=lambda *_: None, recommend=lambda: policy)
    run = Run(Source("linear_chain"), "fixed", 0, (1,), peer=lambda *_: optimiser)
    measures = attempt(run)["checkpoints"][0]["measures"]
    found = {name: measures[name] for name in measures.keys() & {"covered", "optimism"}}
    assert found == pytest.approx(expected)


def test_the_summary_has_medians_and_takes_runs_that_lack_a_measure():
    stored = [{"simple_regret": 9.0}, {"simple_regret": 1.0}, {"simple_regret": 2.0, "covered": 1}]
    checkpoints = [{"trials": 5, "measures": m, "played": {}, "recommended": None} for m in stored]
    rows = summarise(
        [{"problem": "toy", "method": "auto", "checkpoints": [c]} for c in checkpoints]
    )
    found = [(row["measure"], row["mean"], row["median"], row["runs"]) for row in rows]
    assert found == [("simple_regret", 4, 2, 3), ("covered", 1, 1, 1)]


class Mirror:
    scope = pc.Scope({"X1": ["C"]})

    def act(self, seen):
        return pd.DataFrame({"X1": 0.5 - seen["C"]})


def test_closed_forms_and_simulation_judge_a_policy_and_its_trials_alike():
    exact = named("hidden_gain")
    simulated = Simulated(exact.problem, None, None)
    mean = 0.7788 / 3  # exp(-0.5 ** 2) / 3
    assert exact.judge(Mirror(), 0).value == pytest.approx(mean, abs=1e-4)
    assert simulated.judge(Mirror(), 0).value == pytest.approx(mean, abs=0.015)
    rows = [{"C": 0.5, "X1": 0.0, "Y": 99.0}, {"C": -0.2, "X1": 0.2, "Y": -99.0}]
    assert exact.trial_values(Mirror.scope, rows, 0) == pytest.approx([mean, 1 / 3], abs=1e-4)
    assert simulated.trial_values(Mirror.scope, rows, 0) == pytest.approx([mean, 1 / 3], abs=0.03)


def test_a_recommendation_that_breaks_a_constraint_is_marked():
    class Fixed:
        def __init__(self, level):
            self.scope, self.act = pc.Scope({"X": []}), lambda seen: {"X": level}

    exact = named("constrained_toy")
    for benchmark in exact, Simulated(exact.problem, None, None):
        assert [benchmark.judge(Fixed(x), 0).is_feasible for x in (0.0, -2.0)] == [True, False]


def test_the_noise_study_changes_only_the_noise_of_the_target():
    (source,) = sources_of(["cosine:noise=6.250", "cosine:noise=6.25"])
    noisy = benchmark_of(source)
    outcomes = noisy.problem.system.sample(5_000, {"X2": lambda C: C}, seed=0)["Y"]
    assert float(outcomes.std()) == pytest.approx(6.25, rel=0.05)
    assert (noisy.optimum, noisy.problem.graph) == (1, named("cosine").problem.graph)
    assert benchmark_of(source) is noisy
