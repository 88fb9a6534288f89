"""Gaussian processes on `pyro.contrib.gp`, acquisition functions, and their maximiser."""
