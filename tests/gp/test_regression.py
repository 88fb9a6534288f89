import numpy as np
import pyro
import pytest
import torch
from pyro.contrib import gp
from scipy import stats

from pyro_causal.gp.covariance import Covariance, CurvedCovariance, covariance_of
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


def by_pyro(model, points, **options):
    """What the parent class predicts, without the cached factor."""
    found = gp.models.GPRegression.forward(model, torch.tensor(points), **options)
    return [part.detach().numpy() for part in found]


def data(n, seed=0, noise=0.1):
    rng = np.random.default_rng(seed)
    X = rng.random((n, 2))
    return X, np.sin(5 * X[:, 0]) + noise * rng.normal(size=n)


@each_kernel
def test_an_extended_posterior_is_pyros(make, precision):
    X, y = data(40)
    regression = fit(X[:25], y[:25], prepared(make)).gp
    for i in range(25, 40):
        expected = regression.predict(X[i : i + 1])[0]
        assert regression.extend(X[i : i + 1], y[i]) == pytest.approx(expected, abs=1e-7)
    points, weights = data(7, seed=1)
    mean, covariance = by_pyro(regression, points, full_cov=True)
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
    model = Regression(X, y, covariance, np.exp(point[-1]))
    likelihood = pyro.poutine.trace(model.model).get_trace().log_prob_sum().item()
    prior = loss.penalty(point)[0]
    assert value == pytest.approx(prior - likelihood - 7.5 * np.log(2 * np.pi), abs=1e-6)
    steps = 1e-5 * np.eye(len(point))
    differences = [(loss(point + step)[0] - loss(point - step)[0]) / 2e-5 for step in steps]
    assert gradient == pytest.approx(differences, abs=1e-4)


@pytest.mark.parametrize("make", [default_kernel, Trended])
def test_the_built_in_kernels_take_the_fast_path(make):
    assert type(prepared(make)) is not Covariance


def test_a_mechanisms_kernel_and_its_gradient_are_pyros():
    (X, y), covariance = data(15), CurvedCovariance(2)
    loss = Loss(X, y, covariance)
    point = loss.start + np.random.default_rng(0).normal(0, 2, len(loss.start))
    steps = 1e-5 * np.eye(len(point))
    differences = [(loss(point + step)[0] - loss(point - step)[0]) / 2e-5 for step in steps]
    assert loss(point)[1] == pytest.approx(differences, rel=1e-4, abs=1e-4)
    model, points = Regression(X, y, covariance, 0.1, np.linspace(1, 3, 15)), data(5, seed=1)[0]
    mean, variance = by_pyro(model, points)
    assert model.predict(points) == pytest.approx(np.column_stack([mean, variance**0.5]), abs=1e-6)


def test_calling_a_model_follows_changes_to_its_kernel_and_gives_gradients():
    model, points = fit(*data(20), prepared(default_kernel)).gp.detached(), data(4, seed=1)[0]
    before = model(torch.tensor(points), noiseless=False)
    assert np.array(before) == pytest.approx(np.array(by_pyro(model, points, noiseless=False)))
    inputs = torch.tensor(points, requires_grad=True)
    with torch.enable_grad():
        model(inputs)[0].sum().backward()
    slopes = (model.mean(points + np.array([1e-6, 0])) - model.mean(points)) / 1e-6
    assert inputs.grad[:, 0].numpy() == pytest.approx(slopes, abs=1e-3)
    model.noise = torch.tensor(5.0, dtype=torch.float64)
    assert (model(torch.tensor(points))[1] > before[1]).all()


def test_a_kernel_made_late_has_the_fitted_parameters_and_belongs_to_one_copy():
    model, points = fit(*data(20), prepared(default_kernel)).gp, data(4, seed=1)[0]
    twin, fitted = model.frozen(), model.mean(points)
    assert by_pyro(twin, points)[0] == pytest.approx(fitted, abs=1e-6)
    twin.kernel.kern0.lengthscale = torch.full((2,), 0.01, dtype=torch.float64)
    assert twin(torch.tensor(points))[0].numpy() != pytest.approx(fitted, abs=0.1)
    assert by_pyro(model, points)[0] == pytest.approx(fitted, abs=1e-6)


def test_a_trend_carries_a_quadratic_beyond_the_data_and_levels_off_far_outside():
    def bowl(X):
        return 10 * (X[:, 0] - X[:, 1]) ** 2

    X, corners = 0.3 + 0.4 * data(30)[0], np.array([[0.0, 1], [1, 0], [1, 1]])
    regression = fit(X, bowl(X), prepared(Trended)).gp
    assert regression.mean(corners) == pytest.approx(bowl(corners), abs=0.1)
    far = np.array([[1e3, 0.5], [1e6, 0.5]])
    assert regression.mean(far) == pytest.approx([10, 10], abs=0.2)
    expected = by_pyro(regression, far)[0]
    assert regression.mean(far) == pytest.approx(expected, abs=1e-4)


def test_pending_points_shrink_the_deviation_as_observed_ones_do():
    X, y = data(20)
    regression = fit(X[:15], y[:15], prepared(default_kernel)).gp
    points = data(5, seed=1)[0]
    awaiting = regression.predict(points, pending=X[15:])
    assert awaiting[:, 0] == pytest.approx(regression.mean(points))
    for i in range(15, 20):
        regression.extend(X[i : i + 1], y[i])
    assert awaiting[:, 1] == pytest.approx(regression.predict(points)[:, 1])


def test_fitting_finds_the_noise_and_the_input_that_matters():
    regression = fit(*data(200, noise=0.2), prepared(default_kernel)).gp
    relevant, irrelevant = regression.kernel.kern0.lengthscale.tolist()
    assert regression.noise_variance**0.5 == pytest.approx(0.2, rel=0.15)
    assert irrelevant > 5 * relevant


def test_warping_fits_a_function_that_is_rough_at_one_end():
    X, points = np.split(np.random.default_rng(0).random((240, 1)), [40])
    errors = {}
    for name in ("default", "warped"):
        regression = fit(X, np.sin(25 * X[:, 0] ** 3), prepared(KERNELS[name], 1)).gp
        errors[name] = np.abs(regression.mean(points) - np.sin(25 * points[:, 0] ** 3)).mean()
    assert errors["warped"] < errors["default"] / 2


def test_a_search_that_fails_everywhere_falls_back_to_the_priors():
    class Indefinite(gp.kernels.RBF):
        def forward(self, X, Z=None, diag=False):
            return super().forward(X, Z, diag) - 0.2 * (
                0 if diag else torch.cdist(X, X if Z is None else Z) == 0
            )

    X, y = data(30)
    regression = fit(X, y, prepared(Indefinite)).gp
    assert regression.noise_variance > 0.2
    assert stats.pearsonr(regression.mean(X + 1e-3), y).statistic > 0.5
