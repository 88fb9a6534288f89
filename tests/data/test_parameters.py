import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_causal as pc


def model():
    weights = pyro.sample("weights", dist.Normal(torch.zeros(2), 2.0).to_event(1))
    z = pyro.sample("Z", dist.Uniform(-2.0, 2.0))
    x = pyro.sample("X", dist.Normal(weights[..., 1] * 0 + z, 1.0))
    y = pyro.sample("Y", dist.Normal(weights[..., 0] * x + weights[..., 1] * z, 1.0))
    pyro.deterministic("High", y > 0)


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    z = rng.uniform(-2, 2, 40)
    x = z + rng.normal(size=40)
    y = 1.5 * x - z + rng.normal(size=40)
    return pd.DataFrame({"Z": z, "X": x, "Y": y, "High": y > 0, "Note": "extra"})


@pytest.fixture(scope="module")
def fitted(data):
    return pc.fit_parameters(pc.SCM(model), data, ["weights"], seed=0, n=800)


@pytest.fixture(scope="module")
def exact(data):
    """The mean and standard deviation of the conjugate posterior of the effect of X."""
    inputs = data[["X", "Z"]].to_numpy()
    covariance = np.linalg.inv(inputs.T @ inputs + np.eye(2) / 4)
    return (covariance @ inputs.T @ data["Y"])[0], covariance[0, 0] ** 0.5


def test_the_posterior_is_the_conjugate_one(fitted, exact):
    effect = fitted.parameters.draws["weights"][..., 0]
    assert effect.shape == (4, 200)
    assert (effect.mean(), effect.std()) == pytest.approx(exact, abs=0.2 * exact[1])


def test_queries_carry_the_parameters_uncertainty(fitted, exact):
    mean, deviation = exact
    for estimate, times, offset in [
        (fitted.expectation("Y", {"X": 3.0}, seed=0), 3, 0),
        (fitted.expectation("Y", given={"X": 2.0, "Z": 0.0}, seed=0), 2, 0),
        (fitted.treatment_effect("Y", {"X": 1.0}, {"X": 0.0}, seed=0), 1, 0),
        (fitted.counterfactual("Y", {"X": 0.0, "Z": 0.0, "Y": 1.0}, {"X": 1.0}, seed=0), 1, 1),
    ]:
        assert estimate.mean == pytest.approx(offset + times * mean, abs=0.3 * times * deviation)
        assert estimate.stderr == pytest.approx(times * deviation, rel=0.25)


def test_parameters_are_neither_variables_nor_confounders(fitted):
    assert fitted.graph == pc.CausalGraph([("Z", "X"), ("Z", "Y"), ("X", "Y"), ("Y", "High")])
    problem = pc.Problem(fitted, "Y", {"X": pc.Real(-3, 3)}, "maximize")
    assert pc.optimize(problem, 15, progress=False, seed=0).recommend().act({"Z": 0})["X"] > 2.5


def test_a_hidden_class_in_each_row_is_summed_out():
    def mixture():
        share = pyro.sample("share", dist.Beta(1.0, 1.0))
        pyro.sample("Y", dist.Normal(20 * pyro.sample("Kind", dist.Bernoulli(share)), 1.0))

    table = pd.DataFrame({"Y": [20.0] * 7 + [0.0] * 21})
    fit = pc.fit_parameters(pc.SCM(mixture, ["Kind"]), table, ["share"], seed=0, n=400)
    assert fit.parameters.draws["share"].mean() == pytest.approx(8 / 30, abs=0.02)


@pytest.mark.parametrize(
    ("spoil", "parameters", "message"),
    [
        (lambda d: d.drop(columns="X"), ["weights"], "column 'X' is missing"),
        (lambda d: d.assign(Y=d["Y"].mask(d.index == 3)), ["weights"], "'Y' has missing values"),
        (lambda d: d.assign(X="high"), ["weights"], "'X' holds text"),
        (lambda d: d[:0], ["weights"], "Too few rows"),
        (
            lambda d: d.assign(Z=d["Z"].mask(d.index == 7, 5)),
            ["weights"],
            "'Z' has the value 5.0 in row 7",
        ),
        (lambda d: d, ["weight"], "Did you mean 'weights'"),
        (lambda d: d, [], "parameters is empty"),
        (lambda d: d, ["High"], "'High' must be a continuous"),
        (lambda d: d, ["weights", "X"], "'X' depends on 'Z'"),
    ],
)
def test_bad_tables_and_parameters(data, spoil, parameters, message):
    with pytest.raises(pc.CausalError, match=message):
        pc.fit_parameters(pc.SCM(model), spoil(data), parameters)


def test_an_informative_deterministic_column_is_not_ignored():
    def exact_line():
        slope, x = (pyro.sample(name, dist.Normal(0.0, 1.0)) for name in ("slope", "X"))
        pyro.deterministic("Y", slope * x)

    with pytest.raises(pc.CausalError, match="column 'Y' is a deterministic site"):
        pc.fit_parameters(pc.SCM(exact_line), pd.DataFrame({"X": [1.0], "Y": [2.0]}), ["slope"])


def test_a_query_outside_the_data_warns(fitted):
    with pytest.warns(pc.CausalWarning, match="'Z'.*outside"):
        fitted.expectation("Y", {"Z": 100.0}, n=100)


def test_a_models_own_observations_are_not_counted_for_every_row(data):
    with pytest.raises(pc.CausalError, match="once for every row"):
        pc.fit_parameters(
            pc.SCM(pyro.condition(model, {"Z": torch.tensor(0.0)})), data, ["weights"]
        )


def test_a_row_that_the_other_columns_rule_out():
    def gated():
        chance = pyro.sample("chance", dist.Beta(1.0, 1.0))
        pyro.sample("Y", dist.Bernoulli(chance * pyro.sample("X", dist.Bernoulli(0.5))))

    with pytest.raises(pc.CausalError, match=r"'Y' has the value 1\.0 in row 1"):
        pc.fit_parameters(pc.SCM(gated), pd.DataFrame({"X": [1, 0], "Y": [1, 1]}), ["chance"])


def test_an_impossible_row_of_a_file_is_named_as_in_a_spreadsheet(data, tmp_path):
    data.assign(Z=data["Z"].mask(data.index == 3, 9.0)).to_csv(tmp_path / "data.csv")
    with pytest.raises(pc.CausalError, match=r"[Rr]ow 5\b"):
        pc.fit_parameters(pc.SCM(model), tmp_path / "data.csv", ["weights"], seed=0)
