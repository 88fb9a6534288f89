"""A kernel over constant interventions on different sets of variables.

It is a sum of terms. Each is a variance, times the inner product of some `gate` columns, times a
base.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from functools import partial
from typing import Any

import numpy as np
import torch
from pyro.contrib import gp
from pyro.nn import PyroParam
from torch import Tensor
from torch.distributions import constraints

from pyro_causal.gp.covariance import Covariance, Profile, Pullback, matern52

LENGTHSCALE, _LENGTHSCALE_WIDTH = 0.3, 1.0


class Base(Enum):
    ALL = "the same for all interventions"
    SET = "one within a set, and zero between sets"
    OWN = "a smooth function of the levels, for each set apart"
    EACH = "a sum of smooth functions of one level each, shared by the sets that have it"


@dataclass(frozen=True)
class Term:
    """The log of its variance has a normal prior around log `variance`, with the scale `width`."""

    base: Base
    variance: float
    gate: str | None = None
    width: float = 2.0


@dataclass(frozen=True)
class Columns:
    """Where things lie in a row of inputs. Column 0 holds a number for the set.

    Attributes:
        masks: For each block of an action's features, whether the action is set.
        levels: For each block, its features; zero if it is not set.
        lengthscales: The centres of the blocks' priors, if they are not all the usual one.
    """

    masks: slice
    levels: Sequence[slice]
    gates: Mapping[str, slice]
    lengthscales: Sequence[float] | float = LENGTHSCALE


class Pairs:
    """All that no parameter changes about two lists of rows, which are arrays or tensors."""

    def __init__(self, terms: Sequence[Term], columns: Columns, first: Any, second: Any) -> None:
        at, ones, others = columns.gates, first[:, columns.masks], second[:, columns.masks]
        self._terms = terms
        self.gates = [
            first[:, at[t.gate]] @ second[:, at[t.gate]].T if t.gate else 1 for t in terms
        ]
        self.same_set, self.sizes = first[:, :1] == second[:, 0], ones.sum(1)[:, None].clip(1)
        self.shared = ones.T[:, :, None] * others.T[:, None, :]
        self.squares = 0 * self.shared
        for action, own in enumerate(columns.levels):
            left, right = first[:, own], second[:, own]
            if own.stop - own.start == 1:
                self.squares[action] = (left - right.T) ** 2
            else:
                # Indicators are their own squares.
                self.squares[action] = left.sum(1)[:, None] + right.sum(1) - 2 * left @ right.T

    def matrices(
        self, variances: Any, lengthscales: Any, profile: Profile, with_steepness: bool = False
    ) -> tuple[list[Any], dict[Base, Any]]:
        """Each term's, and how fast each smooth base falls with each scaled squared distance."""
        used, scaled = (
            {t.base for t in self._terms},
            self.squares / lengthscales[:, None, None] ** 2,
        )
        bases = {Base.ALL: self.same_set * 0.0 + 1, Base.SET: self.same_set}
        steepness = {}
        if Base.OWN in used:
            # Distances in a cube grow as the root of its dimension, so the length scale does too.
            shape, falls = profile(scaled.sum(0) / self.sizes, with_steepness)
            bases[Base.OWN] = shape * self.same_set
            steepness[Base.OWN] = falls * self.same_set / self.sizes
        if Base.EACH in used:
            shape, falls = profile(scaled, with_steepness)
            bases[Base.EACH], steepness[Base.EACH] = (
                (shape * self.shared).sum(0),
                falls * self.shared,
            )
        parts = zip(self._terms, variances, self.gates, strict=True)
        return [variance * gate * bases[term.base] for term, variance, gate in parts], steepness


class SetKernel(gp.kernels.Kernel):
    """It has a variance for each term, and a length scale for each block of features."""

    def __init__(self, terms: Sequence[Term], columns: Columns, profile: Profile) -> None:
        super().__init__(max(at.stop for at in (*columns.levels, *columns.gates.values())))
        self.terms, self.columns, self.profile = terms, columns, profile
        variances = torch.tensor([term.variance for term in terms], dtype=torch.float64)
        lengthscales = variances.new_tensor(np.ones(len(columns.levels)) * columns.lengthscales)
        self.variance = PyroParam(variances, constraints.positive)
        self.lengthscale = PyroParam(lengthscales, constraints.positive)

    def forward(self, X: Tensor, Z: Tensor | None = None, diag: bool = False) -> Tensor:
        pairs = Pairs(self.terms, self.columns, X, X if Z is None else Z)
        matrix = torch.stack(pairs.matrices(self.variance, self.lengthscale, self.profile)[0]).sum(
            0
        )
        return matrix.diagonal() if diag else matrix


class SetCovariance(Covariance):
    """`SetKernel` in closed form."""

    level = 0.0

    def __init__(
        self, terms: Sequence[Term], columns: Columns, profile: Profile = matern52
    ) -> None:
        super().__init__(partial(SetKernel, terms, columns, profile))
        self._terms, self._columns, self._profile = terms, columns, profile
        lengths = [_LENGTHSCALE_WIDTH] * len(columns.levels)
        self.widths = np.array([*(term.width for term in terms), *lengths])
        self._training: tuple[np.ndarray, Pairs] | None = None
        self.load(self.initial)

    def load(self, parameters: np.ndarray) -> None:
        self._loaded = parameters.copy()
        self.variances, self.lengthscales = np.split(np.exp(parameters), [len(self._terms)])

    def between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        pairs = Pairs(self._terms, self._columns, first, second)
        return np.asarray(sum(pairs.matrices(self.variances, self.lengthscales, self._profile)[0]))

    def diagonal(self, points: np.ndarray) -> np.ndarray:
        total, actions = np.zeros(len(points)), points[:, self._columns.masks].sum(1)
        for term, variance in zip(self._terms, self.variances, strict=True):
            gate = np.square(points[:, self._columns.gates[term.gate]]).sum(1) if term.gate else 1
            total += variance * gate * (actions if term.base is Base.EACH else 1)
        return total

    def with_pullback(self, points: np.ndarray) -> tuple[np.ndarray, Pullback]:
        if self._training is None or self._training[0] is not points:
            self._training = points, Pairs(self._terms, self._columns, points, points)
        pairs = self._training[1]
        matrices, steepness = pairs.matrices(self.variances, self.lengthscales, self._profile, True)

        def pullback(slope: np.ndarray) -> np.ndarray:
            by_lengthscale = np.zeros(len(self.lengthscales))
            for base, falls in steepness.items():
                weights = zip(self._terms, self.variances, pairs.gates, strict=True)
                pull = slope * sum(v * gate for term, v, gate in weights if term.base is base)
                by_lengthscale += (pairs.squares * falls).reshape(-1, pull.size) @ pull.ravel()
            by_variance = [np.vdot(slope, matrix) for matrix in matrices]
            return np.concatenate([by_variance, 2 * by_lengthscale / self.lengthscales**2])

        return np.asarray(sum(matrices)), pullback
