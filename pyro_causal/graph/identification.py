"""Writing a causal effect as a formula over what can be observed."""

from collections.abc import Iterable

from pyro_causal.graph.adjustment import read_query
from pyro_causal.graph.causal_graph import CausalGraph, diagram_of
from pyro_causal.graph.derivation import Factor, World, derive
from pyro_causal.graph.diagram import Diagram, Names
from pyro_causal.graph.estimand import Estimand, Probability, Product, Ratio, Sum, Term, free_in


def identify(graph: CausalGraph, treatments: Iterable[str], outcome: Iterable[str]) -> Estimand:
    """A formula for P(outcome | do(treatments)), by the ID algorithm of Shpitser and Pearl.

    Args:
        treatments: A name or names.
        outcome: A name or names.

    Returns:
        An estimand, which prints as text and has `.to_latex()`.

    Raises:
        NotIdentifiable: If no such formula exists.

    Example:
        >>> graph = CausalGraph([("X", "M"), ("M", "Y")], confounded=[("X", "Y")])
        >>> identify(graph, "X", "Y")
        P(Y | do(X)) = Σ_{M} P(M | X) Σ_{X'} P(X') P(Y | M, X')
    """
    causes, effects = read_query(graph, treatments, outcome)
    diagram = diagram_of(graph)
    formula = _marginal(diagram, derive(diagram, causes, effects), effects)
    return Estimand(tuple(sorted(causes)), tuple(sorted(effects)), _joined(formula))


def _marginal(diagram: Diagram, world: World, kept: Names) -> Product:
    """The distribution of `kept` in `world`."""
    chain = [Factor(name, world.untouched[:i]) for i, name in enumerate(world.untouched)]
    terms: Product = ()
    summed: list[str] = []
    for factor in reversed([*chain, *world.factors]):
        # A factor whose variable nothing later mentions sums to one.
        if factor.variable in kept | free_in(terms):
            terms = _conditional(diagram, factor) + terms
            if factor.variable not in kept:
                summed.append(factor.variable)
    inside = tuple(term for term in terms if not free_in([term]).isdisjoint(summed))
    outside = tuple(term for term in terms if term not in inside)
    return (*outside, Sum(tuple(sorted(summed)), _joined(inside))) if summed else outside


def _conditional(diagram: Diagram, factor: Factor) -> Product:
    given = frozenset(factor.given)
    if factor.source is None:
        for name in factor.given:
            if name not in diagram.connected([factor.variable], given - {name}):
                given -= {name}
        return (Probability((factor.variable,), tuple(sorted(given))),)
    above = list(_marginal(diagram, factor.source, given | {factor.variable}))
    below = []
    for term in _marginal(diagram, factor.source, given):
        if term in above:
            above.remove(term)
        else:
            below.append(term)
    return (Ratio(_joined(above), _joined(below)),) if below else tuple(above)


def _joined(terms: Iterable[Term]) -> Product:
    """Write P(A | C) P(B | A, C) as P(A, B | C)."""
    joined: list[Term] = []
    for term in terms:
        last = joined[-1] if joined else None
        if (
            isinstance(last, Probability)
            and isinstance(term, Probability)
            and set(term.given) == free_in([last])
        ):
            joined[-1] = Probability(last.variables + term.variables, last.given)
        else:
            joined.append(term)
    return tuple(joined)
