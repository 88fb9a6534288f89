"""Noticing that an action's domain does not cover its natural values.

Scopes are pruned on the assumption that it does, so such a domain can hide the best one.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence

from pyro_causal.problem.domains import Categorical, Domain, holds
from pyro_causal.problem.history import Record
from pyro_causal.problem.problem import Problem, always_set
from pyro_causal.problem.values import Value, is_usable

# Distances beyond a bound, as shares of the domain's width.
_FAR, _CLEAR = 0.5, 0.1
_FEWEST_CLEAR = 5


class NarrownessWatch:
    """Speaks once for each action: at one value far outside, or when many are clearly outside."""

    def __init__(self, problem: Problem) -> None:
        self._watched = {n: d for n, d in problem.actions.items() if n not in problem.narrow}
        self._seen: Counter[str] = Counter()
        self._outside: Counter[str] = Counter()

    def inspect(self, record: Record) -> list[str]:
        doubts = []
        for name, domain in list(self._watched.items()):
            value = record.values.get(name)
            if name in record.scope or not is_usable(value):
                continue
            excess = _excess(domain, value)
            self._seen[name] += 1
            self._outside[name] += excess > _CLEAR
            if excess > _FAR or self._outside[name] >= max(_FEWEST_CLEAR, self._seen[name] / 3):
                del self._watched[name]
                doubts.append(
                    f"Left alone, {name!r} took the value {value!r} in trial {record.number}, well "
                    f"outside {domain}. {_remedy(name)}"
                )
        return doubts


def doubts_from(observations: Mapping[str, Sequence[Value]], problem: Problem) -> list[str]:
    """One for each action of which many observed values lie clearly outside its domain."""
    doubts = []
    for name, domain in problem.actions.items():
        column = (
            () if name in always_set(problem).union(problem.narrow) else observations.get(name, ())
        )
        column = [value for value in column if value is not None]
        outside = sum(_excess(domain, value) > _CLEAR for value in column)
        if outside >= max(_FEWEST_CLEAR, len(column) / 3):
            doubts.append(
                f"In {outside:,} of {len(column):,} observations, {name!r} is well outside "
                f"{domain}. {_remedy(name)}"
            )
    return doubts


def _remedy(name: str) -> str:
    return (
        "The best scope may then have been ruled out. Widen the domain, or pass "
        f"narrow=[{name!r}] to the Problem."
    )


def _excess(domain: Domain, value: Value) -> float:
    if isinstance(domain, Categorical):
        return 0.0 if holds(domain, value) else math.inf
    if not isinstance(value, int | float):
        return math.inf
    return max(domain.low - value, value - domain.high) / (domain.high - domain.low or 1)
