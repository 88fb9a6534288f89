"""What to optimise, and what may be changed and seen."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from pyro_causal.checks import as_count, as_mapping, as_names, listing, require_known
from pyro_causal.errors import CausalError
from pyro_causal.graph.causal_graph import CausalGraph, diagram_of
from pyro_causal.graph.diagram import NOTHING, Names
from pyro_causal.graph.policy_scopes import MOST_CANDIDATES, ScopeSpace, TooManyScopes
from pyro_causal.graph.roles import Roles, check_roles
from pyro_causal.graph.scope import Scope, contexts_of
from pyro_causal.problem.constraints import Bounds, read_constraints
from pyro_causal.problem.costs import Cost, Tariff, read_costs
from pyro_causal.problem.domains import Domain
from pyro_causal.problem.expressions import Expression
from pyro_causal.problem.formulas import Formulas, graph_with, read_formulas
from pyro_causal.problem.region import Region, as_rules, read_rules
from pyro_causal.problem.values import plain

if TYPE_CHECKING:
    from pyro_causal.scm.model import SCM

# A candidate scope takes longer in a graph with more variables than this, so a study lists fewer:
# so many for constants, and so many for policies, of which fewer turn out to be needed.
_LARGE_GRAPH, _MOST_SEARCHED = 40, (100, 200)

MOST_GRAPHS = 32
# Below this probability, an answer that goes by the likeliest graph alone comes with a warning.
SURE_OF_A_GRAPH = 0.95


class Problem:
    """Find the intervention on `system` that gives `target` its best mean.

    Args:
        system: An `SCM`, or only a `CausalGraph` when the system is the real world; or a list of
            rival graphs over the same variables, if it is not known which is right.
        target: The variable to optimise.
        actions: The domain of each variable that may be set.
        direction: "maximize" or "minimize".
        contexts: The variables that a policy may read. By default all but the target may be,
            unless they have a formula; `[]` means constant interventions.
        narrow: Actions whose domain leaves out values that they can take naturally. Leaving such
            a variable alone may beat every setting, so more scopes are tried.
        costs: What setting each action costs: a number, a function of its level, or a mapping
            from its choices. The default is 1.
        constraints: `(low, high)` for the means of other variables; either end may be None.
        max_actions: The most variables that one trial or policy may set.
        formulas: Variables that are known functions of others, as in `{"Profit": "3 * Yield -
            Feed"}`. They are computed and never learned, and the graph gains their edges.
        rules: Conditions on the actions' levels that no trial or recommendation breaks, such as
            `"A + B + C == 1"`. A trial sets all the actions that rules tie together, or none.
        required: Actions that every trial sets.

    Each argument is also a read-only attribute, and `graphs` holds the system's graph or its
    rivals, of which `graph` is the first.

    Example:
        >>> from pyro_causal import Real
        >>> graph = CausalGraph([("Age", "Dose"), ("Age", "Pain"), ("Dose", "Pain")])
        >>> Problem(graph, "Pain", {"Dose": Real(0, 10)}, "minimize").contexts
        ('Age', 'Dose')
    """

    system: "SCM | CausalGraph"
    graph: CausalGraph
    graphs: tuple[CausalGraph, ...]
    target: str
    direction: str
    contexts: tuple[str, ...]
    narrow: tuple[str, ...]
    max_actions: int | None
    rules: tuple[str, ...]
    required: tuple[str, ...]
    _regions: tuple[Region, ...]
    _actions: dict[str, Domain]
    _costs: dict[str, Tariff]
    _constraints: dict[str, Bounds]
    _formulas: dict[str, Expression]

    def __init__(
        self,
        system: "SCM | CausalGraph | Sequence[CausalGraph]",
        target: str,
        actions: Mapping[str, Domain],
        direction: str,
        contexts: Iterable[str] | None = None,
        narrow: Iterable[str] = (),
        costs: Mapping[str, Cost] | None = None,
        constraints: Mapping[str, tuple[float | None, float | None]] | None = None,
        max_actions: int | None = None,
        *,
        formulas: Mapping[str, str] | None = None,
        rules: Iterable[str] = (),
        required: Iterable[str] = (),
    ) -> None:
        check_domains(actions)
        require_known(direction, ("maximize", "minimize"), "direction")
        contexts = None if contexts is None else as_names(contexts, "contexts")
        rivals: tuple[CausalGraph, ...] = ()
        if isinstance(system, Sequence):
            system, *others = _as_rivals(system)
            rivals = tuple(others)
        known = read_formulas(formulas, graph_of(system).nodes if formulas else (), actions)
        graph = graph_with(
            graph_of(system, target, actions, contexts or (), constraints, known), known
        )
        if contexts is None and known:
            # What a formula gives, its parents have already told.
            contexts = tuple(name for name in graph.nodes if name not in (target, *known))
        roles = check_roles(graph, target, actions, contexts, narrow)
        rules, required = as_rules(rules), as_names(required, "required")
        for name in required:
            require_known(name, actions, "required action")
        vars(self).update(
            system=system,
            graph=graph,
            graphs=(graph, *(graph_with(rival, known) for rival in rivals)),
            target=target,
            _actions=dict(actions),
            direction=direction,
            contexts=tuple(name for name in graph.nodes if name in roles.visible),
            narrow=tuple(name for name in actions if name in roles.narrow),
            _costs=read_costs(costs, actions),
            _constraints=read_constraints(constraints, graph, target, actions),
            _formulas=known,
            max_actions=None if max_actions is None else as_count(max_actions, "max_actions"),
            rules=rules,
            required=tuple(name for name in actions if name in required),
            _regions=read_rules(rules, actions),
        )
        for names in (always_set(self), *(region.names for region in self._regions)):
            if len(names) > (self.max_actions or len(names)):
                raise CausalError(
                    f"Because of required or rules, {listing(sorted(names))} must be set together, "
                    f"but max_actions is {max_actions}. Raise that. To use only some parts of a "
                    "mixture, write a rule such as '(A > 0) + (B > 0) + (C > 0) <= 2'."
                )

    @property
    def actions(self) -> dict[str, Domain]:
        return dict(self._actions)

    @property
    def costs(self) -> dict[str, Tariff]:
        """For each action, a function from its level to its cost."""
        return dict(self._costs)

    @property
    def constraints(self) -> dict[str, Bounds]:
        return dict(self._constraints)

    @property
    def formulas(self) -> dict[str, str]:
        return {name: formula.text for name, formula in self._formulas.items()}

    def cost(self, actions: Mapping[str, Any]) -> float:
        """The cost of a trial that sets `actions`."""
        for name in (levels := as_mapping(actions, "actions", next(iter(self._actions)))):
            require_known(name, self._actions, "action")
        return sum((self._costs[name](plain(name, level)) for name, level in levels.items()), 0.0)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A Problem cannot be changed; make a new one with another {name}.")

    def __repr__(self) -> str:
        return f"Problem({self.direction} {self.target!r}, actions={self._actions})"


def with_graph(problem: Problem, graph: CausalGraph) -> Problem:
    """The same problem on just this graph, which has the same variables."""
    if problem.graphs == (graph,):
        return problem
    other = Problem.__new__(Problem)
    vars(other).update(vars(problem), system=graph, graph=graph, graphs=(graph,), _scopes={})
    return other


def _as_rivals(given: Sequence[CausalGraph]) -> list[CausalGraph]:
    if isinstance(given, str) or not 0 < len(given) <= MOST_GRAPHS:
        raise CausalError(
            f"system must be an SCM, a CausalGraph, or a list of at least one and at most "
            f"{MOST_GRAPHS} graphs. Read text or a file with read_graph."
        )
    for position, graph in enumerate(given):
        if not isinstance(graph, CausalGraph):
            raise CausalError(
                f"Each of the rival graphs must be a CausalGraph, not {repr(graph)[:60]}. Make one "
                "of a list of edges with CausalGraph, or of text with read_graph."
            )
        if graph in given[:position]:
            raise CausalError(f"Entry {position} of the list is the same graph as an earlier one.")
    names = dict.fromkeys(name for graph in given for name in graph.nodes)
    return [CausalGraph(graph.edges, graph.confounded, names) for graph in given]


def formulas_of(problem: Problem) -> Formulas:
    return problem._formulas


def regions_of(problem: Problem) -> tuple[Region, ...]:
    """The levels that its rules allow, for each group of actions that they tie together."""
    return problem._regions


def always_set(problem: Problem) -> Names:
    """The required actions, and those that rules tie to one, or to a knob that matters."""
    sure = frozenset(problem.required)
    if problem._regions and _binding_limit(problem) is None:
        causes = diagram_of(problem.graph).ancestors([problem.target, *problem.constraints])
        sure |= _knobs(problem) & causes & {n for region in problem._regions for n in region.names}
    return sure.union(*(r.names for r in problem._regions if not sure.isdisjoint(r.names)))


def possibly_optimal(problem: Problem) -> list[Scope]:
    return _listed(problem, problem.contexts, problem.narrow, MOST_CANDIDATES)


def scopes_to_search(problem: Problem) -> list[Scope]:
    """As `possibly_optimal`, but it gives up sooner. A search goes on after `TooManyScopes`."""
    return _listed(
        problem, problem.contexts, problem.narrow, _most_searched(problem, problem.contexts)
    )


def constant_scopes(problem: Problem, pruned: bool) -> list[Scope]:
    """For a search: the possibly-optimal sets, or unless `pruned` all the minimal ones."""
    narrow = problem.narrow if pruned else tuple(problem.actions)
    return _listed(problem, (), narrow, _most_searched(problem, ()))


def reads_contexts(problem: Problem) -> bool:
    """Whether the best scope may be one with a context."""
    try:
        return any(map(contexts_of, scopes_to_search(problem)))
    except TooManyScopes as many:
        scope = many.space.setting(frozenset(problem.actions))
        return bool(problem.contexts if scope is None else contexts_of(scope))


def causes_in(problem: Problem) -> Names:
    """The target, the constrained variables, and what causes them in any of its graphs."""
    outcomes = [problem.target, *problem.constraints]
    return NOTHING.union(*(diagram_of(graph).ancestors(outcomes) for graph in problem.graphs))


def slips_in(problem: Problem) -> Iterator[str]:
    """Warnings of what is more often a slip in the graph than meant."""
    causes = causes_in(problem)
    used = causes.union(*(r.names for r in problem._regions if not causes.isdisjoint(r.names)))
    if idle := [name for name in problem.actions if name not in used]:
        yield (
            f"{listing(idle)} cannot reach the target {problem.target!r} in the graph, so the "
            "study takes it that the level does not matter. If it does, add the missing edge."
        )
    spellings: dict[str, list[str]] = {}
    for name in problem.graph.nodes:
        spellings.setdefault(name.casefold(), []).append(name)
    # Names that were each given a role are meant, such as T for temperature and t for time.
    meant = {problem.target, *problem.actions, *problem.constraints}
    for alike in spellings.values():
        if len(alike) > 1 and not meant.issuperset(alike):
            yield (
                f"The names {listing(alike)} differ only in case, and count as separate variables. "
                "If they are one, spell it in one way."
            )


def _most_searched(problem: Problem, contexts: tuple[str, ...]) -> int:
    is_large = len(problem.graph.nodes) > _LARGE_GRAPH
    return _MOST_SEARCHED[bool(contexts)] if is_large else MOST_CANDIDATES


def _knobs(problem: Problem) -> Names:
    """Actions without a cause, which have no level unless one is chosen."""
    diagram = diagram_of(problem.graph)
    roots = (n for n in problem.actions if not diagram.parents[n] and not diagram.siblings[n])
    return frozenset(roots).difference(problem.narrow)


def _binding_limit(problem: Problem) -> int | None:
    most = problem.max_actions
    return most if most is not None and most < len(problem.actions) else None


def _listed(
    problem: Problem, contexts: tuple[str, ...], narrow: tuple[str, ...], limit: int
) -> list[Scope]:
    # A problem never changes, so it can keep its lists.
    known = vars(problem).setdefault("_scopes", {})
    if (key := (contexts, narrow, limit)) not in known:
        most = _binding_limit(problem)
        roles = Roles(
            problem.target,
            manipulable=frozenset(problem.actions),
            visible=frozenset(contexts),
            narrow=frozenset(narrow),
            required=always_set(problem),
            linked=tuple(frozenset(region.names) for region in problem._regions),
            knobs=_knobs(problem) if most is None else NOTHING,
        )
        space = ScopeSpace(diagram_of(problem.graph), roles, frozenset(problem.constraints), most)
        known[key] = space, space.listed(limit)
    space, scopes = known[key]
    if scopes is None:
        raise TooManyScopes(space, limit)
    return list(scopes)


def check_domains(actions: object) -> None:
    if not isinstance(actions, Mapping) or not actions:
        raise CausalError(
            "actions must map at least one variable to its domain, as in {'X': Real(0, 1)}; "
            f"got {actions!r}."
        )
    for name, domain in actions.items():
        if not isinstance(domain, Domain):
            raise CausalError(
                f"The domain of {name!r} is {domain!r}. Use Real(low, high), Integer(low, high) "
                "or Categorical(choices)."
            )


def graph_of(
    system: "SCM | CausalGraph",
    target: str | None = None,
    actions: Iterable[str] = (),
    contexts: Iterable[str] = (),
    constraints: object = None,
    formulas: Formulas | None = None,
) -> CausalGraph:
    """The system's graph, once its sites are known to suit these roles."""
    if isinstance(system, CausalGraph):
        return system
    # Imported here, so that a problem on a graph alone does not load torch.
    from pyro_causal.scm.model import SCM, require_observed, require_scalar

    if not isinstance(system, SCM):
        raise CausalError(
            f"system must be an SCM or a CausalGraph, not {type(system).__name__}. Wrap a Pyro "
            "function as SCM(model)."
        )
    formulas = formulas or {}
    for name in (name for formula in formulas.values() for name in formula.names):
        if name not in formulas:
            require_scalar(system, name, "variable of a formula")
    if target is not None and target not in formulas:
        require_scalar(system, target, "target")
    for action in actions:
        require_scalar(system, action, "action")
    for context in contexts:
        require_observed(system, context, "context")
    for name in constraints if isinstance(constraints, Mapping) else ():
        if name not in formulas:
            require_scalar(system, name, "constrained variable")
    return system.graph
