"""Noise that is clearly not normal, or whose size clearly varies with the inputs."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import pyro.distributions as dist
import torch
from numpy.random import Generator
from scipy.special import ndtr, rel_entr

from pyro_causal.data.mechanisms.regression import Regression, regress
from pyro_causal.data.mechanisms.variable import Variable
from pyro_causal.mechanisms.mechanism import Dataset
from pyro_causal.scm.posterior_draws import DRAWS

_MOST_COMPONENTS, _BINS = 8, 100
# In units of the noise's variance. Without it, a component collapses on to a repeated value.
_LEAST_VARIANCE = 1e-4
_CLEAR_NATS = 3.0
# Added to the size of each residual, as a share of their mean, so that no logarithm is extreme.
_OFFSET = 0.01
_SIZE_STEPS, _FITTING_STEPS, _RESAMPLING_STEPS = 2, 100, 12
# A fitted distribution function may be off by this much, however clearly.
_TOLERATED_GAP, _FALSE_ALARMS = 0.03, 1e-3
_GROUPS_AN_INPUT = 4
# So that a lone outlier does not reject the noise.
_LEAST_CHANCE = 1e-3

# Weights, means and variances, each of the shape (..., components).
_Components = tuple[np.ndarray, np.ndarray, np.ndarray]
_Coordinates = dict[Variable, torch.Tensor]


class _NormalMixture(dist.MixtureSameFamily):
    # Pyro's NUTS and guides have no transform for the constraint that torch gives a mixture.
    support = dist.constraints.real


@dataclass(frozen=True, eq=False)
class NoiseSize:
    """Posterior draws of a factor on the noise, whose logarithm is `regression`."""

    regression: Regression
    # The range of the logarithm in the data. Beyond it, an exponential would soon run away.
    bounds: tuple[float, float]

    @classmethod
    def fit(cls, x: np.ndarray, errors: np.ndarray, kind: str, rng: Generator) -> Self | None:
        """None if a constant will do."""
        if not x.any() or not np.ptp(sizes := np.abs(errors)):
            return None
        # Asking for a GP is about the mean. The size gets one only if the data call for it.
        kind, logs = kind if kind == "linear" else "auto", np.log(sizes + _OFFSET * sizes.mean())
        curve = regress(Dataset.of_units(x, logs), kind, rng).curve
        if -0.5 * len(x) * np.log(np.mean(curve.gp.held_out()[:, 0] ** 2)) < _CLEAR_NATS:
            return None
        # Those logarithms inflate quiet rows, and tiny errors sway them. Newton's method for the
        # gentler score log(1 + relative size) mends both, and still withstands heavy tails.
        for _ in range(_SIZE_STEPS):
            relative = sizes / np.exp(fitted := curve.mean(x))
            relative /= relative.mean()
            logs = fitted + np.log1p(relative) / np.mean(relative / (1 + relative))
            regression = regress(Dataset.of_units(x, logs - logs.mean()), kind, rng)
            curve = regression.curve
        ends = torch.from_numpy(x[curve.mean(x).argsort()[[0, -1]]])
        low, high = regression(ends, torch.arange(DRAWS)[:, None]).aminmax()
        return cls(regression, (float(low), float(high)))

    def __call__(self, x: torch.Tensor, draw: torch.Tensor) -> torch.Tensor:
        return self.regression(x, draw).clamp(*self.bounds).exp()


@dataclass(frozen=True, eq=False)
class NoiseShape:
    """Posterior draws of a mixture whose mean is zero, each of the shape (DRAWS, components)."""

    weights: torch.Tensor
    offsets: torch.Tensor
    scales: torch.Tensor

    @classmethod
    def fit(cls, residuals: np.ndarray, unit: float, step: float, rng: Generator) -> Self | None:
        """The shape of `residuals * unit`, or None if a normal will do.

        BIC picks the number of components, and a Bayesian bootstrap gives the draws. No component
        is so narrow as to single out one of several values that lie a `step` apart.
        """
        if not (spread := float(residuals.std())):
            return None
        bins = _Bins.of((residuals - residuals.mean()) / spread, step / spread)
        best, best_score, best_size = None, _CLEAR_NATS - 0.5 * len(residuals), 1
        for size in range(2, _MOST_COMPONENTS + 1):
            found, likelihood = bins.refine(bins.start(size), bins.counts, _FITTING_STEPS)
            score = float(likelihood) - 1.5 * (size - 1) * math.log(len(residuals))
            if score > best_score:
                best, best_score, best_size = found, score, size
            elif size > best_size + 1:
                break
        if best is None:
            return None
        counts = rng.gamma(bins.counts, size=(DRAWS, len(bins.counts)))
        (weights, means, variances), _ = bins.refine(best, counts, _RESAMPLING_STEPS)
        # The mean and its uncertainty belong to the regression's intercept.
        means = means - (weights * means).sum(-1, keepdims=True)
        parts = weights, means * spread * unit, np.sqrt(variances) * spread * unit
        return cls(*map(torch.from_numpy, parts))

    def around(self, mean: torch.Tensor, draw: torch.Tensor, dtype: torch.dtype) -> _NormalMixture:
        locs = mean.unsqueeze(-1) + self.offsets[draw]
        components = dist.Normal(locs.to(dtype), self.scales[draw].to(dtype))
        return _NormalMixture(dist.Categorical(self.weights[draw].to(dtype)), components)

    def cdf(self, noise: np.ndarray) -> np.ndarray:
        """The distribution function of the mixture with the posterior's mean parameters."""
        weights, offsets, scales = (part.mean(0).numpy() for part in vars(self).values())
        return np.asarray(ndtr((noise[:, None] - offsets) / scales) @ weights)


def find_misfit(x: _Coordinates, lower: np.ndarray, upper: np.ndarray) -> str | None:
    """The input at some values of which the residuals most clearly reject the fitted noise.

    `lower` and `upper` bound the fitted distribution function at each row's true noise.
    Where the noise fits, that is uniform; Berk and Jones's test, which is keen in the tails,
    checks it in each group of rows.
    """
    groups = [(each.name, rows) for each in x for rows in _groups_of(each, x[each].numpy())]
    worst, found = 0.0, None
    for name, rows in groups:
        ranks = np.arange(1, len(rows) + 1) / len(rows)
        # Too many residuals below some point, then too many above one.
        shares = np.tile(ranks, 2)
        chances = np.concatenate([np.sort(upper[rows]), np.sort(1 - lower[rows])])
        far = shares > chances + _TOLERATED_GAP
        shares, chances = shares[far], chances[far].clip(min=_LEAST_CHANCE)
        nats = len(rows) * (rel_entr(shares, chances) + rel_entr(1 - shares, 1 - chances))
        by_chance = math.log(2 * len(rows) * len(groups) / _FALSE_ALARMS)
        if (excess := float(nats.max(initial=0.0)) - by_chance) > worst:
            worst, found = excess, name
    return found


def _groups_of(variable: Variable, x: np.ndarray) -> list[np.ndarray]:
    """The rows at each level of `variable`, or in each of a few equally filled ranges."""
    values = x.argmax(1) if variable.encoder.labels else x[:, 0]
    if variable.levels is None:
        borders = np.quantile(values, np.arange(1, _GROUPS_AN_INPUT) / _GROUPS_AN_INPUT)
        values = borders.searchsorted(values)
    return [np.flatnonzero(values == value) for value in np.unique(values)]


@dataclass(frozen=True, eq=False)
class _Bins:
    """Standardised values in narrow groups, so that a step costs the same for any number."""

    counts: np.ndarray
    means: np.ndarray
    variances: np.ndarray
    least_variance: float

    @classmethod
    def of(cls, values: np.ndarray, step: float) -> "_Bins":
        # Equal counts resolve the peaks, and equal widths the tails and gaps.
        even = np.linspace(0, 1, _BINS)
        edges = np.union1d(np.quantile(values, even), values.min() + even * np.ptp(values))
        _, owner = np.unique(edges.searchsorted(values), return_inverse=True)
        counts = np.bincount(owner).astype(float)
        means = np.bincount(owner, values) / counts
        variances = np.bincount(owner, (values - means[owner]) ** 2) / counts
        return cls(counts, means, variances, max(_LEAST_VARIANCE, (step / 2) ** 2))

    def start(self, size: int) -> _Components:
        ranks = (np.arange(size) + 0.5) / size * self.counts.sum()
        means = np.interp(ranks, self.counts.cumsum(), self.means)
        # Unequal widths let components part even where their means coincide.
        return np.full(size, 1 / size), means, np.geomspace(0.5, 1.5, size) / size

    def refine(
        self, components: _Components, counts: np.ndarray, steps: int
    ) -> tuple[_Components, np.ndarray]:
        """EM for `counts` (..., bins). Also the log likelihood, less the normal's constant."""
        weights, means, variances = components
        for _ in range(steps):
            squares = (self.means - means[..., None]) ** 2 + self.variances
            heights = np.log(weights) - 0.5 * np.log(variances)
            scores = heights[..., None] - 0.5 * squares / variances[..., None]
            top = scores.max(-2, keepdims=True)
            shares = np.exp((scores - top).clip(min=-60.0))
            total = shares.sum(-2, keepdims=True)
            shares = shares * (counts[..., None, :] / total)
            mass = shares.sum(-1)
            weights, means = mass / mass.sum(-1, keepdims=True), shares @ self.means / mass
            variances = shares @ (self.means**2 + self.variances) / mass - means**2
            variances = variances.clip(min=self.least_variance)
        return (weights, means, variances), ((top + np.log(total))[..., 0, :] * counts).sum(-1)
