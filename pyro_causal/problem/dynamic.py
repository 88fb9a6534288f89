"""A problem that is posed again at every time step."""

import re
from collections.abc import Iterable, Mapping
from graphlib import TopologicalSorter
from typing import TYPE_CHECKING, Any, TypeVar

from pyro_causal.checks import as_count, as_names, require_known
from pyro_causal.errors import CausalError
from pyro_causal.graph.causal_graph import CausalGraph, diagram_of, from_diagram
from pyro_causal.graph.diagram import Names, step
from pyro_causal.graph.scope import Scope
from pyro_causal.problem.costs import Cost
from pyro_causal.problem.domains import Domain
from pyro_causal.problem.problem import Problem, always_set, check_domains, graph_of
from pyro_causal.problem.region import as_rules, read_rules
from pyro_causal.problem.rules import Rule

if TYPE_CHECKING:
    from pyro_causal.scm.model import SCM

_Item = TypeVar("_Item")
_TIMED = re.compile(r"(.+)_(0|[1-9][0-9]*)", re.DOTALL)
_RELATIVE = re.compile(r"(.+)\[t(?:([+-])([0-9]{1,6}))?\]", re.DOTALL)


class DynamicProblem:
    """At each step in turn, find the intervention that gives that step's best target.

    Args:
        scm: An `SCM` whose sites are named `X_0`, `X_1` and so on, as from `unroll`; or only a
            `CausalGraph` with such names, when the system is the real world.
        target: The bare name of the variable to optimise, such as "Y".
        actions: The domain of each variable that may be set, by its bare name.
        direction: "maximize" or "minimize".
        steps: The number of steps.
        contexts: What a step's policy may read: "C" for that step's `C`, "Y[t-1]" for the last
            step's `Y`. By default nothing, which means constant interventions.
        costs, constraints, max_actions, rules, required: As for `Problem`, by bare names, and for
            every step.

    Example:
        >>> from pyro_causal import Real
        >>> graph = CausalGraph([("X_0", "Y_0"), ("X_1", "Y_1"), ("Y_0", "Y_1")])
        >>> DynamicProblem(graph, "Y", {"X": Real(0, 1)}, "minimize", steps=2)
        DynamicProblem(minimize 'Y' over 2 steps, actions={'X': Real(low=0.0, high=1.0, log=False)})
    """

    system: "SCM | CausalGraph"
    graph: CausalGraph
    target: str
    direction: str
    steps: int
    contexts: tuple[str, ...]
    rules: tuple[str, ...]
    _first: Problem
    _step_of: dict[str, int]

    def __init__(
        self,
        scm: "SCM | CausalGraph",
        target: str,
        actions: Mapping[str, Domain],
        direction: str,
        steps: int,
        *,
        contexts: Iterable[str] = (),
        costs: Mapping[str, Cost] | None = None,
        constraints: Mapping[str, tuple[float | None, float | None]] | None = None,
        max_actions: int | None = None,
        rules: Iterable[str] = (),
        required: Iterable[str] = (),
    ) -> None:
        check_domains(actions)
        steps, graph = as_count(steps, "steps"), graph_of(scm)
        for name in costs if isinstance(costs, Mapping) else ():
            require_known(name, actions, "action in costs")
        rules, required = as_rules(rules), as_names(required, "required")
        for name in required:
            require_known(name, actions, "required action")
        # A refusal then shows the rules as they were written.
        read_rules(rules, actions)
        bounded = constraints if isinstance(constraints, Mapping) else {}
        _require_slices(graph, as_names([target, *actions, *bounded], "The problem"), steps)
        step_of, contexts = _steps_of(graph), _read_contexts(contexts, graph, target, steps)
        for number in range(steps):
            seen = _contexts_at(number, contexts, step_of)
            roles = _at(number, actions), seen, _at(number, bounded)
            graph_of(scm, timed(target, number), *roles)
        first = Problem(
            graph,
            timed(target, 0),
            _at(0, actions),
            direction,
            costs=_at(0, costs) if isinstance(costs, Mapping) else costs,
            constraints=_at(0, constraints) if isinstance(constraints, Mapping) else constraints,
            max_actions=max_actions,
            rules=_rules_at(0, rules, actions),
            required=[timed(name, 0) for name in required],
        )
        vars(self).update(
            system=scm,
            graph=graph,
            target=target,
            direction=direction,
            steps=steps,
            contexts=contexts,
            rules=rules,
            _first=first,
            _step_of=step_of,
        )

    @property
    def actions(self) -> dict[str, Domain]:
        return _bare_keys(self._first.actions)

    @property
    def costs(self) -> dict[str, Cost]:
        return _bare_keys(self._first.costs)

    @property
    def constraints(self) -> dict[str, tuple[float | None, float | None]]:
        return _bare_keys(self._first.constraints)

    @property
    def max_actions(self) -> int | None:
        return self._first.max_actions

    @property
    def required(self) -> tuple[str, ...]:
        return tuple(split(name)[0] for name in self._first.required)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A problem cannot be changed; make a new one with another {name}.")

    def __repr__(self) -> str:
        return (
            f"DynamicProblem({self.direction} {self.target!r} over {self.steps} steps, "
            f"actions={self.actions})"
        )


def timed(name: str, number: int) -> str:
    return f"{name}_{number}"


def split(name: str) -> tuple[str, int | None]:
    """The bare name, and the step if the name has one."""
    match = _TIMED.fullmatch(name)
    return (match[1], int(match[2])) if match else (name, None)


def relative(name: str, number: int) -> str:
    """What step `number` calls a variable: `Y` if it is its own, `Y[t-1]` if the last step's."""
    bare, own = split(name)
    if own is None:
        return name
    return bare if own == number else f"{bare}[t{own - number:+}]"


def aliases_at(problem: DynamicProblem, number: int) -> dict[str, str]:
    """The full name behind each of `Y`, `Y[t]`, `Y[t-1]` and so on, at step `number`."""
    found = {}
    for name in problem.graph.nodes:
        bare, own = split(name)
        if own is not None and own <= number:
            found[relative(name, number)] = name
        if own == number:
            found[f"{bare}[t]"] = name
    return found


def contexts_at(problem: DynamicProblem, number: int) -> list[str]:
    return _contexts_at(number, problem.contexts, problem._step_of)


def slice_of(problem: DynamicProblem, number: int) -> Names:
    """The variables that come about at step `number`."""
    return frozenset(name for name, own in problem._step_of.items() if own == number)


def whole_of(problem: DynamicProblem, number: int) -> Problem:
    """One step's roles on the whole system, with no decision made."""
    target, actions = timed(problem.target, number), _at(number, problem.actions)
    constraints = _at(number, problem.constraints)
    return Problem(problem.system, target, actions, problem.direction, [], constraints=constraints)


def problem_at(problem: DynamicProblem, number: int, decided: Scope) -> Problem:
    """One step's problem, on its variables, their causes and its contexts, under `decided`."""
    diagram, present = diagram_of(problem.graph).under(decided), slice_of(problem, number)
    actions = _at(number, problem.actions)
    # An earlier action that is held constant tells a policy nothing.
    contexts = [name for name in contexts_at(problem, number) if decided.get(name, True)]
    return Problem(
        from_diagram(diagram.project(present.union(step(present, diagram.parents), contexts))),
        timed(problem.target, number),
        actions,
        problem.direction,
        contexts=contexts,
        # Earlier decisions can drive a variable out of its domain, so none is assumed wide.
        narrow=actions,
        costs=_at(number, problem.costs),
        constraints=_at(number, problem.constraints),
        max_actions=problem.max_actions,
        rules=_rules_at(number, problem.rules, problem.actions),
        # No action is a knob here, so those that the first step always sets are named.
        required=[timed(split(name)[0], number) for name in always_set(problem._first)],
    )


def _rules_at(number: int, rules: Iterable[str], domains: Mapping[str, Domain]) -> list[str]:
    names = {name: timed(name, number) for name in domains}
    return [Rule(text, domains).renamed(names) for text in rules]


def _at(number: int, by_name: Mapping[str, _Item]) -> dict[str, _Item]:
    return {timed(name, number): item for name, item in by_name.items()}


def _bare_keys(by_name: Mapping[str, _Item]) -> dict[str, Any]:
    return {split(name)[0]: item for name, item in by_name.items()}


def _read_contexts(
    given: Iterable[str], graph: CausalGraph, target: str, steps: int
) -> tuple[str, ...]:
    """Each in its shortest spelling."""
    nodes, found = frozenset(graph.nodes), []
    for name in as_names(given, "contexts"):
        if name in nodes and split(name)[1] is None:
            found.append(name)
            continue
        bare, lag = _lagged(name)
        if bare in nodes and split(bare)[1] is not None:
            own = split(bare)[0]
            raise CausalError(
                f"The context {name!r} belongs to one step, but contexts hold for every step. "
                f"Write {own!r} for a step's own, or '{own}[t-1]' for the last step's."
            )
        if bare in nodes and timed(bare, 0) not in nodes:
            raise CausalError(f"The context {bare!r} has no steps; write it so, not as {name!r}.")
        require_known(bare, {split(node)[0] for node in nodes}, "context")
        if lag < 0:
            raise CausalError(
                f"The context {name!r} lies in the future, which no policy can read. Remove it, or "
                f"write '{bare}[t-1]' for the last step's."
            )
        if bare == target and not lag:
            raise CausalError(
                f"The target {target!r} cannot be a context of its own step, since it is seen only "
                f"after acting. Remove it, or write '{target}[t-1]' for the last step's."
            )
        if lag >= steps:
            raise CausalError(
                f"With steps={steps}, no step can read the context {name!r}. Remove it, or look "
                "back less far."
            )
        _require_slices(graph, [bare], steps - lag)
        found.append(f"{bare}[t-{lag}]" if lag else f"{bare}[t]" if bare in nodes else bare)
    return tuple(dict.fromkeys(found))


def _contexts_at(number: int, contexts: Iterable[str], step_of: Mapping[str, int]) -> list[str]:
    """The full names of those that exist by step `number`."""
    found = []
    for name in contexts:
        bare, lag = _lagged(name)
        full = name if name in step_of else timed(bare, number - lag)
        if full in step_of and step_of[full] <= number:
            found.append(full)
    return found


def _lagged(name: str) -> tuple[str, int]:
    """The bare name, and how many steps back it lies."""
    if not (match := _RELATIVE.fullmatch(name)):
        return name, 0
    return match[1], int(match[3] or 0) * (-1 if match[2] == "+" else 1)


def _require_slices(graph: CausalGraph, names: Iterable[str], steps: int) -> None:
    nodes = frozenset(graph.nodes)
    for number, name in ((number, name) for number in range(steps) for name in names):
        if timed(name, number) not in nodes:
            remedy = "Add it, and do not hide it" + (f"; or use steps={number}" if number else "")
            if name in nodes and split(name)[1] is not None:
                remedy = f"Give the bare name {split(name)[0]!r}"
            raise CausalError(
                f"Step {number} has no variable {name!r}: the system lacks "
                f"{timed(name, number)!r}. {remedy}."
            )


def _steps_of(graph: CausalGraph) -> dict[str, int]:
    """A variable without a step of its own has that of its latest cause, or else -1."""
    parents, found = diagram_of(graph).parents, dict[str, int]()
    for name in TopologicalSorter({n: sorted(ups) for n, ups in parents.items()}).static_order():
        latest, cause = max(((found[n], n) for n in parents[name]), default=(-1, ""))
        bare, own = split(name)
        if own is not None and latest > own:
            raise CausalError(
                f"The edge {cause!r} -> {name!r} points back in time, from step {latest} to "
                f"{bare!r} at step {own}. Reverse or remove it; or if a name only happens to end "
                "in a number, rename it."
            )
        found[name] = latest if own is None else own
    return found
