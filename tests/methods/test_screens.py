"""Discrete factors, flat starts and failing regions."""

import itertools
from collections import Counter

import numpy as np
import pandas as pd
import pytest

import pyro_causal as pc
from pyro_causal.gp.covariance import Tied, covariance_of
from pyro_causal.gp.fitting import Loss
from pyro_causal.gp.kernels import default_kernel

FACTORS = {"L": pc.Categorical([*"abcdef"]), "B": pc.Categorical([*"xyz"]), "T": pc.Integer(1, 4)}
BOX = dict.fromkeys("ABC", pc.Real(0, 1))
both = pytest.mark.parametrize("has_mediator", [False, True], ids=["plain", "mechanisms"])


def study_of(actions, has_mediator=False, contexts=()):
    edges = [(name, "M" if has_mediator else "Y") for name in (*actions, *contexts)]
    graph = pc.CausalGraph(edges + [("M", "Y")] * has_mediator)
    return pc.Study(pc.Problem(graph, "Y", actions, "maximize", contexts), seed=0)


def run(study, trials, measure):
    tried = []
    for _ in range(trials):
        trial = study.ask()
        tried.append(tuple(trial.act()[name] for name in study.problem.actions))
        outcome = measure(*tried[-1])
        study.fail(trial) if outcome is None else study.tell(trial, {"Y": outcome})
    return tried


def rough_table():
    rng, levels = np.random.default_rng(0), ([*"abcdef"], [*"xyz"], range(1, 5))
    effects = {level: rng.normal() for factor in levels for level in factor}
    return {s: sum(map(effects.get, s)) + rng.normal() / 2 for s in itertools.product(*levels)}


@both
def test_a_whole_plate_has_every_setting_once_and_starts_evenly(has_mediator):
    study = study_of(FACTORS, has_mediator)
    wells = [tuple(study.ask().act().values()) for _ in range(72)]
    assert len({*wells}) == 72
    for column in zip(*wells[:12], strict=True):
        assert len({*Counter(column).values()}) == 1


@both
def test_pending_trials_differ_once_there_is_a_model_too(has_mediator):
    study, table = study_of(FACTORS, has_mediator), rough_table()
    run(study, 8, lambda *setting: table[setting])
    assert len({tuple(study.ask().act().values()) for _ in range(72)}) == 72


@both
def test_a_table_is_searched_with_hardly_a_repeat(has_mediator):
    table = rough_table()
    tried = run(study_of(FACTORS, has_mediator), 40, lambda *setting: table[setting])
    assert len({*tried}) >= 39
    assert max(map(table.get, tried)) == max(table.values())


@both
def test_noisy_arms_are_replicated(has_mediator):
    rng, study = np.random.default_rng(0), study_of({"X": pc.Integer(0, 30)}, has_mediator)
    tried = run(study, 40, lambda x: -(((x - 9) / 5) ** 2) + 0.1 * rng.normal())
    assert len({*tried}) < 25
    assert abs(study.recommend().act()["X"] - 9) <= 1


@both
def test_numeric_choices_use_their_order_however_they_are_listed(has_mediator):
    rng = np.random.default_rng(0)
    grid = pc.Categorical(rng.permutation(np.arange(-10, 10.01, 0.5)))
    study = study_of({"A": grid, "B": grid}, has_mediator)
    run(study, 25, lambda a, b: -((a - 3.5) ** 2) - (b + 4) ** 2 + 0.1 * rng.normal())
    assert study.recommend().act() == pytest.approx({"A": 3.5, "B": -4}, abs=0.5)


def test_numeric_choices_may_be_mere_names():
    rng, study = np.random.default_rng(0), study_of({"X": pc.Categorical(range(12))})
    means = rng.permutation(12) * 1.0
    run(study, 30, lambda x: means[x] + 0.05 * rng.normal())
    assert [study.predict({"X": x}).mean for x in range(12)] == pytest.approx(means, abs=0.3)


def test_a_saved_policy_keeps_the_order_of_numeric_choices(tmp_path):
    rng, grid = np.random.default_rng(0), pc.Categorical(np.arange(20)[::-1] / 20)
    study = study_of({"X": grid}, contexts=["C"])
    c, x = rng.random(30), rng.choice(grid.choices[::3], 30)
    study.add_trials({"C": c, "X": x, "Y": 0.005 * rng.normal(size=30) - (x - c) ** 2}, scope="X")
    study.recommend().save(tmp_path / "policy.json")
    chosen = pc.Recommendation.load(tmp_path / "policy.json").act(pd.DataFrame({"C": [0.5, 0.7]}))
    # No trial had the second.
    assert chosen["X"].tolist() == pytest.approx([0.5, 0.7], abs=0.051)


@pytest.mark.parametrize("level", [0.3, np.float32(0.3), 0.1 + 0.2])
def test_a_level_within_rounding_of_a_choice_is_that_choice(level):
    study = study_of({"X": (domain := pc.Categorical(np.arange(0, 1, 0.1)))})
    study.add_trial(["X"], {"X": level, "Y": 1.0})
    assert study.to_dataframe()["X"][0] == domain.choices[3]
    with pytest.raises(pc.CausalError, match="one of its choices"):
        study.add_trial(["X"], {"X": 0.3001, "Y": 1.0})


def test_tied_length_scales_have_the_right_gradient():
    rng = np.random.default_rng(0)
    tied = Tied(covariance_of(lambda: default_kernel(5), 5), [3, 1, 1], [1.5, 0.4, 0.4])
    loss = Loss(rng.random((12, 5)), rng.normal(size=12), tied)
    steps = 1e-6 * np.eye(len(loss.start))
    slopes = [(loss(loss.start + step)[0] - loss(loss.start - step)[0]) / 2e-6 for step in steps]
    assert loss(loss.start)[1] == pytest.approx(slopes, abs=1e-5)


@both
@pytest.mark.parametrize("noise", [0, 1])
def test_while_outcomes_are_alike_trials_fill_the_box(has_mediator, noise):
    rng = np.random.default_rng(0)
    points = np.array(run(study_of(BOX, has_mediator), 32, lambda *_: noise * rng.normal()))
    assert (abs(points - 0.5) > 0.49).any(1).mean() < 0.1 + 0.3 * noise
    assert len({*map(tuple, points > 0.5)}) == 8


@both
def test_the_recommendation_keeps_out_of_a_failing_region(has_mediator):
    rng, study = np.random.default_rng(0), study_of(BOX, has_mediator)
    tried = run(study, 50, lambda *x: None if sum(x) > 1.5 else sum(x) + 0.02 * rng.normal())
    assert 1.35 < sum(study.recommend().act().values()) <= 1.5
    assert np.mean(np.sum(tried[25:], axis=1) > 1.5) < 0.5
