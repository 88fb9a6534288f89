"""What a model gets wrong: a Gaussian process of its residuals (Kennedy and O'Hagan, 2001)."""

import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, softmax

from pyro_causal.graph.scope import Scope

# As shares of the outcomes' spread: the size of the error, and noise that the model leaves out.
_SIZES, _EXTRA_NOISES = (0.03, 0.1, 0.3, 1.0, 3.0), (0.03, 0.1, 0.3, 1.0)
_LENGTHSCALES = (0.2, 0.5, 1.2)
# Multiples of the noise variance that the model states.
_NOISE_FACTORS = (0.01, 0.1, 0.4, 2.5)
_LEAST_NOISE, _SLIGHT = 1e-3, 0.1
# Against each other hypothesis, that there is no error, and that the noise is as stated.
_LOG_ODDS_FOR_NO_ERROR, _LOG_ODDS_FOR_THE_NOISE = 5.0, 3.0
_LEAST_WEIGHT = 0.01


class Residuals(NamedTuple):
    """Those of one scope's trials, with the noise that the model states and that was told."""

    inputs: np.ndarray
    errors: np.ndarray
    stated: np.ndarray
    known: np.ndarray


class _Hypothesis(NamedTuple):
    size: float
    lengthscale: float
    noise_factor: float
    extra_noise: float


class Discrepancy:
    """Each scope has its own curve. All share a hypothesis, of which a grid is weighed.

    Attributes:
        evidence: The log marginal likelihood of the residuals.
    """

    def __init__(self, residuals: Mapping[Scope, Residuals], spread: float) -> None:
        self._residuals, self._spread = residuals, spread
        shapes = [(0.0, 1.0), *itertools.product(_SIZES, _LENGTHSCALES)]
        noises = [
            (1.0, 0.0),
            *((f, 0.0) for f in _NOISE_FACTORS),
            *((1.0, e) for e in _EXTRA_NOISES),
        ]
        grid = [_Hypothesis(*shape, *noise) for shape in shapes for noise in noises]
        # A model that states no noise has not been contradicted by some.
        is_silent = not any(own.stated.any() for own in residuals.values())
        priors = np.array(
            [
                _LOG_ODDS_FOR_NO_ERROR * (not h.size)
                + _LOG_ODDS_FOR_THE_NOISE * (h[2:] == noises[0] and not is_silent)
                for h in grid
            ]
        )
        fits = np.array([sum(self._log_density(h, s) for s in residuals) for h in grid])
        self.evidence, weights = (
            float(logsumexp(priors + fits) - logsumexp(priors)),
            softmax(priors + fits),
        )
        order = np.argsort(-weights, kind="stable")
        kept = order[weights[order] >= min(_LEAST_WEIGHT, weights.max())]
        self._likely, self._weights = [grid[i] for i in kept], weights[kept] / weights[kept].sum()
        self._most_noise = 0.3 if is_silent else 0.03

    @property
    def is_slight(self) -> bool:
        """Whether the model is right, as far as the trials show."""
        return bool(self._weights @ [*map(self._is_slight, self._likely)] > 0.1)

    def predict(self, scope: Scope, inputs: np.ndarray, is_fine: bool) -> np.ndarray:
        """Its mean and variance, (2, inputs). Unless it `is_fine`, by the likeliest hypothesis."""
        weights = self._weights if is_fine else np.ones(1)
        each = [self._predict(h, scope, inputs) for h in self._likely[: len(weights)]]
        means, variances = np.stack(each, axis=1)
        mean = weights @ means
        return np.array([mean, weights @ (variances + (means - mean) ** 2)])

    def _is_slight(self, hypothesis: _Hypothesis) -> bool:
        stated = np.concatenate([own.stated for own in self._residuals.values()] or [np.zeros(1)])
        most = max(self._most_noise, math.sqrt(2 * stated.mean()) / self._spread)
        return hypothesis.size < _SLIGHT and hypothesis.extra_noise <= most

    def _kernel(self, h: _Hypothesis, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        squares = cdist(first, second, "sqeuclidean") / first.shape[1] / h.lengthscale**2
        return np.asarray((h.size * self._spread) ** 2 * (1 + np.exp(-0.5 * squares)) / 2)

    def _root(self, h: _Hypothesis, own: Residuals) -> np.ndarray:
        extra = (h.extra_noise**2 + _LEAST_NOISE**2) * self._spread**2
        noise = np.diag(h.noise_factor * own.stated + own.known + extra)
        return np.linalg.cholesky(self._kernel(h, own.inputs, own.inputs) + noise)

    def _log_density(self, h: _Hypothesis, scope: Scope) -> float:
        root = self._root(h, own := self._residuals[scope])
        scores = solve_triangular(root, own.errors, lower=True, check_finite=False)
        return float(-0.5 * scores @ scores - np.log(root.diagonal()).sum())

    def _predict(self, h: _Hypothesis, scope: Scope, inputs: np.ndarray) -> np.ndarray:
        variances = np.full(len(inputs), (h.size * self._spread) ** 2)
        if not h.size or (own := self._residuals.get(scope)) is None:
            return np.array([0 * variances, variances])
        columns = np.column_stack([own.errors, self._kernel(h, own.inputs, inputs)])
        solved = solve_triangular(self._root(h, own), columns, lower=True, check_finite=False)
        return np.array(
            [solved[:, 0] @ solved[:, 1:], (variances - (solved[:, 1:] ** 2).sum(0)).clip(0)]
        )
