"""Which regressions give a variable's mean under an intervention, and which rows inform each."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache

from pyro_causal.graph.diagram import NOTHING, Adjacency, Diagram, Names, closure
from pyro_causal.graph.layout import Layout
from pyro_causal.graph.scope import Scope

# No variable's name starts with this.
_MARK = "\0"


@dataclass(frozen=True)
class Factor:
    """The distribution of `name` given `inputs`, when `actions` are set.

    Without confounding the inputs are its parents, and no action matters. Otherwise they are its
    district and that district's parents, and setting a member of the district changes the factor.
    """

    name: str
    inputs: tuple[str, ...]
    actions: Names = NOTHING


@dataclass(frozen=True)
class Use:
    """A factor, and the slots from which it reads its inputs."""

    factor: Factor
    reads: tuple[str, ...]


# What fills each slot, in causal order. A slot is a variable, or else its natural value.
Plan = Mapping[str, Use]


class Factorisation:
    """Tian and Pearl's factorisation of one graph, under each intervention."""

    def __init__(self, diagram: Diagram) -> None:
        self.diagram = diagram
        self.informs = cache(self._informs)
        self.intervened, self.observed = cache(self._intervened), cache(self._observed)

    def _informs(self, scope: Scope, factor: Factor) -> bool:
        """Whether the factor is the same in trials of `scope`.

        Each action of either side gets a parent that says which side a row is from. The factor is
        the same if its inputs separate the variable from those (rules 2 and 3 of do-calculus).
        """
        if factor.name in scope:
            return False
        both = self.diagram.cut(factor.actions.intersection(scope))
        marks = {action: _MARK + action for action in factor.actions.union(scope)}
        parents = {a: both.parents[a] | scope.get(a, NOTHING) | {m} for a, m in marks.items()}
        roots = dict.fromkeys(marks.values(), NOTHING)
        selection = Diagram({**both.parents, **parents, **roots}, {**both.siblings, **roots})
        return factor.name not in selection.connected(roots, frozenset(factor.inputs))

    def _intervened(
        self, wanted: Names, actions: Names, seen: Names, measured: Names
    ) -> Plan | None:
        """The factors of the graph in which `actions` are set, which their trials all inform."""
        known = actions | seen
        layout = _layout(self.diagram.cut(actions), wanted, known, seen, measured)
        if layout is None:
            return None
        scope, plan = Scope(dict.fromkeys(actions, seen)), {}
        for name, part in layout.factors.items():
            if name not in known:
                inputs, relevant = tuple(sorted(part.inputs)), actions
                # The fewer actions a factor depends on, the more rows can be seen to share it.
                for fewer in (actions, *({action} for action in sorted(actions))):
                    if relevant and self.informs(scope, Factor(name, inputs, relevant - fewer)):
                        relevant -= fewer
                plan[name] = Use(Factor(name, inputs, relevant), inputs)
        return _needed(plan, wanted)

    def _observed(self, wanted: Names, actions: Names, seen: Names, measured: Names) -> Plan | None:
        """The factors of the untouched graph, if they identify the effect, as by a front door."""
        if not self.diagram.descendants(actions).isdisjoint(seen):
            return None
        layout = _layout(self.diagram, wanted, seen, seen, measured)
        if layout is None or not actions & self.diagram.ancestors(wanted) <= layout.factors.keys():
            return None
        present = actions.intersection(layout.factors)
        if layout.misfits(wanted | seen, dict.fromkeys(present, seen)):
            return None
        return natural_plan(layout, wanted, actions, actions | seen)


def natural_plan(layout: Layout, wanted: Names, actions: Names, known: Names = NOTHING) -> Plan:
    """The untouched graph's factors, to be run with any of `actions` set, soundly or not."""
    plan: dict[str, Use] = {}
    natural: dict[str, str] = {}
    for name, part in layout.factors.items():
        if name in known - actions:
            continue
        inputs = tuple(sorted(part.inputs))
        reads = tuple(natural.get(n, n) if n in part.natural_inputs else n for n in inputs)
        if name in layout.natural and (name in actions or part.district_parents):
            natural[name] = _MARK + name
            untouched = (natural.get(n, n) if n in part.district else n for n in inputs)
            plan[natural[name]] = Use(Factor(name, inputs), tuple(untouched))
        if name not in known:
            plan[name] = Use(Factor(name, inputs), reads)
    return _needed(plan, wanted)


def merged(plans: Sequence[Plan]) -> list[tuple[Plan, list[int]]]:
    """Fewer plans that do the work of these, each with the positions of those it stands for."""
    groups: list[tuple[Plan, list[int]]] = []
    for position, plan in enumerate(plans):
        for index, (other, members) in enumerate(groups):
            agrees = all(other.get(slot, use) == use for slot, use in plan.items())
            if agrees and (both := _in_order({**other, **plan})) is not None:
                groups[index] = both, members
                members.append(position)
                break
        else:
            groups.append((plan, [position]))
    return groups


def _layout(
    diagram: Diagram, wanted: Names, known: Names, seen: Names, measured: Names
) -> Layout | None:
    # What lies behind a context cannot be drawn given that context, so it counts as hidden.
    kept = (measured - diagram.ancestors(seen)) | known
    if not wanted <= kept:
        return None
    return Layout(diagram.project(kept & diagram.ancestors(wanted | seen)), first=known)


def _needed(plan: Plan, wanted: Names) -> Plan:
    reads: Adjacency = {slot: frozenset(use.reads) for slot, use in plan.items()}
    needed = closure(wanted & plan.keys(), reads, within=plan.keys())
    return {slot: use for slot, use in plan.items() if slot in needed}


def _in_order(plan: Plan) -> Plan | None:
    """None if its slots read each other in a circle."""
    left, ordered = dict(plan), dict[str, Use]()
    while ready := [slot for slot, use in left.items() if left.keys().isdisjoint(use.reads)]:
        ordered |= {slot: left.pop(slot) for slot in ready}
    return None if left else ordered
