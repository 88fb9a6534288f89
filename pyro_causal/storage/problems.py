"""A problem as plain data. A model is kept as its graph, and a cost function as its table."""

import math
from typing import Any, cast

from pyro_causal.graph.causal_graph import CausalGraph
from pyro_causal.problem.costs import Tariff
from pyro_causal.problem.dynamic import DynamicProblem, timed
from pyro_causal.problem.problem import Problem
from pyro_causal.storage.plain import Data, domain_data, domain_from


def problem_data(problem: Problem | DynamicProblem) -> Data:
    graph, tariffs = problem.graph, cast(dict[str, Tariff], problem.costs)
    data = {
        "graph": {"nodes": graph.nodes, "edges": graph.edges, "confounded": graph.confounded},
        "target": problem.target,
        "direction": problem.direction,
        "actions": {name: domain_data(domain) for name, domain in problem.actions.items()},
        "costs": {n: {"levels": t.levels, "amounts": t.amounts} for n, t in tariffs.items()},
        "constraints": {name: list(bounds) for name, bounds in problem.constraints.items()},
        "max_actions": problem.max_actions,
    }
    if isinstance(problem, DynamicProblem):
        return data | {"steps": problem.steps}
    return data | {"contexts": problem.contexts, "narrow": problem.narrow}


def problem_from(data: Data) -> Problem | DynamicProblem:
    graph = CausalGraph(data["graph"]["edges"], data["graph"]["confounded"], data["graph"]["nodes"])
    actions = {name: domain_from(domain) for name, domain in data["actions"].items()}
    roles = graph, data["target"], actions, data["direction"]
    is_dynamic = "steps" in data
    options: dict[str, Any] = {
        "costs": {
            n: Tariff(timed(n, 0) if is_dynamic else n, tuple(t["levels"]), tuple(t["amounts"]))
            for n, t in data["costs"].items()
        },
        "constraints": data["constraints"],
        "max_actions": data["max_actions"],
    }
    if is_dynamic:
        return DynamicProblem(*roles, data["steps"], **options)
    return Problem(*roles, data["contexts"], data["narrow"], **options)


def differences(first: Problem | DynamicProblem, second: Problem | DynamicProblem) -> list[str]:
    """The arguments that differ. The order in which variables were named does not count."""
    ours, theirs = problem_data(first), problem_data(second)
    for data, problem in ((ours, first), (theirs, second)):
        data["graph"] = problem.graph
        data |= {key: frozenset(data[key]) for key in ("contexts", "narrow") if key in data}
    if ours.keys() != theirs.keys():
        return ["steps"]
    return [key for key in ours if not _agree(ours[key], theirs[key], is_computed=key == "costs")]


def _agree(first: Any, second: Any, is_computed: bool) -> bool:
    """Numbers that were computed may differ in their last digits from machine to machine."""
    if not is_computed or type(first) is not type(second):
        return bool(first == second)
    if isinstance(first, dict):
        return first.keys() == second.keys() and all(
            _agree(first[k], second[k], True) for k in first
        )
    if isinstance(first, tuple):
        pairs = zip(first, second, strict=False)
        return len(first) == len(second) and all(_agree(*pair, True) for pair in pairs)
    return math.isclose(first, second) if isinstance(first, float) else bool(first == second)
