"""Where a table clearly breaks an independence that its graph implies, by enough to matter."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np
from scipy.special import chdtrc, ndtri
from scipy.stats import rankdata

from pyro_causal.data.estimation.features import is_pooled
from pyro_causal.data.estimation.regression import held_out_predictions
from pyro_causal.data.support import without_gaps
from pyro_causal.data.table import Column
from pyro_causal.graph.diagram import Diagram
from pyro_causal.graph.layout import Layout

Pairs = dict[tuple[str, str], float]

_FALSE_ALARMS, _MOST_ROWS, _FEWEST_ROWS = 1e-3, 3000, 30
# As correlations. Weaker ones hardly change an answer.
_WEAKEST, _WEAKEST_LEFT_OVER = 0.1, 0.05
_WIDEST = 8


def dependent_roots(diagram: Diagram, columns: Mapping[str, Column]) -> Pairs:
    """Pairs of variables without causes that vary together, strongest first, by Pillai's trace."""
    roots = sorted(name for name, parents in diagram.parents.items() if not parents)
    pairs = [(a, b) for a, b in combinations(roots, 2) if b not in diagram.siblings[a]]
    found, axes = {}, {}
    for pair in pairs:
        rows = np.flatnonzero(~(columns[pair[0]].gaps | columns[pair[1]].gaps))
        if len(rows) < _FEWEST_ROWS:
            continue
        rows = rows[:: -(-len(rows) // _MOST_ROWS)]
        for key in ((name, rows.tobytes()) for name in pair):
            if key not in axes:
                axes[key] = _axes(columns[key[0]][rows])
        first, second = (axes[name, rows.tobytes()] for name in pair)
        trace, freedom = np.square(first.T @ second).sum(), len(first.T) * len(second.T)
        strength = np.sqrt(np.clip(trace - freedom / len(rows), 0, 1))
        if strength > _WEAKEST and chdtrc(freedom, len(rows) * trace) < _FALSE_ALARMS / len(pairs):
            # The square of a score finds more dependences, but overstates a straight one.
            is_labelled = any(columns[name].is_label for name in pair)
            straight = abs(np.corrcoef([columns[name].values[rows] for name in pair])[0, 1])
            found[pair] = float(straight if straight > _WEAKEST and not is_labelled else strength)
    return _strongest_first(found)


def _axes(column: Column) -> np.ndarray:
    """Orthonormal, centred features. Those of a number are ranks, which heavy tails leave alone."""
    if column.is_label:
        # A few rows with a rare label would pass for a dependence.
        features = 1.0 * (column.values[:, None] == column.levels)
        features = features[:, features.sum(0) >= (2 if is_pooled(column) else 10)]
    else:
        ranks = rankdata(column.values) / len(column.values) - 0.5
        features = np.column_stack([ranks, ranks**2])
    axes, sizes, _ = np.linalg.svd(features - features.mean(0), full_matrices=False)
    return np.asarray(axes[:, sizes > 1e-6])


def missing_links(layout: Layout, columns: Mapping[str, Column]) -> Pairs:
    """Pairs whose residuals are correlated, given the later one's inputs (Shah and Peters)."""
    names = [name for name in layout.factors if len(columns[name].labels or ()) <= _WIDEST]
    names = [
        name
        for name in names
        if not columns[name].is_nominal or len(columns[name].levels) <= _WIDEST
    ]
    least, parents = -ndtri(_FALSE_ALARMS / max(1, len(names)) ** 2), layout.diagram.parents
    found = {}
    for position, name in enumerate(names):
        inputs = sorted(layout.factors[name].inputs)
        others = [n for n in names[:position] if n not in inputs and (parents[n] or parents[name])]
        if not others:
            continue
        whole = without_gaps([columns[each] for each in (name, *others, *inputs)])
        if (count := len(whole[0].values)) < max(_FEWEST_ROWS, 10 * len(inputs)):
            continue
        whole = [column[np.arange(0, count, -(-count // _MOST_ROWS))] for column in whole]
        parts = [_scores(column) for column in whole[: 1 + len(others)]]
        errors = np.hstack(parts)
        if inputs:
            errors -= held_out_predictions(whole[1 + len(others) :], errors)
        own, *rest = np.split(errors, np.cumsum([len(part.T) for part in parts])[:-1], axis=1)
        for other, theirs in zip(others, rest, strict=True):
            products = (own[:, :, None] * theirs[:, None]).reshape(len(own), -1)
            sizes, spreads = np.abs(products.mean(0)), products.std(0) / np.sqrt(len(own))
            if (is_clear := (sizes > least * spreads) & (sizes > _WEAKEST_LEFT_OVER)).any():
                found[other, name] = float(sizes[is_clear].max())
    return _strongest_first(found)


def _scores(column: Column) -> np.ndarray:
    values = column.values[:, None]
    values = 1.0 * (values == column.levels) if column.is_label else values
    spreads = values.std(0)
    return np.asarray((values - values.mean(0)) / np.where(spreads, spreads, 1.0))


def _strongest_first(found: Pairs) -> Pairs:
    return dict(sorted(found.items(), key=lambda item: -item[1]))
