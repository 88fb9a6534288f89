"""Checks of arguments that every layer shares."""

import difflib
import math
import numbers
from collections.abc import Collection, Iterable, Mapping

from pyro_causal.errors import CausalError

_MOST_LISTED = 12


def listing(names: Iterable[object]) -> str:
    """Quote names for a message, shortening a long list."""
    quoted = [repr(name) for name in names]
    if len(quoted) > _MOST_LISTED:
        return f"{', '.join(quoted[:_MOST_LISTED])} and {len(quoted) - _MOST_LISTED} more"
    return ", ".join(quoted) or "none"


def require_known(name: object, known: Collection[str], role: str) -> None:
    """Refuse a name that is not in `known`, and suggest the nearest one."""
    if isinstance(name, str) and name in known:
        return
    by_lower_case = {candidate.lower(): candidate for candidate in sorted(known)}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1, cutoff=0.5)
    hint = f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""
    raise CausalError(f"Unknown {role} {name!r}.{hint} Choose from: {listing(sorted(known))}.")


def as_names(names: Iterable[str], argument: str) -> tuple[str, ...]:
    """Read a collection of variable names, without repeats. A lone string is one name."""
    if isinstance(names, str):
        names = [names]
    if not isinstance(names, Iterable):
        raise CausalError(f"{argument} must be a list of variable names, not {names!r}.")
    found = tuple(names)
    for name in found:
        if not isinstance(name, str) or not name:
            raise CausalError(f"{argument} holds {name!r}; name each variable by non-empty text.")
    return tuple(dict.fromkeys(str(name) for name in found))


def as_mapping(values: object, argument: str, example: str) -> Mapping[str, object]:
    """Read a mapping from names to values; a row of a DataFrame is one too."""
    if isinstance(values, Mapping):
        return values
    if hasattr(values, "items") and hasattr(values, "index"):
        return dict(values.items())
    raise CausalError(
        f"{argument} must map variables to values, as in {{{example!r}: 0.5}}; got {values!r}."
    )


def as_count(value: object, argument: str, least: int = 1) -> int:
    """Read a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise CausalError(f"{argument} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def as_seed(seed: object) -> int | None:
    """Read a seed; None asks for fresh randomness."""
    return None if seed is None else as_count(seed, "seed", least=0)


def is_finite_number(value: object) -> bool:
    """Whether `value` is a real number that a float can hold, and not NaN."""
    try:
        return isinstance(value, numbers.Real) and math.isfinite(value)
    except OverflowError:
        return False
