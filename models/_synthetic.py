"""What the two versions of the synthetic problem of Aglietti et al. (2020) have in common."""

import pyro
import pyro.distributions as dist
import torch

import pyro_causal as pc

ACTIONS = {"B": pc.Real(-5, 4), "D": pc.Real(-5, 5), "E": pc.Real(-6, 3)}


def causes_of_target() -> tuple[torch.Tensor, torch.Tensor, torch.Tensor, torch.Tensor]:
    """Samples everything but Y, and returns D, E, U1 and U2."""
    u1 = pyro.sample("U1", dist.Normal(0.0, 1.0))
    u2 = pyro.sample("U2", dist.Normal(0.0, 1.0))
    f = pyro.sample("F", dist.Normal(0.0, 1.0))
    a = pyro.sample("A", dist.Normal(f**2 + u1, 1.0))
    b = pyro.sample("B", dist.Normal(u2, 1.0))
    c = pyro.sample("C", dist.Normal(torch.exp(-b), 1.0))
    d = pyro.sample("D", dist.Normal(torch.exp(-c) / 10, 1.0))
    e = pyro.sample("E", dist.Normal(torch.cos(a) + c / 10, 1.0))
    return d, e, u1, u2
