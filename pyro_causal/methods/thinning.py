"""The trials that a recommendation is fitted to, when an exact fit to all would be too slow."""

import numpy as np

MOST_TRIALS = 1000


def thinned(count: int) -> list[int]:
    """Positions among `count` trials, in order.

    The first trials explored most, and the last lie nearest the optimum. The others are drawn at
    random: an even stride could fall in step with a context, and choosing by outcome is biased.
    """
    if count <= MOST_TRIALS:
        return list(range(count))
    end = MOST_TRIALS // 5
    middle = np.random.default_rng(0).permutation(np.arange(end, count - end))
    return [
        *range(end),
        *sorted(middle[: MOST_TRIALS - 2 * end].tolist()),
        *range(count - end, count),
    ]
