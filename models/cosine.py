"""The graph of `hidden_gain`, but here X2 is the better action (Arsenyan et al., appendix C.1).

The best policy sets X2 = C. The best that sets X1 earns 0.912. The paper's appendix E varies
`noise` from 0.01 to 6.25.
"""

import pyro
import pyro.distributions as dist
import torch

import pyro_causal as pc


def model(noise: float = 0.01) -> torch.Tensor:
    u1 = pyro.sample("U1", dist.Uniform(-1.0, 1.0))
    u2 = pyro.sample("U2", dist.Uniform(-1.0, 1.0))
    c = pyro.sample("C", dist.Normal(u1, 0.1))
    x1 = pyro.sample("X1", dist.Normal(u1, 0.1))
    x2 = pyro.deterministic("X2", (c - x1).abs() + 0.2 * u2)
    return pyro.sample("Y", dist.Normal(torch.cos(c - x2) + 0.1 * u2, noise))


scm = pc.SCM(model, hidden=["U1", "U2"])
problem = pc.Problem(scm, "Y", {"X1": pc.Real(-2, 2), "X2": pc.Real(-2, 2)}, "maximize")
optimum = 1.0
