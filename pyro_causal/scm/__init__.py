"""Structural causal models written as Pyro functions: their graphs, interventions and draws."""
