"""The public studies, and the functions that run them against a model."""
