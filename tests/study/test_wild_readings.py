import math

import numpy as np
import pandas as pd
import pytest

import pyro_causal as pc
from pyro_causal.cli import main
from pyro_causal.problem.warp import Warp
from pyro_causal.study import wild
from pyro_causal.study.view import view_of
from tests.study.systems import direct, drive

BOX = dict.fromkeys("AB", pc.Real(0, 1))
quiet = pytest.mark.filterwarnings("ignore:In trial")


def hill(rng, A, B):
    return 1 - 2 * (A - 0.3) ** 2 - 2 * (B - 0.7) ** 2 + 0.02 * rng.normal()


def table_of(count=40):
    rng = np.random.default_rng(0)
    rows = [dict(zip("AB", rng.random(2), strict=True)) for _ in range(count)]
    return pd.DataFrame([row | {"Y": hill(rng, **row)} for row in rows])


def study_of(edges, actions, direction="maximize", contexts=(), **options):
    problem = pc.Problem(pc.CausalGraph(edges), "Y", actions, direction, contexts)
    return pc.Study(problem, seed=0, **options)


def shapes(direction):
    """A plain search, and one with mechanisms."""
    edges = [("A", "M"), ("B", "M"), ("M", "Y")]
    return study_of([("A", "Y"), ("B", "Y")], BOX, direction), study_of(edges, BOX, direction)


@pytest.mark.parametrize("typed", [-100.0, 8.5, -0.9, 1e300])
def test_a_slip_is_named_and_left_out(typed):
    table, study, without = table_of(), direct(BOX), direct(BOX)
    row = int(table["Y"].idxmax())
    without.add_trials(table.drop(row), scope="A, B")
    message = f"In trial {row}, 'Y' is .* correct it"
    with pytest.warns(pc.CausalWarning, match=message):
        study.add_trials(table.assign(Y=table["Y"].where(table.index != row, typed)), scope="A, B")
    with pytest.warns(pc.CausalWarning, match=message):
        best = study.recommend()
    if typed > 0:
        assert (best.act(), best.value) == (without.recommend().act(), without.recommend().value)
        assert best.remaining.mean == math.inf
    assert best.act() == pytest.approx({"A": 0.3, "B": 0.7}, abs=0.15)


@pytest.mark.parametrize("name", ["C", "M", "X"])
def test_a_slip_in_any_variable_barely_moves_a_policy(name):
    rng = np.random.default_rng(0)
    c, x, e, f = *rng.uniform(0, 1, (2, 40)), *rng.normal(size=(2, 40))
    m = x - 0.5 * c + 0.01 * e
    table = pd.DataFrame({"C": c, "X": x, "M": m, "Y": 0.01 * f - (m - 0.2) ** 2})
    table.loc[7, name] = 80.0
    study = study_of([("C", "M"), ("X", "M"), ("M", "Y")], {"X": BOX["A"]}, contexts=["C"])
    with pytest.warns(pc.CausalWarning, match=f"{name!r} is 80"):
        study.add_trials(table, scope="X")
    with pytest.warns(pc.CausalWarning, match=f"In trial 7, {name!r} is 80"):
        assert study.recommend().act({"C": 0.6})["X"] == pytest.approx(0.5, abs=0.05)


def test_an_extreme_whose_cause_was_measured_is_real():
    table = table_of().assign(Frost=lambda t: 1 * (t.index == 5))
    study = study_of([(name, "Y") for name in ("A", "B", "Frost")], BOX)
    study.add_trials(table.assign(Y=table["Y"] - 100 * table["Frost"]), scope="A, B")
    assert not view_of(study).is_wild(5)


@quiet
def test_a_confirmed_reading_counts_even_after_reloading(tmp_path):
    study = study_of([("A", "Y"), ("B", "Y")], BOX, storage=tmp_path / "study.db")
    table = table_of()
    study.add_trials(table.assign(Y=table["Y"].where(table.index != 3, 50.0)), scope="A, B")
    assert len(study.gp(["A", "B"]).y) == 39
    study.correct(3, {"Y": 50.0})
    assert len(pc.Study.load(tmp_path / "study.db").gp(["A", "B"]).y) == 40
    assert study.corrections().empty
    study.correct(3, {}, stderr={"Y": 0.1})
    assert not view_of(study).is_wild(3)
    study.correct(3, {"Y": 60.0})
    assert view_of(study).is_wild(3)


@quiet
@pytest.mark.parametrize("name", ["Y", "K"])
@pytest.mark.parametrize("cause", ["X", "M"])
def test_the_setting_of_a_bad_reading_is_not_recommended(name, cause):
    x, edges = np.linspace(0, 1, 21), [("X", "K"), (cause, "Y")] + [("X", "M")] * (cause == "M")
    limit = {"K": (None, 5)} if name == "K" else None
    problem = pc.Problem(
        pc.CausalGraph(edges), "Y", {"X": BOX["A"]}, "maximize", [], constraints=limit
    )
    table = pd.DataFrame({"X": x, "M": x, "Y": x, "K": 1 + x})
    table.loc[20, name] = {"Y": -1e6, "K": 40}[name]
    (study := pc.Study(problem, seed=0)).add_trials(table, scope="X")
    assert 0.94 < study.recommend().act()["X"] <= 0.975


def test_a_slip_among_verdicts_is_named():
    x = np.linspace(0, 1, 40)
    y = 1.0 * (np.random.default_rng(0).random(40) < 0.1 + 0.8 * x)
    with pytest.warns(pc.CausalWarning, match="In trial 0, 'Y' is 10"):
        direct({"X": BOX["A"]}).add_trials({"X": x, "Y": [10.0, *y[1:]]}, scope="X")


@quiet
def test_two_payoffs_of_one_arm_are_real_however_unlike():
    rng, study = np.random.default_rng(0), direct({"Arm": pc.Categorical(["sure", "rare"])})
    outcomes = np.array([1.0] * 25 + [0.0] * 23 + [20, 100]) + 0.05 * rng.normal(size=50)
    study.add_trials({"Arm": ["sure"] * 25 + ["rare"] * 25, "Y": outcomes}, scope="Arm")
    assert study.recommend().act() == {"Arm": "rare"}


@quiet
def test_a_wild_payoff_is_tried_again_and_counts_if_it_returns():
    study, table = direct(BOX), table_of()
    study.add_trials(table, scope="A, B")
    study.add_trial("A, B", {"A": 0.9, "B": 0.1, "Y": 50.0})
    trial = study.ask()
    assert trial.act() == {"A": 0.9, "B": 0.1}
    study.tell(trial, {"Y": 49.0})
    assert study.recommend().act() == pytest.approx({"A": 0.9, "B": 0.1}, abs=0.05)


@quiet
def test_suggestions_after_slips_do_not_depend_on_reloading(tmp_path):
    path, rng = tmp_path / "study.db", np.random.default_rng(0)
    kept = study_of([("A", "Y"), ("B", "Y")], BOX)
    study_of([("A", "Y"), ("B", "Y")], BOX, storage=path)
    for number in range(18):
        trial, loaded = kept.ask(), pc.Study.load(path)
        twin = loaded.ask()
        assert twin.act() == trial.act()
        outcome = {"Y": {2: -1e3, 13: 70.0}.get(number, hill(rng, **trial.act()))}
        kept.tell(trial, outcome)
        loaded.tell(twin, outcome)
    assert [view_of(kept).is_wild(number) for number in (2, 13)] == [True, True]


@quiet
@pytest.mark.parametrize("shape", [0, 1])
def test_a_penalty_counts_as_a_failure(shape):
    study, losses = shapes("minimize")[shape], []

    def loss(A, B):
        return (A - 0.3) ** 2 + (B - 0.7) ** 2 if A < 0.6 else 1e6

    for _ in range(25):
        losses.append(loss(**(trial := study.ask()).act()))
        study.tell(trial, {"Y": losses[-1]})
    with pytest.warns(pc.CausalWarning, match=r"penalty for a crash.*fail\(trial\)"):
        assert loss(**study.recommend().act()) - 1e-9 <= min(losses) < 0.01
    assert losses[12:].count(1e6) <= 2


@quiet
@pytest.mark.parametrize("shape", [0, 1])
def test_a_loss_that_spans_orders_of_magnitude(shape):
    study, losses = shapes("minimize")[shape], []

    def loss(A, B):
        return 3 * math.exp(13 * ((A - 0.3) ** 2 + (B - 0.7) ** 2))

    for _ in range(25):
        losses.append(loss(**(trial := study.ask()).act()))
        study.tell(trial, {"Y": losses[-1]})
    best = study.recommend()
    assert loss(**best.act()) <= min(losses) < 3.1
    assert best.value.mean == pytest.approx(3, abs=0.2)
    assert study.predict({"A": 0.7, "B": 0.3}).mean == pytest.approx(loss(0.7, 0.3), rel=0.5)


@pytest.mark.parametrize("side", [1.0, -1.0])
def test_a_warp_is_undone_and_gives_the_lognormal_mean(side):
    warp, outcomes = Warp(side, side, 1.0), side * np.array([0.5, 1.0, 30.0, 1e6])
    assert warp.outcomes(warp(outcomes), np.zeros(4))[0] == pytest.approx(outcomes)
    mean = warp.outcomes(warp(outcomes[3:]), np.zeros(1), noise=0.5)[0]
    assert mean == pytest.approx(outcomes[3:] * math.exp(0.5**2 / 2), rel=1e-5)


@quiet
@pytest.mark.parametrize("payoff", [100.0, -100.0])
def test_rare_outcomes_that_recur_count_in_the_mean(payoff):
    rng, study = np.random.default_rng(0), direct({"Arm": pc.Categorical(["sure", "rare"])})
    rare = np.where(np.arange(60) % 20 == 7, payoff, -0.02 * payoff)
    outcomes = np.append(np.zeros(60), rare) + 0.1 * rng.normal(size=120)
    study.add_trials({"Arm": ["sure"] * 60 + ["rare"] * 60, "Y": outcomes}, scope="Arm")
    assert study.recommend().act() == {"Arm": "rare" if payoff > 0 else "sure"}


@quiet
def test_the_search_finds_an_arm_with_rare_large_payoffs():
    def pay(rng, Arm):
        return (1.0 if Arm == "sure" else 50.0 * (rng.random() < 0.15)) + 0.1 * rng.normal()

    study = drive(direct({"Arm": pc.Categorical(["sure", "rare"])}), 120, pay)
    assert study.recommend().act() == {"Arm": "rare"}


@pytest.mark.parametrize(
    "draw",
    [lambda rng, rate: bool(rng.random() < 0.8 * rate), lambda rng, rate: rng.poisson(6 * rate)],
    ids=["binary", "count"],
)
def test_verdicts_and_counts_are_not_wild(draw):
    study = direct({"X": pc.Real(0, 1)})
    drive(study, 60, lambda rng, X: draw(rng, math.exp(-12 * (X - 0.7) ** 2)))
    assert study.recommend().act()["X"] == pytest.approx(0.7, abs=0.15)


def test_ordinary_samples_have_no_far_reading():
    rng = np.random.default_rng(0)
    for size in (5, 8, 20, 100):
        for draw in (rng.normal, rng.exponential, lambda size: rng.poisson(0.5, size) * 1.0):
            assert not any(wild.far_out(draw(size=size)) for _ in range(50))


def test_several_slips_do_not_hide_each_other():
    rng = np.random.default_rng(0)
    points = rng.random((45, 1))
    clean = np.sin(4 * points[:, 0]) + 0.01 * rng.normal(size=45)
    slips = np.zeros(45)
    slips[[3, 20, 31]] = 9, -5, 3
    found = wild.out_of_place((clean + slips)[:, None], points)
    assert {row: np.sign(error) for (row, _), (error, _) in found.items()} == {3: 1, 20: -1, 31: 1}
    assert found[31, 0][0] == pytest.approx(3, abs=0.05)


def test_the_commands_name_a_slip_and_take_its_confirmation(tmp_path, capsys):
    path = tmp_path / "study.db"
    study = study_of([("A", "Y"), ("B", "Y")], BOX, storage=path)
    study.add_trials(table_of(), scope="A, B")
    study.ask().act()
    for command, words in [
        ("tell {} 40 Y=-100 Y_stderr=0.1", "use the command fail"),
        ("best {}", "In trial 40, 'Y' is -100"),
        ("best {}", "More trials could improve the mean of Y by about"),
        ("correct {} 40 Y=-100", "Trial 40 is confirmed"),
    ]:
        assert main(command.format(path).split()) == 0
        assert words in " ".join("".join(capsys.readouterr()).split())
    assert pc.Study.load(path).to_dataframe()["Y_stderr"][40] == 0.1
