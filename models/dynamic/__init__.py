"""The problems over time of Aglietti et al. (2021), each written as a user would write it.

Each module has a `transition`, its unrolled `scm`, a `problem`, and `observations` with a row for
each trajectory. `economy` needs a data file, so it has `load` instead. `optimum` is the best mean
of the target at each step, after the best decisions at the steps before. The paper's queries set
all noise to zero; where that changes the best values, they are in `noise_free_optimum`.
"""
