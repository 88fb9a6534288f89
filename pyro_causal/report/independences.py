"""Where observations or trials contradict the independences that the graph claims.

A variable is independent of any non-descendant, given its district among their ancestors and that
district's parents. The claim holds in the graph under each scope, for each variable that is not
set, however the search chose its levels: what remains of that variable is fresh noise.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from pyro_causal.gp.numerics import isolated
from pyro_causal.graph.causal_graph import CausalGraph, diagram_of
from pyro_causal.graph.diagram import Diagram, Names, closure, step
from pyro_causal.graph.scope import Scope, in_order
from pyro_causal.problem.values import Value, is_usable
from pyro_causal.report.dependence import has_few_labels, p_values
from pyro_causal.study.study import BaseStudy
from pyro_causal.study.view import view_of
from pyro_causal.wording import and_list

# The chance that a report on a true graph has any such warning.
FALSE_ALARMS = 0.01
_FEWEST_ROWS, _ROWS_PER_GIVEN, _MOST_ROWS, _MOST_GIVEN = 30, 15, 400, 5
_MOST_REGRESSIONS, _MOST_VARIABLES, _MOST_WARNINGS = 60, 150, 5
# Failures that depend on the values would make the remaining trials look dependent.
_MOST_FAILED = 0.05


@dataclass(frozen=True)
class Sample:
    """Units of one graph, each with the scope that it was under. `source` names them."""

    source: str
    graph: CausalGraph
    rows: Sequence[Mapping[str, Value]]
    scopes: Sequence[Scope]


class _Test(NamedTuple):
    p: float
    source: str
    pair: tuple[str, ...]
    given: tuple[str, ...]


def observed(graph: CausalGraph, columns: Mapping[str, Sequence[Value]]) -> Sample:
    firsts = (column[:_MOST_ROWS] for column in columns.values())
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*firsts, strict=True)]
    return Sample("observations", graph, rows, [Scope()] * len(rows))


def tried(study: BaseStudy, source: str) -> Sample:
    tallies = view_of(study).tallies()
    sound = {scope for scope, n in tallies.items() if n["failed"] <= _MOST_FAILED * n.total()}
    # Means of several units do not keep the independences of single ones.
    records = [r for r in view_of(study).trusted if r.samples == 1 and r.scope in sound]
    return Sample(
        source, study.problem.graph, [r.values for r in records], [r.scope for r in records]
    )


def contradictions(samples: Sequence[Sample]) -> tuple[list[str], int]:
    """Warnings, by Bonferroni's rule over all the tests, and the number of those."""
    with isolated():
        tests = sorted(test for sample in samples for test in _tests(sample))
    failed: dict[tuple[str, ...], _Test] = {}
    for test in tests:
        if test.p * len(tests) < FALSE_ALARMS:
            failed.setdefault(test.pair, test)
    warnings = [_words(test) for test in list(failed.values())[:_MOST_WARNINGS]]
    if len(failed) > _MOST_WARNINGS:
        warnings.append(f"{len(failed):,} pairs of variables contradict the graph in all.")
    return warnings, len(tests)


def _words(test: _Test) -> str:
    given = (
        f" once {and_list(test.given)} {'are' if test.given[1:] else 'is'} known"
        if test.given
        else ""
    )
    return (
        f"The {test.source} contradict the graph: it makes {and_list(test.pair)} independent"
        f"{given}, but they are related (p = {max(test.p, 1e-99):.1g}). An edge or a hidden cause "
        "may be missing, and the best scope with it; check the graph."
    )


def _tests(sample: Sample) -> Iterator[_Test]:
    # Those with the most rows have the most power.
    groups = sorted(_groups(sample).items(), key=lambda group: -len(group[0][2]))
    budget = _MOST_REGRESSIONS
    for (name, given, indices), others in groups:
        rows = [sample.rows[index] for index in indices]
        columns: dict[str, Any] = {n: [row[n] for row in rows] for n in (name, *given, *others)}
        if given and (budget <= 0 or not all(has_few_labels(columns[n]) for n in given)):
            continue
        budget -= bool(given)
        found = p_values(columns[name], [columns[n] for n in others], [columns[n] for n in given])
        for other, p in zip(others, found, strict=True):
            yield _Test(p, sample.source, in_order([name, other]), given)


def _groups(sample: Sample) -> dict[tuple[str, tuple[str, ...], tuple[int, ...]], list[str]]:
    """For a variable, what is given and some rows: the variables that it is independent of."""
    known, diagram = _known(sample), diagram_of(sample.graph)
    numbers = {scope: number for number, scope in enumerate(dict.fromkeys(sample.scopes))}
    # A district that is the same under several scopes has the same mechanisms, so they are pooled.
    claims = defaultdict(list)
    for scope, number in numbers.items():
        for claim in _claims(diagram.under(scope), scope, list(known)):
            claims[claim].append(number)
    scope_of_row, groups = np.array([numbers[scope] for scope in sample.scopes]), defaultdict(list)
    in_any = cache(lambda own: np.isin(scope_of_row, own))
    for (name, other, _, given), own in claims.items():
        usable = np.all([in_any(tuple(own)), *(known[n] for n in (name, other, *given))], axis=0)
        indices = np.flatnonzero(usable)[:_MOST_ROWS]
        if len(indices) >= _FEWEST_ROWS + _ROWS_PER_GIVEN * len(given):
            groups[name, in_order(given), tuple(indices.tolist())].append(other)
    return groups


def _claims(
    acted: Diagram, scope: Scope, names: list[str]
) -> Iterator[tuple[str, str, Names, Names]]:
    """A variable, another, the first's district, and what separates the two."""
    ancestors, measured = {name: acted.ancestors([name]) for name in names}, frozenset(names)
    for name in (name for name in names if name not in scope):
        for other in (other for other in names if name not in ancestors[other]):
            district = closure([name], acted.siblings, within=ancestors[name] | ancestors[other])
            given = (district | step(district, acted.parents)) - {name}
            if other not in given and len(given) <= _MOST_GIVEN and given <= measured:
                yield name, other, district, given


def _known(sample: Sample) -> dict[str, np.ndarray]:
    """The rows in which each variable has a number or a label, whichever it mostly has."""
    found: dict[str, np.ndarray] = {}
    for name in sample.graph.nodes:
        values = [row.get(name) for row in sample.rows]
        labels = np.array([isinstance(value, str) for value in values], dtype=bool)
        numbers = np.array(
            [isinstance(v, int | float) and is_usable(v) for v in values], dtype=bool
        )
        usable = max(labels, numbers, key=np.count_nonzero)
        if usable.sum() >= _FEWEST_ROWS and len(found) < _MOST_VARIABLES:
            found[name] = usable
    return found
