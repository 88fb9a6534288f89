"""The cost of points in an action space."""

from collections.abc import Mapping

import numpy as np

from pyro_causal.acquisition.space import ActionSpace
from pyro_causal.problem.costs import Tariff


class Prices:
    """`cheapest` is the point at which every action costs least."""

    def __init__(self, space: ActionSpace, tariffs: Mapping[str, Tariff]) -> None:
        self._tables = [
            (
                space.only([name]).points([{name: level} for level in tariffs[name].levels])[:, 0],
                np.array(tariffs[name].amounts),
            )
            for name in space.domains
        ]
        self.cheapest = np.array([units[amounts.argmin()] for units, amounts in self._tables])

    def at(self, points: np.ndarray) -> np.ndarray:
        """Each action's cost, (..., actions). Between tabulated levels, the dearer one's."""
        costs = np.empty(points.shape)
        for axis, (units, amounts) in enumerate(self._tables):
            above = np.searchsorted(units, points[..., axis] - 1e-12).clip(max=len(units) - 1)
            below = (np.searchsorted(units, points[..., axis] + 1e-12) - 1).clip(0)
            costs[..., axis] = np.maximum(amounts[above], amounts[below])
        return costs
