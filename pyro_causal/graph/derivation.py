"""The ID algorithm of Shpitser and Pearl, as a recipe that can be printed or run on data.

The recipe builds the intervened world out of conditional distributions. Each comes from the
observed world, or from one in which some variables are randomised, built in the same way.
"""

from collections.abc import Iterable
from dataclasses import dataclass

from pyro_causal.checks import listing
from pyro_causal.errors import NotIdentifiable
from pyro_causal.graph.adjustment import BackDoors
from pyro_causal.graph.diagram import NOTHING, Diagram, Names, closure, step


@dataclass(frozen=True)
class Factor:
    """The distribution of `variable` given others, in `source` or else in the observed world."""

    variable: str
    given: tuple[str, ...]
    source: "World | None" = None


@dataclass(frozen=True)
class World:
    """A distribution under an intervention.

    Attributes:
        held: The variables that are set from outside.
        untouched: Variables that keep their observed joint distribution.
        factors: How the other variables follow, in order.
    """

    held: tuple[str, ...]
    untouched: tuple[str, ...]
    factors: tuple[Factor, ...]

    @property
    def variables(self) -> Names:
        """All that must be observed to build this world."""
        sources = (factor.source.variables for factor in self.factors if factor.source)
        own = (*self.held, *self.untouched, *(factor.variable for factor in self.factors))
        return frozenset(own).union(*sources)


def derive(
    diagram: Diagram,
    treatments: Names,
    outcomes: Names,
    precise: bool = False,
    given: Names = NOTHING,
) -> World:
    """The world under do(treatments), built from few variables, by adjustment where possible.

    With `precise`, an adjustment also takes in covariates that only explain the outcomes' noise.
    The `given` variables, which no treatment may affect, are among its untouched ones.
    """
    treatments &= diagram.cut(treatments).ancestors(outcomes)
    diagram = diagram.project(diagram.ancestors(outcomes | given))
    covariates = adjustment_set(diagram, treatments, outcomes, given, precise)
    if covariates is None:
        wanted = outcomes | given
        return _factorise(_pruned(diagram, treatments, wanted), treatments, wanted)
    held, untouched = tuple(sorted(treatments)), _in_order(diagram, covariates)
    last = _in_order(diagram, outcomes)
    factors = (Factor(name, held + untouched + last[:i]) for i, name in enumerate(last))
    return World(held, untouched, tuple(factors))


def adjustment_set(
    diagram: Diagram, treatments: Names, outcomes: Names, given: Names, precise: bool = False
) -> Names | None:
    """Covariates as `derive` chooses them, or None if no set that holds `given` will do."""
    doors = BackDoors(diagram, treatments, outcomes, given)
    if not given <= doors.candidates or not doors.blocked_by(doors.candidates):
        return None
    covariates = doors.candidates
    for name in _in_order(diagram, covariates - given):
        rest = covariates - {name}
        explains = precise and name in diagram.connected(outcomes, rest | treatments)
        if not (explains and treatments) and doors.blocked_by(rest):
            covariates = rest
    return covariates


def _pruned(diagram: Diagram, treatments: Names, outcomes: Names) -> Diagram:
    """Hide every variable without which the effect is still identified."""
    _factorise(diagram, treatments, outcomes)
    for name in _in_order(diagram, diagram.parents.keys() - treatments - outcomes):
        smaller = diagram.project(diagram.parents.keys() - {name})
        try:
            _factorise(smaller, treatments, outcomes)
        except NotIdentifiable:
            continue
        diagram = smaller
    return diagram


def _factorise(diagram: Diagram, treatments: Names, outcomes: Names) -> World:
    def world_of(natural: Names, sources: dict[str, World | None]) -> World:
        held = step(natural, diagram.parents) - natural
        untouched = natural - diagram.descendants(held)
        factors, earlier = [], untouched
        for name in sorted(_in_order(diagram, natural - untouched), key=final.__contains__):
            earlier |= {name}
            tied = closure([name], diagram.siblings, within=earlier)
            given = (tied | step(tied, diagram.parents)) - {name}
            factors.append(Factor(name, tuple(sorted(given)), sources[name]))
        return World(tuple(sorted(held)), _in_order(diagram, untouched), tuple(factors))

    def source_of(district: Names) -> World | None:
        """A world in which nothing that causes `district` is confounded with it."""
        source, natural = None, frozenset(diagram.parents)
        while True:
            causes = closure(district, diagram.parents, within=natural)
            tied = closure(district, diagram.siblings, within=causes)
            if tied == district:
                return source
            if tied == natural:
                raise _hedge(diagram, tied, district, treatments, outcomes)
            source, natural = world_of(tied, dict.fromkeys(tied, source)), tied

    # An outcome that comes last is never conditioned on, so that its mean is all that matters.
    final = frozenset(name for name in outcomes if not diagram.children[name])
    natural = diagram.cut(treatments).ancestors(outcomes) - treatments
    sources: dict[str, World | None] = {}
    for name in sorted(natural):
        if name not in sources:
            district = closure([name], diagram.siblings, within=natural)
            sources |= dict.fromkeys(district, source_of(district))
    return world_of(natural, sources)


def _in_order(diagram: Diagram, names: Iterable[str]) -> tuple[str, ...]:
    """Causes first: a variable has more ancestors than any of its causes."""
    return tuple(sorted(names, key=lambda name: (len(diagram.ancestors([name])), name)))


def _hedge(
    diagram: Diagram, tied: Names, district: Names, treatments: Names, outcomes: Names
) -> NotIdentifiable:
    pairs = [
        f"{a!r} <-> {b!r}"
        for a in sorted(tied)
        for b in sorted(diagram.siblings[a] & tied)
        if a < b
    ]
    causes = listing(sorted(tied & treatments))
    return NotIdentifiable(
        f"The effect of {listing(sorted(treatments))} on {listing(sorted(outcomes))} is not "
        f"identifiable from observations: hidden causes confound {causes} with "
        f"{listing(sorted(district))} ({', '.join(pairs)}). Measure those causes or an "
        f"unconfounded mediator and add them to the graph, or experiment on {causes}."
    )
