import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_causal as pc
from benchmarks import dynamic, dynamic_means
from pyro_causal.bench import gap, step_regrets
from pyro_causal.methods import DCBO
from pyro_causal.models.dynamic import missing_observations, nonstationary, stationary

ACTIONS = {"X": pc.Real(-2, 2)}


def drifting(step, before):
    x = pyro.sample("X", dist.Normal(0.0, 1.0))
    return pyro.sample("Y", dist.Normal(x + (0.5 * before if step else 0.0), 0.1))


DRIFTING = pc.DynamicProblem(pc.unroll(drifting, 3), "Y", ACTIONS, "maximize", 3)
OBSERVED = pd.DataFrame(DRIFTING.system.sample(300, seed=0))


def on_a_graph(edges, confounded=(), steps=2):
    chain = [(f"X_{t}", f"Y_{t}") for t in range(2)]
    return pc.DynamicProblem(
        pc.CausalGraph(chain + edges, confounded), "Y", ACTIONS, "maximize", steps
    )


@pytest.mark.parametrize(
    ("name", "published"),
    [("stationary", 0.88), ("independent_causes", 0.48)],
)
def test_the_papers_problems_are_solved(name, published):
    found = dynamic.run(name, "dcbo", "means", 0, None)
    assert found["all close"]
    assert found["gap"] > published


def test_the_prior_is_shifted_by_the_earlier_optimum():
    # Theorem 1: f_1(x) = 0.5 f*_0 + x, with no trial at step 1.
    study = pc.DynamicStudy(DRIFTING, DCBO(memory=0), 0, OBSERVED)
    study.studies[0].add_trial("X_0", {"X_0": 2, "Y_0": 2}, samples=10**6)
    assert study.commit() == {"X": 2}
    assert study.values[0].mean == pytest.approx(2, abs=1e-3)
    assert study.studies[1].predict({"X_1": -0.5}).mean == pytest.approx(0.5, abs=0.05)


def test_the_static_baseline_knows_nothing_of_that_shift():
    study = pc.DynamicStudy(DRIFTING, "cbo", 0, OBSERVED)
    study.commit({"X": 2})
    assert study.studies[1].predict({"X_1": -0.5}).mean == pytest.approx(-0.5, abs=0.1)


def test_an_earlier_decision_reaches_the_prior_through_other_variables():
    def transition(step, before):
        x = pyro.sample("X", dist.Normal(0.0, 1.0))
        pyro.sample("Y", dist.Normal(x + (before if step else 0.0), 0.1))
        return pyro.sample("Stock", dist.Normal(3 * x, 0.1))

    problem = pc.DynamicProblem(pc.unroll(transition, 2), "Y", ACTIONS, "maximize", 2)
    study = pc.DynamicStudy(problem, seed=0, observations=problem.system.sample(300, seed=0))
    study.commit({"X": -1})
    assert study.studies[1].predict({"X_1": 1}).mean == pytest.approx(-2, abs=0.1)


def test_a_step_without_observations_borrows_the_mechanisms_of_an_earlier_one():
    study = pc.DynamicStudy(DRIFTING, DCBO(memory=0), 0, OBSERVED.assign(X_2=np.nan, Y_2=np.nan))
    study.commit({"X": 2}), study.commit({"X": 2})
    assert study.studies[2].predict({"X_2": 1}).mean == pytest.approx(1 + 0.5 * 3, abs=0.1)


@pytest.mark.parametrize("method", ["dcbo", "abo"])
def test_earlier_trials_are_used_while_the_system_stays_the_same_and_no_longer(method):
    def transition(step, before):
        x = pyro.sample("X", dist.Normal(0.0, 1.0))
        peak = 0.7 if step < 2 else -1.2
        pyro.sample("Y", dist.Normal(5 * step - (x - peak) ** 2, 0.01))

    problem = pc.DynamicProblem(pc.unroll(transition, 3), "Y", ACTIONS, "maximize", 3)
    study = pc.optimize_dynamic(problem, 12, method=method, seed=0)
    assert [d["X"] for d in study.decisions] == pytest.approx([0.7, 0.7, -1.2], abs=0.1)
    assert study.to_dataframe().query("step == 1")["X"].iloc[0] == pytest.approx(0.7, abs=0.5)


def test_six_steps_with_three_observed():
    model = missing_observations
    study = pc.optimize_dynamic(model.problem, 7, model.observations(0), samples=3000, seed=0)
    assert study.decisions == [{"Z": -3}] * 6
    for regret in step_regrets(study, model.optimum, seed=0):
        assert abs(regret.mean) < 4 * regret.stderr


def test_without_noise_the_papers_other_optimum_appears():
    observations = nonstationary.observations(0)
    study = pc.optimize_dynamic(nonstationary.problem, 10, observations, seed=0, noise=False)
    first = study.to_dataframe().query("step == 0 and scope == '<X_0>'")
    assert first["Z"].tolist() == pytest.approx(first["X"].tolist())
    assert study.values[0].mean == pytest.approx(4.3166, abs=1e-3)
    assert dynamic_means.nonstationary(study.decisions[:2], noise=False) < -7.3


@pytest.mark.parametrize("method", ["dcbo", "cbo", "abo", "bo"])
@pytest.mark.filterwarnings("ignore:.*far from what the other trials show")
def test_a_real_system_is_run_by_ask_tell_and_commit(method):
    study, last = pc.DynamicStudy(on_a_graph([("Y_0", "Y_1")]), method, 0), 0.0
    for step in range(2):
        for _ in range(12):
            trial = study.ask()
            x = trial.act().get(f"X_{step}", 0.0)
            study.tell(trial, {"Y": last - (x - 1) ** 2, f"X_{1 - step}": 0.0})
        last -= (study.commit()["X"] - 1) ** 2
    assert last > -0.05
    assert list(study.to_dataframe().columns) == [
        "step",
        "number",
        "state",
        "scope",
        "X",
        "Y",
        "Y[t-1]",
    ]
    with pytest.raises(pc.CausalError, match="All 2 steps are committed"):
        study.ask()


def test_a_commit_that_is_refused_changes_nothing():
    study = pc.DynamicStudy(on_a_graph([]), seed=0)
    with pytest.raises(pc.CausalError, match="No trial is complete"):
        study.commit()
    with pytest.raises(pc.CausalError, match="Unknown action of step 0 'X_1'"):
        study.commit({"X_1": 1})
    with pytest.raises(pc.CausalError, match="cannot commit to 'X_0' = 100"):
        study.commit({"X": 100})
    trial = study.ask()
    with pytest.raises(pc.CausalError, match="Step 0 still has pending trials: 0"):
        study.commit({"X": 1})
    study.fail(trial)
    assert (study.step, study.commit({}), study.step) == (0, {}, 1)


def test_a_decision_cuts_the_edges_into_it():
    study = pc.DynamicStudy(stationary.problem, seed=0)
    study.commit({"Z": -3})
    assert ("X_0", "Z_0") not in study.studies[1].problem.graph.edges
    assert ("Z_0", "Z_1") in study.studies[1].problem.graph.edges


def test_unroll_hides_by_bare_name_and_works_with_pyros_do():
    def transition(step, before):
        u = pyro.sample("U", dist.Normal(0.0, 1.0))
        x = pyro.sample("X", dist.Normal(u, 1.0))
        return pyro.deterministic("Y", x + 0.01 * u + (before if step else 0))

    scm = pc.unroll(transition, 2, hidden=["U"])
    assert scm.graph.confounded == (("X_0", "Y_0"), ("X_1", "Y_1"))
    assert pyro.do(scm, {"X_0": torch.tensor(5.0), "X_1": torch.tensor(2.0)})() == pytest.approx(
        7, abs=0.1
    )


def test_the_gap():
    assert gap([5.0] * 20, optimum=0.0) == 0
    assert gap([0.0] * 20, optimum=0.0) == 1
    assert gap([4.0, 2.0, 3.0, 2.0], optimum=0.0) == pytest.approx(0.5 / 1.75)
    assert gap([-4.0, -0.01, -3.0, -2.0], optimum=0.0, first=-8.0) == pytest.approx(
        1.5 / 1.75, abs=1e-3
    )


@pytest.mark.parametrize(
    ("edges", "confounded", "message"),
    [
        ([("W_1", "Y_1")], [], "same edges within every step, but step 1 adds 'W' -> 'Y'"),
        ([], [("X_1", "Y_1")], "no hidden common cause, but at step 1, 'X_1' and 'Y_1'"),
    ],
)
def test_broken_assumptions_are_named(edges, confounded, message):
    with pytest.warns(pc.CausalWarning, match=message):
        pc.DynamicStudy(on_a_graph(edges, confounded))


def test_a_missing_slice_and_an_edge_back_in_time():
    with pytest.raises(pc.CausalError, match=r"Step 2 has no variable 'Y'.*'Y_2'"):
        on_a_graph([], steps=3)
    with pytest.raises(pc.CausalError, match="'Y_1' -> 'X_0' points back in time, from step 1"):
        on_a_graph([("Y_1", "X_0")])


@pytest.mark.parametrize(
    ("observations", "message"),
    [
        (OBSERVED.assign(Y_2=OBSERVED.Y_2[:-1]), "ragged: at step 2, 'Y' is missing from 1 of 300"),
        ({"X": [[1, 2, 3]] * 4, "Y": [[1, 2, 3]] * 3 + [[1]]}, "ragged: at step 1, 'Y'"),
        ({"X_0": [1, 2, 3, 4], "Y_0": [1, 2, 3]}, "ragged: at step 0, 'Y'"),
        ({"X": np.ones((3, 20)), "Y": np.ones((3, 20))}, "'X' reach step 19"),
        (OBSERVED.drop(columns="X_1"), "observations of step 1 lack 'X'"),
        (OBSERVED.assign(X_1="a"), "At step 1: .*'X_1' holds text"),
        (pd.DataFrame({"X": [1, 2, 3], "Y": [1, 2, 3]}), "columns named like 'Y_0'"),
    ],
)
def test_bad_trajectories(observations, message):
    with pytest.raises(pc.CausalError, match=message):
        pc.DynamicStudy(DRIFTING, observations=observations)


@pytest.mark.parametrize("samples", [1, 50])
def test_a_model_that_gives_nan_stops_the_study_and_keeps_its_decisions(samples):
    def transition(step, before):
        x = pyro.sample("X", dist.Uniform(0.0, 1.0))
        z = pyro.deterministic("Z", (1.5 - before if step == 2 else torch.tensor(1.0)).log())
        pyro.deterministic("Y", x + z)
        return x

    problem = pc.DynamicProblem(pc.unroll(transition, 3), "Y", ACTIONS, "maximize", 3)
    with pytest.raises(pc.CausalError, match=r"At step 2: .* gave nan for 'Z'") as caught:
        pc.optimize_dynamic(problem, 8, samples=samples, seed=0)
    assert caught.value.study.decisions == [{"X": 2}, {"X": 2}]
