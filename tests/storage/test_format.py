"""The fixtures were written by the first release. They are never edited or written again."""

import math
from datetime import UTC, datetime
from pathlib import Path

import pytest

import pyro_causal as pc
from pyro_causal.methods import CBO, DCBO
from pyro_causal.storage import schema
from tests.storage.systems import assert_same_trials, contents, sql

FIXTURES = Path(__file__).parent / "fixtures"


def restore(name, storage):
    for statement in (FIXTURES / name).read_text().split(";\n")[:-1]:
        sql(storage, statement)
    return storage


def test_a_static_study_of_version_1(storage):
    study = pc.Study.load(restore("static_1.sql", storage), method=CBO(most_observations=0))
    problem = study.problem
    assert (problem.target, problem.direction, problem.max_actions) == ("Y", "minimize", 3)
    assert problem.graph.confounded == (("Seed", "Z"),)
    assert problem.actions == {
        "X": pc.Real(0.5, 4, log=True),
        "Cuts": pc.Integer(0, 3),
        "Seed": pc.Categorical(["früh", "it's late"]),
    }
    assert (problem.contexts, problem.narrow) == ((), ("X",))
    assert problem.constraints == {"Z": (None, 5.0)}
    assert problem.cost({"X": 2.0, "Cuts": 2, "Seed": "früh"}) == 1 + 4 + 0.5
    assert (study.seed, study.budget) == (2**70, 80)
    assert study._journal.definition.observations["Y"][:3] == [1.5, 4.0, 6.5]
    table = study.to_dataframe()
    assert table["state"].tolist() == ["complete", "complete", "complete", "failed", "pending"]
    assert table["Y"][:3].tolist() == [3.0, 2.5, 0.1 + 0.2]
    assert math.isnan(table["Y"][3])
    assert table.loc[1, ["X", "Cuts", "Seed", "Notes"]].tolist() == [1.0, 2, "früh", (1.0, 2.0)]
    assert [(r.number, r.samples) for r in study._history.completed] == [(0, 1), (2, 4), (1, 1)]
    assert study.corrections().iloc[0, :4].tolist() == [1, "Y", 25.0, 2.5]
    (pending,) = study.pending
    assert pending.asked < datetime(2027, 1, 1, tzinfo=UTC)
    assert pending.act() == table.loc[4, list(pending.scope)].to_dict()
    study.tell(pending, {"Y": 1.0, "Z": 1.0})
    assert study.ask().number == 5


def test_a_dynamic_study_of_version_1(storage):
    study = pc.Study.load(restore("dynamic_1.sql", storage), method=DCBO(memory=1))
    assert (study.step, study.problem.steps, study.decisions) == (1, 2, [{"X": 3}])
    assert study.values[0].mean == pytest.approx(3, abs=0.5)
    table = study.to_dataframe()
    assert table["step"].tolist() == [0, 0, 0, 1, 1]
    assert table["Y"][:4].tolist() == [1.0, 2.0, 3.0, 5.0]
    study.fail(study.pending[0])
    assert study.ask().number == 2


def add_notes(connection):
    connection.exec_driver_sql("ALTER TABLE pyro_causal_studies ADD COLUMN notes TEXT")


def fill_notes(connection):
    connection.exec_driver_sql("UPDATE pyro_causal_studies SET notes = name")


def break_down(connection):
    connection.exec_driver_sql("SELECT * FROM nowhere")


def test_later_releases_migrate_in_order_once_and_wholly_or_not_at_all(storage, monkeypatch):
    running = pc.Study.load(restore("static_1.sql", storage))
    before, present = contents(storage), schema.MIGRATIONS
    monkeypatch.setattr(schema, "MIGRATIONS", [*present, add_notes, break_down])
    with pytest.raises(pc.StorageError, match="Nothing was changed"):
        pc.Study.load(storage)
    assert contents(storage) == before

    monkeypatch.setattr(schema, "MIGRATIONS", [*present, add_notes, fill_notes])
    for _ in range(2):
        assert_same_trials(pc.Study.load(storage), running)
    assert sql(storage, "SELECT version FROM pyro_causal_format") == [(len(present) + 3,)]
    assert sql(storage, "SELECT notes FROM pyro_causal_studies") == [("default",)]

    monkeypatch.undo()
    with pytest.raises(pc.StorageError, match="newer than this release"):
        running.fail(4)
