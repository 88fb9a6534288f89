"""What each mechanism must read for a model without hidden causes to stand in for one with them.

A district is a set of variables that confounded pairs link. In a causal order, the observed
distribution is a product with one factor for each variable, given its district among the earlier
variables and that district's parents (Tian and Pearl). A district's factors together give its
distribution when everything outside it is set.

So a mechanism reads more than its parents. Fellow members of its district tell it about their
hidden causes, and it reads their *natural* values: those they take when no member is set.
"""

from collections.abc import Mapping
from dataclasses import dataclass

from pyro_causal.graph.diagram import NOTHING, Diagram, Names, closure, step


@dataclass(frozen=True)
class Factor:
    """One variable's part in the product.

    Attributes:
        inputs: All that its mechanism reads.
        earlier_district: The other members of its district among the earlier variables.
        natural_inputs: Those of them that are not parents. It reads their natural values.
        district: Its district in the whole graph.
    """

    inputs: Names
    earlier_district: Names
    natural_inputs: Names
    district: Names

    @property
    def district_parents(self) -> Names:
        """The inputs through which its value can come to differ from its natural one."""
        return (self.inputs & self.district) - self.natural_inputs


class Layout:
    """The factors of a graph in causal order, and the variables that need a natural value.

    The variables in `first`, which must hold their own ancestors, come before all others.
    """

    def __init__(self, diagram: Diagram, first: Names = NOTHING) -> None:
        self.diagram = diagram
        backwards, remaining = {}, set(diagram.parents)
        districts = {name: closure([name], diagram.siblings) for name in remaining}
        while remaining:
            name = self._last_of(remaining, first)
            members = closure([name], diagram.siblings, within=remaining)
            earlier_district = members - {name}
            inputs = (earlier_district | step(members, diagram.parents)) - {name}
            natural_inputs = earlier_district - diagram.parents[name]
            backwards[name] = Factor(inputs, earlier_district, natural_inputs, districts[name])
            remaining.remove(name)
        self.factors = dict(reversed(backwards.items()))
        self._inside = {name: f.inputs & f.district for name, f in self.factors.items()}
        self.natural = self._behind(NOTHING.union(*(f.natural_inputs for f in backwards.values())))

    def read_for(self, wanted: Names, actions: Mapping[str, Names]) -> Names:
        """The variables whose values the model uses to get `wanted`, when `actions` are set."""
        reads = {**{name: self._read_by(name) for name in self.factors}, **actions}
        return closure(wanted, reads)

    def misfits(self, wanted: Names, actions: Mapping[str, Names]) -> Names:
        """The variables that may spoil the joint distribution of `wanted` under `actions`.

        If there are none, it is right whenever each mechanism fits its factor. Each district
        must either keep its natural values, or use only factors whose `earlier_district` holds no
        action.
        """
        displaced = set(actions)
        for name, factor in self.factors.items():
            if factor.district_parents & displaced:
                displaced.add(name)
        used = self.read_for(wanted, actions) - actions.keys()

        def misfit(factor: Factor) -> bool:
            natural_inputs = factor.natural_inputs.union(
                *(self.factors[n].natural_inputs for n in factor.earlier_district)
            )
            is_stale = factor.earlier_district & actions.keys() or natural_inputs & displaced
            return bool(factor.district & used & displaced and is_stale)

        return frozenset(name for name in used if misfit(self.factors[name]))

    def _read_by(self, name: str) -> Names:
        """Its inputs, with each natural value replaced by what that reads outside the district."""
        factor = self.factors[name]
        behind = self._behind(factor.natural_inputs)
        outside = NOTHING.union(*(self.factors[other].inputs for other in behind)) - factor.district
        return (factor.inputs - factor.natural_inputs) | outside

    def _behind(self, names: Names) -> Names:
        """`names`, and all members of their districts whose natural values theirs rest on."""
        return closure(names, self._inside)

    def _last_of(self, remaining: set[str], first: Names) -> str:
        """A childless variable that loses least by coming last.

        It loses when variables that are not its ancestors link it to some that are, since those
        can then no longer be set. In X <-> Z <-> Y with X -> Y, Y would lose, so Z comes last.
        """
        diagram = self.diagram

        def loss(name: str) -> int:
            ancestors = diagram.ancestors([name])
            linked = closure([name], diagram.siblings, within=remaining) & ancestors
            return len(linked - closure([name], diagram.siblings, within=ancestors))

        later = remaining - first or remaining
        childless = [name for name in later if remaining.isdisjoint(diagram.children[name])]
        return min(sorted(childless, reverse=True), key=loss)
