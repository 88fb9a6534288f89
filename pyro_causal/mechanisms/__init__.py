"""The learned model of the system: a regression for each variable, and their forward pass."""
