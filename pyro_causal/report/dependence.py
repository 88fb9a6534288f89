"""A test of conditional independence that assumes no linearity.

It is Shah and Peters' generalised covariance measure: take out of both variables what a kernel
regression on the given ones explains, and see whether the remainders go together.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtr

_LENGTHS, _RIDGES = (0.5, 1.2, 3.0), 10.0 ** np.arange(-5, 3)
_MOST_LABELS = 8
# Where less variance than this remains, the remainder is mostly the regression's own error.
_LEAST_REMAINDER = 0.02

Column = Sequence[Any]


def p_values(effect: Column, others: Sequence[Column], given: Sequence[Column]) -> list[float]:
    """For each of `others`, that of its being independent of `effect` once `given` are known."""
    blocks = [_features(effect, 1), *(_features(column, 2) for column in others)]
    remainders = np.hstack(blocks)
    if given:
        remainders = _remainders(np.hstack([_features(column, 1) for column in given]), remainders)
    own, *rest = np.split(remainders, np.cumsum([b.shape[1] for b in blocks])[:-1], axis=1)
    return [_p_value(own, other) for other in rest]


def has_few_labels(column: Column) -> bool:
    """Whether a column of text can be given in full, with no rare label lumped in with others."""
    return not isinstance(column[0], str) or len(set(column)) <= _MOST_LABELS


def _features(column: Column, degree: int) -> np.ndarray:
    """Standardised labels, or powers. The square catches a dependence that rises and falls."""
    if isinstance(column[0], str):
        labels = [label for label, _ in Counter(column).most_common(_MOST_LABELS)]
        return _standardised(np.array([[v == label for label in labels] for v in column], float))
    values = _standardised(np.array(column, dtype=float)[:, None])
    return _standardised(values ** np.arange(1, degree + 1))


def _standardised(table: np.ndarray) -> np.ndarray:
    table = table / np.abs(table).max(0).clip(1e-300)
    spread = table.std(0)
    return np.asarray((table - table.mean(0)) / np.where(spread > 1e-12, spread, np.inf))


def _remainders(inputs: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """Each output's leave-one-out errors, by the kernel ridge regression that predicts it best."""
    best, lowest = outputs, np.full(outputs.shape[1], np.inf)
    distances = cdist(inputs, inputs, "sqeuclidean") / max(1, inputs.shape[1])
    for length in _LENGTHS:
        # The linear part is all but free, so that no shrinkage leaves a trend in the remainders.
        kernel = np.exp(-distances / (2 * length**2)) + 1e4 * (1 + inputs @ inputs.T)
        values, vectors = np.linalg.eigh(kernel)
        rotated = vectors.T @ outputs
        for ridge in _RIDGES:
            inverse = 1 / (values.clip(0) + ridge)
            errors = vectors @ (inverse[:, None] * rotated) / (vectors**2 @ inverse)[:, None]
            loss = np.mean(errors**2, axis=0)
            best, lowest = np.where(loss < lowest, errors, best), np.minimum(loss, lowest)
    return best


def _p_value(first: np.ndarray, second: np.ndarray) -> float:
    first, second = (r[:, np.mean(r**2, axis=0) > _LEAST_REMAINDER] for r in (first, second))
    if not first.size or not second.size:
        return 1.0
    # Normalised by their own squares, the sums keep their level under uneven noise and outliers.
    scores = np.abs(first.T @ second) / np.sqrt((first**2).T @ second**2).clip(1e-300)
    return min(1.0, float(2 * ndtr(-scores.max()) * scores.size))
