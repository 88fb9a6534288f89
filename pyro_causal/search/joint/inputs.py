"""Interventions as rows of kernel inputs."""

from collections.abc import Mapping, Sequence
from itertools import compress

import numpy as np

from pyro_causal.acquisition.set_maximiser import Interventions
from pyro_causal.acquisition.space import ActionSpace
from pyro_causal.gp.blocks import lengthscales_for
from pyro_causal.gp.set_covariance import LENGTHSCALE, Columns
from pyro_causal.graph.diagram import Diagram
from pyro_causal.problem.dynamic import split


class Inputs:
    """For one outcome. Sets that differ only in actions that cannot reach it count as the same."""

    def __init__(self, outcome: str, space: ActionSpace, diagram: Diagram) -> None:
        self.space, self._outcome, self._diagram = space, outcome, diagram
        step = split(outcome)[1]
        self._past = {name for name in diagram.parents if split(name)[1] not in (step, None)}
        blocks = space.blocks()
        self._widths = [block.width for block in blocks]
        self._owners = np.array([list(space.domains).index(block.name) for block in blocks])
        self._lengthscales = lengthscales_for(blocks, LENGTHSCALE)
        self._effective: dict[bytes, np.ndarray] = {}
        self._sets: dict[bytes, tuple[int, bool]] = {}

    def effective(self, settings: Interventions) -> Interventions:
        """The settings without the actions that cannot reach the outcome."""
        masks = np.array([self._effective_mask(mask) for mask in settings.masks], dtype=bool)
        return Interventions(masks.reshape(settings.masks.shape), settings.points)

    def gates(
        self, settings: Interventions, lags: np.ndarray, most_lag: int
    ) -> dict[str, np.ndarray]:
        """The columns that need no observations. `lags` say how many steps ago each trial was."""
        is_shielded = np.array([[self._sets[mask.tobytes()][1]] for mask in settings.masks])
        since = lags[:, None] >= np.arange(1, most_lag + 1)
        is_set = settings.masks[:, self._owners].repeat(self._widths, axis=1)
        return {
            "one": np.ones((len(settings), 1)),
            "lines": 2 * (self.space.features(settings.points) - 0.5) * is_set,
            "step": 1.0 * (lags[:, None] == np.arange(1, most_lag + 1)),
            "shielded": 1.0 * (since & is_shielded),
            "exposed": 1.0 * (since & ~is_shielded),
        }

    def pack(
        self, settings: Interventions, gates: Mapping[str, np.ndarray]
    ) -> tuple[np.ndarray, Columns]:
        numbers = np.array([[self._sets[mask.tobytes()][0]] for mask in settings.masks])
        blocks, size = list(gates.values()), len(self._owners)
        _, masks, *rest = _slices([1, size, *self._widths, *(block.shape[1] for block in blocks)])
        rows = np.concatenate([numbers, self.places(settings), *blocks], axis=1)
        places = dict(zip(gates, rest[size:], strict=True))
        return rows, Columns(masks, rest[:size], places, self._lengthscales)

    def places(self, settings: Interventions) -> np.ndarray:
        """The masks, then the features of the levels that are set."""
        masks, features = settings.masks[:, self._owners], self.space.features(settings.points)
        return np.concatenate([masks, features * masks.repeat(self._widths, axis=1)], 1)

    def _effective_mask(self, mask: np.ndarray) -> np.ndarray:
        if (key := mask.tobytes()) not in self._effective:
            cut = self._diagram.cut(compress(self.space.domains, mask))
            causes = cut.ancestors([self._outcome])
            kept = self._effective[key] = mask & [name in causes for name in self.space.domains]
            # Theorem 1 of DCBO: a past that acts only through earlier targets shifts every level.
            is_shielded = {split(name)[0] for name in causes & self._past} <= {
                split(self._outcome)[0]
            }
            self._sets.setdefault(kept.tobytes(), (len(self._sets), is_shielded))
        return self._effective[key]


def _slices(widths: Sequence[int]) -> list[slice]:
    ends = np.cumsum(widths).tolist()
    return [slice(end - width, end) for width, end in zip(widths, ends, strict=True)]
