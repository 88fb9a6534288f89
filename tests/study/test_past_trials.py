"""Importing trials, and correcting them."""

import math
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest

import pyro_causal as pc
from pyro_causal.study.view import view_of
from pyro_causal.tables import write_table
from tests.study.systems import cosine, direct, drive, two_scopes, uniform_context

AWKWARD = {"a, b": pc.Integer(0, 9), "state": pc.Categorical(["=1+1", "01", "NA", True, 2.5])}


@pytest.mark.parametrize("suffix", ["", ".csv", ".xlsx"])
def test_an_exported_table_is_imported_as_it_was(suffix, tmp_path):
    def context(rng):
        return {"V": rng.random(2), "<T>": str(rng.choice(["1", "x"]))}

    first, second = (direct(AWKWARD, ["V", "<T>"], method="random") for _ in range(2))
    drive(first, 12, lambda rng, **_: rng.normal(), context).fail(first.ask())
    table = source = first.to_dataframe()
    if suffix:
        write_table(table, source := tmp_path / f"trials{suffix}")
    assert second.add_trials(source) == list(range(13))
    pd.testing.assert_frame_equal(second.to_dataframe(), table, check_exact=True)
    assert second.spent == 0
    for study in (first, second):
        with pytest.raises(pc.CausalError, match="repeat trials that the study already has"):
            study.add_trials(source)


def test_scopes_are_read_as_people_write_them():
    study = two_scopes()
    texts = ["<X1 | C>", "x2", "X1; X2", "<X2 | C, X1> <X1>", "none", None]
    table = {"scope": texts, "X1": [0.1] * 6, "X2": [0.2] * 6, "C": [0.3] * 6, "Y": range(6)}
    study.add_trials(table, scope=["X1"])
    assert study.to_dataframe()["scope"].tolist() == [
        "<X1 | C>",
        "<X2 | C>",
        "<X1, X2>",
        "<X1> <X2 | C, X1>",
        "<observe only>",
        "<X1 | C>",
    ]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("X3,0.1,0.2,1", "row 3: Unknown variable in the scope 'X3'"),
        ("C,0.1,0.2,1", "row 3: Unknown action 'C'"),
        (",0.1,0.2,1", "row 3: The scope names no action"),
        ("X1,,0.2,1", "row 3: There is no value for 'X1'"),
        ("X1,0.1,0.2,", "row 3: There is no value for 'Y'"),
        ("X1,0.1,0.2,1 kg", "row 3: The target 'Y' must be a scalar number"),
        ("X1,0.1,warm,1", "row 3: The context 'C' is 'warm', but earlier it was a number"),
    ],
)
def test_one_bad_row_is_named_and_nothing_is_imported(row, message, tmp_path):
    (tmp_path / "past.csv").write_text(f"scope,X1,C,Y\nX1,0.5,0.5,2\n{row}\n")
    study = two_scopes()
    with pytest.raises(pc.CausalError, match=f"past.csv, {message}"):
        study.add_trials(tmp_path / "past.csv")
    assert study.to_dataframe().empty
    assert study.ask().act({"C": "any kind"})


def test_a_table_must_say_what_was_set_and_its_pending_rows_are_left_out():
    source, study = drive(two_scopes(), 2, cosine, uniform_context), two_scopes()
    source.ask()
    with pytest.raises(pc.CausalError, match="The column 'scope' is missing"):
        study.add_trials(source.to_dataframe().drop(columns="scope"))
    with pytest.warns(pc.CausalWarning, match="are pending, and are left out: 2"):
        assert study.add_trials(source.to_dataframe()) == [0, 1]


@pytest.mark.parametrize("contexts", [None, []])
@pytest.mark.filterwarnings("ignore:.*far from what the other trials show")
def test_after_a_correction_the_study_is_as_if_told_rightly(contexts):
    known = two_scopes().problem
    problem = pc.Problem(known.graph, "Y", known.actions, "maximize", contexts)
    table = drive(
        pc.Study(problem, seed=0), 10, lambda rng, **_: rng.normal(), uniform_context
    ).to_dataframe()
    mistyped, right = pc.Study(problem, seed=0), pc.Study(problem, seed=0)
    right.add_trials(table)
    mistyped.add_trials(table.assign(Y=table["Y"].where(table.index != 4, 900.0)))
    assert mistyped.recommend().value != right.recommend().value
    mistyped.correct(4, {"Y": table["Y"][4]})
    assert mistyped.recommend().value == right.recommend().value
    assert mistyped.ask().act({"C": 0.1}) == right.ask().act({"C": 0.1})
    assert mistyped.corrections().iloc[0, :4].tolist() == [4, "Y", 900.0, table["Y"][4]]


def test_a_correction_can_complete_withdraw_and_reprice_a_trial():
    graph = pc.CausalGraph([("X", "Y"), ("C", "Y")])
    study = pc.Study(pc.Problem(graph, "Y", {"X": pc.Real(0, 9)}, "maximize", costs={"X": abs}))
    trial = study.ask()
    with pytest.raises(pc.CausalError, match="Trial 0 is pending"):
        study.correct(trial, {"Y": 1.0})
    study.fail(trial)
    study.correct(trial, {"X": 2, "C": "O.5", "Y": 1.0})
    study.correct(0, {"X": 3, "C": 0.5})
    assert (study.spent, study.recommend().value.mean) == (3, 1)
    with pytest.raises(pc.CausalError, match="The action 'X' is 'a'"):
        study.correct(0, {"X": "a"})
    study.correct(0, {"Y": math.nan})
    assert study.to_dataframe()["state"].tolist() == ["failed"]
    assert study.corrections()["old"].tolist() == [None, None, None, 2, "O.5", 1.0]


def test_pending_trials_are_listed_with_when_they_were_asked():
    study, start = two_scopes(), datetime.now(UTC)
    trials = [study.ask() for _ in range(3)]
    study.fail(1)
    assert study.pending == [trials[0], study.trial(2)]
    assert start <= study.pending[0].asked_at <= study.pending[1].asked_at <= datetime.now(UTC)


def test_a_slip_in_the_first_row_is_not_blamed_on_the_second():
    table = {"X1": [0.1] * 3, "C": ["#REF!", 1, 2], "Y": [1, 2, 3]}
    with pytest.raises(pc.CausalError, match="row 0: The context 'C' is '#REF!', but in most rows"):
        two_scopes().add_trials(table, scope="X1")
    with pytest.raises(pc.CausalError, match=r"row 0: .* is 7, but in most rows it is text.*apost"):
        two_scopes().add_trials(table | {"C": [7, "clay", "sand"]}, scope="X1")


def test_choices_may_be_written_in_another_letter_case():
    table = {"Seed": ["Late", "EARLY", "late", "early"], "Y": [1.0, 2.0, 1.5, 2.5]}
    study = direct({"Seed": pc.Categorical(["early", "late"])}, observations=table)
    study.add_trials(table, scope="seed")
    observed = view_of(study).observations["Seed"]
    assert study.to_dataframe()["Seed"].tolist() == observed == ["late", "early"] * 2


def test_a_table_is_known_again_after_sorting_or_a_correction():
    table = pd.DataFrame({"X1": [0.1 * n for n in range(6)], "C": 0.5, "Y": 1.5})
    study = two_scopes()
    study.add_trials(table, scope="X1")
    study.correct(0, {"Y": 2.5})
    for again in (table[::-1], table[:2], table[:2].assign(Y=[2.5, 1.5])):
        with pytest.raises(pc.Conflict, match="repeat trials"):
            study.add_trials(again, scope="X1")
    with pytest.warns(pc.CausalWarning, match="row 3 equals a trial.*withdraw trial 6"):
        assert study.add_trials(table[3:4], scope="X1") == [6]


def test_outcomes_that_recur_by_chance_are_imported():
    study, rng = direct({"X": pc.Integer(0, 3)}), np.random.default_rng(0)
    for rows in (20, 6, 20):
        study.add_trials(
            {"X": rng.integers(4, size=rows), "Y": rng.integers(2, size=rows)}, scope="X"
        )
    assert len(study.to_dataframe()) == 46


def test_one_trials_scope_is_read_as_a_tables_is():
    study = two_scopes()
    study.add_trial("X1, X2", {"X1": 0.1, "X2": 0.2, "Y": 1.0})
    assert study.to_dataframe()["scope"].tolist() == ["<X1, X2>"]
