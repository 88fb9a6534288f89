"""Four actions that reach Y only through M, and that share a hidden cause with Y.

The shape is that of the transfer tests of Javidian (2026). The paper gives no equations, so these
are ours.
"""

from collections.abc import Callable

import pyro
import pyro.distributions as dist
import torch

import pyro_causal as pc

ACTIONS = dict.fromkeys(["X1", "X2", "X3", "X4"], pc.Real(-2, 2))


def funnel(response: Callable[[torch.Tensor], torch.Tensor]) -> torch.Tensor:
    u = pyro.sample("U", dist.Normal(0.0, 1.0))
    x1 = pyro.sample("X1", dist.Normal(0.8 * u, 1.0))
    x2 = pyro.sample("X2", dist.Normal(-0.6 * u, 1.0))
    x3 = pyro.sample("X3", dist.Normal(0.5 * u, 1.0))
    x4 = pyro.sample("X4", dist.Normal(0.7 * u, 1.0))
    m = pyro.sample("M", dist.Normal(x1 - 0.8 * x2 + 0.6 * x3 + 0.4 * x4, 0.5))
    return pyro.sample("Y", dist.Normal(response(m) + 1.5 * u, 0.5))
