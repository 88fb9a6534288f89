"""One variable's mean given its inputs, as a Bayesian regression on fixed features."""

import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.linalg.lapack import dpotrf, dtrtri
from torch import Tensor

from pyro_causal.data.estimation.selection import Selection
from pyro_causal.data.estimation.term import Term
from pyro_causal.mechanisms.coding import Coding
from pyro_causal.mechanisms.curves import Coded, bumps, candidates

Table = Mapping[str, np.ndarray]

# Prior variances of weights, for standardised inputs and outputs.
_PLANE_VARIANCE, _UNSEEN_CURVE_VARIANCE = 25.0, 0.25
_UNSEEN_CURVE_BUMPS = 16
_LEAST_NOISE = 1e-8
_LEAST_GAIN, _SPARE_ROWS, _MOST_ROWS_TO_SELECT_BY = 4.0, 8, 5000
# The weights that observations may get beside trials, each with its log prior odds.
_TRUST = {1.0: 0.0, 0.03: -3.0, 1e-6: -3.0}
# A trial's squared error as a multiple of the noise: a mean of many units has less, but it does
# not obey a curved mechanism exactly.
_ERRORS = (1e-6, 1e-4, 1e-2, 1.0, 1e2, 1e4)


@dataclass(frozen=True)
class Normal:
    """A posterior of weights, (features, outputs). Their covariance is `root @ root.T` x noise."""

    mean: np.ndarray
    root: np.ndarray
    log_evidence: float


@dataclass(frozen=True)
class Mechanism:
    """The features are a constant, the inputs, then the curves.

    Attributes:
        noise: The variance of each output around its mean.
        residuals: The observations' errors, (rows, outputs).
    """

    name: str
    inputs: tuple[str, ...]
    curves: tuple[Term, ...]
    weights: Normal
    noise: np.ndarray
    residuals: np.ndarray
    _penalties: np.ndarray
    _products: np.ndarray

    @property
    def plane(self) -> int:
        """The number of features before the curves."""
        return len(self.weights.mean) - sum(curve.width for curve in self.curves)

    def features(self, at: Coded) -> Tensor:
        return _features(self.inputs, self.curves, at)

    def updated(self, trials: Table, samples: np.ndarray) -> "Mechanism":
        """Learn from trials, each the mean of `samples` units. They can overrule observations."""
        rows = _rows(self.name, self.inputs, self.curves, trials)
        outputs, every = len(self.noise), len(self._penalties)
        best = -math.inf, every, self.weights
        for size in {self.plane, every}:
            kept = np.r_[:size, every : every + outputs]
            products, penalties = self._products[np.ix_(kept, kept)], self._penalties[:size]
            before = {trust: _solve(trust * products, penalties, self.noise) for trust in _TRUST}
            for trust, error in itertools.product(_TRUST, _ERRORS):
                errors = np.maximum(error, 1 / samples) if samples.max() > 1 else error * samples
                scaled = rows[:, kept] / np.sqrt(errors)[:, None]
                after = _solve(trust * products + scaled.T @ scaled, penalties, self.noise)
                score = after.log_evidence - before[trust].log_evidence + before[1].log_evidence
                score += _TRUST[trust] - 0.5 * outputs * np.log(errors).sum()
                if score > best[0]:
                    best = score, size, after
        return replace(self, weights=best[2], curves=self.curves if best[1] == every else ())


def fit_mechanism(
    name: str,
    inputs: Mapping[str, Coding],
    observed: Table,
    pooled: Table | None,
    doubted: Collection[str] = (),
) -> Mechanism:
    """Fit to `observed`, with the curves that the rows of `pooled` call for, or else none.

    The `doubted` inputs get a curve even if no row calls for one.
    """
    names, plane = tuple(inputs), 1 + sum(coding.width for coding in inputs.values())
    chosen = [] if pooled is None else _chosen_curves(name, inputs, pooled)
    curved = [n for n in names if inputs[n].is_curved and n in doubted]
    curves = (*(c for c, _ in chosen), *(bumps(n, inputs[n], _UNSEEN_CURVE_BUMPS) for n in curved))
    rows = _rows(name, names, curves, observed)
    products, outputs = rows.T @ rows, observed[name].shape[1]
    features, targets, noise = rows[:, :-outputs], rows[:, -outputs:], np.ones(outputs)
    # Penalties are the noise over the prior variance, so the two are found in turn.
    for _ in range(3):
        penalties = np.array(
            [noise.max() / _PLANE_VARIANCE] * plane
            + [penalty for curve, penalty in chosen for _ in range(curve.width)]
            + [noise.max() / _UNSEEN_CURVE_VARIANCE] * (len(curved) * _UNSEEN_CURVE_BUMPS)
        )
        weights = _solve(products, penalties, noise)
        residuals = targets - features @ weights.mean
        freedom = len(rows) - np.square(features @ weights.root).sum()
        if freedom >= 1:
            noise = np.maximum(np.square(residuals).sum(0) / freedom, _LEAST_NOISE)
    return Mechanism(name, names, curves, weights, noise, residuals, penalties, products)


def _chosen_curves(
    name: str, inputs: Mapping[str, Coding], table: Table
) -> list[tuple[Term, float]]:
    plane, offered = 1 + sum(coding.width for coding in inputs.values()), candidates(inputs)
    count = len(table[name])
    if not offered or count < plane + _SPARE_ROWS:
        return []
    stride = -(-count // _MOST_ROWS_TO_SELECT_BY)
    rows = _rows(name, tuple(inputs), offered, {n: column[::stride] for n, column in table.items()})
    widths = [curve.width for curve in offered]
    penalties = Selection(rows.T @ rows, len(rows), plane, widths, _LEAST_GAIN).penalties()
    return [(offered[block], penalty) for block, penalty in sorted(penalties.items())]


def _features(inputs: Sequence[str], curves: Sequence[Term], at: Coded) -> Tensor:
    constant = torch.ones_like(next(iter(at.values()))[..., :1])
    return torch.cat([constant, *(at[n] for n in inputs), *(c.of(at) for c in curves)], dim=-1)


def _rows(name: str, inputs: Sequence[str], curves: Sequence[Term], table: Table) -> np.ndarray:
    """Each row's features, then its outputs."""
    at = {n: torch.from_numpy(table[n]) for n in (name, *inputs)}
    return np.concatenate([_features(inputs, curves, at).numpy(), table[name]], axis=1)


def _solve(products: np.ndarray, penalties: np.ndarray, noise: np.ndarray) -> Normal:
    """The posterior from the inner products of features and outputs."""
    size = len(penalties)
    gram = products[:size, :size]
    # The last term keeps collinear features solvable in floating point.
    factor = dpotrf(gram + np.diag(penalties + 1e-13 * gram.trace()), lower=1)[0]
    root = dtrtri(factor, lower=1)[0].T
    explained = root.T @ products[:size, size:]
    misfit = (products.diagonal()[size:] - np.square(explained).sum(0)).clip(0)
    occam = np.log(factor.diagonal()).sum() - 0.5 * np.log(penalties).sum()
    return Normal(root @ explained, root, float(-0.5 * (misfit / noise).sum() - len(noise) * occam))
