"""A blueprint, fitted to trials."""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from pyro_causal.acquisition.set_maximiser import Settings
from pyro_causal.gp.fitting import fit
from pyro_causal.gp.low_rank import LowRankRegression
from pyro_causal.gp.regression import Regression
from pyro_causal.gp.set_covariance import Base, Columns, SetCovariance, Term
from pyro_causal.gp.sparse import regression_for
from pyro_causal.gp.transforms import TargetScale
from pyro_causal.search.joint.blueprints import Blueprint
from pyro_causal.search.joint.inputs import Inputs
from pyro_causal.search.joint.prior import CausalPrior

# An earlier step's trial measures the present function, plus a shift and whatever has drifted.
_DRIFT = (
    Term(Base.ALL, 4.0, "step", doubt=1.0),
    Term(Base.OWN, 0.003, "shielded", doubt=3.0),
    Term(Base.OWN, 0.3, "exposed"),
    Term(Base.SET, 0.1, "exposed"),
)
_IN_REWARDS = ("mean", "guess", "slopes", "jacobian", "deviation")
_MOST_POINTS_TO_TUNE_BY = 150
_LEAST_SHARE, _NO_INFORMATION = 1e-7, 1e12
_FEWEST_FOR_NOISE_BY_SET, _TRIALS_OF_POOLED_NOISE = 20, 4
_SHORTER = math.log(0.3)


@dataclass(frozen=True)
class Trials:
    """Each reward is the mean of `samples` units, `lags` steps ago. The present step comes last."""

    settings: Settings
    rewards: np.ndarray
    samples: np.ndarray
    lags: np.ndarray
    least_noise: float = 0.0

    def __getitem__(self, rows: np.ndarray) -> "Trials":
        fields = self.rewards[rows], self.samples[rows], self.lags[rows]
        return Trials(self.settings[rows], *fields, self.least_noise)


class Hypothesis:
    """A Gaussian process from effective settings to rewards.

    Attributes:
        spread: The size of a typical difference between rewards.
        score: How well it predicted the present step's trials, with its head start.
    """

    def __init__(
        self, blueprint: Blueprint, inputs: Inputs, prior: CausalPrior | None, trials: Trials
    ) -> None:
        self._inputs, self.prior = inputs, prior if blueprint.is_causal else None
        trials = trials if blueprint.remembers else trials[trials.lags == 0]
        self._most_lag = int(trials.lags.max(initial=0))
        self._terms = blueprint.terms + (_DRIFT if self._most_lag else ())
        is_low_rank = all(term.base is Base.ALL for term in self._terms)
        # A kernel of finite rank has nothing but the noise to take up what it cannot fit.
        self._full_share = trials.samples.max(initial=1) if is_low_rank else 1.0
        is_empty = not len(trials.rewards)
        if is_empty:
            nowhere = inputs.effective(Settings.of(inputs.space, [{}]))
            trials = Trials(nowhere, np.zeros(1), np.ones(1), np.zeros(1))
        X, columns, y = self._standardised(trials)
        shares = np.array([_NO_INFORMATION]) if is_empty else self._shares(trials.samples)
        covariance = SetCovariance(self._terms, columns, blueprint.profile)
        # A second start, since a curve with few points is easily taken for a slope and noise.
        wiggly = np.append(covariance.initial, math.log(0.05))
        wiggly[len(self._terms) : -1] += _SHORTER
        least_noise = trials.least_noise / self.spread**2 / self._full_share
        fitted = fit(X, y, covariance, wiggly, shares, _MOST_POINTS_TO_TUNE_BY, least_noise)
        self.regression: Regression | LowRankRegression = fitted.regression
        self._loudness: dict[float, float] = {}
        noise = fitted.regression.noise
        if is_low_rank:
            self.regression = LowRankRegression(X, y, covariance.features, noise, shares)
        elif len(X) >= _FEWEST_FOR_NOISE_BY_SET:
            self._loudness = _loudness(X[:, 0], fitted.regression.surprises())
            shares = shares * [self._loudness[number] for number in X[:, 0]]
            with suppress(np.linalg.LinAlgError):
                self.regression = regression_for(X, y, covariance, noise, shares)
        present = trials.lags == 0
        self._first_present = len(X) if is_empty else int((~present).sum())
        # A low-rank regression keeps no trials, so the one that was tuned stands in for it.
        self._exact = (
            self.regression if isinstance(self.regression, Regression) else fitted.regression
        )
        surprise = fitted.regression.log_densities()[present] - math.log(self.spread)
        fit_score = surprise.sum() - fitted.penalty * present.mean()
        self.score = blueprint.log_odds + (0.0 if is_empty else fit_score)

    def extend(self, setting: Settings, reward: float, samples: int) -> None:
        X, _, columns = self._rows(setting, np.zeros(1))
        residual = (reward - self._mean(columns)[0]) / self.spread
        share = self._shares(np.array(samples)) * self._loudness.get(X[0, 0], 1.0)
        self.regression.extend(X, float(residual), float(share))

    def predict(self, settings: Settings, pending: Settings | None = None) -> np.ndarray:
        """The mean, its standard deviation, and that of the causal prior: (settings, 3)."""
        X, _, columns = self._rows(settings, np.zeros(len(settings)))
        awaited = self._rows(pending, np.zeros(len(pending)))[0] if pending else None
        mean, sd = self.spread * self.regression.predict(X, awaited).T
        prior_sd = np.linalg.norm(columns["jacobian"], axis=1) if self.prior else 0 * sd
        return np.column_stack([mean + self._mean(columns), sd, prior_sd])

    def held_out(self) -> np.ndarray:
        """As `Regression.held_out`, in rewards, for the present step's trials from the first on."""
        return np.asarray(self.spread * self._exact.held_out()[self._first_present :])

    def _standardised(self, trials: Trials) -> tuple[np.ndarray, Columns, np.ndarray]:
        """Sets the centre and the spread. Each earlier step is centred apart."""
        columns = self._columns(trials.settings, trials.lags)
        self._centre, within = 0.0, trials.rewards.copy()
        residuals = trials.rewards - self._mean(columns)
        for lag in np.unique(trials.lags):
            step = trials.lags == lag
            within[step] -= within[step].mean()
            if lag or self.prior is None:
                centre = float(residuals[step].mean())
                residuals[step] -= centre
                self._centre = self._centre if lag else centre
        pooled = 1.0 if self.prior else float(within.std())
        self.spread = TargetScale(within, pooled, False).spread
        if len(within) == 1:
            # One reward shows only how far off the prior can be.
            self.spread = math.hypot(1.0, residuals[0])
        return *self._packed(trials.settings, columns), residuals / self.spread

    def _rows(
        self, settings: Settings, lags: np.ndarray
    ) -> tuple[np.ndarray, Columns, dict[str, np.ndarray]]:
        columns = self._columns(settings, lags)
        return *self._packed(settings, columns), columns

    def _columns(self, settings: Settings, lags: np.ndarray) -> dict[str, np.ndarray]:
        causal = self.prior.at(settings) if self.prior else {}
        return self._inputs.gates(settings, lags, self._most_lag) | causal

    def _packed(
        self, settings: Settings, columns: dict[str, np.ndarray]
    ) -> tuple[np.ndarray, Columns]:
        names = [term.gate for term in self._terms if term.gate]
        gates = {n: columns[n] / self.spread if n in _IN_REWARDS else columns[n] for n in names}
        has_causes = any(term.base is Base.CAUSES for term in self._terms)
        causes = columns["causes"] if has_causes else np.empty((len(settings), 0))
        return self._inputs.pack(settings, causes, gates)

    def _mean(self, columns: dict[str, np.ndarray]) -> np.ndarray:
        return columns["mean"][:, 0] if self.prior else self._centre * columns["one"][:, 0]

    def _shares(self, samples: np.ndarray) -> np.ndarray:
        return np.asarray(np.maximum(self._full_share / samples, _LEAST_SHARE))


def _loudness(sets: np.ndarray, surprises: np.ndarray) -> dict[float, float]:
    """Each set's noise as a multiple of the pooled noise. What is left alone adds to it."""
    pooled = _TRIALS_OF_POOLED_NOISE
    return {
        number: (surprises[sets == number].sum() + pooled) / ((sets == number).sum() + pooled)
        for number in np.unique(sets)
    }
