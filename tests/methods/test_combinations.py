"""Means of many units, costs, contexts, observations and unfinished trials, in every search."""

import itertools

import numpy as np
import pandas as pd
import pytest

import pyro_causal as pc

GRAPH = pc.CausalGraph([("C", "M"), ("X", "M"), ("M", "Y"), ("M", "Waste")])


def unit(rng, x, c, samples=1):
    noise = 0.05 * rng.normal(size=3) / samples**0.5
    m = x - 0.2 * c + noise[0]
    return {"C": c, "X": x, "M": m, "Y": noise[1] - (m - 0.5) ** 2, "Waste": m + noise[2]}


def posed(contexts, **options):
    return pc.Problem(GRAPH, "Y", {"X": pc.Real(-1, 1)}, "maximize", contexts, **options)


@pytest.mark.parametrize(
    ("method", "contexts"),
    [*itertools.product(["auto", "coca", "cobo", "random"], [[], ["C"]]), ("bo", []), ("cbo", [])],
)
def test_a_mean_of_many_units_outweighs_single_ones(method, contexts):
    study, rng = pc.Study(posed(contexts), method, 0), np.random.default_rng(0)
    (scope,) = (each for each in study.scopes if each)
    seen = dict.fromkeys(scope["X"], 0.0)
    for x in np.linspace(-1, 1, 5):
        study.add_trial(scope, seen | {"X": x, "Y": x}, samples=10_000)
        for _ in range(3):
            study.add_trial(scope, seen | {"X": x, "Y": x + 1 + rng.normal()})
    assert study.predict({"X": 0.5}, seen).mean == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize("contexts", [[], ["C"]])
def test_dear_levels_are_tried_less(contexts):
    def mean_level(costs):
        study, rng = pc.Study(posed(contexts, costs=costs), seed=0), np.random.default_rng(0)
        for _ in range(20):
            trial, seen = study.ask(), dict.fromkeys(contexts, rng.uniform(-1, 1))
            trial.act(seen)
            study.tell(trial, {"Y": rng.normal()})
        return study.to_dataframe()["X"][5:].mean()

    rising, falling = ({"X": lambda x, sign=sign: 11 + 10 * sign * x} for sign in (1, -1))
    assert mean_level(rising) < mean_level(falling) - 0.2


@pytest.mark.parametrize("contexts", [[], ["C"]])
def test_all_features_at_once(contexts, tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "study.db"
    problem = posed(contexts, costs={"X": 2}, constraints={"Waste": (None, 0.2)})
    table = pd.DataFrame([unit(rng, *rng.uniform(-1, 1, 2)) for _ in range(40)])
    study = pc.Study(problem, "auto", 0, table, budget=100, storage=path)
    for number in range(12):
        trials, sights = [study.ask(), study.ask()], rng.uniform(-1, 1, 2) * len(contexts)
        levels = [
            t.act({"C": c}).get("X", rng.uniform(-1, 1))
            for t, c in zip(trials, sights, strict=True)
        ]
        for trial, x, c in reversed([*zip(trials, levels, sights, strict=True)]):
            if trial.number == 9:
                study.fail(trial)
            else:
                samples = 1 + 24 * (number % 2)
                study.tell(trial, unit(rng, x, c, samples), samples=samples)
    best = study.recommend()
    sights = np.linspace(-1, 1, 5) * len(contexts)
    waste = np.mean([best.act({"C": c})["X"] - 0.2 * c for c in sights])
    assert 0.05 < waste < 0.22
    assert pc.Study.load(path).recommend().act({"C": 0.3}) == best.act({"C": 0.3})
