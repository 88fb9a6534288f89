"""A study that is given the user's own model."""

import json
import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import pyro_causal as pc
from pyro_causal.cli import main
from pyro_causal.models import reactor
from tests.scm.test_written_models import normal

LINE = pc.Problem(pc.CausalGraph([("X", "Y")]), "Y", {"X": pc.Real(-2, 2)}, "maximize")
X = np.array([-2.0, -1.0, 0.5, 1.0, 2.0, 1.5])
Y = np.array([-2.9, -1.9, 1.2, 1.1, 3.3, 2.0])


def line(style):
    def model():
        slope = normal("slope", 0.0, 2.0)
        with pyro.plate("rows", 3) if style == "units" else pyro.poutine.block(hide=[]):
            mean = slope * normal("X")
            if style == "hidden noise":
                pyro.deterministic("Y", mean + normal("noise", 0.0, 0.5), event_dim=0)
            elif style == "hidden mediator":
                normal("Y", normal("noise", mean, 0.48), 0.14)
            else:
                normal("Y", mean, 0.5)

    hidden = ["noise"] * style.startswith("hidden")
    return pc.SCM(model, hidden, units="rows" if style == "units" else None)


def assert_conjugate(study, variances, slack=0.2):
    precision = 1 / 4 + (X**2 / variances).sum()
    draws = study.model().parameters.draws["slope"] * precision**0.5
    assert draws.mean() == pytest.approx((X * Y / variances).sum() / precision**0.5, abs=2 * slack)
    assert draws.std() == pytest.approx(1, abs=slack)


@pytest.mark.parametrize("style", ["plain", "hidden noise", "hidden mediator", "units"])
def test_the_posterior_is_the_conjugate_one(style):
    observations = {"X": X[:3], "Y": Y[:3]}
    study = pc.Study(
        LINE, seed=0, observations=observations, prior=pc.Prior(line(style), ["slope"])
    )
    study.add_trials({"X": X[3:], "Y": Y[3:]}, scope=["X"])
    assert_conjugate(study, 0.25, slack=0.12)


def test_means_of_several_units_and_known_errors_count_as_such():
    study = pc.Study(LINE, seed=0, prior=pc.Prior(line("plain"), ["slope"]))
    samples, errors = np.array([1, 1, 1, 1, 4, 1]), np.array([1.0, 0, 0, 0, 0, 0.5])
    study.add_trials({"X": X, "Y": Y, "samples": samples, "Y_stderr": errors}, scope=["X"])
    assert_conjugate(study, 0.25 / samples + errors**2)
    predicted, slopes = study.predict({"X": 2.0}), study.model().to_arviz().posterior["slope"]
    assert predicted.mean == pytest.approx(2 * float(slopes.mean()), abs=0.08)


def test_a_rare_outcome_with_a_hidden_cause_keeps_its_own_density():
    def model():
        odds = normal("level", -3.0, 1.5) + normal("U", 0.0, 0.3) + 0 * normal("X")
        pyro.sample("Y", dist.Bernoulli(logits=odds))

    study = pc.Study(LINE, seed=0, prior=pc.Prior(pc.SCM(model, ["U"]), ["level"]))
    study.add_trials({"X": np.linspace(-2, 2, 20), "Y": np.arange(20) == 7}, scope=["X"])
    levels, hidden = np.linspace(-9, 3, 400), stats.norm.ppf((np.arange(99) + 0.5) / 99, 0, 0.3)
    chances = stats.logistic.cdf(levels[:, None] + hidden).mean(1)
    weights = stats.norm.pdf(levels, -3, 1.5) * chances * (1 - chances) ** 19
    mean = np.average(levels, weights=weights)
    sd = np.average((levels - mean) ** 2, weights=weights) ** 0.5
    draws = study.model().parameters.draws["level"]
    assert (draws.mean(), draws.std()) == pytest.approx((mean, sd), abs=0.2)


def test_a_model_that_takes_one_draw_at_a_time():
    def model():
        weights = pyro.sample("weights", dist.Normal(torch.ones(2), 0.01).to_event(1))
        normal("Y", weights.sum() * normal("X"), 0.1)

    prior = pc.Prior(pc.SCM(model), ["weights"])
    grid = pc.Study(LINE, prior=prior)._loop.recipe()[1].prior.grid
    draws, cases = {"weights": torch.tensor([[1.0, 2.0], [3.0, 4.0]])}, {"X": torch.arange(3.0)}
    (means,) = grid.run(draws, cases, 3, 1, lambda world: [world.expected("Y")])
    assert means[..., 0].tolist() == [[0, 3, 6], [0, 7, 14]]


def test_a_trial_may_be_any_row_of_a_plate():
    def model():
        with pyro.plate("rows", 20):
            normal("Y", normal("X") + torch.linspace(-2, 2, 20), 0.1)

    study = pc.Study(LINE, seed=0, prior=pc.Prior(pc.SCM(model, units="rows")))
    study.add_trials({"X": [0.5, 1.0], "Y": [-1.0, 2.0]}, scope=["X"])
    assert study.predict({"X": 0.5}).mean == pytest.approx(0.5, abs=0.05)


def test_the_draws_of_a_trained_model_do_not_collapse():
    scm = pc.SCM(
        lambda: normal("Y", normal("b") * normal("X"), 1e-3), posterior={"b": torch.randn(200)}
    )
    study = pc.Study(LINE, seed=0, prior=pc.Prior(scm))
    study.add_trials({"X": X, "Y": X / 2}, scope=["X"])
    with pytest.warns(pc.CausalWarning, match="wider than it need be"):
        low, high = np.quantile(study.model().parameters.draws["b"], [0.025, 0.975])
    assert low < 0.5 < high


def test_a_context_that_the_model_cannot_take_warns():
    problem = pc.Problem(
        pc.SCM(watering, ["share"]).graph, "Yield", {"Water": pc.Real(0, 9)}, "maximize"
    )
    study = pc.Study(problem, "auto", 0, prior=pc.Prior(pc.SCM(watering), ["share"]))
    with pytest.warns(pc.CausalWarning, match="'Heat' is 'hot', which the prior's model cannot"):
        study.ask().act({"Heat": "hot"})


def test_a_trained_model_is_updated():
    draws = {"slope": 2 * torch.special.ndtri((torch.arange(1000) + 0.5) / 1000)}
    scm = pc.SCM(lambda: normal("Y", normal("slope") * normal("X"), 0.5), posterior=draws)
    study = pc.Study(LINE, seed=0, prior=pc.Prior(scm))
    study.add_trials({"X": X, "Y": Y}, scope=["X"])
    assert_conjugate(study, 0.25)
    slope = study.model().parameters.draws["slope"].mean()
    assert study.model().expectation("Y", {"X": 1.0}, seed=0).mean == pytest.approx(slope, abs=0.02)


def test_a_model_from_a_table_serves_with_its_labels():
    rng = np.random.default_rng(0)
    medium = rng.choice(["LB", "M9", "TB"], 90)
    table = {"Medium": medium, "Y": (medium == "M9") + rng.normal(0, 0.2, 90)}
    graph = pc.CausalGraph([("Medium", "Y")])
    problem = pc.Problem(graph, "Y", {"Medium": pc.Categorical(["TB", "LB", "M9"])}, "maximize")
    study = pc.Study(problem, seed=0, prior=pc.Prior(pc.fit_scm(graph, table, 0)))
    trial = study.ask()
    assert trial.act() == {"Medium": "M9"}
    study.tell(trial, {"Y": 1.1})
    assert study.model().expectation("Y", {"Medium": "LB"}, n=2000).mean == pytest.approx(
        0, abs=0.15
    )


def test_eight_trials_solve_the_reactor():
    study = pc.optimize(reactor.plant(103), 8, progress=False, seed=0, prior=reactor.prior)
    levels = {name: torch.tensor(level) for name, level in study.recommend().act().items()}
    profit = reactor.mean_profit(reactor.true_constants(103), **levels)
    assert reactor.best_profit(103) - profit < 3


def watering(share=None):
    share = normal("share", 0.2, 0.2) if share is None else share
    heat = pyro.sample("Heat", dist.Uniform(10.0, 35.0))
    water = pyro.sample("Water", dist.Uniform(0.0, 12.0))
    normal("Yield", 20 - (water - share * heat) ** 2, 0.3)


def test_a_policy_is_learned_from_few_trials_and_saved_without_the_model(tmp_path):
    problem = pc.Problem(
        pc.SCM(watering, args=(0.3,)), "Yield", {"Water": pc.Real(0, 12)}, "maximize"
    )
    study = pc.optimize(
        problem, 5, progress=False, seed=0, prior=pc.Prior(pc.SCM(watering), ["share"])
    )
    study.recommend().save(tmp_path / "policy.json")
    best = pc.Recommendation.load(tmp_path / "policy.json")
    waters = [best.act({"Heat": heat})["Water"] for heat in (12, 22, 33)]
    assert waters == pytest.approx([3.6, 6.6, 9.9], abs=0.5)
    assert best.value.mean == pytest.approx(20, abs=0.2)


def test_a_wrong_model_is_set_aside_with_a_warning():
    prior = pc.Prior(pc.SCM(lambda: normal("Y", normal("X"), 0.05)))
    study = pc.Study(LINE, seed=0, prior=prior)
    for _ in range(14):
        trial = study.ask()
        study.tell(trial, {"Y": math.cos(2 * trial.act()["X"] + 1)})
    with pytest.warns(pc.CausalWarning, match="contradict the prior's model of 'Y'"):
        assert study.recommend().act()["X"] == pytest.approx(-0.5, abs=0.1)


def test_a_model_is_tested_elsewhere_before_its_best_trial_is_repeated():
    prior = pc.Prior(pc.SCM(lambda: normal("Y", normal("X"), 0.05)))
    study, levels = pc.Study(LINE, seed=0, prior=prior), []
    for _ in range(2):
        levels.append((trial := study.ask()).act()["X"])
        study.tell(trial, {"Y": levels[-1]})
    assert levels[0] == pytest.approx(LINE.actions["X"].high, abs=0.01)
    assert levels[1] < levels[0] - 0.1


def test_constraints_and_formulas_go_through_the_model():
    def model():
        feed = pyro.sample("Feed", dist.Uniform(0.0, 9.0))
        normal("Crop", normal("rate", 4.0, 1.0) * feed.sqrt(), 0.05)
        normal("Runoff", feed, 0.05)

    graph = pc.CausalGraph([("Feed", "Crop"), ("Feed", "Runoff")])
    for bounds, best in (({}, 4.0), ({"Runoff": (None, 3.0)}, 3.0)):
        roles = graph, "Profit", {"Feed": pc.Real(0, 9)}, "maximize", []
        problem = pc.Problem(*roles, constraints=bounds, formulas={"Profit": "Crop - Feed"})
        study = pc.Study(problem, seed=0, prior=pc.Prior(pc.SCM(model), ["rate"]))
        study.add_trials({"Feed": [0.25, 9], "Crop": [2, 12], "Runoff": [0.25, 9]}, scope=["Feed"])
        assert study.recommend().act()["Feed"] == pytest.approx(best, abs=0.25)
    assert study.model().expectation("Profit", {"Feed": 4.0}, n=99).mean == pytest.approx(
        4, abs=0.1
    )


MODEL = """
import pyro, pyro.distributions as dist, pyro_causal as pc
def model():
    best, x = pyro.sample("best", dist.Normal(0.0, 1.0)), pyro.sample("X", dist.Normal(0.0, 1.0))
    pyro.sample("Y", dist.Normal(-((x - best) ** 2), 0.05))
prior = pc.Prior(pc.SCM(model), ["best"])
"""


def test_the_commands_take_the_models_file_and_a_reloaded_study_agrees(tmp_path, capsys):
    (model := tmp_path / "model.py").write_text(MODEL)
    problem = 'graph = ["X -> Y"]\ntarget = "Y"\ndirection = "maximize"\n'
    problem += "[actions]\nX = {low = -2, high = 2}"
    (tmp_path / "problem.toml").write_text(problem)
    stored, flags = str(tmp_path / "study.db"), ["--prior", str(model), "--json"]
    assert main(["new", stored, str(tmp_path / "problem.toml"), "--seed", "0", *flags]) == 0
    exec(MODEL, names := {})
    twin = pc.Study(LINE, seed=0, prior=names["prior"])
    for number in range(3):
        capsys.readouterr()
        main(["ask", stored, *flags])
        level = json.loads(capsys.readouterr().out)["set"]["X"]
        assert twin.ask().act() == {"X": level}
        twin.tell(number, {"Y": (outcome := -((level - 0.7) ** 2))})
        main(["tell", stored, str(number), f"Y={outcome!r}"])
    best = pc.Study.load(stored, prior=names["prior"]).recommend()
    assert best.act()["X"] == pytest.approx(0.7, abs=0.05)
    with pytest.warns(pc.CausalWarning, match="started with a prior"):
        pc.Study.load(stored).ask()


@pytest.mark.parametrize(
    ("model", "parameters", "message"),
    [
        (lambda: normal("Y", normal("x")), [], "needs 'X' of the problem.*Did you mean 'x'"),
        (lambda: normal("Y", normal("X") * normal("b")), [], "samples 'b'.*parameters"),
        (lambda: normal("Y", normal("X") * normal("b")), ["c"], "Unknown parameter 'c'"),
        (lambda: normal("Y", normal("X")), ["X"], "'X' is a variable of the problem"),
        (lambda: normal("Y", normal("b", normal("X"))), ["b"], "varies from row to row"),
        (lambda: normal("Y", normal("X"), obs=torch.ones(())), [], "obs= sites"),
        (lambda: normal("Y", normal("X") + torch.ones(2)), [], "'Y' is not a scalar"),
    ],
)
def test_a_prior_that_does_not_match_is_refused(model, parameters, message):
    with pytest.raises(pc.CausalError, match=message):
        pc.Study(LINE, prior=pc.Prior(pc.SCM(model), parameters))


def test_a_prior_must_be_one_and_needs_auto():
    with pytest.raises(pc.CausalError, match=r"pass Prior\(scm"):
        pc.Study(LINE, prior=line("plain"))
    with pytest.raises(pc.CausalError, match="Only the method 'auto'"):
        pc.Study(LINE, "bo", prior=pc.Prior(line("plain"), ["slope"]))
