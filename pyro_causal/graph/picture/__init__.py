"""Laying out a graph for the eye, without matplotlib or any system package."""
