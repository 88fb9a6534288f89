"""Other optimisation libraries, behind the interface that a benchmark run needs."""
