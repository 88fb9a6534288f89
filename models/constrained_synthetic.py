"""The second synthetic problem of Aglietti et al. (2023), with bounds on three means.

A = -log 50 and E = -1 are best. They put the mean of C on its bound.
"""

import pyro
import pyro.distributions as dist
import torch

import pyro_causal as pc


def model() -> torch.Tensor:
    a = pyro.sample("A", dist.Normal(0.0, 1.0))
    b = pyro.sample("B", dist.Normal(0.0, 1.0))
    c = pyro.sample("C", dist.Normal(torch.exp(-a) / 5, 1.0))
    d = pyro.sample("D", dist.Normal(torch.cos(b) + c / 10, 1.0))
    e = pyro.sample("E", dist.Normal(torch.exp(-c) / 10, 1.0))
    return pyro.sample("Y", dist.Normal(torch.cos(d) - d / 5 + torch.sin(e) - e / 4, 1.0))


scm = pc.SCM(model)
problem = pc.Problem(
    scm,
    "Y",
    {"A": pc.Real(-5, 5), "D": pc.Real(-1, 1), "E": pc.Real(-1, 1)},
    "minimize",
    contexts=[],
    narrow=["D", "E"],
    constraints=dict.fromkeys(["C", "D", "E"], (None, 10)),
)
optimum = -0.9443
