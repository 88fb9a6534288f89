"""What a policy maximises: the mean reward, less penalties, discounted where trials fail."""

from dataclasses import dataclass

import numpy as np

from pyro_causal.policies.surface import Surface

_GREATEST_EXCESS = 1e6


@dataclass(frozen=True, eq=False)
class Penalty:
    """One end of a constraint. `excess` is how far its variable's mean lies beyond it."""

    excess: Surface
    threshold: float
    stiffness: float

    def at(self, inputs: np.ndarray) -> np.ndarray:
        excess = self.excess.at(inputs).clip(-_GREATEST_EXCESS, _GREATEST_EXCESS)
        return np.asarray(self.stiffness * np.square((excess - self.threshold).clip(0)))


@dataclass(frozen=True, eq=False)
class Risk:
    """Where trials failed, by the last columns of the inputs. A failure counts as `reward`.

    Attributes:
        same_place: Trials nearer than this count as the same.
        reach: A failure says little about places further than this.
    """

    places: np.ndarray
    failed: np.ndarray
    reward: float
    same_place: float
    reach: float

    def discounted(self, inputs: np.ndarray, rewards: np.ndarray) -> np.ndarray:
        from scipy.spatial.distance import cdist

        width = self.places.shape[1]
        squares = cdist(inputs[:, -width:], self.places, "sqeuclidean") / width
        nearness = (squares + self.same_place**2) ** -2
        share = (nearness * self.failed).sum(1) / (nearness.sum(1) + self.reach**-4)
        return np.asarray(rewards + share**2 * (self.reward - rewards))


@dataclass(frozen=True, eq=False)
class Merit:
    reward: Surface
    penalties: tuple[Penalty, ...]
    risk: Risk | None

    def at(self, inputs: np.ndarray) -> np.ndarray:
        merit = self.reward.at(inputs) - sum(penalty.at(inputs) for penalty in self.penalties)
        return self.risk.discounted(inputs, merit) if self.risk else merit
