"""Gaussian processes on `pyro.contrib.gp`: kernels, cached factors, fitting and transforms."""
