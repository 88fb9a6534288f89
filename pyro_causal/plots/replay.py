"""What a study would have recommended earlier on."""

import warnings

import numpy as np

from pyro_causal.errors import CausalError, CausalWarning
from pyro_causal.estimate import Estimate
from pyro_causal.problem.budget import Budget
from pyro_causal.problem.history import History
from pyro_causal.study.study import Study

_CHECKPOINTS, _FEWEST_TRIALS = 8, 5


def replay(study: Study) -> dict[int, Estimate]:
    """The recommendation's value after some numbers of trials; NaN where there was none."""
    total = len(study._history.records)
    if not study._history.completed:
        return {}
    # They lie closer at the start, where values change fast and fits are cheap.
    counts = np.linspace(min(total, _FEWEST_TRIALS) ** 0.5, total**0.5, _CHECKPOINTS) ** 2
    return {count: _value_after(study, count) for count in sorted({round(c) for c in counts})}


def _value_after(study: Study, count: int) -> Estimate:
    from pyro_causal.methods.registry import search_for
    from pyro_causal.search.base import Setup

    search = study._search
    if count < len(study._history.records):
        (method, background), history = study._recipe(), History()
        for record in study._history.records[:count]:
            history.start(record)
            history.update(record)
        budget = Budget(study.problem, history)
        search = search_for(method, Setup(study.problem, study.seed, background, history, budget))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CausalWarning)
        try:
            return search.best().value
        except CausalError:
            return Estimate(np.nan, np.nan)
