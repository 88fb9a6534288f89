"""The regret of each trial in the contextual models, from closed forms.

A trial is scored by the true mean of its actions in the context that it met, against the best
mean in that context. Luck in the outcome plays no part. Each function has its model's name and
takes a table like `Study.to_dataframe`'s. It holds for any scope, because an action that was left
alone shows its natural value there, and is never read if it could betray the target's noise.
"""

import numpy as np
import pandas as pd
from scipy.special import expit

Levels = np.ndarray | float

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)


def hidden_gain(trials: pd.DataFrame) -> np.ndarray:
    through_x1 = np.exp(-((trials["X1"] + trials["C"]) ** 2)) / 3
    return 1 / 3 - np.where(_sets(trials, "X2"), 0.0, through_x1)


def cosine(trials: pd.DataFrame) -> np.ndarray:
    c = trials["C"]
    through_x1 = np.cos(c - (c - trials["X1"]).abs()) * np.sin(0.2) / 0.2
    return 1 - np.where(_sets(trials, "X2"), np.cos(c - trials["X2"]), through_x1)


def psa(trials: pd.DataFrame) -> np.ndarray:
    def mean(aspirin: "pd.Series | float", statin: "pd.Series | float") -> pd.Series:
        risk = 2.2 - 0.05 * trials["Age"] + 0.01 * trials["BMI"] - 0.04 * statin + 0.02 * aspirin
        return 0.55 * aspirin - 0.6 * statin + expit(risk)

    return np.asarray(mean(trials["Aspirin"], trials["Statin"]) - mean(0, 1))


def psa_personalised(trials: pd.DataFrame) -> np.ndarray:
    need = (trials["Age"] - 55) / 21 * (trials["BMI"] - 27).abs() / 4
    return np.asarray((trials["Aspirin"] - need) ** 2 + (trials["Statin"] - need) ** 2)


def many_variables(trials: pd.DataFrame) -> np.ndarray:
    offset = (0.5 * (trials["C1"] - trials["C6"]) - trials["X1"]).to_numpy()
    # |U2| is uniform on [0, 1], and the noise of X2 shrinks a cosine by exp(-variance / 2).
    through_x1 = np.cos(offset[:, None] - 0.15 * (_NODES + 1)) @ _WEIGHTS / 2 * np.exp(-0.005)
    return 1 - np.where(_sets(trials, "X2"), np.cos(trials["C1"] - trials["X2"]), through_x1)


def greenhouse(trials: pd.DataFrame) -> np.ndarray:
    heat, soil = trials["Heat"].to_numpy(), trials["Soil"].to_numpy()
    water, feed, light, vent = (trials[n].to_numpy() for n in ("Water", "Feed", "Light", "Vent"))
    air = heat - 0.6 * vent * (heat - 8)
    earned = _crop(light, air, 0.5 * water - 0.12 * air + 2, feed * (0.4 + soil))
    return best_crop(heat) - earned


def best_crop(heat: np.ndarray) -> np.ndarray:
    """Water and Feed can always reach their peaks, but Vent cannot always bring Air to 17."""
    return _crop(1 / 1.6, np.clip(17, 0.4 * heat + 4.8, heat), 3, 1.8)


def _crop(light: Levels, air: np.ndarray, moisture: Levels, salts: Levels) -> np.ndarray:
    """The greenhouse's mean yield, given the means of the mediators, which are normal."""
    sugar = 2.5 * light * np.exp(-1.6 * light) * _bell(air - 17, 81, 0.4**2)
    wetness = _bell(moisture - 3, 2, 0.1**2 + (0.12 * 0.4) ** 2)
    return 6 * sugar + 3 * wetness + 2 * _bell(salts - 1.8, 1, 0.12**2)


def _bell(mean: Levels, width: float, variance: float) -> np.ndarray:
    """The mean of exp(-X² / width) for a normal X."""
    widened = width + 2 * variance
    return np.sqrt(width / widened) * np.exp(-(mean**2) / widened)


def late_weather(trials: pd.DataFrame) -> np.ndarray:
    miss = trials["Dose"] - 0.2 - 0.6 * trials["Clay"]
    return np.asarray(4 * miss**2 + 3 * (trials["Depth"] - 0.75) ** 2)


def _sets(trials: pd.DataFrame, action: str) -> pd.Series:
    """Which trials set `action`. In a scope's text, actions come before any bar."""
    return trials["scope"].str.contains(rf"<[^|>]*\b{action}\b")
