"""One learned mechanism in its variables' own units, and how well it predicts held-out rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import expit

from pyro_causal.mechanisms.encoding import Encoder
from pyro_causal.mechanisms.mechanism import Dataset, Mechanism

FEWEST_ROWS = 10
# A fit is poor if it explains less than this share of the variance, or of that of this many rows:
# hundreds of rows can pin down the mean of a variable that is mostly noise.
_POOR_SHARE, _ROWS_FOR_THAT_SHARE = 0.3, 100
# Leave-one-out residuals flatter, since their rows tuned the hyperparameters: of pure noise they
# can explain 70% in 10 rows, and 40% in 60. Only many rows, or a high share in some, are safe.
_MANY_ROWS, _SOME_ROWS, _HIGH_SHARE, _FOLDS = 150, 30, 0.9, 4
_LEVELS, _BINS, _DRAWS, _Z = 151, 6, 1000, 1.959964


@dataclass(frozen=True)
class Input:
    """A variable that a mechanism reads, with its encoded values in the rows, (rows, width)."""

    name: str
    encoder: Encoder
    codes: np.ndarray
    is_cause: bool

    @property
    def can_be_drawn(self) -> bool:
        """A vector has no axis, and a constant no curve."""
        is_vector = self.encoder.width > 1 and not self.encoder.labels
        return not is_vector and bool(np.ptp(self.codes, axis=0).any())

    @property
    def typical(self) -> np.ndarray:
        """The code of its commonest label, or of its median."""
        if self.encoder.labels:
            return np.asarray(np.eye(self.encoder.width)[self.codes.sum(0).argmax()])
        return np.asarray(np.sort(self.codes, axis=0)[len(self.codes) // 2])


@dataclass(frozen=True)
class Slice:
    """A mechanism along one input, with the others at their typical values.

    The last axis of `curves` and `dots` has one entry for a number, and otherwise one a level.

    Attributes:
        categories: If the input has any, they lie at 0, 1, 2 and so on.
        curves: The mean, and the ends of its 95% interval, at each of `places`: (3, places, k).
        dots: The partial residuals at `dot_places`, (dots, k). A dot of chances averages a group.
    """

    input: Input
    categories: Sequence[Any]
    places: np.ndarray
    curves: np.ndarray
    dot_places: np.ndarray
    dots: np.ndarray


class Regression:
    """`decode` takes values of a number's curve to its own units.

    Attributes:
        levels: Those of a discrete variable. Its outputs are an indicator for each.
        residuals: Each row's, (rows, k), when it is held out.
        explained: The share of the outputs' variance that the residuals lack; below 0 if the
            outputs' mean predicts better, and NaN if they never vary.
    """

    def __init__(
        self,
        name: str,
        mechanism: Mechanism,
        inputs: Sequence[Input],
        levels: Sequence[Any],
        decode: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        self.name, self.inputs, self.levels = name, inputs, levels
        self._mechanism, self._decode = mechanism, decode
        self.outputs, self.residuals = _leave_one_out(mechanism)
        self.rows = len(self.outputs)
        is_safe = self.rows >= (_SOME_ROWS if self.explained >= _HIGH_SHARE else _MANY_ROWS)
        if not is_safe and not np.isnan(self.explained):
            self.residuals = _cross_validated(mechanism, self.outputs)

    @property
    def explained(self) -> float:
        if not np.ptp(self.outputs, axis=0).any():
            return np.nan
        return float(1 - np.square(self.residuals).mean(0).sum() / self.outputs.var(0).sum())

    @property
    def is_poor(self) -> bool:
        return not self.explained >= _POOR_SHARE * min(1, _ROWS_FOR_THAT_SHARE / self.rows)

    def along(self, moved: Input, choices: Sequence[Any] = ()) -> Slice:
        """`choices` are those of a categorical action, which may be numbers."""
        encoder = moved.encoder
        if categories := encoder.labels or choices or encoder.levels:
            grid = encoder.encode(categories)
            nearest = np.square(moved.codes[:, None] - grid).sum(2).argmin(1)
            met, positions = np.unique(nearest, return_inverse=True)
            categories, grid = [categories[index] for index in met], grid[met]
            places, row_places = np.arange(len(met), dtype=float), positions.astype(float)
        else:
            grid = np.linspace(moved.codes.min(0), moved.codes.max(0), _LEVELS)
            places, row_places = encoder.decode(grid)[:, 0], encoder.decode(moved.codes)[:, 0]
        curves = _band(self._mechanism, self._points(moved, grid))
        dots = _means(self._mechanism, self._points(moved, moved.codes)) + self.residuals
        if not self.levels:
            curves, dots = self._decode(curves), self._decode(dots)
            return Slice(moved, categories, places, curves, row_places, dots)
        # A single row's indicator is 0 or 1, which says little by eye.
        groups = np.array_split(np.argsort(row_places), min(_BINS, self.rows // 5))
        if categories:
            groups = [np.flatnonzero(row_places == place) for place in places]
        centres = np.array([row_places[group].mean() for group in groups])
        averages = np.array([dots[group].mean(0) for group in groups]).clip(0, 1)
        return Slice(moved, categories, places, curves, centres, averages)

    def _points(self, moved: Input, codes: np.ndarray) -> np.ndarray:
        return np.hstack(
            [codes if i is moved else np.tile(i.typical, (len(codes), 1)) for i in self.inputs]
        )


def _leave_one_out(mechanism: Mechanism) -> tuple[np.ndarray, np.ndarray]:
    """The rows' outputs and residuals, (rows, k)."""
    first = mechanism.curves[0]
    if mechanism.codes is None:
        outputs = first.centre + first.spread * first.gp.targets[:, None]
        return outputs, first.spread * first.gp.held_out()[:, :1]
    left, odds = np.arange(len(first.told)), []
    positions = np.full(len(left), len(mechanism.curves))
    for level, curve in enumerate(mechanism.curves):
        # A curve's last points are the rows of no earlier level. A hit has a positive response.
        own = slice(len(curve.told) - len(left), None)
        responses = curve.gp.targets[own]
        odds.append(curve.mean(first.gp.inputs))
        odds[-1][left] = curve.centre + curve.spread * (responses - curve.gp.held_out()[own, 0])
        positions[left[responses > 0]] = level
        left = left[responses <= 0]
    outputs = np.eye(len(mechanism.codes))[positions]
    return outputs, outputs - _chances(np.stack(odds, axis=-1))


def _cross_validated(mechanism: Mechanism, outputs: np.ndarray) -> np.ndarray:
    """Each row's residual under a mechanism that was tuned and fitted without its fold."""
    gp, count = mechanism.curves[0].gp, len(outputs)
    values = outputs[:, 0] if mechanism.codes is None else outputs.argmax(1)
    samples = 1 / gp.multipliers if mechanism.codes is None else np.ones(count)
    data = replace(Dataset.of_units(gp.inputs, values), samples=samples)
    residuals, folds = np.empty_like(outputs), np.random.default_rng(0).permutation(count) % _FOLDS
    for is_held in folds == np.arange(_FOLDS)[:, None]:
        if mechanism.codes is None:
            rest = Mechanism.of_number(data[~is_held])
        else:
            rest = Mechanism.of_levels(data[~is_held], mechanism.codes)
        residuals[is_held] = outputs[is_held] - _means(rest, gp.inputs[is_held])
    return residuals


def _means(mechanism: Mechanism, points: np.ndarray) -> np.ndarray:
    values = np.column_stack([curve.mean(points) for curve in mechanism.curves])
    return values if mechanism.codes is None else _chances(values)


def _band(mechanism: Mechanism, points: np.ndarray) -> np.ndarray:
    """The means and the ends of their intervals, (3, points, k)."""
    moments = [[c.centre, 0.0] + c.spread * c.gp.predict(points) for c in mechanism.curves]
    means, deviations = np.stack(moments).T
    if mechanism.codes is None:
        return np.stack([means, means - _Z * deviations, means + _Z * deviations])
    scores = np.random.default_rng(0).normal(size=(_DRAWS, 1, len(moments)))
    ends = np.quantile(_chances(means + deviations * scores), [0.025, 0.975], axis=0)
    return np.stack([_chances(means), *ends])


def _chances(odds: np.ndarray) -> np.ndarray:
    """Of each level, from the log odds of all but the last, given that it is no earlier one."""
    ones = np.ones((*odds.shape[:-1], 1))
    reached = np.concatenate([ones, expit(-odds).cumprod(-1)], axis=-1)
    return np.asarray(reached * np.concatenate([expit(odds), ones], axis=-1))
