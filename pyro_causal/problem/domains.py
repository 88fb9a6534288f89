"""The values that an action may take."""

import math
from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass
from typing import TypeAlias

from pyro_causal.checks import is_finite_number
from pyro_causal.errors import CausalError
from pyro_causal.problem.values import Value, is_usable, plain

MOST_CHOICES = 200
# Whole numbers past this are not exact as floats.
_LARGEST_INTEGER = 2**53
# Rounding, relative to a number (in single precision) and to the largest choice (in a sum).
_OF_A_NUMBER, _OF_A_SUM = 2e-7, 1e-14


@dataclass(frozen=True)
class Real:
    """Any number from `low` to `high`. With `log`, it is searched on a logarithmic scale."""

    low: float
    high: float
    log: bool = False

    def __post_init__(self) -> None:
        low, high = _bounds(self)
        if low == high or not is_finite_number(high - low):
            raise CausalError(
                f"{self} is {'empty' if low == high else 'too wide'}: low must be below high by a "
                "finite amount. For one fixed value, use Categorical([value])."
            )
        if self.log and low <= 0:
            raise CausalError(f"{self} has no logarithm at its low end; make low positive.")
        object.__setattr__(self, "low", float(low))
        object.__setattr__(self, "high", float(high))


@dataclass(frozen=True)
class Integer:
    """Any whole number from `low` to `high`, both included."""

    low: int
    high: int

    def __post_init__(self) -> None:
        low, high = _bounds(self)
        if low % 1 or high % 1 or max(abs(low), abs(high)) > _LARGEST_INTEGER:
            raise CausalError(f"{self} needs whole numbers within ±2**53 as bounds; or use Real.")
        object.__setattr__(self, "low", int(low))
        object.__setattr__(self, "high", int(high))


@dataclass(frozen=True, init=False)
class Categorical:
    """One of `choices`, which are numbers or text.

    If all are numbers, the search uses their order as far as the trials bear it out, and an SCM
    gets a choice as it is. Otherwise it gets its position.
    """

    choices: tuple[Value, ...]

    def __init__(self, choices: Iterable[object]) -> None:
        if isinstance(choices, str) or not isinstance(choices, Iterable):
            raise CausalError(f"Categorical needs a list of choices, not {choices!r}.")
        found: list[Value] = []
        for choice in sorted(choices, key=repr) if isinstance(choices, Set) else choices:
            value = plain("a choice", choice)
            if isinstance(value, tuple) or not is_usable(value):
                raise CausalError(f"The choice {choice!r} must be text or a finite number.")
            if value in found:
                raise CausalError(f"The choice {choice!r} is listed twice; remove one.")
            found.append(value)
            if len(found) > MOST_CHOICES:
                raise CausalError(
                    f"Categorical has more choices than the limit of {MOST_CHOICES}. Use Integer "
                    "if they have an order, or split them over several actions."
                )
        if not found:
            raise CausalError("Categorical is empty; give it at least one choice.")
        object.__setattr__(self, "choices", tuple(found))


Domain: TypeAlias = Real | Integer | Categorical


def as_choice(domain: Categorical, value: Value) -> Value:
    """The choice that `value` is, or is within rounding of; or else `value`."""
    if value in domain.choices:
        return domain.choices[domain.choices.index(value)]
    if not isinstance(value, float):
        return value
    numbers = [choice for choice in domain.choices if isinstance(choice, int | float)]
    least = _OF_A_SUM * max(map(abs, numbers), default=0)
    # Whole numbers are exact, so a large one must not be taken for its neighbour.
    share = _OF_A_SUM if value.is_integer() else _OF_A_NUMBER
    near = [c for c in numbers if math.isclose(c, value, rel_tol=share, abs_tol=least)]
    return near[0] if len(near) == 1 else value


def is_ranked(domain: Domain) -> bool:
    """Whether its choices are numbers, and enough for their order to tell anything."""
    is_many = isinstance(domain, Categorical) and len(domain.choices) > 2
    return is_many and not text_choices({"": domain})


def holds(domain: Domain, value: Value) -> bool:
    if isinstance(domain, Categorical):
        return as_choice(domain, value) in domain.choices
    if not isinstance(value, int | float) or not domain.low <= value <= domain.high:
        return False
    return isinstance(domain, Real) or value % 1 == 0


def text_choices(domains: Mapping[str, Domain]) -> dict[str, tuple[Value, ...]]:
    """The choices of those actions that have text among them."""
    return {
        name: domain.choices
        for name, domain in domains.items()
        if isinstance(domain, Categorical) and any(isinstance(c, str) for c in domain.choices)
    }


def _bounds(domain: Real | Integer) -> tuple[float, float]:
    low, high = plain("low", domain.low), plain("high", domain.high)
    if not (
        isinstance(low, int | float)
        and isinstance(high, int | float)
        and is_finite_number(low)
        and is_finite_number(high)
    ):
        raise CausalError(f"{domain} needs finite numbers as bounds.")
    if low > high:
        raise CausalError(f"{domain} is reversed: low is above high. Swap them.")
    return low, high
