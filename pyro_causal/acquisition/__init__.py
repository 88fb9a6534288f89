"""Scoring candidate trials, and finding the best of them."""
