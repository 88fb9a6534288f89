"""The built-in methods, their parts, and the protocols for writing your own."""

from pyro_causal.acquisition.functions import Acquisition, Ensemble, UpperBound
from pyro_causal.methods.baselines import BO, CoBO
from pyro_causal.methods.cbo import CBO
from pyro_causal.methods.coca import CoCa
from pyro_causal.methods.dcbo import DCBO
from pyro_causal.methods.gc_cbo import GCCBO
from pyro_causal.search.bandits import UCB1, Arm, Bandit, Hindsight, MovingAverage
from pyro_causal.search.method import Method
from pyro_causal.search.surrogate import Surrogate

__all__ = [
    "BO",
    "CBO",
    "DCBO",
    "GCCBO",
    "UCB1",
    "Acquisition",
    "Arm",
    "Bandit",
    "CoBO",
    "CoCa",
    "Ensemble",
    "Hindsight",
    "Method",
    "MovingAverage",
    "Surrogate",
    "UpperBound",
]
