"""A categorical distribution whose values are any given numbers, such as doses or ratings."""

from typing import Any

import pyro.distributions as dist
import torch
from torch.distributions import Transform, constraints

# Values that passed through single precision must still match, relative to the levels' range.
_SLACK = 1e-6


def nearest(levels: torch.Tensor, value: torch.Tensor) -> torch.Tensor:
    """The position in the sorted `levels` of the one that is nearest to `value`."""
    borders = (levels[1:].double() + levels[:-1].double()) / 2
    return torch.bucketize(value.double().contiguous(), borders)


class OverLevels(dist.TransformedDistribution):
    """Gives `levels[i]` with the probability `chances[..., i]`.

    As a transformed `Categorical`, it shares that one's coupling in counterfactuals.
    """

    has_enumerate_support = True

    def __init__(self, chances: torch.Tensor, levels: torch.Tensor) -> None:
        self.chances, self.levels = chances, levels
        super().__init__(dist.Categorical(chances), [_Lookup(levels)], validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "OverLevels":
        return OverLevels(self.chances.expand(*batch_shape, -1), self.levels)

    def log_prob(self, value: torch.Tensor) -> torch.Tensor:
        score = self.base_dist.log_prob(nearest(self.levels, value))
        return torch.where(self.support.check(value), score, -torch.inf)

    def enumerate_support(self, expand: bool = True) -> torch.Tensor:
        return self.levels[self.base_dist.enumerate_support(expand)]


class _Among(constraints.Constraint):
    is_discrete = True

    def __init__(self, levels: torch.Tensor) -> None:
        self.levels = levels

    def check(self, value: torch.Tensor) -> torch.Tensor:
        level = self.levels[nearest(self.levels, value)]
        slack = _SLACK * (self.levels[-1] - self.levels[0])
        return (value.to(level.dtype) - level).abs() <= slack


class _Lookup(Transform):
    """From a position to its level."""

    bijective = True
    domain = constraints.nonnegative_integer

    def __init__(self, levels: torch.Tensor) -> None:
        super().__init__()
        self.levels, self.codomain = levels, _Among(levels)

    def _call(self, x: torch.Tensor) -> torch.Tensor:
        return self.levels[x.long()]

    def _inverse(self, y: torch.Tensor) -> torch.Tensor:
        return nearest(self.levels, y)
