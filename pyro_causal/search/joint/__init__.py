"""Searching constant interventions on many sets of variables with one surrogate."""
