"""Part of ECOLI70, a linear Gaussian network of genes (Schäfer and Strimmer, 2005).

The parameters are those of the bnlearn repository (Scutari, 2010). The domains are ours: each
gene's mean, give or take two standard deviations.
"""

import pyro
import pyro.distributions as dist
import torch

import pyro_causal as pc

# The intercept, the slopes and the noise variance of each gene.
MECHANISMS: dict[str, tuple[float, dict[str, float], float]] = {
    "b1191": (1.273, {}, 0.6086),
    "cspG": (2.0261, {}, 1.0755),
    "eutG": (1.2654, {}, 0.6911),
    "fixC": (0.3165, {"b1191": 0.9406}, 1.1309),
    "sucA": (0.0243, {"eutG": -1.0894}, 0.6586),
    "ygcE": (0.524, {"b1191": 1.8815, "sucA": 0.6327}, 0.3429),
    "asnA": (0.3494, {"ygcE": 0.7975}, 0.0914),
    "lacA": (0.4469, {"asnA": 0.2724, "cspG": 0.2539}, 2.887),
    "lacY": (-0.1149, {"asnA": -0.204, "cspG": -0.2241, "eutG": 0.3537, "lacA": 1.0462}, 0.0602),
    "lacZ": (0.2, {"asnA": -0.0161, "lacA": 1.3684, "lacY": -0.4376}, 0.3408),
    "yceP": (-0.128, {"eutG": 1.1409, "fixC": -0.3267}, 0.1674),
    "yaeM": (0.3665, {"cspG": 1.4722, "lacA": -0.7173, "lacZ": 0.7204}, 0.6561),
    "b1583": (1.382, {"lacA": -0.2457, "lacZ": 0.3422, "yceP": 0.2407}, 1.1085),
}
DOMAINS = {
    "b1191": pc.Real(-0.2873, 2.8333),
    "cspG": pc.Real(-0.0480, 4.1002),
    "eutG": pc.Real(-0.3972, 2.9280),
    "fixC": pc.Real(-1.0702, 4.0979),
    "sucA": pc.Real(-3.7863, 1.0779),
    "ygcE": pc.Real(-1.4530, 5.5776),
    "asnA": pc.Real(-0.8738, 4.8620),
    "lacA": pc.Real(-2.0219, 5.0309),
    "lacY": pc.Real(-2.5874, 4.6791),
    "lacZ": pc.Real(-1.7689, 5.3069),
}


def express(gene: str, levels: dict[str, torch.Tensor]) -> torch.Tensor:
    """Samples `gene`, after those of its ancestors that are not yet in `levels`."""
    if gene not in levels:
        intercept, slopes, variance = MECHANISMS[gene]
        mean = intercept + sum(slope * express(cause, levels) for cause, slope in slopes.items())
        levels[gene] = pyro.sample(gene, dist.Normal(mean, variance**0.5))
    return levels[gene]
