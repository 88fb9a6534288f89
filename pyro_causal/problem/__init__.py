"""Domains, problems and trial records: plain data."""
