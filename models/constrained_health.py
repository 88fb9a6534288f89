"""Diet and two drugs against PSA, with a mean BMI of at most 25 (Aglietti et al., 2023).

Calories = -81.40, no aspirin and a full dose of statin are best. They put BMI on its bound, which
it breaks when left alone. BMR is the basal metabolic rate.
"""

import pyro
import pyro.distributions as dist
import torch

import pyro_causal as pc


def truncated_normal(
    loc: float, scale: float, low: float, high: float
) -> dist.TransformedDistribution:
    normal = dist.Normal(loc, scale)
    shares = dist.Uniform(*normal.cdf(torch.tensor([low, high])))
    quantile = torch.distributions.CumulativeDistributionTransform(normal).inv
    return dist.TransformedDistribution(shares, [quantile])


def model() -> torch.Tensor:
    age = pyro.sample("Age", dist.Uniform(55.0, 75.0))
    bmr = pyro.sample("BMR", truncated_normal(1500.0, 10.0, 1490.0, 1520.0))
    calories = pyro.sample("Calories", dist.Uniform(-100.0, 100.0))
    height = pyro.sample("Height", truncated_normal(175.0, 10.0, 170.0, 180.0))
    steady_weight = (bmr + 6.8 * age - 5 * height) / 13.7
    weight = pyro.deterministic("Weight", steady_weight + 150 / 7716 * calories)
    bmi = pyro.deterministic("BMI", weight / (height / 100) ** 2)
    aspirin = pyro.deterministic("Aspirin", torch.sigmoid(-8 + 0.1 * age + 0.03 * bmi))
    statin = pyro.sample("Statin", dist.Uniform(0.0, 1.0))
    risk = 2.2 - 0.05 * age + 0.01 * bmi - 0.04 * statin + 0.02 * aspirin
    cancer = pyro.deterministic("Cancer", torch.sigmoid(risk))
    level = 6.8 + 0.04 * age - 0.15 * bmi - 0.6 * statin + 0.55 * aspirin + cancer
    return pyro.sample("PSA", dist.Normal(level, 0.4))


scm = pc.SCM(model)
actions = {"Calories": pc.Real(-400, 400), "Aspirin": pc.Real(0, 1), "Statin": pc.Real(0, 1)}
problem = pc.Problem(scm, "PSA", actions, "minimize", contexts=[], constraints={"BMI": (None, 25)})
optimum = 5.3547
