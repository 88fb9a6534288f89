"""A recommended policy as fixed numbers, and the arithmetic that turns them into actions.

This package is the meaning of a saved policy. It shares no code with the surrogates and their
maximiser on purpose: they are free to improve, while a file must give the same actions for ever.
Add kinds to it, and never change what an existing one computes.
"""
