"""What an action costs, as plain data."""

import math

from pyro_causal.errors import CausalError
from pyro_causal.files.entries import LinearCost
from pyro_causal.problem.costs import Cost, Tariff
from pyro_causal.storage.plain import Data


def cost_data(tariff: Tariff) -> Data:
    if isinstance(rate := tariff.function, LinearCost):
        return {"kind": "linear", "fixed": rate.fixed, "per_unit": rate.per_unit}
    if len(tariff.amounts) == 1:
        return {"kind": "constant", "amount": tariff.amounts[0]}
    return {"kind": "table", "levels": tariff.levels, "amounts": tariff.amounts}


def cost_from(name: str, data: Data) -> Cost:
    if data["kind"] == "linear":
        return LinearCost(data["fixed"], data["per_unit"])
    if data["kind"] == "constant":
        return float(data["amount"])
    return Tariff(name, tuple(data["levels"]), tuple(data["amounts"]))


def is_same_cost(stored: Tariff, given: Tariff) -> bool:
    """At the stored levels, since another release may tabulate a function at others."""
    levels = given.levels if len(stored.levels) == 1 else stored.levels
    try:
        # The last digits of a computed cost may differ from machine to machine.
        return all(math.isclose(stored(v), given(v), abs_tol=1e-12) for v in levels)
    except (CausalError, ValueError):
        # The levels are of another domain.
        return False
