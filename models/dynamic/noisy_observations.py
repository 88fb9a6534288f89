"""The system of `stationary`, with misleading observations (the paper's NOISY).

In the observations alone, the noise of X and Z has mean 8 and standard deviation 4, as the authors
ran it.
"""

from functools import partial

import pandas as pd

import pyro_causal as pc
from pyro_causal.models.dynamic import stationary
from pyro_causal.models.dynamic._parts import trajectories

transition, scm = stationary.transition, stationary.scm
problem, optimum = stationary.problem, stationary.optimum


def observations(seed: int | None = None) -> pd.DataFrame:
    return trajectories(pc.unroll(partial(transition, shift=8.0, spread=4.0), steps=3), seed)
