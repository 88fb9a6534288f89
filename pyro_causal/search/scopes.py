"""Checking a method's scopes against its problem."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import combinations
from typing import Protocol

from pyro_causal.checks import listing, require_known
from pyro_causal.errors import CausalError
from pyro_causal.graph.causal_graph import diagram_of, known_names
from pyro_causal.graph.scope import Scope, contexts_of, require_acyclic
from pyro_causal.problem.problem import Problem, regions_of, with_graph
from pyro_causal.search.method import ScopeLike


class ListsScopes(Protocol):
    def list_scopes(self, problem: Problem) -> Sequence[ScopeLike]: ...


def scopes_of(method: ListsScopes, problem: Problem) -> list[Scope]:
    """The method's scopes, each checked against what the problem allows."""
    listed = method.list_scopes(problem)
    is_list = isinstance(listed, Iterable) and not isinstance(listed, Mapping)
    if not is_list or not (scopes := list(dict.fromkeys(map(Scope, listed)))):
        raise CausalError(f"A method needs a list of at least one scope; got {listed!r}.")
    for scope in scopes:
        require_allowed(scope, problem)
    return scopes


def require_allowed(scope: Scope, problem: Problem) -> None:
    """Refuse a scope that a new trial of `problem` may not have."""
    seen = known_names(problem.graph, contexts_of(scope), "context")
    if barred := seen.difference(problem.contexts):
        raise CausalError(
            f"The scope {scope} reads {listing(sorted(barred))}, which the problem does not "
            "allow as a context. Remove it from the scope."
        )
    require_possible(scope, problem)
    if len(scope) > (problem.max_actions or len(scope)):
        raise CausalError(
            f"The scope {scope} sets {len(scope)} variables, but max_actions is "
            f"{problem.max_actions}. Raise that, or use a method such as 'auto'."
        )
    require_whole(scope, problem)


def require_whole(scope: Scope, problem: Problem) -> None:
    """Refuse a scope that leaves out a required action, or cannot keep a rule."""
    if missing := [name for name in problem.required if name not in scope]:
        raise CausalError(
            f"The scope {scope} leaves {listing(missing)} alone, which every trial must set. Add "
            "it to the scope, or remove it from required."
        )
    for region in regions_of(problem):
        _require_tied(scope, region.names)


def _require_tied(scope: Scope, names: Sequence[str]) -> None:
    """A rule can be kept only if all its levels are chosen, the later ones knowing the earlier."""
    if (missing := [name for name in names if name not in scope]) and len(missing) < len(names):
        raise CausalError(
            f"Rules tie {listing(names)} together, and the scope {scope} leaves {listing(missing)} "
            "alone, which could break them. Set all of these, or none."
        )
    for first, second in combinations(() if missing else names, 2):
        ours, theirs = scope[first], scope[second]
        if not (ours <= theirs or theirs <= ours or first in theirs or second in ours):
            raise CausalError(
                f"Rules tie {first!r} to {second!r}, but in the scope {scope} neither knows the "
                "other's level. Let the later one read all that the earlier one reads."
            )


def require_possible(scope: Scope, problem: Problem) -> None:
    """In any one of the problem's graphs."""
    for rival in problem.graphs[1:]:
        with suppress(CausalError):
            require_possible(scope, with_graph(problem, rival))
            return
    seen = known_names(problem.graph, contexts_of(scope), "context")
    for action in scope:
        require_known(action, problem.actions, "action")
    acted = diagram_of(problem.graph).under(scope)
    require_acyclic(acted.parents, scope)
    if late := seen & acted.descendants([problem.target]):
        raise CausalError(
            f"The scope {scope} reads {listing(sorted(late))}, which comes after the target. "
            "Remove it from the scope."
        )
