"""Searching over sets of actions and their levels together."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress

import numpy as np

from pyro_causal.acquisition.maximiser import maximise, polish
from pyro_causal.acquisition.space import ActionSpace
from pyro_causal.problem.values import Value

_LEADERS, _PASSES = 3, 3
_MOST_NEIGHBOURS, _NEW_LEVELS = 40, 6
_FIRST_LOOK = 512
# Ascents start from this many points, which differ by this share of some action's range.
_ASCENTS, _APART = 8, 0.35


@dataclass(frozen=True)
class Interventions:
    """Constant interventions: which actions each sets, and their points; both (n, actions)."""

    masks: np.ndarray
    points: np.ndarray

    @classmethod
    def of(cls, space: ActionSpace, levels: Sequence[Mapping[str, Value]]) -> "Interventions":
        filler = space.values(np.zeros(space.size))
        masks = np.array([[name in row for name in space.domains] for row in levels], dtype=bool)
        points = space.points([{**filler, **row} for row in levels])
        return cls(masks.reshape(points.shape), points)

    def __len__(self) -> int:
        return len(self.masks)

    def __getitem__(self, rows: slice | np.ndarray) -> "Interventions":
        return Interventions(self.masks[rows], self.points[rows])

    def __add__(self, other: "Interventions") -> "Interventions":
        masks = np.concatenate([self.masks, other.masks])
        return Interventions(masks, np.concatenate([self.points, other.points]))

    def levels(self, space: ActionSpace, row: int) -> dict[str, Value]:
        values = space.setting(self.points[row].clip(0, 1)).items()
        return {n: value for (n, value), on in zip(values, self.masks[row], strict=True) if on}

    def flat(self) -> np.ndarray:
        """A row for each, in which an action that is not set lies far from all that are."""
        return np.where(self.masks, self.points, -2.0)


def best_setting(
    score: Callable[[Interventions], np.ndarray],
    space: ActionSpace,
    sets: np.ndarray,
    starts: Interventions,
    rounds: int,
    rng: np.random.Generator,
    steps: int = 0,
) -> Interventions:
    """The intervention with the highest score, among the masks `sets`.

    An action's best level is often the same in many sets. So every set is scored at the best
    levels found so far, and only the leading sets are searched in full. The winner's
    real levels are then polished for some `steps`.
    """
    owners = np.arange(max(_FIRST_LOOK, len(sets))) % len(sets)
    points = rng.random((len(owners), space.size))
    points = np.where(
        rng.random(points.shape) < rng.random((len(owners), 1)), points.round(), points
    )
    if space.regions:
        points = rng.permutation(space.inside(points))
    position = {mask.tobytes(): index for index, mask in enumerate(sets)}
    known = np.array([position.get(mask.tobytes(), -1) for mask in starts.masks], dtype=int)
    pool = _Pool(score, space, sets)
    pool.add(
        np.append(owners, known[known >= 0]), np.concatenate([points, starts.points[known >= 0]])
    )
    searched: set[int] = set()
    for _ in range(_PASSES):
        if len(sets) > 1:
            pool.add(np.arange(len(sets)), np.tile(pool.best_levels(), (len(sets), 1)))
            pool.try_swaps(rng)
        leaders = pool.leaders()
        if int(pool.owners[leaders[0]]) in searched:
            break
        searched.update(pool.owners[leaders].tolist())
        pool.refine(leaders, rounds, rng)
    if steps:
        pool.polish(steps)
    best = pool.leaders()[:1]
    return Interventions(sets[pool.owners[best]], pool.points[best])


class _Pool:
    """Scored points, each belonging to one of `sets`."""

    def __init__(
        self, score: Callable[[Interventions], np.ndarray], space: ActionSpace, sets: np.ndarray
    ) -> None:
        self._score, self._space, self._sets = score, space, sets
        self.owners, self.scores = np.empty(0, dtype=int), np.empty(0)
        self.points = np.empty((0, space.size))

    def add(self, owners: np.ndarray, points: np.ndarray) -> np.ndarray:
        points = self._space.snap(points)
        scores = self._score(Interventions(self._sets[owners], points))
        self.owners, self.scores = np.append(self.owners, owners), np.append(self.scores, scores)
        self.points = np.concatenate([self.points, points])
        return scores

    def best_levels(self) -> np.ndarray:
        """Each action's level in the best point that sets it."""
        scores = np.where(self._sets[self.owners], self.scores[:, None], -np.inf)
        return np.asarray(self.points[scores.argmax(0), np.arange(self._space.size)])

    def leaders(self) -> np.ndarray:
        """The best point of each of the best sets. Among equals, the smaller set leads."""
        order = np.lexsort((self._sets[self.owners].sum(1), -self.scores))
        return order[np.sort(np.unique(self.owners[order], return_index=True)[1])[:_LEADERS]]

    def try_swaps(self, rng: np.random.Generator) -> None:
        """Score the sets with one action that the best point lacks, at several of its levels."""
        best = self.leaders()[0]
        mask = self._sets[self.owners[best]]
        added, dropped = (self._sets & ~mask).sum(1), (mask & ~self._sets).sum(1)
        neighbours = rng.permutation(np.flatnonzero((added == 1) & (dropped <= 1)))[
            :_MOST_NEIGHBOURS
        ]
        if len(neighbours):
            levels = np.tile(np.linspace(0, 1, _NEW_LEVELS), len(neighbours))[:, None]
            self.add(neighbours.repeat(_NEW_LEVELS), np.where(mask, self.points[best], levels))

    def polish(self, steps: int) -> None:
        owner = self.owners[self.leaders()[0]]
        axes = np.flatnonzero(self._sets[owner] & (self._space.cell_widths == 0))
        if len(axes) < 2:
            return
        order = np.argsort(-self.scores, kind="stable")
        left, starts = self.points[order[self.owners[order] == owner]], list[np.ndarray]()
        while len(left) and len(starts) < _ASCENTS:
            starts.append(left[0])
            left = left[np.abs(left - left[0])[:, self._sets[owner]].max(1) > _APART]
        owners, centres = np.full(len(starts), owner), np.array(starts)
        polish(partial(self._add_around, owners, centres, axes), centres[:, axes], steps)

    def refine(self, leaders: np.ndarray, rounds: int, rng: np.random.Generator) -> None:
        owners, centres = self.owners[leaders], self.points[leaders]
        axes = np.flatnonzero(self._sets[owners].any(0))
        if not len(axes):
            return
        part = self._space.only(compress(self._space.domains, self._sets[owners].any(0)))
        evaluate = partial(self._add_around, owners, centres, axes)
        shift = rng.random(len(axes))
        maximise(evaluate, part, centres[:, None, axes], rounds, shift=shift, most=32)

    def _add_around(
        self, owners: np.ndarray, centres: np.ndarray, axes: np.ndarray, levels: np.ndarray
    ) -> np.ndarray:
        """The scores of each centre with its `levels`, (centres, k, axes), on those axes."""
        whole = centres[:, None].repeat(levels.shape[1], axis=1)
        whole[..., axes] = levels
        flat = whole.reshape(-1, self._space.size)
        return self.add(owners.repeat(levels.shape[1]), flat).reshape(levels.shape[:2])
