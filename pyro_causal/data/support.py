"""Warnings for questions that the data can answer only by extrapolation."""

from collections.abc import Mapping, Sequence

import numpy as np

from pyro_causal.checks import listing
from pyro_causal.data.estimation.crossfit import Split, Values
from pyro_causal.data.estimation.features import is_pooled, levels_of
from pyro_causal.data.estimation.propensity import Dose, Propensity, in_a_hole
from pyro_causal.data.estimation.regression import one_thread
from pyro_causal.data.table import Column
from pyro_causal.errors import warn
from pyro_causal.wording import and_list

# The share of units without overlap. A regression carries further along a dose than to a label.
WORTH_A_WARNING, _WORTH_A_WARNING_FOR_A_DOSE = 0.05, 0.25

_FEWEST_ROWS_AT_A_LEVEL = 5
_ROWS_TO_BE_MISSED = 10
_ROWS_TO_JUDGE_BY, _FEWEST_ROWS_FOR_OVERLAP, _NEAREST_ROWS = 5000, 20, 20


def share_words(share: float, rows: int) -> str:
    return f"{share:.{1 if share < 0.01 else 0}%} of the {rows:,} rows"


class Overlaps:
    """The checks of overlap for a model of `columns`, which is asked many questions."""

    _REMEDY = "given, or with estimate_effect's among"

    def __init__(self, columns: Mapping[str, Column]) -> None:
        self._columns = columns
        self._fits: dict[tuple[Column, ...], tuple[np.ndarray, Propensity]] = {}

    def warn(
        self, column: Column, value: float, groups: Sequence[Column], facts: Mapping[str, float]
    ) -> bool:
        """Warn, and return True, if units with these `facts` lack overlap for the `value`."""
        chosen = np.ones(len(column.values), dtype=bool)
        for name, seen in facts.items():
            if levels_of(self._columns[name]) is not None:
                chosen &= self._columns[name].matches(seen)
        if any(warn_if_absent_from_a_group(column, value, g, chosen, self._REMEDY) for g in groups):
            return True
        if is_pooled(column):
            return False
        if (key := (column, *groups)) not in self._fits:
            rng, is_whole = np.random.default_rng(0), ~np.any([c.gaps for c in key], axis=0)
            kept = rng.permutation(np.flatnonzero(is_whole))[:_ROWS_TO_JUDGE_BY]
            if len(kept) < _FEWEST_ROWS_FOR_OVERLAP:
                return False
            own, *others = columns = [each[kept] for each in key]
            with one_thread():
                split = Split.of(columns, rng, np.ones(len(kept)))
                self._fits[key] = kept, Propensity([own], others, split)
        kept, propensity = self._fits[key]
        rows = np.flatnonzero(chosen[kept])
        if near := [c for c in groups if c.name in facts and levels_of(c) is None]:
            gaps = [(c.values[kept][rows] - facts[c.name]) / np.nanstd(c.values) for c in near]
            rows = rows[np.square(gaps).sum(0).argsort()[:_NEAREST_ROWS]]
        levels = {column.name: np.full(len(rows), value)}
        return bool(len(rows)) and warn_if_no_overlap(propensity, levels, rows, self._REMEDY)


def warn_if_no_overlap(
    propensity: Propensity, levels: Values, rows: np.ndarray, remedy: str = "among"
) -> bool:
    """Warn, and return True, if many of `rows` are like units that hardly ever got their `levels`.

    `remedy` names what takes `among`.
    """
    if not propensity.covariates:
        return False
    lacking = [part.lacks(levels, rows) for part in propensity.parts]
    is_many = [
        own.mean() >= (_WORTH_A_WARNING_FOR_A_DOSE if isinstance(part, Dose) else WORTH_A_WARNING)
        for part, own in zip(propensity.parts, lacking, strict=True)
    ]
    if not any(is_many):
        return False
    is_lacking, columns = np.any(lacking, axis=0), [part.column for part in propensity.parts]
    setting = and_list(
        f"the policy for {c.name!r}"
        if np.ptp(levels[c.name])
        else f"{c.name!r} = {_shown(c, levels[c.name][0])}"
        for c in columns
    )
    warn(
        f"There is little overlap for {setting}: in {share_words(is_lacking.mean(), len(rows))}, "
        f"units with like {and_list((repr(c.name) for c in propensity.covariates), 4)} hardly ever "
        "got that. For them the answer is an extrapolation, and can be further off than its error "
        f"says. Ask about the units that the data cover, with {remedy}"
        f"{_example(propensity, levels, rows, is_lacking)}."
    )
    return True


def _example(
    propensity: Propensity, levels: Values, rows: np.ndarray, is_lacking: np.ndarray
) -> str:
    """The units that got a level, or for a dose a range of the most telling covariate."""
    part = propensity.parts[0]
    column, own = part.column, levels[part.column.name]
    if not isinstance(part, Dose) and not np.ptp(own):
        return f", as in among={{{column.name!r}: {_shown(column, own[0])}}}"
    numbers = [each[rows] for each in propensity.covariates if levels_of(each) is None]
    if not numbers or is_lacking.all():
        return ""
    telling = min(numbers, key=lambda c: c.values[~is_lacking].std() / (c.values.std() or 1.0))
    low, high = np.quantile(telling.values[~is_lacking], [0.02, 0.98])
    return f", as in among={{{telling.name!r}: ({low:.3g}, {high:.3g})}}"


def warn_if_outside(column: Column, value: float) -> bool:
    """Warn, and return True, if the data hardly show `value`, a number or a label's position."""
    low, high = column.levels[0], column.levels[-1]
    if not (column.is_label or low <= value <= high or column.matches(value).any()):
        seen = f"it ranges from {low:.5g} to {high:.5g}"
    elif (levels := levels_of(column)) is not None:
        count = np.count_nonzero(column.matches(value))
        if count >= _FEWEST_ROWS_AT_A_LEVEL:
            return False
        taken = ", ".join(_shown(column, level) for level in levels[:12]) + ", ..." * (
            len(levels) > 12
        )
        seen = f"only {count} rows have that value" if count else f"it takes the values {taken}"
    elif in_a_hole(column, value):
        seen = "no row is near it, so there is no overlap"
    else:
        return False
    warn(
        f"{column.name!r} = {_shown(column, value)} lies outside the data, in which {seen}. The "
        "answer is an extrapolation; ask about a value that the data cover, or collect more."
    )
    return True


def warn_if_jointly_outside(columns: Sequence[Column], values: Sequence[float]) -> bool:
    """Warn, and return True, if values that each occur in the data do not occur together."""
    columns = without_gaps(columns)
    matches = np.ones(len(columns[0].values), dtype=bool)
    offsets = []
    for column, value in zip(columns, values, strict=True):
        if levels_of(column) is None:
            offsets.append((column.values - value) / column.values.std())
        else:
            matches &= column.matches(value)
    if not matches.any() or (offsets and _origin_is_beyond(np.column_stack(offsets)[matches])):
        setting = ", ".join(
            f"{c.name!r} = {_shown(c, value)}" for c, value in zip(columns, values, strict=True)
        )
        warn(
            f"The combination {setting} lies outside the data, although each value alone occurs. "
            "The answer is an extrapolation; collect data near this combination."
        )
        return True
    return False


def without_gaps(columns: Sequence[Column]) -> list[Column]:
    rows = ~np.any([column.gaps for column in columns], axis=0)
    return [column[rows] for column in columns]


def warn_if_absent_from_a_group(
    column: Column, value: float, groups: Column, chosen: np.ndarray, remedy: str = "among"
) -> bool:
    """Warn, and return True, if a sizeable level of `groups` never has `column` at `value`.

    Levels that none of the `chosen` rows have are no part of the question.
    """
    if levels_of(groups) is None or is_pooled(groups) or levels_of(column) is None:
        return False
    matches, absent = column.matches(value), []
    for level in groups[chosen].levels:
        in_group = matches[(groups.values == level) & ~column.gaps]
        # A small group may lack the value by chance, and weighs little in the answer.
        if not in_group.any() and len(in_group) * matches.mean() >= _ROWS_TO_BE_MISSED:
            absent.append(level)
    if absent:
        share = np.isin(groups.values[chosen], absent).mean()
        warn(
            f"{column.name!r} = {_shown(column, value)} lies outside the data for the rows with "
            f"{groups.name!r} = {and_list((_shown(groups, level) for level in absent), 4)}, so "
            f"{share_words(share, int(chosen.sum()))} lack overlap. For them the answer is an "
            f"extrapolation; collect such rows, or ask about the other groups alone with {remedy}."
        )
    return bool(absent)


def warn_if_determined(column: Column, parents: Sequence[Column]) -> bool:
    """Warn, and return True, if `parents` predict `column` all but perfectly."""
    if not parents or not _is_determined(column, parents):
        return False
    warn(
        f"{column.name!r} is a deterministic function of {listing(p.name for p in parents)} in "
        "the data, or nearly so, and so close to 100% of the rows lack overlap. Its effect cannot "
        "be told from theirs except by extrapolation, whatever group among picks; collect data in "
        f"which {column.name!r} varies on its own."
    )
    return True


def _is_determined(column: Column, parents: Sequence[Column]) -> bool:
    column, *parents = without_gaps([column, *parents])
    rng = np.random.default_rng(0)
    rows = rng.permutation(len(column.values))[:_ROWS_TO_JUDGE_BY]
    column, *parents = columns = [each[rows] for each in (column, *parents)]
    if len(column.levels) < 2 or is_pooled(column):
        return False
    with one_thread():
        (part,) = Propensity([column], parents, Split.of(columns, rng, np.ones(len(rows)))).parts
    return bool(part.is_determined)


def _origin_is_beyond(points: np.ndarray) -> bool:
    """Whether zero has a greater Mahalanobis distance from `points` than any of them has."""
    offsets = np.vstack([points, np.zeros_like(points[0])]) - points.mean(axis=0)
    covariance = offsets[:-1].T @ offsets[:-1] / len(points) + 1e-9 * np.eye(points.shape[1])
    distances = (np.linalg.solve(covariance, offsets.T).T * offsets).sum(axis=1)
    return bool(distances[-1] > distances[:-1].max())


def _shown(column: Column, value: float) -> str:
    return (
        repr(column.labels[int(value)])
        if column.labels
        else f"{value:.{15 if column.is_nominal else 5}g}"
    )
