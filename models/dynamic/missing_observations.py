"""Six steps of `stationary`, of which only the first three were observed (the paper's MISS)."""

import pandas as pd

import pyro_causal as pc
from pyro_causal.models.dynamic import stationary

transition = stationary.transition
scm = pc.unroll(transition, steps=6)
problem = pc.DynamicProblem(scm, "Y", stationary.actions, "minimize", steps=6)
optimum = (*stationary.optimum, -8.6073, -10.7591, -12.9110)


def observations(seed: int | None = None) -> pd.DataFrame:
    return stationary.observations(seed)
