"""What it costs to set a variable."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np

from pyro_causal.checks import as_mapping, is_finite_number, require_known
from pyro_causal.errors import CausalError
from pyro_causal.problem.domains import Categorical, Domain, grid_of
from pyro_causal.problem.region import Region
from pyro_causal.problem.values import Value, plain

Cost: TypeAlias = float | Callable[[Any], float] | Mapping[Any, float]

_LEVELS, _MOST_STEPS = 513, 4097


@dataclass(frozen=True)
class Tariff:
    """One action's cost at some of its levels; between them it is linear.

    The search reads only this table, so that it is fast and a stored study needs no code.
    A trial is charged by the user's own `function` for as long as that is at hand.
    """

    name: str
    levels: tuple[Value, ...]
    amounts: tuple[float, ...]
    function: Callable[[Any], float] | None = field(default=None, compare=False, repr=False)

    @property
    def is_flat(self) -> bool:
        """Whether every level costs the same."""
        return len({*self.amounts}) == 1

    def __call__(self, level: Value) -> float:
        if self.function is not None:
            return _ask(self.name, self.function, level)
        if len(self.amounts) == 1:
            return self.amounts[0]
        if level in self.levels:
            return self.amounts[self.levels.index(level)]
        return float(np.interp(np.array(level, dtype=float), np.array(self.levels), self.amounts))


def read_costs(costs: object, domains: Mapping[str, Domain]) -> dict[str, Tariff]:
    """A tariff for every action. One that `costs` leaves out costs 1."""
    given = as_mapping({} if costs is None else costs, "costs", next(iter(domains)))
    for name in given:
        require_known(name, domains, "action in costs")
    return {name: _tariff(name, given.get(name, 1.0), domain) for name, domain in domains.items()}


def cheapest_levels(tariffs: Mapping[str, Tariff], regions: Iterable[Region]) -> dict[str, Value]:
    """Where each action costs least. Under rules, the cheapest of some levels that obey them."""
    found = {name: t.levels[t.amounts.index(min(t.amounts))] for name, t in tariffs.items()}
    for region in regions:
        tables = {name: replace(tariffs[name], function=None) for name in region.names}
        if not all(table.is_flat for table in tables.values()):
            rows = [region.nearest(found), *region.anchors]
        else:
            rows = [region.anchors[0]]
        options = map(region.levels, rows)
        found |= min(options, key=lambda levels: sum(tables[n](levels[n]) for n in levels))
    return found


def _tariff(name: str, cost: Any, domain: Domain) -> Tariff:
    if isinstance(cost, Tariff) and cost.function is None:
        return cost
    levels = _levels(domain)
    if isinstance(cost, Mapping):
        if not isinstance(domain, Categorical) or set(cost) != set(levels):
            raise CausalError(
                f"The cost of {name!r} is {cost!r}. A mapping must give a cost for each choice of "
                f"a Categorical, and the domain is {domain}. Give a number or a function."
            )
        return Tariff(name, levels, tuple(_amount(name, cost[v], f" at {v!r}") for v in levels))
    if callable(cost):
        return Tariff(name, levels, tuple(_ask(name, cost, level) for level in levels), cost)
    return Tariff(name, levels[:1], (_amount(name, cost, ""),))


def _levels(domain: Domain) -> tuple[Value, ...]:
    if isinstance(domain, Categorical):
        return domain.choices
    space = np.geomspace if domain.log else np.linspace
    # Costs such as |level| have a corner at zero.
    zero = [0.0] if domain.low < 0 < domain.high else []
    if (grid := grid_of(domain)) is None:
        return tuple(sorted({*space(domain.low, domain.high, _LEVELS).tolist(), *zero}))
    cells = np.arange(min(grid.count, _MOST_STEPS))
    if grid.count > _MOST_STEPS:
        cells = grid.nearest(np.append(space(domain.low, domain.high, _MOST_STEPS), zero))
    return tuple(grid.level(int(cell)) for cell in np.unique(cells))


def _ask(name: str, function: Callable[[Any], float], level: Value) -> float:
    try:
        amount = function(level)
    except Exception as error:
        raise CausalError(
            f"The cost function of {name!r} failed at {level!r}: {type(error).__name__}: {error}. "
            "It must take one level and return a number, over the whole domain."
        ) from error
    return _amount(name, amount, f" at {level!r}")


def _amount(name: str, amount: object, where: str) -> float:
    value = plain(name, amount) if hasattr(amount, "tolist") else amount
    if not isinstance(value, int | float) or not is_finite_number(value) or value < 0:
        raise CausalError(
            f"The cost of {name!r}{where} is {amount!r}. Costs cannot be negative: give a finite "
            "number of at least 0, or a function of the level that returns one."
        )
    return float(value)
