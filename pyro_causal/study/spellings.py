"""Values that a table or a command line can only spell as text."""

import re
from contextlib import suppress

from pyro_causal.problem.domains import Categorical
from pyro_causal.problem.values import Value

_VECTOR = re.compile(r"[(\[](.+,.+)[)\]]")


def choice_spelt(value: Value, domain: Categorical) -> Value:
    """The choice that `value` is, or else the only one that it spells in any letter case."""
    if value in domain.choices:
        return value
    alike = [c for c in domain.choices if str(c).casefold() == str(value).casefold()]
    return alike[0] if len(alike) == 1 else value


def vector_spelt(text: str) -> tuple[float, ...] | None:
    with suppress(ValueError):
        if inside := _VECTOR.fullmatch(text):
            return tuple(map(float, inside[1].split(",")))
    return None
