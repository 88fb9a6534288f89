"""A crop's yield, with sensors for the air, the moisture, the salts and the sugar.

The best policy sets Light = 0.625, and steers Air as near to 17 as it can, Moisture to 3 and
Salts to 1.8.
"""

import pyro
import pyro.distributions as dist
import torch

import pyro_causal as pc


def model() -> torch.Tensor:
    heat = pyro.sample("Heat", dist.Uniform(15.0, 35.0))
    soil = pyro.sample("Soil", dist.Uniform(0.0, 1.0))
    water = pyro.sample("Water", dist.Uniform(0.0, 10.0))
    feed = pyro.sample("Feed", dist.Uniform(0.0, 5.0))
    light = pyro.sample("Light", dist.Uniform(0.0, 1.0))
    vent = pyro.sample("Vent", dist.Uniform(0.0, 1.0))
    air = pyro.sample("Air", dist.Normal(heat - 0.6 * vent * (heat - 8), 0.4))
    moisture = pyro.sample("Moisture", dist.Normal(0.5 * water - 0.12 * air + 2, 0.1))
    salts = pyro.sample("Salts", dist.Normal(feed * (0.4 + soil), 0.12))
    growth = 2.5 * light * torch.exp(-1.6 * light - ((air - 17) / 9) ** 2)
    sugar = pyro.sample("Sugar", dist.Normal(growth, 0.03))
    roots = 3 * torch.exp(-((moisture - 3) ** 2) / 2) + 2 * torch.exp(-((salts - 1.8) ** 2))
    return pyro.sample("Y", dist.Normal(6 * sugar + roots, 0.3))


scm = pc.SCM(model)
actions = {
    "Water": pc.Real(0, 10),
    "Feed": pc.Real(0, 5),
    "Light": pc.Real(0, 1),
    "Vent": pc.Real(0, 1),
}
problem = pc.Problem(scm, "Y", actions, "maximize", contexts=["Heat", "Soil"])
optimum = 8.3799
