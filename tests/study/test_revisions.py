"""Changing a study's problem in place."""

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest

import pyro_causal as pc
from pyro_causal.models import cosine
from pyro_causal.study.view import view_of

UNIT, KINDS = pc.Real(0, 1), pc.Categorical([*"xyz"])


def problem(actions, others=(), edges=(), **options):
    graph = pc.CausalGraph([*((name, "Y") for name in (*actions, *others)), *edges])
    return pc.Problem(graph, "Y", actions, "maximize", **options)


def filled(first, count=10, storage=None, **columns):
    """Y peaks at A = 0.3, and gains 1 from the choice z."""
    study, levels = pc.Study(first, seed=0, storage=storage), np.linspace(0, 1, count)
    table = pd.DataFrame({"A": levels, "Y": -((levels - 0.3) ** 2), **columns})
    table["Y"] += table.get("K", "") == "z"
    study.add_trials(table, scope=list(first.actions))
    return study


def test_with_a_past_level_a_study_goes_on_as_if_it_always_had_the_action(tmp_path):
    wider = problem({"A": pc.Real(-1, 2), "B": UNIT})
    study = filled(problem({"A": UNIT}), storage=tmp_path / "s.db")
    worker, always = pc.Study.load(tmp_path / "s.db"), filled(wider, B=0.5)
    study.revise(wider, past={"B": 5})
    study.revise(wider, past={"B": 0.5})
    assert study.problem is wider
    for each in (study, worker, pc.Study(wider, storage=tmp_path / "s.db")):
        pd.testing.assert_frame_equal(each.to_dataframe(), always.to_dataframe())
    assert pc.Study.load(tmp_path / "s.db").recommend().value == always.recommend().value
    assert worker.ask().act() == always.ask().act()
    with pytest.raises(pc.Conflict, match="use revise"):
        pc.Study(problem({"A": UNIT}), storage=tmp_path / "s.db")


def test_without_a_past_level_it_says_how_to_give_one():
    study = filled(problem({"A": UNIT}))
    with pytest.warns(pc.CausalWarning, match=r"had 10 trials.*past=\{'B': VALUE\}"):
        study.revise(problem({"A": UNIT, "B": UNIT}))
    assert study.ask().act().keys() == {"A", "B"}


def test_trials_outside_a_narrowed_domain_inform_it():
    study = filled(problem({"A": UNIT}))
    study.revise(problem({"A": pc.Real(0.5, 0.7)}))
    best = study.recommend()
    assert best.act() == {"A": pytest.approx(0.5, abs=0.002)}
    assert best.value.mean == pytest.approx(-0.04, abs=0.005)
    assert all(0.5 <= trial.act()["A"] <= 0.7 for trial in study.ask_many(3))


@pytest.mark.parametrize("method", ["auto", "cbo"])
def test_a_dropped_choice_is_never_advised_and_its_trials_return_with_it(method):
    first = problem({"A": UNIT, "K": KINDS})
    study = pc.Study(first, method, seed=0)
    study.add_trials(filled(first, 12, K=[*"xyz"] * 4).to_dataframe())
    table, before = study.to_dataframe(), study.recommend()
    with pytest.warns(pc.CausalWarning, match="leaves out trials 2, 5, 8 and 11"):
        study.revise(problem({"A": UNIT, "K": pc.Categorical([*"xy"])}))
    pd.testing.assert_frame_equal(study.to_dataframe(), table)
    assert study.recommend().act()["K"] != "z"
    assert study.recommend().value.mean == pytest.approx(0, abs=0.05)
    study.revise(first)
    assert (study.recommend().act(), study.recommend().value) == (before.act(), before.value)


def test_pending_trials_and_the_spending_are_kept(tmp_path):
    first = problem({"A": UNIT, "K": pc.Categorical(["z"])}, costs={"A": 2, "K": {"z": 3}})
    study = pc.Study(first, seed=0, storage=tmp_path / "s.db", budget=50)
    (running,), waiting = study.ask_many(1), study.ask()
    levels = running.act()
    second = {"A": pc.Real(5, 6), "K": pc.Categorical(["x"]), "B": UNIT}
    with pytest.warns(pc.CausalWarning, match="outside the new domains or rules, in trial 0"):
        study.revise(problem(second, costs={"A": 10}), {"B": 0.25})
    assert (study.spent, study.budget, len(study.pending)) == (10, 50, 2)
    assert running.act() == levels | {"B": 0.25}
    with pytest.warns(pc.CausalWarning, match="leaves out trial 0"):
        study.tell(running, {"Y": 1.0})
    assert study.spent == 10
    levels = waiting.act()
    assert (5 <= levels["A"] <= 6, levels["K"], "B" in levels) == (True, "x", True)
    assert pc.Study.load(tmp_path / "s.db").spent == 5 + 12


def test_a_dropped_variable_stays_in_the_table_and_can_still_be_told():
    study = filled(problem({"A": UNIT, "B": UNIT}), B=np.arange(10) % 3 / 2)
    (trial,) = study.ask_many(1)
    with pytest.warns(pc.CausalWarning, match="'B' varied in the earlier trials"):
        study.revise(problem({"A": UNIT}))
    study.tell(trial, {"A": 0.3, "B": 0.75, "Y": 0.0})
    assert study.to_dataframe()["B"].tolist()[-3:] == [1, 0, 0.75]
    assert study.recommend().act() == {"A": pytest.approx(0.3, abs=0.03)}


def test_trials_that_set_a_former_action_do_not_pass_for_leaving_it_alone():
    study = pc.Study(problem({"A": UNIT, "B": UNIT}, contexts=[]), seed=0)
    a, b = np.random.default_rng(0).random((2, 24))
    study.add_trials({"A": a, "B": b, "Y": a + 10 * b}, scope=["A", "B"])
    with pytest.warns(pc.CausalWarning, match="no longer searches"):
        study.revise(problem({"A": UNIT}, ["B"], contexts=[]))
    # Left alone, B is near 0.1.
    a, b = np.array([0.1, 0.2, 0.3, 0.4]), np.array([0.09, 0.11, 0.1, 0.1])
    study.add_trials({"A": a, "B": b, "Y": a + 10 * b}, scope=["A"])
    assert study.predict({"A": 0.3}).mean == pytest.approx(1.3, abs=0.1)


def test_a_new_constraint_uses_the_readings_that_trials_already_have():
    edges = [("A", "Waste")]
    study = filled(problem({"A": UNIT}, edges=edges, contexts=[]), Waste=np.linspace(1, 0, 10))
    study.revise(problem({"A": UNIT}, edges=edges, contexts=[], constraints={"Waste": (None, 0.4)}))
    assert study.recommend().act()["A"] == pytest.approx(0.62, abs=0.02)


def test_a_variable_that_was_measured_all_along_becomes_a_context():
    study = pc.Study(problem({"A": UNIT}, ["C"], contexts=[]), seed=0)
    a, c = np.random.default_rng(0).random((2, 25))
    study.add_trials({"A": a, "C": c, "Y": -((a - c) ** 2)}, scope=["A"])
    study.revise(problem({"A": UNIT}, ["C"]))
    assert study.recommend().act({"C": 0.7})["A"] == pytest.approx(0.7, abs=0.05)


def test_a_new_rule_binds_what_follows_and_not_the_earlier_trials(tmp_path):
    actions = {"A": UNIT, "B": UNIT}
    study = filled(problem(actions), storage=tmp_path / "s.db", B=np.arange(10) % 3 / 2)
    waiting = study.ask()
    study.revise(problem(actions, rules=["A >= 0.6", "A + B <= 1"]))
    study = pc.Study.load(tmp_path / "s.db")
    trials = [study.trial(waiting.number), *study.ask_many(2), study.recommend()]
    for levels in (trial.act() for trial in trials):
        assert 0.6 - 1e-9 <= levels["A"] <= 1 - levels["B"] + 1e-9
    assert levels["A"] == pytest.approx(0.6, abs=0.02)
    with pytest.warns(pc.CausalWarning, match="or rules, in trials 10, 11 and 12"):
        study.revise(problem(actions, rules=["A <= 0.1"]))


def test_a_new_price_is_applied_to_the_earlier_trials_and_observations():
    def priced(formula, others=()):
        graph = pc.CausalGraph([("A", "Crop")], nodes=["A", "Crop", *others])
        return pc.Problem(graph, "Y", {"A": UNIT}, "maximize", [], formulas={"Y": formula})

    table = {"A": [0.0, 0.5, 1.0], "Crop": [1, 2, 4]}
    study = pc.Study(priced("2 * Crop - A"), observations=table)
    study.add_trials(table, scope=["A"])
    study.revise(priced("3 * Crop - A"))
    assert study.to_dataframe()["Y"].tolist() == view_of(study).observations["Y"] == [3, 5.5, 11]
    with pytest.raises(pc.CausalError, match="fails in trial 0: it has no value for 'Rent'"):
        study.revise(priced("Crop - Rent", ["Rent"]))
    with pytest.warns(pc.CausalWarning, match="observations .* set aside"):
        study.revise(priced("Crop - Rent", ["Rent"]), {"Rent": 1})
    assert study.to_dataframe()["Y"].tolist() == [0, 1, 3]


def test_a_prior_follows_a_revision(tmp_path):
    def model():
        pyro.sample("Y", dist.Normal(pyro.sample("A", dist.Uniform(0.0, 3.0)), 0.1))

    prior, path = pc.Prior(pc.SCM(model)), tmp_path / "s.db"
    study = pc.Study(problem({"A": UNIT}), seed=0, storage=path, prior=prior)
    study.add_trial(["A"], {"A": 0.5, "Y": 0.5})
    study.revise(problem({"A": pc.Real(0, 3)}))
    for each in (study, pc.Study.load(path, prior=prior)):
        assert each.predict({"A": 2.5}).mean == pytest.approx(2.5, abs=0.2)


def test_a_revision_that_is_refused_or_changes_nothing_stores_nothing(tmp_path):
    first, wider = problem({"A": UNIT}), problem({"A": UNIT, "K": KINDS})
    study = filled(first, storage=(path := tmp_path / "s.db"))
    stored = path.read_bytes()
    study.revise(problem({"A": UNIT}))
    for arguments, message in [
        (("wider",), "needs a Problem"),
        ((pc.Problem(pc.CausalGraph([("A", "Z")]), "Z", {"A": UNIT}, "maximize"),), "target"),
        ((wider, {"k": "x"}), "Did you mean 'K'"),
        ((wider, {"K": "w"}), "one of its choices"),
        ((wider, {"Y": 1}), "'Y' cannot have been 1"),
        ((wider, {"A": 0.5}), "has its own value of 'A'"),
    ]:
        with pytest.raises(pc.CausalError, match=message):
            study.revise(*arguments)
    assert (path.read_bytes(), study.problem) == (stored, first)
    fixed = pc.Study(wider, pc.methods.CoCa(scopes=[{"K": []}]))
    with pytest.raises(pc.CausalError, match="'K'"):
        fixed.revise(first)
    assert fixed.problem is wider


def test_a_stored_study_keeps_the_model_that_it_is_revised_with(tmp_path):
    old = cosine.problem
    new = pc.Problem(old.system, "Y", old.actions, old.direction, costs={"X1": 3})
    pc.optimize(old, 2, progress=False, method="random", storage=tmp_path / "s.db").revise(new)
    study = pc.optimize(new, 4, progress=False, method="random", storage=tmp_path / "s.db")
    assert (study.problem, len(study.to_dataframe())) == (new, 4)
