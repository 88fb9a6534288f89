"""How much an action is worth trying, given the surrogate's belief about it."""

import math
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np
from scipy.special import erfcx

from pyro_causal.checks import is_finite_number
from pyro_causal.errors import CausalError

DEFAULT_WIDTH = 1.5


@runtime_checkable
class Acquisition(Protocol):
    """Scores the candidate actions of one context; the highest score is tried.

    `mean` and `sd` are the posterior of the standardised reward, higher being better. They and
    the result have one entry for each candidate. All randomness must come from `rng`.
    """

    def __call__(
        self, mean: np.ndarray, sd: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray: ...


@dataclass(frozen=True)
class UpperBound:
    """The mean plus `width` standard deviations."""

    width: float = DEFAULT_WIDTH

    def __post_init__(self) -> None:
        if not is_finite_number(self.width) or self.width < 0:
            raise CausalError(f"width must be a number of at least 0, not {self.width!r}.")

    def __call__(self, mean: np.ndarray, sd: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return mean + self.width * sd


@dataclass(frozen=True)
class Ensemble(UpperBound):
    """A random candidate that no other beats on all of UCB, EI and PI, as in HEBO.

    Improvement is over the best posterior mean in the present context, since the best reward so
    far may have come from an easier one.
    """

    def __call__(self, mean: np.ndarray, sd: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        # The probability of improvement rises with this margin, so it ranks alike.
        margin = (mean - mean.max()) / sd
        criteria = np.stack([mean + self.width * sd, log_improvement(margin, sd), margin])
        rivals, own = criteria[:, :, None], criteria[:, None, :]
        dominated = ((rivals >= own).all(0) & (rivals > own).any(0)).any(0)
        return rng.random(len(mean)) - dominated


def log_improvement(margin: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """The log of expected improvement. `margin` is the mean less the incumbent, in deviations."""
    below = np.maximum(-np.abs(margin), -1e4)
    log_density = -0.5 * below**2 - 0.5 * math.log(2 * math.pi)
    # Far below the incumbent the two usual terms cancel, so their ratio is used.
    ratio = below * math.sqrt(math.pi / 2) * erfcx(-below / math.sqrt(2))
    mirrored = log_density + np.log1p(ratio)
    # The improvement at +m is m more than that at -m.
    above = np.log(np.maximum(margin, 1e-300) + np.exp(mirrored))
    return np.log(sd) + np.where(margin > 0, above, mirrored)
