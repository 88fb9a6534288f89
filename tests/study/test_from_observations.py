"""Recommendations without a trial, scored by the true means of their actions."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import pyro_causal as pc
from benchmarks.estimation import BACK_DOOR, FRONT_DOOR
from pyro_causal.cli import main

CONTEXTS = pd.DataFrame({"Z": np.linspace(-1.5, 1.5, 31)})
DRUGS = {"X": pc.Categorical(["old", "new"])}


def log(effect, rows=1000, pull=1.0):
    rng = np.random.default_rng(0)
    z = rng.normal(size=rows)
    is_new = rng.random(rows) < expit(pull * z)
    y = rng.normal(2 * z + is_new * effect(z), 0.5)
    return pd.DataFrame({"Z": z, "X": np.where(is_new, "new", "old"), "Y": y})


def study_of(data, actions=DRUGS, graph=BACK_DOOR, direction="maximize", **options):
    problem = pc.Problem(graph, "Y", actions, direction, **options)
    return pc.Study(problem, observations=data, seed=0)


def assert_finds(found, truth, within):
    assert abs(found.mean - truth) < 3.5 * found.stderr
    assert found.stderr < within


def test_a_policy_undoes_a_biased_log_and_is_saved_with_its_gain(tmp_path):
    data = log(lambda z: -z)
    best = study_of(data).recommend()
    chosen = best.act(CONTEXTS)["X"]
    assert ((chosen == "new") != (CONTEXTS["Z"] < 0)).sum() <= 2
    z = data["Z"]
    assert_finds(best.value, 1 / np.sqrt(2 * np.pi), within=0.08)
    assert_finds(best.gain, (-z * ((z < 0) - expit(z))).mean(), within=0.05)
    best.save(tmp_path / "policy.json")
    loaded = pc.Recommendation.load(tmp_path / "policy.json")
    assert loaded.act(CONTEXTS)["X"].equals(chosen)
    assert loaded.gain == best.gain
    again = pc.estimate_effect(BACK_DOOR, data, "Y", loaded, versus={})
    assert again.mean == pytest.approx(best.gain.mean, abs=0.03)


def test_an_even_effect_gives_a_constant_and_minimising_turns_it_round():
    best = study_of(log(lambda z: 0.5, 500), direction="minimize").recommend()
    assert best.act() == {"X": "old"}
    assert_finds(best.gain, 0.25, within=0.05)


def test_a_dose_follows_its_context_on_its_grid():
    rng = np.random.default_rng(0)
    z = rng.normal(size=1000)
    x = rng.normal(0.3 * z)
    data = {"Z": z, "X": x, "Y": rng.normal(z - (x - 0.5 * z) ** 2, 0.5)}
    best = study_of(data, {"X": pc.Real(-3, 3, step=0.25)}).recommend()
    doses = best.act(CONTEXTS)["X"]
    assert np.abs(doses - 0.5 * CONTEXTS["Z"]).max() < 0.25
    assert not (doses % 0.25).any()
    assert_finds(best.value, -(0.25**2) / 12, within=0.07)


def test_it_keeps_to_what_the_log_supports():
    data = log(lambda z: 1.0, pull=0.0)
    data = data[(data["Z"] > -0.5) | (data["X"] == "old")]
    with pytest.warns(pc.CausalWarning, match=r"overlap.*'X' = new in \d+% of .* among"):
        best = study_of(data).recommend()
    assert [best.act({"Z": z})["X"] for z in (-1.5, 0.5)] == ["old", "new"]


def test_a_constraint_rations_the_action_to_those_who_gain_most():
    data = log(lambda z: 2 + z, pull=0.3)
    data["Bill"] = np.random.default_rng(1).normal(10.0 * (data["X"] == "new"))
    graph = pc.CausalGraph([*BACK_DOOR.edges, ("X", "Bill")])
    best = study_of(data, graph=graph, constraints={"Bill": (None, 3)}).recommend()
    is_new = best.act(data[["Z"]])["X"] == "new"
    assert 0.24 < is_new.mean() < 0.31
    assert data["Z"][is_new].min() > 0.3
    assert_finds(best.constraints["Bill"], 10 * is_new.mean(), within=0.2)
    with pytest.raises(pc.Infeasible, match="'Bill' at most -1"):
        study_of(data[:200], graph=graph, constraints={"Bill": (None, -1)}).recommend()


def test_a_mixture_keeps_its_rule():
    rng = np.random.default_rng(0)
    parts = pd.DataFrame(rng.dirichlet([2, 2, 2], 400), columns=list("ABC"))
    data = parts.assign(Y=rng.normal(-10 * np.square(parts - [0.5, 0.3, 0.2]).sum(axis=1), 0.2))
    graph = pc.CausalGraph([(n, "Y") for n in "ABC"], [("A", "B"), ("A", "C"), ("B", "C")])
    actions = dict.fromkeys("ABC", pc.Real(0, 1))
    levels = study_of(data, actions, graph, rules=["A + B + C == 1"]).recommend().act()
    assert sum(levels.values()) == pytest.approx(1)
    assert [*levels.values()] == pytest.approx([0.5, 0.3, 0.2], abs=0.12)


def test_the_front_door_identifies_a_dose():
    rng = np.random.default_rng(0)
    u = rng.normal(size=600)
    x = rng.normal(u)
    m = rng.normal(x, 0.5)
    data = {"X": x, "M": m, "Y": rng.normal(2 * u - m**2, 0.5)}
    best = study_of(data, {"X": pc.Real(-4, 4)}, FRONT_DOOR).recommend()
    dose = best.act()["X"]
    assert abs(dose) < 0.3
    assert_finds(best.value, -(dose**2) - 0.25, within=0.2)


def test_gaps_and_categories_of_integers():
    rng = np.random.default_rng(0)
    site, x = rng.integers(6, size=800), rng.integers(2, size=800)
    data = pd.DataFrame(
        {"Z": pd.Categorical(site), "X": x, "Y": rng.normal(x * (-1.0) ** site, 0.5)}
    )
    data.loc[::9, "Z"] = data.loc[::11, "Y"] = np.nan
    with pytest.warns(pc.CausalWarning, match="'Z' in 89"):
        study = study_of(data, {"X": pc.Categorical([0, 1])})
    with pytest.warns(pc.CausalWarning, match="gaps in 'Z' were filled in"):
        best = study.recommend()
    assert [best.act({"Z": z})["X"] for z in range(6)] == [1, 0, 1, 0, 1, 0]


def test_without_identification_it_names_the_trial_to_run():
    data = log(lambda z: 1.0, 200)
    with pytest.raises(pc.NotIdentifiable, match=r"'X' <-> 'Y'.*A trial that sets 'X'"):
        study_of(data, graph=pc.CausalGraph(BACK_DOOR.edges, [("X", "Y")])).recommend()
    with pytest.raises(pc.NotIdentifiable, match=r"overlap.*A trial that sets 'X'"):
        study_of(data.assign(X=np.where(data["Z"] > 0, "new", "old"))).recommend()
    with pytest.raises(pc.CausalError, match="20 observations are too few"):
        study_of(data[:20]).recommend()


def test_rival_graphs_that_the_log_cannot_tell_apart_warn():
    graphs = [BACK_DOOR, pc.CausalGraph([("X", "Z"), ("Z", "Y"), ("X", "Y")])]
    rng = np.random.default_rng(0)
    z = rng.normal(size=100)
    x = rng.normal(0.5 * z)
    study = study_of({"Z": z, "X": x, "Y": rng.normal(z - x**2)}, {"X": pc.Real(-5, 5)}, graphs)
    with pytest.warns(pc.CausalWarning, match="likeliest of the rival graphs"):
        study.recommend()


@pytest.mark.parametrize(("slope", "stands"), [(-1, True), (3, False)])
def test_trials_take_over_when_they_contradict_the_log(slope, stands):
    study, rng = study_of(log(lambda z: -z, 400)), np.random.default_rng(1)
    z, is_new = rng.normal(size=16), np.arange(16) % 2 == 0
    y = rng.normal(2 * z + is_new * slope * z, 0.5)
    study.add_trials({"Z": z, "X": np.where(is_new, "new", "old"), "Y": y}, scope=study.scopes[0])
    assert (study.recommend().gain is not None) == stands


def test_the_commands_and_the_report(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    log(lambda z: -z, 400).assign(Farm=np.arange(400) // 10).to_csv("log.csv")
    (tmp_path / "p.toml").write_text(
        'target = "Y"\ndirection = "maximize"\ngraph = ["Z -> X -> Y", "Z -> Y"]\n'
        '[actions]\nX = { choices = ["old", "new"] }\n'
    )

    def run(line):
        assert main(line.split()) == 0
        return capsys.readouterr().out

    run("new s.db p.toml --observations log.csv")
    assert "Gain over current practice: 0." in run("best s.db --save p.json")
    gain = json.loads(run("effect p.toml log.csv --policy p.json --versus --json"))["value"]
    assert gain["interval"][0] < 0.6 < gain["interval"][1]
    words = run("effect p.toml log.csv X=new --versus X=old --among Z=0.. --cluster Farm")
    assert "set X = new rather than set X = old, among units with Z from 0: -0." in words
    run("report s.db")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "The gain over current practice is 0." in page
    assert "Overlap: whether" in page
