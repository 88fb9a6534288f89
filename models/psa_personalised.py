"""The graph of `psa`, with best doses that depend on the patient (Arsenyan et al., appendix B.2).

Both drugs are best set to `need`.
"""

import pyro
import pyro.distributions as dist
import torch

import pyro_causal as pc


def model() -> torch.Tensor:
    age = pyro.sample("Age", dist.Uniform(55.0, 76.0))
    bmi = pyro.sample("BMI", dist.Normal(27.0, 0.7))
    aspirin = pyro.deterministic("Aspirin", torch.sigmoid(-8 + 0.1 * age + 0.03 * bmi))
    statin = pyro.deterministic("Statin", torch.sigmoid(-13 + 0.1 * age + 0.2 * bmi))
    need = (age - 55) / 21 * (bmi - 27).abs() / 4
    cancer = pyro.deterministic("Cancer", statin**2 + aspirin**2 / 2 + need**2)
    level = cancer + aspirin**2 / 2 + need**2 - 2 * need * (aspirin + statin)
    return pyro.sample("PSA", dist.Normal(level, 0.01))


scm = pc.SCM(model)
problem = pc.Problem(scm, "PSA", {"Aspirin": pc.Real(0, 1), "Statin": pc.Real(0, 1)}, "minimize")
optimum = 0.0
