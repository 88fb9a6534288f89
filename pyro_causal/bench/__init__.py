"""Scoring studies against known optima."""

from pyro_causal.bench.steps import gap, step_regrets

__all__ = ["gap", "step_regrets"]
