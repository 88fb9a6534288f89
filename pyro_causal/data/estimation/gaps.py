"""Tables with gaps: the complete rows stand in for all, and the others correct them."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import chdtrc, expit

from pyro_causal.checks import listing
from pyro_causal.data.estimation.crossfit import CrossFit, Split, values_of
from pyro_causal.data.estimation.features import design, is_pooled, line, rows_of
from pyro_causal.data.estimation.influence import Influence
from pyro_causal.data.table import Column
from pyro_causal.errors import CausalError

_FEWEST_GAPS_TO_MODEL, _LEAST_CHANCE = 10, 0.02
_FEWEST_ROWS, _MOST_UNSEEN = 20, 0.05
# A covariate counts as a confounder on this much evidence that the treatments depend on it.
_SIGNIFICANCE = 0.05


class Cohort:
    """The complete rows of `columns`, each weighted by one over its chance of being complete.

    That is right if whether a cell is empty depends only on the columns with fewer gaps. Gaps in
    an `optional` column on which the `treatments` do not depend leave a row complete.

    Attributes:
        rows: Which rows are complete.
        columns: Their values, with the gaps in optional columns filled.
        filled: Those columns.
    """

    def __init__(
        self,
        columns: Mapping[str, Column],
        treatments: Sequence[str],
        seed: int,
        clusters: np.ndarray | None = None,
        optional: Collection[str] = (),
    ) -> None:
        self._rng, self.clusters = np.random.default_rng(seed), clusters
        self.filled = harmless = _harmless(columns, treatments, optional)
        ordered = [columns[name] for name in dict.fromkeys([*treatments, *sorted(columns)])]
        ordered = [filled(column) if column.name in harmless else column for column in ordered]
        self._whole = [column for column in ordered if not column.gaps.any()]
        self.rows = ~np.any([column.gaps for column in ordered], axis=0)
        if not self.rows.all() and self.rows.sum() < _FEWEST_ROWS:
            raise CausalError(
                f"Too few rows: {self.rows.sum()} have no missing values in "
                f"{listing(c.name for c in ordered if c.gaps.any())}, and at least {_FEWEST_ROWS} "
                "are needed. Fill in some gaps, or treat such a variable as hidden."
            )
        self.columns = {column.name: column[self.rows] for column in ordered}
        chances = self._chances(ordered)
        self._unseen = float(np.mean(chances < 2 * _LEAST_CHANCE))
        weights = 1 / chances[self.rows].clip(_LEAST_CHANCE)
        groups = None if clusters is None else clusters[self.rows]
        self._scale = len(self.rows) / weights.sum()
        self.split = Split.of([*self.columns.values()], self._rng, weights * self._scale, groups)

    def doubts(self) -> Iterator[str]:
        if self._unseen > _MOST_UNSEEN:
            yield (
                f"The gaps leave little overlap: {self._unseen:.0%} of the rows are of a kind that "
                "is hardly ever complete. For them the answer is a guess, which can be further "
                "off than its error says. Fill in some, or ask about the others with among."
            )

    def for_all_rows(self, found: Influence) -> Influence:
        """An estimate from the complete rows, corrected by what all rows show of their errors."""
        if self.rows.all():
            return found
        weights, pulls = np.zeros((2, len(self.rows)))
        weights[self.rows], pulls[self.rows] = self.split.weights, found.rows
        folds = self._rng.integers(self.split.folds.max() + 1, size=len(self.rows))
        folds[self.rows] = self.split.folds
        fit = CrossFit([c[self.rows] for c in self._whole], found.rows[:, None], self.split)
        correction = (1 - weights) * fit.at(values_of(self._whole), folds)[:, 0]
        return replace(found, mean=found.mean + correction.sum(), rows=weights * pulls + correction)

    def _chances(self, columns: Sequence[Column]) -> np.ndarray:
        """Of being complete: a factor for each column, given those with fewer gaps."""
        chances, so_far = np.ones(len(self.rows)), np.ones(len(self.rows), dtype=bool)
        ordered = sorted(columns, key=lambda column: column.gaps.sum())
        for position, column in enumerate(ordered):
            is_filled = ~column.gaps[so_far]
            if (~is_filled).sum() >= _FEWEST_GAPS_TO_MODEL:
                inputs = [each[so_far] for each in ordered[:position]]
                split = Split.of(inputs, self._rng, np.ones(len(is_filled)))
                fit = CrossFit(inputs, 1.0 * is_filled[:, None], split, is_odds=True)
                chances[so_far] *= expit(fit.at(values_of(inputs), split.folds)[:, 0])
            so_far &= ~column.gaps
        return chances


def filled(column: Column) -> Column:
    """With the mean in each gap, or else a label of its own."""
    if not column.gaps.any():
        return column
    if column.labels:
        values = np.where(column.gaps, len(column.labels), column.values)
        return replace(column, values=values, labels=(*column.labels, ""))
    filler = np.nanmax(column.values) + 1 if column.is_label else np.nanmean(column.values)
    return replace(column, values=np.where(column.gaps, filler, column.values))


def _harmless(
    columns: Mapping[str, Column], treatments: Sequence[str], optional: Collection[str]
) -> set[str]:
    """Those with gaps whose values and gaps say nothing of the treatments, given the others."""
    if not treatments or not any(columns[name].gaps.any() for name in optional):
        return set()
    rows = ~np.any([columns[name].gaps for name in treatments], axis=0)

    def features(name: str) -> np.ndarray:
        column = filled(columns[name][rows])
        found = design([line(column)], rows_of([column])).numpy()
        return np.column_stack([found, found[:, 1:2] ** 2, columns[name].gaps[rows]])

    blocks = {name: features(name) for name in optional if not is_pooled(columns[name])}
    targets = np.column_stack([features(name)[:, 1:-2] for name in treatments])

    def misfit(names: Collection[str]) -> tuple[float, int]:
        inputs = np.column_stack([np.ones(rows.sum()), *(blocks[name] for name in names)])
        slopes, _, rank, _ = np.linalg.lstsq(inputs, targets, rcond=1e-9)
        errors = targets - inputs @ slopes
        return np.linalg.slogdet(errors.T @ errors + 1e-9 * np.eye(errors.shape[1]))[1], int(rank)

    found: set[str] = set()
    for name in sorted(name for name in blocks if columns[name].gaps.any()):
        # Wilks's test. Those found stay out, or two alike confounders would excuse each other.
        kept = [other for other in sorted(blocks) if other not in found]
        (full, rank), (without, fewer) = misfit(kept), misfit([n for n in kept if n != name])
        freedom = max(1, rank - fewer) * targets.shape[1]
        if chdtrc(freedom, max(0.0, (rows.sum() - rank) * (without - full))) > _SIGNIFICANCE:
            found.add(name)
    return found
