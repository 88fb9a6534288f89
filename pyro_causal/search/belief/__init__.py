"""Searching by the user's own model of the system, for as long as the trials bear it out."""
