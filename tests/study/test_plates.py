"""Asking for many trials at once, and putting right one that is pending."""

import numpy as np
import pandas as pd
import pytest

import pyro_causal as pc

UNIT = pc.Real(0, 1)


def direct(actions, contexts=(), **options):
    graph = pc.CausalGraph([(name, "Y") for name in (*actions, *contexts)])
    return pc.Problem(graph, "Y", actions, "maximize", **options)


def test_a_plate_from_few_recipes_is_balanced_and_has_no_duplicate():
    sizes = {"ligand": 12, "base": 4, "solvent": 4}
    actions = {n: pc.Categorical([f"{n}{i}" for i in range(size)]) for n, size in sizes.items()}
    wells = pd.DataFrame([t.act() for t in pc.Study(direct(actions), seed=0).ask_many(96)])
    assert not wells.duplicated().any()
    for name, size in sizes.items():
        assert wells[name].value_counts().between(96 / size - 1, 96 / size + 1).all()


def test_a_plate_is_what_workers_in_turn_would_get_and_is_stored(tmp_path):
    problem = direct({"A": UNIT, "B": UNIT})
    batch, singly = pc.Study(problem, seed=0, storage=tmp_path / "s.db"), pc.Study(problem, seed=0)
    points = np.random.default_rng(0).random((8, 2))
    table = {"A": points[:, 0], "B": points[:, 1], "Y": -np.square(points - 0.4).sum(1)}
    for study in (batch, singly):
        study.add_trials(table, scope=["A", "B"])
    assert [trial.number for trial in batch.ask_many(6)] == [*range(8, 14)]
    levels = [trial.act() for trial in pc.Study.load(tmp_path / "s.db").pending]
    assert levels == [singly.ask().act() for _ in range(6)]
    wells = pd.DataFrame(levels).to_numpy()
    assert (np.abs(wells[:, None] - wells).max(2) + np.eye(6)).min() > 0.03


def test_a_plate_keeps_within_the_budget():
    study = pc.Study(direct({"A": UNIT}, costs={"A": 2}), seed=0, budget=7)
    with pytest.warns(pc.CausalWarning, match="only 3 of the 24"):
        assert len(study.ask_many(24)) == 3
    with pytest.raises(pc.BudgetExhausted):
        study.ask_many(2)
    assert study.spent == 6


def test_a_plate_that_is_refused_or_interrupted_leaves_no_trial():
    stop = []

    def cost(level):
        if stop and not stop.pop():
            raise KeyboardInterrupt
        return 1.0

    study, twin = (pc.Study(direct({"A": UNIT}, costs={"A": cost}), seed=0) for _ in range(2))
    for count, message in ((0, "count"), (2.5, "count"), (10**9, "limit is 1,536")):
        with pytest.raises(pc.CausalError, match=message):
            study.ask_many(count)
    stop += [False, True, True]
    with pytest.raises(KeyboardInterrupt):
        study.ask_many(5)
    assert (study.pending, study.spent) == ([], 0)
    assert study.ask().act() == twin.ask().act()


def test_a_mistyped_context_gives_way_to_the_levels_for_the_true_one(tmp_path):
    problem = direct({"X": pc.Real(0, 40)}, ["Heat"])
    study, right = pc.Study(problem, seed=0, storage=tmp_path / "s.db"), pc.Study(problem, seed=0)
    heat, level = np.random.default_rng(0).uniform(0, 40, (2, 15))
    for each in (study, right):
        each.add_trials({"Heat": heat, "X": level, "Y": -((level - heat) ** 2)}, scope=["X"])
    trial = study.ask()
    wrong = trial.act({"Heat": 2.75})
    with pytest.raises(pc.Conflict, match="only 'Heat' can be corrected"):
        study.correct(trial, {"X": 3})
    study.correct(trial, {"Heat": 27.5})
    with pytest.raises(pc.CausalError, match="no value for 'X'"):
        study.tell(trial, {"Y": 0.0})
    again = pc.Study.load(tmp_path / "s.db").trial(15).act({"Heat": 27.5})
    assert again == right.ask().act({"Heat": 27.5}) != wrong
    assert study.corrections().iloc[0, :4].tolist() == [15, "Heat", 2.75, 27.5]


def test_levels_whose_effect_was_measured_stay_when_their_context_is_corrected():
    graph = pc.CausalGraph([("Soil", "Size"), ("Feed", "Size"), ("Size", "Y"), ("Cut", "Y")])
    trial = (
        study := pc.Study(pc.Problem(graph, "Y", {"Feed": UNIT, "Cut": UNIT}, "maximize"))
    ).ask()
    levels = trial.act({"Soil": 1, "Size": 2})
    study.correct(trial, {"Soil": 3})
    study.correct(trial, {"Size": 4})
    row = study.to_dataframe().iloc[0]
    assert row[["Soil", "Feed", "Size"]].tolist() == [3, levels["Feed"], 4]
    assert np.isnan(row["Cut"])


def test_a_filled_in_export_completes_its_trials_and_adds_only_what_is_new():
    study = pc.Study(direct({"A": UNIT}), seed=0)
    first, *_ = study.ask_many(4)
    study.tell(first, {"Y": 0.5})
    table = study.to_dataframe()
    table.loc[1:2, "Y"] = [1.5, 2.5]
    table.loc[4] = {"scope": "A", "A": 0.25, "Y": 3.5}
    assert study.add_trials(table[::-1]) == [1, 2, 4]
    assert study.to_dataframe()["Y"].fillna(0).tolist() == [0.5, 1.5, 2.5, 0, 3.5]
    with pytest.raises(pc.Conflict, match="repeat trials"):
        study.add_trials(table[:4])
    assert [trial.number for trial in study.pending] == [3]
    assert study.spent == 4


def test_another_studys_export_is_not_taken_for_pending_trials_of_the_same_numbers():
    study = pc.Study(direct({"A": UNIT}), seed=0)
    study.ask_many(2)
    table = {"number": [0, 1], "state": ["complete"] * 2, "A": [0.11, 0.22], "Y": [1, 2]}
    assert study.add_trials(table, scope=["A"]) == [2, 3]
    assert len(study.pending) == 2


def test_trials_move_to_a_study_with_another_action_or_fewer_choices():
    levels = np.linspace(0, 1, 12)
    table = pd.DataFrame({"a": levels, "k": [*"xyz"] * 4, "Y": -((levels - 0.3) ** 2)})
    table = table.assign(number=range(12), state="complete", scope="a, k")
    wider = pc.Study(direct({"a": UNIT, "k": pc.Categorical([*"xyz"]), "c": UNIT}), seed=0)
    wider.add_trials(table.assign(c=0.5))
    assert wider.recommend().act()["a"] == pytest.approx(0.3, abs=0.05)
    fewer = pc.Study(direct({"a": UNIT, "k": pc.Categorical([*"xy"])}), seed=0)
    with pytest.raises(pc.CausalError, match="row 2: The action 'k' is 'z'"):
        fewer.add_trials(table.drop(columns="state"))
    with pytest.warns(pc.CausalWarning, match="k = 'z', and are left out: 2, 5, 8, 11"):
        assert len(fewer.add_trials(table)) == 8
