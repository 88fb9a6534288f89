"""Pictures of graphs, observations and studies.

Each function draws on `ax`, or on a new pyplot figure, and returns the axes. None changes
matplotlib's style or backend. Bands and bars are 95% intervals.
"""

from pyro_causal.plots.doses import dose_response
from pyro_causal.plots.dynamic import steps
from pyro_causal.plots.frequencies import scope_frequencies
from pyro_causal.plots.graphs import graph
from pyro_causal.plots.overlaps import overlap
from pyro_causal.plots.policies import policy
from pyro_causal.plots.progress import best_value, regret

__all__ = [
    "best_value",
    "dose_response",
    "graph",
    "overlap",
    "policy",
    "regret",
    "scope_frequencies",
    "steps",
]
