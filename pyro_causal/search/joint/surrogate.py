"""One Gaussian process over the constant interventions on all sets."""

import math
from dataclasses import dataclass

import numpy as np

from pyro_causal.acquisition.set_maximiser import Interventions
from pyro_causal.gp.fitting import Noise, Size, fit, regression_for
from pyro_causal.gp.regression import NO_INFORMATION
from pyro_causal.gp.set_covariance import Base, Columns, SetCovariance, Term
from pyro_causal.gp.transforms import TargetScale, informative
from pyro_causal.search.joint.inputs import Inputs
from pyro_causal.search.joint.method import KernelSpec
from pyro_causal.search.joint.prior import CausalPrior
from pyro_causal.search.mixture import own_forecast, widened
from pyro_causal.search.remaining import Belief

# An earlier step's trial measures the present function, plus a shift and whatever has drifted.
_DRIFT = (
    Term(Base.ALL, 4.0, "step", width=1.0),
    Term(Base.OWN, 0.003, "shielded", width=3.0),
    Term(Base.OWN, 0.3, "exposed"),
    Term(Base.SET, 0.1, "exposed"),
)
_IN_REWARDS = ("jacobian", "deviation")
_SIZE, _LEAST_MULTIPLIER = Size(tuning=150), 1e-7
_FEWEST_FOR_NOISE_BY_SET, _TRIALS_OF_POOLED_NOISE = 20, 4
_SHORTER = math.log(0.3)


@dataclass(frozen=True)
class Trials:
    """Each reward is the mean of `samples` units, `lags` steps ago, with known `errors`.

    The present step comes last.
    """

    settings: Interventions
    rewards: np.ndarray
    samples: np.ndarray
    lags: np.ndarray
    errors: np.ndarray
    least_noise: float = 0.0

    def __getitem__(self, rows: np.ndarray) -> "Trials":
        fields = self.rewards[rows], self.samples[rows], self.lags[rows], self.errors[rows]
        return Trials(self.settings[rows], *fields, self.least_noise)


class SetModel:
    """A Gaussian process from effective settings to rewards.

    Attributes:
        spread: The size of a typical difference between rewards.
        score: How well it predicted the present step's trials, with its prior odds.
    """

    def __init__(
        self, spec: KernelSpec, inputs: Inputs, prior: CausalPrior | None, trials: Trials
    ) -> None:
        self._inputs, self.prior = inputs, prior if spec.is_causal else None
        trials = trials if spec.remembers else trials[trials.lags == 0]
        self._most_lag = int(trials.lags.max(initial=0))
        self._terms = spec.terms + (_DRIFT if self._most_lag else ())
        is_low_rank = all(term.base is Base.ALL for term in self._terms)
        # A kernel of finite rank has nothing but the noise to take up what it cannot fit.
        self._full_multiplier = trials.samples.max(initial=1) if is_low_rank else 1.0
        is_empty = not len(trials.rewards)
        if is_empty:
            nowhere = inputs.effective(Interventions.of(inputs.space, [{}]))
            trials = Trials(nowhere, np.zeros(1), np.ones(1), np.zeros(1), np.zeros(1))
        X, columns, y = self._standardised(trials)
        multipliers = np.array([NO_INFORMATION]) if is_empty else self._multipliers(trials.samples)
        covariance = SetCovariance(self._terms, columns, spec.profile)
        # A second start, since a curve with few points is easily taken for a slope and noise.
        wiggly = np.append(covariance.initial, math.log(0.05))
        wiggly[len(self._terms) : -1] += _SHORTER
        least = trials.least_noise / self.spread**2 / self._full_multiplier
        noise, present = Noise(least=min(max(Noise.least, least), Noise.most)), trials.lags == 0
        known = np.square(trials.errors / self.spread)
        self._fitted = fit(X, y, covariance, [wiggly, None], multipliers, noise, _SIZE, None, known)
        self.gp = self._fitted.gp
        densities = self.gp.log_densities()[present] - math.log(self.spread)
        evidence = densities.sum() - self._fitted.penalty * present.mean()
        self.score = spec.log_odds + (0.0 if is_empty else evidence)
        self._first_present = len(X) if is_empty else int((~present).sum())
        self._noise_by_set: dict[float, float] = {}
        if len(X) >= _FEWEST_FOR_NOISE_BY_SET and not is_low_rank:
            self._noise_by_set = _noise_by_set(X[:, 0], self.gp.squared_scores())
            multipliers = multipliers * [self._noise_by_set[number] for number in X[:, 0]]
            tuned = self.gp.covariance, self.gp.noise_variance
            self.gp = regression_for(X, y, *tuned, multipliers, known=known)

    def extend(self, setting: Interventions, reward: float, samples: int, error: float) -> None:
        X, columns = self._rows(setting)
        residual = (reward - self._mean(columns)[0]) / self.spread
        multiplier = self._multipliers(np.array(samples)) * self._noise_by_set.get(X[0, 0], 1.0)
        self.gp.extend(X, float(residual), float(multiplier), (error / self.spread) ** 2)

    def predict(self, settings: Interventions, pending: Interventions | None = None) -> np.ndarray:
        """The mean, its standard deviation, and that of the causal prior: (settings, 3)."""
        X, columns = self._rows(settings)
        mean, sd = self.spread * self.gp.predict(X, self._rows(pending)[0] if pending else None).T
        prior_sd = np.linalg.norm(columns["jacobian"], axis=1) if self.prior else 0 * sd
        return np.column_stack([mean + self._mean(columns), sd, prior_sd])

    def estimate(self, setting: Interventions) -> np.ndarray:
        """One setting's mean and deviation, allowing for uncertain hyperparameters."""
        X, columns = self._rows(setting)
        others = (gp.predict(X)[0] for gp in self._fitted.alternatives(self.gp))
        moments = widened(self.gp.predict(X)[0], others)
        return np.asarray(self.spread * moments + [self._mean(columns)[0], 0.0])

    def beliefs(self, settings: Interventions, weight: float) -> list[Belief]:
        """Under its own hyperparameters and under others, which share the `weight`."""
        (X, columns), gps = self._rows(settings), [self.gp, *self._fitted.alternatives(self.gp)]
        level, share = self._mean(columns), weight / len(gps)
        return [
            Belief(
                share,
                level + self.spread * gp.mean(X),
                self.spread**2 * gp.posterior_covariance(X, X),
            )
            for gp in gps
        ]

    def forecast(self, block: slice) -> tuple[np.ndarray, np.ndarray]:
        """What it expected of a block of the present step's trials, and their noise multipliers."""
        rows = slice(block.start + self._first_present, block.stop + self._first_present)
        moments = self.spread * own_forecast(self.gp, rows) + [self._centre, 0.0]
        return moments, self.gp.multipliers[rows]

    def held_out(self) -> np.ndarray:
        """As `CachedGP.held_out`, in rewards, for the present step's trials from the first on."""
        return np.asarray(self.spread * self.gp.held_out()[self._first_present :])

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
        typical = informative(within, trials.errors)
        self.spread = TargetScale(
            typical, 1.0 if self.prior else float(typical.std()), False
        ).spread
        if len(within) == 1:
            # One reward shows only how far off the prior can be.
            self.spread = math.hypot(1.0, residuals[0])
        return *self._packed(trials.settings, columns), residuals / self.spread

    def _rows(self, settings: Interventions) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        columns = self._columns(settings, np.zeros(len(settings)))
        return self._packed(settings, columns)[0], columns

    def _columns(self, settings: Interventions, lags: np.ndarray) -> dict[str, np.ndarray]:
        causal = self.prior.at(settings) if self.prior else {}
        return self._inputs.gates(settings, lags, self._most_lag) | causal

    def _packed(
        self, settings: Interventions, columns: dict[str, np.ndarray]
    ) -> tuple[np.ndarray, Columns]:
        names = [term.gate for term in self._terms if term.gate]
        gates = {n: columns[n] / self.spread if n in _IN_REWARDS else columns[n] for n in names}
        return self._inputs.pack(settings, gates)

    def _mean(self, columns: dict[str, np.ndarray]) -> np.ndarray:
        return columns["mean"][:, 0] if self.prior else self._centre * columns["one"][:, 0]

    def _multipliers(self, samples: np.ndarray) -> np.ndarray:
        return np.asarray(np.maximum(self._full_multiplier / samples, _LEAST_MULTIPLIER))


def _noise_by_set(sets: np.ndarray, squared_scores: np.ndarray) -> dict[float, float]:
    """Each set's noise as a multiple of the pooled noise. What is left alone adds to it."""
    pooled = _TRIALS_OF_POOLED_NOISE
    return {
        number: (squared_scores[sets == number].sum() + pooled) / ((sets == number).sum() + pooled)
        for number in np.unique(sets)
    }
