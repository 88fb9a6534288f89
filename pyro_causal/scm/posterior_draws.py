"""The hidden site through which a fitted model follows its posterior, one draw for each unit."""

import math
from typing import Any, ClassVar

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch.distributions import constraints

DRAW_SITE = "_posterior_draw"
# Enough to tell the posterior's spread to 5%.
DRAWS = 200


def choose_draw() -> torch.Tensor:
    """The position, below `DRAWS`, of the posterior draw that this unit follows."""
    return pyro.sample(DRAW_SITE, _AnyDraw())


class _AnyDraw(dist.TorchDistribution):
    """A uniform `Categorical`, without its table of chances for every unit of a plate."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = constraints.integer_interval(0, DRAWS - 1)
    has_enumerate_support = True

    def expand(self, batch_shape: Any, _instance: Any = None) -> "_AnyDraw":
        return _AnyDraw(torch.Size(batch_shape))

    def sample(self, sample_shape: Any = ()) -> torch.Tensor:
        return torch.randint(DRAWS, self.shape(torch.Size(sample_shape)))

    def log_prob(self, value: torch.Tensor) -> torch.Tensor:
        return torch.full(np.broadcast_shapes(value.shape, self.batch_shape), -math.log(DRAWS))

    def enumerate_support(self, expand: bool = True) -> torch.Tensor:
        values = torch.arange(DRAWS).reshape(-1, *[1] * len(self.batch_shape))
        return values.expand(-1, *self.batch_shape) if expand else values
