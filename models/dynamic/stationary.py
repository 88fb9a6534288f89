"""The chain X -> Z -> Y, in which each variable adds to its last value (the paper's STAT).

Z = -3 is best at every step.
"""

import pandas as pd
import pyro
import pyro.distributions as dist
import torch

import pyro_causal as pc
from pyro_causal.models.dynamic._parts import State, trajectories


def transition(step: int, before: State, shift: float = 0.0, spread: float = 1.0) -> State:
    """`shift` and `spread` are the mean and the standard deviation of the noise of X and Z."""
    last_x, last_z, last_y = before if step else torch.zeros(3)
    x = pyro.sample("X", dist.Normal(last_x + shift, spread))
    z = pyro.sample("Z", dist.Normal(torch.exp(-x) + last_z + shift, spread))
    y = pyro.sample("Y", dist.Normal(torch.cos(z) - torch.exp(-z / 20) + last_y, 1.0))
    return x, z, y


scm = pc.unroll(transition, steps=3)
actions = {"X": pc.Real(-4, 1), "Z": pc.Real(-3, 3)}
problem = pc.DynamicProblem(scm, "Y", actions, "minimize", steps=3)
optimum = (-2.1518, -4.3037, -6.4555)


def observations(seed: int | None = None) -> pd.DataFrame:
    return trajectories(scm, seed)
