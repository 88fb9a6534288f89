"""The values that an action may take."""

import math
from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass, field
from decimal import Decimal
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from pyro_causal.checks import is_finite_number
from pyro_causal.errors import CausalError
from pyro_causal.problem.values import Value, is_usable, plain

MOST_CHOICES = 200
# Whole numbers past this are not exact as floats.
_LARGEST_INTEGER = 2**53
# Rounding, relative to a number (in single precision) and to the largest choice (in a sum).
_OF_A_NUMBER, _OF_A_SUM = 2e-7, 1e-14
# A finer step, relative to the bounds, would be lost in rounding.
_FINEST_STEP = 1e-12


@dataclass(frozen=True)
class Real:
    """Any number from `low` to `high`. With `log`, it is searched on a logarithmic scale.

    With a `step`, only `low`, `low + step` and so on, up to `high`.
    """

    low: float
    high: float
    log: bool = False
    step: float | None = field(default=None, kw_only=True)

    def __repr__(self) -> str:
        step = "" if self.step is None else f", step={self.step!r}"
        return f"Real(low={self.low!r}, high={self.high!r}, log={self.log!r}{step})"

    def __post_init__(self) -> None:
        low, high = _bounds(self)
        if low == high or not is_finite_number(high - low):
            raise CausalError(
                f"{self} is {'empty' if low == high else 'too wide'}: low must be below high by a "
                "finite amount. For one fixed value, use Categorical([value])."
            )
        if self.step is not None:
            object.__setattr__(self, "step", float(_step(self, low, high)))
        object.__setattr__(self, "low", float(low))
        object.__setattr__(self, "high", float(high))


@dataclass(frozen=True)
class Integer:
    """Any whole number from `low` to `high`, both included. `log` and `step` are as for `Real`."""

    low: int
    high: int
    log: bool = field(default=False, kw_only=True)
    step: int = field(default=1, kw_only=True)

    def __repr__(self) -> str:
        step = "" if self.step == 1 else f", step={self.step!r}"
        return f"Integer(low={self.low!r}, high={self.high!r}{', log=True' * bool(self.log)}{step})"

    def __post_init__(self) -> None:
        low, high = _bounds(self)
        if low % 1 or high % 1 or max(abs(low), abs(high)) > _LARGEST_INTEGER:
            raise CausalError(f"{self} needs whole numbers within ±2**53 as bounds; or use Real.")
        step = 1 if self.step in (1, None) else _step(self, low, high)
        if step % 1:
            raise CausalError(f"{self} needs a whole number as its step; or use Real.")
        object.__setattr__(self, "step", int(step))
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
        kind = type(self).__name__
        if isinstance(choices, str) or not isinstance(choices, Iterable):
            raise CausalError(f"{kind} needs a list of choices, not {choices!r}.")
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
                    f"{kind} has more choices than the limit of {MOST_CHOICES}. Use Integer "
                    "if they have an order, or split them over several actions."
                )
        if not found:
            raise CausalError(f"{kind} is empty; give it at least one choice.")
        object.__setattr__(self, "choices", tuple(found))


class Ordinal(Categorical):
    """One of `levels`, which are in order: the search expects neighbours to be alike.

    Example:
        >>> Ordinal(["low", "medium", "high"])
        Ordinal(levels=('low', 'medium', 'high'))
    """

    def __init__(self, levels: Iterable[object]) -> None:
        if isinstance(levels, Set):
            raise CausalError(f"Ordinal needs a list, in order; the set {levels!r} has none.")
        super().__init__(levels)

    @property
    def levels(self) -> tuple[Value, ...]:
        return self.choices

    def __repr__(self) -> str:
        return f"Ordinal(levels={self.choices!r})"


Domain: TypeAlias = Real | Integer | Categorical


class Grid:
    """The levels of a domain with steps, as cells of the unit interval.

    The cells are equal, unless the scale is logarithmic. Saved policies rely on this arithmetic.
    """

    def __init__(self, domain: Real | Integer) -> None:
        self._domain, self.low, self.step = domain, domain.low, domain.step or 1
        if isinstance(domain, Integer):
            self.count = (domain.high - domain.low) // domain.step + 1
        else:
            self.count = int((domain.high - self.low) / self.step * (1 + _OF_A_SUM) + 1e-9) + 1
        self.is_log = bool(domain.log) and self.count > 1

    @cached_property
    def span(self) -> tuple[float, float]:
        """The numbers at 0 and at 1, or else their logarithms. Each is half a cell further out."""
        low, last, step = self.low, self.low + (self.count - 1) * self.step, self.step
        if not self.is_log:
            return low - step / 2, last + step / 2
        return (
            math.log(low) - math.log1p(step / low) / 2,
            math.log(last) + math.log1p(step / (last - step)) / 2,
        )

    def level(self, cell: int) -> float:
        """As a person would write it: 0.3, and not 0.30000000000000004."""
        if isinstance(self._domain, Integer):
            return self.low + cell * self.step
        exact = float(Decimal(repr(self.low)) + cell * Decimal(repr(self.step)))
        near = (e for e in (self.low, self._domain.high, 0.0) if abs(exact - e) < 1e-9 * self.step)
        return next(near, float(f"{exact:.15g}"))

    def nearest(self, numbers: Any) -> Any:
        """The cells of the levels nearest to `numbers`."""
        return np.rint((numbers - self.low) / self.step).clip(0, self.count - 1)

    def cells(self, units: Any) -> Any:
        if self.is_log:
            return self.nearest(self.numbers(units))
        return np.minimum(units * self.count // 1, self.count - 1)

    def centres(self, cells: Any) -> Any:
        """The coordinates of these cells' levels."""
        return (
            self.units(self.low + cells * self.step) if self.is_log else (cells + 0.5) / self.count
        )

    def numbers(self, units: Any) -> Any:
        """Between the levels too."""
        if self.is_log:
            return np.exp(np.clip(self.span[0] + units * (self.span[1] - self.span[0]), -700, 700))
        return self.span[0] + units * self.count * self.step

    def units(self, numbers: Any) -> Any:
        if self.is_log:
            return (np.log(np.maximum(numbers, 1e-300)) - self.span[0]) / (
                self.span[1] - self.span[0]
            )
        return ((numbers - self.low) / self.step + 0.5) / self.count


def grid_of(domain: Domain) -> Grid | None:
    """None for choices, and for a range without steps."""
    return None if isinstance(domain, Categorical) or domain.step is None else Grid(domain)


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
    """Whether its choices have an order, and are enough for that to tell anything."""
    is_many = isinstance(domain, Categorical) and len(domain.choices) > 2
    return is_many and (isinstance(domain, Ordinal) or not text_choices({"": domain}))


def ranks_of(domain: Categorical) -> np.ndarray:
    """Each choice's place in that order."""
    if isinstance(domain, Ordinal):
        return np.arange(len(domain.choices))
    return np.array(domain.choices).argsort().argsort()


def holds(domain: Domain, value: Value) -> bool:
    if isinstance(domain, Categorical):
        return as_choice(domain, value) in domain.choices
    if not isinstance(value, int | float) or not domain.low <= value <= domain.high:
        return False
    if isinstance(domain, Integer):
        return value % 1 == 0 and (int(value) - domain.low) % domain.step == 0
    if (grid := grid_of(domain)) is None:
        return True
    return math.isclose(
        value, grid.level(int(grid.nearest(value))), rel_tol=_OF_A_NUMBER, abs_tol=1e-9 * grid.step
    )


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
    if domain.log and low <= 0:
        raise CausalError(f"{domain} has no logarithm at its low end; make low positive.")
    return low, high


def _step(domain: Real | Integer, low: float, high: float) -> float:
    step = plain("step", domain.step)
    if isinstance(step, bool) or not isinstance(step, int | float) or not 0 < step < math.inf:
        raise CausalError(f"{domain} needs a positive number as its step.")
    if step > (high - low) * (1 + 1e-9) and low < high:
        raise CausalError(
            f"{domain} has just one level. Make the step smaller, or the range wider."
        )
    if isinstance(domain, Real) and step < _FINEST_STEP * max(abs(low), abs(high)):
        raise CausalError(f"{domain} has steps too fine to tell from rounding. Leave out the step.")
    return step
