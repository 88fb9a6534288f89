"""Rosenbrock's valley, negated, with its partial sums measured (Astudillo and Frazier, 2021).

Setting every action to 1 is best.
"""

import pyro
import pyro.distributions as dist
import torch

import pyro_causal as pc

KNOBS = [f"A{i}" for i in range(5)]


def model() -> torch.Tensor:
    # The sums run to thousands, and differences of a hundredth matter.
    total = torch.zeros((), dtype=torch.float64)
    a = [pyro.sample(name, dist.Uniform(total - 2, total + 2)) for name in KNOBS]
    for i, name in enumerate(["M0", "M1", "M2", "Y"]):
        total = pyro.deterministic(
            name, total - 100 * (a[i + 1] - a[i] ** 2) ** 2 - (1 - a[i]) ** 2
        )
    return total


scm = pc.SCM(model)
problem = pc.Problem(scm, "Y", dict.fromkeys(KNOBS, pc.Real(-2, 2)), "maximize", contexts=[])
optimum = 0.0
