"""From what a stage sees to its actions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pyro_causal.graph.scope import Stage
from pyro_causal.policies.climbing import climb
from pyro_causal.policies.features import Axis, Labels, Quantity
from pyro_causal.policies.merit import Merit
from pyro_causal.problem.values import Value

Rows = Sequence[Mapping[str, Value]]

_NEAREST, _CONTEXTS_AT_ONCE = 8, 64


@dataclass(frozen=True, eq=False)
class Constant:
    """`levels` has one for each of the stage's actions."""

    stage: Stage
    levels: tuple[Value, ...]

    def choose(self, rows: Rows) -> list[dict[str, Value]]:
        return [dict(zip(self.stage.actions, self.levels, strict=True)) for _ in rows]


@dataclass(frozen=True, eq=False)
class Maximum:
    """The actions with the greatest merit. Their search is part of the rule, so it is kept too.

    Attributes:
        inputs, axes: One for each of the stage's inputs, and for each of its actions.
        starts: The points from which every search begins, (k, axes).
        taken: The points of the trials. Those in the nearest contexts are starts too.
    """

    stage: Stage
    inputs: tuple[Quantity | Labels, ...]
    axes: tuple[Axis, ...]
    merit: Merit
    starts: np.ndarray
    taken: np.ndarray
    radius: float
    rounds: int

    def choose(self, rows: Rows) -> list[dict[str, Value]]:
        distinct, position = np.unique(self.contexts(rows), axis=0, return_inverse=True)
        parts = np.split(distinct, range(_CONTEXTS_AT_ONCE, len(distinct), _CONTEXTS_AT_ONCE))
        points = np.concatenate([self._best_points(part) for part in parts])[position.reshape(-1)]
        actions = list(enumerate(zip(self.stage.actions, self.axes, strict=True)))
        return [{name: axis.level(p[i]) for i, (name, axis) in actions} for p in points.tolist()]

    def contexts(self, rows: Rows) -> np.ndarray:
        pairs = zip(self.stage.inputs, self.inputs, strict=True)
        columns = [coding.features([row[name] for row in rows]) for name, coding in pairs]
        return np.hstack([np.empty((len(rows), 0)), *columns])

    def merit_at(self, contexts: np.ndarray, points: np.ndarray) -> np.ndarray:
        """For each context, that of its points, (contexts, k, axes)."""
        actions = [axis.features(points[..., i].ravel()) for i, axis in enumerate(self.axes)]
        inputs = np.hstack([contexts.repeat(points.shape[1], axis=0), *actions])
        return self.merit.at(inputs).reshape(points.shape[:2])

    def _best_points(self, contexts: np.ndarray) -> np.ndarray:
        met = self.merit.reward.parts[0].centres[:, : contexts.shape[1]]
        closeness = np.array([-np.square(met - context).sum(1) for context in contexts])
        nearest = closeness.argsort(axis=1, kind="stable")[:, -_NEAREST:]
        shared = np.broadcast_to(self.starts, (len(contexts), *self.starts.shape))
        starts = np.concatenate([shared, self.taken[nearest]], axis=1)
        return climb(
            lambda points: self.merit_at(contexts, points),
            self.axes,
            starts,
            self.radius,
            self.rounds,
        )


Rule = Constant | Maximum
