"""X2 carries a hidden gain, which setting X2 destroys (Arsenyan et al., figure 1b).

The best policy sets X1 = -C. Any policy that sets X2 earns 0.
"""

import pyro
import pyro.distributions as dist
import torch

import pyro_causal as pc


def model() -> torch.Tensor:
    u1 = pyro.sample("U1", dist.Uniform(-1.0, 1.0))
    u2 = pyro.sample("U2", dist.Uniform(-1.0, 1.0))
    x1 = pyro.deterministic("X1", u1)
    c = pyro.deterministic("C", u1)
    x2 = pyro.deterministic("X2", u2 * torch.exp(-((x1 + c) ** 2)))
    return pyro.deterministic("Y", u2 * x2 + 0.01 * c)


scm = pc.SCM(model, hidden=["U1", "U2"])
problem = pc.Problem(scm, "Y", {"X1": pc.Real(-1, 1), "X2": pc.Real(-2, 2)}, "maximize")
optimum = 1 / 3
