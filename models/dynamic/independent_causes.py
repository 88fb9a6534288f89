"""X and Z act on Y together, and not on each other (the paper's IND).

X = 0.9930 and Z = 0.9965 are best at every step.
"""

import pandas as pd
import pyro
import pyro.distributions as dist
import torch

import pyro_causal as pc
from pyro_causal.models.dynamic._parts import State, trajectories, wells


def transition(step: int, before: State) -> State:
    last_x, last_z, last_y = before if step else torch.zeros(3)
    x = pyro.sample("X", dist.Normal(-last_x, 1.0))
    z = pyro.sample("Z", dist.Normal(-last_z, 1.0))
    return x, z, pyro.sample("Y", dist.Normal(wells(x, z) + last_y, 1.0))


scm = pc.unroll(transition, steps=3)
actions = {"X": pc.Real(-4, 1), "Z": pc.Real(-3, 3)}
problem = pc.DynamicProblem(scm, "Y", actions, "minimize", steps=3)
optimum = (-2.0069, -4.0137, -6.0206)


def observations(seed: int | None = None) -> pd.DataFrame:
    return trajectories(scm, seed)
