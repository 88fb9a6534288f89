"""The kernel over sets, and the search over sets."""

import itertools

import numpy as np
import pytest
import torch
from pyro.contrib.gp import kernels
from scipy.optimize import check_grad
from scipy.stats import norm

import pyro_causal as pc
from pyro_causal.acquisition.functions import log_improvement
from pyro_causal.acquisition.set_maximiser import Interventions, best_setting
from pyro_causal.acquisition.space import ActionSpace
from pyro_causal.gp.fitting import Loss
from pyro_causal.gp.numerics import isolated
from pyro_causal.gp.regression import Regression
from pyro_causal.gp.set_covariance import Base, Columns, SetCovariance, Term

COLUMNS = Columns(slice(1, 3), [slice(3, 4), slice(4, 5)], {"J": slice(5, 8)})


def points(count, seed=0):
    rng = np.random.default_rng(seed)
    number = rng.integers(4, size=count)
    masks = np.column_stack([number % 2, number // 2])
    rest = [
        masks * rng.random((count, 2)),
        rng.normal(size=(count, 3)),
    ]
    return np.column_stack([number, masks, *rest])


@isolated()
def test_the_kernel_is_a_sum_of_products_of_pyros():
    terms = [
        Term(Base.ALL, 2.0, "J"),
        Term(Base.SET, 0.5),
        Term(Base.OWN, 3.0),
        Term(Base.EACH, 0.7),
    ]
    covariance, X = SetCovariance(terms, COLUMNS), points(12)
    x, same = torch.tensor(X), torch.tensor(X[:, :1] == X[:, 0])

    def matern(columns, lengthscale):
        scale = torch.tensor(lengthscale, dtype=torch.float64)
        return kernels.Matern52(len(columns), lengthscale=scale, active_dims=columns)(x)

    both = (x[:, 1] * x[:, 2])[:, None] > 0
    own = torch.where(both, matern([3, 4], 0.3 * 2**0.5), matern([3, 4], 0.3))
    each = sum(kernels.Linear(1, active_dims=[i])(x) * matern([i + 2], 0.3) for i in (1, 2))
    expected = 2 * kernels.Linear(3, active_dims=[5, 6, 7])(x) + same * (0.5 + 3 * own) + 0.7 * each
    assert covariance.between(X, X) == pytest.approx(expected.detach().numpy(), abs=1e-5)


def test_the_gradient_and_the_diagonal_of_every_base():
    terms = [Term(base, 0.5, gate) for base in Base for gate in (None, "J")]
    covariance, X = SetCovariance(terms, COLUMNS), points(15)
    assert covariance.diagonal(X) == pytest.approx(covariance.between(X, X).diagonal())
    loss = Loss(X, np.sin(X.sum(1)), covariance, np.linspace(0.1, 2, 15))
    at = loss.start + np.random.default_rng(1).normal(0, 0.3, len(loss.start))
    assert check_grad(lambda p: loss(p)[0], lambda p: loss(p)[1], at) < 1e-4


@isolated()
def test_the_information_gain_is_half_a_log_determinant():
    covariance, X = SetCovariance([Term(Base.ALL, 2.0, "J")], COLUMNS), points(30)
    multipliers = np.linspace(0.5, 2, 30)
    model = Regression(X, np.cos(np.arange(30.0)), covariance, 0.3, multipliers)
    gain = np.linalg.slogdet(np.eye(30) + covariance.between(X, X) / (0.3 * multipliers))[1] / 2
    assert model.information_gain() == pytest.approx(gain)


def test_expected_improvement_on_both_sides_of_the_incumbent():
    margin = np.array([-6.0, -1.0, 0.0, 0.5, 40.0])
    expected = 2 * (margin * norm.cdf(margin) + norm.pdf(margin))
    assert np.exp(log_improvement(margin, np.full(5, 2.0))) == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(5))
def test_the_best_of_218_sets_is_found(seed):
    rng, space = (
        np.random.default_rng(seed),
        ActionSpace({f"X{i}": pc.Real(0, 1) for i in range(8)}),
    )
    sets = np.array([m for m in itertools.product([False, True], repeat=8) if 0 < sum(m) <= 5])
    peaks, gains = rng.uniform(-0.3, 1.3, 8), rng.uniform(0.2, 1, 8)

    def score(settings):
        return ((gains - (settings.points - peaks) ** 2) * settings.masks).sum(1)

    found = best_setting(score, space, sets, Interventions.of(space, []), 6, rng)
    best = np.sort(gains - (peaks.clip(0, 1) - peaks) ** 2)[-5:].sum()
    assert score(found)[0] == pytest.approx(best, abs=2e-3)
