"""Effects and models learned from a table of observations."""
