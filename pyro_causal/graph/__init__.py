"""Causal graphs, and the scopes that are worth trying on them. Nothing here needs torch."""
