import numpy as np
import pytest
import torch
from pyro.contrib.gp.models import SparseGPRegression

from pyro_causal.gp.covariance import covariance_of
from pyro_causal.gp.kernels import default_kernel
from pyro_causal.gp.numerics import isolated
from pyro_causal.gp.regression import Regression
from pyro_causal.gp.sparse import SparseRegression

RNG = np.random.default_rng(0)
X, NEW = RNG.random((900, 2)), RNG.random((20, 2))
Y = np.sin(5 * X[:, 0]) * X[:, 1] + 0.3 * RNG.normal(size=900)


@pytest.fixture(autouse=True)
def apart_from_the_parameter_store():
    with isolated():
        yield


def regression(kind, count):
    return kind(X[:count], Y[:count], covariance_of(lambda: default_kernel(2), 2), 0.09)


def test_an_extended_sparse_posterior_is_pyros():
    sparse = regression(SparseRegression, 600)
    for index in range(600, 900):
        sparse.extend(X[index : index + 1], Y[index])
    assert len(sparse.support) < 200
    mean, variance = (
        part.detach() for part in SparseGPRegression.forward(sparse, torch.tensor(NEW))
    )
    assert sparse.predict(NEW) == pytest.approx(np.column_stack([mean, variance.sqrt()]), abs=1e-6)


def test_it_is_close_to_the_exact_one():
    sparse, exact = regression(SparseRegression, 900), regression(Regression, 900)
    assert sparse.predict(NEW, NEW[:3]) == pytest.approx(exact.predict(NEW, NEW[:3]), abs=0.01)
    assert sparse.held_out() == pytest.approx(exact.held_out(), abs=0.02)
    assert sparse.information_gain() == pytest.approx(exact.information_gain(), rel=0.03)


def test_a_point_far_from_the_inducing_ones_is_learned_from():
    sparse, exact, far = regression(SparseRegression, 300), regression(Regression, 300), NEW[:1] + 2
    for model in (sparse, exact):
        model.extend(far, 5.0), model.extend(far + 0.01, 4.0)
    assert sparse.predict(far) == pytest.approx(exact.predict(far), abs=0.01)


def test_a_rough_region_does_not_use_up_the_inducing_points():
    # Half the points are all but unrelated to each other, and half lie on a smooth curve.
    inputs = np.concatenate([RNG.uniform(2, 2000, 1500), RNG.random(1500)])[:, None]
    y = np.where(inputs[:, 0] < 1, np.sin(9 * inputs[:, 0]), RNG.normal(size=3000))
    sparse = SparseRegression(inputs, y, covariance_of(lambda: default_kernel(1), 1), 0.01)
    grid = np.linspace(0, 1, 11)
    assert sparse.mean(grid[:, None]) == pytest.approx(np.sin(9 * grid), abs=0.15)
