"""Checking a method's scopes against its problem."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Protocol

from pyro_causal.checks import listing, require_known
from pyro_causal.errors import CausalError
from pyro_causal.graph.causal_graph import diagram_of, known_names
from pyro_causal.graph.scope import Scope, contexts_of, require_acyclic
from pyro_causal.problem.problem import Problem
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
        if barred := known_names(problem.graph, contexts_of(scope), "context") - {
            *problem.contexts
        }:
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
    return scopes


def require_possible(scope: Scope, problem: Problem) -> None:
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
