"""How likely each unit was to get a treatment, and so where the data show its effect."""

from collections.abc import Sequence
from typing import cast

import numpy as np
from scipy.special import softmax

from pyro_causal.data.estimation.crossfit import CrossFit, Split, Values, values_of
from pyro_causal.data.estimation.features import levels_of
from pyro_causal.data.table import Column

# A unit lacks overlap below this chance, or for a rare level below this part of the level's share.
_LEAST_CHANCE, _PART_OF_THE_SHARE = 0.01, 0.1
# For a dose, it lacks overlap where fewer than this share of units stray as far from their mean.
_DOSE_TAIL = 0.001
# No weight is greater than that of a dose this many deviations from its mean.
_FURTHEST_DOSE = 2.3
# The share of a blind guess's error below which a treatment counts as determined by its inputs.
_UNEXPLAINED_SPREAD, _UNEXPLAINED_LEVELS = 0.01, 0.05

Rows = np.ndarray | slice
ALL = slice(None)


class _Treatment:
    natural: np.ndarray
    is_determined: bool

    def __init__(self, column: Column, inputs: Sequence[Column], split: Split) -> None:
        self.column, self._inputs, self._folds = column, values_of(inputs), split.folds

    def expected(self, levels: Values, rows: Rows) -> np.ndarray:
        """For `rows`, if the earlier treatments were at `levels`, which has just those rows."""
        if self._inputs.keys().isdisjoint(levels):
            return self.natural[rows]
        values = {n: levels[n] if n in levels else own[rows] for n, own in self._inputs.items()}
        return self._predict(values, self._folds[rows])

    def _predict(self, values: Values, folds: np.ndarray) -> np.ndarray:
        raise NotImplementedError


class Choice(_Treatment):
    """A treatment with few levels. Each has log odds against the commonest (Begg and Gray).

    Attributes:
        natural: The chance of each level, (rows, levels).
        least: For each level, the chance below which a unit lacks overlap.
    """

    def __init__(self, column: Column, inputs: Sequence[Column], split: Split) -> None:
        super().__init__(column, inputs, split)
        self.levels, counts = np.unique(column.values, return_counts=True)
        self.least = np.minimum(_LEAST_CHANCE, _PART_OF_THE_SHARE * counts / counts.sum())
        commonest, self._odds = self.levels[counts.argmax()], {}
        for position, level in enumerate(self.levels):
            if level != commonest:
                rows = np.isin(column.values, (level, commonest))
                events = 1.0 * (column.values[rows] == level)[:, None]
                self._odds[position] = CrossFit(
                    [c[rows] for c in inputs], events, split[rows], True
                )
        self.natural = self._predict(self._inputs, split.folds)
        mistakes = np.count_nonzero(self.levels[self.natural.argmax(1)] != column.values)
        self.is_determined = mistakes < _UNEXPLAINED_LEVELS * (counts.sum() - counts.max())

    def position(self, values: np.ndarray) -> np.ndarray:
        return np.searchsorted((self.levels[1:] + self.levels[:-1]) / 2, values)

    def is_level(self, values: np.ndarray) -> np.ndarray:
        """Allowing for numbers that passed through single precision."""
        offsets = np.abs(self.levels[self.position(values)] - values)
        return np.asarray(offsets <= 1e-6 * (np.ptp(self.levels) or np.abs(values)))

    def inverse_weights(self, levels: Values) -> np.ndarray:
        matches = self.position(levels[self.column.name]) == self.position(self.column.values)
        return np.asarray(matches / self.chance(levels).clip(self._floor(levels)))

    def chance(self, levels: Values, rows: Rows = ALL) -> np.ndarray:
        positions = self.position(levels[self.column.name])
        return np.take_along_axis(self.expected(levels, rows), positions[:, None], 1)[:, 0]

    def _floor(self, levels: Values) -> np.ndarray:
        return np.asarray(self.least[self.position(levels[self.column.name])])

    def lacks(self, levels: Values, rows: Rows) -> np.ndarray:
        return self.chance(levels, rows) < self._floor(levels)

    def _predict(self, values: Values, folds: np.ndarray) -> np.ndarray:
        odds = np.zeros((len(folds), len(self.levels)))
        for position, fit in self._odds.items():
            odds[:, position] = fit.at(values, folds)[:, 0]
        return np.asarray(softmax(odds, axis=1))


class Dose(_Treatment):
    """A continuous treatment: a mean plus noise. Doses match as far as a normal kernel says.

    Attributes:
        natural: The mean, (rows, 1).
        reach: How far below and above that the doses have overlap.
    """

    def __init__(self, column: Column, inputs: Sequence[Column], split: Split, doses: int) -> None:
        super().__init__(column, inputs, split)
        self._mean = CrossFit(inputs, column.values[:, None], split)
        self.natural = self._predict(self._inputs, split.folds)
        self.residuals = column.values - self.natural[:, 0]
        self._deviation = max(self.residuals.std(), 1e-6 * column.values.std())
        self._bandwidth = 1.7 * self._deviation * len(column.values) ** (-1 / (4 + doses))
        self.reach = np.quantile(self.residuals, [_DOSE_TAIL, 1 - _DOSE_TAIL])
        # The folds' means differ a little, which must not put a dose at a hard edge beyond it.
        self.reach += np.array([-3, 3]) * self._deviation / len(column.values) ** 0.5
        spread = np.abs(column.values - column.values.mean()).mean()
        self.is_determined = np.abs(self.residuals).mean() < _UNEXPLAINED_SPREAD * spread

    def inverse_weights(self, levels: Values) -> np.ndarray:
        """A kernel flattens a peak by the square of its width, which cancels in this difference."""
        return 2 * self._weights(levels, self._bandwidth) - self._weights(
            levels, 2**0.5 * self._bandwidth
        )

    def _weights(self, levels: Values, width: float) -> np.ndarray:
        """The kernel, over what its mean would be if the noise were normal."""
        blur = np.hypot(width, self._deviation)
        scores = (self._offsets(levels, ALL) / blur).clip(-_FURTHEST_DOSE, _FURTHEST_DOSE)
        kernel = _bell((self.column.values - levels[self.column.name]) / width)
        return np.asarray(kernel / (width / blur * _bell(scores)))

    def lacks(self, levels: Values, rows: Rows) -> np.ndarray:
        offsets = self._offsets(levels, rows)
        is_in_hole = in_a_hole(self.column, levels[self.column.name])
        return np.asarray((offsets < self.reach[0]) | (offsets > self.reach[1]) | is_in_hole)

    def _offsets(self, levels: Values, rows: Rows) -> np.ndarray:
        return np.asarray(levels[self.column.name] - self.expected(levels, rows)[:, 0])

    def _predict(self, values: Values, folds: np.ndarray) -> np.ndarray:
        return self._mean.at(values, folds)


class Propensity:
    """Each treatment given the covariates and the treatments before it."""

    def __init__(
        self, treatments: Sequence[Column], covariates: Sequence[Column], split: Split
    ) -> None:
        doses = [column for column in treatments if levels_of(column) is None]
        self.covariates = covariates
        self.parts: list[Choice | Dose] = []
        for position, column in enumerate(treatments):
            inputs = [*treatments[:position], *covariates]
            is_dose = column in doses
            self.parts.append(
                Dose(column, inputs, split, len(doses))
                if is_dose
                else Choice(column, inputs, split)
            )

    def inverse_weights(self, levels: Values) -> np.ndarray:
        """Weights that make the rows which had `levels` stand for all. They are bounded."""
        return np.asarray(np.prod([part.inverse_weights(levels) for part in self.parts], axis=0))

    def chance(self, levels: Values) -> np.ndarray:
        """That of `levels`, if all the treatments are discrete."""
        chances = [cast(Choice, part).chance(levels) for part in self.parts]
        return np.asarray(np.prod(chances, axis=0))

    def lacks(self, levels: Values, rows: Rows = ALL) -> np.ndarray:
        """Which of `rows` hardly ever get their `levels`."""
        return np.asarray(np.any([part.lacks(levels, rows) for part in self.parts], axis=0))


def in_a_hole(column: Column, doses: np.ndarray | float) -> np.ndarray:
    """Which of `doses` lie between those of `column`, and near none."""
    seen = column.levels
    near = 0.85 * np.nanstd(column.values) * len(column.values) ** -0.2
    below, above = (np.searchsorted(seen, doses + side * near) for side in (-1, 1))
    return np.asarray((below == above) & (below > 0) & (above < len(seen)))


def _bell(scores: np.ndarray) -> np.ndarray:
    return np.asarray(np.exp(-0.5 * scores.clip(-30, 30) ** 2))
