"""The plain values that variables take in trials."""

import numbers
from typing import Any, TypeAlias

from pyro_causal.checks import is_finite_number
from pyro_causal.errors import CausalError
from pyro_causal.tables.times import in_seconds

# Text is a category, a tuple is a vector, and None is a value that was not measured.
Value: TypeAlias = bool | int | float | str | tuple[float, ...] | None

MOST_ELEMENTS = 10_000


def plain(name: str, value: Any) -> Value:
    """Convert a number, text, array or tensor to plain Python. A duration or date is seconds."""
    if type(value) is float:
        return value
    value = in_seconds(name, value)
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        elements = _flattened(name, value)
        return elements[0] if len(elements) == 1 else _vector(name, elements)
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, str):
        return str(value)
    if isinstance(value, numbers.Integral):
        return int(value)
    try:
        return float(value)
    except (TypeError, ValueError):
        if type(value).__name__ == "NAType":
            return None
        raise CausalError(
            f"The value of {name!r} is {value!r}. Give a number, text for a category, or a list "
            "of numbers."
        ) from None


def is_usable(value: Value) -> bool:
    """Whether the value is present and finite."""
    if isinstance(value, tuple):
        return all(map(is_finite_number, value))
    return isinstance(value, str) or is_finite_number(value)


def kind_of(value: Value) -> str:
    """The kind of a usable value, in words. A context keeps one kind for a whole study."""
    if isinstance(value, tuple):
        return f"a list of {len(value)} numbers"
    return "text" if isinstance(value, str) else "a number"


def _flattened(name: str, items: list[Any] | tuple[Any, ...]) -> list[Value]:
    elements: list[Value] = []
    for item in items:
        value = plain(name, item)
        elements += value if isinstance(value, tuple) else [value]
        if len(elements) > MOST_ELEMENTS:
            raise CausalError(
                f"The value of {name!r} has more than {MOST_ELEMENTS:,} numbers. Give a summary "
                "of it, or hide it."
            )
    return elements


def _vector(name: str, elements: list[Value]) -> tuple[float, ...]:
    found = tuple(float(element) for element in elements if isinstance(element, int | float))
    if not elements or len(found) != len(elements):
        raise CausalError(f"The value of {name!r} is {elements!r}; a list must hold only numbers.")
    return found
