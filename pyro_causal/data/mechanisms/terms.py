"""The terms that add up to a regression function. Each is a GP with finitely many features."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, combinations
from typing import Protocol

import numpy as np
import torch

from pyro_causal.data.mechanisms.variable import Variable

# Length scales are in standard deviations of the inputs.
_CURVE_SCALES = (2.5, 0.8, 0.25, 0.08)
_SURFACE_SCALES = (1.5, 0.55)
_MOST_CENTRES = 80
_MOST_PRODUCTS = 150
# Pairs grow with the square of the inputs; beyond this many, they enter as products alone.
_MOST_INPUTS_FOR_SURFACES = 6
_UNEXPLAINED_VARIANCE = 1e-6


class Term(Protocol):
    """The function `features(x) @ mixing @ w`, whose weights `w` are independent a priori."""

    @property
    def mixing(self) -> torch.Tensor: ...

    def features(self, x: torch.Tensor) -> torch.Tensor:
        """From coordinates (rows, width) to features (rows, count)."""


@dataclass(frozen=True, eq=False)
class Linear:
    """An intercept, then a slope for each coordinate."""

    width: int

    @property
    def mixing(self) -> torch.Tensor:
        return torch.eye(self.width + 1, dtype=torch.float64)

    def features(self, x: torch.Tensor) -> torch.Tensor:
        return torch.nn.functional.pad(x, (1, 0), value=1.0)


@dataclass(frozen=True, eq=False)
class Products:
    """Each coordinate in `left` times each in `right`: an interaction, or a square."""

    left: list[int]
    right: list[int]

    @property
    def mixing(self) -> torch.Tensor:
        return torch.eye(len(self.left) * len(self.right), dtype=torch.float64)

    def features(self, x: torch.Tensor) -> torch.Tensor:
        return (x[:, self.left, None] * x[:, None, self.right]).flatten(1)


@dataclass(frozen=True, eq=False)
class Smooth:
    """A squared-exponential GP over some coordinates, through its values at `centres`."""

    axes: list[int]
    length_scale: float
    centres: torch.Tensor
    mixing: torch.Tensor

    @classmethod
    def covering(
        cls, x: torch.Tensor, axes: list[int], length_scale: float, rng: np.random.Generator
    ) -> "Smooth":
        """Pick centres among the rows of `x`, by a Cholesky factorisation with random pivots."""
        points = x[:, axes].numpy() / length_scale
        factor = np.zeros((_MOST_CENTRES, len(points)))
        unexplained = np.ones(len(points))
        pivots: list[int] = []
        while len(pivots) < _MOST_CENTRES and unexplained.any():
            cumulative = unexplained.cumsum()
            pivot = int(cumulative.searchsorted(rng.random() * cumulative[-1], side="right"))
            offsets, done = points - points[pivot], factor[: len(pivots)]
            kernel = np.exp(-0.5 * np.einsum("ij,ij->i", offsets, offsets))
            row = (kernel - done[:, pivot] @ done) / math.sqrt(unexplained[pivot])
            factor[len(pivots)] = row
            pivots.append(pivot)
            unexplained -= row**2
            unexplained[unexplained < _UNEXPLAINED_VARIANCE] = 0.0
        mixing = np.linalg.inv(np.triu(factor[: len(pivots), pivots]))
        return cls(axes, length_scale, torch.from_numpy(points[pivots]), torch.from_numpy(mixing))

    def features(self, x: torch.Tensor) -> torch.Tensor:
        points = x[:, self.axes] / self.length_scale
        exponent = torch.addmm(-0.5 * self.centres.square().sum(1), points, self.centres.T)
        # The floor keeps exp away from subnormal results, which are many times slower.
        return (exponent - 0.5 * points.square().sum(1, keepdim=True)).clamp(min=-60.0).exp()


def design(term: Term, x: torch.Tensor) -> np.ndarray:
    """The features of `term` at the rows `x`, for weights that are independent a priori."""
    return (term.features(x) @ term.mixing).numpy()


def axes_of(inputs: Sequence[Variable]) -> list[list[int]]:
    """The positions of each input's coordinates."""
    ends = accumulate(each.width for each in inputs)
    return [list(range(end - each.width, end)) for each, end in zip(inputs, ends, strict=True)]


def joint_term(x: torch.Tensor, relative_scale: float, rng: np.random.Generator) -> Smooth:
    """A GP over all inputs. Distances grow with the root of the spread, and so does its scale."""
    spread = math.sqrt(max(1.0, float(x.var(0).sum())))
    return Smooth.covering(x, list(range(x.shape[1])), relative_scale * spread, rng)


def candidate_terms(
    inputs: Sequence[Variable], x: torch.Tensor, rng: np.random.Generator
) -> Iterator[Term]:
    """Nonlinear terms in each input, in each pair and in all together, at several scales."""
    axes = axes_of(inputs)
    for each, own in zip(inputs, axes, strict=True):
        if each.levels is None:
            yield Products(own, own)
            yield from (Smooth.covering(x, own, scale, rng) for scale in _CURVE_SCALES)
        elif each.is_ordered and len(each.levels) > 2:
            # The shortest scale gives each level a value of its own, however close they lie.
            gap = float(each.levels.diff().min()) / each.scale
            yield from (Smooth.covering(x, own, scale, rng) for scale in (1.0, max(gap, 1e-3)))
    for left, right in combinations(axes, 2):
        if len(left) * len(right) <= _MOST_PRODUCTS:
            yield Products(left, right)
        if 2 < len(inputs) <= _MOST_INPUTS_FOR_SURFACES:
            yield from (Smooth.covering(x, left + right, s * 1.3, rng) for s in _SURFACE_SCALES)
    if len(inputs) > 1:
        yield from (joint_term(x, scale, rng) for scale in _SURFACE_SCALES)
