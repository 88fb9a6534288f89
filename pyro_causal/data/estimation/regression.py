"""A regression that is a plane unless the data show curves or interactions."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pyro_causal.data.estimation.features import (
    Rows,
    curves,
    design,
    full_table,
    line,
    rows_of,
)
from pyro_causal.data.estimation.selection import FREE, Selection
from pyro_causal.data.estimation.term import Term
from pyro_causal.data.table import Column

_ROWS_AT_ONCE = 4096
# Slight, so that a cell with rows gets their mean, and an empty one falls back on the plane.
_CELL_PENALTY = 0.1


@dataclass(frozen=True)
class Fit:
    """Coefficients of the shape (features, outputs), and their covariance for unit noise."""

    coefficients: Tensor
    covariance: Tensor

    def leverage(self, features: Tensor) -> Tensor:
        """How much of each row's fitted value is its own target, kept short of all of it."""
        return ((features @ self.covariance) * features).sum(1).clamp(0, 0.95)


class Regression:
    """The terms and ridge penalties that suit `targets`, of the shape (rows, outputs)."""

    def __init__(self, inputs: Sequence[Column], targets: np.ndarray) -> None:
        self._terms = [line(column) for column in inputs]
        free = 1 + sum(term.width for term in self._terms)
        penalties = [FREE] * free
        if table := full_table(inputs):
            self._terms.append(table)
            penalties += [_CELL_PENALTY] * table.width
        elif inputs:
            for term, penalty in _chosen_curves(inputs, self._terms, targets):
                self._terms.append(term)
                penalties += [penalty] * term.width
        self.penalties = torch.tensor(penalties, dtype=torch.float64)

    def features(self, rows: Rows) -> Tensor:
        return design(self._terms, rows)

    def fit(self, features: Tensor, targets: Tensor) -> Fit:
        precision = features.T @ features + self.penalties.diag()
        return Fit(torch.linalg.solve(precision, features.T @ targets), precision.inverse())


def held_out_predictions(inputs: Sequence[Column], targets: np.ndarray) -> np.ndarray:
    """Each row's targets as the coefficients from all other rows predict them."""
    regression, centred = Regression(inputs, targets), torch.tensor(targets - targets.mean(axis=0))
    features = regression.features(rows_of(inputs))
    fit = regression.fit(features, centred)
    errors = (centred - features @ fit.coefficients) / (1 - fit.leverage(features))[:, None]
    return targets - errors.numpy()


def _chosen_curves(
    inputs: Sequence[Column], lines: list[Term], targets: np.ndarray
) -> list[tuple[Term, float]]:
    """The terms to add to `lines`, with their penalties."""
    rows, spread = rows_of(inputs), targets.std(axis=0)
    scaled = (targets - targets.mean(axis=0)) / np.where(spread, spread, 1)

    def select(candidates: list[Term], trust: np.ndarray) -> list[tuple[Term, float]]:
        products = _inner_products(lines + candidates, rows, scaled, trust)
        free, widths = 1 + sum(term.width for term in lines), [term.width for term in candidates]
        penalties = Selection(products, len(scaled), free, widths).penalties()
        return [(candidates[block], penalty) for block, penalty in penalties.items()]

    slopes = _least_squares(design(lines, rows).numpy(), scaled[:, -1], FREE)[1:]
    chosen = [term for term, _ in select(curves(inputs, slopes), np.ones(len(scaled)))]
    if not chosen:
        return []
    # A patch of large noise passes for a curve, so each must hold up with such rows discounted.
    features = design(lines + chosen, rows).numpy()
    errors = np.abs(scaled - features @ _least_squares(features, scaled, FREE)).sum(axis=1)
    plane = design(lines, rows).numpy()
    features = np.column_stack([plane, plane**2])
    noise = features @ _least_squares(features, errors / (errors.mean() or 1.0), 1.0)
    return select(chosen, 1 / noise.clip(1))


def _least_squares(features: np.ndarray, targets: np.ndarray, penalty: float) -> np.ndarray:
    ridge = penalty * np.eye(features.shape[1])
    return np.linalg.solve(features.T @ features + ridge, features.T @ targets)


def _inner_products(
    terms: Sequence[Term], rows: Rows, targets: np.ndarray, trust: np.ndarray
) -> np.ndarray:
    """Summed over slices of rows, because all candidate features at once could fill memory."""
    size = 1 + sum(term.width for term in terms) + targets.shape[1]
    products = np.zeros((size, size))
    for start in range(0, len(targets), _ROWS_AT_ONCE):
        part = slice(start, start + _ROWS_AT_ONCE)
        features = design(terms, {name: values[part] for name, values in rows.items()})
        table = np.column_stack([features, targets[part]]) * trust[part, None]
        products += table.T @ table
    return products
