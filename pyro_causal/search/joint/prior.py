"""The causal prior of one variable's mean, for any constant intervention."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import compress

import numpy as np

from pyro_causal.acquisition.set_maximiser import Settings
from pyro_causal.acquisition.space import ActionSpace
from pyro_causal.gp.regression import Regression
from pyro_causal.mechanisms.model import Knowledge
from pyro_causal.mechanisms.network import Network, Response


@dataclass
class CausalPrior:
    """In rewards: the outcome in the observations' standard deviations, times `sign`.

    Attributes:
        reference: The network that gives the kernel, if not the one that gives the mean.
        tables: For a set that the network cannot identify, another estimate if there is one.
    """

    outcome: str
    sign: float
    space: ActionSpace
    knowledge: Knowledge
    network: Network
    reference: Network | None = None
    tables: Callable[[tuple[str, ...]], Regression | None] = lambda actions: None
    with_spread: bool = False
    _identified: dict[bytes, bool] = field(default_factory=dict)

    def identifies(self, mask: np.ndarray) -> bool:
        if (key := mask.tobytes()) not in self._identified:
            actions = frozenset(compress(self.space.domains, mask))
            self._identified[key] = self.network.identifies(self.outcome, actions)
        return self._identified[key]

    def at(self, settings: Settings) -> dict[str, np.ndarray]:
        """Named blocks of columns, with a row for each setting.

        Where the effect is not identified, "mean" and its errors are zero, "plain" is one, and
        "guess" holds what the mechanisms would give if nothing were confounded with the actions.
        """
        interventions = self.knowledge.interventions(self.space, settings.masks, settings.points)
        response = self.network.respond(
            self.outcome, interventions, len(settings), self.with_spread
        )
        mean = self.sign * response.mean[:, None]
        if self.reference is not None:
            response = self.reference.respond(self.outcome, interventions, len(settings))
        known = np.array([[self.identifies(mask)] for mask in settings.masks])
        jacobian = np.concatenate([response.slopes, response.levels], axis=1) * known
        variance = np.square(jacobian).sum(1) + response.spread**2 * known[:, 0]
        columns = {
            "causes": self._causes(response),
            "mean": mean * known,
            "guess": mean * ~known,
            "plain": 1.0 * ~known,
            "slopes": response.slopes * known,
            "jacobian": jacobian,
            "deviation": np.sqrt(variance)[:, None],
        }
        for mask in () if known.all() else np.unique(settings.masks[~known[:, 0]], axis=0):
            actions = tuple(compress(self.space.domains, mask))
            if (table := self.tables(actions)) is not None:
                rows = (settings.masks == mask).all(1)
                features = self.space.only(actions).features(settings.points[rows][:, mask])
                mean, deviation = table.predict(features).T
                columns["mean"][rows, 0] = self.sign * mean
                # Single units vary about as much as they do in the observations.
                columns["deviation"][rows, 0] = np.hypot(deviation, 1.0)
        return columns

    def _causes(self, response: Response) -> np.ndarray:
        """The moments of those parents of the outcome that an action can move."""
        diagram = self.knowledge.diagram
        movable = diagram.descendants(self.space.domains.keys() & diagram.parents.keys())
        means, variances, start = [], [], 0
        for name in self.network.mechanisms[self.outcome].inputs:
            coding = self.knowledge.codings[name]
            own, start = slice(start, start + coding.width), start + coding.width
            if name in movable & diagram.parents[self.outcome]:
                width = coding.span[1] - coding.span[0] or 1.0
                means.append(response.input_means[:, own] / width)
                variances.append(response.input_variances[:, own] / width**2)
        return np.concatenate([np.empty((len(response.mean), 0)), *means, *variances], axis=1)
