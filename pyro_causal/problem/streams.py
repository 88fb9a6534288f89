"""Independent random streams from one seed.

Each decision has a stream of its own, so none depends on how many numbers the others drew.
"""

from enum import IntEnum

import numpy as np


class Purpose(IntEnum):
    SCOPE = 0
    ACTIONS = 1
    DESIGN = 2
    SIMULATION = 3
    STEP = 4
    GRAPH = 5
    AUDIT = 6


def stream(seed: int, purpose: Purpose, *position: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(int(purpose), *position)))
