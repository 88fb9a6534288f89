"""A rippled function of a measured radius R (Astudillo and Frazier, 2021).

A0 = A1 = 0 is best. The box is shifted from the paper's, so that this is not its centre.
"""

import pyro
import pyro.distributions as dist
import torch

import pyro_causal as pc


def model() -> torch.Tensor:
    box = dist.Uniform(torch.tensor(-3.9, dtype=torch.float64), 6.34)
    a0, a1 = pyro.sample("A0", box), pyro.sample("A1", box)
    r = pyro.deterministic("R", (a0**2 + a1**2).sqrt())
    return pyro.deterministic("Y", (1 + torch.cos(12 * r)) / (2 + r**2 / 2))


scm = pc.SCM(model)
actions = dict.fromkeys(["A0", "A1"], pc.Real(-3.9, 6.34))
problem = pc.Problem(scm, "Y", actions, "maximize", contexts=[])
optimum = 1.0
