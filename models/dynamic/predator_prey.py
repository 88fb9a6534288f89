"""Rotifers that feed on algae in a chemostat (the paper's ODE), after Blasius et al. (2020).

A one-day recursion for inflowing nitrogen M, nitrogen N, algae P, juveniles J, adults A, eggs E and
dead animals D. J = A = 0 is best at first; the rotifers are then extinct, and all later choices
that add none tie. Clipping at zero is ours, and keeps the power of P defined. D feeds only itself,
so it is not clipped.
"""

import math
from collections.abc import Iterable
from os import PathLike

import pandas as pd
import pyro
import pyro.distributions as dist
import torch

import pyro_causal as pc
from pyro_causal.models.dynamic._parts import FilePath, State, read_columns, trajectories

STEPS = 3
SURVIVAL = math.exp(-0.55)
MEASURED = {
    "external medium (mu mol N / l)": "medium",
    "algae (10^6 cells/ml)": "algae",
    "rotifers (animals/ml)": "rotifers",
    "egg-ratio": "ratio",
    "eggs (per ml)": "eggs",
    "dead animals (per ml)": "dead",
}


def uptake(nitrogen: torch.Tensor) -> torch.Tensor:
    return 3.3 * nitrogen / (4.3 + nitrogen)


def grazing(algae: torch.Tensor) -> torch.Tensor:
    return 2.25 * algae**1.25 / (15**1.25 + algae**1.25)


def stock(name: str, flow: torch.Tensor, loss: torch.Tensor) -> torch.Tensor:
    """A variable that gains `flow`, times noise of its own, and loses `loss`."""
    factor = pyro.sample(f"noise{name}", dist.Normal(1.0, 1.0))
    return pyro.deterministic(name, (factor * flow - loss).clamp(min=0))


def transition(step: int, before: State) -> State:
    start = torch.tensor([41.3, 2.71605, 1.230357, 6.151786, 0.171, 0.0])
    last_n, last_p, last_j, last_a, last_e, last_d = before if step else start
    m = pyro.deterministic("M", torch.tensor(80.0))
    n = stock("N", -uptake(last_n) * last_p, 0.55 * (last_n - m if step else -m))
    p = stock("P", uptake(n) * last_p, torch.zeros(()))
    births = SURVIVAL * grazing(last_p if step else p) * last_a
    j = stock("J", births, 0.7 * last_j)
    a = stock("A", 5 * births, 0.7 * last_a)
    e = stock("E", (1 if step else 1 - SURVIVAL) * grazing(p) * a, 0.55 * last_e)
    return n, p, j, a, e, pyro.deterministic("D", 0.15 * (j + a) - 0.55 * last_d)


scm = pc.unroll(transition, STEPS, hidden=[f"noise{name}" for name in "NPJAE"])
actions = {"M": pc.Real(40, 160), "J": pc.Real(0, 20), "A": pc.Real(0, 100)}
problem = pc.DynamicProblem(scm, "D", actions, "minimize", STEPS)
optimum = (0.0, 0.0, 0.0)


def observations(paths: FilePath | Iterable[FilePath]) -> pd.DataFrame:
    """The first days of each chemostat file of Blasius et al., converted as for the paper.

    That puts algae in N and rotifers in P, which does not match their roles in the recursion.
    """
    paths = [paths] if isinstance(paths, str | PathLike) else paths
    return pd.DataFrame([_first_days(path) for path in paths])


def simulated_observations(seed: int | None = None) -> pd.DataFrame:
    return trajectories(scm, seed)


def _first_days(path: FilePath) -> dict[str, float]:
    days = read_columns(path, list(MEASURED)).rename(columns=MEASURED)
    days = days.interpolate(method="cubic").fillna(0)
    breeders = (5 * days["eggs"] / days["ratio"]).where(days["ratio"] != 0, 0)
    series = {
        "M": days["medium"],
        "N": 28 * days["algae"],
        "P": 0.57 * days["rotifers"],
        "J": 0.057 * breeders,
        "A": 0.285 * breeders,
        "E": 0.57 * days["eggs"],
        "D": 0.57 * days["dead"],
    }
    return {f"{name}_{step}": series[name][step] for step in range(STEPS) for name in series}
