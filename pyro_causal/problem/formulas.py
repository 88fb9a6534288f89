"""Variables that are known functions of their parents."""

import math
from collections.abc import Collection, Mapping
from graphlib import TopologicalSorter
from typing import Any

from pyro_causal.checks import as_mapping, as_names, listing, require_known
from pyro_causal.errors import CausalError
from pyro_causal.graph.causal_graph import CausalGraph, find_cycle
from pyro_causal.problem.domains import Domain, text_choices
from pyro_causal.problem.expressions import Expression
from pyro_causal.problem.values import Value, is_usable

MOST_FORMULAS = 200

# In causal order.
Formulas = Mapping[str, Expression]


def read_formulas(
    given: object, nodes: Collection[str], actions: Mapping[str, Domain]
) -> dict[str, Expression]:
    """A formula's variable need not be among the `nodes`, but those that it reads must be."""
    texts = {} if given is None else as_mapping(given, "formulas", "Profit")
    if len(as_names(texts, "formulas")) > MOST_FORMULAS:
        raise CausalError(
            f"There are {len(texts):,} formulas, and the limit is {MOST_FORMULAS}. Join some."
        )
    found = {name: Expression(text, f"The formula for {name!r}") for name, text in texts.items()}
    choices = text_choices(actions)
    for name, formula in found.items():
        if name in actions:
            raise CausalError(
                f"{name!r} has a formula, so it cannot be set. Remove one of the two."
            )
        if not formula.names:
            raise CausalError(f"{formula.role} reads no variable. Name the ones that it follows.")
        for parent in formula.names:
            require_known(parent, {*nodes, *found}, f"variable in the formula for {name!r}:")
        for parent, labels in formula.labels.items():
            if parent in found or (parent in actions and parent not in choices):
                raise CausalError(f"{formula.role} compares the number {parent!r} with a label.")
            for label in sorted(labels) if parent in choices else ():
                require_known(label, [*map(str, choices[parent])], f"label of {parent!r}:")
        # This refuses arithmetic on an action that is text.
        evaluated(formula, {n: "" if n in choices else 1.0 for n in formula.names})
    parents = {name: frozenset(formula.names) & found.keys() for name, formula in found.items()}
    if cycle := find_cycle(parents):
        raise CausalError(f"The formulas make a cycle: {cycle}. None may read its own result.")
    order = TopologicalSorter({name: sorted(own) for name, own in parents.items()}).static_order()
    return {name: found[name] for name in order}


def graph_with(graph: CausalGraph, formulas: Formulas) -> CausalGraph:
    """The causes of a formula's variable are those that it reads, and no others."""
    if not formulas:
        return graph
    edges = [edge for edge in graph.edges if edge[1] not in formulas]
    edges += [(parent, name) for name, formula in formulas.items() for parent in formula.names]
    confounded = [pair for pair in graph.confounded if formulas.keys().isdisjoint(pair)]
    return CausalGraph(edges, confounded, graph.nodes)


def evaluated(formula: Expression, values: Mapping[str, Any]) -> Any:
    try:
        return formula(values)
    except CausalError as error:
        raise CausalError(f"{formula.role}: {error}") from None


def computed(formulas: Formulas, values: Mapping[str, Value]) -> dict[str, Value]:
    """Those that `values` lack and can give. A gap in what a formula reads gives NaN."""
    known = dict(values)
    for name, formula in formulas.items():
        if name in values or not known.keys() >= {*formula.names}:
            continue
        if vectors := [n for n in formula.names if isinstance(known[n], tuple)]:
            raise CausalError(f"{formula.role} needs one number for {vectors[0]!r}, not a list.")
        is_whole = all(is_usable(known[parent]) for parent in formula.names)
        known[name] = float(evaluated(formula, known)) if is_whole else math.nan
    return {name: known[name] for name in formulas if name in known and name not in values}


def sources(formulas: Formulas, name: str) -> frozenset[str]:
    """The variables without a formula from which `name` is computed; or else itself."""
    found = {name}
    for own in reversed(list(formulas)):
        if own in found:
            found = (found - {own}).union(formulas[own].names)
    return frozenset(found)


def require_computable(formulas: Formulas, target: str, known: Collection[str]) -> None:
    if target in formulas and target not in known:
        raise CausalError(
            f"The target {target!r} is computed from "
            f"{listing(sorted(sources(formulas, target).difference(known)))}, which the outcome "
            "lacks. Add that, or call fail(trial) if the trial gave none."
        )
