import math

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_causal as pc
from pyro_causal.models import hidden_gain, psa
from tests.study.systems import two_scopes


def test_the_main_job(capsys):
    study = pc.optimize(hidden_gain.problem, trials=300, seed=0)
    assert "300/300" in capsys.readouterr().err
    best = study.recommend()
    assert best.scope == pc.Scope({"X1": ["C"]})
    assert best.act({"C": 0.5}) == {"X1": pytest.approx(-0.5, abs=0.35)}
    assert abs(best.value.mean - 1 / 3) < 3 * best.value.stderr < 0.15
    table = study.to_dataframe()
    assert list(table.columns) == ["number", "state", "scope", "X1", "C", "X2", "Y"]
    assert table.notna().all().all()


def test_a_trial_reports_the_mean_of_its_samples():
    problem = pc.Problem(psa.scm, "PSA", psa.problem.actions, "minimize", contexts=[])
    study = pc.optimize(problem, 30, samples=20_000, progress=False, seed=0)
    best = study.recommend()
    assert best.act() == {"Aspirin": 0.0, "Statin": 1.0}
    assert best.value.mean == pytest.approx(psa.optimum, abs=0.01)
    assert study.to_dataframe()["Age"].between(64.8, 65.2).all()


def test_text_choices_reach_the_model_as_positions_and_contexts_may_be_vectors():
    def model():
        soil = pyro.sample("Soil", dist.Uniform(-torch.ones(2), 1.0).to_event(1))
        crop = pyro.sample("Crop", dist.Categorical(torch.ones(3)))
        pyro.deterministic("Y", torch.stack([soil[0], torch.tensor(-2.0), -soil[0]])[crop])

    crops = {"Crop": pc.Categorical(["rye", "rice", "oats"])}
    study = pc.optimize(pc.Problem(pc.SCM(model), "Y", crops, "maximize"), 40, 1, False, seed=0)
    best = study.recommend()
    assert [best.act({"Soil": [s, 0]})["Crop"] for s in (-0.7, 0.7)] == ["oats", "rye"]


@pytest.mark.parametrize("broken", ["C", "Y"])
@pytest.mark.filterwarnings("ignore:.*far from what the other trials show")
def test_a_simulator_that_gives_nan_fails_only_that_trial(broken):
    def model():
        mishap = torch.where(pyro.sample("U", dist.Bernoulli(0.2)) == 1, math.nan, 0.0)
        c = pyro.deterministic("C", mishap if broken == "C" else torch.tensor(0.0))
        x = pyro.sample("X", dist.Normal(0.0, 1.0))
        pyro.deterministic("Y", c - (x - 0.5) ** 2 + (mishap if broken == "Y" else 0))

    problem = pc.Problem(pc.SCM(model, ["U"]), "Y", {"X": pc.Real(-1, 1)}, "maximize")
    with pytest.warns(pc.CausalWarning, match=f"failed, because.*'{broken}' is nan"):
        study = pc.optimize(problem, 40, progress=False, seed=0)
    assert 3 < (study.to_dataframe()["state"] == "failed").sum() < 15
    assert study.recommend().act({"C": 0})["X"] == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"problem": two_scopes().problem}, "needs a problem with an SCM"),
        ({"problem": hidden_gain.scm}, "needs a Problem"),
        ({"samples": 10}, "needs constant interventions"),
        ({"trials": -1}, "trials must be a whole number"),
        ({"trials": 2.5}, "trials must be a whole number"),
        ({"method": "CoCa-BO"}, "Unknown method 'CoCa-BO'. Did you mean 'co"),
        ({"sed": 0}, "Did you mean 'seed'"),
        ({"seed": "a"}, "seed must be a whole number"),
    ],
)
def test_bad_runs(arguments, message):
    with pytest.raises(pc.CausalError, match=message):
        pc.optimize(**{"problem": hidden_gain.problem, "trials": 3} | arguments)


def test_a_model_that_raises_names_the_trial_and_keeps_the_study():
    def model():
        x = pyro.sample("X", dist.Uniform(0.5, 1.0))
        pyro.sample("Y", dist.Normal(-x, x / 100))

    problem = pc.Problem(pc.SCM(model), "Y", {"X": pc.Real(0, 1)}, "maximize")
    with pytest.raises(pc.CausalError, match=r"with {'X': 0.0}: The model raised") as caught:
        pc.optimize(problem, 30, progress=False, seed=0)
    *earlier, last = caught.value.study.to_dataframe()["state"]
    assert (set(earlier), last) == ({"complete"}, "failed")


def test_a_fitted_model_is_optimised_in_its_own_labels():
    rng = np.random.default_rng(0)
    soil, crop = rng.choice(["sand", "clay"], 400), rng.choice(["rye", "oats"], 400)
    table = pd.DataFrame({"Soil": soil, "Crop": crop})
    table["Y"] = ((table["Soil"] == "sand") == (table["Crop"] == "rye")) + rng.normal(0, 0.1, 400)
    scm = pc.fit_scm(pc.CausalGraph([("Soil", "Y"), ("Crop", "Y")]), table, seed=0)

    def best(choices):
        problem = pc.Problem(scm, "Y", {"Crop": pc.Categorical(choices)}, "maximize")
        return pc.optimize(problem, 25, progress=False, seed=0).recommend()

    policy = best(["rye", "oats"])
    assert [policy.act({"Soil": soil})["Crop"] for soil in ("sand", "clay")] == ["rye", "oats"]
    with pytest.raises(pc.CausalError, match="'Crop' is text in the data"):
        best(["rye", "wheat"])
    by_hand = {"Crop": lambda Soil: "rye" if Soil == "sand" else "oats"}
    assert float(scm.sample(200, by_hand, seed=0)["Y"].mean()) == pytest.approx(1, abs=0.05)
    assert scm.expectation("Y", {"Crop": lambda Soil: Soil}, seed=0).mean == pytest.approx(
        1, abs=0.05
    )
    with pytest.raises(pc.CausalError, match="Did you mean 'sand'"):
        scm.sample(1, {"Crop": lambda Soil: int(Soil != "snad")})
    with pytest.raises(pc.CausalError, match="target 'Crop' is text"):
        scm.expectation("Crop")
