"""Benchmark problems, each written as a user would write it.

Each module has a Pyro `model`, its `scm`, a `problem`, and the `optimum` of the target's mean.
"""
