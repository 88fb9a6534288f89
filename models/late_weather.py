"""A field whose yield is mostly weather, which is measured only after the actions are chosen.

The best policy sets Dose = 0.2 + 0.6 Clay and Depth = 0.75.
"""

import pyro
import pyro.distributions as dist
import torch

import pyro_causal as pc


def model() -> torch.Tensor:
    clay = pyro.sample("Clay", dist.Uniform(0.0, 1.0))
    dose = pyro.sample("Dose", dist.Uniform(0.0, 1.0))
    depth = pyro.sample("Depth", dist.Uniform(0.0, 1.0))
    rain = pyro.sample("Rain", dist.Normal(0.0, 1.0))
    frost = pyro.sample("Frost", dist.Normal(0.0, 1.0))
    loss = 4 * (dose - 0.2 - 0.6 * clay) ** 2 + 3 * (depth - 0.75) ** 2
    return pyro.sample("Y", dist.Normal(1.5 * rain - frost - loss, 0.1))


scm = pc.SCM(model)
actions = {"Dose": pc.Real(0, 1), "Depth": pc.Real(0, 1)}
problem = pc.Problem(scm, "Y", actions, "maximize", contexts=["Clay"])
optimum = 0.0
