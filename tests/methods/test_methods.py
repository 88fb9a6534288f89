import math
from types import SimpleNamespace

import numpy as np
import pytest
from pyro.contrib import gp
from scipy import stats

import pyro_causal as pc
from pyro_causal.bench import true_means
from pyro_causal.methods import UCB1, CoCa, Ensemble, MovingAverage, Surrogate, UpperBound
from pyro_causal.models import cosine, hidden_gain, many_variables
from tests.study.systems import direct, drive, two_scopes


def run(module, trials, method):
    return pc.optimize(module.problem, trials, progress=False, method=method, seed=0)


def test_the_scopes_of_each_method():
    def scopes(method, module=cosine):
        return [str(scope) for scope in pc.Study(module.problem, method).scopes]

    assert scopes("auto") == scopes("coca") == scopes("random") == ["<X1 | C>", "<X2 | C>"]
    assert (scopes("cobo"), scopes("bo")) == (["<X1, X2 | C>"], ["<X1, X2>"])
    (scope,) = pc.Study(many_variables.problem, "cobo").scopes
    assert (len(scope), len(scope["X2"])) == (29, 55)


def test_cobo_keeps_its_regret_on_hidden_gain_while_coca_does_not():
    assert true_means.hidden_gain(run(hidden_gain, 30, "cobo").to_dataframe()) == pytest.approx(
        1 / 3
    )
    study = run(hidden_gain, 200, "coca")
    assert true_means.hidden_gain(study.to_dataframe())[100:].mean() < 0.2
    assert study.recommend().scope == pc.Scope({"X1": ["C"]})


VARIANTS = {
    "auto": "auto",
    "coca": "coca",
    "random": "random",
    "moving average": CoCa(bandit=MovingAverage()),
    "hebo": CoCa(
        surrogate=Surrogate(warp_inputs=True, power_transform=True), acquisition=Ensemble()
    ),
    "own kernel": CoCa(surrogate=Surrogate(kernel=gp.kernels.Matern32)),
}


@pytest.mark.parametrize("method", VARIANTS.values(), ids=list(VARIANTS))
def test_every_variant_solves_cosine(method):
    best = run(cosine, 100, method).recommend()
    assert best.scope == pc.Scope({"X2": ["C"]})
    assert np.mean([math.cos(c - best.act({"C": c})["X2"]) for c in np.linspace(-1, 1, 9)]) > 0.97


def test_random_actions_are_uniform():
    table = drive(
        direct({"X": pc.Real(2, 5)}, method="random"), 300, lambda rng, X: X
    ).to_dataframe()
    assert stats.kstest(table["X"], stats.uniform(2, 3).cdf).pvalue > 0.01


def arm(rewards, upper_bounds=()):
    return SimpleNamespace(
        started=len(rewards), rewards=np.array(rewards), upper_bounds=np.array(upper_bounds)
    )


def test_ucb1_follows_its_formula():
    rng = np.random.default_rng(0)
    for _ in range(50):
        samples = [rng.normal(rng.normal(0, 0.3), 1, rng.integers(1, 30)) for _ in range(3)]
        pooled = np.concatenate(samples)
        index = [
            s.mean() + np.ptp(pooled) / 2 * math.sqrt(2 * math.log(len(pooled)) / len(s))
            for s in samples
        ]
        assert UCB1().choose([arm(sample) for sample in samples], rng) == np.argmax(index)


def test_the_moving_average_ranks_by_upper_bounds():
    arms = [arm([1.0, 1.0], [math.nan, 1.1]), arm([0.0, 0.0], [math.nan, 3.0])]
    assert (UCB1().choose(arms, None), MovingAverage().choose(arms, None)) == (0, 1)


def test_a_users_own_method_bandit_and_acquisition():
    class Last:
        def choose(self, arms, rng):
            return len(arms) - 1

    class Pessimist:
        bandit, surrogate = Last(), Surrogate()

        def acquisition(self, mean, sd, rng):
            return -mean

        def list_scopes(self, problem):
            return [{}, {"X": []}]

    table = drive(
        direct({"X": pc.Real(1, 2)}, method=Pessimist()), 15, lambda rng, X: X
    ).to_dataframe()
    assert set(table["scope"]) == {"<X>"}
    assert table["X"][5:].median() == 1


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (lambda: CoCa, "method must be one of"),
        (lambda: CoCa(bandit="ucb1"), "bandit is 'ucb1'"),
        (lambda: CoCa(bandit=UCB1), "bandit is <class"),
        (lambda: CoCa(bandit=SimpleNamespace(choose=lambda *_: 2)), "position from 0 to 1"),
        (lambda: CoCa(acquisition="ei"), "acquisition is 'ei'"),
        (lambda: CoCa(acquisition=UpperBound(-1)), "width must be"),
        (lambda: CoCa(surrogate=Surrogate(kernel=gp.kernels.RBF(1))), "must make a new kernel"),
        (lambda: CoCa(scopes=[]), "at least one scope"),
        (lambda: CoCa(scopes=[{"C": []}]), "Unknown action 'C'"),
        (lambda: CoCa(scopes=[{"X1": ["X2"]}]), "makes a cycle"),
        (lambda: CoCa(scopes=[{"X2": ["Y"]}]), "does not allow as a context"),
    ],
)
def test_bad_methods(method, message):
    with pytest.raises(pc.CausalError, match=message):
        two_scopes(method=method()).ask()
