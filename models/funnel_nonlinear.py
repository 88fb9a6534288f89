"""Four confounded actions and one mediator M, with a nonlinear effect of M (after Javidian, 2026).

Any setting of all four that gives M the mean 3.0613 is best.
"""

import torch

import pyro_causal as pc
from pyro_causal.models._funnel import ACTIONS, funnel


def model() -> torch.Tensor:
    return funnel(lambda m: 3 * torch.cos(m) + 0.1 * m**2 - 0.4 * m)


scm = pc.SCM(model, hidden=["U"])
problem = pc.Problem(scm, "Y", ACTIONS, "minimize", contexts=[], narrow=ACTIONS)
optimum = -2.9013
