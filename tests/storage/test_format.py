"""Each fixture was written when its version was new. They are never edited or written again."""

import json
import math
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import pytest
from pyro.contrib import gp

import pyro_causal as pc
from pyro_causal import methods
from pyro_causal.methods import CBO, DCBO, CoCa
from pyro_causal.problem import costs
from pyro_causal.storage import schema, versions
from pyro_causal.storage.methods import method_from
from pyro_causal.study.view import view_of
from tests.storage.systems import SIMPLE, assert_same_trials, contents, sql

FIXTURES = Path(__file__).parent / "fixtures"
# As in methods_1.jsonl. Each field departs from its default somewhere.
EVERY_PART = [
    methods.CoCa(
        bandit=methods.Hindsight(),
        surrogate=methods.Surrogate(
            kernel=gp.kernels.Matern32, warp_inputs=True, power_transform=True
        ),
        acquisition=methods.Ensemble(2.5),
        scopes=[pc.Scope({"X": ["C"]}), pc.Scope()],
    ),
    methods.CoBO(bandit=methods.MovingAverage(), acquisition=None),
    methods.BO(bandit=methods.UCB1(), acquisition=methods.UpperBound(0.5)),
    methods.CBO(sets=[["X"], ["X", "Z"]], most_observations=7),
    methods.GCCBO(
        sets="mis",
        most_observations=9,
        mechanisms="linear",
        adaptive=False,
        observe=0.5,
        cost_weight=0.25,
        causal_bonus=1.0,
    ),
    methods.DCBO(sets="mis", memory=3),
]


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
    assert view_of(study).observations["Y"][:3] == [1.5, 4.0, 6.5]
    table = study.to_dataframe()
    assert table["state"].tolist() == ["complete", "complete", "complete", "failed", "pending"]
    assert table["Y"][:3].tolist() == [3.0, 2.5, 0.1 + 0.2]
    assert math.isnan(table["Y"][3])
    assert table.loc[1, ["X", "Cuts", "Seed", "Notes"]].tolist() == [1.0, 2, "früh", (1.0, 2.0)]
    assert [(r.number, r.samples) for r in view_of(study).completed] == [(0, 1), (2, 4), (1, 1)]
    assert study.corrections().iloc[0, :4].tolist() == [1, "Y", 25.0, 2.5]
    (pending,) = study.pending
    assert pending.asked_at < datetime(2027, 1, 1, tzinfo=UTC)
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


def test_a_contextual_study_of_version_1_is_joined_halfway_through_a_trial(storage):
    loaded = pc.Study.load(restore("contextual_1.sql", storage))
    assert loaded.problem.cost({"Feed": -5.0, "Cuts": 2}) == 1 + 2 * 5 + 1
    observations = {
        "Soil": ["clay", "sand", "clay"],
        "Feed": [0.1, 0.5, 0.9],
        "Growth": [1.0, 2.0, 2.5],
        "Cuts": [1, 2, 1],
        "Y": [1.0, 3.0, 2.0],
        "Waste": [0, 1, 0],
    }
    problem = pc.read_problem(FIXTURES / "contextual_1.toml")
    method = CoCa(scopes=[{"Feed": ["Soil"], "Cuts": ["Growth"]}])
    joined = pc.Study(problem, method, None, observations, storage)
    levels = joined.trial(1).act({"Soil": "sand", "Growth": 2.0})
    assert (joined.seed, levels["Feed"]) == (3, 0.8214219378081326)
    joined.tell(1, {"Y": 2.0})
    assert loaded.to_dataframe()["Y"].tolist() == [1.0, 2.0]


def test_a_dynamic_study_of_version_2(storage):
    study = pc.Study.load(restore("dynamic_2.sql", storage))
    assert study.problem.contexts == ("C", "Y[t-1]")
    assert (study.step, len(study.pending)) == (1, 1)
    assert study.decisions[0]["X"](C=0.25) == pytest.approx(0.259362, abs=1e-6)
    study.tell(0, {"C": 0.5, "X": 0.5, "Y": 0.0, "Y[t-1]": -0.1})
    assert study.to_dataframe()["Y[t-1]"].iloc[-1] == -0.1


def test_a_study_of_version_3(storage):
    study = pc.Study.load(restore("measurements_3.sql", storage))
    assert view_of(study).observations["C"] == [0.1, None, 0.5, 0.9]
    first, second = view_of(study).completed
    assert (first.errors, second.errors) == ({"Y": 0.25}, {})
    assert second.values == {"X": 1.0, "Y": 0.5, "C": None, "Z": None}
    assert study.ask().number == 2


def test_a_study_of_version_5(storage):
    study = pc.Study.load(restore("revised_5.sql", storage))
    assert study.problem.actions == {
        "A": pc.Real(0, 2),
        "K": pc.Categorical(["x", "y"]),
        "B": pc.Real(0, 1),
    }
    table = study.to_dataframe()
    assert table["state"].tolist() == ["complete"] * 3 + ["pending"] * 2
    assert (table["K"][:3].tolist(), table["B"][:4].tolist()) == ([*"xyz"], [0.5] * 4)
    assert [record.number for record in view_of(study).completed] == [0, 1]
    assert study.spent == 4
    assert study.trial(4).act().keys() == {"A", "K", "B"}
    assert study.spent == 2 + 5


def test_the_methods_of_version_1():
    lines = (FIXTURES / "methods_1.jsonl").read_text().splitlines()
    assert [method_from(json.loads(line)) for line in lines] == EVERY_PART


def test_a_method_may_gain_a_field(file, tmp_path, monkeypatch):
    @dataclass(frozen=True, kw_only=True)
    class Later(CoCa):
        patience: int = 3

    pc.Study(SIMPLE, CoCa(), storage=file)
    monkeypatch.setattr(pc.methods, "CoCa", Later)
    assert pc.Study.load(file).ask().number == 0
    assert pc.Study(SIMPLE, Later(), storage=file).ask().number == 1
    with pytest.raises(pc.Conflict, match="patience=4"):
        pc.Study(SIMPLE, Later(patience=4), storage=file)
    pc.Study(SIMPLE, Later(patience=4), storage=tmp_path / "later.db")
    monkeypatch.undo()
    with pytest.raises(pc.StorageError, match=r"patience=4.*Upgrade"):
        pc.Study.load(tmp_path / "later.db").ask()


def test_a_study_is_joined_however_finely_its_costs_are_tabulated(file, monkeypatch):
    def priced(cost):
        return pc.Problem(SIMPLE.graph, "Y", SIMPLE.actions, "maximize", costs={"X": cost})

    pc.Study(priced(math.exp), seed=4, storage=file)
    monkeypatch.setattr(costs, "_LEVELS", 100)
    assert pc.Study(priced(math.exp), storage=file).seed == 4
    for other in (math.cosh, 1):
        with pytest.raises(pc.Conflict, match="differs in 'costs'"):
            pc.Study(priced(other), storage=file)


def test_later_releases_upgrade_entries_as_they_read_them(storage, monkeypatch):
    def double_samples(data):
        return data | {"samples": 2 * data["samples"]} if "samples" in data else data

    running = pc.Study.load(restore("static_1.sql", storage))
    before = contents(storage)
    monkeypatch.setattr(versions, "UPGRADES", [*versions.UPGRADES, double_samples])
    later = pc.Study.load(storage)
    assert contents(storage) == before
    later.tell(4, {"Y": 1.0, "Z": 1.0}, samples=5)
    assert [r.samples for r in view_of(pc.Study.load(storage)).completed] == [2, 8, 2, 5]

    monkeypatch.undo()
    with pytest.raises(pc.StorageError, match="newer than this release"):
        running.ask()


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


def test_a_pending_trial_that_was_stored_without_its_levels_can_still_act(storage):
    study = pc.Study.load(restore("unplanned_1.sql", storage))
    (trial,) = study.pending
    assert 2 <= trial.act()["X"] <= 3
    assert trial.act() == pc.Study.load(storage).trial(trial.number).act()
