"""Net ecosystem calcification (NEC) of a coral reef (Aglietti et al., 2020).

A least-squares fit to 46 measurements at Hog Reef, Bermuda, by Andersson and Bates (2018, BCO-DMO
dataset 720788). The noise has the spread of the residuals, and Nut is normal with its measured
mean and spread; neither choice moves any mean. The domains are those of the authors' stored
results. Omega = 2, TA = 2500 and DIC = 1950 are best, an extrapolation with no ecological meaning.
"""

import pyro
import pyro.distributions as dist
import torch

import pyro_causal as pc


def model() -> torch.Tensor:
    # Large terms cancel, so the roots start everything off in double precision.
    one = torch.ones((), dtype=torch.float64)
    daylight, shift = dist.Gamma(1.6507 * one, 1 / 1431), dist.transforms.AffineTransform(306.06, 1)
    light = pyro.sample("Light", dist.TransformedDistribution(daylight, [shift]))
    nut = pyro.sample("Nut", dist.Normal(0.492065 * one, 1.592))
    tem = pyro.sample("Tem", dist.Normal(23.90867336 + 1.032378836e-4 * light, 3.252))
    level = 0.4468906644 + 4.132313898e-4 * nut - 6.317217577e-6 * light - 0.002398242448 * tem
    chl = pyro.sample("Chl", dist.Normal(level, 0.03908))
    sal = pyro.sample("Sal", dist.Normal(37.123114 - 0.02197681188 * tem, 0.1328))
    ta = pyro.sample("TA", dist.Normal(-894.93042 + 88.89531996 * sal, 24.49))
    dic = pyro.sample("DIC", dist.Normal(25.18480892 + 55.19515353 * sal, 21.22))

    level = 8.74269079 - 0.01225532011 * sal + 0.001477027703 * ta - 0.001647785459 * dic
    ph = pyro.sample("pH", dist.Normal(level - 0.01516472895 * tem, 0.000747))
    level = 0.2545124629 - 0.04690039707 * sal + 0.01063835265 * ta - 0.01008552677 * dic
    omega = pyro.sample("Omega", dist.Normal(level + 0.0196466183 * tem, 0.002229))
    level = -399.4898977 + 5.728931097 * sal - 1.615370002 * ta + 1.964071634 * dic
    pco2 = pyro.sample("pCO2", dist.Normal(level + 15.84974729 * tem, 4.279))

    chemistry = 68.74635537 * ph - 27.96436329 * omega - 0.08205171009 * pco2
    habitat = 3.394676513e-5 * light + 0.1203577616 * nut + 5.206541387 * chl + 2.892649886 * tem
    return pyro.sample("NEC", dist.Normal(-491.9603587 + chemistry + habitat, 0.7945))


scm = pc.SCM(model)
actions = {
    "Nut": pc.Real(-2, 5),
    "Chl": pc.Real(0, 1),
    "TA": pc.Real(2200, 2500),
    "DIC": pc.Real(1950, 2100),
    "Omega": pc.Real(2, 4),
}
problem = pc.Problem(
    scm, "NEC", actions, "maximize", contexts=[], narrow=["Nut", "DIC", "Omega"], max_actions=3
)
optimum = 103.3315
