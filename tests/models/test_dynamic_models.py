import importlib
import itertools
from functools import cache, partial
from pathlib import Path

import numpy as np
import pytest
import torch
from pyro.poutine.messenger import Messenger

import pyro_causal as pc
from benchmarks import dynamic_means
from pyro_causal.models.dynamic import economy, predator_prey
from pyro_causal.problem.dynamic import timed

DATA = Path(__file__).parents[2].parent / "shared" / "data"
SYNTHETIC = [
    "stationary",
    "noisy_observations",
    "missing_observations",
    "multivariate",
    "independent_causes",
    "nonstationary",
]
ALL = [*SYNTHETIC, "economy", "predator_prey"]


class NoNoise(Messenger):
    def _pyro_sample(self, msg):
        if msg["value"] is None:
            msg["value"] = msg["fn"].mean


def data_file(name):
    if not (DATA / name).is_file():
        pytest.skip(f"{name} is not distributed with the project")
    return DATA / name


def module_of(name):
    return importlib.import_module(f"pyro_causal.models.dynamic.{name}")


@cache
def benchmark(name):
    """The problem, and the function that gives its true means."""
    if name == "economy":
        path = data_file("oecd_econ.csv")
        return economy.load(path).problem, partial(dynamic_means.economy, path=path)
    return module_of(name).problem, getattr(dynamic_means, name)


def settings(decisions):
    return {timed(name, step): v for step, d in enumerate(decisions) for name, v in d.items()}


def random_decisions(problem, rng):
    return [
        {
            name: rng.uniform(d.low, d.high)
            for name, d in problem.actions.items()
            if rng.random() < 0.4
        }
        for _ in range(problem.steps)
    ]


def noise_free_state(problem, decisions):
    with NoNoise():
        return pc.do(problem.system, settings(decisions))()


@pytest.mark.parametrize("noise", [True, False])
@pytest.mark.parametrize("name", ALL)
def test_greedy_decisions_attain_the_optimum(name, noise):
    module, (problem, mean), decisions = module_of(name), benchmark(name), []
    optimum = module.optimum if noise else getattr(module, "noise_free_optimum", module.optimum)
    assert len(optimum) == problem.steps
    for expected in optimum:
        actions, value = dynamic_means.best_next(mean, decisions, noise)
        decisions.append(actions)
        assert (
            value == mean(decisions, noise) == pytest.approx(expected, abs=5e-4 if noise else 1e-4)
        )


@pytest.mark.parametrize(
    ("name", "earlier", "noise", "actions"),
    [
        ("missing_observations", [{"Z": -3}] * 4, True, {"Z": -3}),
        ("independent_causes", [], True, {"X": 0.9930, "Z": 0.9965}),
        ("multivariate", [{"X": 0.9959, "Z": 1.2499}], False, {"X": 0.9968, "Z": 1.3741}),
        ("multivariate", [{"X": 0.9959, "Z": 1.2499}], True, {"X": 0.995, "Z": 1.16}),
        ("nonstationary", [{"X": -4}], False, {"X": -0.1005}),
        ("nonstationary", [{"X": -4}], True, {"Z": 3}),
        ("predator_prey", [], True, {"J": 0, "A": 0}),
        ("predator_prey", [{"J": 0, "A": 0}], True, {}),
    ],
)
def test_the_best_decision_is_the_reference_one(name, earlier, noise, actions):
    assert dynamic_means.best_next(name, earlier, noise)[0] == pytest.approx(actions, abs=2e-3)


@pytest.mark.parametrize("name", ALL[2:])
def test_no_decision_beats_the_best_next_one(name):
    (problem, mean), rng = benchmark(name), np.random.default_rng(1)
    for noise, step in itertools.product((True, False), (1, 2)):
        earlier = random_decisions(problem, rng)[:step]
        rivals = [d for _ in range(15) for d in random_decisions(problem, rng)]
        least = min(mean([*earlier, rival], noise) for rival in rivals)
        assert dynamic_means.best_next(mean, earlier, noise)[1] <= least + 1e-6


@pytest.mark.parametrize("name", ALL[2:])
def test_true_means_match_simulation(name):
    (problem, mean), rng = benchmark(name), np.random.default_rng(0)
    for decisions in [[{}] * problem.steps, *(random_decisions(problem, rng) for _ in range(6))]:
        if name == "nonstationary" and "X" not in decisions[0]:
            # Otherwise there is no mean for an average to converge to.
            decisions = [decisions[0], {**decisions[1], "Z": 1.3}, decisions[2]]
        assert problem.system._structure.vectorises(problem.system._rules(settings(decisions)))
        draws = problem.system.sample(
            1000 if name == "economy" else 100_000, settings(decisions), 0
        )
        for step in range(problem.steps):
            values = draws[timed(problem.target, step)].double()
            margin = 4.5 * float(values.std()) / len(values) ** 0.5 + 1e-5
            assert mean(decisions[: step + 1]) == pytest.approx(float(values.mean()), abs=margin)


@pytest.mark.parametrize("name", ALL[2:])
def test_replacing_each_draw_by_its_mean_gives_the_noise_free_value(name):
    (problem, mean), rng = benchmark(name), np.random.default_rng(0)
    for decisions in [[{}] * problem.steps, *(random_decisions(problem, rng) for _ in range(15))]:
        target = float(noise_free_state(problem, decisions)[-1])
        assert target == pytest.approx(mean(decisions, noise=False), rel=1e-3, abs=1e-3)


def test_a_ratio_without_a_mean_gives_its_principal_value():
    x0 = np.linspace(-6, 6, 400_000)
    # Z_1 is normal given X_0, with this mean and variance 1.
    z1 = 2.0 + 0.5 / x0
    wave = np.exp(-(np.pi**2) / 2) * (z1 * np.cos(np.pi * z1) - np.pi * np.sin(np.pi * z1))
    expected = np.average(wave, weights=np.exp(-(x0**2) / 2)) - (35**0.5 + 1)
    decisions = [{"Z": 2.0}, {"X": -0.5}]
    assert dynamic_means.nonstationary(decisions) == pytest.approx(expected, abs=1e-3)
    assert dynamic_means.nonstationary([*decisions, {}]) == np.inf


@pytest.mark.parametrize(
    ("decisions", "dead"),
    [
        ([{}], 1.4760),
        ([{}] * 2, 1.1556),
        ([{}] * 3, -0.1760),
        ([{}] * 4, 0.9628),
        ([{"A": 0}], 0.2460),
        ([{"M": 40}], 1.1848),
        ([{"J": 0}], 1.2300),
    ],
)
def test_predator_prey_has_the_reference_values_without_noise(decisions, dead):
    assert dynamic_means.predator_prey(decisions, noise=False) == pytest.approx(dead, abs=1e-4)


def test_predator_prey_stays_finite_at_the_ends_of_its_domains():
    for m, others in itertools.product((40, 160), ({}, {"J": 20}, {"A": 100}, {"J": 0, "A": 0})):
        decisions = [{"M": m, **others}] * 3
        draws = predator_prey.scm.sample(5000, settings(decisions), seed=0)
        state = noise_free_state(predator_prey.problem, decisions)
        assert all(torch.isfinite(values).all() for values in [*draws.values(), *state])


def test_the_published_economic_decisions_have_their_reference_values():
    decisions, mean = (
        [{"T": 9.38, "R": -2}, {"T": 0.53, "R": 6}, {"T": 0.012}],
        benchmark("economy")[1],
    )
    values = [mean(decisions[:steps]) for steps in (1, 2, 3)]
    assert values == pytest.approx([2.8323, 2.6573, 2.4944], abs=1e-4)


@pytest.mark.parametrize(
    ("name", "within", "across", "extra"),
    [
        ("stationary", "XZ ZY", "XX ZZ YY", []),
        ("independent_causes", "XY ZY", "XX ZZ YY", []),
        ("multivariate", "WZ XY ZY", "XX ZZ YY", []),
        ("nonstationary", "XZ ZY", "XX ZZ YY", [("X_0", "Z_1"), ("Z_1", "Y_2")]),
        ("economy", "TG RG RU GU", "RR GG UU", []),
        (
            "predator_prey",
            "MN NP PE AE JD AD",
            "NN PN PP PJ PA JJ AJ AA EE DD",
            [("P_0", "J_0"), ("P_0", "A_0")],
        ),
    ],
)
def test_the_traced_graph_is_the_documented_one(name, within, across, extra):
    edges = {(timed(a, t), timed(b, t)) for a, b in within.split() for t in range(3)}
    edges |= {(timed(a, t), timed(b, t + 1)) for a, b in across.split() for t in range(2)}
    graph = benchmark(name)[0].graph
    assert set(graph.edges) == edges | set(extra)
    assert not graph.confounded


@pytest.mark.parametrize("name", [*SYNTHETIC, "predator_prey"])
def test_observations_are_ten_repeatable_trajectories_of_three_steps(name):
    module = module_of(name)
    observe = getattr(module, "simulated_observations", module.observations)
    table = observe(0)
    assert len(table) == 10
    assert set(table) == {node for node in module.scm.graph.nodes if int(node[-1]) < 3}
    assert np.isfinite(table.to_numpy()).all()
    assert table.equals(observe(0))
    assert not table.equals(observe(1))
    if name == "noisy_observations":
        assert table["X_2"].mean() == pytest.approx(24, abs=8)


def test_the_economy_is_observed_in_each_country():
    problem, table = economy.load(data_file("oecd_econ.csv"))
    assert (len(table), set(table)) == (11, set(problem.graph.nodes))
    assert table.loc[0, ["G_0", "U_1"]].tolist() == pytest.approx([4.3549, 5.0812], abs=1e-4)


def test_chemostat_files_give_a_trajectory_each():
    paths = [data_file(f"chemostat_C{number}.csv") for number in range(1, 5)]
    table = predator_prey.observations(paths)
    assert (len(table), set(table)) == (4, set(predator_prey.scm.graph.nodes))
    assert np.isfinite(table.to_numpy()).all()
    expected = [28 * 1.63, 0.57 * 0.6, 0.285 * 5 * 0.8 / 1.33]
    assert table.loc[1, ["N_0", "P_0", "A_0"]].tolist() == pytest.approx(expected)


@pytest.mark.parametrize("read", [economy.load, predator_prey.observations])
def test_a_missing_or_wrong_file_is_named(read, tmp_path):
    (tmp_path / "wrong.csv").write_text("a,b\n1,2\n")
    for name in ("absent.csv", "wrong.csv"):
        with pytest.raises(pc.CausalError, match=f"{name} must be a CSV file with the columns"):
            read(tmp_path / name)
