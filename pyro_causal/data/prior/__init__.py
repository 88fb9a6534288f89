"""The user's own model as knowledge for a study, and the posterior of its parameters."""

from pyro_causal.data.prior.model import Prior

__all__ = ["Prior"]
