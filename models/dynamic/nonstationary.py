"""A chain whose mechanisms and edges change at every step (the paper's NONSTAT).

X = -4, then Z = 3, then Z = 0 are best. Without noise, X = -0.1005 is best at the second step.
Z_1 holds the ratio X_1 / X_0, so it has no mean unless it or X_0 is set.
"""

import pandas as pd
import pyro
import pyro.distributions as dist
import torch

import pyro_causal as pc
from pyro_causal.models.dynamic._parts import State, trajectories


def ratio(top: torch.Tensor, bottom: torch.Tensor) -> torch.Tensor:
    """Zero where `bottom` vanishes, as X_0 does when it is left alone without noise."""
    return top / torch.where(bottom.abs() < 1e-9, torch.inf, bottom)


def transition(step: int, before: State) -> State:
    last_x, last_z, last_y = before if step else torch.zeros(3)
    x = pyro.sample("X", dist.Normal(last_x, 1.0))
    z = pyro.sample("Z", dist.Normal(last_z - ratio(x, last_x) if step == 1 else x + last_z, 1.0))
    if step == 0:
        level = (36 - (z - 1) ** 2).abs().sqrt() + 1
    elif step == 1:
        level = z * torch.cos(torch.pi * z) - last_y
    else:
        level = z.abs() - last_y - last_z
    return x, z, pyro.sample("Y", dist.Normal(level, 1.0))


scm = pc.unroll(transition, steps=3)
actions = {"X": pc.Real(-4, 1), "Z": pc.Real(-3, 3)}
problem = pc.DynamicProblem(scm, "Y", actions, "minimize", steps=3)
optimum = (4.2793, -7.2793, 4.2793)
noise_free_optimum = (4.3166, -8.3292, 12.3543)


def observations(seed: int | None = None) -> pd.DataFrame:
    return trajectories(scm, seed)
