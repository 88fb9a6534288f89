"""A study for each time step, and what one step hands on to the next."""
