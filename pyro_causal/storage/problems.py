"""A problem as plain data. A model is kept as its graph."""

from typing import Any, cast

from pyro_causal.graph.causal_graph import CausalGraph
from pyro_causal.problem.costs import Tariff
from pyro_causal.problem.dynamic import DynamicProblem, timed
from pyro_causal.problem.problem import Problem, formulas_of
from pyro_causal.problem.rules import Rule
from pyro_causal.storage.costs import cost_data, cost_from, is_same_cost
from pyro_causal.storage.plain import LATER_DOMAINS, Data, domain_data, domain_from
from pyro_causal.storage.versions import DESIGN_SPACES, DOUBTED_GRAPHS, DYNAMIC_POLICIES, FORMULAS

_OF_A_DESIGN = ("rules", "required")


def problem_data(problem: Problem | DynamicProblem) -> Data:
    data: Data = {
        "graph": _graph_data(problem.graph),
        "target": problem.target,
        "direction": problem.direction,
        "actions": {name: domain_data(domain) for name, domain in problem.actions.items()},
        "costs": {name: cost_data(tariff) for name, tariff in _tariffs(problem).items()},
        "constraints": {name: list(bounds) for name, bounds in problem.constraints.items()},
        "max_actions": problem.max_actions,
        "contexts": problem.contexts,
    }
    data |= {key: value for key in _OF_A_DESIGN if (value := getattr(problem, key))}
    if isinstance(problem, DynamicProblem):
        return data | {"steps": problem.steps}
    data |= {"rivals": [*map(_graph_data, problem.graphs[1:])]} if problem.graphs[1:] else {}
    return data | {"narrow": problem.narrow} | ({"formulas": f} if (f := problem.formulas) else {})


def version_for(problem: Problem | DynamicProblem) -> int:
    """The first format that can hold it."""
    if isinstance(problem, Problem) and len(problem.graphs) > 1:
        return DOUBTED_GRAPHS
    kinds = {domain_data(domain)["kind"] for domain in problem.actions.values()}
    if problem.rules or problem.required or not kinds.isdisjoint(LATER_DOMAINS):
        return DESIGN_SPACES
    if isinstance(problem, DynamicProblem):
        return DYNAMIC_POLICIES if problem.contexts else 1
    return FORMULAS if problem.formulas else 1


def problem_from(data: Data) -> Problem | DynamicProblem:
    graphs = [
        CausalGraph(g["edges"], g["confounded"], g["nodes"])
        for g in (data["graph"], *data.get("rivals", ()))
    ]
    actions = {name: domain_from(domain) for name, domain in data["actions"].items()}
    roles = data["target"], actions, data["direction"]
    is_dynamic = "steps" in data
    options: dict[str, Any] = {
        "costs": {
            n: cost_from(timed(n, 0) if is_dynamic else n, cost)
            for n, cost in data["costs"].items()
        },
        "constraints": data["constraints"],
        "max_actions": data["max_actions"],
        **{key: data.get(key, ()) for key in _OF_A_DESIGN},
    }
    if is_dynamic:
        return DynamicProblem(
            graphs[0], *roles, data["steps"], contexts=data.get("contexts", ()), **options
        )
    return Problem(
        graphs, *roles, data["contexts"], data["narrow"], formulas=data.get("formulas"), **options
    )


def differences(stored: Problem | DynamicProblem, given: Problem | DynamicProblem) -> list[str]:
    """The arguments that differ. The order in which variables were named does not count."""
    ours, theirs = problem_data(stored), problem_data(given)
    for data, problem in ((ours, stored), (theirs, given)):
        data["graph"] = problem.graphs if isinstance(problem, Problem) else problem.graph
        data.pop("rivals", None)
        data |= {key: frozenset(data[key]) for key in ("contexts", "narrow") if key in data}
        data["required"] = frozenset(problem.required)
        data["rules"] = {Rule(text, problem.actions).expression for text in problem.rules}
        data["formulas"] = formulas_of(problem) if isinstance(problem, Problem) else {}
    if ours.keys() != theirs.keys():
        return ["steps"]
    old, new = _tariffs(stored), _tariffs(given)
    if all(is_same_cost(old[name], new[name]) for name in old.keys() & new.keys()):
        del ours["costs"]
    return [key for key in ours if ours[key] != theirs[key]]


def _graph_data(graph: CausalGraph) -> Data:
    return {"nodes": graph.nodes, "edges": graph.edges, "confounded": graph.confounded}


def _tariffs(problem: Problem | DynamicProblem) -> dict[str, Tariff]:
    return cast(dict[str, Tariff], problem.costs)
