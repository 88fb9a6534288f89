"""Models with arguments, a plate of units, and parameters that were trained in Pyro."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC, NUTS, SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from pyro.nn import PyroModule, PyroSample

import pyro_causal as pc
from tests.scm.test_written_models import near, normal

ROWS = 60
RNG = np.random.default_rng(0)
AGE = torch.tensor(RNG.normal(1.0, 1.0, ROWS), dtype=torch.float32)
DOSE = AGE + torch.tensor(RNG.normal(size=ROWS), dtype=torch.float32)
RELIEF = 2 * DOSE * AGE + torch.tensor(RNG.normal(size=ROWS), dtype=torch.float32)
# The conjugate posterior of the slope.
PRECISION = float(1 / 9 + ((DOSE * AGE) ** 2).sum())
SLOPE, SD = float((DOSE * AGE * RELIEF).sum()) / PRECISION, PRECISION**-0.5
DRAWS = {"slope": SLOPE + SD * torch.special.ndtri((torch.randperm(400) + 0.5) / 400)}


def trial(age, dose=None, relief=None, batch=None):
    slope = normal("slope", 0.0, 3.0)
    with pyro.plate("patients", len(age), subsample_size=batch) as rows:
        age = normal("Age", obs=age[rows])
        dose = normal("Dose", age, obs=None if dose is None else dose[rows])
        normal("Relief", slope * dose * age, obs=None if relief is None else relief[rows])


def trained(posterior=DRAWS, **kwargs):
    return pc.SCM(
        trial, args=(AGE, DOSE, RELIEF), kwargs=kwargs, units="patients", posterior=posterior
    )


@pytest.fixture(scope="module")
def scm():
    return trained()


def has_the_conjugate_effect(scm, slack=0.1):
    effect = scm.treatment_effect("Relief", {"Dose": 1.0}, {"Dose": 0.0}, n=20_000, seed=0)
    assert effect.mean == pytest.approx(SLOPE * float(AGE.mean()), abs=3 * slack * SD)
    assert effect.stderr == pytest.approx(SD * float(AGE.mean()), rel=3 * slack)


def test_the_error_of_an_effect_is_that_of_the_posterior(scm):
    has_the_conjugate_effect(scm)
    assert scm.graph == pc.CausalGraph([("Age", "Dose"), ("Age", "Relief"), ("Dose", "Relief")])
    assert float(scm.to_arviz().posterior["slope"].mean()) == pytest.approx(SLOPE, abs=1e-3)


def test_queries_are_about_one_unit(scm):
    treated, control = {"Dose": 1.0}, {"Dose": 0.0}
    old = scm.treatment_effect("Relief", treated, control, {"Age": 2.0}, n=5000, seed=0)
    assert (old.mean, old.stderr) == pytest.approx((2 * SLOPE, 2 * SD), abs=SD)
    facts = {"Age": 1.0, "Dose": 0.0, "Relief": 0.5}
    assert near(scm.counterfactual("Relief", facts, treated, n=5000, seed=0), 0.5 + SLOPE, 0.1)
    draws = scm.sample(7, {"Dose": lambda Age: 1.0 if Age > 1 else 0.0}, seed=0)
    assert torch.equal(draws["Dose"], (draws["Age"] > 1).float())
    assert draws["Age"].shape == (7,)
    assert torch.isin(draws["Age"], AGE).all()


def test_a_trained_model_is_optimised_as_it_is(scm):
    problem = pc.Problem(scm, "Relief", {"Dose": pc.Real(-9, 9)}, "maximize")
    best = pc.optimize(problem, 25, progress=False, seed=0).recommend()
    assert best.act({"Age": 2.0})["Dose"] > 8


def test_a_guide_that_was_trained_on_minibatches():
    guide = AutoNormal(trial)
    with pytest.raises(pc.CausalError, match="has not been trained"):
        trained(guide)
    svi = SVI(trial, guide, pyro.optim.ClippedAdam({"lr": 0.2, "lrd": 0.99}), Trace_ELBO())
    for _ in range(400):
        svi.step(AGE, DOSE, RELIEF, batch=30)
    scm = trained(guide, batch=30)
    found = scm.treatment_effect("Relief", {"Dose": 1.0}, {"Dose": 0.0}, n=3000, seed=0)
    assert found.mean == pytest.approx(float(guide.median()["slope"]) * float(AGE.mean()), abs=0.1)
    assert not scm.graph.confounded


def test_an_mcmc_run():
    mcmc = MCMC(NUTS(trial), 100, 30, disable_progbar=True)
    with pytest.raises(pc.CausalError, match="Call its run first"):
        trained(mcmc)
    mcmc.run(AGE, DOSE, RELIEF)
    assert np.allclose(trained(mcmc).parameters.draws["slope"].ravel(), mcmc.get_samples()["slope"])


def test_without_a_posterior_the_parameters_are_fitted_to_the_data():
    has_the_conjugate_effect(trained(None))


def test_what_rows_are_given_as_arguments_confounds_and_is_averaged_over():
    groups = torch.tensor([0, 0, 0, 1])

    def model():
        with pyro.plate("groups", 2):
            intercepts = normal("intercept")
        with pyro.plate("people", 4):
            normal("Y", intercepts[groups] + normal("A", 1.0 * groups))

    draws = {"intercept": torch.tensor([[1.0, 5.0]]), "A": torch.zeros(1, 4)}
    scm = pc.SCM(model, units="people", posterior=draws)
    assert scm.graph == pc.CausalGraph([("A", "Y")], [("A", "Y")])
    assert near(scm.expectation("Y", {"A": 1.0}, n=2000, seed=0), 1 + 2)


def test_units_that_share_an_uncertain_parameter_are_not_counted_as_independent():
    def model():
        level = normal("level")
        with pyro.plate("people", 500):
            normal("Y", level, 0.1)

    with pytest.raises(pc.CausalError, match="units='people'"):
        pc.SCM(model).expectation("Y")
    found = pc.SCM(model, units="people").expectation("Y", n=50_000, seed=0)
    assert found.stderr == pytest.approx(100**-0.5, rel=0.25)


class Regression(PyroModule):
    def __init__(self):
        super().__init__()
        self.line = PyroModule[torch.nn.Linear](1, 1, bias=False)
        self.line.weight = PyroSample(dist.Normal(0.0, 3.0).expand([1, 1]).to_event(2))

    def forward(self):
        normal("Y", self.line(normal("A")[..., None])[..., 0], 0.1)


def test_a_bayesian_layer():
    scm = pc.SCM(Regression(), posterior={"line.weight": torch.full((1, 1, 1), 2.0)})
    assert near(scm.expectation("Y", {"A": 1.5}, n=100, seed=0), 3)
    assert pc.SCM(Regression())._structure.vectorises_round(["line.weight"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"units": "patient"}, "Did you mean 'patients'"),
        ({"args": AGE}, r"args must be a tuple"),
        ({"posterior": {"slop": torch.ones(30)}}, "Did you mean 'slope'"),
        ({"posterior": {"slope": torch.ones(30, 2)}}, r"'slope' has the shape \(\)"),
        ({"posterior": {"slope": torch.full((30,), torch.nan)}}, "not finite"),
        ({"posterior": {"Dose": torch.ones(30, ROWS)}}, "none of the model's shared"),
        ({"posterior": 3}, "must be a trained guide"),
        (
            {"posterior": lambda age: normal("slope", pyro.param("m", torch.ones(())))},
            "not been trained",
        ),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(pc.CausalError, match=message):
        pc.SCM(trial, **{"args": (AGE,), "units": "patients", "posterior": DRAWS} | options)


def test_a_parameter_cannot_be_set(scm):
    with pytest.raises(pc.CausalError, match="'slope' is a parameter that all units share"):
        scm.expectation("Relief", {"slope": 1.0})


@pytest.mark.parametrize(
    "policy", [lambda X: X.sum(), lambda X: X[0] + X[1], lambda X: torch.stack([*X]).mean() * 2]
)
def test_a_policy_sees_one_unit_at_a_time(policy):
    def model():
        with pyro.plate("people", 5):
            pyro.deterministic("X", torch.arange(10.0).reshape(5, 2), event_dim=1)
            normal("A")

    assert pc.SCM(model, units="people").expectation("A", {"A": policy}, n=5).mean == 9


def test_a_model_may_go_on_with_the_tensor_that_it_observed():
    def model(dose, copies):
        slope = normal("slope")
        with pyro.plate("patients", ROWS):
            normal("Dose", obs=dose[:] if copies else dose)
            normal("Relief", slope * dose, obs=RELIEF)

    def effect(copies):
        scm = pc.SCM(model, args=(DOSE, copies), units="patients", posterior={"slope": [2.0]})
        return scm.treatment_effect("Relief", {"Dose": 1.0}, {"Dose": 0.0}, n=5).mean

    assert effect(copies=False) == pytest.approx(2)
    with pytest.warns(pc.CausalWarning, match="No site reads 'Dose'"):
        effect(copies=True)


def test_placeholders_in_masked_rows_are_no_covariates():
    def model():
        ages = torch.tensor([2.0, -999.0, 2.0, -999.0])
        with pyro.plate("people", 4):
            with pyro.poutine.mask(mask=ages > 0):
                age = normal("Age", obs=ages)
            pyro.deterministic("Y", age + 1, event_dim=0)

    assert pc.SCM(model, units="people").expectation("Y", n=5).mean == 3
