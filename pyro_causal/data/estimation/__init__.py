"""Evaluating an identified effect on a table, by nested regressions."""
