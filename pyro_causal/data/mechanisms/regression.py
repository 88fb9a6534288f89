"""Posterior draws of a mechanism's curve, as a function of tensors that a Pyro model can call."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import torch
from scipy.special import chdtri, expit

from pyro_causal.gp.covariance import CurvedCovariance
from pyro_causal.gp.fitting import Size, regression_for
from pyro_causal.gp.regression import CachedGP
from pyro_causal.mechanisms.mechanism import Curve, Dataset, Mechanism
from pyro_causal.scm.posterior_draws import DRAWS

_SIZE = Size(tuning=300, exact=150, inducing=200)
# A curve must predict held-out rows better than a plane by this many nats and standard errors.
_CONVINCING_NATS, _CONVINCING_ERRORS = 2.0, 1.5
_NEWTON_STEPS, _LEAST_CURVATURE = 4, 1e-4
_ANCHORS, _LEAST_FREEDOM, _FALSE_ALARMS = 48, 5.0, 1e-3
# Few enough that a block of the kernel stays in the processor's cache.
_UNITS_AT_ONCE = 1024


@dataclass(frozen=True, eq=False)
class Regression:
    """Each draw is a plane, plus the kernel's other parts at `centres` times `weights`.

    Attributes:
        plane: The intercept and the slopes, (DRAWS, 1 + width).
        weights: (DRAWS, centres), or None if the plane is all.
        noise: Draws of the standard deviation of a single unit's noise.
    """

    curve: Curve
    plane: torch.Tensor
    centres: torch.Tensor
    weights: torch.Tensor | None
    noise: torch.Tensor

    def __call__(self, x: torch.Tensor, draw: torch.Tensor) -> torch.Tensor:
        """The function numbered `draw` (...) at the coordinates `x` (..., width)."""
        plane = self.plane[draw]
        value = plane[..., 0] + (plane[..., 1:] * x).sum(-1)
        if self.weights is None:
            return value
        units = x.expand(*value.shape, -1).reshape(-1, x.shape[-1]).split(_UNITS_AT_ONCE)
        draws = draw.expand(value.shape).reshape(-1).split(_UNITS_AT_ONCE)
        bends = [(self._kernel(u) * self.weights[d]).sum(1) for u, d in zip(units, draws)]  # noqa: B905
        return value + torch.cat(bends).reshape(value.shape)

    def _kernel(self, x: torch.Tensor) -> torch.Tensor:
        kernel = cast(CurvedCovariance, self.curve.gp.covariance)
        left, right = (p / torch.from_numpy(kernel.lengthscales) for p in (x, self.centres))
        exponent = torch.addmm(np.log(kernel.variance) - 0.5 * right.square().sum(1), left, right.T)
        # The floor keeps exp away from subnormal results, which are many times slower.
        local = (exponent - 0.5 * left.square().sum(1, keepdim=True)).clamp(min=-80.0).exp()
        return local.add((x @ self.centres.T).square(), alpha=kernel.quadratic)


def regress(data: Dataset, kind: str, rng: np.random.Generator, binary: bool = False) -> Regression:
    """Learn the mean of the outputs, or the log odds of `binary` ones."""
    is_linear = kind != "gp" or not data.inputs.any()
    curve, losses = _learn(data, is_linear, binary)
    if kind not in ("linear", "gp") and data.inputs.any():
        rival, rival_losses = _learn(data, False, binary)
        gains = losses - rival_losses
        if gains.sum() > max(_CONVINCING_NATS, _CONVINCING_ERRORS * gains.std() * len(data) ** 0.5):
            curve, is_linear = rival, False
    gp, kernel = curve.gp, cast(CurvedCovariance, curve.gp.covariance)
    centres, root = _posterior_root(gp, rng)
    stretch, noise = np.ones(DRAWS // 2), curve.noise * curve.samples**0.5
    if not binary:
        errors, deviations = gp.held_out().T
        spare = max(_LEAST_FREEDOM, (gp.noise_variance * gp.multipliers / deviations**2).sum())
        stretch = np.sqrt(spare / rng.chisquare(spare, DRAWS // 2))
        # Only a sample of the rows has tuned the noise.
        if len(errors) > _SIZE.tuning and (ratio := np.mean((errors / deviations) ** 2)) > 1e-3:
            root, noise = root * ratio**0.5, noise * ratio**0.5
        root = root @ _sandwich(gp, centres, root)
    # Mirrored pairs of scaled scores, so that few draws match the posterior's mean and spread.
    scores = rng.standard_normal((DRAWS // 2, root.shape[1]))
    half = stretch[:, None] * (scores / np.sqrt(np.mean(scores**2, axis=0))) @ root.T
    mean = np.pad(gp.weights, (0, len(centres) - len(gp.support)))
    weights = curve.spread * (mean + np.vstack([half, -half]))
    plane = [curve.centre + kernel.level * weights.sum(1), kernel.linear * weights @ centres]
    parts = np.column_stack(plane), centres, weights, noise * np.tile(stretch, 2)
    found = Regression(curve, *map(torch.tensor, parts))
    return replace(found, weights=None) if is_linear else found


def _learn(data: Dataset, is_linear: bool, binary: bool) -> tuple[Curve, np.ndarray]:
    """The curve, and its negative log likelihood of each row when that is held out."""
    if not binary:
        (curve,) = Mechanism.of_number(data, is_linear, size=_SIZE).curves
        squares = curve.gp.held_out()[:, 0] ** 2 + 1e-9
        return curve, 0.5 * (squares / squares.mean() + np.log(squares.mean()))
    misses = replace(data, outputs=1 - data.outputs)
    (curve,) = Mechanism.of_levels(misses, np.eye(2), is_linear, _SIZE).curves
    # A search stops Newton's method early, which overstates the chance of a rare event.
    for _ in range(_NEWTON_STEPS):
        odds, gp = curve.mean(data.inputs), curve.gp
        variances = 1 / np.maximum(expit(odds) * expit(-odds), _LEAST_CURVATURE)
        y = (odds + (data.outputs - expit(odds)) * variances) / curve.spread
        curve.gp = regression_for(gp.inputs, y, gp.covariance, gp.noise_variance, variances, _SIZE)
    odds = curve.spread * (y - curve.gp.held_out()[:, 0])
    return curve, np.logaddexp(0.0, odds) - data.outputs * odds


def _posterior_root(gp: CachedGP, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Centres, and a root of the covariance of the weights that carry the posterior there."""
    # Anchors where the data say little let the error grow away from them.
    low, high = np.minimum(gp.inputs.min(0), -2.0), np.maximum(gp.inputs.max(0), 2.0)
    anchors = rng.uniform(1.25 * low, 1.25 * high, (_ANCHORS * gp.inputs.any(), len(low)))
    is_open = gp.predict(anchors)[:, 1] ** 2 > 0.1 * gp.noise_variance if len(anchors) else []
    centres = np.vstack([gp.support, anchors[is_open]])
    sizes, axes = np.linalg.eigh(gp.covariance.between(centres, centres) + gp.covariance.level)
    basis = axes[:, (keep := sizes > 1e-12 * sizes[-1])] / np.sqrt(sizes[keep])
    shares, turn = np.linalg.eigh(basis.T @ gp.posterior_covariance(centres, centres) @ basis)
    return centres, basis @ turn * np.sqrt(shares.clip(0.0, 1.0))


def _sandwich(gp: CachedGP, centres: np.ndarray, root: np.ndarray) -> np.ndarray:
    """The factor that turns `root` into that of the sandwich covariance, if noise is uneven."""
    squares = (gp.targets - gp.mean(gp.inputs)) ** 2 / gp.multipliers
    typical = max(squares.mean(), gp.noise_variance if len(squares) <= _SIZE.tuning else 1e-10)
    white = (gp.covariance.between(gp.inputs, centres) + gp.covariance.level) @ root
    white /= np.sqrt(typical * gp.multipliers)[:, None]
    excess, same = squares - squares.mean(), np.eye(root.shape[1])
    # Koenker's test. The columns of `white` are at most orthonormal, so it errs towards even.
    if np.sum((excess @ white) ** 2) <= chdtri(np.sum(white**2), _FALSE_ALARMS) * excess.var():
        return same
    strengths, axes = np.linalg.eigh(same + white.T @ (white * excess[:, None]) / typical)
    return np.asarray(axes * np.sqrt(strengths.clip(min=0.0)))
