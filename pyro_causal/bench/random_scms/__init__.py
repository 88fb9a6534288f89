"""Random nonlinear SCMs whose true means and optimum are known by quadrature."""

from pyro_causal.bench.random_scms.scoring import random_benchmark

# Choose defaults on the first range and publish figures from the second, never the other way.
TUNING_SEEDS = range(1000)
REPORTING_SEEDS = range(1000, 2000)

__all__ = ["REPORTING_SEEDS", "TUNING_SEEDS", "random_benchmark"]
