"""Writing a causal effect as a formula over what can be observed."""

from collections import Counter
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
    terms: Product = ()
    summed = set()
    for factor in reversed(world.factors):
        # A factor whose variable nothing later mentions sums to one.
        if factor.variable in kept | free_in(terms):
            terms = _simplified(_conditional(diagram, factor) + terms)
            summed.add(factor.variable)
    # With the kept variables first, their factors leave the sum and may cancel.
    mentioned = [name for name in world.untouched if name in kept | free_in(terms)]
    chain = tuple(sorted(mentioned, key=lambda name: name not in kept))
    for i, name in reversed(list(enumerate(chain))):
        terms = _conditional(diagram, Factor(name, chain[:i])) + terms
    return _summed(frozenset({*summed, *chain} - kept), terms)


def _conditional(diagram: Diagram, factor: Factor) -> Product:
    given = frozenset(factor.given)
    if factor.source is not None:
        joint = _marginal(diagram, factor.source, given | {factor.variable})
        return _simplified([Ratio(joint, _marginal(diagram, factor.source, given))])
    for name in factor.given:
        if name not in diagram.connected([factor.variable], given - {name}):
            given -= {name}
    return (Probability((factor.variable,), tuple(sorted(given))),)


def _summed(over: Names, terms: Product) -> Product:
    """The sum of a product, with all that is constant in it moved outside."""
    if not over:
        return _simplified(terms)
    parts = _fraction(terms)
    inside, outside = (
        Ratio(*(tuple(t for t in part if over.isdisjoint(free_in([t])) == out) for part in parts))
        for out in (False, True)
    )
    return _simplified([outside, Sum(tuple(sorted(over)), _simplified([inside]))])


def _simplified(terms: Iterable[Term]) -> Product:
    """At most one ratio, in lowest terms."""
    above, below = _fraction(terms)
    return (Ratio(above, below),) if below else above


def _fraction(terms: Iterable[Term]) -> tuple[Product, Product]:
    above: Counter[Term] = Counter()
    below: Counter[Term] = Counter()
    for term in terms:
        if isinstance(term, Ratio):
            (top, under_top), (bottom, under_bottom) = _fraction(term.above), _fraction(term.below)
            above.update(top + under_bottom)
            below.update(bottom + under_top)
        else:
            above[term] += 1
    return tuple((above - below).elements()), tuple((below - above).elements())


def _joined(terms: Iterable[Term]) -> Product:
    """Write P(A | C) P(B | A, C) as P(A, B | C)."""
    joined: list[Term] = []
    for term in terms:
        last = joined[-1] if joined else None
        if isinstance(term, Sum):
            joined.append(Sum(term.over, _joined(term.body)))
        elif isinstance(term, Ratio):
            joined.append(Ratio(_joined(term.above), _joined(term.below)))
        elif isinstance(last, Probability) and set(term.given) == free_in([last]):
            joined[-1] = Probability(last.variables + term.variables, last.given)
        else:
            joined.append(term)
    return tuple(joined)
