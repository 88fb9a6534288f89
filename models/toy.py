"""The chain X -> Z -> Y (Aglietti et al., 2020).

Z = -3.2003 is best. There is a tempting local minimum of -1.8556 at Z = 3.0988.
"""

import pyro
import pyro.distributions as dist
import torch

import pyro_causal as pc


def model() -> torch.Tensor:
    x = pyro.sample("X", dist.Normal(0.0, 1.0))
    z = pyro.sample("Z", dist.Normal(torch.exp(-x), 1.0))
    return pyro.sample("Y", dist.Normal(torch.cos(z) - torch.exp(-z / 20), 1.0))


scm = pc.SCM(model)
problem = pc.Problem(scm, "Y", {"X": pc.Real(-5, 5), "Z": pc.Real(-5, 20)}, "minimize", contexts=[])
optimum = -2.1718
