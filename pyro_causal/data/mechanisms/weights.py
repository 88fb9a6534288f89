"""The normal posterior of a regression's weights, with prior variances set by the evidence."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri, expit

# Variances are those of a standardised outcome, or of log odds.
_VAGUE = {False: 100.0, True: 25.0}
_TERM_VARIANCES = {False: (1e-10, 1e4), True: (1e-10, 100.0)}
# Below this, rounding in the Gram matrix of collinear inputs would pass for information.
_LEAST_NOISE_VARIANCE = 1e-9
_MOST_STEPS = 40
_MOST_HALVINGS = 20
_SETTLED_NATS = 0.02
# How rarely even noise may pass for uneven.
_FALSE_ALARMS = 1e-3


@dataclass(frozen=True, eq=False)
class Weights:
    """A fit. For a binary outcome it is Laplace's approximation.

    Attributes:
        mean: The posterior mean.
        root: The posterior covariance is `root @ root.T`.
        variances: The prior variance of each block of weights.
        freedoms: The effective number of weights in each block.
        residuals: The outcome less its fitted mean.
        noise: The variance of the noise; 1 for a binary outcome.
        curvature: For each row, minus the second derivative of its log likelihood.
        slope: For each row, the first derivative.
        evidence: The log marginal likelihood, up to a constant.
    """

    mean: np.ndarray
    root: np.ndarray
    variances: np.ndarray
    freedoms: np.ndarray
    residuals: np.ndarray
    noise: float
    curvature: np.ndarray
    slope: np.ndarray
    evidence: float

    def gain(self, features: np.ndarray, block: np.ndarray, binary: bool) -> tuple[float, float]:
        """The evidence that adding `block` to `features` would gain, and at what prior variance."""
        weighted = block * self.curvature[:, None]
        shared = weighted.T @ features @ self.root
        strengths, directions = np.linalg.eigh(weighted.T @ block - shared @ shared.T)
        pulls = (self.slope @ block @ directions) ** 2
        variances = np.geomspace(*_TERM_VARIANCES[binary], 40)[:, None]
        ratios = variances * strengths.clip(min=0.0)
        gains = 0.5 * (variances * pulls / (1 + ratios) - np.log1p(ratios)).sum(1)
        return float(gains.max()), float(variances[gains.argmax(), 0])

    def robust_root(self, features: np.ndarray) -> np.ndarray:
        """`root`, or that of the sandwich covariance if the noise's size varies with `features`."""
        white = features @ self.root / math.sqrt(self.noise)
        excess = self.residuals**2 - np.mean(self.residuals**2)
        # Koenker's test. The columns of `white` are at most orthonormal, so it errs towards even.
        explained = float(np.sum((excess @ white) ** 2))
        if explained <= chdtri(self.freedoms.sum(), _FALSE_ALARMS) * excess.var():
            return self.root
        # Against the residuals' own mean square; any remainder would swamp the quietest rows.
        typical = max(float(np.mean(self.residuals**2)), _LEAST_NOISE_VARIANCE)
        change = white.T @ (white * excess[:, None]) / typical
        strengths, directions = np.linalg.eigh(np.eye(len(change)) + change)
        return np.asarray(self.root @ directions * np.sqrt(strengths.clip(min=0.0)))


def fit_weights(
    blocks: Sequence[np.ndarray], y: np.ndarray, binary: bool, variances: Sequence[float] = ()
) -> Weights:
    """Regress `y` on blocks of features, by MacKay's updates.

    The first block has a vague prior. The variances of the others start at `variances`.
    """
    features = np.hstack(blocks)
    owner = np.repeat(np.arange(len(blocks)), [block.shape[1] for block in blocks])
    prior = np.array([_VAGUE[binary], *variances])
    gram, moments = (None, None) if binary else (features.T @ features, features.T @ y)
    mean, noise, last = np.zeros(len(owner)), 1.0, -math.inf
    for _ in range(_MOST_STEPS):
        spread = prior[owner]
        if gram is None:
            mean, root, log_det = _newton_step(features, y, mean, spread)
            log_odds = features @ mean
            residuals, likelihood = y - expit(log_odds), _log_likelihood(log_odds, y)
            curvature = expit(log_odds) * expit(-log_odds)
        else:
            root, log_det = _covariance_root(gram / noise, spread)
            mean = root @ (root.T @ moments) / noise
            residuals, curvature = y - features @ mean, np.full(len(y), 1 / noise)
            likelihood = -0.5 * (residuals @ residuals / noise + len(y) * math.log(noise))
        evidence = float(likelihood - 0.5 * (mean**2 / spread).sum() - 0.5 * log_det)
        freedoms = np.bincount(owner, 1 - (root**2).sum(1) / spread)
        fit = Weights(
            mean, root, prior, freedoms, residuals, noise, curvature, residuals / noise, evidence
        )
        if abs(evidence - last) < _SETTLED_NATS:
            break
        last = evidence
        sizes = np.bincount(owner, mean**2) / freedoms.clip(min=1e-12)
        prior = np.array([_VAGUE[binary], *sizes[1:].clip(*_TERM_VARIANCES[binary])])
        if not binary:
            spare = max(1.0, len(y) - freedoms.sum())
            noise = max(float(residuals @ residuals) / spare, _LEAST_NOISE_VARIANCE)
    return fit


def _covariance_root(information: np.ndarray, prior: np.ndarray) -> tuple[np.ndarray, float]:
    """A root of the posterior covariance, and the log of how much the data shrank its volume."""
    scales = np.sqrt(prior)
    # Not Cholesky, which fails when rounding makes a singular Gram matrix indefinite.
    strengths, directions = np.linalg.eigh(information * scales * scales[:, None])
    strengths = strengths.clip(min=0.0)
    return scales[:, None] * directions / np.sqrt(1 + strengths), float(np.log1p(strengths).sum())


def _newton_step(
    features: np.ndarray, y: np.ndarray, mean: np.ndarray, prior: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    def objective(weights: np.ndarray) -> float:
        return _log_likelihood(features @ weights, y) - 0.5 * float((weights**2 / prior).sum())

    chance = expit(features @ mean)
    weighted = features * np.sqrt(chance * (1 - chance))[:, None]
    root, log_det = _covariance_root(weighted.T @ weighted, prior)
    step = root @ (root.T @ (features.T @ (y - chance) - mean / prior))
    start = objective(mean)
    for _ in range(_MOST_HALVINGS):
        if objective(mean + step) >= start:
            break
        step /= 2
    return mean + step, root, log_det


def _log_likelihood(log_odds: np.ndarray, y: np.ndarray) -> float:
    return float(y @ log_odds - np.logaddexp(0.0, log_odds).sum())
