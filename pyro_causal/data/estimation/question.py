"""What `estimate_effect` is asked: interventions, as a level for each row, and subgroups."""

import math
from collections.abc import Callable, Mapping
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np
import pandas as pd
import torch

from pyro_causal.checks import is_finite_number, listing, require_known
from pyro_causal.data.table import Column
from pyro_causal.errors import CausalError
from pyro_causal.graph.adjustment import read_query
from pyro_causal.graph.causal_graph import CausalGraph, diagram_of
from pyro_causal.graph.diagram import NOTHING, Names
from pyro_causal.graph.scope import Scope, contexts_of
from pyro_causal.scm.rules import rules_by_signature
from pyro_causal.tables.labels import label_spelt
from pyro_causal.tables.times import in_seconds

Columns = Mapping[str, Column]


class Intervention:
    """Constants and policies, or a `Recommendation`, as the `argument` of that name gave them.

    Attributes:
        contexts: What its policies read of a unit, apart from the treatments.
        is_shift: Whether a policy reads the value that its own action would have had.
    """

    def __init__(self, given: Any, argument: str, graph: CausalGraph, outcome: str) -> None:
        self._argument = argument
        # A Recommendation belongs to a higher layer, and is known by its parts.
        is_recommended = isinstance(getattr(given, "scope", None), Scope) and hasattr(given, "act")
        if not is_recommended and not isinstance(given, Mapping):
            raise CausalError(
                f"{argument} must map each treatment to a value or a policy, as in {{'X': 1}}, or "
                f"be a Recommendation; got {given!r}."
            )
        self.recommendation = given if is_recommended else None
        settings = {} if is_recommended else given
        self.treatments, _ = read_query(graph, given.scope if is_recommended else given, outcome)
        self._policies = {n: s for n, s in settings.items() if callable(s) and _is_function(s)}
        self.constants = {n: s for n, s in settings.items() if n not in self._policies}
        rules = rules_by_signature(self._policies, graph.nodes, {})
        self._reads = given.scope if is_recommended else {n: r.reads for n, r in rules.items()}
        read = contexts_of({name: frozenset(seen) for name, seen in self._reads.items()})
        for name in sorted(read):
            require_known(name, graph.nodes, "context")
        self.contexts = read - self.treatments
        self.is_shift = any(name in seen for name, seen in self._reads.items())
        if late := self.contexts & (diagram_of(graph).descendants(self.treatments) | {outcome}):
            raise CausalError(
                f"The policy in {argument} reads {listing(sorted(late))}, which is the outcome or "
                "comes after a treatment. Read only what is known beforehand; for a policy in "
                "stages, query the model from fit_scm."
            )

    def levels(self, columns: Columns, count: int) -> dict[str, np.ndarray]:
        """For each of `count` rows, the treatments that have `columns`, as those store them."""
        if self.recommendation is not None:
            seen = pd.DataFrame({n: columns[n].cells() for n in self.contexts}, range(count))
            chosen = self.recommendation.act(seen) if self.treatments else {}
            return {n: self._stored(columns[n], chosen[n].tolist()) for n in chosen if n in columns}
        found = {
            name: self._stored(columns[name], [value]).repeat(count)
            for name, value in self.constants.items()
            if name in columns
        }
        for name in self._in_order():
            if name in columns:
                seen = {
                    each: found[each] if each in found else self._natural(each, columns)
                    for each in self._reads[name]
                }
                found[name] = self._stored(columns[name], self._run(name, seen, columns, count))
        return found

    def _natural(self, name: str, columns: Columns) -> np.ndarray:
        if name not in columns:
            raise CausalError(
                f"A policy in {self._argument} reads {name!r}, which is set too but does not "
                "affect the outcome. Write its level into the policy."
            )
        return columns[name].values

    def _in_order(self) -> list[str]:
        needs = {n: {*seen} & self._policies.keys() - {n} for n, seen in self._reads.items()}
        try:
            return list(TopologicalSorter(needs).static_order())
        except CycleError as error:
            raise CausalError(
                f"The policies in {self._argument} read each other: {' -> '.join(error.args[1])}. "
                "Remove one of these contexts."
            ) from None

    def _run(
        self, name: str, seen: Mapping[str, np.ndarray], columns: Columns, count: int
    ) -> list[Any]:
        """A unit at a time, or else on tensors as an `SCM` would."""
        policy: Callable[..., Any] = self._policies[name]
        cells = {n: _as_cells(columns[n], values) for n, values in seen.items()}
        try:
            return [policy(**{n: own[row] for n, own in cells.items()}) for row in range(count)]
        except Exception as error:
            labels = {n: column.labels for n, column in columns.items() if column.labels}
            rule = rules_by_signature({name: policy}, columns, labels)[name]
            try:
                chosen: Any = rule.decide({n: torch.tensor(values) for n, values in seen.items()})
                numbers = chosen.expand(count).tolist()
                return [labels[name][int(n)] for n in numbers] if name in labels else numbers
            except Exception:
                raise CausalError(
                    f"The policy for {name!r} failed: {type(error).__name__}: {error}. It must "
                    f"take a unit's {listing(seen)} and return a level."
                ) from error

    def _stored(self, column: Column, levels: list[Any]) -> np.ndarray:
        subject = f"{self._argument} sets {column.name!r} to"
        return np.array([stored(column, level, subject) for level in levels])


class Subgroup:
    """The rows that match `among`: for each variable a value, a list, or a tuple (low, high)."""

    def __init__(self, among: object, graph: CausalGraph) -> None:
        if not isinstance(among, Mapping | None):
            raise CausalError(
                "among must map variables to a value, a list of values or a tuple (low, high), as "
                f"in {{'X': 1, 'Age': (20, 40)}}; got {among!r}."
            )
        self.conditions: Mapping[str, Any] = among or {}
        for name in self.conditions:
            require_known(name, graph.nodes, "variable in among")
        self.names: Names = NOTHING.union(self.conditions)

    def rows(self, columns: Columns, count: int, names: Names | None = None) -> np.ndarray:
        """By the conditions on `names`, or else by all."""
        chosen = np.ones(count, dtype=bool)
        for name in self.names if names is None else names:
            chosen &= self._matches(columns[name], self.conditions[name])
        return chosen

    def _matches(self, column: Column, condition: Any) -> np.ndarray:
        subject = f"among asks for {column.name!r} ="
        if isinstance(condition, tuple) and not column.is_label:
            if len(condition) != 2:
                raise CausalError(
                    f"{subject} {condition!r}. Give (low, high), or a list of values."
                )
            low, high = (
                open_end if end is None or end == open_end else stored(column, end, subject)
                for end, open_end in zip(condition, (-math.inf, math.inf), strict=True)
            )
            return np.asarray((low <= column.values) & (column.values <= high))
        if isinstance(condition, tuple) and len(condition) == 2 and not column.labels:
            raise CausalError(
                f"{subject} {condition!r}, but its values are categories, which have no range. "
                "Give a list of all that you mean."
            )
        values = condition if isinstance(condition, list | tuple | set | range) else [condition]
        matches = [column.matches(stored(column, value, subject)) for value in values]
        return np.asarray(np.any(matches, axis=0))


def stored(column: Column, value: Any, subject: str) -> float:
    """A value as its column stores it."""
    value = in_seconds(column.name, value)
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    if column.labels:
        label = label_spelt(value.strip(), column.labels) if isinstance(value, str) else None
        if label is None:
            raise CausalError(
                f"{subject} {value!r}, a label that is not in its column. "
                f"Choose from: {listing(column.labels)}."
            )
        return float(column.labels.index(label))
    if column.is_nominal and isinstance(value, str) and value.strip().lstrip("-").isdecimal():
        value = int(value)
    if not is_finite_number(value):
        raise CausalError(
            f"{subject} {value!r}, but its column holds numbers. Give a finite number; for a "
            "distribution, query the model from fit_scm."
        )
    if column.is_nominal and value not in column.levels:
        raise CausalError(
            f"{subject} {value!r}, a category that is not in its column. "
            f"Choose from: {listing(map(int, column.levels))}."
        )
    return float(value)


def _is_function(setting: object) -> bool:
    return not isinstance(setting, torch.distributions.Distribution)


def _as_cells(column: Column, values: np.ndarray) -> Any:
    """Labels as text, and numbers as NumPy's, whose comparisons can be negated with ~."""
    return [column.labels[int(v)] for v in values] if column.labels else values
