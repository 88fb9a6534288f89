"""87 observed variables, of which few matter (Arsenyan et al., appendix D).

The best policy sets X2 = C1. The coefficients of Ct, Xt and U2 are those that the authors ran,
a tenth of those that they printed.
"""

import pyro
import pyro.distributions as dist
import torch

import pyro_causal as pc

CONTEXTS = [f"Ct{i}" for i in range(1, 51)]
KNOBS = [f"Xt{j}" for j in range(1, 28)]


def model() -> torch.Tensor:
    u1 = pyro.sample("U1", dist.Uniform(-1.0, 1.0))
    u2 = pyro.sample("U2", dist.Uniform(-1.0, 1.0))
    c0 = pyro.sample("C0", dist.Normal(0.0, 0.2))
    x1 = pyro.sample("X1", dist.Normal(u1, 0.1))
    c1 = pyro.sample("C1", dist.Normal(c0 - u1, 0.1))
    c2 = pyro.sample("C2", dist.Normal(c1, 0.1))
    c3 = pyro.sample("C3", dist.Normal(c2, 0.1))
    c4 = pyro.sample("C4", dist.Normal(c3, 0.1))
    ct = torch.stack([pyro.sample(name, dist.Normal(0.0, 0.2)) for name in CONTEXTS]).mean(0)
    xt = torch.stack([pyro.sample(name, dist.Uniform(-1.0, 1 + 0.01 * ct)) for name in KNOBS])
    c5 = pyro.sample("C5", dist.Normal(c4 + 0.001 * xt.mean(0), 0.1))
    c6 = pyro.sample("C6", dist.Normal(c5, 0.1))
    x2 = pyro.sample("X2", dist.Normal(0.5 * (c1 + c6) + x1 + 0.3 * u2.abs(), 0.1))
    return pyro.sample("Y", dist.Normal(torch.cos(c1 - x2) + 0.01 * u2, 0.01))


scm = pc.SCM(model, hidden=["U1", "U2"])
actions = {"X1": pc.Real(-2, 2), "X2": pc.Real(-2, 2)} | dict.fromkeys(KNOBS, pc.Real(-1, 1))
problem = pc.Problem(scm, "Y", actions, "maximize")
optimum = 1.0
