"""From what a stage sees to its actions."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from pyro_causal.graph.scope import Stage
from pyro_causal.policies.climbing import climb
from pyro_causal.policies.features import Axis, Labels, Quantity, completions
from pyro_causal.policies.merit import Merit
from pyro_causal.problem.region import Region, exchanges, handed_out, obeying
from pyro_causal.problem.values import Value

Rows = Sequence[Mapping[str, Value]]
_Merit = Callable[[np.ndarray], np.ndarray]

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
        contexts, points = self.contexts(rows), np.empty((len(rows), len(self.axes)))
        gaps = np.array([[row[name] is None for name in self.stage.inputs] for row in rows], bool)
        keys = np.hstack([contexts, self._earlier(rows)])
        if (is_whole := ~gaps.any(1)).any():
            _, first, position = np.unique(keys[is_whole], True, True, axis=0)
            distinct = np.flatnonzero(is_whole)[first]
            parts = np.split(distinct, range(_CONTEXTS_AT_ONCE, len(distinct), _CONTEXTS_AT_ONCE))
            best = [
                self._best_points(contexts[part], [rows[int(i)] for i in part]) for part in parts
            ]
            points[is_whole] = np.concatenate(best)[position.reshape(-1)]
        found: dict[bytes, np.ndarray] = {}
        for row in np.flatnonzero(~is_whole):
            if (key := keys[row].tobytes() + gaps[row].tobytes()) not in found:
                found[key] = self._best_on_average(contexts[row], gaps[row], [rows[int(row)]])
            points[row] = found[key]
        actions = list(enumerate(zip(self.stage.actions, self.axes, strict=True)))
        return [{name: axis.level(p[i]) for i, (name, axis) in actions} for p in points.tolist()]

    def met(self) -> dict[str, list[Value]]:
        """The values that each input had in the trials."""
        ends = np.cumsum([coding.width for coding in self.inputs])
        columns = zip(self.stage.inputs, self.inputs, np.split(self._met, ends, 1), strict=False)
        return {name: coding.values(features) for name, coding, features in columns}

    def contexts(self, rows: Rows) -> np.ndarray:
        pairs = zip(self.stage.inputs, self.inputs, strict=True)
        columns = [coding.features([row[name] for row in rows]) for name, coding in pairs]
        return np.hstack([np.empty((len(rows), 0)), *columns])

    def merit_at(self, contexts: np.ndarray, points: np.ndarray) -> np.ndarray:
        """For each context, that of its points, (contexts, k, axes)."""
        actions = [axis.features(points[..., i].ravel()) for i, axis in enumerate(self.axes)]
        inputs = np.hstack([contexts.repeat(points.shape[1], axis=0), *actions])
        return self.merit.at(inputs).reshape(points.shape[:2])

    @property
    def _met(self) -> np.ndarray:
        return self.merit.reward.parts[0].centres[:, : sum(c.width for c in self.inputs)]

    def _best_on_average(self, context: np.ndarray, gaps: np.ndarray, known: Rows) -> np.ndarray:
        is_missing = gaps.repeat([coding.width for coding in self.inputs])
        cases, weights = completions(context, is_missing, self._met)

        def merit(points: np.ndarray) -> np.ndarray:
            return np.asarray(weights[None] @ self.merit_at(cases, points.repeat(len(cases), 0)))

        return np.asarray(self._climb(merit, self.starts[None], known)[0])

    def _best_points(self, contexts: np.ndarray, known: Rows) -> np.ndarray:
        closeness = np.array([-np.square(self._met - context).sum(1) for context in contexts])
        nearest = closeness.argsort(axis=1, kind="stable")[:, -_NEAREST:]
        shared = np.broadcast_to(self.starts, (len(contexts), *self.starts.shape))
        starts = np.concatenate([shared, self.taken[nearest]], axis=1)
        return self._climb(lambda points: self.merit_at(contexts, points), starts, known)

    def _earlier(self, rows: Rows) -> np.ndarray:
        """What else sets rows apart, when their contexts have the same features."""
        return np.empty((len(rows), 0))

    def _climb(self, merit: _Merit, starts: np.ndarray, known: Rows) -> np.ndarray:
        return climb(merit, self.axes, starts, self.radius, self.rounds)


@dataclass(frozen=True, eq=False)
class RestrictedMaximum(Maximum):
    """The greatest merit among the actions that the problem's own rules allow."""

    regions: tuple[Region, ...]

    def choose(self, rows: Rows) -> list[dict[str, Value]]:
        pairs = zip(super().choose(rows), rows, strict=True)
        return [handed_out(self.regions, levels, row) for levels, row in pairs]

    def _earlier(self, rows: Rows) -> np.ndarray:
        tied = [n for region in self.regions for n in region.names if n in self.stage.inputs]
        keys = [tuple(row[name] for name in tied) for row in rows]
        numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
        return np.array([[numbers[key]] for key in keys], dtype=float)

    def _climb(self, merit: _Merit, starts: np.ndarray, known: Rows) -> np.ndarray:
        names = self.stage.actions
        allowed = partial(obeying, self.regions, names, known=known)
        moves = exchanges(self.regions, names)
        return climb(merit, self.axes, starts, self.radius, self.rounds, allowed, moves)


Rule = Constant | Maximum
