import numpy as np
import pyro
import pytest
import torch
from pyro.contrib import gp
from scipy import stats

from pyro_causal.gp.covariance import Covariance, covariance_of
from pyro_causal.gp.fitting import Loss, fit
from pyro_causal.gp.kernels import KumaraswamyWarping, Trended, default_kernel
from pyro_causal.gp.numerics import isolated
from pyro_causal.gp.regression import Regression

KERNELS = {
    "default": default_kernel,
    "trended": Trended,
    "rbf": lambda d: gp.kernels.RBF(d, lengthscale=torch.full((d,), 0.4)),
    "matern": lambda d: gp.kernels.Matern52(d, lengthscale=torch.full((d,), 0.4)),
    "one length scale": gp.kernels.Matern32,
    "sum": lambda d: gp.kernels.Sum(gp.kernels.RBF(d), gp.kernels.Linear(d)),
    "warped": lambda d: KumaraswamyWarping(default_kernel(d)),
}
each_kernel = pytest.mark.parametrize("make", KERNELS.values(), ids=list(KERNELS))


@pytest.fixture(autouse=True)
def _isolated():
    with isolated():
        yield


def prepared(make, inputs=2):
    return covariance_of(lambda: make(inputs), inputs)


def data(n, seed=0, noise=0.1):
    rng = np.random.default_rng(seed)
    X = rng.random((n, 2))
    return X, np.sin(5 * X[:, 0]) + noise * rng.normal(size=n)


@each_kernel
def test_an_extended_posterior_is_pyros(make, precision):
    X, y = data(40)
    regression, _, _ = fit(X[:25], y[:25], prepared(make), None)
    for i in range(25, 40):
        expected = regression.predict(X[i : i + 1])[0]
        assert regression.extend(X[i : i + 1], y[i]) == pytest.approx(expected, abs=1e-7)
    points, weights = data(7, seed=1)
    mean, covariance = (
        t.numpy() for t in regression.to_pyro()(torch.tensor(points), full_cov=True)
    )
    assert regression.mean(points) == pytest.approx(mean, abs=1e-6)
    expected = np.column_stack([mean, covariance.diagonal() ** 0.5])
    assert regression.predict(points) == pytest.approx(expected, abs=1e-6)
    assert regression.variance_of_sum(points, weights) == pytest.approx(
        weights @ covariance @ weights, abs=1e-6
    )
    assert not pyro.get_param_store().keys()


@each_kernel
def test_the_loss_is_pyros_likelihood_and_its_gradient_is_right(make):
    X, y = data(15)
    covariance = prepared(make)
    loss = Loss(X, y, covariance)
    point = loss.start + np.random.default_rng(0).normal(0, 0.3, len(loss.start))
    value, gradient = loss(point)
    model = Regression(X, y, covariance, np.exp(point[-1])).to_pyro()
    likelihood = pyro.poutine.trace(model.model).get_trace().log_prob_sum().item()
    prior = loss.penalty(point)[0]
    assert value == pytest.approx(prior - likelihood - 7.5 * np.log(2 * np.pi), abs=1e-6)
    steps = 1e-5 * np.eye(len(point))
    differences = [(loss(point + step)[0] - loss(point - step)[0]) / 2e-5 for step in steps]
    assert gradient == pytest.approx(differences, abs=1e-4)


@pytest.mark.parametrize("make", [default_kernel, Trended])
def test_the_built_in_kernels_take_the_fast_path(make):
    assert type(prepared(make)) is not Covariance


def test_a_trend_carries_a_quadratic_beyond_the_data_and_levels_off_far_outside():
    def bowl(X):
        return 10 * (X[:, 0] - X[:, 1]) ** 2

    X, corners = 0.3 + 0.4 * data(30)[0], np.array([[0.0, 1], [1, 0], [1, 1]])
    regression = fit(X, bowl(X), prepared(Trended), None).regression
    assert regression.mean(corners) == pytest.approx(bowl(corners), abs=0.1)
    far = np.array([[1e3, 0.5], [1e6, 0.5]])
    assert regression.mean(far) == pytest.approx([10, 10], abs=0.2)
    expected = regression.to_pyro()(torch.tensor(far))[0].numpy()
    assert regression.mean(far) == pytest.approx(expected, abs=1e-4)


def test_pending_points_shrink_the_deviation_as_observed_ones_do():
    X, y = data(20)
    regression, _, _ = fit(X[:15], y[:15], prepared(default_kernel), None)
    points = data(5, seed=1)[0]
    awaiting = regression.predict(points, pending=X[15:])
    assert awaiting[:, 0] == pytest.approx(regression.mean(points))
    for i in range(15, 20):
        regression.extend(X[i : i + 1], y[i])
    assert awaiting[:, 1] == pytest.approx(regression.predict(points)[:, 1])


def test_fitting_finds_the_noise_and_the_input_that_matters():
    regression, _, _ = fit(*data(200, noise=0.2), prepared(default_kernel), None)
    relevant, irrelevant = regression.to_pyro().kernel.kern0.lengthscale.tolist()
    assert regression.noise**0.5 == pytest.approx(0.2, rel=0.15)
    assert irrelevant > 5 * relevant


def test_warping_fits_a_function_that_is_rough_at_one_end():
    X, points = np.split(np.random.default_rng(0).random((240, 1)), [40])
    errors = {}
    for name in ("default", "warped"):
        regression, _, _ = fit(X, np.sin(25 * X[:, 0] ** 3), prepared(KERNELS[name], 1), None)
        errors[name] = np.abs(regression.mean(points) - np.sin(25 * points[:, 0] ** 3)).mean()
    assert errors["warped"] < errors["default"] / 2


def test_a_search_that_fails_everywhere_falls_back_to_the_priors():
    class Indefinite(gp.kernels.RBF):
        def forward(self, X, Z=None, diag=False):
            return super().forward(X, Z, diag) - 0.2 * (
                0 if diag else torch.cdist(X, X if Z is None else Z) == 0
            )

    X, y = data(30)
    regression, _, _ = fit(X, y, prepared(Indefinite), None)
    assert regression.noise > 0.2
    assert stats.pearsonr(regression.mean(X + 1e-3), y).statistic > 0.5
