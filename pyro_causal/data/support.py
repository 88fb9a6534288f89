"""Warnings for questions that the data can answer only by extrapolation."""

from collections.abc import Sequence

import numpy as np

from pyro_causal.checks import listing
from pyro_causal.data.estimation.features import levels_of
from pyro_causal.data.estimation.regression import held_out_predictions
from pyro_causal.data.table import Column
from pyro_causal.errors import warn

_FEWEST_ROWS_AT_A_LEVEL = 5
_ROWS_TO_BE_MISSED = 10
_ROWS_TO_JUDGE_BY = 5000
# The share of a blind guess's error below which a variable counts as determined by its parents.
_UNEXPLAINED_SPREAD, _UNEXPLAINED_LEVELS = 0.01, 0.05


def warn_if_outside(column: Column, value: float) -> bool:
    """Warn, and return True, if the data hardly show `value`, a number or a label's position."""
    low, high = column.values.min(), column.values.max()
    if not (column.labels or low <= value <= high or _matches(column, value).any()):
        seen = f"it ranges from {low:.5g} to {high:.5g}"
    elif (levels := levels_of(column)) is not None:
        count = np.count_nonzero(_matches(column, value))
        if count >= _FEWEST_ROWS_AT_A_LEVEL:
            return False
        taken = ", ".join(_shown(column, level) for level in levels)
        seen = f"only {count} rows have that value" if count else f"it takes the values {taken}"
    else:
        return False
    warn(
        f"{column.name!r} = {_shown(column, value)} lies outside the data, in which {seen}. The "
        "answer is an extrapolation; ask about a value that the data cover, or collect more."
    )
    return True


def warn_if_jointly_outside(columns: Sequence[Column], values: Sequence[float]) -> None:
    """Warn if values that each occur in the data do not occur together."""
    matches = np.ones(len(columns[0].values), dtype=bool)
    offsets = []
    for column, value in zip(columns, values, strict=True):
        if levels_of(column) is None:
            offsets.append((column.values - value) / column.values.std())
        else:
            matches &= _matches(column, value)
    if not matches.any() or (offsets and _origin_is_beyond(np.column_stack(offsets)[matches])):
        setting = ", ".join(
            f"{c.name!r} = {_shown(c, value)}" for c, value in zip(columns, values, strict=True)
        )
        warn(
            f"The combination {setting} lies outside the data, although each value alone occurs. "
            "The answer is an extrapolation; collect data near this combination."
        )


def warn_if_absent_from_a_group(
    column: Column, value: float, groups: Column, given: Sequence[tuple[Column, float]] = ()
) -> bool:
    """Warn, and return True, if a sizeable level of `groups` never has `column` at `value`.

    Levels that never occur with one of the `given` values are no part of the question.
    """
    levels = levels_of(groups)
    if levels is None or levels_of(column) is None:
        return False
    for known, seen in given:
        if levels_of(known) is not None:
            levels = np.intersect1d(levels, groups.values[_matches(known, seen)])
    matches = _matches(column, value)
    for level in levels:
        in_group = matches[groups.values == level]
        # A small group may lack the value by chance, and weighs little in the answer.
        if not in_group.any() and len(in_group) * matches.mean() >= _ROWS_TO_BE_MISSED:
            warn(
                f"{column.name!r} = {_shown(column, value)} lies outside the data for the rows "
                f"with {groups.name!r} = {_shown(groups, level)}. For them the answer is an "
                "extrapolation; collect such rows, or ask about the other groups alone."
            )
            return True
    return False


def warn_if_determined(column: Column, parents: Sequence[Column]) -> bool:
    """Warn, and return True, if `parents` predict `column` all but perfectly."""
    if not parents or not _is_determined(column, parents):
        return False
    warn(
        f"{column.name!r} is a deterministic function of {listing(p.name for p in parents)} in "
        "the data, or nearly so. Its effect cannot be told from theirs except by extrapolation; "
        f"collect data in which {column.name!r} varies on its own."
    )
    return True


def _is_determined(column: Column, parents: Sequence[Column]) -> bool:
    count = len(column.values)
    rows = np.random.default_rng(0).permutation(count)[:_ROWS_TO_JUDGE_BY]
    values = column.values[rows]
    if not np.ptp(values):
        return False
    inputs = [Column(parent.name, parent.values[rows], parent.labels) for parent in parents]
    levels = levels_of(column)
    if levels is None:
        errors = values - held_out_predictions(inputs, values[:, None])[:, 0]
        spread = np.abs(values - values.mean()).mean()
        return bool(np.abs(errors).mean() < _UNEXPLAINED_SPREAD * spread)
    indicators = (values[:, None] == levels).astype(float)
    guesses = levels[held_out_predictions(inputs, indicators).argmax(axis=1)]
    blind_mistakes = len(values) - indicators.sum(axis=0).max()
    return bool(np.count_nonzero(guesses != values) < _UNEXPLAINED_LEVELS * blind_mistakes)


def _origin_is_beyond(points: np.ndarray) -> bool:
    """Whether zero has a greater Mahalanobis distance from `points` than any of them has."""
    offsets = np.vstack([points, np.zeros_like(points[0])]) - points.mean(axis=0)
    covariance = offsets[:-1].T @ offsets[:-1] / len(points) + 1e-9 * np.eye(points.shape[1])
    distances = (np.linalg.solve(covariance, offsets.T).T * offsets).sum(axis=1)
    return bool(distances[-1] > distances[:-1].max())


def _matches(column: Column, value: float) -> np.ndarray:
    """Which rows have `value`, allowing for numbers that passed through single precision."""
    return np.abs(column.values - value) <= 1e-6 * (np.ptp(column.values) or abs(value))


def _shown(column: Column, value: float) -> str:
    return repr(column.labels[int(value)]) if column.labels else f"{value:.5g}"
