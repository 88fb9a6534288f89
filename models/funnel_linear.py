"""Four confounded actions and one mediator M, with a linear effect of M (after Javidian, 2026).

X2 = -2, with the other three at 2, is best.
"""

import torch

import pyro_causal as pc
from pyro_causal.models._funnel import ACTIONS, funnel


def model() -> torch.Tensor:
    return funnel(lambda m: -1.2 * m)


scm = pc.SCM(model, hidden=["U"])
problem = pc.Problem(scm, "Y", ACTIONS, "minimize", contexts=[], narrow=ACTIONS)
optimum = -6.72
