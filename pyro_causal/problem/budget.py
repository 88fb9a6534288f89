"""What trials cost, and what is left to spend."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from pyro_causal.checks import is_finite_number, listing
from pyro_causal.errors import BudgetExhausted, CausalError
from pyro_causal.graph.scope import Scope
from pyro_causal.problem.costs import Tariff, cheapest_levels
from pyro_causal.problem.history import History, Record
from pyro_causal.problem.problem import Problem, regions_of
from pyro_causal.problem.values import Value

# Ten trials at 0.1 must fit a budget of 1.
_ROUNDING = 1e-9


class Budget:
    """A pending trial holds its planned cost, or else the least that its scope can cost."""

    def __init__(self, problem: Problem, history: History) -> None:
        self.total: float | None = None
        self._history = history
        self._former: dict[int, Mapping[str, Tariff]] = {}
        self._use(problem)

    def revise(self, problem: Problem) -> None:
        """The trials that have begun keep their prices."""
        begun = (record.number for record in self._history.records if record.has_begun)
        self._former = dict.fromkeys(begun, self._tariffs) | self._former
        self._use(problem)

    def _use(self, problem: Problem) -> None:
        self._tariffs = tariffs = problem.costs
        self._cheapest = cheapest_levels(tariffs, regions_of(problem))
        self._least = {
            name: replace(tariff, function=None)(self._cheapest[name])
            for name, tariff in self._tariffs.items()
        }

    @property
    def spent(self) -> float:
        return math.fsum(record.cost for record in self._history.records)

    @property
    def left(self) -> float:
        return math.inf if self.total is None else self.total * (1 + _ROUNDING) - self.spent

    @property
    def costs_count(self) -> bool:
        """Without costs or a budget, it is trials that are dear, whatever they set."""
        return self.total is not None or any(t.amounts != (1.0,) for t in self._tariffs.values())

    def least(self, actions: Iterable[str]) -> float:
        return sum(self._least[name] for name in actions)

    def affordable(self, scopes: Sequence[Scope]) -> list[int]:
        """The positions of the scopes that can be paid for. What is free is no way to go on."""
        left = self.left
        entry = min((self._entry_price(scope) for scope in scopes if scope), default=0.0)
        if entry > left:
            advice = "Call recommend(), or raise study.budget."
            if not self._history.records:
                advice = (
                    f"Raise it. The scopes that can be best are {listing(scopes)}; for cheaper "
                    "ones, leave the dear actions out of the Problem."
                )
            raise BudgetExhausted(
                f"The budget is exhausted: {self.spent:g} of {self.total:g} is spent, pending "
                f"trials included, and the cheapest trial costs {entry:g}. {advice}"
            )
        return [i for i, scope in enumerate(scopes) if self.least(scope) <= left or not scope]

    def within(self, levels: Mapping[str, Value], held: float = 0.0) -> dict[str, Value]:
        """`levels`, or else the cheapest, if they cost more than is left or `held` for them."""
        prices = (_price(self._tariffs[name], level) for name, level in levels.items())
        if self.total is None or sum(prices) <= self.left + held:
            return dict(levels)
        return {name: self._cheapest[name] for name in levels}

    def _entry_price(self, scope: Scope) -> float:
        """Its least cost; or if that is nothing, the cost of the cheapest tenth of its levels."""
        paid = [sorted(filter(None, self._tariffs[name].amounts)) for name in scope]
        return self.least(scope) or min((p[len(p) // 10] for p in paid if p), default=0.0)

    def charged(self, record: Record) -> Record:
        """The record, with the cost of what it has set or may still set."""
        is_pending, levels = record.state == "pending", record.actions
        known = self._former.get(record.number, self._tariffs)
        # What became an action later was held at its level for nothing.
        tariffs = {name: known[name] for name in record.scope if name in known}
        # A trial that failed before it acted has set nothing.
        paid = [n for n in tariffs if n in levels and (is_pending or n in record.values)]
        unset = sum(min(t.amounts) for n, t in tariffs.items() if n not in levels and is_pending)
        return replace(record, cost=sum(_price(tariffs[n], levels[n]) for n in paid) + unset)


def _price(tariff: Tariff, level: Value) -> float:
    try:
        return tariff(level)
    except CausalError:
        # The level really applied may lie outside the domain, where the function need not work.
        tariff = replace(tariff, function=None)
    try:
        return tariff(level)
    except ValueError:
        # A choice that came with a revision had no price before it.
        return max(tariff.amounts)


def as_budget(total: Any) -> float | None:
    if total is not None and not (is_finite_number(total) and total >= 0):
        raise CausalError(f"budget must be a number of at least 0, or None; got {total!r}.")
    return None if total is None else float(total)
