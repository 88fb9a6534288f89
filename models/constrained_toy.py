"""The chain of `toy`, with bounds on the means of X and Z (Aglietti et al., 2023).

X = -log 2 is best. It puts the mean of Z on its bound.
"""

import pyro_causal as pc
from pyro_causal.models.toy import model

scm = pc.SCM(model)
problem = pc.Problem(
    scm,
    "Y",
    {"X": pc.Real(-3, 2), "Z": pc.Real(-1, 1)},
    "minimize",
    contexts=[],
    narrow=["X", "Z"],
    constraints={"X": (None, 1), "Z": (None, 2)},
)
optimum = -1.1584
