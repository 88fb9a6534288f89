"""One variable's entry under [actions], [costs] or [constraints]."""

from dataclasses import dataclass
from typing import Any

from pyro_causal.checks import is_finite_number, listing
from pyro_causal.errors import CausalError
from pyro_causal.files.document import as_number, check_keys, expect, wrong_type
from pyro_causal.problem.costs import Cost
from pyro_causal.problem.domains import Categorical, Domain, Integer, Ordinal, Real

_DOMAIN = '{ low = 0, high = 10 } for a range, or { choices = ["a", "b"] }'
_RATE_KEYS = ("fixed", "per_unit")


@dataclass(frozen=True)
class LinearCost:
    fixed: float
    per_unit: float

    def __call__(self, level: float) -> float:
        return self.fixed + self.per_unit * abs(level)


def read_domain(entry: object) -> Domain:
    # A list of numbers could mean a range as well as choices, so only text may stand bare.
    if isinstance(entry, list) and all(isinstance(choice, str) for choice in entry):
        entry = {"choices": entry}
    table = expect(entry, dict, "A domain", _DOMAIN)
    check_keys(table, (), ("low", "high", "step", "log", "integer", "choices", "levels"))
    for kind in filter(table.__contains__, ("choices", "levels")):
        if others := [key for key in table if key != kind]:
            raise CausalError(f"A domain with {kind} has no {listing(others)}. Write {_DOMAIN}.")
        choices = expect(table[kind], list, kind, 'a list, such as ["a", "b"]')
        for choice in choices:
            if not isinstance(choice, str | int | float):
                raise wrong_type(choice, kind, "numbers, or text between quotes")
        return Categorical(choices) if kind == "choices" else Ordinal(choices)
    check_keys(table, ("low", "high"), ("step", "log", "integer"))
    low: Any = as_number(table["low"], "low")
    high: Any = as_number(table["high"], "high")
    log, integer = (
        expect(table.get(k, False), bool, k, "true or false") for k in ("log", "integer")
    )
    step: Any = as_number(table["step"], "step") if "step" in table else None
    return Integer(low, high, log=log, step=step) if integer else Real(low, high, log, step=step)


def read_cost(entry: object, domain: Domain) -> Cost:
    if not isinstance(entry, dict):
        return _amount(entry, "A cost")
    if isinstance(domain, Categorical):
        has_text = any(isinstance(choice, str) for choice in domain.choices)
        if has_text or not any(key in entry for key in _RATE_KEYS):
            return _cost_by_choice(entry, domain)
    check_keys(entry, (), _RATE_KEYS)
    if not entry:
        raise wrong_type(entry, "A cost", "a number, or { fixed = 10, per_unit = 1 }")
    fixed, per_unit = (_amount(entry.get(key, 0), key) for key in _RATE_KEYS)
    return LinearCost(fixed, per_unit) if per_unit else fixed


def read_bounds(entry: object) -> tuple[float | None, float | None]:
    table = expect(entry, dict, "A constraint", "{ low = 0, high = 2 }, or only one of them")
    check_keys(table, (), ("low", "high"))
    low, high = (as_number(table[key], key) if key in table else None for key in ("low", "high"))
    if low is None and high is None:
        raise CausalError("The constraint bounds nothing. Give it low, high or both.")
    return low, high


def _cost_by_choice(entry: dict[str, Any], domain: Categorical) -> Cost:
    """TOML's keys are text, whatever the choices are."""
    choices = {str(c).lower() if isinstance(c, bool) else str(c): c for c in domain.choices}
    if entry.keys() != choices.keys():
        raise CausalError(
            f"There are costs for {listing(entry)}, but the choices are {listing(choices)}. Give "
            'one number, or a cost for each choice, as in { "a" = 1, "0.5" = 2 }.'
        )
    return {choices[key]: _amount(amount, repr(key)) for key, amount in entry.items()}


def _amount(value: object, key: str) -> float:
    amount = as_number(value, key)
    if not is_finite_number(amount) or amount < 0:
        raise wrong_type(value, key, "a finite number of at least 0")
    return amount
