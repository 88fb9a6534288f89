"""Bounds on the interventional means of other variables than the target."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pyro_causal.checks import is_finite_number, require_known
from pyro_causal.errors import CausalError
from pyro_causal.graph.causal_graph import CausalGraph
from pyro_causal.problem.domains import Domain, text_choices
from pyro_causal.problem.values import plain


class Bounds(NamedTuple):
    """The least and the greatest mean allowed. None leaves that end open."""

    low: float | None
    high: float | None

    @property
    def ends(self) -> tuple[float, float]:
        return (
            -math.inf if self.low is None else self.low,
            math.inf if self.high is None else self.high,
        )

    def excess(self, mean: Any, stderr: Any = 0.0, margin: float = 0.0) -> np.ndarray:
        """How far `mean`, give or take `margin` standard errors, lies outside."""
        low, high = self.ends
        beyond = np.maximum(mean - high, low - mean) + (margin * stderr if margin else 0.0)
        return np.asarray(np.maximum(beyond, 0.0))

    def distance(self, value: float) -> float:
        """From `value` to the nearer bound: a scale for a variable that has not yet varied."""
        return min(abs(end - value) for end in self.ends) or 1.0

    def __str__(self) -> str:
        if self.low is None or self.high is None:
            return f"at most {self.high:g}" if self.low is None else f"at least {self.low:g}"
        return f"from {self.low:g} to {self.high:g}"


def read_constraints(
    constraints: object, graph: CausalGraph, target: str, domains: Mapping[str, Domain]
) -> dict[str, Bounds]:
    if not isinstance(constraints, Mapping | None):
        raise CausalError(
            "constraints must map variables to the bounds of their means, as in "
            f"{{'Z': (None, 2.0)}}; got {constraints!r}."
        )
    found = {}
    for name, ends in (constraints or {}).items():
        require_known(name, graph.nodes, "variable in constraints")
        if name == target:
            raise CausalError(f"The target {name!r} is optimised, so remove it from constraints.")
        if name in text_choices(domains):
            raise CausalError(
                f"{name!r} is text, so it has no mean to constrain. Remove the unwanted choices "
                "from its domain."
            )
        found[name] = _bounds(name, ends)
    return found


def _bounds(name: str, ends: object) -> Bounds:
    remedy = "Give (low, high), with low below high and None for an open end."
    if isinstance(ends, str) or not isinstance(ends, Sequence) or len(ends) != 2:
        raise CausalError(f"The constraint on {name!r} is {ends!r}. {remedy}")
    closed: list[float | None] = []
    for end, open_end in zip(ends, (-math.inf, math.inf), strict=True):
        value = plain(name, end)
        if value is None or value == open_end:
            closed.append(None)
        elif isinstance(value, int | float) and is_finite_number(value):
            closed.append(float(value))
        else:
            raise CausalError(f"The constraint on {name!r} has the bound {end!r}. {remedy}")
    bounds = Bounds(*closed)
    low, high = bounds.ends
    if bounds == (None, None) or low >= high:
        fault = "is empty" if low >= high else "bounds nothing"
        raise CausalError(f"The constraint on {name!r}, {ends!r}, {fault}. {remedy}")
    return bounds
