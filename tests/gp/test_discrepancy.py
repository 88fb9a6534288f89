import numpy as np
import pytest
from scipy import stats

from pyro_causal.gp.covariance import covariance_of
from pyro_causal.gp.discrepancy import Discrepant, fit_with_sources
from pyro_causal.gp.fitting import Loss, fit
from pyro_causal.gp.kernels import default_kernel

SOURCES = np.repeat([0, 1], 20)
GRID = np.linspace(0, 1, 50)[:, None]


def base():
    return covariance_of(lambda: default_kernel(1), 1)


def wave(X):
    return np.sin(7 * X[:, 0])


def data(own, of_sources=wave):
    rng = np.random.default_rng(0)
    theirs, ours = rng.random((len(SOURCES), 1)), np.linspace(0.1, 0.9, own)[:, None]
    y = np.append(of_sources(theirs) + 2 * SOURCES - 1, wave(ours))
    return np.vstack([theirs, ours]), y + 0.05 * rng.normal(size=len(y))


def joint_covariance(X, kernel, tuning):
    """Written out entry by entry."""
    share, further, noise = np.exp(tuning[-3:])
    matrix = kernel.between(X, X)
    for i, j in np.argwhere(SOURCES[:, None] == SOURCES):
        matrix[i, j] += share * matrix[i, j] + 2 + further * (i == j)
    return matrix + kernel.level + noise * np.eye(len(X))


def test_the_loss_is_the_joint_likelihood_and_its_gradient_is_right():
    (X, y), kernel = data(5), base()
    loss = Loss(X, y, Discrepant(kernel, SOURCES))
    point = loss.start + np.random.default_rng(0).normal(0, 0.3, len(loss.start))
    value, gradient = loss(point)
    likelihood = stats.multivariate_normal(cov=joint_covariance(X, kernel, point)).logpdf(y)
    constant = len(y) / 2 * np.log(2 * np.pi)
    assert value == pytest.approx(loss.penalty(point)[0] - likelihood - constant)
    steps = 1e-5 * np.eye(len(point))
    differences = [(loss(point + step)[0] - loss(point - step)[0]) / 2e-5 for step in steps]
    assert gradient == pytest.approx(differences, abs=1e-4)


def test_the_extended_posterior_is_that_of_the_joint_normal():
    (X, y), kernel = data(5), base()
    regression, tuning, _ = fit_with_sources(X[:-1], y[:-1], kernel, None, SOURCES)
    regression.extend(X[-1:], y[-1])
    cross = kernel.between(GRID, X) + kernel.level
    gains = np.linalg.solve(joint_covariance(X, kernel, tuning), cross.T).T
    variance = kernel.diagonal(GRID) + kernel.level - (gains * cross).sum(1)
    assert regression.predict(GRID) == pytest.approx(np.column_stack([gains @ y, variance**0.5]))


def errors(X, y):
    alone = fit(X[len(SOURCES) :], y[len(SOURCES) :], base(), None)
    helped = fit_with_sources(X, y, base(), None, SOURCES)
    return [np.abs(f.regression.mean(GRID) - wave(GRID)).mean() for f in (alone, helped)]


def test_sources_that_differ_by_an_offset_help():
    alone, helped = errors(*data(2))
    assert helped < 0.1 < alone / 4


def test_opposite_sources_are_overruled():
    assert errors(*data(10, lambda X: -wave(X)))[1] < 0.15
