"""Silencing the gene b1583 of the ECOLI70 network (Javidian, 2026).

Up to five of its ancestors may be set, but not its parents. The highest lacY and fixC, with the
lowest eutG, cspG and asnA, are best.
"""

import torch

import pyro_causal as pc
from pyro_causal.models._ecoli import DOMAINS, express


def model() -> torch.Tensor:
    return express("b1583", {})


scm = pc.SCM(model)
actions = {gene: domain for gene, domain in DOMAINS.items() if gene not in ("lacA", "lacZ")}
problem = pc.Problem(scm, "b1583", actions, "minimize", contexts=[], narrow=actions, max_actions=5)
optimum = 0.3362
