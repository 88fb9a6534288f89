"""Aspirin and statin against prostate-specific antigen (Arsenyan et al., appendix B.1).

No aspirin and a full dose of statin are best for every patient.
"""

import pyro
import pyro.distributions as dist
import torch

import pyro_causal as pc


def model() -> torch.Tensor:
    age = pyro.sample("Age", dist.Uniform(55.0, 75.0))
    bmi = pyro.sample("BMI", dist.Normal(27 - 0.01 * age, 0.7))
    aspirin = pyro.deterministic("Aspirin", torch.sigmoid(-8 + 0.1 * age + 0.03 * bmi))
    statin = pyro.deterministic("Statin", torch.sigmoid(-13 + 0.1 * age + 0.2 * bmi))
    risk = 2.2 - 0.05 * age + 0.01 * bmi - 0.04 * statin + 0.02 * aspirin
    cancer = pyro.deterministic("Cancer", torch.sigmoid(risk))
    level = 6.8 + 0.04 * age - 0.15 * bmi - 0.6 * statin + 0.55 * aspirin + cancer
    return pyro.sample("PSA", dist.Normal(level, 0.4))


scm = pc.SCM(model)
problem = pc.Problem(scm, "PSA", {"Aspirin": pc.Real(0, 1), "Statin": pc.Real(0, 1)}, "minimize")
optimum = 5.1553
