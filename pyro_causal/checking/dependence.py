"""A test of conditional independence that assumes no linearity and no even noise.

It is a score test for further terms in a Gaussian process on the given variables, and so a
weighted form of Shah and Peters' generalised covariance measure. The score's variance includes
what is unknown of the curve itself. So rows that lie where the other regime has none, and
variables that the given ones determine, give no evidence rather than false evidence.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import chdtrc, ndtri

from pyro_causal.checking.claims import Claim
from pyro_causal.checking.regression import Fit, Regression
from pyro_causal.checking.sample import FEWEST_ROWS, Readings, Sample

MOST_GIVEN = 8
# An exact regression takes one block of rows at a time.
BLOCK, _FITTED_ROWS = 400, 120
_ROWS_PER_GIVEN, _FEWEST_IN_CONTRAST = 4, 5
# Numbers with so few values may be codes, in no order.
_MOST_CODES = 5
_MOST_OUTPUTS, _MOST_INDICATORS = 4, 12
# How the level is shared by a trend, any curve, and a curve that varies with the given variables.
_SHARES = (0.5, 0.2, 0.3)
_SHARE_OF_SPREAD = 0.2
# Where the given variables leave less of a term than this, the rest is the regression's own error.
_LEAST_REMAINDER = 0.003
# How far a row may lie from those that it is compared with, in widths of the natural range.
_REACH = 2.5

# Terms for the regression, as three ever larger sets of columns.
Terms = tuple[np.ndarray, tuple[int, int, int]]


def p_values(
    sample: Sample, claims: Sequence[Claim], blocks: int, with_spread: bool
) -> dict[Claim, float]:
    """Of claims that differ only in their `others`. Those with too few rows are left out.

    Args:
        blocks: The most blocks of rows to use.
        with_spread: Also test whether another variable changes the spread, and not the mean.
    """
    name, given, regimes = claims[0][:3]
    exact = (sample.columns[cause].exact for cause in given)
    usable = np.all([np.isin(sample.regimes, regimes), sample.columns[name].known, *exact], 0)
    groups = defaultdict(list)
    for claim in claims:
        near = _comparable(sample, claim, usable) if claim.is_invariance else usable
        groups[near.tobytes()].append(claim)
    found: dict[Claim, float] = {}
    for near, group in groups.items():
        found |= _p_values(sample, group, np.frombuffer(near, bool), blocks, with_spread)
    return found


def _comparable(sample: Sample, claim: Claim, usable: np.ndarray) -> np.ndarray:
    """The rows that are not far from all those on the other side of an invariance.

    One kernel cannot follow a curve on two scales, and its misfit would be blamed on the setting.
    """
    is_set, near = _is_set(sample, claim), usable.copy()
    sides = usable & is_set, usable & ~is_set
    if not all(side.any() for side in sides):
        return usable
    sizes = np.array([len(scope) for scope in sample.scopes])[sample.regimes]
    plainest = usable & (sizes == sizes[usable].min())
    for column in (sample.columns[cause] for cause in claim.given):
        if _is_coded(column, usable):
            continue
        # Scaled down, so that no difference overflows.
        values = column.values / (4 * _REACH)
        reach = _REACH * (np.ptp(_bulk(values[plainest])) or np.ptp(values[plainest]))
        for side, other in (sides, sides[::-1]):
            low, high = _bulk(values[other])
            near &= ~side | ((low - reach <= values) & (values <= high + reach))
    return near


def _bulk(values: np.ndarray) -> np.ndarray:
    return np.quantile(values, [0.05, 0.95], method="nearest")


def _is_set(sample: Sample, claim: Claim) -> np.ndarray:
    return np.asarray(np.array([claim.others[0] in s for s in sample.scopes])[sample.regimes])


def _p_values(
    sample: Sample, claims: Sequence[Claim], usable: np.ndarray, blocks: int, with_spread: bool
) -> dict[Claim, float]:
    name, given, regimes = claims[0][:3]
    own, causes = sample.columns[name], [sample.columns[cause] for cause in given]
    if len(given) > MOST_GIVEN or usable.sum() < FEWEST_ROWS + _ROWS_PER_GIVEN * len(given):
        return {}
    rows = sample.spread_over(usable, blocks * BLOCK)
    inputs = [_encoded(cause, rows) for cause in causes]
    terms = dict(_terms(sample, claims, rows, inputs))
    # Only the mean of a blurred reading is that of an exact one.
    is_blurred = bool(own.blurred[rows].any())
    outputs = _standardised(own.values[rows, None] if is_blurred else _responses(own, rows))
    if not terms or not outputs.any():
        return {}
    found = _tested(inputs, outputs, terms)
    # Trials are often measured with more care than observations, which is no fault of the graph.
    if with_spread and len(regimes) == 1 and not is_blurred and not _is_coded(own, rows):
        of_spread = _tested(inputs, _standardised(outputs**2), terms)
        found = {
            claim: min(p / (1 - _SHARE_OF_SPREAD), of_spread[claim] / _SHARE_OF_SPREAD)
            for claim, p in found.items()
        }
    return {claim: min(1.0, p) for claim, p in found.items()}


def _terms(
    sample: Sample, claims: Sequence[Claim], rows: np.ndarray, inputs: Sequence[np.ndarray]
) -> Iterator[tuple[Claim, Terms]]:
    nothing = np.zeros((len(rows), 0))
    slopes = np.hstack([nothing, *(block[:, :_MOST_OUTPUTS] for block in inputs)])
    bends = np.hstack([nothing, *(block**2 for block in inputs if block.shape[1] == 1)])
    for claim in claims:
        is_set = _is_set(sample, claim)[rows, None]
        is_mixed = min(is_set.sum(), (~is_set).sum()) >= _FEWEST_IN_CONTRAST
        if claim.is_invariance:
            if is_mixed:
                side = is_set - is_set.mean()
                yield claim, _nested(side, side * slopes, side * bends)
            continue
        other = sample.columns[claim.others[0]]
        known = other.known[rows]
        if known.sum() < FEWEST_ROWS:
            continue
        # A gap counts as the average, so that one regression serves for all the others.
        encoded = _encoded(other, rows[known])[:, :_MOST_INDICATORS]
        trend = np.zeros((len(rows), encoded.shape[1]))
        trend[known] = encoded - encoded.mean(axis=0)
        curves = [trend * is_set] if is_mixed else []
        if trend.shape[1] == 1:
            curves += [trend**2, np.sin(2 * trend), np.cos(3 * trend)]
        varying = [trend[:, [at]] * slopes for at in range(min(trend.shape[1], 2))]
        if trend.any():
            yield claim, _nested(trend, np.hstack([nothing, *curves]), np.hstack(varying))


def _nested(first: np.ndarray, second: np.ndarray, third: np.ndarray) -> Terms:
    a, b, c = (part.shape[1] for part in (first, second, third))
    return np.hstack([first, second, third]), (a, a + b, a + b + c)


def _tested(
    inputs: Sequence[np.ndarray], outputs: np.ndarray, terms: dict[Claim, Terms]
) -> dict[Claim, float]:
    count = math.ceil(len(outputs) / BLOCK)
    regression = Regression(inputs, outputs, min(BLOCK, _FITTED_ROWS + 30 * (count - 1)))
    blocks = [slice(start, None, count) for start in range(count)]
    fits = [regression.on(block) for block in blocks]
    found = {}
    for claim, (columns, ends) in terms.items():
        parts = [_score(f, columns[b], outputs[b]) for f, b in zip(fits, blocks, strict=True)]
        scores, of_curve, of_noise = (np.sum(part, axis=0) for part in zip(*parts, strict=True))
        # The blocks share one curve, so their errors about it do not average out. The more the
        # noise does, the more rests on the kernel being right, so that part is doubled.
        found[claim] = _p_value(scores, (2 * count - 1) * of_curve + of_noise, ends)
    return found


def _score(fit: Fit, terms: np.ndarray, outputs: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each output's scores, and their covariance from the curve and from the noise.

    The noise is taken once mostly from each row's neighbours, and once mostly from the row itself.
    Skewed noise fools the first in one direction and the second in the other, so both must agree.
    """
    guard = _LEAST_REMAINDER * terms.T @ terms
    terms = terms * np.sqrt(fit.noise)[:, None]
    weights = fit.precision @ terms
    expected = (weights.T * fit.noise) @ weights
    seen = (weights.T * fit.own_noise.T[:, None, :]) @ weights
    of_noise = np.array([3 * expected + seen, expected + 3 * seen]) / 4
    return outputs.T @ weights, terms.T @ weights - expected + guard, of_noise


def _p_value(scores: np.ndarray, covariances: np.ndarray, ends: Sequence[int]) -> float:
    """By Bonferroni's rule over the outputs and the sets of terms."""
    lowest = np.inf
    for end in dict.fromkeys(ends):
        share = sum(part for part, own in zip(_SHARES, ends, strict=True) if own == end)
        values, vectors = np.linalg.eigh(covariances[..., :end, :end])
        is_kept = values > np.maximum(1e-8 * values[..., -1:], 1e-9)
        turned = (scores[:, None, :end] @ vectors)[..., 0, :]
        squares = (turned**2 / np.where(is_kept, values, np.inf)).sum(axis=-1)
        tails = chdtrc(is_kept.sum(axis=-1).clip(1), squares)
        lowest = min(lowest, tails.max(axis=0).min() * len(scores) / share)
    return float(lowest)


def _is_coded(column: Readings, rows: np.ndarray) -> bool:
    return column.is_text or len(np.unique(column.values[rows])) <= _MOST_CODES


def _responses(column: Readings, rows: np.ndarray) -> np.ndarray:
    """Indicators of the commonest labels; or ranks, which no outlier can sway."""
    if _is_coded(column, rows):
        indicators = _encoded(column, rows)
        return indicators[:, : 1 if indicators.shape[1] == 2 else _MOST_OUTPUTS]
    _, positions, counts = np.unique(column.values[rows], return_inverse=True, return_counts=True)
    return np.asarray((np.cumsum(counts) - counts / 2)[positions, None])


def _encoded(column: Readings, rows: np.ndarray) -> np.ndarray:
    """An indicator for each label, the commonest first; or the number, with its tails drawn in."""
    values = column.values[rows]
    if _is_coded(column, rows):
        labels, counts = np.unique(values, return_counts=True)
        return np.asarray(values[:, None] == labels[np.argsort(-counts, kind="stable")], float)
    # Halved, so that no difference overflows.
    distinct, positions = np.unique(values / 2, return_inverse=True)
    low, middle, high = distinct[np.arange(1, 4) * len(distinct) // 4]
    offsets = (values / 2 - middle) / max(high - low, 1e-300)
    # Normal scores spread out values that crowd together, where a curve may be steep.
    scores = ndtri((positions + 0.5) / len(distinct))
    return _standardised((np.arcsinh(offsets.clip(-100, 100)) + scores / 2)[:, None])


def _standardised(table: np.ndarray) -> np.ndarray:
    table = table / np.abs(table).max(axis=0).clip(1e-300)
    spread = table.std(axis=0)
    return np.asarray((table - table.mean(axis=0)) / np.where(spread > 1e-12, spread, np.inf))
