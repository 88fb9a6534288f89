"""The independences and invariances that a graph implies for a sample.

Take any ancestral set in which a variable has no child. The variable is independent of the rest
of that set, given its district there and the district's parents. This holds under each scope that
leaves it alone, however the search chose its levels, since what remains of it is fresh noise.
Under scopes that leave the district the same, its distribution given those is the same too.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cache
from typing import NamedTuple

from pyro_causal.checking.sample import Sample
from pyro_causal.graph.diagram import NOTHING, Diagram, Names, closure, step
from pyro_causal.graph.scope import contexts_of, in_order


class Claim(NamedTuple):
    """In the rows of `regimes`, once `given` are known, `name` does not depend on something.

    That is the value of the one variable in `others`; or, for an invariance, whether `others`
    were set or left alone.
    """

    name: str
    given: tuple[str, ...]
    regimes: tuple[int, ...]
    others: tuple[str, ...]
    is_invariance: bool = False


class Claims:
    """Those of one graph, over each set of variables that the sample reads together."""

    def __init__(self, diagram: Diagram, sample: Sample, measured: Iterable[Names]) -> None:
        self._sample = sample
        self._views = [_View(diagram.project(names), sample) for names in measured]

    def about(self, name: str) -> list[Claim]:
        others = (other for other in self._sample.columns if other != name)
        return [*self.invariances(name), *(c for o in others for c in self.independences(name, o))]

    def independences(self, name: str, other: str) -> list[Claim]:
        found = (
            Claim(name, given, regimes, (other,))
            for view in self._views
            for given, regimes in view.factors(name, other)
        )
        return list(dict.fromkeys(found))

    def invariances(self, name: str) -> list[Claim]:
        found = (
            Claim(name, given, regimes, actions, True)
            for view in self._views
            for given, regimes in view.factors(name)
            for actions in self._contrasts(regimes)
        )
        return list(dict.fromkeys(found))

    def _contrasts(self, regimes: tuple[int, ...]) -> list[tuple[str, ...]]:
        """The actions that only some regimes set, grouped if they are always set together."""
        scopes, groups = [self._sample.scopes[regime] for regime in regimes], defaultdict(list)
        for action in in_order(NOTHING.union(*scopes)):
            groups[tuple(action in scope for scope in scopes)].append(action)
        return [tuple(actions) for sets, actions in groups.items() if not all(sets)]


class _View:
    """A graph under each scope that it has the variables for."""

    def __init__(self, diagram: Diagram, sample: Sample) -> None:
        self._diagram = diagram
        self._acted = {
            regime: (scope, diagram.under(scope))
            for regime, scope in enumerate(sample.scopes)
            if contexts_of(scope).union(scope) <= diagram.parents.keys()
        }
        # Regimes are compared on one set of variables: all that comes first under any of them.
        parents = [diagram.parents, *(acted.parents for _, acted in self._acted.values())]
        self._earlier = cache(lambda name: closure([name], *parents))
        self._later = cache(lambda regime, name: self._acted[regime][1].descendants([name]))

    def factors(self, name: str, *others: str) -> Iterator[tuple[tuple[str, ...], tuple[int, ...]]]:
        """What separates `name` from `others`, and the regimes that share its factor."""
        if not {name, *others} <= self._diagram.parents.keys():
            return
        groups = defaultdict(list)
        for regime, (scope, acted) in self._acted.items():
            if name in scope or not (later := self._later(regime, name)).isdisjoint(others):
                continue
            district = frozenset([name])
            if acted.siblings[name]:
                earlier = NOTHING.union(*map(self._earlier, (name, *others))) - later
                district = closure([name], acted.siblings, within=earlier)
            given = (district | step(district, acted.parents)) - {name}
            if given.isdisjoint(others):
                groups[district, given].append(regime)
        for (_, given), regimes in groups.items():
            yield in_order(given), tuple(regimes)
