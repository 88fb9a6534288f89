"""A regression that is a plane unless the data show curves or interactions."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass

import numpy as np
import torch
from scipy.sparse import csr_array
from threadpoolctl import ThreadpoolController
from torch import Tensor

from pyro_causal.data.estimation.features import (
    Rows,
    curves,
    design,
    full_table,
    is_pooled,
    line,
    pooled,
    rows_of,
)
from pyro_causal.data.estimation.selection import FREE, Selection
from pyro_causal.data.estimation.term import Term
from pyro_causal.data.table import Column

_ROWS_AT_ONCE = 4096
# Slight, so that a cell with rows gets their mean, and an empty one falls back on the plane.
_CELL_PENALTY = 0.1
# For the effects of pooled labels, as the ratio of the noise's variance to theirs.
_POOLING = (0.05, 1e4)

_THREADS = ThreadpoolController()


def one_thread() -> AbstractContextManager[object]:
    """The matrices are small, so threads only get in each other's way."""
    return _THREADS.limit(limits=1)


@dataclass(frozen=True)
class Fit:
    """Coefficients of the shape (features, outputs), and their covariance for unit noise."""

    coefficients: Tensor
    covariance: Tensor

    def leverage(self, features: Tensor) -> Tensor:
        """How much of each row's fitted value is its own target, kept short of all of it."""
        return ((features @ self.covariance) * features).sum(1).clamp(0, 0.95)


class Regression:
    """The terms and ridge penalties that suit `targets`, of the shape (rows, outputs).

    Without targets it is a plane. At most `most_rows` choose its curves, which must do more than
    tell `clusters` apart.
    """

    def __init__(
        self,
        inputs: Sequence[Column],
        targets: np.ndarray | None,
        weights: np.ndarray | None = None,
        clusters: np.ndarray | None = None,
        most_rows: int | None = None,
    ) -> None:
        plain, rows = [column for column in inputs if not is_pooled(column)], rows_of(inputs)
        lines = [line(column) for column in plain]
        many = {column: pooled(column, lines, rows) for column in inputs if is_pooled(column)}
        self._terms = [*lines, *(means for means, _ in many.values())]
        penalties = [FREE] * (1 + sum(term.width for term in self._terms))
        if targets is None or not inputs:
            added = [(indicators, 1.0) for _, indicators in many.values()]
        else:
            chooser = _Chooser(self._terms, rows, targets, weights)
            added = [(many[column][1], chooser.pool(column.values)) for column in many]
            if clusters is not None:
                chooser.pool(clusters)
            if table := full_table(plain):
                added.append((table, _CELL_PENALTY))
            elif plain:
                added += chooser.curves(plain, most_rows)
        for term, penalty in added:
            self._terms.append(term)
            penalties += [penalty] * term.width
        self.penalties = torch.tensor(penalties, dtype=torch.float64)

    def features(self, rows: Rows) -> Tensor:
        return design(self._terms, rows)

    def fit(self, features: Tensor, targets: Tensor, weights: Tensor | float = 1.0) -> Fit:
        weighted = features.T * weights
        precision = weighted @ features + self.penalties.diag()
        return Fit(torch.linalg.solve(precision, weighted @ targets), precision.inverse())


def held_out_predictions(inputs: Sequence[Column], targets: np.ndarray) -> np.ndarray:
    """Each row's targets as the coefficients from all other rows predict them."""
    regression, centred = Regression(inputs, targets), torch.tensor(targets - targets.mean(axis=0))
    features = regression.features(rows_of(inputs))
    fit = regression.fit(features, centred)
    errors = (centred - features @ fit.coefficients) / (1 - fit.leverage(features))[:, None]
    return targets - errors.numpy()


class _Chooser:
    """Judges what to add to the `free` terms."""

    def __init__(
        self, free: list[Term], rows: Rows, targets: np.ndarray, weights: np.ndarray | None
    ) -> None:
        self._free, self._rows, spread = list(free), rows, targets.std(axis=0)
        self._targets = (targets - targets.mean(axis=0)) / np.where(spread, spread, 1)
        self._trust = np.ones(len(targets)) if weights is None else np.sqrt(weights)
        self._plane = design(free, rows).numpy()
        self._slopes = _least_squares(self._plane, self._targets, FREE, self._trust)
        # The grouping whose effects are strongest, and their penalty.
        self._groups, self._pooling = np.zeros(len(targets), dtype=int), np.inf
        self._least_noise = 0.0

    def pool(self, labels: np.ndarray) -> float:
        """The penalty for random effects of `labels`, by the analysis of variance."""
        groups, weights = np.unique(labels, return_inverse=True)[1], self._trust**2
        errors, sizes = self._targets - self._plane @ self._slopes, np.bincount(groups, weights)
        means = _totals(groups, weights, len(sizes)) @ errors / sizes[:, None]
        within = weights @ np.square(errors - means[groups]).sum(1)
        noise = within / max(1, len(groups) - len(sizes))
        between = (sizes @ np.square(means).sum(1) - len(sizes) * noise) / sizes.sum()
        penalty = float(np.clip(noise / max(between, 1e-300), *_POOLING))
        if penalty < self._pooling:
            self._groups, self._pooling = groups, penalty
            self._least_noise = max(0.0, penalty * between - noise)
        return penalty

    def curves(self, inputs: Sequence[Column], most_rows: int | None) -> list[tuple[Term, float]]:
        """The terms to add, with their penalties."""
        width = sum(line(column).width for column in inputs)
        candidates = curves(inputs, self._slopes[1 : 1 + width, -1])
        kept = np.sort(np.random.default_rng(0).permutation(len(self._trust))[:most_rows])
        trust, targets = self._trust[kept], self._targets[kept]
        chosen = [term for term, _ in self._select(candidates, kept, trust)]
        if not chosen:
            return []
        # A patch of large noise passes for a curve, so each must hold up with such rows discounted.
        features = design(self._free + chosen, self._at(kept)).numpy()
        errors = targets - features @ _least_squares(features, targets, FREE, trust)
        errors = trust * np.abs(errors).sum(axis=1)
        features = np.column_stack([self._plane[kept], self._plane[kept] ** 2])
        noise = features @ _least_squares(features, errors[:, None] / (errors.mean() or 1.0), 1.0)
        return self._select(chosen, kept, trust / noise[:, 0].clip(1))

    def _at(self, kept: np.ndarray) -> Rows:
        return {name: values[kept] for name, values in self._rows.items()}

    def _select(
        self, candidates: list[Term], kept: np.ndarray, trust: np.ndarray
    ) -> list[tuple[Term, float]]:
        free, widths = self._plane.shape[1], [term.width for term in candidates]
        size, groups = free + sum(widths) + self._targets.shape[1], self._groups.max() + 1
        products, totals = np.zeros((size, size)), np.zeros((groups, size))
        # Summed over slices of rows, because all candidate features at once could fill memory.
        for start in range(0, len(kept), _ROWS_AT_ONCE):
            part, own = kept[start : start + _ROWS_AT_ONCE], trust[start : start + _ROWS_AT_ONCE]
            features = design(self._free + candidates, self._at(part))
            table = np.column_stack([features, self._targets[part]]) * own[:, None]
            products += table.T @ table
            totals += _totals(self._groups[part], own, groups) @ table
        # This integrates out the groups' random effects.
        sizes = np.bincount(self._groups[kept], trust**2, groups)
        products -= (totals.T / (sizes + self._pooling)) @ totals
        # A target that is all but constant within groups has as many cases as there are groups.
        outputs = np.arange(size - self._targets.shape[1], size)
        products[outputs, outputs] += self._least_noise * len(kept) / len(outputs)
        penalties = Selection(products, len(kept), free, widths).penalties()
        return [(candidates[block], penalty) for block, penalty in penalties.items()]


def _totals(groups: np.ndarray, weights: np.ndarray, count: int) -> csr_array:
    """The matrix that gives each group's weighted sum."""
    return csr_array((weights, (groups, np.arange(len(groups)))), shape=(count, len(groups)))


def _least_squares(
    features: np.ndarray, targets: np.ndarray, penalty: float, trust: np.ndarray | float = 1.0
) -> np.ndarray:
    weighted = features.T * trust**2
    return np.linalg.solve(
        weighted @ features + penalty * np.eye(len(weighted)), weighted @ targets
    )
