"""Noise that is clearly not normal, or whose size clearly varies with the inputs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyro.distributions as dist
import torch

from pyro_causal.data.mechanisms.regression import Regression, regress
from pyro_causal.data.mechanisms.variable import Variable, observed_coordinates
from pyro_causal.scm.posterior_draws import DRAWS

_FEWEST_ROWS = 50
_MOST_COMPONENTS = 8
_BINS = 100
# In units of the noise's variance. Without it, a component collapses on to a repeated value.
_LEAST_VARIANCE = 1e-4
_CLEAR_NATS = 3.0
# Added to the size of each residual, as a share of their mean, so that no logarithm is extreme.
_SIZE_OFFSET = 0.01
_FITTING_STEPS, _RESAMPLING_STEPS = 100, 12

# Weights, means and variances, each of the shape (..., components).
_Components = tuple[np.ndarray, np.ndarray, np.ndarray]


class _NormalMixture(dist.MixtureSameFamily):
    # Pyro's NUTS and guides have no transform for the constraint that torch gives a mixture.
    support = dist.constraints.real


@dataclass(frozen=True, eq=False)
class NoiseSize:
    """Posterior draws of a factor on the noise, whose logarithm is `unit * regression`."""

    regression: Regression
    unit: float
    # The range of the logarithm in the data. Beyond it, an exponential would soon run away.
    bounds: tuple[float, float]

    def __call__(self, x: torch.Tensor, draw: torch.Tensor) -> torch.Tensor:
        return (self.unit * self.regression(x, draw)).clamp(*self.bounds).exp()


def fit_noise_size(
    inputs: Sequence[Variable], residuals: np.ndarray, rng: np.random.Generator
) -> tuple[NoiseSize, np.ndarray] | None:
    """The factor on the noise and `residuals` without it, or None if a constant will do."""
    sizes = np.abs(residuals)
    if not inputs or len(sizes) < _FEWEST_ROWS or not np.ptp(sizes):
        return None
    logs = np.log(sizes + _SIZE_OFFSET * sizes.mean())
    unit = float(logs.std())
    y = (logs - logs.mean()) / unit
    varying, constant = (
        regress(given, observed_coordinates(given, len(y)), y, "auto", rng)
        for given in (inputs, [])
    )
    if varying.evidence < constant.evidence + _CLEAR_NATS:
        return None
    fitted = unit * (y - varying.residuals)
    size = NoiseSize(varying, unit, (float(fitted.min()), float(fitted.max())))
    return size, residuals / np.exp(fitted)


@dataclass(frozen=True, eq=False)
class NoiseShape:
    """Posterior draws of a mixture whose mean is zero, each of the shape (DRAWS, components)."""

    weights: torch.Tensor
    offsets: torch.Tensor
    scales: torch.Tensor

    def around(
        self, mean: torch.Tensor, draw: torch.Tensor, dtype: torch.dtype
    ) -> dist.MixtureSameFamily:
        locs = mean.unsqueeze(-1) + self.offsets[draw]
        components = dist.Normal(locs.to(dtype), self.scales[draw].to(dtype))
        return _NormalMixture(dist.Categorical(self.weights[draw].to(dtype)), components)


def fit_noise_shape(
    residuals: np.ndarray, unit: float, rng: np.random.Generator
) -> NoiseShape | None:
    """The shape of `residuals * unit`, or None if a normal will do.

    BIC picks the number of components, and a Bayesian bootstrap gives the draws.
    """
    spread = float(residuals.std())
    if len(residuals) < _FEWEST_ROWS or not spread:
        return None
    bins = _Bins.of((residuals - residuals.mean()) / spread)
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
    return NoiseShape(*map(torch.from_numpy, parts))


@dataclass(frozen=True, eq=False)
class _Bins:
    """Standardised values in narrow groups, so that a step costs the same for any number."""

    counts: np.ndarray
    means: np.ndarray
    variances: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> "_Bins":
        # Equal counts resolve the peaks, and equal widths the tails and gaps.
        even = np.linspace(0, 1, _BINS)
        edges = np.union1d(np.quantile(values, even), values.min() + even * np.ptp(values))
        _, owner = np.unique(edges.searchsorted(values), return_inverse=True)
        counts = np.bincount(owner).astype(float)
        means = np.bincount(owner, values) / counts
        return cls(counts, means, np.bincount(owner, (values - means[owner]) ** 2) / counts)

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
            variances = variances.clip(min=_LEAST_VARIANCE)
        return (weights, means, variances), ((top + np.log(total))[..., 0, :] * counts).sum(-1)
