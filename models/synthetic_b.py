"""The graph of `synthetic_a`, with the target that fits the optimum quoted by Javidian (2026).

D = pi or -pi, and E = -pi / 2, are best.
"""

import pyro
import pyro.distributions as dist
import torch

import pyro_causal as pc
from pyro_causal.models._synthetic import ACTIONS, causes_of_target


def model() -> torch.Tensor:
    d, e, u1, u2 = causes_of_target()
    # U2 multiplies the noise. A float can be exactly 0, which a scale must not be.
    spread = u2.abs().clamp(min=1e-6)
    return pyro.sample("Y", dist.Normal(torch.cos(d) + torch.sin(e) + u1, spread))


scm = pc.SCM(model, hidden=["U1", "U2"])
problem = pc.Problem(scm, "Y", ACTIONS, "minimize", contexts=[], narrow=["E"])
optimum = -2.0
