"""A chain with two slopes, which both actions tell about (Javidian, 2026).

Z = 2 is best. The slopes are the paper's; the noise and the domains are ours.
"""

import pyro
import pyro.distributions as dist
import torch

import pyro_causal as pc


def model() -> torch.Tensor:
    x = pyro.sample("X", dist.Normal(0.0, 1.0))
    z = pyro.sample("Z", dist.Normal(0.8 * x, 1.0))
    return pyro.sample("Y", dist.Normal(-1.3 * z, 1.0))


scm = pc.SCM(model)
actions = {"X": pc.Real(-2, 2), "Z": pc.Real(-2, 2)}
problem = pc.Problem(scm, "Y", actions, "minimize", contexts=[], narrow=actions)
optimum = -2.6
