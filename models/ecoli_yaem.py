"""Silencing the gene yaeM of the ECOLI70 network (Javidian, 2026).

Any of its nine ancestors may be set. The lowest cspG and lacZ, with the highest lacA, are best.
"""

import torch

import pyro_causal as pc
from pyro_causal.models._ecoli import DOMAINS, express


def model() -> torch.Tensor:
    return express("yaeM", {})


scm = pc.SCM(model)
actions = {gene: domain for gene, domain in DOMAINS.items() if gene != "fixC"}
problem = pc.Problem(scm, "yaeM", actions, "minimize", contexts=[], narrow=actions)
optimum = -4.5872
