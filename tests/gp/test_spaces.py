import numpy as np
import pytest
from scipy import integrate, stats

import pyro_causal as pc
from pyro_causal.acquisition.functions import log_improvement
from pyro_causal.acquisition.maximiser import maximise
from pyro_causal.acquisition.space import ActionSpace
from pyro_causal.gp.transforms import TargetScale
from pyro_causal.mechanisms.encoding import ContextSpace
from pyro_causal.methods import Ensemble

MIXED = ActionSpace(
    {"r": pc.Real(0.1, 1e3, log=True), "i": pc.Integer(-2, 2), "c": pc.Categorical(["a", 7, "b"])}
)


def test_the_cube_maps_onto_the_domains_and_back():
    assert MIXED.values(np.zeros(3)) == {"r": 0.1, "i": -2, "c": "a"}
    assert MIXED.values(np.ones(3)) == {"r": 1e3, "i": 2, "c": "b"}
    assert MIXED.values(np.full(3, 0.5)) == {"r": pytest.approx(10), "i": 0, "c": 7}
    points = MIXED.snap(np.random.default_rng(0).uniform(-0.2, 1.2, (200, 3)))
    assert MIXED.points([MIXED.values(point) for point in points]) == pytest.approx(points)
    assert MIXED.features(np.full((1, 3), 0.5)).tolist() == [[0.5, 0.5, 0, 1, 0]]


@pytest.mark.parametrize(("scale", "shift"), [(1e-12, 0), (1, 1e6), (1e300, 0)])
def test_contexts_need_no_range(scale, shift):
    values = np.random.default_rng(0).normal(size=30)

    def encode(numbers):
        rows = [{"c": number} for number in numbers.tolist()]
        return ContextSpace(["c"], {}, rows).features(rows)

    assert encode(values * scale + shift) == pytest.approx(encode(values), abs=1e-6)


def test_one_wild_context_does_not_squeeze_the_others():
    rows = [{"c": value} for value in [*np.linspace(0, 1, 40).tolist(), 1e9]]
    assert np.ptp(ContextSpace(["c"], {}, rows).features(rows[:-1])) > 0.8


def test_text_and_vectors_as_contexts():
    rows = [{"site": "n", "v": (0.0, 1.0)}, {"site": "s", "v": (2.0, 1.0)}]
    space = ContextSpace(["site", "v"], {}, rows)
    stranger = {"site": "w", "v": (1.0, 1.0)}
    assert space.features([*rows, stranger])[:, :2].tolist() == [[1, 0], [0, 1], [0, 0]]
    assert space.features([stranger])[0, 2:].tolist() == [0.5, 0.5]
    assert space.has_room_for(rows[0])
    assert not space.has_room_for(stranger)


def test_the_power_transform_is_yeo_johnsons_and_can_be_undone():
    rewards = np.random.default_rng(0).gamma(4.0, size=200)
    scale = TargetScale(rewards, rewards.std(), power=True)
    expected, exponent = stats.yeojohnson(stats.zscore(rewards))
    assert 0.05 < exponent < 0.8
    assert scale.encode(rewards) == pytest.approx(expected, abs=1e-5)
    assert scale.decode(scale.encode(rewards)) == pytest.approx(rewards)


@pytest.mark.parametrize("margin", [0.0, -0.7, -3.0, -12.0])
def test_expected_improvement_agrees_with_quadrature(margin):
    expected = integrate.quad(lambda y: y * stats.norm.pdf(y, 2 * margin, 2), 0, 20, epsabs=0)[0]
    assert log_improvement(np.array(margin), np.array(2.0)) == pytest.approx(np.log(expected))


def test_the_ensemble_draws_from_the_pareto_front_alone():
    mean, sd = np.array([1.0, 0.0, 0.8, -1.0, 0.7]), np.array([0.01, 2.0, 0.5, 0.1, 0.4])
    rng = np.random.default_rng(0)
    assert {int(Ensemble()(mean, sd, rng).argmax()) for _ in range(100)} == {0, 1, 2}


@pytest.mark.parametrize("size", [1, 3, 12])
def test_the_maximiser_finds_inner_optima_and_bounds_for_each_context(size):
    space = ActionSpace({f"x{i}": pc.Real(0, 1) for i in range(size)})
    peaks = np.random.default_rng(0).uniform(-0.2, 1.2, (6, 1, size))
    best, _ = maximise(
        lambda points: -((points - peaks) ** 2).sum(-1), space, np.empty((6, 0, size)), rounds=8
    )
    assert best == pytest.approx(peaks[:, 0].clip(0, 1), abs=0.01)
    assert (best[peaks[:, 0] > 1.05] == 1).all()
