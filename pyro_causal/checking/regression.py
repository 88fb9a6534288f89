"""The small Gaussian process that takes the given variables out of another one."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from threadpoolctl import ThreadpoolController

_FITTING_STEPS = 12
# The plane is all but free, so that no shrinkage leaves a trend in the residuals.
_PLANE = 10.0
# Logarithms of a length, the signal's variance and the noise's: a prior's mean and deviation,
# and bounds. No input may be switched off, or its effect would be blamed on its correlates.
_LENGTH, _SIGNAL, _NOISE = (1.0, 1.0, -2.0, 2.3), (0.0, 1.5, -3.0, 3.0), (-1.5, 3.0, -7.0, 0.5)
_NEIGHBOURS, _QUIETEST = 16, 0.05
# A smaller residual is more likely the curve's error than noise.
_LEAST_NOISE = 0.003


@dataclass(frozen=True, eq=False)
class Fit:
    """A regression of standardised outputs on some rows.

    Attributes:
        precision: The inverse of the rows' covariance, signal and noise together.
        noise: Each row's variance, from its neighbours' residuals.
        own_noise: The same from its own residual, with a column for each output.
    """

    precision: np.ndarray
    noise: np.ndarray
    own_noise: np.ndarray


class Regression:
    """A Matérn kernel and a plane, with noise that varies from place to place.

    Each of `inputs` holds the columns of one variable. The first `fitted` rows choose the lengths.
    """

    def __init__(self, inputs: Sequence[np.ndarray], outputs: np.ndarray, fitted: int) -> None:
        self._outputs = outputs
        self._inputs = np.hstack([np.zeros((len(outputs), 0)), *inputs])
        self._lengths, self._signal, self._noise = np.ones(0), 0.0, 1.0
        if inputs:
            firsts = [block[:fitted] for block in inputs]
            *lengths, self._signal, self._noise = _most_probable(firsts, outputs[:fitted])
            self._lengths = np.repeat(lengths, [block.shape[1] for block in inputs])
        self._scaled = self._inputs / self._lengths

    def on(self, rows: slice) -> Fit:
        inputs, outputs = self._inputs[rows], self._outputs[rows]
        distances = cdist(self._scaled[rows], self._scaled[rows], "sqeuclidean")
        kernel = self._signal * matern(distances)[0] + _plane(inputs, inputs)
        noise = np.full(len(outputs), self._noise)
        precision, _ = _inverse(kernel, noise)
        if inputs.size:
            local = _local_mean(distances, _surprises(precision, outputs).mean(axis=1))
            noise = _rescaled(noise, np.diag(precision), local.clip(_QUIETEST)).clip(_LEAST_NOISE)
            precision, _ = _inverse(kernel, noise)
        surprises = _surprises(precision, outputs)
        own = _rescaled(noise[:, None], np.diag(precision)[:, None], surprises)
        return Fit(precision, noise, own)

    def at(self, inputs: Sequence[np.ndarray]) -> np.ndarray:
        """The mean outputs at other inputs."""
        others = np.hstack(inputs)
        distances = cdist(others / self._lengths, self._scaled, "sqeuclidean")
        kernel = self._signal * matern(distances)[0] + _plane(others, self._inputs)
        return np.asarray(kernel @ (self.on(slice(None)).precision @ self._outputs))


def one_thread() -> AbstractContextManager[Any]:
    """One thread always sums in one order, so that a reloaded study finds the same."""
    return _thread_pools().limit(limits=1, user_api="blas")


_thread_pools = cache(ThreadpoolController)


def _most_probable(inputs: Sequence[np.ndarray], outputs: np.ndarray) -> np.ndarray:
    """Each input's length, then the variances of the signal and of the noise."""
    squares = np.array([cdist(block, block, "sqeuclidean").ravel() for block in inputs])
    columns, (count, width) = np.hstack(inputs), outputs.shape
    plane = _plane(columns, columns)
    centres, deviations, lows, highs = np.array([*[_LENGTH] * len(inputs), _SIGNAL, _NOISE]).T

    def loss(logs: np.ndarray) -> tuple[float, np.ndarray]:
        rates, (signal, noise) = np.exp(-2 * logs[:-2]), np.exp(logs[-2:])
        shape, decay = matern((rates @ squares).reshape(count, count))
        precision, log_determinant = _inverse(signal * shape + plane, np.full(count, noise))
        weights = precision @ outputs
        slope = (width * precision - weights @ weights.T) / 2
        of_lengths = 3 * signal * rates * (squares @ (slope * decay).ravel())
        gradient = np.array([*of_lengths, signal * np.vdot(slope, shape), noise * np.trace(slope)])
        offsets = (logs - centres) / deviations
        value = (np.vdot(weights, outputs) + width * log_determinant + offsets @ offsets) / 2
        return value, gradient + offsets / deviations

    options = {"maxfun": _FITTING_STEPS, "ftol": 1e-3}
    bounds = list(zip(lows, highs, strict=True))
    found = minimize(loss, centres, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return np.asarray(np.exp(found.x))


def matern(squared_distances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The kernel of order 3/2, which expects kinks, and its exponential factor."""
    reach = np.sqrt(3 * squared_distances)
    decay = np.exp(-reach)
    return (1 + reach) * decay, decay


def _plane(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.asarray(_PLANE * (1 + first @ second.T))


def _inverse(kernel: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, float]:
    """Of the kernel with the noise on its diagonal, and that matrix's log determinant."""
    covariance = kernel.copy()
    covariance.flat[:: len(noise) + 1] += noise
    factor, _ = lapack.dpotrf(covariance.T, lower=True, overwrite_a=True)
    log_determinant = 2 * float(np.log(np.diag(factor)).sum())
    lower, _ = lapack.dpotri(factor, lower=True, overwrite_c=True)
    inverse = lower + lower.T
    inverse.flat[:: len(noise) + 1] /= 2
    return inverse, log_determinant


def _surprises(precision: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """The squared leave-one-out residuals, over the variances that the model expects of them."""
    return np.asarray((precision @ outputs) ** 2 / np.diag(precision)[:, None])


def _local_mean(distances: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Over each row's nearest others, with all that tie."""
    rank = min(_NEIGHBOURS, len(values) - 1)
    near = distances <= np.partition(distances, rank, axis=1)[:, [rank]]
    np.fill_diagonal(near, False)
    return np.asarray((near @ values + 0.5) / (near.sum(axis=1) + 0.5))


def _rescaled(noise: np.ndarray, precision: np.ndarray, surprise: np.ndarray) -> np.ndarray:
    """Residuals that are too large count as noise in full, even where the curve is to blame."""
    return np.where(surprise < 1, noise * surprise, noise + (surprise - 1) / precision)
