"""Random systems with measured intermediate variables, whose true means and optimum are known."""

from pyro_causal.bench.networks.scoring import network_benchmark

__all__ = ["network_benchmark"]
