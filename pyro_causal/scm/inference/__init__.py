"""Inferring the units that agree with evidence, and averaging over them."""
