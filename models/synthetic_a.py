"""The confounded graph of Aglietti et al. (2020), with the target that the authors ran.

B = -5 and D = 3.3430 are best: that value of B pushes E to about 15, far outside its domain.
"""

import pyro
import pyro.distributions as dist
import torch

import pyro_causal as pc
from pyro_causal.models._synthetic import ACTIONS, causes_of_target


def model() -> torch.Tensor:
    d, e, u1, u2 = causes_of_target()
    level = torch.cos(d) - d / 5 + torch.sin(e) - e / 4 + u1 + torch.exp(-u2)
    return pyro.sample("Y", dist.Normal(level, 1.0))


scm = pc.SCM(model, hidden=["U1", "U2"])
problem = pc.Problem(scm, "Y", ACTIONS, "minimize", contexts=[], narrow=["E"])
optimum = -3.4831
