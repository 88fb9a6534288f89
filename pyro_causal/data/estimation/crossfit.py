"""Regressions that predict each row from the other folds, so that no row explains itself away."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import expit

from pyro_causal.data.estimation.features import levels_of
from pyro_causal.data.estimation.regression import Regression
from pyro_causal.data.table import Column

Values = Mapping[str, np.ndarray]

FOLDS = 5
_ROWS_TO_SELECT_BY, _ROWS_AT_ONCE = 10_000, 8192
# A normal prior with a deviation of about 3 on each slope of the log odds, in case of separation.
_ODDS_PENALTY = 0.1
_NEWTON_STEPS, _LONGEST_STEP, _SETTLED, _LEAST_CURVATURE = 30, 4.0, 1e-3, 1e-3


@dataclass(frozen=True, eq=False)
class Split:
    """Each row's fold and weight, and its cluster if the rows come in groups."""

    folds: np.ndarray
    weights: np.ndarray
    clusters: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        columns: Sequence[Column],
        rng: np.random.Generator,
        weights: np.ndarray,
        clusters: np.ndarray | None = None,
    ) -> "Split":
        """The folds share out the categories of `columns` evenly, those of the first above all."""
        discrete = [column for column in columns if levels_of(column) is not None]
        # A cluster that is held out whole would leave its own label without an effect.
        if clusters is not None and not any(_splits(c, clusters) for c in discrete if c.is_label):
            sizes = np.bincount(clusters).clip(1)
            means = [np.bincount(clusters, column.values) / sizes for column in discrete[:1]]
            ranks = np.lexsort([rng.random(len(sizes)), *means]).argsort()
            return cls(ranks[clusters] % FOLDS, weights, clusters)
        order = np.lexsort([rng.random(len(weights)), *(c.values for c in reversed(discrete))])
        return cls(order.argsort() % FOLDS, weights, clusters)

    def __getitem__(self, rows: np.ndarray) -> "Split":
        clusters = None if self.clusters is None else self.clusters[rows]
        return Split(self.folds[rows], self.weights[rows], clusters)


def _splits(column: Column, clusters: np.ndarray) -> bool:
    """Whether most labels of `column` occur in one cluster only."""
    labels = np.unique(np.column_stack([column.values, clusters]), axis=0)[:, 0]
    return bool(np.median(np.unique(labels, return_counts=True)[1]) == 1)


class CrossFit:
    """The mean of `targets`, (rows, outputs); or with `is_odds` the log odds of one that is 0 or 1.

    The terms are chosen once, and their coefficients are fitted without each fold.

    Attributes:
        covariance: That of the coefficients from all the rows, for unit noise.
    """

    def __init__(
        self, inputs: Sequence[Column], targets: np.ndarray, split: Split, is_odds: bool = False
    ) -> None:
        self._names = [column.name for column in inputs]
        values, weights = values_of(inputs), split.weights
        self._offset = np.zeros(1) if is_odds else targets.mean(axis=0)
        if is_odds:
            # Curves are chosen for the working response of the plane's last Newton step.
            self.regression = Regression(inputs, None)
            odds = self._newton(self.features(values, len(targets)), targets[:, 0], weights)[0]
            curvature = (expit(odds) * expit(-odds)).clip(_LEAST_CURVATURE)
            working = (odds + (targets[:, 0] - expit(odds)) / curvature)[:, None]
            self._choose(inputs, working, weights * curvature, split)
            features = self.features(values, len(targets))
            odds, coefficients = self._newton(features, targets[:, 0], weights)
            curvature, errors = expit(odds) * expit(-odds), targets - expit(odds)[:, None]
            self._fit(features, weights * curvature, weights[:, None] * errors, split, coefficients)
        else:
            self._choose(inputs, targets, weights, split)
            centred = weights[:, None] * (targets - self._offset)
            self._fit(self.features(values, len(targets)), weights, centred, split)

    def features(self, values: Values, count: int) -> np.ndarray:
        rows = {name: torch.tensor(values[name], dtype=torch.float64) for name in self._names}
        return self.regression.features(rows).numpy() if rows else np.ones((count, 1))

    def in_parts(self, values: Values, count: int) -> Iterator[tuple[slice, np.ndarray]]:
        for start in range(0, count, _ROWS_AT_ONCE):
            part = slice(start, min(start + _ROWS_AT_ONCE, count))
            yield part, self.features({n: values[n][part] for n in self._names}, part.stop - start)

    def at(self, values: Values, folds: np.ndarray) -> np.ndarray:
        """Predictions, (rows, outputs), each made without the row's fold."""
        found = np.empty((len(folds), self._coefficients.shape[-1]))
        for part, features in self.in_parts(values, len(folds)):
            found[part] = (features @ self._coefficients)[folds[part], np.arange(len(features))]
        return found + self._offset

    def _choose(
        self, inputs: Sequence[Column], targets: np.ndarray, weights: np.ndarray, split: Split
    ) -> None:
        self.regression = Regression(inputs, targets, weights, split.clusters, _ROWS_TO_SELECT_BY)

    def _penalties(self, is_odds: bool) -> np.ndarray:
        penalties = self.regression.penalties.numpy()
        return np.append(penalties[0], penalties[1:].clip(_ODDS_PENALTY)) if is_odds else penalties

    def _newton(
        self, features: np.ndarray, events: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        penalties, coefficients = self._penalties(True), np.zeros(features.shape[1])
        coefficients[0] = np.log((weights @ events + 0.5) / (weights @ (1 - events) + 0.5))
        for _ in range(_NEWTON_STEPS):
            chances = expit(features @ coefficients)
            precision = _gram(features, weights * chances * (1 - chances)) + np.diag(penalties)
            slope = features.T @ (weights * (events - chances)) - penalties * coefficients
            step = np.linalg.solve(precision, slope)
            # Newton's method overshoots where the chances are near 0 or 1.
            size = np.sqrt(np.mean((features @ step) ** 2))
            coefficients += step / max(1.0, size / _LONGEST_STEP * 2)
            if slope @ step < _SETTLED:
                break
        return features @ coefficients, coefficients

    def _fit(
        self,
        features: np.ndarray,
        curvature: np.ndarray,
        errors: np.ndarray,
        split: Split,
        start: np.ndarray | None = None,
    ) -> None:
        """One Newton step from `start` without each fold, which is exact for least squares."""
        penalties = self._penalties(start is not None)
        origin = np.zeros((len(penalties), 1)) if start is None else start[:, None]
        parts = [split.folds == fold for fold in range(FOLDS)]
        grams = np.stack([_gram(features[rows], curvature[rows]) for rows in parts])
        slopes = np.stack([features[rows].T @ errors[rows] for rows in parts])
        precision = grams.sum(0) + np.diag(penalties)
        slope = slopes.sum(0) - penalties[:, None] * origin
        self._coefficients = origin + np.linalg.solve(precision - grams, slope - slopes)
        self.covariance = np.linalg.inv(precision)


def values_of(columns: Sequence[Column]) -> dict[str, np.ndarray]:
    return {column.name: column.values for column in columns}


def _gram(features: np.ndarray, weights: np.ndarray) -> np.ndarray:
    scaled = features * np.sqrt(weights)[:, None]
    return np.asarray(scaled.T @ scaled)
