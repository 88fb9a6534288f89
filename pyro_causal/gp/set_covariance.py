"""A kernel over interventions on different sets of variables.

It is a sum of terms. Each is a variance, times the inner product of some `gate` columns, times a
base. In `pyro.contrib.gp`'s words: a `Sum` of `Product`s of `Linear` and stationary kernels.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import Enum

import numpy as np
from scipy.spatial.distance import cdist

from pyro_causal.gp.covariance import Profile, Pullback, matern52
from pyro_causal.gp.embedding import Embedding, own_variance

# The `doubt` of a term whose variance is not to be learned.
FIXED = 1e-3
_PAIRS_AT_ONCE = 2**16
_LENGTHSCALE, _CAUSE_LENGTHSCALE, _LENGTHSCALE_DOUBT = 0.3, 0.12, 1.0


class Base(Enum):
    ALL = "the same for all interventions"
    SET = "one within a set, and zero between sets"
    OWN = "a smooth function of the levels, for each set apart"
    EACH = "a sum of smooth functions of one level each, shared by the sets that have it"
    CAUSES = "one smooth function of the outcome's causes, averaged over their distribution"


@dataclass(frozen=True)
class Term:
    """The log of its variance has a normal prior around log `variance`, `doubt` wide."""

    base: Base
    variance: float
    gate: str | None = None
    doubt: float = 2.0


@dataclass(frozen=True)
class Columns:
    """Where things lie in a row of inputs. Column 0 holds a number for the set.

    Attributes:
        masks: For each action, whether it is set.
        levels: For each action, its features; zero if it is not set.
        causes: The means of the outcome's causes, then their variances, in about [0, 1].
    """

    masks: slice
    levels: Sequence[slice]
    causes: slice
    gates: Mapping[str, slice]


class SetCovariance:
    """Its parameters are the logs of each term's variance, then of the actions' and the
    causes' length scales.
    """

    level = 0.0

    def __init__(
        self, terms: Sequence[Term], columns: Columns, profile: Profile = matern52
    ) -> None:
        self._terms, self._columns, self._profile = terms, columns, profile
        actions, causes = len(columns.levels), (columns.causes.stop - columns.causes.start) // 2
        lengthscales = [_LENGTHSCALE] * actions + [_CAUSE_LENGTHSCALE * math.sqrt(causes)] * causes
        self.initial = np.log([*(term.variance for term in terms), *lengthscales])
        self.widths = np.array(
            [*(term.doubt for term in terms), *[_LENGTHSCALE_DOUBT] * len(lengthscales)]
        )
        self._bases = {term.base for term in terms}
        self._training: tuple[np.ndarray, _Pairs] | None = None
        self.load(self.initial)

    def load(self, parameters: np.ndarray) -> None:
        self.variances = np.exp(parameters[: len(self._terms)])
        lengthscales = np.exp(parameters[len(self._terms) :])
        self.lengthscales, self._reaches = np.split(lengthscales, [len(self._columns.levels)])

    def between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        if len(first) > 1 and len(first) * len(second) > _PAIRS_AT_ONCE:
            return np.concatenate([self.between(half, second) for half in np.array_split(first, 2)])
        pairs = self._pairs(first, second)
        bases = self._base_matrices(pairs, False)[0]
        return np.asarray(sum(self._term_matrices(pairs, bases)))

    def diagonal(self, points: np.ndarray) -> np.ndarray:
        bases = {
            Base.EACH: points[:, self._columns.masks].sum(1),
            Base.CAUSES: own_variance(points[:, self._columns.causes], self._reaches),
        }
        total = np.zeros(len(points))
        for term, variance in zip(self._terms, self.variances, strict=True):
            gate = np.square(points[:, self._columns.gates[term.gate]]).sum(1) if term.gate else 1
            total += variance * gate * bases.get(term.base, 1)
        return total

    def features(self, points: np.ndarray) -> np.ndarray:
        """Rows whose inner products are the kernel, if every base is `ALL`."""
        gates = (self._columns.gates[term.gate or ""] for term in self._terms)
        parts = [points[:, g] * math.sqrt(v) for g, v in zip(gates, self.variances, strict=True)]
        return np.concatenate(parts, axis=1)

    def with_pullback(self, points: np.ndarray) -> tuple[np.ndarray, Pullback]:
        if self._training is None or self._training[0] is not points:
            self._training = points, self._pairs(points, points)
        pairs = self._training[1]
        bases, steepness = self._base_matrices(pairs, True)
        matrices = self._term_matrices(pairs, bases)

        def pullback(slope: np.ndarray) -> np.ndarray:
            by_lengthscale = np.zeros(len(self.lengthscales))
            for base, falls in steepness.items():
                weights = zip(self._terms, self.variances, pairs.gates, strict=True)
                pull = slope * sum(v * gate for term, v, gate in weights if term.base is base)
                by_lengthscale += (pairs.squares * falls).reshape(-1, pull.size) @ pull.ravel()
            by_variance = [np.vdot(slope, matrix) for matrix in matrices]
            by_reach = np.zeros(len(self._reaches))
            for term, matrix in zip(self._terms, matrices, strict=True):
                if term.base is Base.CAUSES:
                    slopes = pairs.causes.log_slopes(self._reaches)
                    by_reach += slopes.reshape(-1, slope.size) @ (slope * matrix).ravel()
            by_lengthscale *= 2 / self.lengthscales**2
            return np.concatenate([by_variance, by_lengthscale, by_reach])

        return np.asarray(sum(matrices)), pullback

    def _pairs(self, first: np.ndarray, second: np.ndarray) -> "_Pairs":
        columns = self._columns
        gates = [
            first[:, columns.gates[t.gate]] @ second[:, columns.gates[t.gate]].T if t.gate else 1.0
            for t in self._terms
        ]
        is_smooth = not self._bases.isdisjoint((Base.OWN, Base.EACH))
        levels = columns.levels if is_smooth else ()
        ones, others = first[:, columns.masks], second[:, columns.masks]
        return _Pairs(
            gates,
            same_set=first[:, :1] == second[:, 0],
            sizes=ones.sum(1, keepdims=True).clip(1),
            squares=np.array([cdist(first[:, at], second[:, at], "sqeuclidean") for at in levels]),
            shared=ones.T[:, :, None] * others.T[:, None, :],
            causes=Embedding(first[:, columns.causes], second[:, columns.causes]),
        )

    def _base_matrices(
        self, pairs: "_Pairs", with_steepness: bool
    ) -> tuple[dict[Base, np.ndarray], dict[Base, np.ndarray]]:
        """Each base, and how fast it falls with each action's scaled squared distance."""
        bases = {Base.ALL: np.ones(pairs.same_set.shape), Base.SET: pairs.same_set * 1.0}
        steepness = {}
        if len(pairs.squares):
            scaled = pairs.squares / self.lengthscales[:, None, None] ** 2
        if Base.OWN in self._bases:
            # Distances in a cube grow as the root of its dimension, so the length scale does too.
            shape, falls = self._profile(scaled.sum(0) / pairs.sizes, with_steepness)
            bases[Base.OWN] = shape * pairs.same_set
            steepness[Base.OWN] = falls * pairs.same_set / pairs.sizes
        if Base.EACH in self._bases:
            shape, falls = self._profile(scaled, with_steepness)
            bases[Base.EACH] = (shape * pairs.shared).sum(0)
            steepness[Base.EACH] = falls * pairs.shared
        if Base.CAUSES in self._bases:
            bases[Base.CAUSES] = pairs.causes.matrix(self._reaches)
        return bases, steepness

    def _term_matrices(self, pairs: "_Pairs", bases: Mapping[Base, np.ndarray]) -> list[np.ndarray]:
        parts = zip(self._terms, self.variances, pairs.gates, strict=True)
        return [variance * gate * bases[term.base] for term, variance, gate in parts]


@dataclass(frozen=True)
class _Pairs:
    """All that no parameter changes. `squares` and `shared` have a matrix for each action."""

    gates: list[np.ndarray | float]
    same_set: np.ndarray
    sizes: np.ndarray
    squares: np.ndarray
    shared: np.ndarray
    causes: Embedding
