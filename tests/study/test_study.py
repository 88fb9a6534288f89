import math
import multiprocessing
import random
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pandas as pd
import pyro
import pytest
import torch
from pyro.contrib import gp

import pyro_causal as pc
from pyro_causal.methods import CoCa, Surrogate
from pyro_causal.models import hidden_gain
from tests.study.systems import cosine, direct, drive, two_scopes, uniform_context


@pytest.mark.filterwarnings("ignore:.*outside its domain")
def test_the_table_keeps_every_trial_and_every_value():
    study = two_scopes()
    first, second, third = study.ask(), study.ask(), study.ask()
    chosen = first.act({"C": torch.tensor(0.5), "unrelated": object()})
    study.tell(second.number, pd.Series({"C": 0.25, "X1": 1.0, "X2": 3.0, "Y": np.float32(2)}))
    study.fail(third)
    expected = {
        "number": [0, 1, 2],
        "state": ["pending", "complete", "failed"],
        "scope": ["<X1 | C>", "<X2 | C>", "<X1 | C>"],
        "X1": [chosen["X1"], 1.0, math.nan],
        "X2": [math.nan, 3.0, math.nan],
        "C": [0.5, 0.25, math.nan],
        "Y": [math.nan, 2.0, math.nan],
    }
    pd.testing.assert_frame_equal(study.to_dataframe(), pd.DataFrame(expected))


def test_a_variable_may_be_called_state():
    study = drive(direct({"state": pc.Integer(4, 4)}), 1, lambda rng, state: 1.0)
    assert study.to_dataframe().loc[0, ["state", "state_"]].tolist() == ["complete", 4]


def test_earlier_choices_stay():
    trial = drive(two_scopes(), 20, cosine, uniform_context).ask()
    assert trial.act({"C": 0.9}) == trial.act({"C": -0.9})


@pytest.mark.filterwarnings("ignore:.*outside its domain")
def test_the_value_really_applied_is_the_one_learned_from():
    study = direct({"X": pc.Real(0, 1)})
    for x in np.linspace(-0.2, 1, 13):
        trial = study.ask()
        trial.act()
        study.tell(trial, {"X": x, "Y": -((x - 0.3) ** 2)})
    assert study.recommend().act()["X"] == pytest.approx(0.3, abs=0.02)


REFUSED = {
    "missing context": (lambda s, t: t.act({"c": 0.1}), "still needs 'C'.*Given: 'c'"),
    "infinite context": (lambda s, t: t.act({"C": math.inf}), "context 'C' is inf"),
    "odd context": (lambda s, t: t.act({"C": object()}), "value of 'C'"),
    "no mapping": (lambda s, t: t.act(0.5), "seen must map"),
    "bare outcome": (lambda s, t: s.tell(t, 1.0), "outcome must map"),
    "no target": (lambda s, t: s.tell(t, {"C": 1.0}), "lacks the target 'Y'"),
    "misspelt": (lambda s, t: s.tell(t, {"Y": 1.0, "x1": 0}), "Did you mean 'X1'"),
    "vector target": (lambda s, t: s.tell(t, {"Y": [1.0, 2.0]}), "must be a scalar"),
    "text target": (lambda s, t: s.tell(t, {"Y": "1.0"}), "must be a scalar"),
    "never acted": (lambda s, t: s.tell(t, {"Y": 1.0}), "no value for 'C', 'X"),
    "NaN action": (
        lambda s, t: s.tell(t, {"Y": 1, "C": 0, "X1": math.nan, "X2": math.nan}),
        "report a finite number",
    ),
    "second tell": (lambda s, t: s.tell(0, {"Y": 1.0}), "Trial 0 is already complete"),
    "late failure": (lambda s, t: s.fail(0), "already complete"),
    "unknown trial": (lambda s, t: s.tell(99, {"Y": 1.0}), "no trial 99"),
    "negative trial": (lambda s, t: s.fail(-1), "trial must be a whole number"),
    "foreign trial": (lambda s, t: s.fail(two_scopes().ask()), "another study"),
}


@pytest.mark.parametrize(("mistake", "message"), REFUSED.values(), ids=list(REFUSED))
def test_bad_input_is_named_and_changes_nothing(mistake, message):
    study, twin = (drive(two_scopes(), 10, cosine, uniform_context) for _ in range(2))
    trial, twin_trial = study.ask(), twin.ask()
    with pytest.raises(pc.CausalError, match=message):
        mistake(study, trial)
    pd.testing.assert_frame_equal(study.to_dataframe(), twin.to_dataframe())
    assert trial.act({"C": 0.3}) == twin_trial.act({"C": 0.3})


def test_there_is_no_recommendation_before_an_outcome_and_no_interval_from_one():
    study = two_scopes()
    with pytest.raises(pc.CausalError, match="No trial is complete"):
        study.recommend()
    drive(study, 1, lambda rng, **_: 5.0, uniform_context)
    assert study.recommend().value == pc.Estimate(5.0, math.inf)


@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_a_target_that_is_not_finite_fails_the_trial(bad):
    study, twin = (drive(two_scopes(), 12, cosine, uniform_context) for _ in range(2))
    with pytest.warns(pc.CausalWarning, match="Trial 12 failed"):
        drive(study, 1, lambda rng, **_: bad, uniform_context)
    trial = twin.ask()
    trial.act(uniform_context(np.random.default_rng(12)))
    twin.fail(trial)
    assert study.to_dataframe()["state"].iloc[-1] == "failed"
    assert study.recommend().value == twin.recommend().value


def test_suggestions_depend_only_on_the_seed_and_the_trials():
    quiet = drive(two_scopes(seed=5), 30, cosine, uniform_context)
    watched = two_scopes(seed=5)
    for _ in range(6):
        drive(watched, 5, cosine, uniform_context).recommend()
    table = quiet.to_dataframe()
    pd.testing.assert_frame_equal(table, watched.to_dataframe(), check_exact=True)
    rebuilt = two_scopes(seed=5)
    for row in table.to_dict("records"):
        rebuilt.tell(rebuilt.ask(), {name: row[name] for name in ("C", "X1", "X2", "Y")})
    assert rebuilt.ask().act({"C": 0.2}) == quiet.ask().act({"C": 0.2})
    assert two_scopes(seed=6).ask().act({"C": 0}) != two_scopes(seed=5).ask().act({"C": 0})


@pytest.mark.filterwarnings("ignore:.*far from what the other trials show")
def test_a_recommendation_is_a_snapshot():
    study = drive(two_scopes(), 30, cosine, uniform_context)
    best = study.recommend()
    before = best.act({"C": 0.4})
    drive(study, 20, lambda rng, **_: rng.normal(), uniform_context)
    assert best.act({"C": 0.4}) == before


@cache
def in_plain_units(method):
    return drive(two_scopes(method=method), 50, cosine, uniform_context)


@pytest.mark.parametrize("method", ["auto", "coca", "cobo"])
@pytest.mark.parametrize(("scale", "shift"), [(1000, 0), (1e-9, 0), (3.7, -250), (-1e200, 0)])
def test_the_units_of_the_target_change_nothing(method, scale, shift):
    plain = in_plain_units(method)
    converted = two_scopes("maximize" if scale > 0 else "minimize", method=method)
    drive(converted, 50, lambda rng, **v: scale * cosine(rng, **v) + shift, uniform_context)
    tables = (study.to_dataframe().drop(columns="Y") for study in (plain, converted))
    pd.testing.assert_frame_equal(*tables, check_exact=True)
    value, converted_value = plain.recommend().value, converted.recommend().value
    assert converted_value.mean == pytest.approx(scale * value.mean + shift, rel=1e-9, abs=0)
    assert converted_value.stderr == pytest.approx(abs(scale) * value.stderr, rel=1e-9, abs=0)


def test_pending_trials_get_different_suggestions():
    study = direct({"A": pc.Real(0, 1), "B": pc.Real(0, 1)})
    for _ in range(2):
        trials = [study.ask() for _ in range(6)]
        points = np.array([list(trial.act().values()) for trial in trials])
        assert len(np.unique(points.round(2), axis=0)) == 6
        for trial, (a, b) in reversed(list(zip(trials, points, strict=True))):
            study.tell(trial, {"Y": np.sin(6 * a) * np.cos(5 * b)})


@pytest.mark.parametrize(
    "method", ["auto", CoCa(surrogate=Surrogate(kernel=gp.kernels.Matern32, warp_inputs=True))]
)
def test_the_callers_state_is_left_alone(method, precision):
    pyro.param("lengthscale", torch.tensor(123.0))

    def state():
        return (
            torch.get_rng_state().tolist(),
            np.random.get_state()[1].tolist(),
            random.getstate(),
            torch.get_default_dtype(),
            torch.get_num_threads(),
            torch.is_grad_enabled(),
            {name: value.item() for name, value in pyro.get_param_store().items()},
            pyro.settings.get(),
        )

    before = state()
    with pyro.poutine.trace() as outer:
        study = pc.optimize(hidden_gain.problem, 12, progress=False, method=method)
        study.recommend().act({"C": 0.0})
    assert state() == before
    assert not outer.trace.nodes


@pytest.mark.parametrize(("natural", "narrow"), [(15.0, ()), (2.6, ()), (15.0, ["X2"]), (2.1, ())])
def test_natural_values_well_outside_a_domain_give_one_warning(natural, narrow, recwarn):
    problem = two_scopes().problem
    study = pc.Study(pc.Problem(problem.graph, "Y", problem.actions, "maximize", narrow=narrow))
    for _ in range(20):
        trial = study.ask()
        study.tell(trial, {"Y": 0.0, "X2": natural} | trial.act({"C": 0.0}))
    expected = natural > 2.5 and not narrow
    assert [("narrow=['X2']" in str(w.message), w.filename) for w in recwarn] == expected * [
        (True, __file__)
    ]


def test_a_mistyped_first_context_does_not_bind_later_trials():
    study = direct({"X": pc.Real(0, 1)}, ["C"])
    failed, corrected = study.ask(), study.ask()
    for trial in (failed, corrected):
        trial.act({"C": "0.5"})
    study.fail(failed)
    study.tell(corrected, {"C": 0.5, "X": 0.0, "Y": 0.0})
    drive(study, 8, lambda rng, C, X: X, uniform_context)
    assert study.recommend().act({"C": 0.0})["X"] > 0.9


def test_a_failed_trial_keeps_what_was_really_applied():
    study = direct({"X": pc.Real(0, 1)}, ["C"])
    trial = study.ask()
    trial.act({"C": 0.5})
    with pytest.warns(pc.CausalWarning, match="failed"):
        study.tell(trial, {"Y": math.nan, "X": 0.123, "C": math.nan})
    assert study.to_dataframe().loc[0, ["X", "C"]].tolist() == [0.123, 0.5]


def test_a_later_call_may_bring_only_the_new_context():
    actions = {"A": pc.Real(0, 1), "B": pc.Real(0, 1)}
    trial = direct(actions, ["C", "Z"], method=CoCa(scopes=[{"A": "C", "B": ["C", "Z"]}])).ask()
    assert trial.act({"C": 1}) | trial.act({"Z": 1}) == trial.act({"C": 1, "Z": 1})


def test_a_study_in_memory_can_be_sent_to_another_process():
    study = drive(two_scopes(), 3, cosine, uniform_context)
    sender, receiver = multiprocessing.Pipe()
    with ThreadPoolExecutor() as pool, sender:
        arrival = pool.submit(receiver.recv)
        sender.send(study)
    assert arrival.result().ask().act({"C": 0.1}) == study.ask().act({"C": 0.1})
