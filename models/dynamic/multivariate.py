"""Three actions, and a last target that changes the effect of Z (the paper's MULTIV).

Setting X and Z is best at every step, with X near 1 and Z between 1.1 and 1.4.
"""

import pandas as pd
import pyro
import pyro.distributions as dist
import torch

import pyro_causal as pc
from pyro_causal.models.dynamic._parts import State, trajectories, wells


def transition(step: int, before: State) -> State:
    last_x, last_z, last_y = before if step else torch.zeros(3)
    w = pyro.sample("W", dist.Normal(0.0, 1.0))
    x = pyro.sample("X", dist.Normal(-last_x, 1.0))
    z = pyro.sample("Z", dist.Normal(torch.sin(w) - last_z, 1.0))
    ripple = torch.cos(z * last_y if step else z)
    return x, z, pyro.sample("Y", dist.Normal(wells(x, z) + ripple - last_y, 1.0))


scm = pc.unroll(transition, steps=3)
actions = dict.fromkeys(["W", "X", "Z"], pc.Real(-3, 3))
problem = pc.DynamicProblem(scm, "Y", actions, "minimize", steps=3)
optimum = (-1.5674, -0.5118, -1.0823)
noise_free_optimum = (-1.5674, -0.7247, -0.5639)


def observations(seed: int | None = None) -> pd.DataFrame:
    return trajectories(scm, seed)
