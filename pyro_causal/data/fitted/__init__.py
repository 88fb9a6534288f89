"""Assembling learned mechanisms into an SCM, and vetting what it is asked."""
