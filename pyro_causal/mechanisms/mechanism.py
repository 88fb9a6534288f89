"""One variable given its inputs, learned by Gaussian process regression or classification."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cache, cached_property

import numpy as np
from scipy.special import expit, ndtri

from pyro_causal.gp.covariance import CurvedCovariance
from pyro_causal.gp.fitting import Fit, Noise, Size, fit, regression_for
from pyro_causal.gp.regression import CachedGP
from pyro_causal.gp.transforms import informative
from pyro_causal.mechanisms.encoding import centre_and_spread
from pyro_causal.policies.network import Formula

FEWEST_ROWS = 3
# A forward pass costs as much as its mechanisms have support points, so these turn sparse early.
SIZE = Size(tuning=150, exact=70, inducing=100)
# Mechanisms are often all but free of noise.
_NOISE = Noise(shape=0.25, rate=1.0, least=1e-10, most=1e3)
# Two more searches start with little noise. One has shorter length scales: at most the spacing of
# the rows, were they spread over this span.
_FIRST_NOISES, _SHORTER, _SPAN = (1e-5, 1e-3), 0.15, 9.0
# A mean of many units does not obey a curved mechanism exactly. These are the rival sizes of its
# error, as multiples of one unit's noise variance.
_BLURS = (1e-7, 1e-3, 0.3)
# At first, and for each trial: a curve fits the trials alone a little better by chance.
_LOG_ODDS_FOR_THE_BACKGROUND = 4.0, 0.15
_FEWEST_FOR_A_SHAPE = 20
_LOG_ODDS_SPREAD, _NEWTON_STEPS, _LEAST_CURVATURE = 2.0, 4, 0.02
# Pyro is slow to build a kernel.
_templates = cache(CurvedCovariance)


@dataclass(frozen=True)
class Dataset:
    """The rows that inform a mechanism, oldest first.

    Attributes:
        inputs: Encoded, (n, features).
        outputs: Numbers, or for a discrete variable the positions of its levels.
        samples: Each row is the mean of this many units.
        is_blurred: Its inputs varied between those units.
        told: Its position among the study's complete trials, or -1 if it came before them.
        errors: The known standard errors of the outputs.
    """

    inputs: np.ndarray
    outputs: np.ndarray
    samples: np.ndarray
    is_blurred: np.ndarray
    told: np.ndarray
    errors: np.ndarray

    @classmethod
    def of_units(cls, inputs: np.ndarray, outputs: np.ndarray) -> "Dataset":
        ones = np.ones(len(inputs))
        return cls(inputs, outputs, ones, ones < 0, -ones, 0 * ones)

    def __len__(self) -> int:
        return len(self.outputs)

    def __getitem__(self, rows: np.ndarray | slice) -> "Dataset":
        return Dataset(*(getattr(self, field.name)[rows] for field in fields(self)))


@dataclass(eq=False)
class Curve:
    """A mean or some log odds: `centre` plus `spread` times a Gaussian process.

    Attributes:
        told: That of each of its points, as in a `Dataset`.
        samples, blur: The noise is that of a mean of `samples` units; see `_BLURS`.
    """

    gp: CachedGP
    centre: float
    spread: float
    told: np.ndarray
    fitted: Fit
    samples: float = 1.0
    blur: float = 0.0

    @property
    def noise(self) -> float:
        """The standard deviation of a point around the curve."""
        return self.spread * math.sqrt(self.gp.noise_variance)

    def mean(self, inputs: np.ndarray) -> np.ndarray:
        return self.centre + self.spread * self.gp.mean(inputs)

    def before(self, told: int) -> "Curve":
        """With the same hyperparameters, but without the trials from position `told` on."""
        keep = self.told < told
        return self if keep.all() else replace(self, gp=self.gp.given_only(keep))

    def add(
        self, inputs: np.ndarray, output: float, multiplier: float, told: int, error: float = 0.0
    ) -> None:
        target, known = (output - self.centre) / self.spread, (error / self.spread) ** 2
        self.gp.extend(inputs[None], target, multiplier, known)
        self.told = np.append(self.told, told)


@dataclass(frozen=True, eq=False)
class Mechanism:
    """A number is its one curve plus noise. Without a curve it is noise alone.

    A discrete variable has a curve for each level but the last: the log odds of that level, given
    that it is none of the earlier ones.

    Attributes:
        residuals: Sorted draws of a number's noise; none if no single unit has shown it.
        codes: For a discrete variable, each level as other mechanisms read it, (levels, width).
        formula: A known function, in place of any curve and noise.
    """

    curves: tuple[Curve, ...]
    residuals: np.ndarray
    codes: np.ndarray | None = None
    formula: Formula | None = None

    @classmethod
    def fixed(cls, mean: float, deviation: float) -> "Mechanism":
        return cls((), mean + deviation * _normal_scores(101))

    @classmethod
    def of_number(
        cls, data: Dataset, is_linear: bool = False, least_noise: float = 0.0, size: Size = SIZE
    ) -> "Mechanism":
        """What came before the trials is left out, if they are much likelier without it."""
        (at_first, each), trials = _LOG_ODDS_FOR_THE_BACKGROUND, (data.told >= 0).sum()
        rivals = [(at_first + each * trials, data)]
        if FEWEST_ROWS <= trials < len(data):
            rivals.append((0.0, data[data.told >= 0]))
        found = []
        for odds, rows in rivals:
            is_mixed = rows.is_blurred.any() and not rows.is_blurred.all()
            start = None
            for blur in _BLURS if is_mixed else (0.0,):
                curve = _regress(rows, is_linear, least_noise, size, blur, start)
                score = _log_evidence(curve) if is_mixed or len(rivals) > 1 else 0.0
                found.append((odds + score, curve, rows))
                start = curve.fitted.parameters
        _, curve, rows = max(found, key=lambda entry: entry[0])
        return cls((curve,), _residuals(curve, rows))

    @classmethod
    def of_levels(
        cls, data: Dataset, codes: np.ndarray, is_linear: bool = False, size: Size = SIZE
    ) -> "Mechanism":
        curves = []
        for level in range(len(codes) - 1):
            # A level that no row has reached keeps its prior, which needs a point to stand on.
            rows = data[data.outputs >= min(level, data.outputs.max())]
            curves.append(_classify(rows, rows.outputs == level, is_linear, size))
        return cls(tuple(curves), np.empty(0), codes)

    @property
    def has_background(self) -> bool:
        return any(curve.told[0] < 0 for curve in self.curves)

    @cached_property
    def is_noisy(self) -> bool:
        return self.codes is not None or bool(len(self.residuals) and np.ptp(self.residuals) > 1e-3)

    def extend(self, data: Dataset) -> None:
        """Learn from further rows, without changing a hyperparameter."""
        for row in range(len(data)):
            inputs, output, told = data.inputs[row], data.outputs[row], data.told[row]
            if self.codes is None:
                (curve,) = self.curves
                multiplier = _multipliers(data[row : row + 1], curve.samples, curve.blur)[0]
                curve.add(inputs, output, multiplier, told, data.errors[row])
                continue
            for level, curve in enumerate(self.curves[: int(output) + 1]):
                odds, multiplier = _working_response(curve.mean(inputs[None]), output == level)
                curve.add(inputs, odds[0], multiplier[0], told)

    def before(self, told: int) -> "Mechanism | None":
        """As `Curve.before`, or None if too few rows are left."""
        if self.curves and (self.curves[0].told < told).sum() < FEWEST_ROWS:
            return None
        return replace(self, curves=tuple(curve.before(told) for curve in self.curves))

    def frozen(self) -> "Mechanism":
        return replace(self, curves=tuple(replace(c, gp=c.gp.frozen()) for c in self.curves))

    def alternatives(self) -> Iterator["Mechanism"]:
        """The same rows under draws of the hyperparameters, the size of the noise among them."""
        for gps in zip(*(c.fitted.alternatives(c.gp) for c in self.curves), strict=True):
            curves = tuple(replace(c, gp=gp) for c, gp in zip(self.curves, gps, strict=True))
            factor = curves[0].noise / self.curves[0].noise
            yield replace(self, curves=curves, residuals=factor * self.residuals)

    def noise(self, ranks: np.ndarray) -> np.ndarray:
        """The noise at some evenly spaced quantiles, with its whole mean and variance."""
        if not len(self.residuals):
            return np.zeros(len(ranks))
        places = (np.arange(len(self.residuals)) + 0.5) / len(self.residuals)
        noise = np.interp(ranks, places, self.residuals)
        noise -= noise.mean()
        return np.asarray(self.residuals.mean() + noise * self.residuals.std() / (noise.std() or 1))

    def values(self, curves: Sequence[np.ndarray], ranks: np.ndarray) -> np.ndarray:
        """The variable, (..., units, width), from its curves' values and its noise's quantiles."""
        if self.codes is None:
            return np.asarray(sum(curves, self.noise(ranks)))[..., None]
        # A unit stands for a slice of the quantiles. One that two levels share is a blend of
        # them, which keeps the mean exact and smooth.
        left, reached, value = np.ones(1), np.zeros(len(ranks)), np.zeros(1)
        for odds, code in zip([*curves, np.array(np.inf)], self.codes, strict=True):
            left = left * expit(-odds)
            share = ((1 - left - ranks) * len(ranks) + 0.5).clip(0, 1)
            reached, value = share, value + (share - reached)[..., None] * code
        return value


def _regress(
    data: Dataset,
    is_linear: bool,
    least_noise: float,
    size: Size,
    blur: float,
    start: np.ndarray | None,
) -> Curve:
    centre, spread = map(float, centre_and_spread(informative(data.outputs, data.errors)))
    spread = max(spread, math.sqrt(least_noise)) or 1.0
    covariance, samples = _covariance(data, is_linear), data.samples.min()
    starts, is_root = [None if start is None else start], not data.inputs.any()
    if not (is_linear or is_root or start is not None):
        smooth, wiggly = (np.append(covariance.initial, math.log(n)) for n in _FIRST_NOISES)
        spacing = _SPAN / len(data) ** (1 / data.inputs.shape[1])
        wiggly[1:-3] = np.minimum(wiggly[1:-3] + math.log(_SHORTER), math.log(spacing))
        starts += [smooth, wiggly]
    noise_prior = replace(_NOISE, least=max(_NOISE.least, least_noise / spread**2))
    targets, multipliers = (data.outputs - centre) / spread, _multipliers(data, samples, blur)
    first, known = int((data.told < 0).sum()), np.square(data.errors / spread)
    found = fit(
        data.inputs, targets, covariance, starts, multipliers, noise_prior, size, first, known
    )
    return Curve(found.gp, centre, spread, data.told, found, samples, blur)


def _covariance(data: Dataset, is_linear: bool) -> CurvedCovariance:
    template = _templates(data.inputs.shape[1], is_linear)
    return template.twin(template.initial)


def _multipliers(data: Dataset, samples: float, blur: float) -> np.ndarray:
    return np.asarray(np.maximum(samples / data.samples, 1e-7) + blur * data.is_blurred)


def _log_evidence(curve: Curve) -> float:
    """That of the trials, if any, given what came before them, in the variable's units."""
    found, gp, loss = curve.fitted, curve.gp, curve.fitted.loss
    counts = curve.told >= min(0, curve.told.max())
    exact = regression_for(
        loss.X, loss.y, gp.covariance, gp.noise_variance, loss.multipliers, known=loss.known
    )
    each = exact.log_densities()[counts[found.rows]].mean() - math.log(curve.spread)
    return float(each * counts.sum() - found.penalty * counts[found.rows].mean())


def _residuals(curve: Curve, data: Dataset) -> np.ndarray:
    units = data.samples == 1
    if not units.any():
        return np.empty(0)
    scores = _normal_scores(101)
    if units.sum() >= _FEWEST_FOR_A_SHAPE or not data.inputs.any():
        errors, deviations = curve.gp.held_out()[units].T
        scores = np.sort(errors / deviations)
    return np.asarray(curve.noise * (scores - scores.mean()) / (scores.std() or 1.0))


def _classify(data: Dataset, hits: np.ndarray, is_linear: bool, size: Size) -> Curve:
    """Laplace's approximation, by regressions on the working response of Newton's method."""
    covariance, odds = _covariance(data, is_linear), np.zeros(len(data))
    known_noise = Noise(least=_LOG_ODDS_SPREAD**-2, most=_LOG_ODDS_SPREAD**-2)
    start, first = None, int((data.told < 0).sum())
    for _ in range(_NEWTON_STEPS):
        targets, multipliers = _working_response(odds, hits)
        targets = targets / _LOG_ODDS_SPREAD
        found = fit(
            data.inputs, targets, covariance, [start], multipliers, known_noise, size, first
        )
        start, odds = found.parameters, _LOG_ODDS_SPREAD * found.gp.mean(data.inputs)
    return Curve(found.gp, 0.0, _LOG_ODDS_SPREAD, data.told, found)


def _working_response(odds: np.ndarray, hits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Targets for the log odds, and their variances."""
    chances = expit(odds)
    curvatures = np.maximum(chances * (1 - chances), _LEAST_CURVATURE)
    return odds + (hits - chances) / curvatures, 1 / curvatures


def _normal_scores(count: int) -> np.ndarray:
    scores = ndtri((np.arange(count) + 0.5) / count)
    return np.asarray(scores / scores.std())
